"""Reading `[cases]`: named rows of parameter values, written out or in a table."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from scenarios.errors import SweepError, nearest, quote
from scenarios.language.fields import Entries, Texts
from scenarios.library import locate_table
from scenarios.model.parameters import Parameter, read_values
from scenarios.model.vocabulary import Vocabulary
from scenarios.tables.cells import is_gap, number_readings
from scenarios.tables.sheets import TableOptions
from scenarios.tables.table import Table, loose, match_name, read_table

_NAME_COLUMNS = ("case", "name", "scenario", "label")


class _CasesFile(TableOptions):
    ignore: Texts = []


def read_cases(words: Vocabulary, raw: Entries, parameters: Mapping[str, Parameter]) -> dict[str, Any]:
    """Each case's own values. A parameter that a case leaves out keeps the scenario's value."""
    check = words.check
    if "file" in raw and not isinstance(raw["file"], Mapping):
        options = check.table("cases", _CasesFile, raw)
        if options.file is None:
            return {}
        try:
            table = read_table(locate_table(options.file, words.folder), options, [*parameters, *_NAME_COLUMNS])
            raw = _rows(table, parameters, options.ignore)
        except SweepError as error:
            check.add("cases.file", str(error))
            return {}
    cases = {}
    for name, row in raw.items():
        if isinstance(row, Mapping):
            cases[str(name)] = read_values(words, f"cases.{name}", row, parameters)
        else:
            check.add(f"cases.{name}", 'write each case as name = { eta = 0.5 }, or give file = "cases.csv".')
    return cases


def _rows(table: Table, parameters: Mapping[str, Parameter], ignore: list[str]) -> dict[str, dict[str, float]]:
    columns, naming = {}, []
    for place, title in enumerate(table.header):
        found = match_name(title, parameters)
        if match_name(title, ignore) or all(row[place] == "" for _, row in table.rows):
            continue
        if len(found) > 1 or (found and found[0] in columns):
            raise SweepError(
                f"{table.path}: the column {quote(title)} is ambiguous. Name each parameter once, exactly."
            )
        if found:
            columns[found[0]] = _values(table, place)
        elif loose(title) in _NAME_COLUMNS or (place == 0 and (not title or _is_text(table, place))):
            naming.append(place)
        elif not _is_text(table, place):  # numbers under an unknown name are likely a misspelt parameter
            raise SweepError(
                f"{table.path}: the column {quote(title)} is not a parameter. {nearest(title, parameters)} "
                f'Call it "case" if it names the rows, or leave it out with ignore = [{quote(title)}].'
            )
    numbered = [str(count) for count in range(1, len(table.rows) + 1)]
    named_by = min(naming, key=lambda place: loose(table.header[place]) not in _NAME_COLUMNS, default=0)
    rows: dict[str, dict[str, float]] = {}
    for index, name in enumerate(table.texts(named_by) if naming else numbered):
        if not name or name in rows:
            table.fail(
                table.rows[index][0], named_by, f"{quote(name)} is empty or repeated. Give each case its own name."
            )
        rows[name] = {key: values[index] for key, values in columns.items() if not math.isnan(values[index])}
    return rows


def _is_text(table: Table, place: int) -> bool:
    return not any(number_readings(row[place]) for _, row in table.rows)


def _values(table: Table, place: int) -> np.ndarray:
    for line, row in table.rows:
        if is_gap(row[place]) and row[place] not in ("", "-"):
            table.fail(line, place, f"{quote(row[place])} is no value. Leave it empty to keep the scenario's own.")
    return table.numbers(place)
