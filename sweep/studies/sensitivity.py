"""`sweep.sensitivity`: global sensitivity of R0 or any summary, by Sobol indices, Morris screening or PRCC."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from scenarios.errors import SweepError, SweepWarning, nearest, quote
from scenarios.language.names import base_of, canonical, display
from scenarios.scenario import Draft, Scenario, ScenarioLike
from scenarios.scenario.counting import KINDS
from scenarios.scenario.randomness import RUN
from scenarios.scenario.sampling import Sample
from scenarios.scenario.summaries import summary_named
from sweep.engine.run import is_store, prepare, run
from sweep.inference.indices import ESTIMATORS, Estimates, p_values
from sweep.store.contents import labels_of
from sweep.store.location import PathLike
from sweep.store.reading import (
    as_dataset,
    caveats_of,
    draw_dims,
    loaded,
    r0_name,
    require_name,
    scenario_of,
    select,
    with_entry,
)
from sweep.studies.ranges import ranges_of
from sweep.studies.results import Result, Section

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

DESIGNS = {"sobol": ("saltelli",), "morris": ("morris",), "prcc": ("lhs", "sobol")}
_NAMES = {"S1": "first order", "ST": "total", "mu_star": "μ*", "sigma": "σ", "prcc": "PRCC"}
_AXES = {
    "sobol": "share of the variance",
    "morris": "elementary effect over the whole range",
    "prcc": "partial rank correlation",
}
_CONSTANT = 1e-12  # of the values: a smaller spread is rounding
_MORRIS_COUNT = 128  # trajectories. Morris's method is for screening, so it needs fewer than Sobol's.

_SMALL_P = 0.001
_MOST_TIMES = 401  # since each has its own estimate, with resampling for its intervals


@dataclass(frozen=True, repr=False)
class Sensitivity(Result):
    title: str
    variable: str
    method: str
    scenarios: int
    indices: dict[str, dict[str, Any]]  # by kind, then parameter. Of a trajectory, each is a list over `times`.
    intervals: dict[str, dict[str, tuple[Any, Any]]]  # at 95%, for the sampling error
    notes: list[str]
    _labels: dict[str, str]
    p_values: dict[str, Any] = field(default_factory=dict)  # of partial rank correlations
    times: list[float] | None = None
    _time_label: str = ""

    def sections(self) -> list[Section]:
        def cell(kind: str, name: str) -> str:
            ends = self.intervals.get(kind, {}).get(name)
            return f"{self.indices[kind][name]: z.4g}" + (f"  ({ends[0]:z.3g} to {ends[1]:z.3g})" if ends else "")

        heading = f"{self.variable}: {_AXES[self.method]}, from {self.scenarios:,} scenarios"
        if self.times is not None:
            return [*self._over_time(heading), Section("Notes", self.notes)]
        rows = [
            (
                name,
                *(cell(kind, name) for kind in self.indices),
                *([_p_text(self.p_values[name])] if self.p_values else []),
            )
            for name in self._labels
        ]
        header = ("Parameter", *(f" {_NAMES[kind]}" for kind in self.indices), *(["p"] if self.p_values else []))
        return [Section(f"{heading}, with 95% intervals", rows, header), Section("Notes", self.notes)]

    def _over_time(self, heading: str) -> list[Section]:
        assert self.times
        kind, places = list(self.indices)[-1], np.unique(np.linspace(0, len(self.times) - 1, 6).round().astype(int)[1:])
        rows = [
            (name, *(" none" if np.isnan(values[k]) else f"{values[k]: z.3f}" for k in places))
            for name, values in self.indices[kind].items()
        ]
        heading += f" ({_NAMES[kind]})" * (len(self.indices) > 1)
        return [Section(heading, rows, ("Parameter", *(f" t = {self.times[k]:g}" for k in places)))]

    def plot(self, out: PathLike | None = None, **look: Any) -> Figure:
        from sweep.plots import charts, style

        title = f"{self.title}\nGlobal sensitivity of {display(self.variable)}"
        if self.times is not None:
            kind = list(self.indices)[-1]
            lines = {self._labels[name]: (x, *self.intervals[kind][name]) for name, x in self.indices[kind].items()}
            up = _AXES[self.method] + f", {_NAMES[kind]}" * (len(self.indices) > 1)
            return style.save(charts.over_time(self.times, lines, title, self._time_label, up, style.Look(**look)), out)
        series = {
            _NAMES[kind]: {self._labels[name]: x for name, x in values.items()} for kind, values in self.indices.items()
        }
        ends = {
            _NAMES[kind]: {
                self._labels[name]: self.intervals.get(kind, {}).get(name, (x, x)) for name, x in values.items()
            }
            for kind, values in self.indices.items()
        }
        remarks = {self._labels[name]: f"p {'= ' * (p >= _SMALL_P)}{_p_text(p)}" for name, p in self.p_values.items()}
        axis = f"{_AXES[self.method]} (lines: 95% intervals)"
        return style.save(charts.bars(series, title, axis, style.Look(**look), ends, remarks), out)


def _p_text(p: float) -> str:
    return f"{p:.2g}" if p >= _SMALL_P else f"< {_SMALL_P:g}"


def sensitivity(
    source: ScenarioLike | xr.Dataset,
    var: str = "R0",
    method: str | None = None,
    *,
    vary: Mapping[str, Any] | None = None,
    count: int | None = None,
    seed: int | None = None,
    set: Mapping[str, Any] | None = None,
    end: float | None = None,
    at: Mapping[str, Any] | None = None,
    out: PathLike | None = None,
    **options: Any,
) -> Sensitivity:
    """Which parameters matter to `var`, by the method "sobol" (the default), "morris" or "prcc".

    A store or dataset with a suitable sample is analysed as it is. Otherwise the design is run, over the ranges in
    `vary` and `[sample]`, or else those of `[sweep]`. A range such as "20%" lies on both sides of the parameter's
    value, and under "all" it is that of every parameter. A trajectory gets indices over time. `out` and `options` are
    those of `run`.
    """
    if method is not None and method not in DESIGNS:
        raise SweepError(f"unknown method {quote(method)}. {nearest(method, DESIGNS)}")
    if hasattr(source, "data_vars") or is_store(source):
        dataset = as_dataset(source)  # type: ignore[arg-type]
        source = scenario_of(dataset)
        amended = vary or count or set or end or out or seed is not None
        if source.sample and not amended and (method is None or source.sample.method in DESIGNS[method]):
            return _analyse(dataset, source, var, at)
    settings = {key: value for key, value in {"count": count, "seed": seed}.items() if value is not None}
    draft, notes = prepare(source, set, end=end), list[str]()  # type: ignore[arg-type]
    scenario = _design(
        draft, canonical(var), method, ranges_of(draft, vary or {}, notes), settings, keep=out is not None
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* are flagged in", SweepWarning)  # they become an error below
        found = _analyse(run(scenario, out, **options), scenario, var, at)
    return replace(found, notes=[*notes, *found.notes])


def _design(
    draft: Draft, var: str, method: str | None, ranges: dict[str, Any], settings: dict[str, int], keep: bool
) -> Scenario:
    if not draft.table("sample"):
        axes = (
            [] if ranges else [axis for axis in draft.checked().grid.axes if axis.name in axis.values and axis.size > 1]
        )
        for axis in axes:
            ranges[axis.name] = {
                "from": axis.coordinate.min(),
                "to": axis.coordinate.max(),
                "scale": "log" if axis.log else "linear",
            }
    if not ranges and not draft.table("sample"):
        raise SweepError(f"{draft.source}: nothing varies. Add [sample], or give ranges with --vary beta=0.1:0.5.")
    draft = draft.amended("sample", ranges)
    stated = draft.table("sample").get("method")
    has_rows = any(key == "file" or isinstance(entry, list) for key, entry in draft.table("sample").items())
    designs = DESIGNS[
        method or ("morris" if stated == "morris" else "prcc" if stated == "lhs" or has_rows else "sobol")
    ]
    defaults = {"count": _MORRIS_COUNT} if designs == DESIGNS["morris"] else {}
    sample = defaults | draft.table("sample") | settings | {"method": stated if stated in designs else designs[0]}
    outputs = draft.table("outputs") if keep else {"summaries": [], "trajectories": []}
    if summary_named(var):
        outputs |= {"summaries": list(dict.fromkeys([*np.atleast_1d(outputs.get("summaries", [])).tolist(), var]))}
    elif var == "R0" and not keep:
        draft = draft.timeless()
    elif var != "R0" and _is_trajectory(draft, var):
        listed = np.atleast_1d(outputs.get("trajectories", [])).tolist()
        outputs |= {"trajectories": listed if base_of(var) in listed else list(dict.fromkeys([*listed, var]))}
    else:
        outputs = draft.table("outputs") | {
            "equilibria": var.startswith("endemic_") or draft.table("outputs").get("equilibria")
        }
    return draft.replacing(sample=sample, outputs={"trajectories": []} | outputs).checked()


def _is_trajectory(draft: Draft, var: str) -> bool:
    scenario = draft.replacing(outputs=None).checked()
    names = {*map(base_of, [*scenario.model.variables, *scenario.events.inputs]), "Rt"}
    kind, _, counted = base_of(var).partition("_")
    if (found := base_of(var) in names or (kind in KINDS and counted in names)) and not scenario.time:
        raise SweepError(f"{draft.source}: {var} is a trajectory. Give the time that it runs to, as in --end 365.")
    return found


def _analyse(dataset: xr.Dataset, scenario: Scenario, var: str, at: Mapping[str, Any] | None) -> Sensitivity:
    sample = scenario.sample
    assert sample
    dataset = with_entry(dataset, var)
    name = require_name((r0_name(dataset) or var) if var == "R0" else var, dataset.data_vars, "variable")
    part = select(dataset, at)[[name, "status"]]
    is_whole = "sample" in part.dims and np.array_equal(part["sample"], np.arange(sample.axis().size))
    if not is_whole and (sample.method not in DESIGNS["prcc"] or "sample" not in part.dims):
        raise SweepError(f"the indices of a {sample.method} design need its whole sample, in order. Use the original.")
    if has_runs := RUN in draw_dims(part):
        part = loaded(part)
        part = part.mean(RUN, skipna=False).assign(status=part["status"].max(RUN))
    is_timed = part.sizes.get("time", 0) > 1
    kept = ["sample", *(["time"] if is_timed else [])]
    if others := [str(dim) for dim, size in part.sizes.items() if dim not in kept and size > 1]:
        raise SweepError(f"{name} also varies over {', '.join(others)}. Choose a value with --at {others[0]}=…")
    part, notes = part.squeeze([dim for dim in part.dims if dim not in kept]), caveats_of(dataset, [name])
    if (count := part.sizes.get("time", 0)) > _MOST_TIMES:
        part = part.isel(time=slice((count - 1) % (stride := -(-(count - 1) // (_MOST_TIMES - 1))), None, stride))
        notes.append(f"The indices are given at {part.sizes['time']} of the {count:,} saved times.")
    part = loaded(part)
    values = part[name].transpose(*kept).values.reshape(part.sizes["sample"], -1)
    inputs = np.column_stack([part[each].values for each in sample.names])
    is_blank = np.isnan(values).all(axis=0) & is_timed  # as a weekly count is at first
    if (bad := ~np.isfinite(values[:, ~is_blank | is_blank.all()]).all(axis=1) | (part["status"].values != 0)).any():
        spans = (
            f"{each} from {column.min():.6g} to {column.max():.6g}"
            for each, column in zip(sample.names, inputs[bad].T, strict=True)
        )
        raise SweepError(
            f"{name} is NaN or flagged in {bad.sum():,} of {len(bad):,} scenarios, with {', '.join(spans)}. Indices "
            "from the rest would be biased, so there are none. Narrow the ranges."
        )
    if not (varies := np.ptp(values, axis=0) > _CONSTANT * np.abs(values).max(axis=0)).any():
        raise SweepError(
            f"{name} is constant, {values[0, -1]:.10g} in all {len(values):,} scenarios over "
            f"{', '.join(sample.names)}, so "
            "it has no sensitivity indices. Vary parameters that it depends on."
        )
    if len(values) < 4 * (len(sample.names) + 2):
        raise SweepError(f"{len(values)} scenarios are too few for indices with intervals. Raise the count.")
    method = next(key for key, designs in DESIGNS.items() if sample.method in designs)
    found = _at_each_time(method, sample, inputs, values, varies)
    notes += [f"The indices are those of the mean of {name} over the runs."] if has_runs else []
    notes += [] if varies.all() else [f"There are none at times when {name} is the same in every scenario."]

    def named(rows: np.ndarray) -> dict[str, Any]:
        return dict(zip(sample.names, (rows if is_timed else rows[:, 0]).tolist(), strict=True))

    ends = {kind: list(map(named, parts[1:])) for kind, parts in found.items() if len(parts) > 1}
    return Sensitivity(
        scenario.title,
        name,
        method,
        len(values),
        {kind: named(parts[0]) for kind, parts in found.items()},
        {kind: {each: (low[each], high[each]) for each in low} for kind, (low, high) in ends.items()},
        notes,
        labels_of(scenario, sample.names),
        named(p_values(found["prcc"][0], len(values))) if method == "prcc" else {},
        part["time"].values.tolist() if is_timed else None,
        f"time [{scenario.model.time_unit}]",
    )


def _at_each_time(method: str, sample: Sample, inputs: np.ndarray, values: np.ndarray, varies: np.ndarray) -> Estimates:
    """With a row for each parameter and a column for each time."""
    found: dict[str, np.ndarray] = {}
    for place in np.flatnonzero(varies):
        for kind, parts in ESTIMATORS[method](sample, inputs, values[:, place]).items():
            found.setdefault(kind, np.full((len(parts), inputs.shape[1], len(varies)), np.nan))[..., place] = parts
    return {kind: tuple(parts) for kind, parts in found.items()}
