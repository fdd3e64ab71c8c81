"""Verifying a fixed step by halving it."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from kernels.methods.contract import Method
from kernels.system import Schedule, Solution
from sweep.solve.accuracy import step_error
from sweep.solve.plan import SolverPlan
from sweep.solve.problem import Problem

_HALVINGS = 6  # which cut the error by 1e7. What that does not mend is stiff or chaotic.


class StepHalving:
    retries_failures = True
    controls_error = False

    def serves(self, method: Method) -> bool:
        return not method.is_adaptive

    def first(self, problem: Problem, plan: SolverPlan) -> Schedule:
        schedule = problem.graded(*np.transpose(plan.grading)) if plan.grading else problem.schedule(plan.step)
        return dataclasses.replace(schedule, method=plan.method, estimates_all=plan.switches_method)

    def finer(self, problem: Problem, timing: Schedule) -> Iterator[Schedule]:
        for _ in range(_HALVINGS):
            if problem.can_halve(timing):
                yield (timing := timing.halved())

    def gap(self, coarse: Solution, fine: Solution, tolerance: float) -> np.ndarray:
        return step_error(coarse, fine)
