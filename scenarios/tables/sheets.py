"""A CSV, TSV or xlsx file as rows of cells, in each way it could be split."""

import csv
import io
import re
import warnings
import zipfile
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any, Literal

from scenarios import limits
from scenarios.errors import SweepError, nearest, quote
from scenarios.language.fields import Schema
from scenarios.tables.cells import Cell, tidy
from scenarios.tables.text import decode, read_bytes

Row = tuple[int, list[Cell]]  # the line number, and the cells


class TableOptions(Schema):
    """What settles a table that can be read in more than one way."""

    file: str | Path | None = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy"] | None = None


@dataclass(frozen=True)
class Sheet:
    rows: list[Row]
    name: str = ""
    delimiter: str = ""
    guessed_encoding: bool = False


def read_sheets(path: Path, options: TableOptions) -> list[Sheet]:
    """The sheets of a workbook, or a text file split on each likely delimiter."""
    data = read_bytes(path, limits.TABLE_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise SweepError(f"{path}: an old or password-protected Excel file. Save it as .xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        return _workbook(path, data, options.sheet)
    text, guessed = decode(data, str(path), options.encoding)
    if declared := re.match(r'"?sep=(.)"?\n', text):
        text, delimiters = "\n" + text[declared.end() :], [declared[1]]
    else:
        delimiters = [mark for mark in "\t;,|" if mark in text] + ["\x1f", " "]  # the last two: one column, aligned
    sheets = []
    for mark in delimiters:
        reader = csv.reader(io.StringIO(text), delimiter=mark, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [tidy(cell) for cell in row]) for row in reader]
        except csv.Error as error:
            raise SweepError(f"{path}, line {reader.line_num}: {error}. Look for an unclosed quote.") from None
        sheets.append(Sheet(_filled(path, rows), delimiter=mark, guessed_encoding=guessed))
    return sheets


def _filled(path: Path, rows: list[Any]) -> list[Row]:
    if sum(len(cells) for _, cells in rows) > limits.TABLE_CELLS:
        raise SweepError(f"{path}: more than the limit of {limits.TABLE_CELLS:,} cells. Remove what is not needed.")
    return [(line, cells) for line, cells in rows if any(cell != "" for cell in cells)]


def _workbook(path: Path, data: bytes, wanted: str | None) -> list[Sheet]:
    import openpyxl

    try:
        if sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist()) > 4 * limits.TABLE_BYTES:
            raise ValueError("it unpacks to more than the limit")
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which are not read
            book, formulas = (openpyxl.load_workbook(io.BytesIO(data), True, data_only=only) for only in (True, False))
            found = {
                sheet.title: _sheet_rows(sheet, formulas[sheet.title])
                for sheet in book.worksheets
                if sheet.title == wanted or (wanted is None and sheet.sheet_state == "visible")
            }
    except Exception as error:  # openpyxl has no error class of its own for a damaged file
        raise SweepError(f"{path}: not a readable .xlsx file ({error}). Save it again as .xlsx or CSV.") from None
    if not found:
        raise SweepError(f"{path}: there is no sheet {quote(wanted)}. {nearest(wanted or '', book.sheetnames)}")
    return [Sheet(_filled(path, rows), name) for name, rows in found.items()]


def _sheet_rows(values: Any, formulas: Any) -> list[Row]:
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some programs record too small an extent
    # A formula that was never calculated has no value. Its text is kept, so that it is an error and not a gap.
    return [
        (line, [_cell(formula if value is None else value) for value, formula in zip(row, written, strict=True)])
        for line, (row, written) in enumerate(zip(values.values, formulas.values, strict=True), 1)
    ]


def _cell(value: Any) -> Cell:
    if isinstance(value, datetime):
        return value
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else tidy(str(value))
