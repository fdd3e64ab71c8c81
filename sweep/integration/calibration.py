"""Choosing one local tolerance for a whole sweep, so that an ordinary scenario needs only one adaptive run."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from kernels.system import Solution
from scenarios.grid import Grid, Points
from sweep.integration.accuracy import disagreement, is_whole
from sweep.integration.problem import Problem
from sweep.integration.recipe import Stepping
from sweep.integration.settling import settle, timing_of
from sweep.store.flags import Status

_AIM, _MOST = 0.5, 0.7  # of the tolerance: the pilot's worst error
# The loosest local tolerance, as a share of the sweep's. In one scenario of 100,000, DOP853's estimate passes through 0
# at a step that is 15 times too inaccurate, and no pilot can be sure to meet that.
_LOOSEST = {"dop853": 1 / 8, "dopri5": 1 / 4, "rodas5p": 1.0}
_TRIES = 4
_SCREEN_MARGIN = 1.1  # of the most steps in the pilot
_REACHES, _LEADS, _FOLLOWERS = (1 / 32, 1 / 256, 1 / 2048), 4, 16  # of the search round the worst points
# Near a tipping point errors are magnified without bound. The search then finds one that is many times the sample's
# worst, and many times the local tolerance.
_STEEP, _MAGNIFIED = 6, 50


@dataclass(frozen=True)
class Pilot:
    """Points of the grid that reach the end, with solutions far more accurate than the tolerance."""

    columns: np.ndarray
    reference: Solution
    can_vouch: bool  # for the scenarios that it did not see


def pilot_of(problem: Problem, grid: Grid, count: int, checking: Stepping) -> Pilot:
    """A sample of the grid, and then points closer and closer round those with the largest errors."""
    cells, references, errors, worst = np.empty(0, int), [], np.empty(0), []
    new, is_settled = grid.probed_cells(count), True
    for reach in (*_REACHES, None):
        found = settle(problem, Points.of(grid.points().take(new)), checking)
        is_settled &= Status.TOO_COARSE not in found.status
        whole = np.flatnonzero(is_whole(found.solution))
        references.append(found.solution.take(whole))
        cells, errors = np.append(cells, new[whole]), np.append(errors, np.nan_to_num(found.first_gap[whole]))
        worst.append(errors.max(initial=0))
        if reach is None or not len(cells):
            break
        new = grid.cells_near(cells[np.argsort(errors, kind="stable")[-_LEADS:]], reach, _FOLLOWERS)
    is_tipping = worst[-1] > max(_STEEP * worst[0], _MAGNIFIED * checking.local_tolerance)
    can_vouch = is_settled and len(cells) > 0 and not is_tipping
    return Pilot(grid.points().take(cells), Solution.joined(references), can_vouch)


def calibrated(problem: Problem, pilot: Pilot, checking: Stepping) -> Stepping:
    """`checking`, changed to check only unusual scenarios if one local tolerance serves the whole pilot."""
    tolerance = problem.tolerance
    local = _LOOSEST[checking.kernel] * tolerance
    for _ in range(_TRIES if pilot.can_vouch else 0):
        if local < 1e-14:
            break
        stepping = dataclasses.replace(checking, local_tolerance=float(f"{local:.3g}"))
        solution = problem.exact(pilot.columns, timing_of(problem, stepping))
        if not (finished := is_whole(solution)).any():  # those that are not will go to another method
            break
        worst = float(disagreement(solution, pilot.reference, tolerance)[finished].max())
        if worst <= _MOST * tolerance:
            screen = _SCREEN_MARGIN * float(solution.roughness[finished].max())
            return dataclasses.replace(stepping, screen=screen, estimated_error=worst)
        local *= max(_AIM * tolerance / worst, 1e-3)
    return checking
