"""Choosing one RK4 step for a whole sweep, by step doubling on the pilot."""

import math

import numpy as np

from kernels.system import Schedule
from scenarios.language.expr import TIME, names_in
from sweep.solve.accuracy import largest, step_error
from sweep.solve.plan import SUSPECT_ALL, SolverPlan
from sweep.solve.problem import Problem

MARGIN = 0.5  # of the tolerance, for the scenarios between those of the pilot
SCREEN_MARGIN = 1.25  # with this much more than the pilot's worst local error, a scenario is still within the tolerance
_GROSS_ERROR = 1e-2  # the local error at which a step that the user chose is flagged
# Halving finds the step to a factor of 2, and the longer stretches win some of that back. The shorter ones are for
# when saved times or events cut the steps in other places than they did while halving.
_LONGER, _SHORTER = (1.75, 1.5, 1.25), (1, 0.5, 0.25)
_NEVER = 10**6  # the level of a point that no halving has brought within the target


def given_step(problem: Problem, points: np.ndarray, step: float) -> SolverPlan:
    schedule = problem.schedule(step)
    error = largest(_probe(problem, points, schedule)[0]) if problem.can_halve(schedule) else None
    return SolverPlan(schedule.step, _GROSS_ERROR, error, cost=schedule.total)


def uniform(problem: Problem, points: np.ndarray, is_smooth: bool) -> SolverPlan:
    target, system = MARGIN * problem.tolerance, problem.system
    # Forcing gets a finer start, since two coarse steps can agree by both missing a pulse.
    fewest = 512 if TIME.name in names_in([*system.rates.values(), *system.integrals.values()]) else 32
    coarsest = problem.schedule(2.0 ** math.floor(math.log2(problem.end / fewest)))
    levels, alive, steps = _levels(problem, points, coarsest, target)
    converged = levels < _NEVER

    def checking_all(step: float) -> SolverPlan:
        schedule = problem.schedule(step)
        return SolverPlan(schedule.step, SUSPECT_ALL, cost=3 * schedule.total)

    if not alive.any():
        return checking_all(coarsest.step)
    if not is_smooth or not converged[alive].all():  # the pilot says nothing of its neighbours here
        return checking_all(steps[min(int(np.median(levels[alive])), len(steps) - 2)])
    step = steps[levels[converged].max()]
    for stretch in (*_LONGER, *_SHORTER) if step < steps[0] else _SHORTER:
        schedule = problem.schedule(stretch * step)
        errors, local_errors = _probe(problem, points[:, converged], schedule)
        if errors.max() <= target:
            screen = SCREEN_MARGIN * float(local_errors.max())
            return SolverPlan(schedule.step, screen, float(errors.max()), cost=schedule.total)
    return checking_all(step)


def _probe(problem: Problem, points: np.ndarray, schedule: Schedule) -> tuple[np.ndarray, np.ndarray]:
    """Each point's estimated error, and its largest local error."""
    solution = problem.run_float64(points, schedule)
    return step_error(solution, problem.run_float64(points, schedule.halved())), solution.max_local_error


def _levels(
    problem: Problem, parameters: np.ndarray, schedule: Schedule, target: float
) -> tuple[np.ndarray, np.ndarray, list[float]]:
    """For each point, the first halving at which it meets the target twice running, and whether it ended finite."""
    count = parameters.shape[1]
    levels, alive, passed = np.full(count, _NEVER), np.ones(count, bool), np.zeros(count, bool)
    points, steps, before = np.arange(count), [schedule.step], problem.run_float64(parameters, schedule)
    while len(points) and (len(steps) < 3 or problem.can_halve(schedule)):
        schedule = schedule.halved()
        finer = problem.run_float64(parameters[:, points], schedule)
        passes = step_error(before, finer) <= target
        levels[points[passes & passed[points]]] = len(steps) - 2
        alive[points], passed[points] = finer.succeeded, passes
        steps.append(schedule.step)
        going_on = np.flatnonzero(levels[points] == _NEVER)
        points, before = points[going_on], finer.take(going_on)
        if problem.system.events:  # the sweep will take whole steps, which events cut in other places
            schedule = Schedule(schedule.stops, schedule.steps * schedule.parts)
            before = problem.run_float64(parameters[:, points], schedule) if len(points) else before
    return levels, alive, steps
