"""Reading `[groups]`: the labels of each."""

import numbers
import re
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from scenarios import limits
from scenarios.errors import SweepError, quote
from scenarios.language.fields import Checker, Entries, to_number
from scenarios.language.names import label_key
from scenarios.language.scope import Group, Label
from scenarios.tables.labels import is_total
from scenarios.tables.reading import read_table, without_units
from scenarios.tables.sources import TableOptions


class ColumnOptions(TableOptions):
    column: str | None = None


def read_groups(check: Checker, raw: Entries, folder: Path) -> dict[str, Group]:
    groups, written = {}, check.named("groups", raw)
    for name, entry in written.items():
        key = f"groups.{name}"
        try:
            if isinstance(entry, Mapping):
                entry = _from_file(name, check.table(key, ColumnOptions, entry), folder)
            groups[name] = Group(name, _labels(entry))
            if taken := [label for label in groups[name].labels if label in written]:
                raise SweepError(f"the label {quote(taken[0])} is also the name of a group. Rename one of them.")
        except SweepError as error:
            check.add(key, str(error))
    return groups


def _from_file(name: str, options: ColumnOptions, folder: Path) -> list[Any]:
    if options.file is None:
        raise SweepError('needs a list of labels, a count, or { file = "people.csv", column = "age" }.')
    table = read_table(options.source(folder), options, [options.column or name], has_numbers=False)
    table = without_units(table)
    place = table.find(options.column or name)
    for line, cells in table.rows:
        if isinstance(cells[place], datetime):
            table.fail(
                line, place, "a spreadsheet has made a date of this label. Format the column as text and retype it."
            )
    labels = [text for text in dict.fromkeys(table.texts(place)) if not is_total(text)]
    are_whole = all(re.fullmatch("0|[1-9][0-9]{0,8}", text) for text in labels)
    return list(map(int, labels)) if are_whole else labels


def _labels(entry: Any) -> tuple[Label, ...]:
    if isinstance(entry, numbers.Integral) and not isinstance(entry, bool):
        entry = range(1, min(int(entry), limits.LABELS + 1) + 1)
    elif not isinstance(entry, list | tuple | range) and np.ndim(entry) != 1:
        raise SweepError(f'{quote(entry)} must be a list of labels, such as ["young", "old"], or a count.')
    if not 1 <= len(entry) <= limits.LABELS:
        raise SweepError(f"a group needs from 1 to the limit of {limits.LABELS:,} labels. Change it.")
    labels = list(map(_label, entry))
    if any(isinstance(label, str) for label in labels):
        labels = list(map(str, labels))
    seen: dict[str, Label] = {}
    for label in labels:
        if label_key(label) in seen:
            raise SweepError(
                f"the labels {quote(seen[label_key(label)])} and {quote(label)} are too alike. Rename one."
            )
        seen[label_key(label)] = label
    return tuple(labels)


def _label(item: Any) -> Label:
    if isinstance(item, str):
        if not 0 < len(item.strip()) <= limits.NAME_LENGTH:
            raise SweepError(f"the label {quote(item)} must have from 1 to {limits.NAME_LENGTH} characters.")
        return str(item)
    try:
        value = to_number(item)
    except SweepError:
        raise SweepError(f"the label {quote(item)} must be text in quotes, or a number.") from None
    return int(value) if value.is_integer() and abs(value) < 2**53 else value
