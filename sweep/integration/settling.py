"""Running scenarios by a recipe, and again for as long as a result is in doubt.

What happens to a scenario depends on the recipe and on that scenario alone, never on its neighbours in a block.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from kernels.system import Control, Schedule, Solution, Trouble
from scenarios.scenario.grid import Points
from sweep.integration.accuracy import difference, disagreement, is_negative, is_whole, step_error
from sweep.integration.problem import STIFF, Problem
from sweep.integration.recipe import Stepping
from sweep.store.flags import Status

_HALVINGS = 6  # of RK4's step
# The error of a run is usually a few times that of a step. The second run of a pair is tighter by so much that the gap
# between them is the error of the first, and the second, which is kept, is well within the tolerance.
_FIRST_SHARE, TIGHTENING = 1 / 8, 32
TIGHTEST = 1e-15
_FAR_APART = 1e-3
_FLAGS = {Trouble.EXHAUSTED: Status.TOO_MANY_STEPS, Trouble.CHATTER: Status.CHATTERS, Trouble.STIFF: Status.TOO_STIFF}


@dataclass
class Settled:
    """Solutions, and for each set what is known of it."""

    solution: Solution
    status: np.ndarray
    cost: np.ndarray  # in steps of RK4
    first_gap: np.ndarray  # between its first two runs, or NaN if it had one
    gap: np.ndarray  # between its last two
    was_rerun: np.ndarray
    is_excused: np.ndarray  # only its long run is known: its last two runs differ, or there was no call for a second

    @classmethod
    def of(cls, problem: Problem, timing: Schedule | Control, solution: Solution) -> Settled:
        count = len(solution.floor)
        status = _status(solution, problem.tolerance if isinstance(timing, Control) else 0)
        first_gap, gap = np.full((2, count), np.nan)
        return cls(solution, status, problem.cost(timing, solution), first_gap, gap, *np.zeros((2, count), bool))

    def put(self, sets: np.ndarray, other: Settled) -> None:
        with np.errstate(over="ignore"):  # into float32
            self.solution.put(sets, other.solution)
        self.status[sets], self.gap[sets], self.is_excused[sets] = other.status, other.gap, other.is_excused
        self.first_gap[sets] = np.where(np.isnan(self.first_gap[sets]), other.gap, self.first_gap[sets])
        self.cost[sets] += other.cost


def _status(solution: Solution, tolerance: float) -> np.ndarray:
    status = np.where(is_negative(solution, tolerance), Status.NEGATIVE, Status.OK).astype(np.int8)
    lost = np.flatnonzero(~is_whole(solution))
    status[lost] = Status.NOT_FINITE
    for trouble, flag in _FLAGS.items():
        status[lost[solution.trouble[lost] == trouble]] = flag
    return status


def first_tolerance(tolerance: float) -> float:
    """The local tolerance of the first run of a scenario that is checked by itself."""
    return max(_FIRST_SHARE * tolerance, TIGHTENING * TIGHTEST)


def timing_of(problem: Problem, stepping: Stepping) -> Schedule | Control:
    if stepping.kernel == "rk4":
        return problem.rk4_schedule(stepping)
    patience = stepping.patience if stepping.switches_method else math.inf
    return problem.control(stepping.kernel, stepping.local_tolerance, patience)


def settle(problem: Problem, points: Points, stepping: Stepping, is_step_fixed: bool = False) -> Settled:
    timing = timing_of(problem, stepping)
    found = Settled.of(problem, timing, problem.run(points, timing))
    is_rough = ~(found.solution.roughness <= stepping.screen)
    if problem.has_nothing_to_check and stepping.switches_method and isinstance(timing, Control) and is_rough.any():
        found.is_excused = is_rough & problem.has_nothing_to_check(found.solution)
        is_rough &= ~found.is_excused
    suspects = np.flatnonzero(is_rough | (found.status != Status.OK) | (found.solution.trouble != Trouble.NONE))
    if is_step_fixed:
        found.status[is_rough & (found.status == Status.OK)] = Status.TOO_COARSE
    elif not len(suspects):
        return found
    elif isinstance(timing, Control):
        _refine(problem, points, found, suspects[is_whole(found.solution)[suspects]], _tighter(timing))
        found.was_rerun[suspects] = not stepping.checks_all
    elif stepping.switches_method:
        found.put(suspects, checked(problem, points.take(suspects), problem.explicit, stepping.patience))
        found.was_rerun[suspects] = True
    else:
        if problem.system.precision != "float64":
            found = _in_float64(problem, points, found, suspects, timing)
        _refine(problem, points, found, suspects, _halved(problem, timing))
        found.was_rerun[suspects] = True
    if stepping.switches_method:
        _try_other_methods(problem, points, found, stepping.kernel)
    elif stepping.kernel == "rk4":
        _flag_underflows(problem, points, found, stepping)
    return found


def checked(problem: Problem, columns: np.ndarray, kernel: str, patience: float = math.inf) -> Settled:
    """Each set by an adaptive kernel, at tighter and tighter tolerances until two results agree."""
    control = problem.control(kernel, first_tolerance(problem.tolerance), patience)
    found = Settled.of(problem, control, problem.exact(columns, control))
    _refine(problem, Points.of(columns), found, np.flatnonzero(is_whole(found.solution)), _tighter(control))
    return found


def tightened(local_tolerance: float) -> float:
    return max(local_tolerance / TIGHTENING, TIGHTEST)


def _tighter(control: Control) -> Iterator[Control]:
    while control.tolerance > 2 * TIGHTEST:
        yield (control := dataclasses.replace(control, tolerance=tightened(control.tolerance)))


def _halved(problem: Problem, schedule: Schedule) -> Iterator[Schedule]:
    for _ in range(_HALVINGS):
        if problem.can_halve(schedule):
            yield (schedule := schedule.halved())


def _in_float64(problem: Problem, points: Points, found: Settled, sets: np.ndarray, schedule: Schedule) -> Settled:
    """With those sets run again, so that rounding is not taken for the error of the step."""
    wide = dataclasses.replace(found.solution, series=found.solution.series.astype(float))
    found = dataclasses.replace(found, solution=wide)
    found.put(sets, Settled.of(problem, schedule, problem.exact(points.take(sets), schedule)))
    return found


def _refine(
    problem: Problem, points: Points, found: Settled, sets: np.ndarray, timings: Iterable[Schedule | Control]
) -> None:
    """Run the sets at each timing in turn until two results agree. The finest is kept."""
    for timing in timings:
        if not len(sets):
            return
        finer = Settled.of(problem, timing, problem.exact(points.take(sets), timing))
        before = found.solution if len(sets) == points.count else found.solution.take(sets)
        if isinstance(timing, Schedule):
            finer.gap = step_error(before, finer.solution)
            is_open = ~(finer.gap <= problem.tolerance)
        else:
            finer.gap = disagreement(before, finer.solution, problem.tolerance)
            is_open = (finer.gap > problem.tolerance) & is_whole(finer.solution)
        if problem.is_beyond_help and len(apart := np.flatnonzero(is_open & (finer.gap > _FAR_APART))):
            excused = apart[problem.is_beyond_help(before.take(apart), finer.solution.take(apart))]
            excused = excused[is_whole(before)[excused] & (finer.status[excused] == Status.OK)]
            is_open[excused], finer.is_excused[excused], finer.gap[excused] = False, True, np.nan
        found.put(sets, finer)
        sets = sets[is_open]
    found.status[sets[found.status[sets] == Status.OK]] = Status.TOO_COARSE


def _try_other_methods(problem: Problem, points: Points, found: Settled, kernel: str) -> None:
    """The stiff method where an explicit one failed, and then the explicit one with no end to its patience."""

    def retry(is_defeated: np.ndarray, other: str) -> None:
        if len(sets := np.flatnonzero(is_defeated)) and (other != STIFF or problem.has_stiff_kernel):
            found.put(sets, checked(problem, points.take(sets), other))
            found.was_rerun[sets] = True

    defeats = (Status.TOO_STIFF, Status.TOO_MANY_STEPS, Status.NOT_FINITE)
    has_more_to_give = (found.status == Status.TOO_STIFF) | (kernel == STIFF)
    if kernel != STIFF:
        retry(np.isin(found.status, defeats), STIFF)
    retry(np.isin(found.status, defeats) & has_more_to_give, problem.explicit)


def _flag_underflows(problem: Problem, points: Points, found: Settled, stepping: Stepping) -> None:
    """Where RK4 lost the infected, a method that cannot lose them shows whether that changed the answer."""
    sets = np.flatnonzero((found.solution.trouble == Trouble.UNDERFLOW) & (found.status == Status.OK))
    if len(sets):
        reference = checked(problem, points.take(sets), problem.explicit).solution
        expected = max(problem.tolerance, 3 * (stepping.estimated_error or 0), 3 * (stepping.float32_error or 0))
        found.status[sets[difference(found.solution.take(sets), reference) > 3 * expected]] = Status.UNDERFLOW
