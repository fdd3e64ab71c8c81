"""The CPU back end."""

import numpy as np

from kernels.cache import kernel
from kernels.cpu_printer import adaptive, fixed
from kernels.cpu_printer.tile import Printed
from kernels.system import Control, Schedule, Solution, System
from scenarios.scenario.grid import Points

_PRINTED: dict[tuple[object, ...], Printed] = {}
_MOST_KEPT = 16


def printed(system: System) -> Printed:
    """Printing takes a tenth of a second, which a study would pay for each of its scenarios, so the last are kept."""
    if (found := _PRINTED.get(key := system.key)) is None:
        if len(_PRINTED) >= _MOST_KEPT:
            _PRINTED.clear()
        found = _PRINTED[key] = (fixed if system.method == "rk4" else adaptive).printed(system)
    return found


def source(system: System) -> str:
    return str(printed(system))


class CpuIntegrator:
    """Runs on the calling thread, without the GIL."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.kernel = kernel(printed(system))

    def __call__(self, values: np.ndarray, points: Points, timing: Schedule | Control) -> Solution:
        solution = Solution.empty(self.system, points.count, len(timing.stops))
        # Copies, because arrays that came over the network may be read-only, which is another type to numba.
        times: list[np.ndarray | int]
        if isinstance(timing, Control):
            # The kernel reads the stops a vector at a time, and so past their end.
            values, times = np.append(values, timing.settings), [np.append(timing.stops, [np.inf] * 16)]
        else:
            times = [np.array(timing.stops, float), np.array(timing.steps, np.int64), timing.parts]
            times.append(fixed.held_for(solution.series))
        self.kernel(
            np.append(values, self.system.table_values), points.columns(), *times, solution.series, solution.summaries
        )
        return solution
