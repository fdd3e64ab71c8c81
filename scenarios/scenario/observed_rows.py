"""The rows of a table of observations: when each is, what period it covers, and an account of how it was read."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from datetime import date, datetime
from pathlib import Path
from typing import Literal

import numpy as np

from scenarios.errors import SweepError, quote
from scenarios.model import calendar
from scenarios.scenario import counting
from scenarios.tables import periods
from scenarios.tables.cells import (
    Cell,
    cell_text,
    date_readings,
    full_years,
    has_short_year,
    is_gap,
    is_withheld,
    number_readings,
)
from scenarios.tables.series import mixed_places, read_series, require_one_place
from scenarios.tables.table import Table, listed_lines
from scenarios.tables.time_column import SeriesOptions, TimeColumn, Times, read_times


class RowOptions(SeriesOptions):
    start: date | datetime | str | None = None
    dated: Literal["start", "end"] | None = None
    period: Literal["day", "week", "month", "year"] | None = None  # that a row covers, whatever the spacing


@dataclass
class Rows:
    """`times` are in the model's unit, and are those at which the rows' periods end."""

    times: np.ndarray
    values: dict[str, np.ndarray]
    time_unit: str
    period: str | None = None  # where the table or the user has said
    origin: datetime | None = None  # the date of t = 0
    dates: list[datetime] | None = None
    titles: Mapping[str, str] = field(default_factory=dict)
    lines: np.ndarray | None = None
    source: str = "observations"
    account: list[str] = field(default_factory=list)
    diagnostics: list[str] = field(default_factory=list)

    def days_with(self, name: str) -> np.ndarray:
        """The times of the rows that have a value. A model's time that is none of the calendar counts as days."""
        return self.times[~np.isnan(self.values[name])] * (calendar.days_in(self.time_unit, otherwise=1))

    def where(self, chosen: np.ndarray) -> str:
        if self.lines is None:
            return f"t = {', '.join(f'{time:g}' for time in self.times[chosen][:6])}"
        return f"{self.source}, {listed_lines(self.lines[chosen].tolist())}"

    def beginnings(self, period: str) -> np.ndarray:
        """The times at which periods begin that end at `times`."""
        days = calendar.days_in(self.time_unit)
        if self.dates and self.origin and period != "day":
            return _days_from(self.origin, [periods.eve(last, period) for last in self.dates]) / days
        length = calendar.days_in(period) / days
        if period == "day":
            return self.times - length
        # Months differ in length, and rounding must not leave a sliver between two rows.
        marks = np.union1d(self.times, 0)
        nearest = marks[np.searchsorted((marks[1:] + marks[:-1]) / 2, self.times - length)]
        return np.where(np.abs(self.times - length - nearest) < 0.1 * length, nearest, self.times - length)


def _days_from(origin: datetime, moments: list[datetime]) -> np.ndarray:
    return np.array([(moment - origin) / periods.DAY for moment in moments])


def read_rows(
    options: RowOptions, folder: Path, columns: Mapping[str, str], asked: Collection[str], time_unit: str
) -> Rows:
    """`columns` has the title for each observed name, and `asked` their periods, with "" for the row's own."""
    table, time_column = read_series(options.source(folder), options, list(dict.fromkeys(columns.values())))
    places = {name: table.find(title) for name, title in columns.items()}
    times = read_times(table, time_column, options)
    _require_distinct(table, time_column, times, places.values())
    values = {name: table.numbers(place, _as_published, _is_missing) for name, place in places.items()}
    rows = Rows(np.empty(0), values, time_unit, options.period or times.period, titles=columns, source=str(table.path))
    rows.lines = np.array([line for line, _ in table.rows])
    if isinstance(times.values, list):
        _from_dates(rows, times, options, asked)
    else:
        _from_numbers(rows, times, options, asked)
    rows.account += [*table.notes, *(note for place in dict.fromkeys(places.values()) for note in _gaps(table, place))]
    rows.diagnostics += filter(None, [mixed_places(table)])
    return rows


def _as_published(cell: Cell) -> dict[str, float]:
    """A number may carry the mark of a footnote."""
    return number_readings(cell) or (number_readings(re.sub(r" ?[*†‡]+$", "", cell)) if isinstance(cell, str) else {})


def _is_missing(cell: Cell) -> bool:
    return is_gap(cell) or is_withheld(cell)


def _gaps(table: Table, place: int) -> list[str]:
    title, notes = quote(table.header[place]), []
    if withheld := [(line, cells[place]) for line, cells in table.rows if is_withheld(cells[place])]:
        lines = listed_lines([line for line, _ in withheld])
        notes.append(f"{table.path}, {lines}: {quote(withheld[0][1])} in {title} is no exact count, so it is a gap.")
    if empty := [line for line, cells in table.rows if is_gap(cells[place])]:
        notes.append(f"{table.path}, {listed_lines(empty)}: {title} has no value, which is a gap and not 0.")
    return notes


def _require_distinct(table: Table, time_column: TimeColumn, times: Times, values: Collection[int]) -> None:
    moments = list(times.values)
    require_one_place(table, time_column, moments, values)
    seen = set()
    for (line, cells), moment in zip(table.rows, moments, strict=True):
        if moment in seen or (isinstance(moment, float) and np.isnan(moment)):
            written = quote(cell_text(cells[time_column.column]))
            fix = 'Give each row its own, or name another column with time = "…" (--time).'
            table.fail(line, time_column.column, f"the time {written} is missing or repeated. {fix}")
        seen.add(moment)


def _covered(rows: Rows, days: np.ndarray, asked: Collection[str]) -> str:
    """The period of a row."""
    has_value = ~np.isnan(list(rows.values.values())).all(axis=0)
    spacing = counting.spacing(days[has_value])
    longer = next((period for period in asked if period in ("week", "month")), None)
    return rows.period or (longer if spacing in (None, "day") else spacing) or "day"


def _from_dates(rows: Rows, times: Times, options: RowOptions, asked: Collection[str]) -> None:
    dates = list(times.values)
    days = _days_from(min(dates), dates)
    period = times.period or _covered(rows, days, asked)
    # Nobody ends a month on the 1st. A daily count or a stock is of its own date, whatever the spacing.
    are_firsts_of_months = period in ("month", "year") and all(each.day == 1 for each in dates)
    looks_first = times.dated == "start" if times.dated else are_firsts_of_months
    is_counted = any(each != "day" for each in asked)
    are_first = bool(times.period) or options.dated == "start" or (not options.dated and looks_first and is_counted)
    are_first &= period != "day"
    rows.dates = [periods.last_day(first, period) for first in dates] if are_first else dates
    rows.origin = _origin(options) or min(dates) - periods.DAY * are_first
    rows.times = _days_from(rows.origin, rows.dates) / calendar.days_in(rows.time_unit)
    span = f"{len(dates):,} rows from {calendar.written(min(dates))} to {calendar.written(max(rows.dates))}"
    rows.account.append(
        f"Time is from {times.wording}: {span}, {counting.spacing_in_words(days)}. "
        f"t = 0 is {calendar.written(rows.origin)}{'' if options.start else ' (--start sets another)'}."
    )
    if not times.period and period != "day" and (are_first or is_counted):
        end, other = ("first", "end") if are_first else ("last", "start")
        rows.account.append(f'Each date is the {end} day of its {period}. If not, set dated = "{other}" (--dated).')


def _origin(options: RowOptions) -> datetime | None:
    if not options.start:
        return None
    readings = date_readings(str(options.start))
    origins = {readings[order] for order in readings if options.date_order in (None, order)}
    if len(origins) != 1:
        raise SweepError(f"start = {quote(options.start)} is not a clear date. Write it as 2021-07-31.")
    origin = origins.pop()
    return origin.replace(year=full_years([origin.year % 100])[0]) if has_short_year(str(options.start)) else origin


def _from_numbers(rows: Rows, times: Times, options: RowOptions, asked: Collection[str]) -> None:
    numbers = np.asarray(times.values, float)
    steps = np.diff(numbers)
    if times.unit in ("week", "month") and (steps > 0).any() and (steps < 0).any():
        raise SweepError(f"{rows.source}: the {times.unit}s in {times.wording} start again. Add a column of years.")
    rows.times, rows.origin = calendar.converted(numbers, times.unit, rows.time_unit), _origin(options)
    days = rows.times * calendar.days_in(rows.time_unit, otherwise=1)
    if options.dated == "start":
        rows.times = rows.times + calendar.converted(1, _covered(rows, days, asked), rows.time_unit)
    unit = times.unit or rows.time_unit.removesuffix("s")
    span = f"{len(numbers):,} rows from {numbers.min():g} to {numbers.max():g} {unit}s"
    rows.account.append(f"Time is from {times.wording}: {span}, {counting.spacing_in_words(days)}.")
