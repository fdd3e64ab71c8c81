"""Integrating on a GPU, in pieces that fit its memory and launches that fit its patience."""

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from kernels.backends.cuda import devices
from kernels.backends.cuda.thread import AXES, BUDGET, CARRIED, FIRST, LAUNCH, LAYOUT, REQUEST, thread
from kernels.backends.cuda.workspace import Workspace, Workspaces
from kernels.backends.driver import COUNT, SERIES, SUMMARIES, Arguments, common_arguments
from kernels.controllers.history import CAPACITY, RING, piece_width
from kernels.ir.listing import listing
from kernels.system import Control, Schedule, Solution, System
from scenarios.errors import SweepError
from scenarios.scenario.grid import Points

THREADS = 128  # in a block: four warps, which any card can schedule with all the registers that a thread may have
_MOST_POINTS = 2**20  # in a launch. That fills the largest card several times over.
_MEMORY_SHARE = 1 / 4  # of what is free, since other host threads and programs use the card too

# A card that drives a display ends a launch after 2 s. The slowest cards take about 30 ns for an operation in float64
# that waits for the one before, and do 5e10 a second in all, so each of these limits is under half a second.
_OPERATIONS_A_THREAD, _OPERATIONS_A_LAUNCH = 1e7, 2e10

_configuring, _compiling = threading.Lock(), threading.Lock()
_kernels: dict[tuple[str, tuple[int, int]], Any] = {}
_launched: set[tuple[str, int]] = set()  # the kernels for which a card has set aside local memory already


def source(system: System) -> str:
    return listing(thread(system).program)


def _configured(kernel: Any, threads: int, stream: Any) -> Any:
    """Without numba's warning of a small launch: reruns are small by design, and the user can do nothing about it."""
    from numba import config

    with _configuring:
        before, config.CUDA_LOW_OCCUPANCY_WARNINGS = config.CUDA_LOW_OCCUPANCY_WARNINGS, 0
        try:
            return kernel[-(-threads // THREADS), THREADS, stream]
        finally:
            config.CUDA_LOW_OCCUPANCY_WARNINGS = before


class CudaIntegrator:
    def __init__(self, system: System) -> None:
        self.system, self.thread = system, thread(system)
        self._digest, self._data = self.thread.program.digest(), self.thread.program.data()
        self._workspaces = Workspaces.shared()
        self._step_operations = system.operations * system.method.most_evaluations / 4

    def __call__(self, values: np.ndarray, points: Points, timing: Schedule | Control) -> Solution:
        solution, device = Solution.empty(self.system, points.count, len(timing.stops)), devices.own_device()
        inputs = common_arguments(self.system, values, timing) | _grid_arguments(points) | self._data
        with device, self._workspaces.one(device) as space:
            kernel, done = self._kernel(device), 0
            size = self._piece(space, self._unreserved_bytes(kernel, device), timing, points.count)
            while done < points.count:
                piece = slice(done, min(done + size, points.count))
                try:
                    self._run(kernel, space, inputs, solution, piece)
                    done = piece.stop
                except Exception as error:
                    if not devices.is_out_of_memory(error):
                        raise
                    if size == 1:
                        raise SweepError(
                            "the GPU has too little free memory for even one scenario. Close other programs that use "
                            "it, save fewer times or variables, or use --backend cpu."
                        ) from None
                    size //= 2  # another program has taken what was free
                    space.release()
            _launched.add((self._digest, int(device.id)))
        return solution

    def _kernel(self, device: Any) -> Any:
        """For the current GPU, and kept for the process."""
        from kernels.backends.cuda import launcher

        with _compiling:
            if (key := (self._digest, tuple(device.compute_capability))) not in _kernels:
                _kernels[key] = launcher.kernel(self.thread.program)
            return _kernels[key]

    def _unreserved_bytes(self, kernel: Any, device: Any) -> float:
        """What is free, once the driver has set aside the kernel's local memory."""
        free = devices.free_memory()
        local = 0 if (self._digest, int(device.id)) in _launched else devices.local_bytes(kernel, device)
        if local > free:
            raise SweepError(
                f"this model's kernel needs {local / 1e9:.3g} GB of the GPU's memory for itself, and "
                f'{free / 1e9:.3g} GB is free. Use method = "rk4", which needs least, a larger GPU, or --backend cpu.'
            )
        return free - local

    def _piece(self, space: Workspace, free: float, timing: Schedule | Control, count: int) -> int:
        """The points in a launch: all of them, unless the memory or the time is too little."""
        results = self.system.series_rows * len(timing.stops) + self.system.summary_rows
        bytes_each = 8 * (results + self.thread.carried_rows + timing.pieces * piece_width(self.system))
        fitting = (free * _MEMORY_SHARE + space.bytes) / bytes_each
        most = max(1, int(min(fitting, _MOST_POINTS, _OPERATIONS_A_LAUNCH / (8 * self._step_operations))))
        return -(-count // -(-count // most))

    def _run(self, kernel: Any, space: Workspace, inputs: Arguments, solution: Solution, piece: slice) -> None:
        """Launch until no thread has steps left."""
        count, (rows, _, stops) = piece.stop - piece.start, solution.series.shape
        wanted = np.zeros((1, 1))  # the number of the next launch, if a thread needs one
        operations = min(_OPERATIONS_A_THREAD, _OPERATIONS_A_LAUNCH / count)
        given: Arguments = inputs | {REQUEST: wanted, COUNT: count, FIRST: piece.start}
        given[BUDGET] = max(1, int(operations / self._step_operations))
        on_device = {key.name: x if isinstance(x, int) else space.holding(key.name, x) for key, x in given.items()}
        series = space.array(SERIES.name, (rows, stops, count) if rows else (1, 1, 1), self.system.precision)
        summaries = space.array(SUMMARIES.name, (self.system.summary_rows, count))
        carried = space.array(CARRIED.name, (self.thread.carried_rows, count))
        on_device |= {SERIES.name: series, SUMMARIES.name: summaries, CARRIED.name: carried}
        if self.system.delays:
            on_device[RING.name] = space.array(RING.name, (on_device[CAPACITY.name] * piece_width(self.system), count))
        start, launch = _configured(kernel, count, space.stream), 0
        while wanted[0, 0] == launch:
            start(self._as_tuple(on_device | {LAUNCH.name: launch}))
            space.fetch(on_device[REQUEST.name], wanted)
            launch += 1
        space.fetch(summaries, solution.summaries[:, piece])
        for row in range(rows):
            space.fetch(series[row], solution.series[row, piece].T)

    def _as_tuple(self, named: dict[str, Any]) -> Sequence[Any]:
        values = (named[name] for name in self.thread.program.arguments if name in named)
        return tuple(value if isinstance(value, int) else value.reshape(value.size) for value in values)


def _grid_arguments(points: Points) -> Arguments:
    """Only the axes go to the device, and each thread looks up its own values. No array may be empty there."""
    lengths = [len(table) for table in points.tables]
    layout = [*zip(np.cumsum([0, *lengths]), points.repeats, lengths, strict=False), (0, 1, 1)]
    return {AXES: np.concatenate([*points.tables, [0.0]]), LAYOUT: np.array(layout, np.int64)}
