"""Keeping some rows and columns of a table that is too large to hold."""

import contextlib
import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from scenarios import limits
from scenarios.errors import SweepError
from scenarios.tables.cells import Cell, cell_text, number_readings
from scenarios.tables.sheets import Row, Sheet, cell_of, frame_rows, is_filled, too_many_cells, unclosed
from scenarios.tables.sources import Frame, Source, TableOptions, unpacked
from scenarios.tables.text import known_encoding

_BLOCK, _LONGEST_LINE = 2**18, 2**22  # characters
_HELD_WHILE_COUNTING = 1_000_000  # cells


class Condition:
    """That a column has a value, whatever its letter case or the way that a number is written."""

    def __init__(self, column: int, value: Any) -> None:
        cell = cell_of(value)
        self.column, self.text = column, cell_text(cell)
        self._folded, self._number = self.text.casefold(), number_readings(cell).get(".")

    def __call__(self, cells: Sequence[Any]) -> bool:
        cell = cell_of(cells[self.column]) if self.column < len(cells) else ""
        if self._number is not None and number_readings(cell).get(".") == self._number:
            return True
        return cell_text(cell).casefold() == self._folded

    @property
    def trace(self) -> str:
        """Text that a line in lower case must have to meet it. Looking for that is far quicker than splitting."""
        if self._number is not None:
            return str(int(abs(self._number)))[-3:] if self._number.is_integer() else ""
        words = re.findall(r"(?<!\w)[a-z0-9]+(?!\w)", self.text.lower())
        return max((word for word in words if "ss" not in word), key=len, default="")  # ß folds to ss


@dataclass
class Scan:
    """The rows below a header, of which `head` has the first."""

    source: Source
    options: TableOptions
    head: Sheet
    header_line: int
    width: int
    is_encoding_guessed: bool = False

    def rows(self, columns: Sequence[int], conditions: Sequence[Condition]) -> list[Row]:
        """Past the limit, a table is refused before it takes the memory."""
        try:
            return self._within_limit(columns, conditions)
        except UnicodeDecodeError as error:
            if self.is_encoding_guessed or self.options.encoding:
                raise SweepError(f"{self.source}: not valid {error.encoding} text. Save it as UTF-8.") from None
            self.is_encoding_guessed = True
            return self.rows(columns, conditions)

    def _within_limit(self, columns: Sequence[int], conditions: Sequence[Condition]) -> list[Row]:
        most = limits.TABLE_CELLS // len(columns) - 1  # the header counts
        refusal = too_many_cells(self.source, 'Keep the rows in use, as with where = { location = "…" } (--where).')
        if not conditions and self.has_more_lines_than(most):
            raise refusal
        matching = self._matching(columns, conditions)
        rows = list(itertools.islice(matching, _HELD_WHILE_COUNTING // len(columns) if conditions else None))
        others = sum(1 for _ in itertools.islice(matching, most))
        if len(rows) + others > most:
            raise refusal
        return list(self._matching(columns, conditions)) if others else rows

    def batches(self, columns: Sequence[int], conditions: Sequence[Condition]) -> Iterator[list[Row]]:
        """For a reader that keeps no cells, and so needs no limit on them."""
        rows = self._matching(columns, conditions)
        try:
            while batch := list(itertools.islice(rows, _HELD_WHILE_COUNTING // 4 // len(columns))):
                yield batch
        except UnicodeDecodeError as error:
            raise SweepError(f"{self.source}: not valid {error.encoding} text. Save it as UTF-8.") from None

    def values_in(self, column: int, most: int) -> list[str]:
        """The first different values of a column."""
        found: dict[str, None] = {}
        with contextlib.suppress(UnicodeDecodeError):
            for _, (cell, *_) in self._matching([column], ()):
                found[cell_text(cell)] = None
                if len(found) == most:
                    break
        return list(found)

    def has_more_lines_than(self, most: int) -> bool:
        if isinstance(self.source, Frame):
            return len(self.source.data) > most
        counts = (sum(map(bool, block.split("\n"))) for _, block in self._blocks(self.source))
        return any(count > most + self.header_line for count in itertools.accumulate(counts))

    def _matching(self, columns: Sequence[int], conditions: Sequence[Condition]) -> Iterator[Row]:
        for line, values in self._candidates(conditions):
            if all(condition(values) for condition in conditions):
                cells: list[Cell] = [cell_of(values[k]) if k < len(values) else "" for k in columns]
                if is_filled(cells):
                    yield line, cells + list(map(cell_of, values[self.width :]))

    def _candidates(self, conditions: Sequence[Condition]) -> Iterator[tuple[int, Sequence[Any]]]:
        if isinstance(self.source, Path):
            return self._records(self.source, max((each.trace for each in conditions), key=len, default=""))
        return self._frame_records(self.source.data, conditions)

    def _frame_records(self, data: Any, conditions: Sequence[Condition]) -> Iterator[tuple[int, Sequence[Any]]]:
        data = data.reset_index(drop=True)
        for condition in conditions:
            column = data.iloc[:, condition.column]
            meeting = [value for value in column.dropna().unique() if condition([value] * self.width)]
            data = data[column.isin(meeting) | column.isna()]
        stride = max(1, _HELD_WHILE_COUNTING // self.width)
        for part in (data.iloc[first : first + stride] for first in range(0, len(data), stride)):
            yield from zip(part.index + 2, (values for _, values in frame_rows(part)), strict=True)

    def _records(self, path: Path, trace: str) -> Iterator[tuple[int, Sequence[Any]]]:
        is_within_quotes = False

        def matters(text: str) -> bool:
            return trace in text.lower() or ('"' in text and text.count('"') % 2 == 1)

        blocks = (numbered for numbered in self._blocks(path) if is_within_quotes or matters(numbered[1]))
        lines = itertools.chain.from_iterable(enumerate(block.split("\n"), first) for first, block in blocks)
        following = (text + "\n" for _, text in lines)  # which a quoted cell may run on into
        for line, text in lines:
            if line > self.header_line and matters(text):
                record, is_within_quotes = itertools.chain([text + "\n"], following), True
                try:
                    cells = next(csv.reader(record, delimiter=self.head.delimiter, skipinitialspace=True))
                except csv.Error as error:
                    raise unclosed(path, line, error) from None
                is_within_quotes = False
                yield line, cells

    def _blocks(self, path: Path) -> Iterator[tuple[int, str]]:
        """Whole lines, many at a time, with the number of the first."""
        with unpacked(path, self.options.sheet) as file:
            encoding = known_encoding(file.read(200), self.options.encoding) or "utf-8"
            file.seek(0)
            is_guess = self.is_encoding_guessed
            stream = io.TextIOWrapper(file, "cp1252" if is_guess else encoding, "replace" if is_guess else "strict")
            size, first = 0, 1
            while block := stream.read(_BLOCK) + stream.readline(_LONGEST_LINE):
                size += len(block)
                if size > limits.SCANNED_BYTES or first > limits.SCANNED_LINES or len(block) >= _BLOCK + _LONGEST_LINE:
                    raise SweepError(
                        f"{path}: larger than the limit of {limits.SCANNED_BYTES // 2**30} GB, "
                        f"{limits.SCANNED_LINES:,} lines or 4 MB in a line. Check that it is the right file."
                    )
                yield first, block.rstrip("\x1a").removesuffix("\n")
                first += block.count("\n")
