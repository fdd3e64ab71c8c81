"""Some series of a scenario at any points, with their derivatives by the swept parameters."""

import copy
import dataclasses
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from kernels.backends.cpu.taped import Runs, taped_integrator
from kernels.sensitivities.forward import Sensitivities
from kernels.sensitivities.timetable import Timetable, moments_of, obstacle
from kernels.system import Solution, System
from scenarios.language.expr import symbol
from scenarios.model.events import Timeline
from scenarios.scenario import Scenario
from scenarios.scenario.grid import Points
from sweep.inference.batches import in_parallel
from sweep.integration.gradients import size_of
from sweep.integration.planning import choose_plan
from sweep.integration.solver import Solver
from sweep.numerics.differences import finite_differences
from sweep.solve.plan import SolverPlan
from sweep.solve.verify import solve_verified
from sweep.store.flags import Status

Recording = tuple[Sequence[str], Sequence[float]]

GRADIENT_TOLERANCE = 1e-8  # a trust region compares fits that differ by little
_SLOPE_TOLERANCE = 1e-5  # an error in the slopes only slows a search a little, since it takes the values from elsewhere
_FEWEST_STEPS, _UNUSUAL = 5000, 20  # an unchecked run is given up after both so many steps and so many times the usual
_DIFFERENCE = 1e-4  # of a parameter, where there is no exact slope: about the cube root of the error of a run


class _SlopeSolver(Solver):
    def __init__(self, scenario: Scenario, moving: Sequence[str], recording: Recording) -> None:
        self._moving = moving
        super().__init__(scenario, is_looped=False, recording=recording)
        self.problem.tolerance = max(self.problem.tolerance, _SLOPE_TOLERANCE)

    def _extended(self, system: System, line: Timeline, followed: tuple[str, ...]) -> System:
        seeds = {name: size_of(symbol(name)) for name in self._moving}
        self.sensitivities = Sensitivities(system, seeds, {*system.events} - {*line.events} | {*line.continuous})
        return self.sensitivities.system


class Recorder:
    """The methods are chosen at the scenario's own sample. Series are by name, stop and point, and NaN where flagged.

    Slopes are by the swept parameters that are `moving`, or else by all.
    """

    def __init__(
        self, scenario: Scenario, workers: int = 1, recording: Recording = ((), ()), moving: Sequence[str] | None = None
    ) -> None:
        scenario.require_no_delay("a search by gradients")
        self.scenario, self.workers, self.recording = scenario, workers, recording
        self.solver, swept = Solver(scenario, recording=recording), list(scenario.grid.values)
        self.names, self.stops = list(self.solver.system.series), self.solver.problem.stops
        self.rows = np.array([swept.index(name) for name in (swept if moving is None else moving)], int)

    @cached_property
    def _plan(self) -> SolverPlan:
        return choose_plan(self.solver)

    def _solved(
        self, solver: Solver, plan: SolverPlan, points: np.ndarray, read: Callable[[Solution], np.ndarray]
    ) -> np.ndarray:
        """What `read` takes from the solution, with the points first."""
        problem = copy.copy(solver.problem)
        if plan.is_trusting:  # a search meets absurd points, each of which could take a second
            problem.most_steps = min(problem.most_steps, max(_FEWEST_STEPS, _UNUSUAL * solver.typical_steps(plan)))

        def compute(share: np.ndarray) -> dict[str, np.ndarray]:
            found = solve_verified(problem, Points.of(share), plan, is_step_fixed=solver.time.step is not None)
            found.solution.series[:, found.status != Status.OK] = np.nan
            return {"": read(found.solution)}

        return in_parallel(compute, points, points.shape[1] * plan.cost * solver.system.operations, self.workers)[""]

    def series(self, points: np.ndarray, is_checked: bool = False) -> np.ndarray:
        plan = self._plan if is_checked else self._plan.trusting()
        return self._solved(self.solver, plan, points, lambda found: found.series.swapaxes(0, 1)).transpose(1, 2, 0)

    @cached_property
    def _sloped(self) -> tuple[_SlopeSolver, SolverPlan] | None:
        """A looped model would have its code once for each parameter, which takes too long to compile."""
        if self.solver.system.sizes or not len(self.rows):
            return None
        solver = _SlopeSolver(self.scenario, [self.solver.system.swept[row] for row in self.rows], self.recording)
        return solver, choose_plan(solver).trusting()

    def slopes(self, points: np.ndarray) -> np.ndarray:
        """By name, stop, point and parameter. They are differences where a corner or an event leaves no exact one."""
        sizes = np.where(points[self.rows] == 0, 1, np.abs(points[self.rows]))
        if self._sloped:
            own = self._sloped[0].sensitivities
            found = self._solved(*self._sloped, points, lambda x: np.hstack([own.series(x, n, 1) for n in self.names]))
            slopes = found.transpose(1, 3, 0, 2) / sizes.T
        else:
            slopes = np.full((len(self.names), len(self.stops), *sizes.T.shape), np.nan)
        if len(lacking := np.flatnonzero(np.isnan(slopes[:, 1:]).any(axis=(0, 1, 3)))):
            steps = _DIFFERENCE * sizes[:, lacking]
            _, rough = finite_differences(
                lambda x: self.series(x).reshape(-1, x.shape[1]),
                points[:, lacking],
                steps,
                np.where(points[self.rows][:, lacking] == 0, 0, steps),
                rows=self.rows,
            )
            slopes[:, :, lacking] = rough.reshape(len(self.names), -1, *steps.shape).swapaxes(2, 3)
        return np.nan_to_num(slopes, copy=False, posinf=0, neginf=0)

    def taped(self, step: float) -> Runs | None:
        """Runs of RK4 that the adjoint can follow back, if the scenario's events allow that."""
        problem = self.solver.problem
        system = dataclasses.replace(problem.system, system_math=False)
        moments = None if obstacle(system) else moments_of(system, self.scenario.fixed, problem.end)
        timetable = moments and Timetable(moments, self.stops, np.array([0, problem.end]), step)
        return taped_integrator(system).on(timetable, problem.fixed) if timetable else None
