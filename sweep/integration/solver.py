"""A scenario's results at any points, by name, with a verdict on each."""

import dataclasses
import functools

import numpy as np

from kernels.system import Solution
from scenarios.errors import SweepError
from scenarios.language.expr import walk
from scenarios.language.operations import JUMPS, KINKS
from scenarios.model.rules import NOT_YET, first_time
from scenarios.scenario import Scenario
from scenarios.scenario.grid import Points
from scenarios.scenario.outputs import EFFECTIVE
from sweep.analysis.effective import Effective
from sweep.integration import misfit
from sweep.integration.accuracy import is_whole
from sweep.integration.equations import system_of
from sweep.integration.long_run import LongRun
from sweep.integration.problem import STIFF, Problem
from sweep.integration.recipe import SMALL_GRID, Stepping
from sweep.integration.settling import settle
from sweep.store.flags import Fate, Status
from sweep.store.peaks import is_at_end

# Results that are not stored. The last comes before a quantity whose peak is at the very end.
FADING, SAMPLES, RISING = "@fading", "@samples", "@rising "


class Solver:
    """With `system_math`, exp and the like come from the system's library, as in stores of format 1."""

    def __init__(
        self, scenario: Scenario, backend: str = "cpu", system_math: bool = False, followed: tuple[str, ...] = ()
    ) -> None:
        assert scenario.time
        self.scenario, self.time = scenario, scenario.time
        self.effective = Effective(scenario) if scenario.outputs.effective else None
        system, line = system_of(scenario, self.effective.needs if self.effective else [])
        self.long_run = LongRun(scenario, followed) if scenario.outputs.long_run else None
        system, self.hidden_switch = self.long_run.watching(system) if self.long_run else system, line.hidden_switch
        self.system = dataclasses.replace(system, system_math=True) if system_math else system
        self.saved = self.time.saved() if scenario.outputs.trajectories else np.array([0, self.time.end])
        stops, fixed = np.union1d(self.saved, misfit.times_needed(scenario)), np.array(list(scenario.fixed.values()))
        knots = [knot for knot in line.knots if 0 < knot < self.time.end]
        if not system.series or len(knots) <= 2 * len(
            stops
        ):  # RK4's steps then end on them, but every stop is recorded
            stops = np.union1d(stops, knots)
        self.problem = Problem(self.system, fixed, stops, self.time.tolerance, backend, len(knots))
        if self.long_run:
            is_alone = not (scenario.outputs.trajectories or scenario.outputs.summaries or scenario.observations)
            self.problem.is_beyond_help = functools.partial(self.long_run.agree, is_all_that_counts=is_alone)
            if is_alone and scenario.grid.size > SMALL_GRID:
                self.problem.has_nothing_to_check = self.long_run.is_restless

    def _switches_on_state(self, ops: frozenset[str]) -> bool:
        system = self.system
        nodes = walk([*system.rates.values(), *system.integrals.values(), *system.peaks.values()])
        return any(node.op in ops and not node.names.isdisjoint(system.rates) for node in nodes)

    @property
    def jumps_on_state(self) -> bool:
        return self._switches_on_state(JUMPS)

    @property
    def is_smooth(self) -> bool:
        """Whether RK4 keeps its order: no jump or kink at a time that only the solution knows."""
        return not (self._switches_on_state(JUMPS | KINKS) or self.hidden_switch or self.system.watched)

    def kernel_asked_for(self) -> str | None:
        """None where the choice is left to the pilot."""
        if self.time.method == "stiff" and not self.problem.has_stiff_kernel:
            raise SweepError(
                f'{self.scenario.source}: time.method: the model is too large and closely coupled for "stiff". '
                'Use "auto".'
            )
        return {"rk4": "rk4", "adaptive": self.problem.explicit, "stiff": STIFF}.get(self.time.method)

    def solve(self, points: Points, stepping: Stepping) -> tuple[dict[str, np.ndarray], int]:
        """The results by name, `status` among them, and how many scenarios were rerun."""
        found = settle(self.problem, points, stepping, is_step_fixed=self.time.step is not None)
        solution, status, is_lost = found.solution, found.status, ~is_whole(found.solution)
        # RK4 abandons a lost scenario at a step that depends on its neighbours, so nothing of it is kept.
        lost = np.flatnonzero(is_lost)
        solution.series[:, lost], solution.summaries[:, lost] = np.nan, np.nan
        results = self._named(solution)
        for name, values in results.items():
            if name not in self.system.rates:  # a state that is finite at the end was finite all along
                status[_is_spoilt(values) & ~is_lost] = Status.NOT_FINITE
        for name in (name for name, (kind, _) in self.scenario.outputs.summaries.items() if kind == "first_time"):
            results[name] = np.where(results[name] == NOT_YET, np.nan, results[name])
        rising = {
            RISING + name: is_at_end(solution.summary("peak_time", name), self.time.end) for name in self.system.peaks
        }
        if self.effective:
            series = {name: self._saved(solution, name) for name in self.effective.needs}
            results[EFFECTIVE] = self.effective(points.columns(), self.saved, series)
            results[EFFECTIVE][lost] = np.nan
        if self.long_run:
            if results:  # unlike the long run, they depend on just where the run ends
                status[found.is_excused & (status == Status.OK)] = Status.TOO_COARSE
            results |= self._long_run(self.long_run, solution, points)
        return results | rising | {"status": status}, int(found.was_rerun.sum())

    def _long_run(self, watch: LongRun, solution: Solution, points: Points) -> dict[str, np.ndarray]:
        verdicts = watch.verdicts(solution, points.columns())
        results = {"long_run": verdicts.fate, "cycle_period": verdicts.period, "cycle_multiple": verdicts.multiple}
        for name in watch.infected:
            low, high = np.where(verdicts.fate == Fate.CYCLE, watch.ranges(solution, name), np.nan)
            results |= {f"cycle_min_{name}": low, f"cycle_max_{name}": high}
        return results | {FADING: verdicts.is_fading, SAMPLES: verdicts.samples.T}

    def predicted(self, columns: np.ndarray, stepping: Stepping) -> dict[str, np.ndarray]:
        """The values to compare with the observations. Those of a flagged scenario are NaN."""
        found = settle(self.problem, Points.of(columns), stepping, is_step_fixed=self.time.step is not None)
        found.solution.series[:, found.status != Status.OK] = np.nan
        return self.predictions(found.solution)

    def _saved(self, solution: Solution, name: str) -> np.ndarray:
        stops = self.problem.stops
        saved = slice(None) if len(self.saved) == len(stops) else np.searchsorted(stops, self.saved)
        return np.asarray(solution.series[list(self.system.series).index(name)][:, saved])

    def _named(self, solution: Solution) -> dict[str, np.ndarray]:
        outputs = self.scenario.outputs
        results = {name: self._saved(solution, name) for name in outputs.trajectories if name in self.system.series}
        for name, (kind, quantity) in outputs.summaries.items():
            finals = {"total": misfit.integral(quantity), "first_time": first_time(quantity).name}
            results[name] = (
                solution.summary("final", finals[kind]) if kind in finals else solution.summary(kind, quantity)
            )
        if self.scenario.observations:
            results["misfit"] = misfit.loss(self.scenario.observations, self.predictions(solution))
        return results

    def predictions(self, solution: Solution) -> dict[str, np.ndarray]:
        series = dict(zip(self.system.series, solution.series, strict=True))
        return misfit.predictions(self.scenario, series, self.problem.stops)


def _is_spoilt(values: np.ndarray) -> np.ndarray:
    """For each set, whether a result is not finite. A ratio may start as 0/0, until its compartments fill."""
    is_finite = np.isfinite(values)
    if values.ndim == 1:
        return np.asarray(~is_finite)
    return np.asarray(~is_finite[:, -1] | (is_finite[:, :-1] > is_finite[:, 1:]).any(axis=1))
