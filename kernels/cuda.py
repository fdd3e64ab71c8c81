"""The CUDA back end."""

import contextlib
import math
import threading
import weakref
from collections.abc import Iterator
from functools import cache
from typing import Any, ClassVar

import numpy as np

from kernels import devices
from kernels.cache import load_module
from kernels.cuda_printer import adaptive, fixed
from kernels.system import Control, Schedule, Solution, System
from scenarios.scenario.grid import Points

THREADS = 128
PINNED_BYTES = 2**25  # for each host thread. Results come back through this, however large they are.
_MOST_SETS = 2**20
# A card that drives a display ends a launch after 2 s. The slowest cards take about 30 ns for an operation in float64
# that waits for the one before, and do 5e10 a second in all, so each of these limits is under half a second.
_OPERATIONS_A_THREAD, _OPERATIONS_A_LAUNCH = 1e7, 2e10
_STAGES = {"rk4": 4, "dopri5": 10, "dop853": 20, "rodas5p": 30}  # the most in a step, with the rest of its work


def source(system: System) -> str:
    return (fixed if system.method == "rk4" else adaptive).source(system)


_module = cache(load_module)
_configuring = threading.Lock()


@cache
def _kernel(source: str, capability: tuple[int, int]) -> Any:
    """It is compiled at its first launch, for the current GPU, and kept for the process."""
    from kernels.cuda_printer.launcher import kernel

    return kernel(source, _module(source).integrate)


def _configured(kernel: Any, threads: int, stream: Any) -> Any:
    """Without numba's warning of a small launch: reruns are small by design, and the user can do nothing about it."""
    from numba import config

    with _configuring:
        before, config.CUDA_LOW_OCCUPANCY_WARNINGS = config.CUDA_LOW_OCCUPANCY_WARNINGS, 0
        try:
            return kernel[-(-threads // THREADS), THREADS, stream]
        finally:
            config.CUDA_LOW_OCCUPANCY_WARNINGS = before


class _Workspace:
    """A stream with the buffers of one host thread on one GPU. They grow as needed, and are used again."""

    def __init__(self) -> None:
        self.cuda = devices.library()
        self.stream = self.cuda.stream()
        self._pinned = self.cuda.pinned_array(PINNED_BYTES // 8, np.float64)
        self._buffers: dict[tuple[str, str], Any] = {}

    @property
    def bytes(self) -> int:
        return sum(buffer.size * buffer.dtype.itemsize for buffer in self._buffers.values())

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


class _Workspaces:
    """Those that are idle, by GPU. All integrators share them, and the memory goes with the last."""

    _shared: ClassVar[weakref.WeakValueDictionary[None, Any]] = weakref.WeakValueDictionary()
    _lock = threading.Lock()

    def __init__(self) -> None:
        self._idle: dict[int, list[_Workspace]] = {}

    @classmethod
    def shared(cls) -> "_Workspaces":
        with cls._lock:
            return cls._shared.setdefault(None, cls())

    @contextlib.contextmanager
    def one(self, device: Any) -> Iterator[_Workspace]:
        with self._lock:
            idle = self._idle.setdefault(int(device.id), [])
            workspace = idle.pop() if idle else None
        yield (workspace := workspace or _Workspace())
        idle.append(workspace)


class CudaIntegrator:
    def __init__(self, system: System) -> None:
        self.system, self.source = system, source(system)
        self._carried = _module(self.source).CARRIED
        self._workspaces = _Workspaces.shared()
        self._step_operations = system.operations * _STAGES[system.method] / 4

    def __call__(self, values: np.ndarray, points: Points, timing: Schedule | Control) -> Solution:
        solution, device = Solution.empty(self.system, points.count, len(timing.stops)), devices.own_device()
        with device, self._workspaces.one(device) as space:
            kernel = _kernel(self.source, tuple(device.compute_capability))
            inputs = [
                space.holding(name, array) for name, array in _inputs(self.system, values, points, timing).items()
            ]
            size = self._piece(space, len(timing.stops), points.count)
            for first in range(0, points.count, size):
                sets = slice(first, min(first + size, points.count))
                self._run(kernel, space, inputs, timing.parts if isinstance(timing, Schedule) else 1, solution, sets)
        return solution

    def _piece(self, space: _Workspace, stops: int, count: int) -> int:
        """The sets in a launch: all of them, unless the memory or the time is too little."""
        bytes_each = 8 * (len(self.system.series) * stops + self.system.summary_rows + self._carried)
        fitting = (devices.free_memory() / 4 + space.bytes) / bytes_each
        most = max(1, int(min(fitting, _MOST_SETS, _OPERATIONS_A_LAUNCH / (8 * self._step_operations))))
        return -(-count // -(-count // most))

    def _run(
        self, kernel: Any, space: _Workspace, inputs: list[Any], parts: int, solution: Solution, sets: slice
    ) -> None:
        """Launch until no thread has steps left. Between launches a thread keeps its slots in `carried`."""
        count, (rows, _, stops) = sets.stop - sets.start, solution.series.shape
        series = space.array("series", (rows, stops, count) if rows else (1, 1, 1), self.system.precision)
        summaries = space.array("summaries", (self.system.summary_rows, count))
        carried = space.array("carried", (self._carried, count))
        operations = min(_OPERATIONS_A_THREAD, _OPERATIONS_A_LAUNCH / count)
        budget, launch = max(1, int(operations / self._step_operations)), 0
        wanted = np.zeros((1, 1))  # the number of the next launch, if a thread needs one
        request = space.holding("request", wanted)
        start = _configured(kernel, count, space.stream)
        while wanted[0, 0] == launch:
            with np.errstate(all="ignore"):  # for the simulator
                start(*inputs, parts, sets.start, launch, budget, request, carried, series, summaries)
            space.fetch(request, wanted)
            launch += 1
        space.fetch(summaries, solution.summaries[:, sets])
        for row in range(rows):
            space.fetch(series[row], solution.series[row, sets].T)


def _inputs(system: System, values: np.ndarray, points: Points, timing: Schedule | Control) -> dict[str, np.ndarray]:
    """Only the axes go to the device, and each thread looks up its own values. No array may be empty there."""
    lengths = [len(table) for table in points.tables]
    layout = [*zip(np.cumsum([0, *lengths]), points.repeats, lengths, strict=False), (0, 1, 1)]
    is_adaptive = isinstance(timing, Control)
    return {
        "fixed": np.concatenate(
            [system.table_values, values, timing.settings if isinstance(timing, Control) else [0.0]]
        ),
        "table": np.concatenate([*points.tables, [0.0]]),
        "layout": np.array(layout, np.int64),
        "stops": np.append(timing.stops, np.inf) if is_adaptive else np.array(timing.stops, float),
        "steps": np.array(timing.steps if isinstance(timing, Schedule) else [0], np.int64),
    }
