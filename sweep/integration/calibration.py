"""Choosing one local tolerance for a whole sweep, so that an ordinary scenario needs only one adaptive run."""

import dataclasses

from kernels.system import Solution
from sweep.integration.accuracy import disagreement, is_ordinary
from sweep.integration.pilot import Pilot
from sweep.integration.problem import Problem
from sweep.integration.recipe import Stepping
from sweep.integration.settling import TIGHTENING, tightened, timing_of

_AIM, _MOST = 0.5, 0.7  # of the tolerance: the pilot's worst error
# The loosest local tolerance, as a share of the sweep's. In one scenario of 100,000, DOP853's estimate passes through 0
# at a step that is 15 times too inaccurate, and no pilot can be sure to meet that.
_LOOSEST = {"dop853": 1 / 8, "dopri5": 1 / 4, "rodas5p": 1.0}
_TRIES = 4
_SCREEN_MARGIN = 1.1  # of the most steps in the pilot


def calibrated(problem: Problem, pilot: Pilot, checking: Stepping) -> Stepping:
    """`checking`, changed to check only unusual scenarios if one local tolerance serves the whole pilot."""
    tolerance = problem.tolerance
    local = _LOOSEST[checking.kernel] * tolerance
    for attempt in range(_TRIES if pilot.can_vouch else 0):
        if local < 1e-14:
            break
        stepping = dataclasses.replace(checking, local_tolerance=float(f"{local:.3g}"))
        solution = problem.exact(pilot.columns, timing_of(problem, stepping))
        if not (finished := is_ordinary(solution)).any():  # those that are not will go to another method
            break
        reference = _reference_for(problem, pilot, stepping, checking)
        worst = float(disagreement(solution, reference, tolerance)[finished].max())
        if worst <= _MOST * tolerance:
            screen = _SCREEN_MARGIN * float(solution.roughness[finished].max())
            return dataclasses.replace(stepping, screen=screen, estimated_error=worst)
        # The first guess takes the error to follow the local tolerance. Each miss shows that it falls more slowly.
        local *= max((_AIM * tolerance / worst) ** (1 + attempt / 2), 1e-3)
    return checking


def _reference_for(problem: Problem, pilot: Pilot, trial: Stepping, checking: Stepping) -> Solution:
    """The pilot's own may come from a looser run than the trial, and its error would then be taken for the trial's."""
    if trial.local_tolerance > checking.local_tolerance / TIGHTENING:
        return pilot.reference
    tighter = dataclasses.replace(trial, local_tolerance=tightened(trial.local_tolerance))
    return problem.exact(pilot.columns, timing_of(problem, tighter))
