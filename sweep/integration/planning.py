"""Choosing how to integrate a sweep, from a pilot: the grid's corners and a seeded sample of it."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from kernels.controllers.forcing import pulse_speed
from kernels.methods import STIFF
from kernels.methods.contract import Method
from kernels.system import ReturnCode
from scenarios.language.expr import ZERO
from scenarios.scenario.grid import Points
from sweep.integration.solver import Solver
from sweep.solve.accuracy import difference, largest
from sweep.solve.calibration import calibrated
from sweep.solve.graded import graded
from sweep.solve.pilot import pilot_of
from sweep.solve.plan import PATIENCE, SMALL_GRID, SUSPECT_ALL, SolverPlan
from sweep.solve.uniform import given_step, uniform
from sweep.solve.verification import timing_of
from sweep.solve.verification.tightening import first_tolerance
from sweep.solve.verify import solve_verified
from sweep.store.flags import Status

_PROBE_BYTES = 2**24  # of a pilot's results, of which several runs are held at once
_PROBE, _PILOT, _LARGEST_PILOT = 32, 256, 2048  # points
_PILOT_SHARE = 1 / 1024  # of the grid. A point is run about ten times, so this costs 1%.
_WORTH_A_KERNEL = 4e9  # operations in the sweep, about half a second: less cannot pay for loading another kernel
_SMALL_KERNEL = 500  # operations in a step. Beyond this, compiling slows down as much as the sweep does.
_MANY_LIMITED = 150  # steps limited by stability, at which the stiff method has a chance


def choose_plan(solver: Solver) -> SolverPlan:
    chooser, time = _Chooser(solver), solver.time
    if time.step is not None:
        plan = given_step(solver.problem, chooser.points(_PILOT), time.step)
    elif (method := solver.method_asked_for()) is None:
        plan = chooser.automatic()
    else:
        plan = chooser.asked_for(method) if method.is_adaptive else chooser.on_a_schedule()
    return plan if time.precision == "float64" else chooser.in_float32(plan)


class _Chooser:
    def __init__(self, solver: Solver) -> None:
        self.solver, self.problem, self.grid = solver, solver.problem, solver.scenario.grid
        self.size = self._fitting(np.clip(self.grid.size * _PILOT_SHARE, _PILOT, _LARGEST_PILOT))
        self._probed_plans: dict[SolverPlan, SolverPlan] = {}

    def _fitting(self, count: float) -> int:
        return int(np.clip(_PROBE_BYTES // self.problem.bytes_each, 4, count))

    def points(self, count: int) -> np.ndarray:
        return self.grid.probe(self._fitting(count))

    def _is_worth_a_kernel(self, plan: SolverPlan) -> bool:
        return self.grid.size * plan.cost * min(self.problem.system.operations, _SMALL_KERNEL) > _WORTH_A_KERNEL

    def _checking(self, method: Method, switches_method: bool) -> SolverPlan:
        local = first_tolerance(self.problem.tolerance)
        return SolverPlan(0, SUSPECT_ALL, method=method, local_tolerance=local, switches_method=switches_method)

    def _tried(self, plan: SolverPlan, points: np.ndarray) -> SolverPlan:
        """An adaptive plan with its typical step and its cost filled in."""
        found = solve_verified(self.problem, Points.of(points), plan)
        steps = max(1, np.median(found.solution.n_steps))  # a run can be flagged before its first step
        step = float(f"{self.problem.end / steps:.3g}")
        error = plan.estimated_error or largest(found.gap[found.status == Status.OK])
        return dataclasses.replace(plan, step=step, estimated_error=error, cost=float(found.cost.mean()))

    def _probed(self, plan: SolverPlan) -> SolverPlan:
        """Tried on a few points, once: the winner of a comparison is asked for again."""
        if plan not in self._probed_plans:
            self._probed_plans[plan] = self._tried(plan, self.points(_PROBE))
        return self._probed_plans[plan]

    def asked_for(self, method: Method) -> SolverPlan:
        """The pilot only describes the run here, so a scenario gets the same bits alone and in any grid."""
        return self._probed(self._checking(method, switches_method=False))

    def on_a_schedule(self) -> SolverPlan:
        problem = self.problem
        plan = uniform(problem, self.points(_PILOT), self.solver.is_smooth)
        if plan.checks_all or not self._can_grade or not self._is_worth_a_kernel(plan):
            return plan
        points = self.points(self.size)
        reference = problem.run_float64(points, problem.schedule(plan.step).halved())
        succeeded = np.flatnonzero(reference.succeeded)
        return graded(problem, points[:, succeeded], reference.take(succeeded), plan.cost) or plan

    @property
    def _can_grade(self) -> bool:
        """A long step could jump a pulse that is somewhere else in each scenario."""
        return self.solver.is_smooth and pulse_speed(self.problem.system) is ZERO

    def _stiff_share(self, patience: float) -> float:
        control = self.problem.control(self.problem.explicit, first_tolerance(self.problem.tolerance), patience)
        return float(np.mean(self.problem.run_float64(self.points(_PROBE), control).return_code == ReturnCode.STIFF))

    def automatic(self) -> SolverPlan:
        share = self._stiff_share(PATIENCE)
        is_stiff = share > 0.5 and self.problem.has_stiff_kernel
        checking = self._checking(STIFF if is_stiff else self.problem.explicit, switches_method=True)
        reason = f"{share:.0%} of the pilot is stiff" if share else "the pilot is not stiff"
        if is_stiff and (patient := self._patient_explicit(checking)):
            checking, reason = patient, "the pilot is a little stiff, but the stiff method took more work"
        if self.grid.size <= SMALL_GRID:
            return dataclasses.replace(self._probed(checking), reason=reason)
        best, *others = sorted(self._candidates(checking), key=lambda plan: plan.cost)
        if others:
            reason = f"in the pilot {others[0].title} took {others[0].cost / best.cost:.2f} times the work"
        return dataclasses.replace(best, reason=reason)

    def _patient_explicit(self, stiff: SolverPlan) -> SolverPlan | None:
        """A run of many cycles is long for the stiff method too, so an explicit one may win despite its short steps."""
        problem, points = self.problem, self.points(_PROBE)
        stiff_steps = problem.run_float64(points, timing_of(problem, stiff)).n_steps
        if not np.median(stiff_steps) > PATIENCE / 4:
            return None
        allowed = 2 * int(np.nanmax(stiff_steps))
        control = problem.control(problem.explicit, stiff.local_tolerance)
        if problem.run_float64(points, dataclasses.replace(control, most_steps=allowed)).succeeded.mean() < 0.9:
            return None
        explicit = dataclasses.replace(stiff, method=problem.explicit, patience=max(PATIENCE, 2 * allowed))
        return explicit if self._probed(explicit).cost < self._probed(stiff).cost else None

    def _candidates(self, checking: SolverPlan) -> Iterator[SolverPlan]:
        """Plans that meet the tolerance, with their costs. Those that need another kernel, only in a long sweep."""
        problem, sample = self.problem, self.points(_PILOT)
        pilot = pilot_of(problem, self.grid, self.size, checking)
        if self.solver.jumps_on_state:  # which can graze in one scenario and not in the next
            pilot = dataclasses.replace(pilot, is_representative=False)
        yield (first := self._tried(calibrated(problem, pilot, checking), sample))
        if checking.method.is_implicit or not self._is_worth_a_kernel(first):
            return
        is_stiff_beaten = checking.patience > PATIENCE
        if not is_stiff_beaten and self._stiff_share(_MANY_LIMITED) > 0.1 and problem.has_stiff_kernel:
            yield self._tried(calibrated(problem, pilot, self._checking(STIFF, switches_method=True)), sample)
        budget = problem.costs.fixed_steps_for(first.cost)
        is_hopeful = pilot.is_representative and self._can_grade and len(problem.stops) < budget
        if is_hopeful and (plan := graded(problem, pilot.points, pilot.reference, budget)):
            plan = dataclasses.replace(plan, switches_method=True)
            found = solve_verified(problem, Points.of(sample), _allowing_for_rounding(plan, self.solver))
            yield dataclasses.replace(plan, cost=float(found.cost.mean()))

    def in_float32(self, plan: SolverPlan) -> SolverPlan:
        if plan.method.is_adaptive:  # only what is stored is rounded
            return dataclasses.replace(plan, float32_error=float(np.finfo(np.float32).eps) / 2)
        points, schedule = self.points(_PILOT), timing_of(self.problem, plan)
        errors = difference(self.problem.run(Points.of(points), schedule), self.problem.run_float64(points, schedule))
        return dataclasses.replace(_allowing_for_rounding(plan, self.solver), float32_error=largest(errors))


def _allowing_for_rounding(plan: SolverPlan, solver: Solver) -> SolverPlan:
    """In float32, rounding adds to the local error of every scenario, and is no reason to rerun it."""
    if plan.checks_all or solver.time.precision == "float64":
        return plan
    return dataclasses.replace(plan, screen=plan.screen + float(np.finfo(np.float32).eps))
