"""The one table reader: finds the header, and reads columns without guessing silently."""

import dataclasses
import math
import re
import warnings
from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import NoReturn

import numpy as np

from scenarios.errors import SweepError, SweepWarning, nearest, quote
from scenarios.language.names import canonical
from scenarios.tables.cells import Cell, date_readings, is_gap, number_readings
from scenarios.tables.sheets import Row, Sheet, TableOptions, read_sheets

_HEADER_WITHIN = 50


def loose(name: str) -> str:
    """A column name without what typing changes: case, Greek spelling, and spaces for underscores."""
    return re.sub(r"[\s_-]+", "_", canonical(name)).casefold()


def match_name(name: str, among: Collection[str]) -> list[str]:
    """The names that `name` could mean: the exact one if it is there."""
    exact = [other for other in among if canonical(other) == canonical(name)]
    return exact or [other for other in among if loose(other) == loose(name)]


@dataclass(frozen=True)
class Table:
    path: Path
    header: list[str]
    rows: list[Row]
    sheet: Sheet
    options: TableOptions

    def fail(self, line: int, column: int, message: str) -> NoReturn:
        raise SweepError(f"{self.path}, line {line}, column {quote(self.header[column])}: {message}")

    def find(self, name: str) -> int:
        found = match_name(name, self.header)
        if not found:
            raise SweepError(f"{self.path}: there is no column {quote(name)}. {nearest(name, self.header)}")
        if len(found) > 1:
            raise SweepError(f"{self.path}: {quote(name)} could mean the columns {found}. Rename one of them.")
        return self.header.index(found[0])

    def texts(self, column: int) -> list[str]:
        cells = [row[column] for _, row in self.rows]
        texts = [f"{cell:.15g}" if isinstance(cell, float) else str(cell).removesuffix(" 00:00:00") for cell in cells]
        if self.sheet.guessed_encoding and (odd := next((text for text in texts if not text.isascii()), None)):
            message = f'{self.path} is not UTF-8, so {quote(odd)} was read as Windows-1252. Set encoding = "cp1252"'
            warnings.warn(f"{message} to confirm that, or name the right code page.", SweepWarning, stacklevel=2)
        return texts

    def numbers(self, column: int) -> np.ndarray:
        """The column's values, with NaN for a gap."""
        cells = [(line, row[column], number_readings(row[column])) for line, row in self.rows]
        decimal = self.options.decimal or self._decimal_mark(column, cells)
        values = []
        for line, cell, readings in cells:
            if not is_gap(cell) and not math.isfinite(readings.get(decimal, math.nan)):
                mark = f" with {decimal!r} as the decimal mark" if readings else ""
                self.fail(line, column, f"{quote(cell)} is not a number{mark}. Correct it, or leave the cell empty.")
            values.append(readings.get(decimal, math.nan))
        return np.array(values)

    @cached_property
    def _marks_in_use(self) -> set[str]:
        return _proven([number_readings(cell) for _, row in self.rows for cell in row])

    def _decimal_mark(self, column: int, cells: list[tuple[int, Cell, dict[str, float]]]) -> str:
        own = _proven([readings for _, _, readings in cells])
        doubtful = next(((line, cell) for line, cell, readings in cells if len(set(readings.values())) > 1), None)
        if own or not doubtful:
            return max(own, default=".")  # with both marks, the point wins and the other cell is reported
        if len(self._marks_in_use) == 1:
            return max(self._marks_in_use)
        message = (
            f"the mark in {quote(doubtful[1])} could be a decimal mark or a thousands separator. "
            'Set decimal = "." or decimal = "," (--decimal) to say which is the decimal mark.'
        )
        if self.sheet.delimiter != "," or self._marks_in_use:
            self.fail(doubtful[0], column, message)
        taken = "Commas separate the columns, so the point was taken."
        warnings.warn(f"{self.path}, line {doubtful[0]}: {message} {taken}", SweepWarning, stacklevel=2)
        return "."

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
        return [readings[orders[0]] for _, _, readings in cells]


def _proven(readings: list[dict[str, float]]) -> set[str]:
    """The decimal marks that some cell cannot be read without."""
    return {mark for reading in readings if len(reading) == 1 for mark in reading}


def read_table(path: Path, options: TableOptions, expected: Collection[str], has_numbers: bool = True) -> Table:
    """The table in a file. Its header is the row, under the best delimiter, that has most of the `expected` names.

    If it `has_numbers`, a last row without one is a footer.
    """
    wanted = set(map(loose, expected))

    def likeness(cells: list[Cell]) -> tuple[int, int]:
        words = [cell for cell in cells if isinstance(cell, str) and cell and not number_readings(cell)]
        return sum(loose(word) in wanted for word in words), len(words)

    candidates = [
        (likeness(cells), sheet, place)
        for sheet in read_sheets(path, options)
        for place, (_, cells) in enumerate(sheet.rows[:_HEADER_WITHIN])
        # Splitting on spaces would find a header in any title that mentions a column.
        if sheet.delimiter != " " or all(len(row) == len(cells) for _, row in sheet.rows[place:])
    ]
    if not candidates:
        raise SweepError(f"{path}: the file is empty. It needs a header and at least one row.")
    # Of equally good splits, one with no row wider than its header: a single column may have decimal commas.
    best, sheet, place = max(candidates, key=lambda found: (found[0], _fits(*found[1:]) if found[0][0] else False))
    if not best[0]:
        raise SweepError(f"{path}: no header row was found. It should name columns such as {list(expected)[:8]}.")
    rivals = list(dict.fromkeys(other.name for score, other, _ in candidates if score[0] == best[0]))
    if len(rivals) > 1:
        raise SweepError(f'{path}: the sheets {rivals} all fit. Choose one with sheet = "…" (--sheet).')
    header = sheet.rows[place][1]
    below = sheet.rows[place + 1 :]
    rows = _body(path, header, below, has_numbers or any(number_readings(cell) for _, cells in below for cell in cells))
    return Table(path, [str(cell) for cell in header], rows, sheet, options)


def without_units(table: Table) -> Table:
    """Without a first row that has words, such as "people" or "%", over columns of numbers, and nothing of its own."""
    (_, first), *rest = table.rows
    numeric = [k for k in range(len(first)) if rest and all(number_readings(c[k]) or is_gap(c[k]) for _, c in rest)]
    has_value = any(number_readings(cell) or date_readings(cell) for cell in first)
    has_words = any(not is_gap(first[k]) for k in numeric) or all(map(is_gap, first))
    return dataclasses.replace(table, rows=rest) if rest and has_words and not has_value else table


def _fits(sheet: Sheet, place: int) -> bool:
    return all(len(cells) <= len(sheet.rows[place][1]) for _, cells in sheet.rows[place : place + _HEADER_WITHIN])


def _body(path: Path, header: list[Cell], below: list[Row], has_numbers: bool) -> list[Row]:
    width = max(place for place, cell in enumerate(header, 1) if cell != "")
    rows = [(line, cells) for line, cells in below if cells != header and not _is_comment(cells)]
    while has_numbers and len(rows) > 1 and width > 1 and _is_footnote(rows[-1][1]):
        line, cells = rows.pop()
        warnings.warn(f"{path}, line {line}: {quote(cells[0])} was left out as a footer.", SweepWarning, stacklevel=2)
    for line, cells in rows:
        if any(cell != "" for cell in cells[width:]):
            raise SweepError(
                f"{path}, line {line}: more cells than the header has. Name every column, and put quotes round "
                "a number that contains the delimiter."
            )
    if not rows:
        raise SweepError(f"{path}: there are no rows below the header. Add at least one.")
    return [(line, [*cells, *[""] * (len(header) - len(cells))]) for line, cells in rows]


def _is_comment(cells: list[Cell]) -> bool:
    return str(cells[0]).startswith("#") and not is_gap(cells[0]) and not any(map(number_readings, cells[1:]))


def _is_footnote(cells: list[Cell]) -> bool:
    if not isinstance(cells[0], str) or number_readings(cells[0]) or date_readings(cells[0]):
        return False
    return cells[0].casefold().rstrip(":") in ("total", "sum") or not any(map(number_readings, cells[1:]))
