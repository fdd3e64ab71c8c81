"""A random scenario's results. Each point has its run's number as a last parameter."""

import dataclasses
import math
from functools import cached_property

import numpy as np

from kernels.events.hazards import is_still_between_events, with_integrated_hazards
from kernels.events.rounding import with_whole_counts
from kernels.ir.variables import RUN, SEED
from kernels.methods import BETWEEN_EVENTS, BINOMIAL, EXACT
from kernels.methods.contract import Method
from kernels.system import Control, Schedule, System
from scenarios import limits
from scenarios.language.arrays import evaluated
from scenarios.model.events import Timeline
from scenarios.scenario import Scenario
from scenarios.scenario.grid import Points
from scenarios.scenario.randomness import is_whole
from sweep.integration.solver import Solver
from sweep.solve.plan import SolverPlan
from sweep.solve.problem import Problem
from sweep.solve.verification.tightening import first_tolerance
from sweep.solve.verify import Verified
from sweep.store.flags import Status

_INTEGRATING = 20  # times the work of an event, to find its time where the rates move


class RandomSolver(Solver):
    is_random = True

    def __init__(self, scenario: Scenario, backend: str = "cpu", is_looped: bool | None = None) -> None:
        super().__init__(scenario, backend, is_looped=is_looped)
        assert scenario.random
        self.problem.fixed = np.append(self.problem.fixed, scenario.random.seed)

    def _extended(self, system: System, line: Timeline, followed: tuple[str, ...]) -> System:
        self.plain = system  # in which counts need not be whole
        return dataclasses.replace(
            with_whole_counts(system), fixed=(*system.fixed, SEED.name), swept=(*system.swept, RUN.name)
        )

    @cached_property
    def is_still(self) -> bool:
        return is_still_between_events(self.system)

    @cached_property
    def _with_hazards(self) -> Problem:
        own = self.problem
        return Problem(
            with_integrated_hazards(self.system), own.fixed, own.stops, own.tolerance, own.backend, own.knots
        )

    @property
    def work_of_an_event(self) -> int:
        """Each looks at every flow, and its draw is as much work as a few."""
        return (self.system.flow_count + 4) * (1 if self.is_still else _INTEGRATING)

    @property
    def most_events(self) -> int:
        return limits.EVENT_WORK // self.work_of_an_event

    def problem_for(self, method: Method, step: float) -> tuple[Problem, Schedule | Control]:
        if method is BINOMIAL:
            return self.problem, dataclasses.replace(self.problem.schedule(step), method=BINOMIAL)
        problem, method = (self.problem, EXACT) if self.is_still else (self._with_hazards, BETWEEN_EVENTS)
        return problem, Control(method, problem.stops, first_tolerance(problem.tolerance), self.most_events)

    def shown_system(self) -> System:
        assert self.scenario.random
        problem, timing = self.problem_for(
            BINOMIAL if self.scenario.random.method == "binomial" else EXACT, self.time.end
        )
        return problem.system_for(timing.method)

    def starts(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each point, how many there are to begin with, and whether all its counts are whole."""
        values, count = self.integrated.values_at(points), points.shape[1]
        population, are_whole = np.zeros(count), np.ones(count, bool)
        for name in self.system.counts:
            start = evaluated(self.plain.initial[name], values, self.integrated.scope.size(name))
            population, are_whole = population + start.sum(axis=0), are_whole & is_whole(start).all(axis=0)
        return population, are_whole

    def solve(self, points: Points, plan: SolverPlan) -> tuple[dict[str, np.ndarray], int]:
        """A point's own population decides its method, so the others have no say in it."""
        columns = points.as_array()
        population, are_whole = self.starts(columns[:-1])
        limit = plan.exact_up_to or (math.inf if plan.method is EXACT else -math.inf)
        is_exact, results = np.rint(population) <= limit, dict[str, np.ndarray]()
        for method, is_its in ((EXACT, is_exact), (BINOMIAL, ~is_exact)):
            own_plan = dataclasses.replace(plan, method=method)
            if is_its.all():
                results = super().solve(points, own_plan)[0]
            elif is_its.any():
                for name, values in super().solve(Points.of(columns[:, is_its]), own_plan)[0].items():
                    results.setdefault(name, np.empty((points.count, *values.shape[1:]), values.dtype))[is_its] = values
        if not are_whole.all():
            results = {name: _blanked(values, ~are_whole) for name, values in results.items()}
            results["status"][~are_whole] = Status.NOT_WHOLE
        return results, 0

    def _verified(self, points: Points, plan: SolverPlan) -> Verified:
        """A finer run would be another random one, and so would prove nothing."""
        problem, timing = self.problem_for(plan.method, plan.step)
        return Verified.of(problem, timing, problem.run(points, timing))


def _blanked(values: np.ndarray, is_void: np.ndarray) -> np.ndarray:
    return (
        np.where(is_void.reshape(-1, *[1] * (values.ndim - 1)), np.nan, values) if values.dtype.kind == "f" else values
    )


def solver_of(
    scenario: Scenario, backend: str = "cpu", system_math: bool = False, is_looped: bool | None = None
) -> Solver:
    if scenario.random:
        return RandomSolver(scenario, backend, is_looped)
    return Solver(scenario, backend, system_math, is_looped=is_looped)
