"""One system with its kernels, each compiled when it is first needed."""

import dataclasses
import math
import threading
from collections.abc import Callable
from functools import cached_property

import numpy as np

from kernels.backends.cpu.integrator import CpuIntegrator
from kernels.backends.cuda.integrator import CudaIntegrator
from kernels.backends.growing import GrowingHistory
from kernels.methods import METHODS, PAIRS, SERIES, STIFF
from kernels.methods.contract import Method
from kernels.system import Control, Integrator, Schedule, Solution, System
from scenarios.scenario.grid import Points
from sweep.solve.cost import CostModel

BACKENDS: dict[str, Callable[[System], Integrator]] = {"cpu": CpuIntegrator, "cuda": CudaIntegrator}

QUICK_TO_COMPILE = 4000  # operations of a step that are written out: about a second
_FOLLOWING = 200  # of those, to look within a step for a trigger or a peak
_USUAL_STEPS, _STOPS_A_STEP = 40, 6  # of an epidemic, and the stops in each from which wider vectors pay
_WORK_LIMIT = 4e8  # operations in one run of one scenario: about a second, in a lane by itself
_AS_IF_EVENTS = 10**6  # with delays, whose past is kept to fifth order, so that a higher one would gain nothing
_FEWEST_ALLOWED = 100_000  # adaptive steps, however large the model


class Problem:
    def __init__(
        self, system: System, fixed: np.ndarray, stops: np.ndarray, tolerance: float, backend: str, knots: int = 0
    ) -> None:
        self.system, self.fixed, self.stops, self.tolerance, self.backend = system, fixed, stops, tolerance, backend
        self.end, self.knots, self._events = float(stops[-1]), knots, len(system.events) + knots
        self._events += _AS_IF_EVENTS * bool(system.delays)
        self.costs = CostModel(system, len(stops), knots)
        self.most_steps = max(_FEWEST_ALLOWED, int(_WORK_LIMIT / (3 * system.operations)))
        # Of two runs that end far apart, the points for which a third would tell nothing more that is wanted.
        self.is_beyond_help: Callable[[Solution, Solution], np.ndarray] | None = None
        # Of one run, the points that have no stored number for a second to confirm.
        self.has_nothing_to_check: Callable[[Solution], np.ndarray] | None = None
        self._integrators: dict[tuple[Method, str], Integrator] = {}
        self._building = threading.Lock()

    def best_of(self, *families: str) -> Method | None:
        """That of least expected work, or None if the model is too large for them all."""
        members = (each for each in METHODS.values() if each.family in families)
        usable = [each for each in members if each.suits(self.tolerance, self._events) and self.has_kernel(each)]
        return min(usable, key=lambda each: self.costs.expected(each, self.tolerance, self._events), default=None)

    @cached_property
    def pair(self) -> Method:
        """The explicit method that serves any model."""
        method = self.best_of(PAIRS)
        assert method
        return method

    @cached_property
    def fastest(self) -> Method:
        """Of the explicit methods, once it is compiled."""
        return self.best_of(PAIRS, SERIES) or self.pair

    @property
    def explicit(self) -> Method:
        """The one to begin with, since a short run cannot pay for long compiling."""
        # The peaks of states share a loop.
        followed = [*self.system.watched, *(expr for expr in self.system.peaks.values() if not expr.name)]
        written_out = self.costs.written_out(self.fastest) + _FOLLOWING * len(followed)
        return self.fastest if written_out <= QUICK_TO_COMPILE else self.pair

    def system_for(self, method: Method, precision: str = "float64") -> System:
        """Only a fixed step computes in float32. Rounding would swamp an error estimate."""
        if method.is_adaptive:
            saves_often = bool(self.system.series) and len(self.stops) > _STOPS_A_STEP * (_USUAL_STEPS + self.knots)
            return dataclasses.replace(
                self.system, method=method, precision="float64", system_math=False, saves_often=saves_often
            )
        return dataclasses.replace(self.system, method=method, precision=precision)

    def _integrator(self, system: System) -> Integrator:
        with self._building:
            if (key := (system.method, system.precision)) not in self._integrators:
                integrator = BACKENDS[self.backend](system)
                self._integrators[key] = GrowingHistory(system, integrator) if system.delays else integrator
            return self._integrators[key]

    def run(self, points: Points, timing: Schedule | Control) -> Solution:
        """In the scenario's own precision."""
        return self._integrator(self.system_for(timing.method, self.system.precision))(self.fixed, points, timing)

    def run_float64(self, points: np.ndarray, timing: Schedule | Control) -> Solution:
        """So that rounding cannot pass for the error of the step."""
        return self._integrator(self.system_for(timing.method))(self.fixed, Points.of(points), timing)

    @property
    def bytes_each(self) -> int:
        return 8 * (self.system.series_rows * len(self.stops) + self.system.summary_rows + len(self.system.swept))

    def has_kernel(self, method: Method) -> bool:
        return self.costs.further_operations(method) is not None

    @property
    def has_stiff_kernel(self) -> bool:
        return self.has_kernel(STIFF)

    def schedule(self, step: float) -> Schedule:
        return Schedule.through(self.stops, step)

    def graded(self, ends: np.ndarray, steps: np.ndarray) -> Schedule:
        """With each of `steps` as the longest up to one of `ends`. Where series are saved, those must be stops."""
        stops = np.union1d(self.stops, ends)
        return Schedule.through(stops, steps[np.searchsorted(ends, stops)])

    def can_halve(self, schedule: Schedule) -> bool:
        return 2 * schedule.total <= max(_WORK_LIMIT / self.system.operations, 8 * len(self.stops))

    def control(self, method: Method, local_tolerance: float, patience: float = math.inf) -> Control:
        return Control(method, self.stops, local_tolerance, self.most_steps, patience)
