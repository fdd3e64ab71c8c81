"""Choosing how to integrate a sweep, from a pilot: the grid's corners and a seeded sample of it."""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from kernels.controllers.forcing import pulse_speed
from kernels.methods import METHODS, STIFF
from kernels.methods.contract import Method
from kernels.methods.taylor import MOST_OPERATIONS, TAYLOR
from kernels.system import ReturnCode
from scenarios.language.expr import ZERO
from scenarios.scenario.grid import Points
from sweep.integration.random_planning import choose_random_plan
from sweep.integration.random_solver import RandomSolver
from sweep.integration.solver import Solver
from sweep.solve.accuracy import difference, largest
from sweep.solve.between_knots import between_knots
from sweep.solve.calibration import calibrated
from sweep.solve.graded import graded
from sweep.solve.pilot import Pilot, pilot_of
from sweep.solve.plan import PATIENCE, SMALL_GRID, SUSPECT_ALL, SolverPlan
from sweep.solve.problem import QUICK_TO_COMPILE
from sweep.solve.uniform import given_step, uniform
from sweep.solve.verification import timing_of
from sweep.solve.verification.tightening import first_tolerance
from sweep.solve.verify import solve_verified
from sweep.store.flags import Status

_PROBE_BYTES, _LOOPED_BYTES = 2**24, 2**25  # of a pilot's results, of which several runs are held at once
_PROBE, _PILOT, _LARGEST_PILOT = 32, 256, 2048  # points
_LOOPED_PROBE = 4  # each point of which is as much work as a whole probe of a small model
_PILOT_SHARE = 1 / 1024  # of the grid. A point is run about ten times, so this costs 1%.
_WORTH_A_KERNEL = 4e9  # operations in the sweep, about half a second: less cannot pay for loading another kernel
_SMALL_KERNEL = 500  # operations in a step. Beyond this, compiling slows down as much as the sweep does.
_GAIN_OF_AN_ORDER = 0.02  # of the work, on average, by trying other orders than the one expected to be best
_USUAL_SERIES = METHODS["taylor10"]
_MANY_LIMITED = 150  # steps limited by stability, at which the stiff method has a chance


def choose_plan(solver: Solver) -> SolverPlan:
    if isinstance(solver, RandomSolver):
        return choose_random_plan(solver)
    chooser, time = _Chooser(solver), solver.time
    if time.step is not None:
        plan = given_step(solver.problem, chooser.points(_PILOT), time.step)
    elif (method := solver.method_asked_for()) is None:
        plan = chooser.automatic()
    else:
        plan = chooser.asked_for(method) if method.is_adaptive else chooser.on_a_schedule()
    plan = dataclasses.replace(plan, is_looped=bool(solver.system.sizes))
    return plan if time.precision == "float64" else chooser.in_float32(plan)


class _Chooser:
    def __init__(self, solver: Solver) -> None:
        self.solver, self.problem, self.grid = solver, solver.problem, solver.scenario.grid
        self.size = self._fitting(np.clip(self.grid.size * _PILOT_SHARE, _PILOT, _LARGEST_PILOT))
        self.probe = self.points(_LOOPED_PROBE if self.problem.system.sizes else _PROBE)
        self._probed_plans: dict[SolverPlan, SolverPlan] = {}

    def _fitting(self, count: float) -> int:
        room, fewest = (_LOOPED_BYTES, 1) if self.problem.system.sizes else (_PROBE_BYTES, 4)
        return int(np.clip(room // self.problem.bytes_each, fewest, count))

    def points(self, count: int) -> np.ndarray:
        return self.grid.probe(self._fitting(count))

    def _is_worth_a_kernel(self, plan: SolverPlan, gain: float = 1) -> bool:
        """`gain` is the share of the plan's work that another might save."""
        return gain * self.grid.size * plan.cost * min(self.problem.system.operations, _SMALL_KERNEL) > _WORTH_A_KERNEL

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
            self._probed_plans[plan] = self._tried(plan, self.probe)
        return self._probed_plans[plan]

    def asked_for(self, method: Method) -> SolverPlan:
        """The pilot only describes the run here, so a scenario gets the same bits alone and in any grid."""
        return self._probed(self._checking(method, switches_method=False))

    def on_a_schedule(self) -> SolverPlan:
        problem = self.problem
        plan = uniform(problem, self.points(_PILOT), self.solver.is_smooth and not self.solver.has_sharp_outputs)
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
        return float(np.mean(self.problem.run_float64(self.probe, control).return_code == ReturnCode.STIFF))

    def automatic(self) -> SolverPlan:
        share = self._stiff_share(PATIENCE)
        is_stiff = share > 0.5 and self.problem.has_stiff_kernel
        checking = self._checking(STIFF if is_stiff else self.problem.explicit, switches_method=True)
        reason = f"{share:.0%} of the pilot is stiff" if share else "the pilot is not stiff"
        if share and self.problem.has_stiff_kernel and (patient := self._patient_explicit(checking)):
            checking, reason = patient, "the pilot is a little stiff, but the stiff method took more work"
        if self.grid.size <= SMALL_GRID or (self.problem.system.sizes and self.size < _PROBE):  # no room for a pilot
            best = self._probed(checking)
        else:
            best, *others = sorted(self._candidates(checking), key=lambda plan: plan.cost)
            if others:
                reason = f"in the pilot {others[0].title} took {others[0].cost / best.cost:.2f} times the work"
        return dataclasses.replace(best, reason=reason + self._why_no_series(best))

    def _why_no_series(self, plan: SolverPlan) -> str:
        problem = self.problem
        if plan.method is not problem.pair or problem.system.delays:
            return ""
        if problem.fastest is not problem.pair and not self._is_worth_a_kernel(plan):
            return (
                f"; a Taylor step would have over {QUICK_TO_COMPILE:,} operations, "
                "which are compiled only for a longer sweep"
            )
        if problem.fastest is problem.pair and not problem.has_kernel(_USUAL_SERIES):
            return f"; a Taylor step would have over {MOST_OPERATIONS:,} operations, which take too long to compile"
        return ""

    def _patient_explicit(self, impatient: SolverPlan) -> SolverPlan | None:
        """A run of many cycles is long for the stiff method too, so an explicit one may win despite its short steps."""
        problem, points = self.problem, self.probe
        stiff = dataclasses.replace(impatient, method=STIFF)
        stiff_steps = problem.run_float64(points, timing_of(problem, stiff)).n_steps
        if not np.median(stiff_steps) > PATIENCE / 4:
            return None
        allowed = 2 * int(np.nanmax(stiff_steps))
        control = problem.control(problem.explicit, stiff.local_tolerance)
        if problem.run_float64(points, dataclasses.replace(control, most_steps=allowed)).succeeded.mean() < 0.9:
            return None
        explicit = dataclasses.replace(stiff, method=problem.explicit, patience=max(PATIENCE, 2 * allowed))
        return explicit if self._probed(explicit).cost < self._probed(impatient).cost else None

    def _candidates(self, checking: SolverPlan) -> Iterator[SolverPlan]:
        """Plans that meet the tolerance, with their costs. Those that need another kernel, only in a long sweep."""
        problem, sample = self.problem, self.points(_PILOT)
        pilot = pilot_of(problem, self.grid, self.size, checking)
        if self.solver.jumps_on_state:  # which can graze in one scenario and not in the next
            pilot = dataclasses.replace(pilot, is_representative=False)

        def tried(method: Method) -> SolverPlan:
            return self._tried(calibrated(problem, pilot, dataclasses.replace(checking, method=method)), sample)

        yield (best := tried(checking.method))
        if best.checks_all:  # it is the model that magnifies errors, whatever the method
            pilot = dataclasses.replace(pilot, is_representative=False)
        if checking.method.is_implicit or not self._is_worth_a_kernel(best):
            return
        if problem.fastest is not checking.method:
            yield (other := tried(problem.fastest))
            best = min(best, other, key=lambda plan: plan.cost)
        if best.method in TAYLOR and self._is_worth_a_kernel(best, _GAIN_OF_AN_ORDER):
            yield from self._other_orders(best, tried)
        is_stiff_beaten = checking.patience > PATIENCE
        if not is_stiff_beaten and self._stiff_share(_MANY_LIMITED) > 0.1 and problem.has_stiff_kernel:
            yield tried(STIFF)
        if pilot.is_representative and self.solver.is_mass_action and (plan := self._shared_schedule(pilot, best)):
            found = solve_verified(problem, Points.of(sample), _allowing_for_rounding(plan, self.solver))
            yield dataclasses.replace(plan, cost=float(found.cost.mean()))

    def _other_orders(self, first: SolverPlan, tried: Callable[[Method], SolverPlan]) -> Iterator[SolverPlan]:
        """Lower ones for as long as the work falls, and if it does not, higher ones."""
        place, best = TAYLOR.index(first.method), first
        for methods in (TAYLOR[:place][::-1], TAYLOR[place + 1 :]):
            for method in filter(self.problem.has_kernel, methods if best is first else ()):
                yield (plan := tried(method))
                if plan.cost >= best.cost:
                    break
                best = plan

    def _shared_schedule(self, pilot: Pilot, adaptive: SolverPlan) -> SolverPlan | None:
        """Only RK4 computes in float32, and where knots end most steps, a schedule passes them once for a whole tile.

        Every step then estimates its error, and a scenario with a larger one than the pilot's takes steps of its own.
        """
        problem = self.problem
        if self.solver.time.precision != "float64":
            budget = problem.costs.checked_steps_for(adaptive.cost)
            return graded(problem, pilot.points, pilot.reference, budget, True) if len(problem.stops) < budget else None
        has_short_steps = adaptive.method in TAYLOR and 2 * problem.knots * adaptive.step > problem.end
        if has_short_steps and not problem.system.maxima_of:  # which a schedule finds only to the accuracy of a cubic
            return between_knots(problem, pilot, adaptive.method.error_order)
        return None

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
