"""What a run costs, in steps of RK4 in float64, by figures measured on the benchmarks' models.

Timing the pilot instead would make the choice of method, and so the results, depend on the machine's load.
"""

import math
from functools import cached_property

import numpy as np

from kernels.backends.cpu.machine import register_bytes
from kernels.controllers.forcing import steps_per_time
from kernels.methods import SERIES
from kernels.methods.contract import Method
from kernels.system import Control, Schedule, Solution, System
from scenarios.language.arrays import UNROLLED
from scenarios.language.expr import TIME, ZERO, dependents
from scenarios.language.operations import EXTREMES

_CONTROL = 350  # operations more, to judge a step and choose the next
_PEAK, _TRIGGER = 15, 70  # operations more for each of these, times the order of the interpolant
_FORCING = 1.2  # times the cost of a step: each lane computes its own waves, which a schedule shares
_INTERPOLATION = 1.5  # times the cost of a step that holds a time to save
_PACE = 33  # times the root of the tolerance's inverse: the steps of a run that is all as hard as its hardest stretch
_KNOT = 0.5  # steps of RK4, to pass one at the end of a step
_ESTIMATING = 1.25  # times the cost of a fixed step, with an estimate of its error
_SINGLE_SPEED = 1.7  # of RK4 in float32
# Operations for each value that is saved, with wide vectors and without. A schedule moves them one at a time, which
# weighs more beside wide vectors. An adaptive method scatters them, for which only those have an instruction.
_TRANSPOSING, _SCATTERING = {True: 30, False: 5}, {True: 0, False: 35}


class CostModel:
    def __init__(self, system: System, stops: int, knots: int) -> None:
        self.system, self.stops, self.knots = system, stops, knots
        self._rates = {**system.rates, **system.integrals}
        self._speed = _SINGLE_SPEED if system.precision == "float32" else 1
        self._further_operations: dict[Method, int | None] = {}

    def further_operations(self, method: Method) -> int | None:
        if method not in self._further_operations:
            is_unfit = method.family == SERIES and (self.system.delays or self._has_hidden_corners)
            self._further_operations[method] = (
                None if is_unfit else method.further_operations(self._rates, self.system.sizes)
            )
        return self._further_operations[method]

    def written_out(self, method: Method) -> int:
        """Those of the further operations that are compiled."""
        return method.further_operations(self._rates, UNROLLED) or 0

    @cached_property
    def _has_hidden_corners(self) -> bool:
        """No step ends where another entry becomes the largest, and a series knows nothing beyond that."""
        system = self.system
        moving = dependents([*self._rates.values(), *system.peaks.values(), *system.watched], [*self._rates, TIME.name])
        return any(node.op in EXTREMES for node in moving)

    @cached_property
    def _forcing(self) -> float:
        return 1 if steps_per_time(self.system) is ZERO else _FORCING

    def _saving(self, operations: dict[bool, int]) -> float:
        values = self.system.series_rows * self.stops
        return operations[register_bytes() > 32] * values / self.system.operations

    @property
    def _schedule_overhead(self) -> float:
        return self._saving(_TRANSPOSING) + len(self.system.events) + _KNOT * self.knots

    @property
    def _checked_step(self) -> float:
        return _ESTIMATING + 2 * _PEAK * self.system.peak_rows / self.system.operations

    def checked_steps_for(self, cost: float) -> float:
        """Of a schedule that estimates the error of every step."""
        return (cost * self._speed - self._schedule_overhead) / self._checked_step

    def of_step(self, method: Method) -> float:
        """Of an adaptive method."""
        following = _PEAK * self.system.peak_rows + _TRIGGER * sum(map(self.system.sizes, self.system.watched))
        extra = _CONTROL + method.error_order * following + (self.further_operations(method) or 0)
        return (method.step_cost + extra / self.system.operations) * self._forcing

    def expected(self, method: Method, tolerance: float, events: int) -> float:
        """Of a run, before any has been made. That is good enough to rank methods, and the grid has no say in it."""
        return self.of_step(method) * math.hypot(events, _PACE * tolerance ** (-1 / method.error_order))

    def of_run(self, timing: Schedule | Control, solution: Solution) -> np.ndarray:
        """For each point."""
        if isinstance(timing, Schedule):
            each = timing.method.step_cost + (self.further_operations(timing.method) or 0) / self.system.operations
            steps = timing.total * (each + (self._checked_step - 1 if timing.estimates_all else 0))
            return np.full(len(solution.floor), (steps + self._schedule_overhead) / self._speed)
        each = self.of_step(timing.method)
        interpolated = np.minimum(solution.n_steps, self.stops) if self.system.series else 0
        return np.asarray((solution.n_steps + (_INTERPOLATION - 1) * interpolated) * each + self._saving(_SCATTERING))
