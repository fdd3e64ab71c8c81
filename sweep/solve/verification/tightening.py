"""Verifying an adaptive run by tightening its local tolerance."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from kernels.methods.contract import Method
from kernels.system import Control, Solution
from sweep.solve.accuracy import disagreement
from sweep.solve.plan import SolverPlan
from sweep.solve.problem import Problem

# The error of a run is usually a few times that of a step. The second run of a pair is tighter by so much that the gap
# between them is the error of the first, and the second, which is kept, is well within the tolerance.
_FIRST_SHARE, TIGHTENING = 1 / 8, 32
_TIGHTEST = 1e-15  # a few roundings


def first_tolerance(tolerance: float) -> float:
    """The local tolerance of the first run of a scenario that is checked by itself."""
    return max(_FIRST_SHARE * tolerance, TIGHTENING * _TIGHTEST)


def tightened(local_tolerance: float) -> float:
    return max(local_tolerance / TIGHTENING, _TIGHTEST)


class Tightening:
    retries_failures = False
    controls_error = True

    def serves(self, method: Method) -> bool:
        return method.is_adaptive

    def first(self, problem: Problem, plan: SolverPlan) -> Control:
        return problem.control(plan.method, plan.local_tolerance, plan.patience if plan.switches_method else math.inf)

    def finer(self, problem: Problem, timing: Control) -> Iterator[Control]:
        while timing.tolerance > 2 * _TIGHTEST:
            yield (timing := dataclasses.replace(timing, tolerance=tightened(timing.tolerance)))

    def gap(self, coarse: Solution, fine: Solution, tolerance: float) -> np.ndarray:
        return disagreement(coarse, fine, tolerance)
