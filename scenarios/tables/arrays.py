"""A vector or matrix from a table: with or without labels, in any order, wide or long.

Every layout is some columns of labels and some of numbers. The groups go to the columns of labels first. One that is
left runs across the columns of numbers, and one that is still left runs down the rows.
"""

import dataclasses
import itertools
import math
import re
from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from scenarios import limits
from scenarios.errors import SweepError, first_few, nearest, quote, warn
from scenarios.language.scope import Group, size_of
from scenarios.tables.cells import Cell, cell_text, is_gap, number_readings
from scenarios.tables.labels import Matcher, is_total
from scenarios.tables.reading import read_table
from scenarios.tables.scanning import Scan
from scenarios.tables.sheets import Row, Sheet, read_sheets
from scenarios.tables.sources import Source, TableOptions
from scenarios.tables.sparse import Sparse, named, require_few_entries, require_few_links
from scenarios.tables.table import Table, match_name

_ROW_WORDS = {"from", "row", "i", "1", "participant", "part", "individual", "contactor", "ego", "origin", "source"}
_COLUMN_WORDS = {"to", "column", "col", "j", "2", "contact", "cnt", "contactee", "alter", "destination", "target"}


_LONG_WIDTH = 32  # columns. A large table with more is taken to be a whole matrix.
_ROWS_JUDGED = 200  # to tell which way of splitting a file makes the most sense


def read_array(
    path: Source,
    options: TableOptions,
    groups: Sequence[Group],
    column: str | None = None,
    row: str | None = None,
    missing: float | None = None,
) -> Sparse:
    """An axis for each group. Of a matrix, the first is the row, whose labels a long table has in the column `row`.

    Without a value for those that are `missing`, every entry must be there.
    """
    if missing is None:
        require_few_entries(groups)
    sheets = _sheets(path, options, may_be_long=missing is not None)
    layouts = [_Layout(path, sheet, options, groups, missing) for sheet in sheets if sheet.rows]
    if not layouts:
        raise SweepError(f"{path}: the file is empty. Check that it is the right one.")
    layouts.sort(key=lambda layout: -layout.likeness)
    found, errors = [], []
    # Of the ways to split a text file, one makes the most sense. Each sheet of a workbook has its own claim.
    for layout in (each for each in layouts if each.sheet.name or each.likeness == layouts[0].likeness):
        try:
            found.append((layout, layout.values(column, row)))
        except SweepError as error:
            errors.append(error)
    if not found:
        raise errors[0]
    if found[0][0].sheet.name and len(found) > 1:
        names = [layout.sheet.name for layout, _ in found]
        raise SweepError(f'{path}: the sheets {names} all fit. Choose one with sheet = "…".')
    for note in found[0][0].notes:
        warn(note)
    return found[0][1]


def _sheets(path: Source, options: TableOptions, may_be_long: bool) -> list[Sheet]:
    """With `where`, the rows that meet it, without the columns that it names."""
    if not options.where:
        sheets = read_sheets(path, options, head_will_do=may_be_long)
        is_wide = any(len(cells) > _LONG_WIDTH for sheet in sheets for _, cells in sheet.rows[-1:])
        return read_sheets(path, options) if is_wide and sheets[0].is_head else sheets
    table = read_table(path, options, ())
    chosen_by = set(map(table.find, options.where))
    rows: list[Row] = [(1, list(table.header)), *table.rows]
    kept = [(line, [cell for k, cell in enumerate(cells) if k not in chosen_by]) for line, cells in rows]
    return [dataclasses.replace(table.sheet, rows=kept)]


def _is_number(cell: Cell) -> bool:
    return bool(number_readings(cell))


def _rowness(title: str) -> int:
    words = {word.removesuffix("s") for word in re.findall(r"[a-z]+|[0-9]+", title.casefold())}
    return len(words & _ROW_WORDS) - len(words & _COLUMN_WORDS)


def _is_comment(cell: Cell) -> bool:
    """A spreadsheet's errors, such as #DIV/0!, begin with the same sign."""
    return str(cell).startswith("#") and not re.match(r"#[A-Z][A-Z/0]+[!?]|#N/A", str(cell))


class _Layout:
    def __init__(
        self, path: Source, sheet: Sheet, options: TableOptions, groups: Sequence[Group], missing: float | None
    ) -> None:
        self.path, self.sheet, self.options, self.groups, self.missing = path, sheet, options, groups, missing
        self.matchers = list(map(Matcher, groups))
        self.notes: list[str] = []
        self.columns: list[int] = []  # of the sheet, which are not empty
        self.header, self.rows = self._header_and_body()
        cells = [cell for _, row in self.rows[:_ROWS_JUDGED] for cell in row if cell != ""]
        sense = [_is_number(cell) or self._is_label(cell) for cell in cells]
        is_ragged = len({sum(cell != "" for cell in row) for _, row in self.rows}) > 1
        is_split_number = sheet.delimiter in (",", " ") and len(self.header) > 0 and "" in self.header[1:]
        self.likeness = (np.mean(sense) if cells else -1) - 0.1 * is_ragged - 0.05 * is_split_number

    def _is_label(self, cell: Cell) -> bool:
        return any(matcher(cell) is not None for matcher in self.matchers)

    def _header_and_body(self) -> tuple[list[Cell], list[Row]]:
        """Without titles, comments, footnotes and empty columns. The header is empty if there is none."""
        rows = [row for row in self.sheet.rows if not _is_comment(row[1][0]) or self._is_label(row[1][0])]
        ways = range(len(rows)), reversed(range(len(rows)))
        numeric = [next((place for place in way if self._holds_values(rows[place][1])), -1) for way in ways]
        if numeric[0] < 0:
            return [], []
        # A row whose number is missing or spoilt is part of the body, and is reported there.
        while (
            numeric[0] > 1
            and self._is_label(rows[numeric[0] - 1][1][0])
            and not self._is_label(rows[numeric[0] - 1][1][-1])
        ):
            numeric[0] -= 1
        body = rows[numeric[0] : numeric[-1] + 1]
        body += itertools.takewhile(lambda row: any(map(self._is_label, row[1])), rows[numeric[-1] + 1 :])
        above = [cells for _, cells in rows[: numeric[0]]]
        # A row of units may stand between the labels and the numbers.
        header = max(above[:-3:-1], key=lambda cells: sum(map(self._is_label, cells)) > 1, default=[])
        if len(body) > 1 and not any(map(self._is_label, header)) and self._is_numbered_header(body[0][1], body[1:]):
            header = body.pop(0)[1]
        width = max(len(cells) for _, cells in body)
        self.columns = filled = [k for k in range(width) if any(k < len(cells) and cells[k] != "" for _, cells in body)]
        if sum(cell != "" for cell in header) == 1 < len(filled) - 1:
            header = []  # a title
        if len(filled) > 1 and len(header) == filled[-1] and header[-1] != "" and self._is_label(header[filled[0]]):
            header = ["", *header]  # R writes no cell above the rows' names

        def kept(cells: list[Cell]) -> list[Cell]:
            return [cells[k] if k < len(cells) else "" for k in filled]

        return kept(header) if header else [], [(line, kept(cells)) for line, cells in body if cells != header]

    def _holds_values(self, cells: list[Cell]) -> bool:
        """A title that was split at its spaces may have a number in it, but has more words."""
        words = sum(cell != "" and not (_is_number(cell) or is_gap(cell) or self._is_label(cell)) for cell in cells)
        return any(map(_is_number, cells)) and (self.sheet.delimiter != " " or words <= 1)

    def _is_numbered_header(self, cells: list[Cell], below: list[Row]) -> bool:
        """Whether a first row of numbers names the columns, by their labels or by counting them."""
        last = self.matchers[-1]
        size, expected = len(last.group.labels), math.prod(len(group.labels) for group in self.groups[:-1])
        named = [cell for cell in cells if _is_number(cell)][-size:]
        is_labels = len({last(cell) for cell in named} - {None}) == size
        is_count = list(map(cell_text, named)) in ([str(k + first) for k in range(size)] for first in (0, 1))
        is_count &= cells[0] == "" or _is_number(cells[0])  # and not a row with a name, which happens to count
        is_alone = len(self.groups) == 1 and list(map(cell_text, filter(None, cells))) == ["0"] and len(below) == size
        has_room = len([row for row in below if not is_total(row[1][0])]) == expected
        return is_alone or (
            size > 1 and (is_labels or is_count) and (has_room or (is_labels and not _is_number(cells[0])))
        )

    def _fail(self, message: str, line: int | None = None) -> NoReturn:
        sheet = f", sheet {quote(self.sheet.name)}" if self.sheet.name else ""
        raise SweepError(f"{self.path}{sheet}{f', line {line}' if line else ''}: {message}{self.sheet.advice}")

    def values(self, column: str | None, row: str | None) -> Sparse:
        if not self.rows:
            self._fail("there are no numbers in it. Check that it is the right file.")
        self._drop_totals()
        labelled = self._oriented(self._label_columns(column), row)
        left = [axis for axis in range(len(self.groups)) if axis not in labelled]
        numbers = self._number_columns(set(labelled.values()), column, is_wide=bool(left))
        is_one_row = len(self.rows) == 1 and len(left) == 1
        across = left.pop() if left and (len(numbers) > 1 or len(left) > 1 or is_one_row) else None
        if len(left) > 1 or (across is None and len(numbers) > 1):
            titles = [cell_text(self.header[k]) for k in numbers if self.header]
            self._fail(f'it has several columns of numbers {titles or ""}. Choose one with column = "…".')
        places = {axis: self._places(axis, [(n, cells[k]) for n, cells in self.rows]) for axis, k in labelled.items()}
        if left and (self.sheet.is_head or (labelled and self.missing is not None)):
            self._fail("a long table needs a column of labels for each group. Add the one that is missing.")
        order = None if across is None else self._column_order(across, numbers, places)
        for axis in left:
            self._require_count(axis, len(self.rows), "rows")
            is_square = across is not None and self.groups[across] == self.groups[axis]
            places[axis] = list(order or ()) if is_square else list(range(len(self.rows)))
        if self.sheet.is_head:
            batches = self._all_rows(numbers, labelled, across, order or [0])
        else:
            batches = [self._entries(numbers, places, across, order or [0])]
        table = self._checked(*map(np.concatenate, zip(*batches, strict=True)))
        is_wide_square = across == 1 and len(self.groups) == 2 and self.groups[0] == self.groups[1]
        if is_wide_square and self._is_turned(numbers[0], row):
            first, second = np.divmod(table.places, size := len(self.groups[0].labels))
            return Sparse.of(self.groups, second * size + first, table.values, table.missing)
        return table

    def _all_rows(
        self, numbers: list[int], labelled: dict[int, int], across: int | None, order: list[int]
    ) -> list[tuple[np.ndarray, ...]]:
        """Of a large table, whose first rows have shown how to read it."""
        width = max(self.columns) + 1
        scan = Scan(self.path, self.options, self.sheet, self.rows[0][0] - 1, width, self.sheet.guessed_encoding)
        if scan.has_more_lines_than(limits.LINKS):
            require_few_links(limits.LINKS + 1)
        batches = []
        for batch in scan.batches(self.columns, ()):
            self.rows = [row for row in batch if row[1] != self.header and not self._is_remark(row[1])]
            self._drop_totals()
            places = {
                axis: self._places(axis, [(n, cells[k]) for n, cells in self.rows]) for axis, k in labelled.items()
            }
            batches.append(self._entries(numbers, places, across, order))
        return batches

    def _is_remark(self, cells: list[Cell]) -> bool:
        return not self._is_label(cells[0]) and (_is_comment(cells[0]) or not any(map(_is_number, cells)))

    def _is_turned(self, first_numbers: int, row: str | None) -> bool:
        """Whether the corner cell, as in `contact \\ participant`, has the first index across the columns."""
        corner = cell_text(self.header[first_numbers - 1]) if first_numbers and self.header else ""
        sides = re.split(r"\s*[\\/|×]\s*|\s+(?:vs\.?|by|x)\s+", corner)
        if len(sides) > 2 or not corner:
            return False
        if row is not None and match_name(row, sides):
            return not match_name(row, sides[:1])
        if row is not None and len(sides) == 2:
            self._fail(f"row = {quote(row)} is not in its corner cell. {nearest(row, sides)}")
        if len(sides) == 2:
            return _rowness(sides[1]) > _rowness(sides[0])
        if row is None and _rowness(corner) < 0 and not re.search(r"matri|rate|\bper\b|s$", corner.casefold()):
            self.notes.append(
                f"{self.path}: the corner cell {quote(corner)} suggests that the rows are those who are met. "
                f"They were read as the first index. To confirm that, set row = {quote(corner)}. If not, swap them."
            )
        return False

    def _drop_totals(self) -> None:
        def is_sum(cell: Cell) -> bool:
            return not self._is_label(cell) and is_total(cell)

        for line, cells in self.rows[:] if len(self.rows) > 1 else ():
            if any(map(is_sum, cells[: len(self.groups)])):
                self.rows.remove((line, cells))
                self.notes.append(f"{self.path}, line {line}: the total was left out.")

    def _label_columns(self, column: str | None) -> dict[int, int]:
        """By axis, the column that has its labels. Of two with the same labels, the first is the row."""
        found: dict[int, int] = {}
        for axis in range(len(self.groups)):
            free = (k for k in range(len(self.rows[0][1])) if k not in found.values())
            if (place := next((k for k in free if self._has_labels(k, axis, column)), None)) is not None:
                found[axis] = place
        return found

    def _oriented(self, columns: dict[int, int], row: str | None) -> dict[int, int]:
        """In a long square matrix, the titles say which labels are the row's. Otherwise the first are."""
        if columns.keys() != {0, 1} or self.groups[0] != self.groups[1]:
            return columns
        titles = [cell_text(self.header[columns[axis]]) if self.header else "" for axis in (0, 1)]
        if row is not None and not match_name(row, titles):
            self._fail(f"row = {quote(row)} is not one of its columns of labels. {nearest(row, titles)}")
        first, second = (int(bool(match_name(row, [title]))) if row else _rowness(title) for title in titles)
        return {0: columns[1], 1: columns[0]} if second > first else columns

    def _has_labels(self, place: int, axis: int, column: str | None) -> bool:
        matcher, cells = self.matchers[axis], [row[place] for _, row in self.rows]
        hits = {matcher(cell) for cell in cells}
        if not matcher.group.is_numbered and not all(map(_is_number, cells)):
            return bool(hits - {None})
        # Numbers are labels only where their title says so, or the rest of the table leaves no doubt.
        title = cell_text(self.header[place]) if self.header else ""
        if match_name(matcher.group.name, [title]):
            return True
        sizes, width = [len(group.labels) for group in self.groups], len(self.rows[0][1])
        is_long = len(self.rows) == math.prod(sizes) and width > len(sizes)
        is_wide = (
            len(self.rows) == math.prod(sizes[:-1]) and width == len(sizes) - 1 + sizes[-1] and axis < len(sizes) - 1
        )
        if self.missing is not None and width > len(sizes) and not is_wide and width != sizes[-1]:
            ends = [k for k, each in enumerate(self.header) if _rowness(cell_text(each))]
            if len(ends) == len(sizes) or hits == {None}:  # such as `from` and `to`, wherever they stand
                return place in ends
            is_counted = bool(self.header) and self.header[0] == ""  # by pandas or R
            return is_counted <= place < len(sizes) + is_counted and title != column
        return hits == set(range(sizes[axis])) and place < len(sizes) and title != column and (is_long or is_wide)

    def _number_columns(self, taken: set[int], column: str | None, is_wide: bool) -> list[int]:
        free = [k for k in range(len(self.rows[0][1])) if k not in taken]
        titles = {k: cell_text(self.header[k]) if self.header else "" for k in free}
        if column is not None and (named := match_name(column, titles.values())):
            free = [k for k in free if titles[k] in named]
        elif (
            column is not None
            and is_wide
            and (rows := [row for row in self.rows if match_name(column, [cell_text(row[1][0])])])
        ):
            self.rows = rows  # a wide table has its series as rows
        elif column is not None and any(titles.values()) and not any(map(self._is_label, self.header)):
            self._fail(f"there is no column {quote(column)}. {nearest(column, titles.values())}")
        self._require_known_text([k for k in range(len(self.rows[0][1])) if k not in taken], has_labels=bool(taken))
        numbers = [k for k in free if any(_is_number(cells[k]) for _, cells in self.rows)]
        if len(numbers) > 1 and self._is_row_count(numbers[0], len(numbers), is_wide):
            numbers.pop(0)
        if is_wide and len(numbers) > 1 and is_total(titles[numbers[-1]]) and not self._is_label(titles[numbers[-1]]):
            self.notes.append(f"{self.path}: the column {quote(titles[numbers.pop()])} was left out.")
        if not numbers:
            self._fail("there is no column of numbers beside the labels. Check that it is the right file.")
        return numbers

    def _require_known_text(self, columns: list[int], has_labels: bool) -> None:
        """Rows with names of their own are never matched by position."""
        for k in () if has_labels or len(self.rows) == 1 else columns:
            cells = [(line, row[k]) for line, row in self.rows]
            if len({cell for _, cell in cells}) > 1 and not any(_is_number(cell) or is_gap(cell) for _, cell in cells):
                self._places(0, cells)

    def _is_row_count(self, column: int, width: int, is_wide: bool) -> bool:
        """pandas and R number the rows in a first column."""
        texts = [cell_text(cells[column]) for _, cells in self.rows]
        is_count = texts in ([str(k + first) for k in range(len(texts))] for first in (0, 1))
        needed = len(self.groups[-1].labels) if is_wide and (len(self.groups) > 1 or len(texts) == 1) else 1
        return is_count and width == needed + 1 and column == 0 and bool(self.header) and self.header[0] == ""

    def _places(self, axis: int, cells: Sequence[tuple[int | None, Cell]]) -> list[int]:
        group, places = self.groups[axis], []
        for line, cell in cells:
            if (place := self.matchers[axis](cell)) is None:
                hint = nearest(cell_text(cell), map(str, group.labels))
                self._fail(f"{quote(cell_text(cell))} is not a label of {group.name}. {hint}", line)
            places.append(place)
        return places

    def _require_count(self, axis: int, count: int, what: str) -> None:
        if count != len((group := self.groups[axis]).labels):
            self._fail(
                f"it has {count} {what} of numbers, and {group.name} has {len(group.labels)} labels. "
                f"Give one for each of {first_few(list(map(str, group.labels)), 8)}."
            )

    def _column_order(self, axis: int, numbers: list[int], rows: dict[int, list[int]]) -> list[int]:
        titles = [self.header[k] for k in numbers] if self.header else []
        if titles and not _are_counted(titles, self.matchers[axis]):
            return self._places(axis, [(None, title) for title in titles])
        self._require_count(axis, len(numbers), "columns")
        # A square matrix with labels down the side has its columns in the same order.
        same = [places for other, places in rows.items() if self.groups[other] == self.groups[axis]]
        return same[0] if same and len(same[0]) == len(numbers) else list(range(len(numbers)))

    def _entries(
        self, numbers: list[int], rows: dict[int, list[int]], across: int | None, order: list[int]
    ) -> tuple[np.ndarray, ...]:
        """The place of each number among all the entries, its value, and its line."""
        titles = [cell_text(cell) for cell in self.header] or [str(k + 1) for k in range(len(self.columns))]
        table, shape = (
            Table(self.path, titles, self.rows, self.sheet, self.options),
            [len(g.labels) for g in self.groups],
        )
        lines, found = np.array([line for line, _ in self.rows], int), []
        for k, place in zip(numbers, order, strict=True):
            index = [
                np.full(len(lines), place) if axis == across else np.array(rows[axis], int)
                for axis in range(len(shape))
            ]
            places, values = np.ravel_multi_index(index, shape), table.numbers(k, alike=numbers)
            if (is_gap := np.isnan(values)).any() and (self.missing is None or across is None):
                what = named(self.groups, places[is_gap.argmax()])
                table.fail(lines[is_gap.argmax()], k, f"the number for {what} is missing. Write 0 if there is none.")
            is_kept = ~is_gap & (True if across is None else values != self.missing)
            found.append((places[is_kept], values[is_kept], lines[is_kept]))
        return tuple(map(np.concatenate, zip(*found, strict=True)))

    def _checked(self, places: np.ndarray, values: np.ndarray, lines: np.ndarray) -> Sparse:
        order = np.argsort(places, kind="stable")
        if len(again := order[1:][np.diff(places[order]) == 0]):
            self._fail(f"{named(self.groups, places[again.min()])} is given twice. Keep one.", lines[again.min()])
        if self.missing is None and len(places) < (size := size_of(tuple(self.groups))):
            absent = named(self.groups, np.setdiff1d(np.arange(size), places)[0])
            self._fail(f"there is no number for {absent}. Add it, or missing = 0 if all that is not listed is 0.")
        return Sparse.of(self.groups, places, values, self.missing or 0.0)


def _are_counted(titles: list[Cell], matcher: Matcher) -> bool:
    """Whether columns are only numbered, as V1, V2, … or 0, 1, …, rather than named by labels."""
    if all(matcher(title) is not None for title in titles):
        return False
    texts = [cell_text(title) for title in titles]
    stem = texts[0][:-1]
    return not any(texts) or texts in ([f"{stem}{k + first}" for k in range(len(texts))] for first in (0, 1))
