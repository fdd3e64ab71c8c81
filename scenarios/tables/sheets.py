"""A CSV, TSV or xlsx file, or a frame, as rows of cells, in each way it could be split."""

import csv
import dataclasses
import io
import numbers
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time
from pathlib import Path
from typing import Any

from scenarios import limits
from scenarios.errors import SweepError, nearest, quote, warned
from scenarios.tables.cells import Cell, tidy
from scenarios.tables.sources import ZIP, Frame, Source, TableOptions, unpacked
from scenarios.tables.text import decode

Row = tuple[int, list[Cell]]  # the line number, and the cells

# Up to these a table is read in full. Of a larger one the head is read first, to choose what to keep.
_SMALL_BYTES, _SMALL_CELLS = 2**20, 200_000
_HEAD_LINES = 120  # room for notes, a header, and enough rows to tell the layout
_ZEROS = 0, time(0)  # the second under a format for dates
_CALCULATE = "Open the workbook in a spreadsheet, let it recalculate everything, and save it."
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class Sheet:
    rows: list[Row]
    name: str = ""
    delimiter: str = ""
    guessed_encoding: bool = False
    is_head: bool = False  # only the first rows of a large table
    counts_from_1904: bool = False  # as workbooks from older Macs number their dates
    advice: str = ""  # for the end of any error about it


def too_many_cells(source: Source, fix: str = "Remove what is not needed.") -> SweepError:
    return SweepError(f"{source}: more than the limit of {limits.TABLE_CELLS:,} cells. {fix}")


def read_sheets(source: Source, options: TableOptions, head_will_do: bool = False) -> list[Sheet]:
    """The sheets of a workbook, or a text file split on each likely delimiter."""
    if isinstance(source, Frame):
        return [_frame_sheet(source, head_will_do)]
    with unpacked(source, options.sheet) as file:
        data = file.read(_SMALL_BYTES + 1)
        is_head = head_will_do and len(data) > _SMALL_BYTES and not data.startswith((ZIP, _OLD_EXCEL))
        data += b"" if is_head else file.read(limits.TABLE_BYTES)
    if len(data) > limits.TABLE_BYTES:
        limit = limits.TABLE_BYTES // 2**20
        raise SweepError(f"{source}: larger than the limit of {limit} MB. Check that it is the right file.")
    if data.startswith(_OLD_EXCEL):
        raise SweepError(f"{source}: an old or password-protected Excel file. Save it as .xlsx or CSV.")
    if data.startswith(ZIP):
        return _workbook(source, data, options.sheet)
    text, guessed = decode(data, str(source), options.encoding, is_whole=not is_head)
    if is_head:
        text = "\n".join(text.split("\n", _HEAD_LINES)[:-1])
    return [Sheet(rows, "", mark, guessed, is_head) for mark, rows in _splits(source, text)]


def _splits(path: Path, text: str) -> Iterator[tuple[str, list[Row]]]:
    if declared := re.match(r'"?sep=(.)"?\n', text):
        text, delimiters = "\n" + text[declared.end() :], [declared[1]]
    else:
        delimiters = [mark for mark in "\t;,|" if mark in text] + ["\x1f", " "]  # the last two: one column, aligned
    if any(text.count(mark) + text.count("\n") > limits.TABLE_CELLS for mark in delimiters if mark != " "):
        raise too_many_cells(path)
    for mark in (mark for mark in delimiters if text.count(mark) <= limits.TABLE_CELLS):
        reader = csv.reader(io.StringIO(text), delimiter=mark, skipinitialspace=True)
        try:
            rows: list[Row] = [(reader.line_num, [tidy(cell) for cell in row]) for row in reader]
        except csv.Error as error:
            raise unclosed(path, reader.line_num, error) from None
        yield mark, [row for row in rows if is_filled(row[1])]


def unclosed(path: Path, line: int, error: csv.Error) -> SweepError:
    return SweepError(f"{path}, line {line}: {error}. Look for an unclosed quote.")


def is_filled(cells: Sequence[Cell]) -> bool:
    return any(cell != "" for cell in cells)


def _frame_sheet(frame: Frame, head_will_do: bool) -> Sheet:
    data = frame.data
    is_head = head_will_do and data.size > _SMALL_CELLS
    if data.size > limits.TABLE_CELLS and not is_head:
        raise too_many_cells(frame)
    body = frame_rows(data.head(_HEAD_LINES) if is_head else data)
    rows = [(1, list(map(cell_of, data.columns))), *((line, list(map(cell_of, values))) for line, values in body)]
    return Sheet([row for row in rows if is_filled(row[1])], is_head=is_head)


def frame_rows(data: Any) -> Iterator[tuple[int, Sequence[Any]]]:
    """Numbered as the lines of the frame's CSV file would be."""
    return enumerate(data.astype(object).where(data.notna(), None).itertuples(index=False, name=None), 2)


def _workbook(path: Path, data: bytes, wanted: str | None) -> list[Sheet]:
    import openpyxl

    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        if sum(item.file_size for item in archive.infolist()) > 4 * limits.TABLE_BYTES:
            raise ValueError("it unpacks to more than the limit")
        # openpyxl reports this flag as set wherever it is absent.
        indexes = (archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
        is_stale = any(re.search(rb"""fullCalcOnLoad=["'](1|true)""", index) for index in indexes)
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which are not read
            book, formulas = (openpyxl.load_workbook(io.BytesIO(data), True, data_only=only) for only in (True, False))
            read = [
                _sheet(path, sheet, formulas[sheet.title], is_stale)
                for sheet in book.worksheets
                if sheet.title == wanted or (wanted is None and sheet.sheet_state == "visible")
            ]
    except SweepError:
        raise
    except Exception as error:  # openpyxl has no error class of its own for a damaged file
        raise SweepError(f"{path}: not a readable .xlsx file ({error}). Save it again as .xlsx or CSV.") from None
    if not read:
        raise SweepError(f"{path}: there is no sheet {quote(wanted)}. {nearest(wanted or '', book.sheetnames)}")
    warned(diagnostic for _, diagnostic in read if diagnostic)
    return [dataclasses.replace(sheet, counts_from_1904=book.epoch.year == 1904) for sheet, _ in read]


def _sheet(path: Path, values: Any, formulas: Any, is_stale: bool) -> tuple[Sheet, str]:
    """A sheet, and any warning about it. A formula that was never calculated keeps its text, so that it is an error.

    openpyxl saves such a formula with no value. XlsxWriter saves it with 0, and marks the workbook as stale.
    """
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some programs record too small an extent
    rows: list[Row] = []
    count, results = 0, defaultdict[int, list[tuple[list[Cell], Any, Any]]](list)  # of the formulas, by column
    for line, (row, written) in enumerate(zip(values.iter_rows(), formulas.iter_rows(), strict=True), 1):
        if (count := count + len(row)) > limits.TABLE_CELLS:
            raise too_many_cells(path, "Save it as CSV, of which only the rows and columns in use count.")
        rows.append((line, cells := [cell_of(cell.value) for cell in row]))
        for column, (cell, formula) in enumerate(zip(row, written, strict=True)):
            if formula.data_type == "f":
                results[column].append((cells, cell, formula))
    zeros = {column for column, found in results.items() if all(cell.value in _ZEROS for _, cell, _ in found)}
    advice = diagnostic = ""
    for column, found in results.items():
        for cells, cell, formula in found:
            has_no_value = cell.value is None and cell.data_type not in ("s", "str")  # one that gave "" is a gap
            if has_no_value or (is_stale and column in zeros):
                cells[column] = cell_of(getattr(formula.value, "text", formula.value) or "=")
                advice = advice or f" Formulas such as that in {formula.coordinate} were never calculated. {_CALCULATE}"
    if results and zeros == results.keys() and not advice and sum(map(len, results.values())) > 2:
        diagnostic = f"{path}, sheet {quote(values.title)}: every formula is 0, as if never calculated. {_CALCULATE}"
    return Sheet([row for row in rows if is_filled(row[1])], values.title, advice=advice), diagnostic


def cell_of(value: Any) -> Cell:
    if isinstance(value, str):
        return tidy(value)
    if isinstance(value, datetime):
        return datetime.combine(value.date(), value.time())  # without a time zone
    if isinstance(value, date):
        return datetime(value.year, value.month, value.day)
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else tidy(str(value))
