"""A host thread's stream and buffers on one GPU."""

import contextlib
import math
import threading
import weakref
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from kernels.backends.cuda import devices

PINNED_BYTES = 2**25  # for each host thread. Results come back through this, however large they are.


class Workspace:
    """A stream with the buffers of one host thread on one GPU. They grow as needed, and are used again."""

    def __init__(self) -> None:
        self.cuda = devices.library()
        self.stream = self.cuda.stream()
        self._pinned = self.cuda.pinned_array(PINNED_BYTES // 8, np.float64)
        self._buffers: dict[tuple[str, str], Any] = {}

    @property
    def bytes(self) -> int:
        return sum(buffer.size * buffer.dtype.itemsize for buffer in self._buffers.values())

    def release(self) -> None:
        self._buffers.clear()
        self.cuda.current_context().deallocations.clear()  # numba would wait until more had gathered

    def array(self, name: str, shape: tuple[int, ...], dtype: str = "float64") -> Any:
        size, buffer = math.prod(shape), self._buffers.get((name, dtype))
        if buffer is None or buffer.size < size:
            buffer = self._buffers[name, dtype] = self.cuda.device_array(size, dtype, stream=self.stream)
        return buffer[:size].reshape(shape)

    def holding(self, name: str, values: np.ndarray) -> Any:
        array = self.array(name, values.shape, values.dtype.name)
        array.copy_to_device(values.copy(), stream=self.stream)
        return array

    def fetch(self, array: Any, target: np.ndarray) -> None:
        """Copy a table into one that may be strided, some rows at a time."""
        rows, width = target.shape
        pinned, flat = self._pinned.view(target.dtype), array.reshape(rows * width)
        for first in range(0, rows, len(pinned) // width):
            last = min(rows, first + len(pinned) // width)
            staged = pinned[: (last - first) * width]
            flat[first * width : last * width].copy_to_host(staged, stream=self.stream)
            self.stream.synchronize()
            target[first:last] = staged.reshape(-1, width)


class Workspaces:
    """Those that are idle, by GPU. All integrators share them, and the memory goes with the last."""

    _shared: ClassVar[weakref.WeakValueDictionary[None, Any]] = weakref.WeakValueDictionary()
    _lock = threading.Lock()

    def __init__(self) -> None:
        self._idle: dict[int, list[Workspace]] = {}

    @classmethod
    def shared(cls) -> "Workspaces":
        with cls._lock:
            return cls._shared.setdefault(None, cls())

    @contextlib.contextmanager
    def one(self, device: Any) -> Iterator[Workspace]:
        with self._lock:
            idle = self._idle.setdefault(int(device.id), [])
            workspace = idle.pop() if idle else None
        yield (workspace := workspace or Workspace())
        idle.append(workspace)
