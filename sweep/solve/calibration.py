"""Choosing one local tolerance for a whole sweep, so that an ordinary scenario needs only one adaptive run."""

import dataclasses

from kernels.methods.pulses import is_sharp
from kernels.system import Solution
from sweep.solve.accuracy import disagreement, is_ordinary
from sweep.solve.pilot import Pilot
from sweep.solve.plan import SolverPlan
from sweep.solve.problem import Problem
from sweep.solve.verification import timing_of
from sweep.solve.verification.tightening import TIGHTENING, tightened

_AIM, _MOST = 0.5, 0.7  # of the tolerance: the pilot's worst error
# Times those, where a rate can change abruptly. A stored time that falls just there magnifies the error, and the pilot
# may well have no such scenario.
_SHARP = 1 / 4
# Of the tolerance. A pilot that needs less magnifies errors so much that some scenario unseen may do so far more.
_LEAST_SHARE = 1 / 128
_TRIES = 4  # each costs a run of the pilot, and nearly every model needs one or two
_SCREEN_MARGIN = 1.1  # of the most steps in the pilot


def calibrated(problem: Problem, pilot: Pilot, checking: SolverPlan) -> SolverPlan:
    """`checking`, changed to check only unusual scenarios if one local tolerance serves the whole pilot."""
    tolerance, rates = problem.tolerance, problem.system.rates
    allowed = tolerance * (_SHARP if is_sharp(rates.values(), rates) else 1)
    local = checking.method.loosest * tolerance
    for attempt in range(_TRIES if pilot.is_representative else 0):
        if local < max(1e-14, _LEAST_SHARE * tolerance):
            break
        plan = dataclasses.replace(checking, local_tolerance=float(f"{local:.3g}"))
        solution = problem.run_float64(pilot.points, timing_of(problem, plan))
        if not (finished := is_ordinary(solution)).any():  # those that are not will go to another method
            break
        reference = _reference_for(problem, pilot, plan, checking)
        worst = float(disagreement(solution, reference, tolerance)[finished].max())
        if worst <= _MOST * allowed:
            screen = _SCREEN_MARGIN * float(solution.n_steps[finished].max())
            return dataclasses.replace(plan, screen=screen, estimated_error=worst)
        # The first guess takes the error to follow the local tolerance. Each miss shows that it falls more slowly.
        local *= max((_AIM * allowed / worst) ** (1 + attempt / 2), 1e-3)
    return checking


def _reference_for(problem: Problem, pilot: Pilot, trial: SolverPlan, checking: SolverPlan) -> Solution:
    """The pilot's own may come from a looser run than the trial, and its error would then be taken for the trial's."""
    if trial.local_tolerance > checking.local_tolerance / TIGHTENING:
        return pilot.reference
    tighter = dataclasses.replace(trial, local_tolerance=tightened(trial.local_tolerance))
    return problem.run_float64(pilot.points, timing_of(problem, tighter))
