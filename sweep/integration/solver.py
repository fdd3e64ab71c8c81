"""A scenario's results at any points, by name, with a verdict on each."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from kernels.methods import FIXED_STEP, SERIES
from kernels.methods.contract import Method
from kernels.methods.pulses import is_sharp
from kernels.methods.recurrences import is_linear
from kernels.system import Schedule, Solution, System
from scenarios.errors import SweepError
from scenarios.language.expr import TIME, dependents, walk
from scenarios.language.names import NOW, base_of
from scenarios.language.operations import EXTREMES, JUMPS, KINKS
from scenarios.language.scope import entries_of
from scenarios.model.chains import is_hidden
from scenarios.model.events import Timeline
from scenarios.model.rules import NOT_YET
from scenarios.scenario import Scenario
from scenarios.scenario.grid import Points
from scenarios.scenario.outputs import EFFECTIVE
from scenarios.scenario.summaries import is_first_time
from scenarios.scenario.timing import AUTOMATIC, FIXED_FAMILY
from sweep.analysis.reproduction.effective import effective_of
from sweep.integration import misfit, summaries
from sweep.integration.equations import system_of
from sweep.integration.increases import Increases
from sweep.integration.long_run import LongRun
from sweep.solve.plan import SMALL_GRID, SolverPlan
from sweep.solve.problem import Problem
from sweep.solve.verification import timing_of
from sweep.solve.verify import Verified, solve_verified
from sweep.store.flags import Fate, Status
from sweep.store.peaks import is_at_end

# Results that are not stored. The last comes before a quantity whose peak is at the very end.
FADING, SAMPLES, RISING = "@fading", "@samples", "@rising "

# Nodes in the graph of the equations, and what a change counts for among them.
_MOST_UNROLLED, _MOST_UNROLLED_FOR_RK4, _TRIGGER = 600, 10_000, 100


class Solver:
    """With `system_math`, exp and the like come from the system's library, as in stores of format 1.

    Unless `is_looped` says which, it takes the form of the model that is expected to be faster. `recording` has more
    names to keep as series, and more times to stop at. `saved` has times in place of the even ones.
    """

    is_random = False

    def __init__(
        self,
        scenario: Scenario,
        backend: str = "cpu",
        system_math: bool = False,
        followed: tuple[str, ...] = (),
        is_looped: bool | None = None,
        recording: tuple[Sequence[str], Sequence[float]] = ((), ()),
        saved: np.ndarray | None = None,
    ) -> None:
        assert scenario.time
        if scenario.random and not self.is_random:
            raise SweepError(f"{scenario.source}: random: this is for the equations, and has no runs. Remove [random].")
        self.scenario, self.time = scenario, scenario.time
        if is_worth_looping(scenario) if is_looped is None else is_looped:
            scenario = scenario.looped or scenario
        self.integrated = scenario
        self.effective = effective_of(self.scenario, scenario.model.is_looped) if scenario.outputs.effective else None
        needs = self.effective.needs if self.effective else []
        if any(is_hidden(name) and name not in scenario.model.equations for name in needs):
            scenario.require_no_delay("Rt of this model")
        self._needed = list(dict.fromkeys(map(base_of, needs))) if scenario.model.is_looped else needs
        system, line = system_of(scenario, [*self._needed, *recording[0]])
        self.long_run: LongRun | None = None
        system, self.hidden_switch = self._extended(system, line, followed), line.hidden_switch
        self.system = dataclasses.replace(system, system_math=True) if system_math else system
        self.saved = self.time.saved() if scenario.outputs.trajectories else np.array([0, self.time.end])
        self.saved = self.saved if saved is None else np.union1d(saved, [0, self.time.end])
        self.increases = Increases(scenario, self.saved)
        needed = self.saved, self.increases.stops, misfit.times_needed(scenario), recording[1]
        stops = np.unique(np.concatenate(needed))
        fixed = np.hstack([[], *scenario.fixed.values()])
        knots = [knot for knot in line.knots if 0 < knot < self.time.end]
        # Fixed steps had best end on the knots, but every stop is recorded.
        if not system.series or len(knots) <= 2 * len(stops):
            stops = np.union1d(stops, knots)
        self.problem = Problem(self.system, fixed, stops, self.time.tolerance, backend, len(knots))
        if self.long_run:
            is_alone = not (scenario.outputs.trajectories or scenario.outputs.summaries or scenario.observations)
            self.problem.is_beyond_help = functools.partial(self.long_run.agree, is_all_that_counts=is_alone)
            if is_alone and scenario.grid.size > SMALL_GRID:
                self.problem.has_nothing_to_check = self.long_run.is_restless

    def _extended(self, system: System, line: Timeline, followed: tuple[str, ...]) -> System:
        """With whatever else the run must follow."""
        self.long_run = LongRun(self.integrated, followed) if self.integrated.outputs.long_run else None
        return self.long_run.watching(system) if self.long_run else system

    def _switches_on_state(self, ops: frozenset[str]) -> bool:
        system = self.system
        exprs = [*system.rates.values(), *system.integrals.values(), *system.peaks.values()]
        return any(node.op in ops for node in dependents(exprs, system.rates))

    @property
    def jumps_on_state(self) -> bool:
        return self._switches_on_state(JUMPS)

    @property
    def is_smooth(self) -> bool:
        """Whether RK4 keeps its order: no jump or kink at a time that only the solution knows."""
        has_breaks = self.hidden_switch or self.system.watched or self.system.delays
        return not (has_breaks or self._switches_on_state(JUMPS | KINKS | EXTREMES))

    @property
    def has_sharp_outputs(self) -> bool:
        """Whether a total or a peak can change abruptly with the states, which no estimate of their errors shows."""
        return is_sharp([*self.system.integrals.values(), *self.system.peaks.values()], self.system.rates)

    @property
    def is_mass_action(self) -> bool:
        """Whether the rates are products of states and inputs, divided at most by sums of them.

        Then nothing is sharper than the states' own course, and an estimate of a fixed step's error can be trusted.
        """
        system = self.system
        if system.sizes:  # a schedule's gain is in what a tile shares, which is little beside the loops
            return False
        exprs = [*system.rates.values(), *system.integrals.values(), *system.peaks.values()]
        names = [*system.rates, TIME.name]
        moving = dependents(exprs, names)
        denominators = dependents((node.args[1] for node in moving if node.op == "div"), names)
        are_products = all(is_linear(node, moving) or node.op in ("mul", "div") for node in moving)
        return self.is_smooth and are_products and all(is_linear(node, moving) for node in denominators)

    def method_asked_for(self) -> Method | None:
        """None where the choice is left to the pilot."""
        if self.time.method == AUTOMATIC:
            return None
        if self.time.method == SERIES:
            self.scenario.require_no_delay(f'method = "{SERIES}"')
        if (method := self.problem.best_of(self.time.method)) is None:
            raise SweepError(
                f"{self.scenario.source}: time.method: the model is too large and closely coupled for "
                f'"{self.time.method}". Use "auto".'
            )
        return method

    def shown_system(self) -> System:
        """That whose kernel a user is shown, with no pilot to choose it."""
        return self.problem.system_for(self.method_asked_for() or FIXED_STEP, self.time.precision)

    def typical_steps(self, plan: SolverPlan) -> int:
        timing = timing_of(self.problem, plan)
        return timing.total if isinstance(timing, Schedule) else round(self.problem.end / plan.step)

    def solve(self, points: Points, plan: SolverPlan) -> tuple[dict[str, np.ndarray], int]:
        """The results by name, `status` among them, and how many scenarios were rerun."""
        found = self._verified(points, plan)
        solution, status, has_failed = found.solution, found.status, ~found.solution.succeeded
        # RK4 abandons a failed scenario at a step that depends on its neighbours, so nothing of it is kept.
        failed = np.flatnonzero(has_failed)
        solution.series[:, failed], solution.summaries[:, failed] = np.nan, np.nan
        results = self._named(solution)
        for name, values in results.items():
            if name not in self.system.rates:  # a state that is finite at the end was finite all along
                status[_is_spoilt(values, name in self.system.series) & ~has_failed] = Status.NOT_FINITE
        for name, counted in self.increases.series.items():
            values = solution.recorded(counted)
            values = values.swapaxes(0, 1) if values.ndim == 3 else values
            status[_is_spoilt(values, is_series=True) & ~has_failed] = Status.NOT_FINITE
            results[name] = self.increases.of(name, values, self.problem.stops)
        for name in filter(is_first_time, self.integrated.outputs.summaries):
            results[name] = np.where(results[name] == NOT_YET, np.nan, results[name])
        rising = {
            RISING + name: is_at_end(solution.summary("peak_time", name).T, self.time.end) for name in self.system.peaks
        }
        if self.effective:
            series = self._with_entries({name: self._saved(solution, name) for name in self._needed})
            parameters = points.as_array()[: len(self.scenario.grid.values)]  # without the number of a run
            results[EFFECTIVE] = self.effective(parameters, self.saved, series)
            results[EFFECTIVE][failed] = np.nan
        if self.long_run:
            if results:  # unlike the long run, they depend on just where the run ends
                status[found.is_excused & (status == Status.OK)] = Status.TOO_COARSE
            results |= self._long_run(self.long_run, solution, points)
        return self._with_entries(results | rising) | {"status": status}, int(found.was_rerun.sum())

    def _verified(self, points: Points, plan: SolverPlan) -> Verified:
        return solve_verified(self.problem, points, plan, is_step_fixed=self.time.step is not None)

    def _with_entries(self, results: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Each array with an axis for its entries. An unrolled scenario gets each of those under its own name too."""
        if not self.system.sizes:
            return results
        outputs, scope = self.integrated.outputs, self.integrated.scope
        quantities = {name: name.removeprefix(NOW) for name in self.system.series}
        quantities |= {name: quantity for name, (_, quantity) in {**outputs.summaries, **outputs.increases}.items()}
        quantities |= {RISING + name: name.removeprefix("-") for name in self.system.peaks}
        for name, quantity in quantities.items():
            if name in results and (shape := scope.shape(quantity)):
                times = results[name].shape[-1:] if name in self.system.series or name in outputs.increases else ()
                values = results[name].reshape(len(results[name]), -1, *times)  # one number may stand for all
                results[name] = values = np.broadcast_to(values, (len(values), scope.size(quantity), *times))
                if self.integrated is not self.scenario:
                    results |= zip(entries_of(name, shape), values.swapaxes(0, 1), strict=True)
        return results

    def _long_run(self, watch: LongRun, solution: Solution, points: Points) -> dict[str, np.ndarray]:
        verdicts = watch.verdicts(solution, points.as_array())
        results = {"long_run": verdicts.fate, "cycle_period": verdicts.period, "cycle_multiple": verdicts.multiple}
        for name in watch.infected:
            low, high = np.where(verdicts.fate == Fate.CYCLE, watch.ranges(solution, name), np.nan)
            results |= {f"cycle_min_{name}": low, f"cycle_max_{name}": high}
        return results | {FADING: verdicts.is_fading, SAMPLES: verdicts.samples.T}

    def predicted(self, points: np.ndarray, plan: SolverPlan) -> dict[str, np.ndarray]:
        """The values to compare with the observations. Those of a flagged scenario are NaN."""
        found = self._verified(Points.of(points), plan)
        found.solution.series[:, found.status != Status.OK] = np.nan
        return self.predictions(found.solution)

    def _saved(self, solution: Solution, name: str) -> np.ndarray:
        stops = self.problem.stops
        saved = slice(None) if len(self.saved) == len(stops) else np.searchsorted(stops, self.saved)
        values = solution.recorded(name)[..., saved]
        return np.asarray(values.swapaxes(0, 1) if values.ndim == 3 else values)

    def _named(self, solution: Solution) -> dict[str, np.ndarray]:
        outputs = self.integrated.outputs
        results = {name: self._saved(solution, name) for name in outputs.trajectories if name in self.system.series}
        results |= summaries.read(outputs, solution)
        if self.scenario.observations:
            results["misfit"] = misfit.loss(self.scenario.observations, self.predictions(solution))
        return results

    def predictions(self, solution: Solution) -> dict[str, np.ndarray]:
        series = {name: solution.recorded(name) for name in self.system.series}
        return misfit.predictions(self.integrated, series, self.problem.stops)


def is_worth_looping(scenario: Scenario) -> bool:
    """Unrolled code is faster for a small model. Where RK4 is asked for it is kept for longer, for its bits."""
    assert scenario.time
    if scenario.model.is_looped or not scenario.model.groups or scenario.outputs.long_run:
        return scenario.model.is_looped
    operations = len(walk(scenario.model.equations.values())) + _TRIGGER * len(scenario.changes)
    is_rk4 = (
        scenario.time.step is not None or scenario.time.method == FIXED_FAMILY or scenario.time.precision != "float64"
    )
    return operations > (_MOST_UNROLLED_FOR_RK4 if is_rk4 else _MOST_UNROLLED)


def _is_spoilt(values: np.ndarray, is_series: bool) -> np.ndarray:
    """For each point, whether a result is not finite. A ratio may start as 0/0, until its compartments fill."""
    is_finite = np.isfinite(values)
    spoilt = ~is_finite[..., -1] | (is_finite[..., :-1] > is_finite[..., 1:]).any(axis=-1) if is_series else ~is_finite
    return np.asarray(spoilt.reshape(len(values), -1).any(axis=1))
