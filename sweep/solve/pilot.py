"""The pilot of a large sweep: a sample of the grid, and a search from it for the scenarios with the largest errors."""

from dataclasses import dataclass

import numpy as np

from kernels.system import ReturnCode, Solution
from scenarios.scenario.grid import Grid, Points
from sweep.solve.accuracy import is_ordinary
from sweep.solve.plan import SolverPlan
from sweep.solve.problem import Problem
from sweep.solve.verification import timing_of
from sweep.solve.verify import solve_verified
from sweep.store.flags import Status

_LINES = 32  # between pairs of the sample, along which to look for a front
_REACHES = (1 / 32, 1 / 256, 1 / 2048)  # of each axis, round the worst points
_LEADS, _FOLLOWERS = 4, 16  # the worst points, and the neighbours tried for each: together one tile
# Near a tipping point errors are magnified without bound. The search then finds one that is many times the sample's
# worst, and many times the local tolerance.
_STEEP, _MAGNIFIED = 6, 50
# Where this share of the sample only just meets or misses a trigger, others nearly do, and each firing of those
# magnifies the errors of the one before.
_MANY_GRAZE = 0.02


@dataclass(frozen=True)
class Pilot:
    """Points of the grid that reach the end, with solutions far more accurate than the tolerance."""

    points: np.ndarray
    reference: Solution
    is_representative: bool  # of the scenarios that it did not see


def pilot_of(problem: Problem, grid: Grid, count: int, checking: SolverPlan) -> Pilot:
    """`checking` is a plan that checks every scenario, and so tells each one's error."""
    seen = _Seen(problem, grid, checking)
    seen.add(grid.probed_places(count))
    if not (len(seen.places) and seen.have_converged):
        return seen.pilot(is_representative=False)
    if seen.grazing > _MANY_GRAZE * count and problem.system.can_fire_again:
        return seen.pilot(is_representative=False)
    ordinary = seen.errors.max()
    # The results of a looped model are large, so its search shrinks with its sample.
    lines, followers = (
        (min(_LINES, count // 8), min(_FOLLOWERS, count // 16)) if problem.system.sizes else (_LINES, _FOLLOWERS)
    )
    seen.add(_beside_fronts(problem, grid, seen.places, checking, lines))
    for reach in _REACHES:
        leads = seen.places[np.argsort(seen.errors, kind="stable")[-_LEADS:]]
        seen.add(grid.places_near(leads, reach, followers))
    is_tipping = seen.errors.max() > max(_STEEP * ordinary, _MAGNIFIED * checking.local_tolerance)
    return seen.pilot(is_representative=seen.have_converged and not is_tipping)


class _Seen:
    def __init__(self, problem: Problem, grid: Grid, checking: SolverPlan) -> None:
        self.problem, self.points, self.checking = problem, grid.points(), checking
        self.places, self.errors, self.have_converged = np.empty(0, int), np.empty(0), True
        self.references: list[Solution] = []
        self.grazing = 0

    def add(self, places: np.ndarray) -> None:
        found = solve_verified(self.problem, Points.of(self.points.take(places)), self.checking)
        ordinary = np.flatnonzero(is_ordinary(found.solution))
        self.have_converged &= Status.TOO_COARSE not in found.status[ordinary] and not found.is_excused.any()
        self.grazing += int(np.sum(found.solution.return_code == ReturnCode.GRAZE))
        self.references.append(found.solution.take(ordinary))
        self.places = np.append(self.places, places[ordinary])
        # A run that gave up has no gap to learn from. Another method took over, as it would in the sweep.
        self.errors = np.append(self.errors, np.nan_to_num(found.first_gap[ordinary], posinf=0))

    def pilot(self, is_representative: bool) -> Pilot:
        return Pilot(self.points.take(self.places), Solution.joined(self.references), is_representative)


def _beside_fronts(problem: Problem, grid: Grid, indices: np.ndarray, checking: SolverPlan, lines: int) -> np.ndarray:
    """Pairs of neighbours between which the outcome changes most, found by bisecting lines between the sample's points.

    Where a model is bistable, the errors on either side of the front are ordinary and give no sign of those on it.
    """

    def outcome(places: np.ndarray) -> np.ndarray:
        points = grid.points().take(np.ravel_multi_index(tuple(places), grid.shape))
        solution = problem.run_float64(points, timing_of(problem, checking))
        return np.arcsinh(np.nan_to_num(solution.values / solution.floor))  # relative above the floor

    pairs = np.random.default_rng(0).choice(indices, (2, lines))
    near, far = (np.array(np.unravel_index(side, grid.shape)) for side in pairs)
    at_near, at_far = outcome(near), outcome(far)
    while np.abs(far - near).max() > 1:
        at_middle = outcome(middle := (near + far) // 2)
        is_in_near_half = np.abs(at_middle - at_near).sum(axis=0) > np.abs(at_middle - at_far).sum(axis=0)
        is_open = np.abs(far - near).max(axis=0) > 1
        moves_far, moves_near = is_open & is_in_near_half, is_open & ~is_in_near_half
        far, at_far = np.where(moves_far, middle, far), np.where(moves_far, at_middle, at_far)
        near, at_near = np.where(moves_near, middle, near), np.where(moves_near, at_middle, at_near)
    return np.unique(np.ravel_multi_index(tuple(np.hstack([near, far])), grid.shape))
