"""A forecast and its scores, as a fit and a report show them."""

import csv
from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from scenarios.model import calendar
from scenarios.scenario.observations import Observations
from scenarios.tables.periods import DAY
from sweep.inference import scores
from sweep.inference.scores import LEVELS
from sweep.studies.results import Section, rounded

Forecast = dict[str, dict[str, Any]]  # by observed name: times, dates, quantiles by level, and what was observed
_MOST_ROWS = 15  # of one series in a table


def with_dates(entry: dict[str, Any], origin: datetime | None, time_unit: str) -> dict[str, Any]:
    if not (origin and (days := calendar.days_in(time_unit, otherwise=0))):
        return entry
    return entry | {"dates": [calendar.written(origin + DAY * round(time * days, 6)) for time in entry["times"]]}


def forecast_entry(times: np.ndarray, quantiles: np.ndarray, seen: np.ndarray) -> dict[str, Any]:
    entry = {"times": times.tolist(), "quantiles": dict(zip(map(str, LEVELS), quantiles.tolist(), strict=True))}
    return entry if np.isnan(seen).all() else entry | {"observed": seen.tolist()}


def scores_of(forecast: Forecast, data: Observations, start: float) -> dict[str, Any] | None:
    """The baseline knows the `data` up to the time `start`."""
    found, is_known = {}, data.times <= start
    for name, entry in forecast.items():
        if "observed" in entry and np.isfinite(data.values[name][is_known]).any():
            baseline = scores.flat_baseline(data.times[is_known], data.values[name][is_known], np.array(entry["times"]))
            found[name] = scores.scored(
                np.array(list(entry["quantiles"].values())), baseline, np.array(entry["observed"])
            )
    return scores.averaged(found) if found else None


def rows_by_time(entry: Mapping[str, Any], columns: Sequence[Sequence[str]]) -> list[tuple[str, ...]]:
    """A few of them, with the first and the last."""
    stamps = entry.get("dates") or [f"{time:g}" for time in entry["times"]]
    places = np.unique(np.linspace(0, len(stamps) - 1, _MOST_ROWS).round().astype(int))
    return [(stamps[place], *(column[place] for column in columns)) for place in places]


def spans(lows: Sequence[float], highs: Sequence[float]) -> list[str]:
    return [f"{rounded(low)} to {rounded(high)}" for low, high in zip(lows, highs, strict=True)]


def forecast_sections(forecast: Forecast | None, found: Mapping[str, Any] | None) -> list[Section]:
    sections = []
    for name, entry in (forecast or {}).items():
        at = entry["quantiles"]
        columns = {
            "Median": list(map(rounded, at["0.5"])),
            "50% interval": spans(at["0.25"], at["0.75"]),
            "95% interval": spans(at["0.025"], at["0.975"]),
        } | ({"Observed": list(map(rounded, entry["observed"]))} if "observed" in entry else {})
        header = "Date" if "dates" in entry else "Time", *columns
        sections.append(
            Section(f"Forecast of {name}, as it will be reported", rows_by_time(entry, list(columns.values())), header)
        )
    if found:
        rows = [
            (
                name,
                f"{x['count']:,}",
                rounded(x["wis"]),
                rounded(x["baseline_wis"]),
                f"{x['coverage_50']:.0%}",
                f"{x['coverage_95']:.0%}",
            )
            for name, x in found["by_name"].items()
        ]
        header = "", "Values", "Score", "Of a flat baseline", "Within 50%", "Within 95%"
        sections.append(Section("Weighted interval score of the forecast (lower is better)", rows, header))
    return sections


def write_forecast(forecast: Forecast, path: Path) -> None:
    """A row for each name, time and level."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer, has_dates = csv.writer(file, lineterminator="\n"), "dates" in next(iter(forecast.values()))
        writer.writerow(["name", "time", *(["date"] if has_dates else []), "quantile", "value"])
        for name, entry in forecast.items():
            for place, time in enumerate(entry["times"]):
                when = [time, entry["dates"][place]] if has_dates else [time]
                writer.writerows([name, *when, level, row[place]] for level, row in entry["quantiles"].items())
