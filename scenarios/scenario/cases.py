"""Reading `[cases]`: named rows of parameter values, written out or in a table."""

import difflib
import math
from collections.abc import Mapping
from typing import Any

from scenarios.errors import SweepError, nearest, quote, warn
from scenarios.language.fields import Entries
from scenarios.model.parameters import Parameter, read_values
from scenarios.scenario.columns import ColumnsFile, is_text, parameter_columns
from scenarios.scenario.offers import Offers
from scenarios.tables.reading import read_table
from scenarios.tables.sources import is_frame
from scenarios.tables.table import Table, loose

_NAME_COLUMNS = ("case", "name", "scenario", "label")
_REMARK_COLUMNS = ("note", "remark", "comment", "description", "source")


def read_cases(offers: Offers, raw: Entries, parameters: Mapping[str, Parameter], notes: list[str]) -> dict[str, Any]:
    """Each case's own values. A parameter that a case leaves out keeps the scenario's value."""
    words, check = offers.words, offers.words.check
    if "file" in raw and (is_frame(raw["file"]) or not isinstance(raw["file"], Mapping)):
        options, titles = check.table("cases", ColumnsFile, raw), offers.titles(parameters)
        if options.file is None:
            return {}
        try:
            table = read_table(options.source(words.folder), options, [*titles, *_NAME_COLUMNS], has_numbers=False)
            notes += table.notes
            raw = _rows(table, titles, options.ignore, notes)
        except SweepError as error:
            check.add("cases.file", str(error))
            return {}
    cases, settable = {}, {**parameters, **offers.offered}
    for name, row in raw.items():
        if isinstance(row, Mapping):
            cases[str(name)] = read_values(words, f"cases.{name}", offers.renamed(row), settable)
        else:
            check.add(f"cases.{name}", 'write each case as name = { eta = 0.5 }, or give file = "cases.csv".')
    return cases


def _rows(table: Table, titles: Mapping[str, str], ignore: list[str], notes: list[str]) -> dict[str, dict[str, float]]:
    others: list[int] = []
    columns = parameter_columns(table, titles, ignore, others.append)
    naming = [place for place in others if loose(table.header[place]) in _NAME_COLUMNS]
    naming += [0] if 0 in others and (not table.header[0] or is_text(table, 0)) else []
    for place in others:
        if place not in naming[:1]:
            notes.append(_skipped(table, place, titles, is_name=place in naming))
    names = table.texts(naming[0]) if naming else [str(count) for count in range(1, len(table.rows) + 1)]
    rows: dict[str, dict[str, float]] = {}
    for index, name in enumerate(names):
        if not name or name in rows:
            fault = f"{quote(name)} is empty or repeated. Give each case its own name."
            table.fail(table.rows[index][0], naming[0], fault)
        rows[name] = {key: values[index] for key, values in columns.items() if not math.isnan(values[index])}
    return rows


def _skipped(table: Table, place: int, titles: Mapping[str, str], is_name: bool) -> str:
    """A note on a column of words. One of numbers, or with nearly a parameter's name, is likely misspelt."""
    title = table.header[place]
    silencer = f"leave it out with ignore = [{quote(title)}]."
    is_remark = is_name or loose(title).removesuffix("s") in _REMARK_COLUMNS
    if not is_name and (not is_text(table, place) or difflib.get_close_matches(title, titles, cutoff=0.8)):
        raise SweepError(
            f"{table.path}: the column {quote(title)} is not a parameter. {nearest(title, titles)} "
            f'Call it "case" if it names the rows, or {silencer}'
        )
    note = f"{table.path}: the column {quote(title)} is text and no parameter, so it was not used."
    if not is_remark:
        warn(f"{note} Correct its name, or {silencer}")
    return note
