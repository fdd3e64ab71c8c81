"""The CPU back end."""

import numpy as np

from kernels import cpu_source
from kernels.cache import compiled
from kernels.system import Schedule, Solution, System
from scenarios.grid import Points


class CpuIntegrator:
    """Runs on the calling thread, without the GIL."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.kernel = compiled(cpu_source.source(system), "integrate", cpu_source.signature(system))

    def __call__(self, fixed: np.ndarray, points: Points, schedule: Schedule) -> Solution:
        solution = Solution.empty(self.system, points.count, len(schedule.stops))
        # Copies, because arrays that came over the network may be read-only, which is another type to numba.
        stops, steps = np.array(schedule.stops, float), np.array(schedule.steps, np.int64)
        self.kernel(
            np.array(fixed, float), points.columns(), stops, steps, schedule.parts, solution.series, solution.summaries
        )
        return solution
