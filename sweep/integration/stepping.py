"""Choosing how to integrate a sweep, from a pilot: the grid's corners and a seeded sample of it."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from kernels.stepping.forcing import pulse_speed
from kernels.system import Trouble
from scenarios.language.expr import ZERO
from scenarios.scenario.grid import Points
from sweep.integration.accuracy import difference, is_whole, largest
from sweep.integration.calibration import calibrated
from sweep.integration.graded import graded
from sweep.integration.pilot import pilot_of
from sweep.integration.problem import STIFF
from sweep.integration.recipe import PATIENCE, SMALL_GRID, SUSPECT_ALL, Stepping
from sweep.integration.settling import first_tolerance, settle, timing_of
from sweep.integration.solver import Solver
from sweep.integration.uniform import given_step, uniform
from sweep.store.flags import Status

_PROBE_BYTES = 2**24
_GLANCE, _PILOT, _LARGEST_PILOT = 32, 256, 2048  # points
_PILOT_SHARE = 1 / 1024  # of the grid. A point is run about ten times, so this costs 1%.
_WORTH_A_KERNEL = 4e9  # operations in the sweep, about half a second: less cannot pay for loading another kernel
_SMALL_KERNEL = 500  # operations in a step. Beyond this, compiling slows down as much as the sweep does.
_MANY_STRAINED = 150  # steps, at which the stiff method has a chance


def choose_stepping(solver: Solver) -> Stepping:
    chooser, time = _Chooser(solver), solver.time
    if time.step is not None:
        stepping = given_step(solver.problem, chooser.points(_PILOT), time.step)
    elif (kernel := solver.kernel_asked_for()) is None:
        stepping = chooser.automatic()
    else:
        stepping = chooser.rk4() if kernel == "rk4" else chooser.asked_for(kernel)
    return stepping if time.precision == "float64" else chooser.in_float32(stepping)


class _Chooser:
    def __init__(self, solver: Solver) -> None:
        self.solver, self.problem, self.grid = solver, solver.problem, solver.scenario.grid
        self.size = self._fitting(np.clip(self.grid.size * _PILOT_SHARE, _PILOT, _LARGEST_PILOT))
        self._glances: dict[Stepping, Stepping] = {}

    def _fitting(self, count: float) -> int:
        return int(np.clip(_PROBE_BYTES // self.problem.bytes_each, 4, count))

    def points(self, count: int) -> np.ndarray:
        return self.grid.probe(self._fitting(count))

    def _is_worth_a_kernel(self, stepping: Stepping) -> bool:
        return self.grid.size * stepping.cost * min(self.problem.system.operations, _SMALL_KERNEL) > _WORTH_A_KERNEL

    def _checking(self, kernel: str, switches_method: bool) -> Stepping:
        local = first_tolerance(self.problem.tolerance)
        return Stepping(0, SUSPECT_ALL, kernel=kernel, local_tolerance=local, switches_method=switches_method)

    def _tried(self, stepping: Stepping, columns: np.ndarray) -> Stepping:
        """An adaptive recipe with its typical step and its cost filled in."""
        found = settle(self.problem, Points.of(columns), stepping)
        steps = max(1, np.median(found.solution.roughness))  # a run can be flagged before its first step
        step = float(f"{self.problem.end / steps:.3g}")
        error = stepping.estimated_error or largest(found.gap[found.status == Status.OK])
        return dataclasses.replace(stepping, step=step, estimated_error=error, cost=float(found.cost.mean()))

    def _glanced_at(self, stepping: Stepping) -> Stepping:
        """Tried on a few points, once: the winner of a comparison is asked for again."""
        if stepping not in self._glances:
            self._glances[stepping] = self._tried(stepping, self.points(_GLANCE))
        return self._glances[stepping]

    def asked_for(self, kernel: str) -> Stepping:
        """The pilot only describes the run here, so a scenario gets the same bits alone and in any grid."""
        return self._glanced_at(self._checking(kernel, switches_method=False))

    def rk4(self) -> Stepping:
        problem = self.problem
        stepping = uniform(problem, self.points(_PILOT), self.solver.is_smooth)
        if stepping.checks_all or not self._can_grade or not self._is_worth_a_kernel(stepping):
            return stepping
        columns = self.points(self.size)
        reference = problem.exact(columns, problem.schedule(stepping.step).halved())
        whole = np.flatnonzero(is_whole(reference))
        return graded(problem, columns[:, whole], reference.take(whole), stepping.cost) or stepping

    @property
    def _can_grade(self) -> bool:
        """A long step could jump a pulse that is somewhere else in each scenario."""
        return self.solver.is_smooth and pulse_speed(self.problem.system) is ZERO

    def _stiff_share(self, patience: float) -> float:
        control = self.problem.control(self.problem.explicit, first_tolerance(self.problem.tolerance), patience)
        return float(np.mean(self.problem.exact(self.points(_GLANCE), control).trouble == Trouble.STIFF))

    def automatic(self) -> Stepping:
        share = self._stiff_share(PATIENCE)
        is_stiff = share > 0.5 and self.problem.has_stiff_kernel
        checking = self._checking(STIFF if is_stiff else self.problem.explicit, switches_method=True)
        reason = f"{share:.0%} of the pilot is stiff" if share else "the pilot is not stiff"
        if is_stiff and (patient := self._patient_explicit(checking)):
            checking, reason = patient, "the pilot is a little stiff, but the stiff method took more work"
        if self.grid.size <= SMALL_GRID:
            return dataclasses.replace(self._glanced_at(checking), reason=reason)
        best, *others = sorted(self._candidates(checking), key=lambda stepping: stepping.cost)
        if others:
            reason = f"in the pilot {others[0].title} took {others[0].cost / best.cost:.2f} times the work"
        return dataclasses.replace(best, reason=reason)

    def _patient_explicit(self, stiff: Stepping) -> Stepping | None:
        """A run of many cycles is long for the stiff method too, and an explicit one may win though it is strained."""
        problem, columns = self.problem, self.points(_GLANCE)
        stiff_steps = problem.exact(columns, timing_of(problem, stiff)).roughness
        if not np.median(stiff_steps) > PATIENCE / 4:
            return None
        allowed = 2 * int(np.nanmax(stiff_steps))
        control = problem.control(problem.explicit, stiff.local_tolerance)
        if is_whole(problem.exact(columns, dataclasses.replace(control, most_steps=allowed))).mean() < 0.9:
            return None
        explicit = dataclasses.replace(stiff, kernel=problem.explicit, patience=max(PATIENCE, 2 * allowed))
        return explicit if self._glanced_at(explicit).cost < self._glanced_at(stiff).cost else None

    def _candidates(self, checking: Stepping) -> Iterator[Stepping]:
        """Recipes that meet the tolerance, with their costs. Those that need another kernel, only in a long sweep."""
        problem, sample = self.problem, self.points(_PILOT)
        pilot = pilot_of(problem, self.grid, self.size, checking)
        if self.solver.jumps_on_state:  # which can graze in one scenario and not in the next
            pilot = dataclasses.replace(pilot, can_vouch=False)
        yield (first := self._tried(calibrated(problem, pilot, checking), sample))
        if checking.kernel == STIFF or not self._is_worth_a_kernel(first):
            return
        has_stiff_lost = checking.patience > PATIENCE
        if not has_stiff_lost and self._stiff_share(_MANY_STRAINED) > 0.1 and problem.has_stiff_kernel:
            yield self._tried(calibrated(problem, pilot, self._checking(STIFF, switches_method=True)), sample)
        budget = problem.rk4_steps_for(first.cost)
        is_hopeful = pilot.can_vouch and self._can_grade and len(problem.stops) < budget
        if is_hopeful and (stepping := graded(problem, pilot.columns, pilot.reference, budget)):
            stepping = dataclasses.replace(stepping, switches_method=True)
            found = settle(problem, Points.of(sample), _allowing_for_rounding(stepping, self.solver))
            yield dataclasses.replace(stepping, cost=float(found.cost.mean()))

    def in_float32(self, stepping: Stepping) -> Stepping:
        if stepping.kernel != "rk4":  # only what is stored is rounded
            return dataclasses.replace(stepping, float32_error=float(np.finfo(np.float32).eps) / 2)
        columns, schedule = self.points(_PILOT), timing_of(self.problem, stepping)
        errors = difference(self.problem.run(Points.of(columns), schedule), self.problem.exact(columns, schedule))
        return dataclasses.replace(_allowing_for_rounding(stepping, self.solver), float32_error=largest(errors))


def _allowing_for_rounding(stepping: Stepping, solver: Solver) -> Stepping:
    """In float32, rounding adds to the roughness of every scenario, and is no reason to rerun it."""
    if stepping.checks_all or solver.time.precision == "float64":
        return stepping
    return dataclasses.replace(stepping, screen=stepping.screen + float(np.finfo(np.float32).eps))
