"""Matching the cells of a table with the labels of a group, however they were typed or saved."""

import re
import unicodedata
from collections import Counter
from datetime import datetime

from scenarios.language.scope import Group, Label
from scenarios.tables.cells import Cell, cell_text, date_readings, number_readings

_TOTALS = ("total", "totals", "sum", "all", "allages")


def _loose(label: Label) -> str:
    text = unicodedata.normalize("NFKC", str(label)).casefold()
    return re.sub(r"[\s_]", "", re.sub(r"[−–—‐‑]|(?<=\d)( to |[ _])(?=\d)", "-", text))


def _as_r_name(label: Label) -> str:
    """R writes the column 0-19 as X0.19."""
    return re.sub(r"^(?=[^a-z])", "x", re.sub(r"\W", ".", str(label).casefold()))


def is_total(cell: Cell) -> bool:
    return isinstance(cell, str) and _loose(cell).rstrip(":") in _TOTALS


class Matcher:
    """The place in a group of the label that a cell means, or None."""

    def __init__(self, group: Group) -> None:
        self.group = group
        self._exact = {str(label): place for place, label in enumerate(group.labels)}
        self._found: dict[Cell, int | None] = {}
        self._loose: dict[str, int] = {}
        for spell in (_as_r_name, _loose):
            counts = Counter(map(spell, group.labels))
            self._loose |= {spell(label): k for k, label in enumerate(group.labels) if counts[spell(label)] == 1}

    def __call__(self, cell: Cell) -> int | None:
        if cell not in self._found:  # a long table has each label many times
            self._found[cell] = self._place_of(cell)
        return self._found[cell]

    def _place_of(self, cell: Cell) -> int | None:
        text = cell_text(cell)
        if text in self._exact:
            return self._exact[text]
        spellings = [text]
        if self.group.is_numbered:
            spellings += map(cell_text, number_readings(cell).values())
        elif moment := _mangled(cell):
            parts = (moment.month, moment.day), (moment.day, moment.month), (moment.month, moment.year % 100)
            spellings += [f"{first}-{last}" for first, last in parts[: 2 + (moment.day == 1)] if first < last]
        found = {self._loose[key] for key in map(_loose, spellings) if key in self._loose}
        return found.pop() if len(found) == 1 else None


def _mangled(cell: Cell) -> datetime | None:
    """The date that a spreadsheet has made of an age band: 5-9 becomes 9 May, and 10-14 October 2014."""
    if isinstance(cell, datetime):
        return cell
    if isinstance(cell, str) and re.fullmatch(r"\d\d?-[A-Za-z]{3}|[A-Za-z]{3}-\d\d?", cell):
        return date_readings(f"{cell}-2000").get("dmy")
    return None
