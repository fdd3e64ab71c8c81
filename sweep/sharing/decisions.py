"""The report's parts on what the cases avert, and on what will be reported."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from scenarios.errors import recorded_warnings
from scenarios.model import calendar
from scenarios.scenario import Scenario
from scenarios.scenario.counting import PERIODS
from scenarios.scenario.summaries import SUMMARIES, summary_named
from sweep.inference.noise import predictive_quantiles
from sweep.inference.scores import LEVELS
from sweep.plots import fits
from sweep.plots.choose import reference_place
from sweep.plots.style import Look, setting
from sweep.sharing.explorer import summaries
from sweep.sharing.reported import Reported, reporting_of
from sweep.store.reading import draw_dims, group_dims, with_entry
from sweep.studies.compare import compare
from sweep.studies.fit_streams import fan_of
from sweep.studies.fitted import BANDS, Stream
from sweep.studies.forecasts import forecast_entry, forecast_sections, scores_of, with_dates
from sweep.studies.results import Section

_MOST_EFFECTS, _MOST_CASES, _MOST_SERIES, _MOST_TIMES = 4, 6, 4, 400
_MOST_COMPARED = 100  # cases, unasked


@dataclass(frozen=True)
class Part:
    heading: str
    sections: list[Section]
    figure: Figure | None


def comparison(dataset: xr.Dataset, asked: Mapping[str, Any]) -> Iterator[Part]:
    """Nothing but the user can say what is a harm. Without that, it only gives the differences."""
    amounts = SUMMARIES["final"], SUMMARIES["total"], SUMMARIES["peak"]
    names = [name for name in summaries(dataset) if summary_named(name) in amounts][:_MOST_EFFECTS]
    effects = [f"sum({name})" if group_dims(dataset, name) else name for name in names]
    has_cases_alone = set(dataset["status"].dims) - set(draw_dims(dataset)) == {"case"}
    has_cases_alone = (
        has_cases_alone and dataset["case"].dtype.kind != "f" and 1 < dataset.sizes["case"] <= _MOST_COMPARED
    )
    with recorded_warnings(silent=True):  # they are among its notes
        if any(asked.values()) and (asked["effect"] or asked["cost"] or not has_cases_alone):
            found = compare(dataset, **asked)
            yield Part("The cases compared", found.sections(), found.plot())
        elif effects and has_cases_alone:
            *tables, _, notes = compare(dataset, asked["baseline"], effects).sections()
            yield Part("The cases compared", [*tables, notes], None)


def forecasts(dataset: xr.Dataset, scenario: Scenario) -> Iterator[Part]:
    """Of the stored trajectories that the fit of the draws observed, for each case at the grid's own values."""
    reporting = reporting_of(dataset)
    if not reporting or "sample" not in dataset.dims:
        return
    stored = [name for name in reporting.noise if name in with_entry(dataset, name).data_vars][:_MOST_SERIES]
    names = [name for name in stored if (with_entry(dataset, name)["time"] > reporting.end).any()]
    held = [str(dim) for dim in dataset["status"].dims if dim not in (*draw_dims(dataset), "case")]
    dataset = dataset.isel({dim: reference_place(dataset, dim) for dim in held})
    cases = range(min(dataset.sizes["case"], _MOST_CASES)) if "case" in dataset.dims else [None]
    for case in cases if names else ():
        part = dataset if case is None else dataset.isel(case=case)
        place = ", ".join(setting(dim, part[dim].item()) for dim in (*held, *([] if case is None else ["case"])))
        heading = "What will be reported" + (f": {place}" if place else "")
        streams = [_stream(with_entry(part, name), name, scenario, reporting.end) for name in names]
        entries = {
            name: with_dates(x, scenario.start, scenario.model.time_unit)
            for name, (x, _) in zip(names, streams, strict=True)
        }
        scores = scores_of(entries, scenario.observations, reporting.end) if scenario.observations else None
        figure = fits.against_data(
            [x for _, x in streams], "", scenario.start, scenario.model.time_unit, Look(), "median"
        )
        remark = Section("", ["The inputs keep their last values."] if reporting.smoothed else [])
        yield Part(heading, [*forecast_sections(entries, scores), remark], figure)


def _stream(part: xr.Dataset, name: str, scenario: Scenario, end: float) -> tuple[dict[str, Any], Stream]:
    """The forecast of a series, and all of it for the figure. A count is taken once in each of its periods."""
    times, kind = part["time"].values, scenario.outputs.increases.get(name, ("",))[0]
    length = calendar.days_in(PERIODS[kind]) / calendar.days_in(scenario.model.time_unit) if kind in PERIODS else 0
    marks = end + length * np.arange(-(end // length), (times[-1] - end) / length + 1e-9) if length else times
    places = np.unique(np.searchsorted((times[1:] + times[:-1]) / 2, marks))
    places = places[:: -(-len(places) // _MOST_TIMES)]
    series, times, data = Reported(part.isel(time=places), name), times[places], scenario.observations
    assert series.noise
    has_value, rows = np.isfinite(series.values).all(axis=0), np.full((len(LEVELS), len(times)), np.nan)
    if len(series.values):
        rows[:, has_value] = predictive_quantiles(series.noise, series.values[:, has_value], LEVELS, series.random)
    known = dict(zip(data.times.round(9), data.values[name], strict=True)) if data and name in data.values else {}
    seen, is_ahead = np.array([known.get(time, np.nan) for time in times.round(9)]), times > end
    entry = forecast_entry(times[is_ahead], rows[:, is_ahead], seen[is_ahead])
    bands = rows[[LEVELS.index(level) for level in BANDS]][:, ~is_ahead]
    past = Stream(name, times[~is_ahead], seen[~is_ahead], bands[BANDS.index(0.5)], bands)
    return entry, replace(past, ahead=fan_of(entry)) if is_ahead.any() else past
