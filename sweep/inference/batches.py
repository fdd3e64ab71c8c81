"""The model's values at the observed times, for any points of the free parameters."""

from __future__ import annotations

import copy
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property

import numpy as np

from kernels.system import Control, Schedule
from scenarios.scenario import Draft, Scenario
from sweep.inference.free import Free
from sweep.integration.planning import choose_plan
from sweep.integration.solver import Solver
from sweep.solve.plan import SolverPlan
from sweep.solve.verification import timing_of

_SMOOTH_TOLERANCE = 1e-12  # of a step
_THREADS_WORTH = 2e7  # operations, a few milliseconds: less cannot pay for handing a batch to a thread


def in_parallel(
    compute: Callable[[np.ndarray], dict[str, np.ndarray]], points: np.ndarray, operations: float, workers: int
) -> dict[str, np.ndarray]:
    """Results with a row for each column, which do not depend on how those are shared out."""
    if (threads := int(min(workers, operations / _THREADS_WORTH, points.shape[1]))) < 2:
        return compute(points)
    with ThreadPoolExecutor(threads) as pool:
        found = list(pool.map(compute, np.array_split(points, threads, axis=1)))
    return {name: np.concatenate([each[name] for each in found]) for name in found[0]}


def observing(base: Scenario, free: Free, typical: np.ndarray, tolerance: float) -> Scenario:
    """The scenario that runs as far as its data, with some `typical` points as its sample."""
    assert base.observations
    time = {"end": max(base.observations.times[-1], 1e-9), "tolerance": tolerance, "precision": "float64"}
    return free.over(Draft.of(base), typical).amended("time", time).checked()


class Predictor:
    """The method is chosen at the `typical` points."""

    def __init__(self, base: Scenario, free: Free, typical: np.ndarray, tolerance: float, workers: int = 1) -> None:
        assert base.observations
        self.scenario = observing(base, free, typical, tolerance)
        self.solver, self.observations, self.workers = Solver(self.scenario), base.observations, workers

    @cached_property
    def plan(self) -> SolverPlan:
        return choose_plan(self.solver)

    def trusting(self) -> Predictor:
        quick = copy.copy(self)
        quick.plan = self.plan.trusting()
        return quick

    def __call__(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """With NaN for a flagged scenario."""
        work = points.shape[1] * self.plan.cost * self.solver.system.operations
        return in_parallel(lambda share: self.solver.predicted(share, self.plan), points, work, self.workers)

    @cached_property
    def _smooth_timing(self) -> Schedule | Control:
        timing = timing_of(self.solver.problem, self.plan)
        return self.solver.problem.control(timing.method, _SMOOTH_TOLERANCE) if isinstance(timing, Control) else timing

    def smoothly(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """For differences: on one schedule for RK4, and otherwise with steps whose errors are far below them."""
        solution = self.solver.problem.run_float64(points, self._smooth_timing)
        solution.series[:, ~solution.succeeded] = np.nan
        return self.solver.predictions(solution)
