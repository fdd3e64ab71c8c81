"""`sweep.fit`: a global search with the sweep engine, then least squares."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from kernels.system import Control
from scenarios.errors import SweepError, SweepWarning, nearest, quote
from scenarios.language.names import base_of, canonical, display, parts
from scenarios.language.scope import entries_of
from scenarios.library import locate_table
from scenarios.model import calendar
from scenarios.scenario import Draft, Scenario, ScenarioLike
from scenarios.scenario.grid import Points
from scenarios.scenario.observations import Observations
from sweep.analysis.uncertainty import ASSUMPTIONS, half_widths
from sweep.engine.run import prepare
from sweep.integration import misfit
from sweep.integration.accuracy import is_whole
from sweep.integration.settling import timing_of
from sweep.integration.solver import Solver
from sweep.integration.stepping import choose_stepping
from sweep.store.location import PathLike
from sweep.studies.results import Result, Section, at_one_point, left_out, require_range

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SEARCH_TOLERANCE, _REFINE_TOLERANCE, _REFINE_LOCAL_TOLERANCE = 1e-3, 1e-9, 1e-12
_POPULATION, _GENERATIONS = 256, 80
_REACH = 100  # a parameter without bounds is searched within this factor of its value
_DIFFERENCE = 1e-6
_WHOLE_TABLE = 1e12


@dataclass(frozen=True, repr=False)
class Fit(Result):
    title: str
    parameters: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    loss: float
    loss_name: str
    bounds: dict[str, tuple[float, float]]
    assumptions: str
    warnings: list[str]
    notes: list[str]
    _observations: Observations
    _fitted: dict[str, np.ndarray]
    _time_unit: str

    def sections(self) -> list[Section]:
        rows = [
            (name, f"{value:.7g}", *("{:.5g} to {:.5g}".format(*ends[name]) for ends in (self.intervals, self.bounds)))
            for name, value in self.parameters.items()
        ]
        return [
            Section("", rows, ("Parameter", "Best fit", "95% interval", "Searched")),
            Section("", [f"Loss ({self.loss_name}): {self.loss:.7g}", self.assumptions]),
            Section("Notes", [*self.warnings, *self.notes]),
        ]

    def plot(self, out: PathLike | None = None) -> Figure:
        """The fit against the data."""
        from sweep.plots import charts, style

        best = ", ".join(f"{display(name)} = {value:.5g}" for name, value in self.parameters.items())
        data = self._observations
        return style.save(
            charts.against_data(
                data.times, data.values, self._fitted, f"{self.title}\n{best}", f"time [{self._time_unit}]"
            ),
            out,
        )


@dataclass(frozen=True)
class _Box:
    """The bounds, as the unit cube that the optimisers see. Positive ranges of many decades are logarithmic."""

    low: np.ndarray
    high: np.ndarray

    def values(self, unit: np.ndarray) -> np.ndarray:
        low, high = self.low[:, None], self.high[:, None]
        wide = (low > 0) & (high > _REACH * low)
        ratio = np.divide(high, low, out=np.ones_like(low), where=wide)
        return np.asarray(np.clip(np.where(wide, low * ratio**unit, low + unit * (high - low)), low, high))


def fit(
    scenario: ScenarioLike,
    data: PathLike | None = None,
    free: str | Sequence[str] | Mapping[str, Any] = (),
    observe: Mapping[str, str] | None = None,
    loss: str | None = None,
    *,
    set: Mapping[str, Any] | None = None,
    end: float | None = None,
    seed: int = 0,
    **table_options: Any,
) -> Fit:
    """Fit the `free` parameters to data: the scenario's own `[observations]`, or the table `data`.

    `free` is a list of names, or maps each to a range (or None for its bounds). `observe` maps model quantities to
    columns. `table_options` are `start`, `decimal`, `date_order`, `encoding` and `sheet`.
    """
    given = prepare(scenario, set, end=end)
    listed = parts(free) if isinstance(free, str) else free
    base = _with_data(given, data, {"observe": observe, "loss": loss, **table_options})
    wanted = {
        entry: listed[name] if isinstance(listed, Mapping) else None
        for name in listed
        for entry in entries_of(canonical(name), base.shapes.get(canonical(name), ()))
    }
    observations = base.observations
    assert observations
    bounds, notes = _bounds(base, wanted)
    box, names = _Box(*np.transpose(list(bounds.values()))), list(bounds)
    if sum(np.isfinite(column).sum() for column in observations.values.values()) <= len(names):
        raise SweepError(f"{base.source}: there are too few observations for {len(names)} free parameters.")

    def solver_over(columns: np.ndarray, tolerance: float) -> Solver:
        axes = {name: np.unique(row) for name, row in zip(names, columns, strict=True)}
        time = {"end": max(observations.times[-1], 1e-9), "tolerance": tolerance, "precision": "float64"}
        return Solver(Draft.of(base).amended("sweep", axes).amended("time", time).checked())

    unit = _search(
        solver_over(box.values(np.linspace(0, 1, 3 if len(names) < 16 else 2)), _SEARCH_TOLERANCE), box, seed
    )
    for _ in range(2):  # the step is chosen again at the optimum
        solver = solver_over(box.values(unit[:, None]), _REFINE_TOLERANCE)
        unit, slopes, fitted = _refine(solver, box, unit)
    residuals = misfit.residuals(observations, fitted)[0]
    halves, doubts = half_widths(slopes, residuals, observations.loss, names)
    best, low, high = box.values(np.clip(np.column_stack([unit, unit - halves, unit + halves]), 0, 1)).T.tolist()
    for name, place in zip(names, unit, strict=True):
        if min(place, 1 - place) < 1e-6:
            doubts.append(
                f"{name} is at an end of its range, where its interval does not hold. Widen it: --free {name}=FROM:TO."
            )
    if residuals[1:] @ residuals[:-1] > 0.5 * (residuals @ residuals) > 0:
        notes.append("Successive residuals are strongly alike, so the true intervals are wider than these.")
    for doubt in doubts:
        warnings.warn(doubt, SweepWarning, stacklevel=2)
    return Fit(
        title=base.title,
        parameters=dict(zip(names, best, strict=True)),
        intervals=dict(zip(names, zip(low, high, strict=True), strict=True)),
        loss=float(misfit.loss(observations, fitted)[0]),
        loss_name=observations.loss,
        bounds=bounds,
        assumptions="The intervals assume that the model is right and near linear across them, and that "
        f"{ASSUMPTIONS[observations.loss]}.",
        warnings=doubts,
        notes=[*base.notes, *notes, *left_out(given, names)],
        _observations=observations,
        _fitted={name: rows[0] for name, rows in fitted.items()},
        _time_unit=base.model.time_unit,
    )


def _with_data(draft: Draft, data: PathLike | None, options: Mapping[str, Any]) -> Scenario:
    table = draft.table("observations")
    if data is not None:
        # What settled the scenario's own file says nothing about another.
        table = {key: table[key] for key in ("observe", "loss", "start") if key in table}
        table["file"] = locate_table(data, Path()).absolute()
    table |= {key: value for key, value in options.items() if value}
    if not table or ("file" in table and "observe" not in table):
        raise SweepError(f"{draft.source}: say what to fit to: a data file, and --observe NAME=COLUMN.")
    time = {"end": _WHOLE_TABLE} | draft.table("time")
    if options.get("start") and "start" not in time and calendar.as_date(options["start"]):
        time["start"] = options["start"]  # which dated inputs and changes then share
    return (
        at_one_point(draft)
        .replacing(time=time, observations=table, outputs={"trajectories": [], "summaries": []})
        .checked()
    )


def _bounds(scenario: Scenario, wanted: Mapping[str, Any]) -> tuple[dict[str, tuple[float, float]], list[str]]:
    if not wanted:
        raise SweepError("name the parameters to fit, as in --free eta,zeta.")
    bounds, notes = {}, []
    for name, ends in wanted.items():
        if base_of(name) in map(base_of, scenario.initial):
            raise SweepError(
                f'free: {name} is a compartment. To fit its start, write [initial] "{name}" = "start" with a parameter '
                "start, and free that."
            )
        if name not in scenario.parameters:
            raise SweepError(f"free: unknown parameter {quote(name)}. {nearest(name, scenario.parameters)}")
        parameter = scenario.parameters[name]
        low, high = parameter.min, parameter.max
        if ends is not None:
            low, high = require_range(name, ends)
        elif math.isinf(high - low) and parameter.value:
            near, far = sorted((parameter.value / _REACH, parameter.value * _REACH))
            low, high = max(low, near), min(high, far)
            notes.append(f"{name} is unbounded, so it was searched within a factor of {_REACH} of {parameter.value:g}.")
        if not 0 < high - low < math.inf:
            raise SweepError(
                f"free: {name} needs a finite range to search. Give it a min and max, or --free {name}=FROM:TO."
            )
        bounds[name] = low, high
    return bounds, notes


def _search(solver: Solver, box: _Box, seed: int) -> np.ndarray:
    """Differential evolution, with each generation as one call of the kernel."""
    from scipy.optimize import differential_evolution

    stepping = choose_stepping(solver)

    def losses(unit: np.ndarray) -> np.ndarray:
        results, _ = solver.solve(Points.of(box.values(unit)), stepping)
        return np.where(results["status"] == 0, np.log1p(results["misfit"]), np.inf)

    size = len(box.low)
    settings: dict[str, Any] = {
        "strategy": "rand1bin",
        "init": "sobol",
        "vectorized": True,
        "updating": "deferred",
        "polish": False,
    }
    found = differential_evolution(
        losses,
        [(0, 1)] * size,
        popsize=max(_POPULATION // size, 16),
        maxiter=_GENERATIONS,
        tol=1e-4,
        rng=seed,
        **settings,
    )
    if not np.isfinite(found.fun):
        raise SweepError(
            f"{solver.scenario.source}: every scenario tried was flagged. Check the ranges with `sweep run`."
        )
    return np.asarray(found.x)


def _refine(solver: Solver, box: _Box, start: np.ndarray) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """The optimum, with the residuals' Jacobian and the predictions there."""
    from scipy.optimize import least_squares

    # Differences need a smooth loss: one schedule for RK4, and otherwise steps whose errors are far below them.
    timing, observations = timing_of(solver.problem, choose_stepping(solver)), solver.scenario.observations
    if isinstance(timing, Control):
        timing = solver.problem.control(timing.method, _REFINE_LOCAL_TOLERANCE)
    assert observations

    def predicted(unit: np.ndarray) -> dict[str, np.ndarray]:
        solution = solver.problem.exact(box.values(unit), timing)
        solution.series[:, ~is_whole(solution)] = np.nan
        return solver.predictions(solution)

    def residuals(unit: np.ndarray) -> np.ndarray:
        return misfit.residuals(observations, predicted(unit))

    def slopes(unit: np.ndarray) -> np.ndarray:
        above, below = (np.clip(unit[:, None] + way * _DIFFERENCE * np.eye(len(unit)), 0, 1) for way in (1, -1))
        return np.asarray((residuals(above) - residuals(below)).T / np.diag(above - below))

    found = least_squares(
        lambda unit: residuals(unit[:, None])[0], start, slopes, (0, 1), xtol=1e-12, ftol=1e-14, gtol=None
    )
    return found.x, slopes(found.x), predicted(found.x[:, None])
