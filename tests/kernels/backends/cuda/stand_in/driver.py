"""The driver's calls, answered with host memory. Copies back wait for their stream, so a missing wait shows."""

import ctypes
import itertools
import os
import threading
import traceback
from collections import defaultdict

from tests.kernels.backends.cuda.stand_in import host

_CALL = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_long] * 12)
_OUT_OF_MEMORY, _NO_CONTEXT, _WRONG_CONTEXT, _FAILED = 2, 201, 400, 999
_CONTEXTS = 0x1000  # the handle of the first device's


def _put(address, value, kind=ctypes.c_long):
    kind.from_address(address).value = value


def _int(value):
    """The register of a 32-bit argument has anything in its top half."""
    return ctypes.c_int(value).value


class _Launch(ctypes.Structure):
    _fields_ = (
        ("grid", ctypes.c_uint * 3),
        ("block", ctypes.c_uint * 3),
        ("shared", ctypes.c_uint),
        ("stream", ctypes.c_long),
    )


class Driver:
    """Each method is the call of its name, and gives nothing on success."""

    RESIDENT_THREADS = 132 * 2048  # as on an H100

    def __init__(self, capabilities=(80,), version=13000):
        self.capabilities, self.version = capabilities, version
        self.stacks, self.memory, self.handles = defaultdict(list), {}, itertools.count(0x100000, 8)
        self.kernels, self.streams, self.queued = {}, {}, defaultdict(list)
        self.free_bytes, self.local_bytes, self.largest_allocation = 15 << 30, 0, 15 << 30
        self.launches, self.pinned, self.allocations, self.deepest = [], [], 0, 0

    def install(self):
        library, self.callbacks = ctypes.CDLL("libcuda.so.1"), []
        self.library = library
        for name in (name for name in dir(self) if name.startswith("cu")):
            self.callbacks.append(_CALL(self._answering(getattr(self, name))))
            for spelling in (
                name + version + stream for version in ("", "_v2", "_v3") for stream in ("", "_ptds", "_ptsz")
            ):
                if hasattr(library, spelling):
                    slot = ctypes.c_void_p.in_dll(library, f"slot_{spelling}")
                    slot.value = ctypes.cast(self.callbacks[-1], ctypes.c_void_p).value
        host.watch_the_compiler()
        return self

    def _answering(self, method):
        def answer(*arguments):
            try:
                return method(*arguments[: method.__code__.co_argcount - 1]) or 0
            except IndexError:
                return _NO_CONTEXT
            except Exception:
                traceback.print_exc()
                return _FAILED

        return answer

    @property
    def stack(self):
        return self.stacks[threading.get_ident()]

    def _visible(self):
        listed = os.environ.get("CUDA_VISIBLE_DEVICES")
        return list(map(int, listed.split(","))) if listed else list(range(len(self.capabilities)))

    def _allocate(self, address, size):
        buffer = ctypes.create_string_buffer(b"\xff" * size, size)  # reads as NaN
        self.memory[ctypes.addressof(buffer)] = buffer
        _put(address, ctypes.addressof(buffer))

    def _succeed(self):
        pass

    cuInit = cuDevicePrimaryCtxRelease = cuLibraryUnload = cuStreamDestroy = cuCtxSynchronize = _succeed

    def cuGetProcAddress(self, name, address):
        function = getattr(self.library, ctypes.string_at(name).decode(), None)
        _put(address, ctypes.cast(function, ctypes.c_void_p).value or 0)

    def cuGetErrorName(self, code, text):
        self._allocate(text, 16)
        ctypes.memmove(ctypes.c_long.from_address(text).value, b"%d\0" % _int(code), 4)

    cuGetErrorString = cuGetErrorName

    def cuDriverGetVersion(self, version):
        _put(version, self.version, ctypes.c_int)

    def cuDeviceGetCount(self, count):
        _put(count, len(self._visible()), ctypes.c_int)

    def cuDeviceGet(self, device, ordinal):
        _put(device, ordinal, ctypes.c_int)

    def cuDeviceGetName(self, name):
        ctypes.memmove(name, b"Stand-in\0", 9)

    def cuDeviceGetUuid(self, uuid, device):
        ctypes.memset(uuid, 1 + self._visible()[_int(device)], 16)

    def cuDeviceGetAttribute(self, value, attribute, device):
        major, minor = divmod(self.capabilities[self._visible()[_int(device)]], 10)
        _put(value, {75: major, 76: minor, 1: 1024, 16: 132, 39: 2048}.get(_int(attribute), 1), ctypes.c_int)

    def cuDevicePrimaryCtxRetain(self, context, device):
        _put(context, _CONTEXTS + _int(device))

    def cuCtxPushCurrent(self, context):
        self.stack.append(context)
        self.deepest = max(self.deepest, len(self.stack))

    def cuCtxPopCurrent(self, context):
        _put(context, self.stack.pop())

    def cuCtxSetCurrent(self, context):
        self.stack[-1:] = [context] if context else []

    def cuCtxGetCurrent(self, context):
        _put(context, self.stack[-1] if self.stack else 0)

    def cuCtxGetDevice(self, device):
        _put(device, self.stack[-1] - _CONTEXTS, ctypes.c_int)

    def cuMemGetInfo(self, free, total):
        _put(free, self.free_bytes)
        _put(total, 16 << 30)

    def cuMemAlloc(self, address, size):
        if size > self.largest_allocation:
            return _OUT_OF_MEMORY
        self.allocations += 1
        return self._allocate(address, size)

    def cuMemHostAlloc(self, address, size):
        self.pinned.append(size)
        self._allocate(address, size)

    def cuMemFree(self, address):
        del self.memory[address]

    cuMemFreeHost = cuMemFree

    def cuMemcpyHtoD(self, target, source, size):
        ctypes.memmove(target, source, size)

    cuMemcpyHtoDAsync = cuMemcpyDtoH = cuMemcpyHtoD

    def cuMemcpyDtoHAsync(self, target, source, size, stream):
        self.queued[stream].append((target, ctypes.string_at(source, size)))

    def cuStreamCreate(self, stream):
        _put(stream, handle := next(self.handles))
        self.streams[handle] = self.stack[-1]

    def cuStreamGetCtx(self, stream, context):
        _put(context, self.streams.get(stream) or self.stack[-1])

    def cuStreamSynchronize(self, stream):
        for target, data in self.queued.pop(stream, ()):
            ctypes.memmove(target, data, len(data))

    def cuLibraryLoadData(self, library):
        _put(library, next(self.handles))

    def cuLibraryGetKernel(self, kernel, library, name):
        _put(kernel, handle := next(self.handles))
        self.kernels[handle] = ctypes.string_at(name).decode()

    def cuKernelGetFunction(self, function, kernel):
        _put(function, kernel)

    def cuKernelGetAttribute(self, value, attribute):
        _put(value, {0: 1024, 3: self.local_bytes}.get(_int(attribute), 0), ctypes.c_int)

    def cuLaunchKernelEx(self, settings, kernel, arguments):
        launch = _Launch.from_address(settings)
        if self.streams.get(launch.stream, self.stack[-1]) != self.stack[-1]:
            return _WRONG_CONTEXT
        self.launches.append((self.stack[-1] - _CONTEXTS, launch.grid[0] * launch.block[0]))
        return host.launch(self.kernels[kernel], launch.grid[0], launch.block[0], arguments)
