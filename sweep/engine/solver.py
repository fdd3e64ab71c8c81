"""Integrating a scenario at any points, with a verdict on each."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kernels.cpu import CpuIntegrator
from kernels.cuda import CudaIntegrator
from kernels.system import Integrator, Schedule, Solution, System
from scenarios.changes import timeline
from scenarios.expr import COMPARISONS, KINKS, Expr, symbol, walk, where
from scenarios.grid import Points
from scenarios.outputs import EFFECTIVE
from scenarios.scenario import Scenario
from sweep.analysis.effective import Effective
from sweep.engine import misfit
from sweep.store.flags import Status

BACKENDS: dict[str, Callable[[System], Integrator]] = {"cpu": CpuIntegrator, "cuda": CudaIntegrator}
HALVINGS = 6  # of the sweep's step, for a scenario that is rerun
_NEGATIVE = 1e-6  # of the error floor: anything closer to 0 is rounding
_PULSE_STEPS = 8
_WORK_LIMIT = 4e8  # operations in one scenario, past which the step is not refined


@dataclass(frozen=True)
class Stepping:
    """The sweep's step, and the roughness above which a scenario is suspect."""

    step: float
    screen: float
    estimated_error: float | None = None
    float32_error: float | None = None


class Solver:
    def __init__(self, scenario: Scenario, backend: str = "cpu") -> None:
        assert scenario.time
        self.scenario, self.time, self.backend = scenario, scenario.time, backend
        self.effective = Effective(scenario) if scenario.outputs.effective else None
        self.system, self.hidden_switch = _system(scenario, self.effective.needs if self.effective else [])
        self.fixed = np.array(list(scenario.fixed.values()))
        self.saved = self.time.saved() if scenario.outputs.trajectories else np.array([0, self.time.end])
        self.stops = np.union1d(self.saved, misfit.times_needed(scenario))

    @cached_property
    def integrator(self) -> Integrator:
        return BACKENDS[self.backend](self.system)

    @cached_property
    def exact_integrator(self) -> Integrator:
        """In float64, where rounding cannot pass for the error of the step."""
        if self.system.precision == "float64":
            return self.integrator
        return BACKENDS[self.backend](dataclasses.replace(self.system, precision="float64"))

    @property
    def is_smooth(self) -> bool:
        """Whether RK4 keeps its order: no jump or kink at a time that only the solution knows."""
        system = self.system
        nodes = walk([*system.rates.values(), *system.integrals.values()])
        rough = any(node.op in COMPARISONS | KINKS and not node.names.isdisjoint(system.rates) for node in nodes)
        return not (rough or self.hidden_switch)

    @property
    def bytes_each(self) -> int:
        return 8 * (len(self.system.series) * len(self.stops) + self.system.summary_rows + len(self.system.swept))

    def schedule(self, step: float) -> Schedule:
        return Schedule.through(self.stops, step)

    def can_halve(self, schedule: Schedule) -> bool:
        return 2 * schedule.total <= max(_WORK_LIMIT / self.system.operations, 8 * len(self.stops))

    def exact(self, columns: np.ndarray, schedule: Schedule) -> Solution:
        return self.exact_integrator(self.fixed, Points.of(columns), schedule)

    def solve(self, points: Points, stepping: Stepping) -> tuple[dict[str, np.ndarray], int]:
        """The results by name, `status` among them, and how many scenarios were rerun."""
        schedule = self.schedule(stepping.step)
        solution = self.integrator(self.fixed, points, schedule)
        coarse = ~(solution.roughness <= stepping.screen)
        suspects = np.flatnonzero((coarse | _negative(solution) | ~is_finite(solution)) & (self.time.step is None))
        if len(suspects):
            coarse[suspects] = self._rerun(solution, points, suspects, schedule)
        status = np.select([_negative(solution), coarse], [Status.NEGATIVE, Status.TOO_COARSE]).astype(np.int8)
        lost = np.flatnonzero(~is_finite(solution))
        # The kernel abandons a lost scenario at a step that depends on its neighbours, so nothing of it is kept.
        solution.series[:, lost], solution.summaries[:, lost] = np.nan, np.nan
        results = self._named(solution)
        for name, values in results.items():
            if name not in self.system.rates:  # a state that is finite at the end was finite all along
                status[~np.isfinite(values).reshape(points.count, -1).all(axis=1)] = Status.NOT_FINITE
        status[lost] = Status.NOT_FINITE
        if self.effective:
            series = {name: self._saved(solution, name) for name in self.effective.needs}
            results[EFFECTIVE] = self.effective(points.columns(), self.saved, series)
            results[EFFECTIVE][lost] = np.nan
        return results | {"status": status}, len(suspects)

    def _rerun(self, solution: Solution, points: Points, suspects: np.ndarray, schedule: Schedule) -> np.ndarray:
        """Halve each suspect's step until two results agree, keeping the finest. Returns which never did."""
        unsettled, columns = np.arange(len(suspects)), points.take(suspects)
        before = solution.take(suspects) if self.system.precision == "float64" else self.exact(columns, schedule)
        for _ in range(HALVINGS):
            if not len(unsettled) or not self.can_halve(schedule):
                break
            schedule = schedule.halved()
            finer = self.exact(columns[:, unsettled], schedule)
            with np.errstate(over="ignore"):
                solution.put(suspects[unsettled], finer)
            going_on = np.flatnonzero(~(step_error(before, finer) <= self.time.tolerance))
            unsettled, before = unsettled[going_on], finer.take(going_on)
        return np.isin(np.arange(len(suspects)), unsettled)

    def _saved(self, solution: Solution, name: str) -> np.ndarray:
        saved = slice(None) if len(self.saved) == len(self.stops) else np.searchsorted(self.stops, self.saved)
        return np.asarray(solution.series[list(self.system.series).index(name)][:, saved])

    def _named(self, solution: Solution) -> dict[str, np.ndarray]:
        outputs = self.scenario.outputs
        results = {name: self._saved(solution, name) for name in outputs.trajectories if name in self.system.series}
        for name, (kind, quantity) in outputs.summaries.items():
            results[name] = solution.summary(
                *(("final", misfit.integral(quantity)) if kind == "total" else (kind, quantity))
            )
        if self.scenario.observations:
            results["misfit"] = misfit.loss(self.scenario.observations, self.predictions(solution))
        return results

    def predictions(self, solution: Solution) -> dict[str, np.ndarray]:
        return misfit.predictions(
            self.scenario, dict(zip(self.system.series, solution.series, strict=True)), self.stops
        )


def is_finite(solution: Solution) -> np.ndarray:
    return np.asarray(np.isfinite(solution.states).all(axis=0))


def _negative(solution: Solution) -> np.ndarray:
    return solution.lowest < -_NEGATIVE * solution.floor


def difference(solution: Solution, reference: Solution) -> np.ndarray:
    """For each set, the largest |x - ref| / (|ref| + floor) of any value but the times of peaks."""
    worst = np.zeros(len(reference.floor))
    with np.errstate(all="ignore"):
        for x, ref in [(solution.values.T, reference.values.T), *zip(solution.series, reference.series, strict=True)]:
            gaps = np.abs(x - ref) / (np.abs(ref) + reference.floor[:, None])
            worst = np.fmax(worst, np.fmax.reduce(gaps, axis=1))  # a definition may be undefined in both
    return np.where(is_finite(solution) & is_finite(reference), worst, np.inf)


def step_error(coarse: Solution, halved: Solution) -> np.ndarray:
    """Richardson's estimate of the error of `coarse`. A dip below 0 that changes with the step counts as unresolved."""
    with np.errstate(invalid="ignore"):
        dip_moves = (_negative(coarse) | _negative(halved)) & (
            np.abs(coarse.lowest - halved.lowest) > -0.1 * halved.lowest
        )
    return np.where(dip_moves, np.fmax(1, difference(coarse, halved)), difference(coarse, halved) * 16 / 15)


def _within_pulses(events: tuple[Expr, ...], step: float | None) -> list[Expr]:
    """Further stops between two events that are less than a fixed step apart: so brief a change is a fast one."""
    inner = [
        where(abs(later - earlier) < step, earlier + (later - earlier) * (k / _PULSE_STEPS), math.inf)
        for earlier, later in itertools.pairwise(events)
        for k in range(1, _PULSE_STEPS)
        if step
    ]
    return [event for event in inner if event.value != math.inf]


def _system(scenario: Scenario, also_recorded: list[str]) -> tuple[System, bool]:
    assert scenario.time
    model, outputs = scenario.model, scenario.outputs
    summarised = {
        kind: [q for k, q in outputs.summaries.values() if k in kind.split()]
        for kind in ("peak peak_time", "final", "total")
    }
    compared = misfit.series_needed(scenario)
    totals = [name for name in model.variables if name in summarised["total"] or misfit.integral(name) in compared]
    quantities = {name: symbol(name) for name in (*model.compartments, *map(misfit.integral, totals))} | dict(
        model.definitions
    )
    parts = {
        "rates": model.equations,
        "integrals": {misfit.integral(name): quantities[name] for name in totals},
        "series": {
            name: quantities[name] for name in (*outputs.trajectories, *compared, *also_recorded) if name in quantities
        },
        "peaks": {name: quantities[name] for name in summarised["peak peak_time"]},
        "finals": {
            name: quantities[name]
            for name in (*summarised["final"], *map(misfit.integral, totals))
            if name not in model.equations
        },
    }
    everything = {f"{part} {name}": expr for part, exprs in parts.items() for name, expr in exprs.items()}
    line = timeline(everything, scenario.changes, model.compartments)
    timed = {part: {name: line.exprs[f"{part} {name}"] for name in exprs} for part, exprs in parts.items()}
    system = System(
        rates=timed["rates"],
        initial=scenario.initial,
        fixed=tuple(scenario.fixed),
        swept=tuple(scenario.grid.values),
        integrals=timed["integrals"],
        events=(*line.events, *_within_pulses(line.events, scenario.time.step)),
        series=timed["series"],
        peaks=timed["peaks"],
        finals=timed["finals"],
        nonnegative=tuple(name for name in model.compartments if name not in model.allow_negative),
        precision=scenario.time.precision,
    )
    return system, line.hidden_switch
