"""The CUDA back end."""

import itertools
import threading
from importlib.util import find_spec
from typing import Any

import numpy as np

from kernels.cache import load_module
from kernels.cuda_printer import adaptive, fixed
from kernels.system import Control, Schedule, Solution, System
from scenarios.errors import SweepError
from scenarios.grid import Points

THREADS = 128
_PIECES = 4  # of a block, on two streams: one piece is copied back while the next is computed
_SMALLEST_PIECE = 2**16  # fewer threads would leave a large GPU idle
_LARGEST_PIECE_BYTES = 2**27

_thread = threading.local()
_turns = itertools.count()
_assigned: list[int] = []


def _cuda() -> Any:
    if find_spec("numba_cuda") is None:
        raise SweepError(
            "the cuda back end needs numba-cuda. In episweep's folder, run pip install '.[cuda]', or use --backend cpu."
        )
    from numba import cuda

    return cuda


def device_count() -> int:
    """The number of GPUs. With none, an error: a request for CUDA never falls back to the CPU."""
    cuda = _cuda()
    if not cuda.is_available():
        raise SweepError(
            "the cuda back end found no usable NVIDIA GPU. Check the driver with nvidia-smi and CUDA_VISIBLE_DEVICES, "
            "or use --backend cpu."
        )
    return len(cuda.gpus)


def assign_device(ordinal: int) -> None:
    """Keep this process to one GPU. Without this, its threads take the GPUs in turn."""
    _assigned[:] = [ordinal % device_count()]


def _use_device() -> Any:
    cuda = _cuda()
    if not hasattr(_thread, "device"):
        _thread.device = _assigned[0] if _assigned else next(_turns) % device_count()
    cuda.select_device(_thread.device)
    return cuda


def free_memory() -> float:
    return float(_use_device().current_context().get_memory_info()[0])


def source(system: System) -> str:
    return (fixed if system.method == "rk4" else adaptive).source(system)


def compile_ptx(system: System, capability: tuple[int, int]) -> str:
    """The kernel's PTX for a compute capability such as (8, 0). This needs no GPU."""
    function = load_module(source(system)).integrate
    return str(_cuda().compile_ptx(function, fixed.signature(system), cc=capability)[0])


class CudaIntegrator:
    def __init__(self, system: System) -> None:
        self.system = system
        self.kernel = _use_device().jit(load_module(source(system)).integrate)

    def __call__(self, values: np.ndarray, points: Points, schedule: Schedule | Control) -> Solution:
        cuda, system, stops = _use_device(), self.system, len(schedule.stops)
        solution = Solution.empty(system, points.count, stops)
        lengths = [len(table) for table in points.tables]
        layout = np.array([*zip(np.cumsum([0, *lengths]), points.repeats, lengths, strict=False), (0, 1, 1)], np.int64)
        # Only the axes go to the device, and each thread looks up its own values. No array may be empty there.
        if isinstance(schedule, Control):
            settings, timing, parts = schedule.settings, [np.append(schedule.stops, np.inf), np.zeros(1, np.int64)], 1
        else:
            settings, timing, parts = [0.0], [schedule.stops, schedule.steps], schedule.parts
        inputs = [np.append(values, settings), np.concatenate([*points.tables, [0.0]]), layout]
        fixed_d, table_d, layout_d, stops_d, steps_d = map(cuda.to_device, [*inputs, *timing])
        series_shape = (len(system.series), stops) if system.series else (1, 1)
        bytes_each = 8 * (series_shape[0] * series_shape[1] + system.summary_rows)
        fitting = max(1, int(min(free_memory() / 8, _LARGEST_PIECE_BYTES)) // bytes_each)
        size = min(points.count, fitting, max(_SMALLEST_PIECE, -(-points.count // _PIECES)))
        shapes = [((*series_shape, size), system.precision), ((system.summary_rows, size), "float64")]
        channels = [_Channel(cuda, shapes) for _ in range(1 if size == points.count else 2)]
        for first, channel in zip(range(0, points.count, size), itertools.cycle(channels)):
            channel.collect(solution)
            # The last piece runs past the end, where indices wrap round to valid sets whose results are dropped.
            launch = self.kernel[-(-size // THREADS), THREADS, channel.stream]
            with np.errstate(all="ignore"):  # for the simulator
                launch(fixed_d, table_d, layout_d, first, stops_d, steps_d, parts, *channel.on_device)
            channel.fetch(slice(first, min(first + size, points.count)))
        for channel in channels:
            channel.collect(solution)
        return solution


class _Channel:
    """A stream with its own output arrays, and pinned host arrays so that the copy back does not block."""

    def __init__(self, cuda: Any, shapes: list[tuple[tuple[int, ...], str]]) -> None:
        self.stream = cuda.stream()
        self.on_device = [cuda.device_array(shape, dtype, stream=self.stream) for shape, dtype in shapes]
        self.on_host = [cuda.pinned_array(shape, dtype) for shape, dtype in shapes]
        self.sets: slice | None = None

    def fetch(self, sets: slice) -> None:
        for on_device, on_host in zip(self.on_device, self.on_host, strict=True):
            on_device.copy_to_host(on_host, stream=self.stream)
        self.sets = sets

    def collect(self, solution: Solution) -> None:
        if self.sets is None:
            return
        self.stream.synchronize()
        series, summaries = (array[..., : self.sets.stop - self.sets.start] for array in self.on_host)
        solution.summaries[:, self.sets] = summaries
        if len(solution.series):
            solution.series[:, self.sets] = series.transpose(0, 2, 1)
        self.sets = None
