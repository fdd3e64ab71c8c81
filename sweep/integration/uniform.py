"""Choosing one RK4 step for a whole sweep, by step doubling on the pilot."""

import math

import numpy as np

from kernels.system import Schedule
from scenarios.language.expr import TIME, names_in
from sweep.integration.accuracy import is_whole, largest, step_error
from sweep.integration.problem import Problem
from sweep.integration.recipe import SUSPECT_ALL, Stepping

MARGIN = 0.5  # of the tolerance, for the scenarios between those of the pilot
SCREEN_MARGIN = 1.25  # a scenario this much rougher than the pilot's worst is still within the tolerance
_GROSS_ERROR = 1e-2  # the local error at which a step that the user chose is flagged
# Halving finds the step to a factor of 2, and the longer stretches win some of that back. The shorter ones are for
# when saved times or events cut the steps in other places than they did while halving.
_LONGER, _SHORTER = (1.75, 1.5, 1.25), (1, 0.5, 0.25)
_NEVER = 10**6


def given_step(problem: Problem, columns: np.ndarray, step: float) -> Stepping:
    schedule = problem.schedule(step)
    error = largest(_probe(problem, columns, schedule)[0]) if problem.can_halve(schedule) else None
    return Stepping(schedule.step, _GROSS_ERROR, error, cost=schedule.total)


def uniform(problem: Problem, columns: np.ndarray, is_smooth: bool) -> Stepping:
    target, system = MARGIN * problem.tolerance, problem.system
    # Forcing gets a finer start, since two coarse steps can agree by both missing a pulse.
    fewest = 512 if TIME.name in names_in([*system.rates.values(), *system.integrals.values()]) else 32
    coarsest = problem.schedule(2.0 ** math.floor(math.log2(problem.end / fewest)))
    levels, alive, steps = _levels(problem, columns, coarsest, target)
    settled = levels < _NEVER

    def checking_all(step: float) -> Stepping:
        schedule = problem.schedule(step)
        return Stepping(schedule.step, SUSPECT_ALL, cost=3 * schedule.total)

    if not alive.any():
        return checking_all(coarsest.step)
    if not is_smooth or not settled[alive].all():  # the pilot says nothing of its neighbours here
        return checking_all(steps[min(int(np.median(levels[alive])), len(steps) - 2)])
    step = steps[levels[settled].max()]
    for stretch in (*_LONGER, *_SHORTER) if step < steps[0] else _SHORTER:
        schedule = problem.schedule(stretch * step)
        errors, roughness = _probe(problem, columns[:, settled], schedule)
        if errors.max() <= target:
            screen = SCREEN_MARGIN * float(roughness.max())
            return Stepping(schedule.step, screen, float(errors.max()), cost=schedule.total)
    return checking_all(step)


def _probe(problem: Problem, columns: np.ndarray, schedule: Schedule) -> tuple[np.ndarray, np.ndarray]:
    """Each point's estimated error and roughness."""
    solution = problem.exact(columns, schedule)
    return step_error(solution, problem.exact(columns, schedule.halved())), solution.roughness


def _levels(
    problem: Problem, columns: np.ndarray, schedule: Schedule, target: float
) -> tuple[np.ndarray, np.ndarray, list[float]]:
    """For each point, the first halving at which it meets the target twice running, and whether it ended finite."""
    count = columns.shape[1]
    levels, alive, passed = np.full(count, _NEVER), np.ones(count, bool), np.zeros(count, bool)
    points, steps, before = np.arange(count), [schedule.step], problem.exact(columns, schedule)
    while len(points) and (len(steps) < 3 or problem.can_halve(schedule)):
        schedule = schedule.halved()
        finer = problem.exact(columns[:, points], schedule)
        passes = step_error(before, finer) <= target
        levels[points[passes & passed[points]]] = len(steps) - 2
        alive[points], passed[points] = is_whole(finer), passes
        steps.append(schedule.step)
        going_on = np.flatnonzero(levels[points] == _NEVER)
        points, before = points[going_on], finer.take(going_on)
        if problem.system.events:  # the sweep will take whole steps, which events cut in other places
            schedule = Schedule(schedule.stops, schedule.steps * schedule.parts)
            before = problem.exact(columns[:, points], schedule) if len(points) else before
    return levels, alive, steps
