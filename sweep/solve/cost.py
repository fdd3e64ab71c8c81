"""What a run costs, in steps of RK4 in float64, by figures measured on the benchmarks' models.

Timing the pilot instead would make the choice of method, and so the results, depend on the machine's load.
"""

from functools import cached_property

import numpy as np

from kernels.backends.cpu.machine import register_bytes
from kernels.controllers.forcing import steps_per_time
from kernels.methods.contract import Method
from kernels.system import Control, Schedule, Solution, System
from scenarios.language.expr import ZERO

_CONTROL = 350  # operations more, to judge a step and choose the next
_FORCING = 1.2  # times the cost of a step: each lane computes its own waves, which a schedule shares
_INTERPOLATION = 1.5  # times the cost of a step that holds a time to save
_KNOT = 0.5  # steps of RK4, to pass one at the end of a step
_SINGLE_SPEED = 1.7  # of RK4 in float32
# Operations for each value that is saved, with wide vectors and without. A schedule moves them one at a time, which
# weighs more beside wide vectors. An adaptive method scatters them, for which only those have an instruction.
_TRANSPOSING, _SCATTERING = {True: 30, False: 5}, {True: 0, False: 35}


class CostModel:
    def __init__(self, system: System, stops: int, knots: int) -> None:
        self.system, self.stops, self.knots = system, stops, knots
        self._speed = _SINGLE_SPEED if system.precision == "float32" else 1
        self._linear_operations: dict[Method, int | None] = {}

    def linear_operations(self, method: Method) -> int | None:
        if method not in self._linear_operations:
            self._linear_operations[method] = method.linear_operations({**self.system.rates, **self.system.integrals})
        return self._linear_operations[method]

    @cached_property
    def _forcing(self) -> float:
        return 1 if steps_per_time(self.system) is ZERO else _FORCING

    def _saving(self, operations: dict[bool, int]) -> float:
        values = len(self.system.series) * self.stops
        return operations[register_bytes() > 32] * values / self.system.operations

    @property
    def _schedule_overhead(self) -> float:
        return self._saving(_TRANSPOSING) + len(self.system.events) + _KNOT * self.knots

    def fixed_steps_for(self, cost: float) -> float:
        return cost * self._speed - self._schedule_overhead

    def of_run(self, timing: Schedule | Control, solution: Solution) -> np.ndarray:
        """For each point."""
        if isinstance(timing, Schedule):
            return np.full(len(solution.floor), (timing.total + self._schedule_overhead) / self._speed)
        extra = _CONTROL + (self.linear_operations(timing.method) or 0)
        each = (timing.method.step_cost + extra / self.system.operations) * self._forcing
        interpolated = np.minimum(solution.n_steps, self.stops) if self.system.series else 0
        return np.asarray((solution.n_steps + (_INTERPOLATION - 1) * interpolated) * each + self._saving(_SCATTERING))
