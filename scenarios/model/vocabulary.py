"""The names that a file may use, and reading its tables entry by entry in their terms."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from scenarios.errors import SweepError, quote
from scenarios.language.expr import Expr, number, put_in
from scenarios.language.fields import Checker, Entries
from scenarios.language.names import base_of, canonical, split_entry
from scenarios.language.scope import Group, OutOfRangeError, Scope, Shape, TooLargeError, entries_of, pattern_of
from scenarios.model.keys import Key, shapes_of, written_out


@dataclass(frozen=True)
class Declaration:
    """One line of a table, such as `"force[age]" = "beta*sum(C[age, b]*I[b] for b in age)"`, for all its labels."""

    place: str  # in the file
    key: Key
    value: Any  # the text of a syntax tree, a number, or nested lists of those with an item for each label


@dataclass(frozen=True)
class Entry:
    """What a file says of one flat name."""

    key: str  # its place in the file
    value: Any
    scope: Scope


class Vocabulary:
    def __init__(self, check: Checker, groups: Mapping[str, Group], folder: Path) -> None:
        self.check, self.groups, self.folder = check, groups, folder
        self.shapes: dict[str, Shape] = {}
        self.tables: dict[str, str] = {}  # where each name is declared
        self.scope = Scope(groups, self.shapes)
        self.definitions: Mapping[str, Expr] = {}

    def keys(self, table: str, written: Iterable[Any]) -> Iterator[tuple[str, Key]]:
        for text in written:
            try:
                yield f"{table}.{text}", Key.of(str(text), self.groups)
            except SweepError as error:
                self.check.add(f"{table}.{text}", str(error))

    def declare(self, table: str, keys: Iterable[tuple[str, Key]], limit: int) -> list[str]:
        """Take in new names, and return all their entries."""
        shapes = shapes_of(self.check, keys, self.groups)
        if sum(math.prod(len(group.labels) for group in shape) for shape in shapes.values()) > limit:
            self.check.add(table, f"more than the limit of {limit:,} entries. Make the model smaller.")
            self.check.raise_any()
        for name in list(shapes):
            if name in self.tables or name in self.groups:
                used = self.tables.get(name, "groups")
                self.check.add(f"{table}.{name}", f"the name is already used in [{used}]. Rename one of them.")
                del shapes[name]
        self.know(table, shapes)
        return [entry for name, shape in shapes.items() for entry in entries_of(name, shape)]

    def know(self, table: str, shapes: Mapping[str, Shape]) -> None:
        self.shapes |= shapes
        self.tables |= dict.fromkeys(shapes, table)
        for name, shape in shapes.items():
            if shape:
                hint = f"{name} has groups. Name one entry, as in {entries_of(name, shape)[0]}"
                self.check.hints["compartment or definition", name] = f'{hint}, or define a total: all = "sum({name})".'
                self.check.hints["parameter", name] = f"{hint}. To move them all, multiply by a parameter of your own."
            for entry in entries_of(name, shape) if table in ("equations", "inputs") else ():
                self.check.hints["parameter", entry] = (
                    f"{entry} is given by [inputs], so it is no parameter. To scale it, multiply it by one."
                    if table == "inputs"
                    else f'{entry} is a compartment. To vary its start, write [initial] {name} = "{name}0" with a '
                    f"parameter {name}0."
                )

    def declarations(
        self, table: str, raw: Entries, among: Collection[str], kind: str = "", bare: Collection[str] = ()
    ) -> tuple[list[Declaration], dict[str, Any]]:
        """The lines of a table, and the table as a document keeps it.

        The names in `bare` may stand without brackets for all their entries. With no `kind`, unknown names are skipped.
        """
        bases = {base_of(name): None for name in among}
        found, document = [], {}
        for text, value in raw.items():
            place = f"{table}.{text}"
            try:
                key = Key.of(str(text), self.groups)
                if key.name not in bases:
                    if kind:
                        self.check.unknown(place, kind, key.name, bases)
                    continue
                if key.name in bare and not key.subscripts:
                    key = Key.whole(key.name, self.shapes[key.name], self.groups)
                value = written_out(self.check, place, value, list(key.indices.values()), self.folder)
                document[str(text).strip() if split_entry(str(text))[1] else key.name] = value
                found.append(Declaration(place, key, value))
            except SweepError as error:
                self.report(place, error)
        return found, document

    def unroll(self, declarations: Iterable[Declaration]) -> dict[str, Entry]:
        """Each flat name's entry. Where two lines give the same, the one that stands for fewer wins."""
        found: dict[str, tuple[int, Entry]] = {}
        for line in declarations:
            try:
                entries = dict(self._entries_of(line))
            except SweepError as error:
                self.report(line.place, error)
                continue
            for name, entry in entries.items():
                breadth, other = found.get(name, (math.inf, None))
                if other and breadth == len(entries):
                    self.check.add(line.place, f"{name!r} is given twice, here and in {other.key}. Remove one.")
                    break
                if len(entries) < breadth:
                    found[name] = len(entries), entry
        return {name: entry for name, (_, entry) in found.items()}

    def entries(
        self, table: str, raw: Entries, among: Collection[str], kind: str = "", bare: Collection[str] = ()
    ) -> tuple[dict[str, Entry], dict[str, Any]]:
        """The `declarations`, unrolled."""
        declarations, document = self.declarations(table, raw, among, kind, bare)
        return self.unroll(declarations), document

    def report(self, place: str, error: SweepError) -> None:
        self.check.add(place, str(error))
        if isinstance(error, TooLargeError):
            self.check.raise_any()

    def _entries_of(self, line: Declaration) -> Iterator[tuple[str, Entry]]:
        key = line.key
        for scope in self.scope.each(key.indices):
            try:
                name = scope.entry(key.name, key.subscripts)
                yield name, Entry(line.place, picked(line.value, key.indices, scope), scope)
            except OutOfRangeError:  # E[stage + 1] is a key for all but the first
                continue

    def require_all(self, table: str, found: Collection[str], names: Iterable[str]) -> None:
        for name in {base_of(name): name for name in reversed(list(names)) if name not in found}.values():
            whole = pattern_of(base_of(name), self.shapes[base_of(name)])
            self.check.add(f"{table}.{name}", f'is missing. Add it, or a line "{whole}" for all the labels.')

    def listed(self, key: str, raw: Iterable[str], among: Collection[str], kind: str) -> tuple[str, ...]:
        """Flat names. A name without brackets stands for all its entries."""
        names: dict[str, None] = {}
        for text in raw:
            if canonical(text) in among:
                names[canonical(text)] = None
            else:
                names |= dict.fromkeys(self.entries(key, {text: 0}, among, kind, bare=self.shapes)[0])
        return tuple(names)

    def expression(self, entry: Entry) -> Expr:
        """With the definitions written out."""
        return self.expanded(self.check.expression(entry.key, entry.value, entry.scope))

    def expanded(self, expr: Expr) -> Expr:
        return put_in([expr], {name: self.definitions[name] for name in expr.names if name in self.definitions})[0]

    def constant(self, entry: Entry) -> Expr:
        """An expression of parameters alone."""
        expr = self.expression(entry)
        if moving := sorted(name for name in expr.names if self.tables.get(base_of(name)) != "parameters"):
            names = ", ".join(moving[:8])
            self.check.add(entry.key, f"{quote(entry.value)} depends on {names}. Use numbers and parameters only.")
            return number(1)
        return expr

    def single(self, key: str, value: Any) -> Entry:
        return Entry(key, value, self.scope)

    def constants(self, table: str, raw: Entries, among: Collection[str]) -> tuple[dict[str, Expr], dict[str, Any]]:
        """A table of values for compartments, and its document."""
        entries, document = self.entries(table, raw, among, "compartment")
        return {name: self.constant(entry) for name, entry in entries.items()}, document


def picked(value: Any, indices: Iterable[str], scope: Scope) -> Any:
    """The item of nested lists that the indices point to, or the one value that holds for all."""
    for index in indices:
        value = value[scope.bound[index].place] if isinstance(value, list) else value
    return value
