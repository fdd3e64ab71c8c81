"""A table with a header, whose columns are read without guessing silently."""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property
from typing import NoReturn

import numpy as np

from scenarios.errors import SweepError, nearest, quote, warn
from scenarios.language.names import canonical
from scenarios.tables.cells import Cell, date_readings, full_years, has_short_year, is_gap, is_serial, number_readings
from scenarios.tables.periods import shifted
from scenarios.tables.sheets import Row, Sheet
from scenarios.tables.sources import Source, TableOptions

_LINES_SHOWN = 6  # in a message. The first few show what is wrong.
_USUAL_MARKS = {",": ".", ";": ","}  # the decimal mark that goes with a delimiter
_LABELS = {"week", "kw", "woche", "semana", "month", "quarter", "date", "period", "id", "code", "version", "icd"}
_DOTTED_YEAR = r"\d\d?\.[12]\d{3}|[12]\d{3}\.\d\d?"
_1904_LAG = timedelta(days=1462)


def loose(name: str) -> str:
    """A column name without what typing changes: case, Greek spelling, and spaces for underscores."""
    return re.sub(r"[\s_-]+", "_", canonical(name)).casefold()


def match_name(name: str, among: Collection[str]) -> list[str]:
    """The names that `name` could mean: the exact one if it is there."""
    exact = [other for other in among if canonical(other) == canonical(name)]
    return exact or [other for other in among if loose(other) == loose(name)]


def listed_lines(lines: Sequence[int]) -> str:
    lines = list(dict.fromkeys(lines))
    more = f" and {len(lines) - _LINES_SHOWN:,} more" if len(lines) > _LINES_SHOWN else ""
    return f"line{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:_LINES_SHOWN]))}{more}"


@dataclass(frozen=True)
class Table:
    path: Source
    header: list[str]
    rows: list[Row]
    sheet: Sheet
    options: TableOptions
    notes: tuple[str, ...] = ()  # on the rows that were left out
    unread: tuple[str, ...] = ()  # the titles of a large table's other columns

    def noting(self, note: str, is_warning: bool = False) -> Table:
        if is_warning:
            warn(note)
        return dataclasses.replace(self, notes=(*self.notes, note))

    def without(self, left_out: Sequence[Row], reason: str, is_warning: bool = True) -> Table:
        if not left_out:
            return self
        lines, first = [line for line, _ in left_out], next(cell for cell in left_out[0][1] if cell != "")
        what = f"{quote(first)} {'and the like were' if len(lines) > 1 else 'was'}"
        table = self.noting(f"{self.path}, {listed_lines(lines)}: {what} left out as {reason}.", is_warning)
        gone = set(map(id, left_out))
        return dataclasses.replace(table, rows=[row for row in self.rows if id(row) not in gone])

    def fail(self, line: int, column: int, message: str) -> NoReturn:
        raise SweepError(f"{self.path}, line {line}, column {quote(self.header[column])}: {message}{self.sheet.advice}")

    def find(self, name: str) -> int:
        found = match_name(name, self.header)
        if not found:
            choice = nearest(name, [*self.header, *self.unread])
            raise SweepError(f"{self.path}: there is no column {quote(name)}. {choice}")
        if len(found) > 1:
            raise SweepError(f"{self.path}: {quote(name)} could mean the columns {found}. Rename one of them.")
        return self.header.index(found[0])

    def texts(self, column: int) -> list[str]:
        cells = [row[column] for _, row in self.rows]
        texts = [f"{cell:.15g}" if isinstance(cell, float) else str(cell).removesuffix(" 00:00:00") for cell in cells]
        if self.sheet.guessed_encoding and (odd := next((text for text in texts if not text.isascii()), None)):
            message = f'{self.path} is not UTF-8, so {quote(odd)} was read as Windows-1252. Set encoding = "cp1252"'
            warn(f"{message} to confirm that, or name the right code page.")
        return texts

    def numbers(
        self,
        column: int,
        read: Callable[[Cell], dict[str, float]] = number_readings,
        is_missing: Callable[[Cell], bool] = is_gap,
        alike: Sequence[int] = (),
    ) -> np.ndarray:
        """The column's values, with NaN for a gap. The columns that are `alike` hold more of the same array."""
        cells = [(line, row[column], read(row[column])) for line, row in self.rows]
        decimal = self.options.decimal or self._decimal_mark(column, cells, alike)
        values = []
        for line, cell, readings in cells:
            if not math.isfinite(readings.get(decimal, math.nan)) and not is_missing(cell):
                mark = f" with {decimal!r} as the decimal mark" if readings else ""
                self.fail(line, column, f"{quote(cell)} is not a number{mark}. Correct it, or leave the cell empty.")
            values.append(readings.get(decimal, math.nan))
        return np.array(values)

    @cached_property
    def _marks_by_column(self) -> list[set[str]]:
        """Labels such as the week 9.2021 or the code 1.10 are no numbers, and show nothing."""
        found = []
        for place, title in enumerate(self.header):
            cells = [row[place] for _, row in self.rows if place < len(row)]
            is_dotted_year = all(re.fullmatch(_DOTTED_YEAR, str(cell)) or is_gap(cell) for cell in cells)
            is_label = is_dotted_year or loose(title).rpartition("_")[2] in _LABELS
            found.append(set() if is_label else _proven(list(map(number_readings, cells))))
        return found

    def _decimal_mark(self, column: int, cells: list[tuple[int, Cell, dict[str, float]]], alike: Sequence[int]) -> str:
        """A file can mix conventions, so other columns and the delimiter only suggest one, unless they agree."""
        own = _proven([readings for _, _, readings in cells])
        uncertain = next(((line, cell) for line, cell, readings in cells if len(set(readings.values())) > 1), None)
        if own or not uncertain:
            return max(own, default=".")  # with both marks, the point wins and the other cell is reported
        if len(shared := _proven([number_readings(row[k]) for _, row in self.rows for k in alike])) == 1:
            return shared.pop()
        elsewhere, usual = set().union(*self._marks_by_column), _USUAL_MARKS.get(self.sheet.delimiter)
        if elsewhere == {usual}:
            return elsewhere.pop()
        message = (
            f"the mark in {quote(uncertain[1])} could be a decimal mark or a thousands separator. "
            'Set decimal = "." or decimal = "," (--decimal) to say which is the decimal mark.'
        )
        if len(elsewhere) == 1:
            mark = elsewhere.pop()
            taken = f"Other columns have {mark!r}, so that was taken."
        elif usual == "." and not elsewhere:
            mark, taken = ".", "Commas separate the columns, so the point was taken."
        else:
            self.fail(uncertain[0], column, message)
        warn(f"{self.path}, line {uncertain[0]}: {message} {taken}")
        return mark

    def dates(self, column: int) -> list[datetime]:
        cells = [(line, row[column], date_readings(row[column])) for line, row in self.rows]
        orders = [self.options.date_order] if self.options.date_order else ["dmy", "mdy"]
        for line, cell, readings in cells:
            orders = [order for order in orders if order in readings]
            if not orders:
                self.fail(line, column, f"{quote(cell)} is not a date like the others. Write it as 2021-07-31.")
        for line, cell, readings in cells:
            if len({readings[order] for order in orders}) > 1:
                fix = 'Set date_order = "dmy" or "mdy" (--date-order).'
                self.fail(line, column, f"{quote(cell)} could have the day or the month first. {fix}")
        dates = [readings[orders[0]] for _, _, readings in cells]
        written = [cell for _, cell, _ in cells]
        if self.sheet.counts_from_1904:
            dates = [date + _1904_LAG if is_serial(cell) else date for date, cell in zip(dates, written, strict=True)]
        years = [
            date.year % 100 if has_short_year(cell) else date.year for date, cell in zip(dates, written, strict=True)
        ]
        return [shifted(date, "year", year - date.year) for date, year in zip(dates, full_years(years), strict=True)]


def _proven(readings: list[dict[str, float]]) -> set[str]:
    """The decimal marks that some cell cannot be read without."""
    return {mark for reading in readings if len(reading) == 1 for mark in reading}
