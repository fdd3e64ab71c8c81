"""Running points by a solver plan, and again for as long as a result is unconfirmed.

What happens to a point depends on the plan and on that point alone, never on its neighbours in a block.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from kernels.methods import SERIES, STIFF
from kernels.methods.contract import Method
from kernels.system import Control, ReturnCode, Schedule, Solution
from scenarios.scenario.grid import Points
from sweep.solve.accuracy import difference, is_negative
from sweep.solve.plan import SolverPlan
from sweep.solve.problem import Problem
from sweep.solve.verification import timing_of, verification_of
from sweep.solve.verification.tightening import first_tolerance
from sweep.store.flags import Status

_FAR_APART = 1e-3  # a gap that the steps alone would not explain, so that the model may be chaotic
_ROUGH = (Status.TOO_MANY_STEPS, Status.NOT_FINITE, Status.TOO_COARSE, Status.CHATTERS)
_FLAGS = {
    ReturnCode.EXHAUSTED: Status.TOO_MANY_STEPS,
    ReturnCode.OUT_OF_MEMORY: Status.TOO_MANY_STEPS,
    ReturnCode.CHATTER: Status.CHATTERS,
    ReturnCode.STIFF: Status.TOO_STIFF,
    ReturnCode.NEGATIVE_RATE: Status.NEGATIVE_RATE,
    ReturnCode.NEGATIVE_COUNT: Status.NEGATIVE,
}


@dataclass
class Verified:
    """Solutions, and for each point what is known of it."""

    solution: Solution
    status: np.ndarray
    cost: np.ndarray  # in steps of RK4
    first_gap: np.ndarray  # between its first two runs, or NaN if it had one
    gap: np.ndarray  # between its last two
    was_rerun: np.ndarray
    is_excused: np.ndarray  # only its long run is known: its last two runs differ, or there was no call for a second

    @classmethod
    def of(cls, problem: Problem, timing: Schedule | Control, solution: Solution) -> Verified:
        count = len(solution.floor)
        status = _status(solution, problem.tolerance if verification_of(timing.method).controls_error else 0)
        first_gap, gap = np.full((2, count), np.nan)
        was_rerun, is_excused = np.zeros((2, count), bool)
        return cls(solution, status, problem.costs.of_run(timing, solution), first_gap, gap, was_rerun, is_excused)

    def put(self, places: np.ndarray, other: Verified) -> None:
        with np.errstate(over="ignore"):  # into float32
            self.solution.put(places, other.solution)
        self.status[places], self.gap[places], self.is_excused[places] = other.status, other.gap, other.is_excused
        self.first_gap[places] = np.where(np.isnan(self.first_gap[places]), other.gap, self.first_gap[places])
        self.cost[places] += other.cost


def _status(solution: Solution, tolerance: float) -> np.ndarray:
    status = np.where(is_negative(solution, tolerance), Status.NEGATIVE, Status.OK).astype(np.int8)
    failed = np.flatnonzero(~solution.succeeded)
    status[failed] = Status.NOT_FINITE
    for code, flag in _FLAGS.items():
        status[failed[solution.return_code[failed] == code]] = flag
    return status


def solve_verified(problem: Problem, points: Points, plan: SolverPlan, is_step_fixed: bool = False) -> Verified:
    timing, is_adaptive = timing_of(problem, plan), plan.method.is_adaptive
    found = Verified.of(problem, timing, problem.run(points, timing))
    is_hard = ~(found.solution.difficulty <= plan.screen)
    if problem.has_nothing_to_check and plan.switches_method and is_adaptive and is_hard.any():
        found.is_excused = is_hard & problem.has_nothing_to_check(found.solution)
        is_hard &= ~found.is_excused
    suspects = np.flatnonzero(
        is_hard | (found.status != Status.OK) | (found.solution.return_code != ReturnCode.SUCCESS)
    )
    if is_step_fixed:
        found.status[is_hard & (found.status == Status.OK)] = Status.TOO_COARSE
    elif not len(suspects):
        return found
    elif plan.switches_method and not is_adaptive:  # a schedule was only the quickest way for the ordinary points
        found.put(suspects, checked(problem, points.take(suspects), problem.explicit, plan.patience))
        found.was_rerun[suspects] = True
    else:
        if found.solution.system.precision != "float64":
            found = _in_float64(problem, points, found, suspects, timing)
        _refine(problem, points, found, suspects, timing)
        found.was_rerun[suspects] = not (is_adaptive and plan.checks_all)
    if plan.switches_method:
        _try_other_methods(problem, points, found, plan)
    elif not is_adaptive:
        _flag_underflows(problem, points, found, plan)
    return found


def checked(
    problem: Problem, points: np.ndarray, method: Method, patience: float = math.inf, is_trusted: bool = False
) -> Verified:
    """Each point by an adaptive method, at tighter and tighter tolerances until two results agree, unless trusted."""
    control = problem.control(method, first_tolerance(problem.tolerance), patience)
    found = Verified.of(problem, control, problem.run_float64(points, control))
    _refine(problem, Points.of(points), found, np.arange(0 if is_trusted else points.shape[1]), control)
    return found


def _in_float64(
    problem: Problem, points: Points, found: Verified, places: np.ndarray, timing: Schedule | Control
) -> Verified:
    """With those points run again, so that rounding is not taken for the error of the step."""
    wide = dataclasses.replace(found.solution, series=found.solution.series.astype(float))
    found = dataclasses.replace(found, solution=wide)
    found.put(places, Verified.of(problem, timing, problem.run_float64(points.take(places), timing)))
    return found


def _refine(problem: Problem, points: Points, found: Verified, places: np.ndarray, first: Schedule | Control) -> None:
    """Run the points more and more finely until two results agree. The finest is kept."""
    verification = verification_of(first.method)
    places = places[found.solution.succeeded[places] | verification.retries_failures]
    for timing in verification.finer(problem, first):
        if not len(places):
            return
        finer = Verified.of(problem, timing, problem.run_float64(points.take(places), timing))
        before = found.solution if len(places) == points.count else found.solution.take(places)
        finer.gap = verification.gap(before, finer.solution, problem.tolerance)
        is_open = ~(finer.gap <= problem.tolerance) & (finer.solution.succeeded | verification.retries_failures)
        if problem.is_beyond_help and len(apart := np.flatnonzero(is_open & (finer.gap > _FAR_APART))):
            excused = apart[problem.is_beyond_help(before.take(apart), finer.solution.take(apart))]
            excused = excused[before.succeeded[excused] & (finer.status[excused] == Status.OK)]
            is_open[excused], finer.is_excused[excused], finer.gap[excused] = False, True, np.nan
        found.put(places, finer)
        places = places[is_open]
    found.status[places[found.status[places] == Status.OK]] = Status.TOO_COARSE


def _try_other_methods(problem: Problem, points: Points, found: Verified, plan: SolverPlan) -> None:
    """The stiff method where an explicit one failed, and then an explicit pair with no end to its patience.

    A series can fail where the solution is sound but not smooth, so there the pair has its turn first.
    """

    def retry(is_defeated: np.ndarray, other: Method, patience: float = math.inf) -> None:
        if len(places := np.flatnonzero(is_defeated)) and problem.has_kernel(other):
            found.put(places, checked(problem, points.take(places), other, patience, plan.is_trusting))
            found.was_rerun[places] = True

    defeats = (Status.TOO_STIFF, Status.TOO_MANY_STEPS, Status.NOT_FINITE)
    if (plan.method if plan.method.is_adaptive else problem.explicit).family == SERIES:
        retry(np.isin(found.status, _ROUGH), problem.pair, plan.patience)
    has_more_to_give = (found.status == Status.TOO_STIFF) | plan.method.is_implicit
    if not plan.method.is_implicit:
        retry(np.isin(found.status, defeats), STIFF)
    retry(np.isin(found.status, defeats) & has_more_to_give, problem.pair)


def _flag_underflows(problem: Problem, points: Points, found: Verified, plan: SolverPlan) -> None:
    """Where the infected underflowed, a method that rescales them shows whether that changed the answer."""
    places = np.flatnonzero((found.solution.return_code == ReturnCode.UNDERFLOW) & (found.status == Status.OK))
    if len(places):
        reference = checked(problem, points.take(places), problem.explicit).solution
        expected = max(problem.tolerance, 3 * (plan.estimated_error or 0), 3 * (plan.float32_error or 0))
        found.status[places[difference(found.solution.take(places), reference) > 3 * expected]] = Status.UNDERFLOW
