"""`sweep.sensitivity`: global sensitivity of R0 or any summary, by Sobol indices, Morris screening or PRCC."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from scenarios.errors import SweepError, SweepWarning, nearest, quote
from scenarios.language.names import canonical, display
from scenarios.scenario import Draft, Scenario, ScenarioLike
from scenarios.scenario.axes import require_pair
from scenarios.scenario.randomness import RUN
from scenarios.scenario.sampling import MORRIS_LEVELS, Sample
from scenarios.scenario.summaries import summary_named
from sweep.engine.run import is_store, prepare, run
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

Indices = dict[str, dict[str, float]]
Intervals = dict[str, dict[str, tuple[float, float]]]


@dataclass(frozen=True, repr=False)
class Sensitivity(Result):
    title: str
    variable: str
    method: str
    scenarios: int
    indices: Indices  # by kind, then parameter
    intervals: Intervals  # at 95%, for the sampling error
    notes: list[str]
    _labels: dict[str, str]

    def sections(self) -> list[Section]:
        def cell(kind: str, name: str) -> str:
            ends = self.intervals.get(kind, {}).get(name)
            return f"{self.indices[kind][name]: z.4g}" + (f"  ({ends[0]:z.3g} to {ends[1]:z.3g})" if ends else "")

        rows = [(name, *(cell(kind, name) for kind in self.indices)) for name in next(iter(self.indices.values()))]
        heading = f"{self.variable}: {_AXES[self.method]}, from {self.scenarios:,} scenarios, with 95% intervals"
        return [
            Section(heading, rows, ("Parameter", *(f" {_NAMES[kind]}" for kind in self.indices))),
            Section("Notes", self.notes),
        ]

    def plot(self, out: PathLike | None = None, **look: Any) -> Figure:
        from sweep.plots import charts, style

        series = {
            _NAMES[kind]: {self._labels[name]: x for name, x in values.items()} for kind, values in self.indices.items()
        }
        ends = {
            _NAMES[kind]: {
                self._labels[name]: self.intervals.get(kind, {}).get(name, (x, x)) for name, x in values.items()
            }
            for kind, values in self.indices.items()
        }
        title = f"{self.title}\nGlobal sensitivity of {display(self.variable)}"
        return style.save(
            charts.bars(series, title, f"{_AXES[self.method]} (lines: 95% intervals)", style.Look(**look), ends), out
        )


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
    `vary` and `[sample]`, or else those of `[sweep]`. `out` and `options` are those of `run`.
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
    scenario = _design(
        prepare(source, set, end=end), canonical(var), method, vary or {}, settings, keep=out is not None
    )  # type: ignore[arg-type]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* are flagged in", SweepWarning)  # they become an error below
        return _analyse(run(scenario, out, **options), scenario, var, at)


def _design(
    draft: Draft, var: str, method: str | None, vary: Mapping[str, Any], settings: dict[str, int], keep: bool
) -> Scenario:
    ranges = {name: require_pair(name, ends) for name, ends in vary.items()}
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
    else:
        outputs = draft.table("outputs") | {
            "equilibria": var.startswith("endemic_") or draft.table("outputs").get("equilibria")
        }
    return draft.replacing(sample=sample, outputs={"trajectories": []} | outputs).checked()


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
    if others := [str(dim) for dim, size in part.sizes.items() if dim != "sample" and size > 1]:
        raise SweepError(f"{name} also varies over {', '.join(others)}. Choose a value with --at {others[0]}=…")
    part = loaded(part.squeeze([dim for dim in part.dims if dim != "sample"]))
    values, inputs = part[name].values, np.column_stack([part[each].values for each in sample.names])
    if (bad := ~np.isfinite(values) | (part["status"].values != 0)).any():
        spans = (
            f"{each} from {column.min():.6g} to {column.max():.6g}"
            for each, column in zip(sample.names, inputs[bad].T, strict=True)
        )
        raise SweepError(
            f"{name} is NaN or flagged in {bad.sum():,} of {len(bad):,} scenarios, with {', '.join(spans)}. Indices "
            "from the rest would be biased, so there are none. Narrow the ranges."
        )
    if np.ptp(values) <= _CONSTANT * np.abs(values).max():
        raise SweepError(
            f"{name} is constant, {values[0]:.10g} in all {len(values):,} scenarios over "
            f"{', '.join(sample.names)}, so "
            "it has no sensitivity indices. Vary parameters that it depends on."
        )
    if len(values) < 4 * (len(sample.names) + 2):
        raise SweepError(f"{len(values)} scenarios are too few for indices with intervals. Raise the count.")
    method = next(key for key, designs in DESIGNS.items() if sample.method in designs)
    found = {"sobol": _sobol, "morris": _morris, "prcc": _prcc}[method](sample, inputs, values)
    indices = {kind: dict(zip(sample.names, parts[0].tolist(), strict=True)) for kind, parts in found.items()}
    intervals = {
        kind: {
            each: (low, high) for each, low, high in zip(sample.names, *(p.tolist() for p in parts[1:]), strict=True)
        }
        for kind, parts in found.items()
        if len(parts) > 1
    }
    notes, labels = caveats_of(dataset, [name]), labels_of(scenario, sample.names)
    notes += [f"The indices are those of the mean of {name} over the runs."] if has_runs else []
    return Sensitivity(scenario.title, name, method, len(values), indices, intervals, notes, labels)


Estimates = dict[str, tuple[np.ndarray, ...]]  # the index, then the ends of its interval if it has one


def _with_interval(result: Mapping[str, Any], kind: str) -> tuple[np.ndarray, ...]:
    index, half = np.asarray(result[kind]), np.asarray(result[f"{kind}_conf"])
    return index, index - half, index + half


def _sobol(sample: Sample, inputs: np.ndarray, values: np.ndarray) -> Estimates:
    from SALib.analyze import sobol

    # SALib takes a seed of 0 for none.
    result = sobol.analyze(sample.unit_problem, values, calc_second_order=False, seed=sample.seed + 1)
    return {kind: _with_interval(result, kind) for kind in ("S1", "ST")}


def _morris(sample: Sample, inputs: np.ndarray, values: np.ndarray) -> Estimates:
    from SALib.analyze import morris

    result = morris.analyze(sample.unit_problem, inputs, values, num_levels=MORRIS_LEVELS, seed=sample.seed + 1)
    return {"sigma": (np.asarray(result["sigma"]),), "mu_star": _with_interval(result, "mu_star")}


def _prcc(sample: Sample, inputs: np.ndarray, values: np.ndarray) -> Estimates:
    from scipy import stats

    ranks = stats.zscore(stats.rankdata(np.column_stack([inputs, values]), axis=0))
    partial = []
    for k in range(inputs.shape[1]):
        pair, others = ranks[:, [k, -1]], np.delete(ranks, [k, -1], axis=1)
        own, left = (pair - others @ np.linalg.lstsq(others, pair)[0]).T
        # When the others explain every rank, what is left is rounding.
        partial.append(np.corrcoef(own, left)[0, 1] if left.std() > 1e-9 else 0.0)
    centre = np.arctanh(np.clip(partial, -1 + 1e-15, 1 - 1e-15))  # Fisher's transformation
    half = stats.norm.ppf(0.975) / np.sqrt(len(values) - inputs.shape[1] - 2)
    return {"prcc": (np.array(partial), np.tanh(centre - half), np.tanh(centre + half))}
