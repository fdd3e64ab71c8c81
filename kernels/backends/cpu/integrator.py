"""Integrating on the CPU."""

import numpy as np

from kernels.backends.cpu.cache import Kernel
from kernels.backends.cpu.lockstep import HELD, HELD_STOPS, held_for, lockstep
from kernels.backends.cpu.refilled import refilled
from kernels.backends.cpu.tile import SWEPT
from kernels.backends.driver import COUNT, SERIES, SUMMARIES, common_arguments
from kernels.controllers.history import RING, piece_width
from kernels.ir.listing import listing
from kernels.ir.program import Program
from kernels.system import Control, Schedule, Solution, System
from kernels.transforms.lanes import in_lanes
from kernels.transforms.liveness import temporaries
from scenarios.scenario.grid import Points

_KERNELS: dict[tuple[object, ...], Kernel] = {}
_MOST_KEPT = 16  # a study uses a few at a time


def program(system: System) -> Program:
    return refilled(system) if system.method.is_adaptive else lockstep(system)


def source(system: System) -> str:
    looped = in_lanes(program(system))
    return listing(looped, temporaries(looped))


def _kernel(system: System) -> Kernel:
    """Describing takes a tenth of a second, which a study would pay for each of its scenarios, so the last are kept."""
    if (found := _KERNELS.get(key := system.key)) is None:
        if len(_KERNELS) >= _MOST_KEPT:
            _KERNELS.clear()
        found = _KERNELS[key] = Kernel(program(system), flushes_denormals=True)
    return found


class CpuIntegrator:
    """Runs on the calling thread, without the GIL."""

    def __init__(self, system: System) -> None:
        self.system, self.kernel = system, _kernel(system)

    def __call__(self, values: np.ndarray, points: Points, timing: Schedule | Control) -> Solution:
        solution = Solution.empty(self.system, points.count, len(timing.stops))
        arguments = common_arguments(self.system, values, timing)
        arguments |= {
            COUNT: points.count,
            SWEPT: points.as_array(),
            SERIES: solution.series,
            SUMMARIES: solution.summaries,
        }
        if isinstance(timing, Schedule):
            held = held_for(self.system, solution.series)
            arguments |= {HELD: held, HELD_STOPS: held.shape[1]}
        if self.system.delays:
            arguments[RING] = np.empty((self.kernel.lanes, timing.pieces, piece_width(self.system)))
        if points.count:
            self.kernel(arguments)
        return solution
