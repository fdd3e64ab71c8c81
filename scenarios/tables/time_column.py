"""Which columns of a table give the time, and what time they give."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Literal, NoReturn

import numpy as np

from scenarios.errors import SweepError, quote, warn
from scenarios.tables import periods
from scenarios.tables.cells import (
    Cell,
    cell_text,
    date_readings,
    full_years,
    is_date,
    is_gap,
    is_packed_date,
    is_serial,
    month_named,
    number_readings,
)
from scenarios.tables.sources import TableOptions
from scenarios.tables.table import Table, match_name

TIME_COLUMNS = ("t", "time", "day", "date")
_SAMPLE = 200  # rows
_WORDS = {
    "date": r"date|datum|fecha|tanggal",
    "year": r"year|\b(yr|jahr|ano|año|anno|année)\b",
    "month": r"month|\b(monat|mes|mois)\b",
    "week": r"week(?!ly|day)|woche\b|\b(wk|kw|semana|semaine)\b",
    "day": r"^(days?|tag|dia|día|jour|day of (the )?month)$",
    "first": r"start|begin|commenc|\b(from|first|w c|wc|inicio|début)\b",
    "last": r"\bend|(week|month|period)end(ing|date)|\b(to|until|last|w e|fin|ende)\b",
    "iso": r"\biso(?!l)",
    "mmwr": r"mmwr|\bcdc",
    "epi": r"\bepi",
    "time": r"^(t|time|days?)$",
}


class SeriesOptions(TableOptions):
    time: str | None = None
    weeks: Literal["iso", "mmwr"] | None = None


@dataclass(frozen=True)
class TimeColumn:
    kind: str  # "date", "range", "week", "month", "year" or "number"
    columns: tuple[int, ...]  # the year first, where it has its own

    @property
    def column(self) -> int:
        return self.columns[-1]


@dataclass(frozen=True)
class Times:
    values: list[datetime] | np.ndarray  # a whole period by its first day, and NaN for a missing number
    wording: str
    period: str | None = None  # where each row names a whole one
    unit: str | None = None  # of numbers, where their title says
    dated: str | None = None  # "start" or "end", where the table says that they are first or last days


def is_titled(title: str, word: str) -> bool:
    spaced = re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", title).strip().casefold()
    return bool(re.search(_WORDS[word], spaced))


def _stem(title: str) -> str:
    return re.sub(r"year|month|week|day|[\W_]", "", title.casefold())


def _system_titled(titles: Sequence[str]) -> str | None:
    """The system of weeks that the last of the titles names, or else an earlier one."""
    return next((name for title in reversed(titles) for name in periods.WEEK_SYSTEMS if is_titled(title, name)), None)


def _unit_titled(title: str) -> str | None:
    if named := re.search(r"(?<![a-z])(day|hour)s?(?![a-z])", title.casefold()):
        return named[1]
    return next((word for word in ("day", "week", "month", "year") if is_titled(title, word)), None)


def _whole(cell: Cell) -> int | None:
    value = number_readings(cell).get(".")
    return int(value) if value is not None and value.is_integer() else None


def _year(cell: Cell) -> int | None:
    return year if (year := _whole(cell)) and 1000 <= year < 3000 else None


def _month(cell: Cell) -> int | None:
    count = _whole(cell) or (month_named(cell.rstrip(".")) if isinstance(cell, str) else None)
    return count if count and 1 <= count <= 12 else None


def _week(cell: Cell) -> int | None:
    count = _whole(re.sub(r"^[^\W\d]+\.? ?", "", cell) if isinstance(cell, str) else cell)
    return count if count is not None and 0 <= count <= 53 else None


def _day(cell: Cell) -> int | None:
    return day if (day := _whole(cell)) and 1 <= day <= 31 else None


_PARTS: dict[str, Callable[[Cell], int | None]] = {"year": _year, "month": _month, "week": _week, "day": _day}


class _Columns:
    """What each column holds, by most of its first cells: totals and notes may stand among them."""

    def __init__(self, table: Table, options: SeriesOptions) -> None:
        self.table, self.options, self.places = table, options, range(len(table.header))

    def _cells(self, place: int) -> list[Cell]:
        return [row[place] for _, row in self.table.rows[:_SAMPLE] if not is_gap(row[place])]

    def _mostly(self, place: int, test: Callable[[Cell], object]) -> bool:
        cells = self._cells(place)
        return 2 * sum(test(cell) not in (None, False, {}) for cell in cells) >= max(len(cells), 1)

    def varies(self, place: int) -> bool:
        return len({row[place] for _, row in self.table.rows if not is_gap(row[place])}) > 1

    def named(self, name: str) -> int | None:
        return self.table.find(name) if match_name(name, self.table.header) else None

    def parts(self, word: str) -> list[int]:
        """The columns of years, months, weeks or days alone."""
        titled = [place for place in self.places if is_titled(self.table.header[place], word)]
        return [place for place in titled if self._mostly(place, _PARTS[word])]

    def partner(self, word: str, place: int) -> int | None:
        """The column of years or months that goes with another: MMWR_YEAR with MMWR_WEEK, or else the nearest."""

        def unlikeness(other: int) -> tuple[bool, bool, int]:
            own, others = (self.table.header[each] for each in (place, other))
            is_same_system = _system_titled([own]) == _system_titled([others])
            return _stem(own) != _stem(others), not is_same_system, abs(other - place)

        return min((other for other in self.parts(word) if other != place), key=unlikeness, default=None)

    def in_parts(self, place: int) -> TimeColumn | None:
        """The time column whose finest part is in this column."""
        year, month = self.partner("year", place), self.partner("month", place)
        if place in self.parts("year"):
            return TimeColumn("year", (place,))
        if year is None:
            return None
        if place in self.parts("day"):
            return None if month is None else TimeColumn("date", (year, month, place))
        return next((TimeColumn(word, (year, place)) for word in ("week", "month") if place in self.parts(word)), None)

    def _has_dates(self, place: int) -> bool:
        """A number is taken for a date only under a title that leaves little doubt."""
        title = self.table.header[place]
        if self._mostly(place, is_date) or (is_titled(title, "date") and self._mostly(place, date_readings)):
            return True
        is_period = is_titled(title, "week") or is_titled(title, "month")
        is_bound = is_period and (is_titled(title, "first") or is_titled(title, "last"))
        is_chosen = bool(self.options.time and match_name(self.options.time, [title]))
        if (is_bound or (is_period and is_chosen)) and self._mostly(place, is_serial):
            return True
        return (is_period or is_chosen or is_titled(title, "time")) and self._mostly(place, is_packed_date)

    def kind(self, place: int) -> str | None:
        title = self.table.header[place]
        is_weekly, is_monthly = is_titled(title, "week"), is_titled(title, "month") and "monthly" not in title.lower()
        if self._has_dates(place):
            return "date"
        marks = {"range": periods.date_range, "week": periods.marked_week, "month": periods.marked_month}
        if marked := next((kind for kind, read in marks.items() if self._mostly(place, read)), None):
            return marked
        is_dating = is_weekly or is_monthly or is_titled(title, "date")
        if self._mostly(place, lambda cell: periods.unmarked(cell, is_dating)):
            counts = [found[1] for _, row in self.table.rows if (found := periods.unmarked(row[place], True))]
            if max(counts) <= 53:
                return "week" if is_weekly or self.options.weeks or (max(counts) > 12 and not is_monthly) else "month"
        return "number" if self._mostly(place, number_readings) else None


def may_give_time(table: Table, options: SeriesOptions) -> list[int]:
    columns = _Columns(table, options)
    parts = {place for word in _PARTS for place in columns.parts(word)}
    return [place for place in columns.places if place in parts or columns.kind(place) not in ("number", None)]


def find_time_column(table: Table, options: SeriesOptions) -> TimeColumn | None:
    """A full date beats a day, a month or a year."""
    columns = _Columns(table, options)
    numbered = dict.fromkeys(place for word in _PARTS for place in columns.parts(word))
    in_parts = {place: time_column for place in numbered if (time_column := columns.in_parts(place))}
    if options.time:
        place = table.find(options.time)
        return in_parts.get(place) or TimeColumn(columns.kind(place) or "date", (place,))
    if (dated := columns.named("date")) is not None and dated not in in_parts:
        kind = columns.kind(dated)
        return TimeColumn("date" if kind in (None, "number") else str(kind), (dated,))
    for timed in map(columns.named, ("t", "time")):
        if timed is not None and (kind := columns.kind(timed)):
            return TimeColumn(kind, (timed,))
    kinds = {place: columns.kind(place) for place in columns.places}
    if time_column := _only(
        columns, [TimeColumn(kind, (k,)) for k, kind in kinds.items() if kind == "date" or kind == "range"]
    ):
        return time_column
    counted = columns.named("day")
    if counted is not None and kinds[counted] == "number" and not (columns.parts("month") and counted in numbered):
        return TimeColumn("number", (counted,))
    by_period = [
        _only(columns, [TimeColumn(period, (k,)) for k, kind in kinds.items() if kind == period])
        for period in ("week", "month")
    ]
    fineness = ("date", "week", "month", "year")
    return min(filter(None, [*by_period, *in_parts.values()]), key=lambda c: fineness.index(c.kind), default=None)


def _only(columns: _Columns, time_columns: list[TimeColumn]) -> TimeColumn | None:
    """Of several columns of one kind, the one that varies, or the last day where they bound a period."""
    time_columns = [time_column for time_column in time_columns if columns.varies(time_column.column)] or time_columns[
        :1
    ]
    titles = [columns.table.header[time_column.column] for time_column in time_columns]
    if len(time_columns) == 2 and is_titled(titles[1], "last") and not is_titled(titles[0], "last"):
        return time_columns[1]
    if len(time_columns) > 1:
        raise SweepError(
            f"{columns.table.path}: the columns {quote(titles, 300)} could each give the time. "
            f"Choose one, as in time = {quote(titles[0])} (--time)."
        )
    return next(iter(time_columns), None)


def is_time(time_column: TimeColumn, cells: list[Cell]) -> bool:
    """Whether a row has a time of the time column's kind."""
    if len(time_column.columns) > 1 or time_column.kind == "year":
        return _parts(time_column, cells) is not None
    cell = cells[time_column.column]
    if time_column.kind == "number":
        return bool(number_readings(cell))
    return bool(date_readings(cell) or periods.is_period(cell) or periods.unmarked(cell, True))


def _parts(time_column: TimeColumn, cells: list[Cell]) -> tuple[int, ...] | None:
    if len(time_column.columns) == 1 and time_column.kind != "year":
        read = periods.marked_week if time_column.kind == "week" else periods.marked_month
        return read(cells[time_column.column]) or periods.unmarked(cells[time_column.column], True)
    words = ("year", "month", "day") if time_column.kind == "date" else ("year", time_column.kind)
    parts = [_PARTS[word](cells[place]) for word, place in zip(words, time_column.columns, strict=False)]
    return None if None in parts else tuple(parts)  # type: ignore[arg-type]


def read_times(table: Table, time_column: TimeColumn, options: SeriesOptions) -> Times:
    titles = [table.header[place] for place in time_column.columns]
    wording = f"the column{'s' * (len(titles) > 1)} {' and '.join(map(quote, titles))}"
    if time_column.kind == "number":
        return Times(table.numbers(time_column.column), wording, unit=_unit_titled(titles[0]))
    if time_column.kind == "range":
        return _ranges(table, time_column, wording)
    if time_column.kind == "date" and len(titles) == 1:
        dated = "start" if is_titled(titles[0], "first") else "end" if is_titled(titles[0], "last") else None
        return Times(table.dates(time_column.column), wording, dated=dated)
    parts = [
        _parts(time_column, cells) or _fail(table, time_column, place) for place, (_, cells) in enumerate(table.rows)
    ]
    parts = [(year, *rest) for year, (_, *rest) in zip(full_years([each[0] for each in parts]), parts, strict=True)]
    if time_column.kind == "week":
        system, firsts = _weeks(table, time_column, parts, options)
        return Times(firsts, f"{wording}, as {periods.WEEK_SYSTEMS[system]}", "week")
    dates = [_date(*each) or _fail(table, time_column, place) for place, each in enumerate(parts)]
    return (
        Times(dates, wording)
        if time_column.kind == "date"
        else Times(dates, f"{wording}, as {time_column.kind}s", time_column.kind)
    )


def _date(year: int, month: int = 1, day: int = 1) -> datetime | None:
    try:
        return datetime(year, month, day)
    except ValueError:
        return None


def _fail(table: Table, time_column: TimeColumn, place: int, fix: str = "Correct it.") -> NoReturn:
    line, cells = table.rows[place]
    written = " ".join(cell_text(cells[column]) for column in time_column.columns)
    table.fail(line, time_column.column, f"{quote(written)} is not a {time_column.kind} like the others. {fix}")


def _ranges(table: Table, time_column: TimeColumn, wording: str) -> Times:
    spans = []
    for place, (_, cells) in enumerate(table.rows):
        ends = [date_readings(text).get("dmy") for text in periods.date_range(cells[time_column.column]) or ("", "")]
        if not (ends[0] and ends[1]):
            _fail(table, time_column, place)
        spans.append((ends[0], ends[1]))
    for period in ("week", "month", "year"):
        if all(periods.last_day(first, period) == last for first, last in spans):
            return Times([first for first, _ in spans], f"{wording}, as {period}s", period)
    return Times([last for _, last in spans], f"the last days in {wording}", dated="end")


def _weeks(
    table: Table, time_column: TimeColumn, weeks: list[tuple[int, ...]], options: SeriesOptions
) -> tuple[str, list[datetime]]:
    """What the user or a title says is final. Next come words such as "epi", which agencies use loosely.

    Failing those, the systems give week 53 to different years, so a table that spans one shows which it is in.
    """
    titles = [table.header[place] for place in time_column.columns]
    stated = options.weeks or _system_titled(titles)
    is_epi = any(is_titled(title, "epi") for title in titles)
    likely = "mmwr" if is_epi else periods.system_of_mark(table.rows[0][1][time_column.column])
    systems = [stated] if stated else sorted(periods.WEEK_SYSTEMS, key=lambda system: system != likely)
    readings = {system: [periods.week_begins(year, week, system) for year, week in weeks] for system in systems}
    whole = {system: list(filter(None, firsts)) for system, firsts in readings.items() if all(firsts)}
    if not whole:
        fix = f"That year has no such week in {periods.WEEK_SYSTEMS[systems[0]]}. Correct it"
        _fail(table, time_column, readings[systems[0]].index(None), f'{fix}, or set weeks = "iso" or "mmwr" (--weeks).')
    if likely in whole:
        return likely, whole[likely]
    system = min(whole, key=lambda each: max(whole[each]) - min(whole[each]))
    if len(whole) > 1 and system != systems[0]:
        warn(
            f"{table.path}: there is no week 53 where ISO has one, so these were read as MMWR weeks. If it is only "
            'missing, set weeks = "iso" (--weeks); weeks = "mmwr" confirms them.'
        )
    return system, whole[system]
