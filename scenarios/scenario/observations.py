"""Reading `[observations]`: data that each scenario of a sweep is compared with."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Any, Literal

import numpy as np

from scenarios.errors import SweepError, quote
from scenarios.language.fields import Checker, Entries
from scenarios.library import locate_table
from scenarios.model import Model
from scenarios.model.calendar import days_in
from scenarios.scenario.axes import number_list
from scenarios.tables.cells import date_readings
from scenarios.tables.series import TIME_COLUMNS, is_in_days, moments, time_column
from scenarios.tables.sheets import TableOptions
from scenarios.tables.table import Table, read_table

DAILY = "daily_"


class _ObservationsTable(TableOptions):
    observe: Entries = {}
    loss: Literal["squares", "scaled", "poisson"] = "scaled"
    start: date | datetime | str | None = None
    times: Any = None
    values: Entries = {}


@dataclass(frozen=True, eq=False)
class Observations:
    """Values at rising times, NaN for a gap, under the name of the model quantity that each is matched with."""

    times: np.ndarray
    values: Mapping[str, np.ndarray]
    loss: str
    day: float  # in the model's time unit
    notes: tuple[str, ...]


def read_observations(
    check: Checker, raw: Entries, model: Model, end: float, folder: Path, start: datetime | None
) -> tuple[Observations | None, dict[str, Any]]:
    """The observations up to `end`, and all of them as the scenario's document keeps them."""
    before = check.count
    table = check.table("observations", _ObservationsTable, raw)
    if start and table.start is None:
        table = table.model_copy(update={"start": start})
    quantities = [*model.variables, *(DAILY + name for name in model.variables)]
    for (kind, name), hint in list(check.hints.items()):
        check.hints[kind, DAILY + name] = hint
    key = "observe" if table.file else "values"
    matched = check.named(f"observations.{key}", getattr(table, key), quantities, "compartment or definition")
    if check.count > before:
        return None, {}
    try:
        if not matched or (table.file is None) == (table.times is None):
            raise SweepError('needs file = "data.csv" and observe = { I = "column" }, or times and values.')
        if table.file:
            times, values = _from_file(locate_table(table.file, folder), table, matched, model)
        else:
            times, values = number_list(table.times), {name: _with_gaps(entry) for name, entry in matched.items()}
        if any(len(column) != len(times) for column in values.values()) or len(np.unique(times)) < len(times):
            raise SweepError("each quantity needs one value for each time, and no time may appear twice.")
        observations = _within(times, values, table.loss, model, end)
    except SweepError as error:
        check.add("observations", str(error))
        return None, {}
    kept = {name: [None if math.isnan(x) else x for x in column.tolist()] for name, column in values.items()}
    return observations, {"loss": table.loss, "times": times.tolist(), "values": kept}


def _with_gaps(entry: Any) -> np.ndarray:
    items = list(entry) if isinstance(entry, list | tuple) or np.ndim(entry) == 1 else [entry]
    gaps = [item is None or (isinstance(item, float) and math.isnan(item)) for item in items]
    return np.where(gaps, math.nan, number_list([0 if gap else item for item, gap in zip(items, gaps, strict=True)]))


def _from_file(
    path: Path, options: _ObservationsTable, columns: Mapping[str, Any], model: Model
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    table = read_table(path, options, [*map(str, columns.values()), *TIME_COLUMNS])
    values = {name: table.numbers(table.find(str(column))) for name, column in columns.items()}
    found = moments(table, place := time_column(table))
    if isinstance(found, list):
        times = _days_since(table, found, options.start) / days_in(model.time_unit)
    else:
        times = found / (days_in(model.time_unit) if is_in_days(table, place) else 1)
    seen = set()
    for (line, cells), time in zip(table.rows, times.tolist(), strict=True):
        if math.isnan(time) or time in seen:
            table.fail(line, place, f"the time {quote(cells[place])} is missing or repeated. Give each row its own.")
        seen.add(time)
    return times, values


def _days_since(table: Table, dates: list[datetime], start: date | str | None) -> np.ndarray:
    readings = date_readings(str(start or min(dates)))
    origins = {readings[order] for order in readings if table.options.date_order in (None, order)}
    if len(origins) != 1:
        raise SweepError(f"start = {quote(start)} is not a clear date. Write it as 2021-07-31.")
    origin = origins.pop()
    return np.array([(moment - origin) / timedelta(days=1) for moment in dates])


def _within(times: np.ndarray, values: Mapping[str, np.ndarray], loss: str, model: Model, end: float) -> Observations:
    notes = [
        f"{np.sum(outside)} observed {'row' if np.sum(outside) == 1 else 'rows'} {place} left out."
        for outside, place in ((times < 0, "before t = 0"), (times > end, f"past the end, t = {end:g},"))
        if outside.any()
    ]
    order = [index for index in np.argsort(times) if 0 <= times[index] <= end]
    times, values = times[order], {name: column[order] for name, column in values.items()}
    daily = [name for name in values if name not in model.variables]
    day = 1 / days_in(model.time_unit) if daily else 1.0
    for name in daily:
        if not np.isnan(values[name][times < day]).all():
            notes.append(f"{name} is the increase over the day before, so it is not compared before t = {day:g}.")
        values[name][times < day] = math.nan
    for name, column in values.items():
        if np.isnan(column).all():
            raise SweepError(f"there is no value of {name} between t = 0 and the end. Check start and time.end.")
        if loss == "scaled" and np.nanmean(column) == 0:
            raise SweepError(f'the data for {name} have mean 0, so they cannot be scaled. Use loss = "squares".')
        if loss == "poisson" and np.nanmin(column) < 0:
            raise SweepError(f"the data for {name} have a negative count. Leave it empty, or use another loss.")
    return Observations(times, values, loss, day, tuple(notes))
