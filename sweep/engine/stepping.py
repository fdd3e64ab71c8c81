"""Choosing one step for a whole sweep, by step doubling on its corners and a sample."""

import dataclasses
import math

import numpy as np

from kernels.system import Schedule
from scenarios.expr import names_in
from scenarios.grid import Points
from sweep.engine.solver import Solver, Stepping, difference, is_finite, step_error

_MARGIN = 0.5  # of the tolerance, for the scenarios between those probed
_SCREEN_MARGIN = 1.25
_GROSS_ERROR = 1e-2  # the local error at which a step that the user chose is flagged
_SUSPECT_ALL = -1.0
_PROBE_BYTES = 2**26
_NEVER = 10**6


def choose_stepping(solver: Solver) -> Stepping:
    columns = solver.scenario.grid.probe(int(np.clip(_PROBE_BYTES // solver.bytes_each, 4, 256)))
    if solver.time.step is None:
        stepping = _automatic(solver, columns)
    else:
        schedule = solver.schedule(solver.time.step)
        error = _largest(_probe(solver, columns, schedule)[0]) if solver.can_halve(schedule) else None
        stepping = Stepping(schedule.step, _GROSS_ERROR, error)
    schedule = solver.schedule(stepping.step)
    if solver.time.precision == "float64":
        return stepping
    single = solver.integrator(solver.fixed, Points.of(columns), schedule)
    # Rounding adds to the roughness of every scenario, and is no reason to rerun it.
    screen = stepping.screen if stepping.screen < 0 else stepping.screen + float(np.finfo(np.float32).eps)
    return dataclasses.replace(
        stepping, screen=screen, float32_error=_largest(difference(single, solver.exact(columns, schedule)))
    )


def _largest(errors: np.ndarray) -> float | None:
    finite = errors[np.isfinite(errors)]
    return float(finite.max()) if len(finite) else None


def _probe(solver: Solver, columns: np.ndarray, schedule: Schedule) -> tuple[np.ndarray, np.ndarray]:
    """Each point's estimated error and roughness."""
    solution = solver.exact(columns, schedule)
    return step_error(solution, solver.exact(columns, schedule.halved())), solution.roughness


def _automatic(solver: Solver, columns: np.ndarray) -> Stepping:
    target = _MARGIN * solver.time.tolerance
    # Forcing gets a finer start, since two coarse steps can agree by both missing a pulse.
    fewest = 512 if "t" in names_in([*solver.system.rates.values(), *solver.system.integrals.values()]) else 32
    coarsest = solver.schedule(2.0 ** math.floor(math.log2(solver.time.end / fewest)))
    levels, alive, steps = _levels(solver, columns, coarsest, target)
    settled = levels < _NEVER
    if not alive.any():
        return Stepping(coarsest.step, _SUSPECT_ALL)
    if not solver.is_smooth or not settled[alive].all():
        # A sample says nothing of its neighbours here, so every scenario is checked by its own step doubling.
        level = min(int(np.median(levels[alive])), len(steps) - 2)
        return Stepping(solver.schedule(steps[level]).step, _SUSPECT_ALL)
    step = steps[levels[settled].max()]
    for stretch in (1.75, 1.5, 1.25, 1, 0.5, 0.25) if step < steps[0] else (1, 0.5, 0.25):
        schedule = solver.schedule(stretch * step)
        errors, roughness = _probe(solver, columns[:, settled], schedule)
        if errors.max() <= target:
            return Stepping(schedule.step, _SCREEN_MARGIN * float(roughness.max()), float(errors.max()))
    return Stepping(solver.schedule(step).step, _SUSPECT_ALL)


def _levels(
    solver: Solver, columns: np.ndarray, schedule: Schedule, target: float
) -> tuple[np.ndarray, np.ndarray, list[float]]:
    """For each point, the first halving at which it meets the target twice running, and whether it ended finite."""
    count = columns.shape[1]
    levels, alive, passed = np.full(count, _NEVER), np.ones(count, bool), np.zeros(count, bool)
    points, steps, before = np.arange(count), [schedule.step], solver.exact(columns, schedule)
    while len(points) and (len(steps) < 3 or solver.can_halve(schedule)):
        schedule = schedule.halved()
        finer = solver.exact(columns[:, points], schedule)
        passes = step_error(before, finer) <= target
        levels[points[passes & passed[points]]] = len(steps) - 2
        alive[points], passed[points] = is_finite(finer), passes
        steps.append(schedule.step)
        going_on = np.flatnonzero(levels[points] == _NEVER)
        points, before = points[going_on], finer.take(going_on)
        if solver.system.events:  # the sweep will take whole steps, which events cut in other places
            schedule = Schedule(schedule.stops, schedule.steps * schedule.parts)
            before = solver.exact(columns[:, points], schedule) if len(points) else before
    return levels, alive, steps
