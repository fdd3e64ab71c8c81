"""RK4 on one schedule for the whole sweep, with short steps only in the stretches of time that need them.

Halving the steps of one stretch shows its part of the error, e = c / n⁴ for n steps. The fewest steps for a given sum
of errors have n proportional to c^(1/5). That law fails where a step is near instability, so the schedule is reached
in bounded moves, and each is measured.
"""

import dataclasses

import numpy as np

from kernels.system import Schedule, Solution
from sweep.solve.accuracy import difference, disagreement
from sweep.solve.plan import SolverPlan
from sweep.solve.problem import Problem
from sweep.solve.uniform import SCREEN_MARGIN

# Models start away from their slow course, so the early stretches are short.
_ENDS = np.array([1 / 256, 1 / 128, 1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1])
_DESIGN_POINTS = 16  # added in each round, from the worst of the pilot
_ROUNDS, _MOVES = 4, 3  # each measures the whole pilot, and each move only its worst points
_SHRINK, _GROW = 0.75, 2.0  # of a stretch's steps in one move
_MARGIN = 0.7  # of the tolerance: the pilot's worst error
_AIM = 0.92  # of the target, so that a move ends below it and not on either side
_HOPELESS = 2  # times the budget


def graded(
    problem: Problem, points: np.ndarray, reference: Solution, budget: float, switches_method: bool = False
) -> SolverPlan | None:
    """The schedule, unless it needs `budget` steps or more. `reference` is accurate at all the `points`."""
    ends, target = _stretches(problem), _MARGIN * problem.tolerance
    lengths = np.diff(ends, prepend=0)
    counts = np.ceil(budget * np.sqrt(lengths) / np.sqrt(lengths).sum())
    design, best = np.empty(0, int), None
    for round_ in range(_ROUNDS + 1):
        schedule = dataclasses.replace(problem.graded(ends, lengths / counts), estimates_all=switches_method)
        solution = problem.run_float64(points, schedule)
        errors = disagreement(solution, reference)
        if errors.max() <= target and schedule.total < budget:
            budget, screen = schedule.total, SCREEN_MARGIN * float(solution.max_local_error.max())
            grading = np.column_stack([ends, lengths / counts]).tolist()
            best = SolverPlan(
                problem.end / schedule.total,
                screen,
                float(errors.max()),
                grading=grading,
                switches_method=switches_method,
                cost=budget,
            )
        design = np.union1d(design, np.argsort(errors, kind="stable")[-_DESIGN_POINTS:])
        for _ in range(_MOVES if round_ < _ROUNDS else 0):
            counts = _moved(problem, points[:, design], reference.take(design), ends, counts)
            if counts.sum() > _HOPELESS * budget:
                return best
    return best


def _stretches(problem: Problem) -> np.ndarray:
    ends = _ENDS * problem.end
    if problem.system.series or problem.knots:  # a further stop would be saved too, or cut a step
        ends = np.unique(problem.stops[np.searchsorted(problem.stops, ends)])
    return ends


def _moved(
    problem: Problem, points: np.ndarray, reference: Solution, ends: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """Better numbers of steps for the stretches."""
    schedule = problem.graded(ends, np.diff(ends, prepend=0) / counts)
    stretch = np.searchsorted(ends, schedule.stops)
    counts = np.bincount(stretch, schedule.steps)  # saved times may have forced more
    solution = problem.run_float64(points, schedule)

    def part(place: int) -> np.ndarray:
        halved = Schedule(schedule.stops, np.where(stretch == place, 2, 1) * schedule.steps)
        return difference(solution, problem.run_float64(points, halved))

    parts = np.clip([part(place).max() for place in range(len(ends))], 1e-30, 1)
    # The parts' largest values come at different points and outputs, so the whole error is less than their sum.
    overlap = np.clip(difference(solution, reference).max(), 1e-30, 1) / parts.sum()
    weights = (parts * counts**4) ** 0.2
    ideal = weights * (overlap * weights.sum() / (_AIM * _MARGIN * problem.tolerance)) ** 0.25
    # Steps come in whole numbers between two stops, so the least move is one step fewer between each pair.
    gaps = np.bincount(stretch[1:], minlength=len(ends))
    fewest = np.maximum(np.minimum(_SHRINK * counts, counts - gaps), 1)
    return np.asarray(np.ceil(np.clip(ideal, fewest, _GROW * counts)))
