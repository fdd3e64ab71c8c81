"""One system with its kernels, each compiled when it is first needed."""

import dataclasses
import math
import threading
from collections.abc import Callable
from functools import cached_property

import numpy as np

from kernels.cpu import CpuIntegrator
from kernels.cpu_printer.tile import register_bytes
from kernels.cuda import CudaIntegrator
from kernels.methods.rosenbrock import linear_operations
from kernels.stepping.forcing import steps_per_time
from kernels.system import Control, Integrator, Schedule, Solution, System
from scenarios.language.expr import ZERO
from scenarios.scenario.grid import Points
from sweep.integration.recipe import Stepping

BACKENDS: dict[str, Callable[[System], Integrator]] = {"cpu": CpuIntegrator, "cuda": CudaIntegrator}
STIFF = "rodas5p"
_WORK_LIMIT = 4e8  # operations in one run of one scenario
_FEWEST_ALLOWED = 100_000  # adaptive steps, however large the model
_LOOSE = 1e-3  # the tolerance from which order 5 is faster than order 8
_MANY_EVENTS = 60  # each ends a step, and a year takes order 8 about this many
# What a step takes, in steps of RK4, as measured on the benchmarks' models. Timing the pilot instead would make the
# choice of method, and so the results, depend on the machine's load.
_STEP_COSTS = {"dopri5": 3.0, "dop853": 6.5, STIFF: 5.0}
_CONTROL = 350  # operations more, to judge a step and choose the next
_FORCING = 1.2  # times the cost of a step: each lane computes its own waves, which RK4 shares
_INTERPOLATION = 1.5  # times the cost of a step that holds a time to save
_KNOT = 0.5  # steps of RK4, to pass one at the end of a step
_SINGLE_SPEED = 1.7  # of RK4 in float32
# Operations for each value that is saved, with wide vectors and without. RK4 moves them one at a time, which
# weighs more beside wide vectors. An adaptive method scatters them, for which only those have an instruction.
_TRANSPOSING, _SCATTERING = {True: 30, False: 5}, {True: 0, False: 35}


class Problem:
    def __init__(
        self, system: System, fixed: np.ndarray, stops: np.ndarray, tolerance: float, backend: str, knots: int = 0
    ) -> None:
        self.system, self.fixed, self.stops, self.tolerance, self.backend = system, fixed, stops, tolerance, backend
        self.end, self.knots = float(stops[-1]), knots
        # Of two runs that end far apart, the sets for which a third would tell nothing more that is wanted.
        self.is_beyond_help: Callable[[Solution, Solution], np.ndarray] | None = None
        # Of one run, the sets that have no stored number for a second to confirm.
        self.has_nothing_to_check: Callable[[Solution], np.ndarray] | None = None
        self._integrators: dict[tuple[str, str], Integrator] = {}
        self._building = threading.Lock()

    def system_for(self, kernel: str, precision: str = "float64") -> System:
        """Only RK4 computes in float32. An error estimate is a small difference, which rounding would swamp."""
        if kernel == "rk4":
            return dataclasses.replace(self.system, precision=precision)
        return dataclasses.replace(self.system, method=kernel, precision="float64", system_math=False)

    def _integrator(self, system: System) -> Integrator:
        with self._building:
            if (key := (system.method, system.precision)) not in self._integrators:
                self._integrators[key] = BACKENDS[self.backend](system)
            return self._integrators[key]

    def run(self, points: Points, timing: Schedule | Control) -> Solution:
        """In the scenario's own precision."""
        return self._integrator(self.system_for(timing.method, self.system.precision))(self.fixed, points, timing)

    def exact(self, columns: np.ndarray, timing: Schedule | Control) -> Solution:
        """In float64, where rounding cannot pass for the error of the step."""
        return self._integrator(self.system_for(timing.method))(self.fixed, Points.of(columns), timing)

    @property
    def bytes_each(self) -> int:
        return 8 * (len(self.system.series) * len(self.stops) + self.system.summary_rows + len(self.system.swept))

    @property
    def explicit(self) -> str:
        """The pair for this problem. The grid has no say, so that a scenario is the same alone and in any grid."""
        return "dopri5" if self.tolerance >= _LOOSE or len(self.system.events) + self.knots > _MANY_EVENTS else "dop853"

    @cached_property
    def _linear_operations(self) -> int | None:
        return linear_operations({**self.system.rates, **self.system.integrals})

    @cached_property
    def _is_forced(self) -> bool:
        return steps_per_time(self.system) is not ZERO

    @property
    def has_stiff_kernel(self) -> bool:
        return self._linear_operations is not None

    def schedule(self, step: float) -> Schedule:
        return Schedule.through(self.stops, step)

    def graded(self, ends: np.ndarray, steps: np.ndarray) -> Schedule:
        """With each of `steps` as the longest up to one of `ends`. Where series are saved, those must be stops."""
        stops = np.union1d(self.stops, ends)
        return Schedule.through(stops, steps[np.searchsorted(ends, stops)])

    def control(self, kernel: str, local_tolerance: float, patience: float = math.inf) -> Control:
        most_steps = max(_FEWEST_ALLOWED, int(_WORK_LIMIT / (3 * self.system.operations)))
        return Control(kernel, self.stops, local_tolerance, most_steps, patience)

    def rk4_schedule(self, stepping: Stepping) -> Schedule:
        return self.graded(*np.transpose(stepping.grading)) if stepping.grading else self.schedule(stepping.step)

    def typical_steps(self, stepping: Stepping) -> int:
        return self.rk4_schedule(stepping).total if stepping.kernel == "rk4" else round(self.end / stepping.step)

    def can_halve(self, schedule: Schedule) -> bool:
        return 2 * schedule.total <= max(_WORK_LIMIT / self.system.operations, 8 * len(self.stops))

    @property
    def _rk4_speed(self) -> float:
        return _SINGLE_SPEED if self.system.precision == "float32" else 1

    def _saving(self, operations: dict[bool, int]) -> float:
        values = len(self.system.series) * len(self.stops)
        return operations[register_bytes() > 32] * values / self.system.operations

    @property
    def _rk4_overhead(self) -> float:
        return self._saving(_TRANSPOSING) + len(self.system.events) + _KNOT * self.knots

    def rk4_steps_for(self, cost: float) -> float:
        return cost * self._rk4_speed - self._rk4_overhead

    def cost(self, timing: Schedule | Control, solution: Solution) -> np.ndarray:
        """What each set took, in steps of RK4 in float64."""
        if isinstance(timing, Schedule):
            return np.full(len(solution.floor), (timing.total + self._rk4_overhead) / self._rk4_speed)
        extra = _CONTROL + ((self._linear_operations or 0) if timing.method == STIFF else 0)
        each = (_STEP_COSTS[timing.method] + extra / self.system.operations) * (_FORCING if self._is_forced else 1)
        interpolated = np.minimum(solution.roughness, len(self.stops)) if self.system.series else 0
        return np.asarray((solution.roughness + (_INTERPOLATION - 1) * interpolated) * each + self._saving(_SCATTERING))
