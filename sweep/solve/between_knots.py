"""One Taylor step from each knot to the next, of the lowest order that is accurate all over the pilot."""

import dataclasses
import math

from kernels.methods.taylor_fixed import FIXED_TAYLOR
from sweep.solve.accuracy import disagreement
from sweep.solve.pilot import Pilot
from sweep.solve.plan import SolverPlan
from sweep.solve.problem import Problem
from sweep.solve.uniform import SCREEN_MARGIN
from sweep.solve.verification import timing_of

_MARGIN = 0.7  # of the tolerance: the pilot's worst error
_LONGEST = 1.25  # times the mean gap between knots, so that one a little longer is still a single step
_TRIES = 3  # each has a kernel of its own
_GAIN = 30  # the most that one more order usually divides the error by


def between_knots(problem: Problem, pilot: Pilot, lowest_order: float) -> SolverPlan | None:
    """The `lowest_order` is that of the error, as `Method` has it."""
    target, tries = _MARGIN * problem.tolerance, _TRIES
    step = problem.schedule(_LONGEST * problem.end / (problem.knots + 1)).step
    for method in FIXED_TAYLOR:
        if method.error_order < lowest_order or not (tries and problem.has_kernel(method)):
            continue
        plan = SolverPlan(step, 0, method=method, switches_method=True)
        solution = problem.run_float64(pilot.points, timing_of(problem, plan))
        if (error := float(disagreement(solution, pilot.reference).max())) <= target:
            screen = SCREEN_MARGIN * float(solution.max_local_error.max())
            return dataclasses.replace(plan, screen=screen, estimated_error=error)
        lowest_order, tries = method.error_order + math.log(error / target, _GAIN), tries - 1
    return None
