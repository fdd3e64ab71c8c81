"""The names that a file may use, and reading its tables entry by entry in their terms."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from scenarios import limits
from scenarios.errors import SweepError, quote
from scenarios.language import arrays
from scenarios.language.domains import Domain
from scenarios.language.expr import ZERO, Expr, number, put_in
from scenarios.language.fields import Checker, Entries
from scenarios.language.indexing import bound_to, support, with_explicit_sums
from scenarios.language.names import base_of, canonical, split_entry
from scenarios.language.scope import (
    Group,
    OutOfRangeError,
    Scope,
    Shape,
    entry_at,
    pattern_of,
)
from scenarios.language.vectorise import entries_at
from scenarios.model.keys import Key, shapes_of, written_out
from scenarios.tables.sparse import Sparse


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
    """Each entry of a name with groups is a name of its own, such as `I[65+]`. Compare `LoopedVocabulary`."""

    is_looped = False

    def __init__(self, check: Checker, groups: Mapping[str, Group], folder: Path) -> None:
        self.check, self.groups, self.folder = check, groups, folder
        self.shapes: dict[str, Shape] = {}
        self.tables: dict[str, str] = {}  # where each name is declared
        self.listed_places: dict[str, np.ndarray] = {}
        self.scope = Scope(groups, self.shapes, self.listed_places)
        self.definitions: Mapping[str, Expr] = {}

    def keys(self, table: str, written: Iterable[Any]) -> Iterator[tuple[str, Key]]:
        for text in written:
            try:
                yield f"{table}.{text}", Key.of(str(text), self.groups)
            except SweepError as error:
                self.check.add(f"{table}.{text}", str(error))

    def declare(self, table: str, keys: Iterable[tuple[str, Key]]) -> list[str]:
        """Take in new names."""
        shapes = shapes_of(self.check, keys, self.groups)
        for name in list(shapes):
            if name in self.tables or name in self.groups:
                used = self.tables.get(name, "groups")
                self.check.add(f"{table}.{name}", f"the name is already used in [{used}]. Rename one of them.")
                del shapes[name]
        self.shapes |= shapes
        self.tables |= dict.fromkeys(shapes, table)
        return list(shapes)

    def expanded_names(self, table: str, names: Collection[str]) -> list[str]:
        """All the entries of names that have been declared."""
        shapes = {name: self.shapes[name] for name in names}
        self.require_room(table, shapes)
        self.know(table, shapes)
        return [entry for name in names for entry in self.entries_of(name)]

    def require_room(self, table: str, shapes: Mapping[str, Shape]) -> None:
        if sum(map(self.scope.size, shapes)) > (limit := limits.UNROLLED[table]):
            self.check.refuse_size(table, f"more than the limit of {limit:,} entries. Make the model smaller.")

    def entries_of(self, name: str) -> list[str]:
        return self.scope.entries(name)

    def find_sparse(self, declarations: Collection[Declaration]) -> None:
        """Note the entries that each sparse table lists, with those that other lines give it."""
        for table in (line for line in declarations if isinstance(line.value, Sparse)):
            name, places = table.key.name, [table.value.places]
            try:
                if table.value.groups != self.shapes[name] or table.key.subscripts != tuple(table.key.indices):
                    raise SweepError(f'missing = 0 is for a whole name. Write "{pattern_of(name, self.shapes[name])}".')
                for key in (line.key for line in declarations if line.key.name == name and line is not table):
                    places.append(entries_at(name, key.subscripts, self.scope, Domain(key.indices)))
            except SweepError as error:
                self.report(table.place, error)
                self.check.raise_any()
            self.listed_places[name] = np.setdiff1d(np.concatenate(places), -1) if places[1:] else places[0]

    def nonzero_in(self, value: Any, domain: Domain) -> Domain:
        """All its combinations but those for which a sparse table makes a value 0."""
        try:
            if isinstance(value, str):
                tree = with_explicit_sums(self.check.parse(value)[0], bound_to(self.scope, domain.groups))
                if known := support(tree, domain.groups, self.scope):
                    return known.widened(domain.groups)
        except SweepError:  # which reading the value will report
            pass
        return domain

    def _require_listed(self, line: Declaration) -> None:
        """A new value for a sparse parameter must be 0 wherever its table lists nothing."""
        key, domain = line.key, Domain(line.key.indices)
        if isinstance(line.value, list):
            domain = domain.where(np.array(line.value, object).ravel() != 0)
        elif key.indices and line.value in (0, "0"):
            return
        entries = entries_at(key.name, key.subscripts, self.scope, self.nonzero_in(line.value, domain))
        if len(unlisted := np.setdiff1d(entries[entries >= 0], self.listed_places[key.name])):
            entry = entry_at(key.name, self.shapes[key.name], unlisted[0])
            raise SweepError(
                f"{entry} is not listed in its table, so it is always 0. To change it, list it there as 0."
            )

    def know(self, table: str, shapes: Mapping[str, Shape]) -> None:
        self.shapes |= shapes
        self.tables |= dict.fromkeys(shapes, table)
        self.check.parameters |= shapes.keys() if table == "parameters" else set()
        for name, shape in shapes.items():
            if shape:
                first = entry_at(name, shape, self.listed_places.get(name, [0])[0])
                hint = f"{name} has groups. Name one entry, as in {first}"
                self.check.hints["compartment or definition", name] = f'{hint}, or define a total: all = "sum({name})".'
                self.check.hints["parameter", name] = f"{hint}. To move them all, multiply by a parameter of your own."
            for entry in self.entries_of(name) if table in ("equations", "inputs") else ():
                self.check.hints["parameter", entry] = (
                    f"{entry} is given by [inputs], so it is no parameter. To scale it, multiply it by one. Its first "
                    f"knot is {entry[:-1] + ',1]' if shape else entry + '[1]'}."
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
                groups, may_be_sparse = list(key.indices.values()), table == "parameters"
                value = written_out(self.check, place, value, groups, self.folder, may_be_sparse)
                kept = value.to_document() if isinstance(value, Sparse) else value
                document[str(text).strip() if split_entry(str(text))[1] else key.name] = kept
                if key.name in self.listed_places:
                    self._require_listed(Declaration(place, key, value))
                found.append(Declaration(place, key, value))
            except SweepError as error:
                self.report(place, error)
        return found, document

    def by_name(self, declarations: Iterable[Declaration]) -> dict[str, Entry]:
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
        """The `declarations`, by name."""
        declarations, document = self.declarations(table, raw, among, kind, bare)
        return self.by_name(declarations), document

    def report(self, place: str, error: SweepError) -> None:
        self.check.report(place, error)

    def _entries_of(self, line: Declaration) -> Iterator[tuple[str, Entry]]:
        key, value = line.key, line.value.dense().tolist() if isinstance(line.value, Sparse) else line.value
        for scope in self.scope.each(key.indices):
            try:
                name = scope.entry(key.name, key.subscripts)
            except OutOfRangeError:  # E[stage + 1] is a key for all but the first
                continue
            if key.name not in scope.listed or scope.place_of(name) is not None:
                yield name, Entry(line.place, picked(value, key.indices, scope), scope)

    def numbers(self, entries: Mapping[str, Entry], may_be_whole: bool) -> dict[str, Any]:
        """What should be a number for each single entry or, if that `may_be_whole`, for a whole array."""
        return {name: entry.value for name, entry in entries.items()}

    def require_all(self, table: str, found: Mapping[str, Entry], names: Iterable[str]) -> None:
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
                names |= dict.fromkeys(self._names_of(self.entries(key, {text: 0}, among, kind, bare=self.shapes)[0]))
        return tuple(names)

    def _names_of(self, entries: Mapping[str, Entry]) -> Iterable[str]:
        return entries

    def compartments(self, key: str, raw: Iterable[str], among: Collection[str], kind: str) -> tuple[str, ...]:
        return self.listed(key, raw, among, kind)

    def as_written(self, entry: Entry, is_change: bool = False, otherwise: Expr = ZERO) -> Expr:
        """Still naming definitions. `otherwise` is for the entries of an array that the file leaves out."""
        return self.check.expression(entry.key, entry.value, entry.scope, is_change)

    def expanded(self, expr: Expr) -> Expr:
        return put_in([expr], {name: self.definitions[name] for name in expr.names if name in self.definitions})[0]

    def constant(self, entry: Entry, otherwise: Expr = ZERO) -> Expr:
        """An expression of parameters alone."""
        expr = self.of_parameters(entry, self.expanded(self.as_written(entry)))
        if self.is_looped and otherwise is not ZERO:
            expr = self.expanded(self.as_written(entry, otherwise=otherwise))
        return arrays.folded(expr)

    def of_parameters(self, entry: Entry, expr: Expr) -> Expr:
        if moving := sorted(name for name in expr.names if self.tables.get(base_of(name)) != "parameters"):
            names = ", ".join(moving[:8])
            self.check.add(entry.key, f"{quote(entry.value)} depends on {names}. Use numbers and parameters only.")
            return number(1)
        return expr

    def single(self, key: str, value: Any) -> Entry:
        return Entry(key, value, self.scope)

    def constants(self, table: str, raw: Entries, among: Mapping[str, Expr]) -> tuple[dict[str, Expr], dict[str, Any]]:
        """A table of values for compartments, and its document. `among` has those that they have otherwise."""
        entries, document = self.entries(table, raw, among, "compartment")
        return {name: self.constant(entry, among[name]) for name, entry in entries.items()}, document


def picked(value: Any, indices: Iterable[str], scope: Scope) -> Any:
    """The item of nested lists that the indices point to, or the one value that holds for all."""
    for index in indices:
        value = value[scope.bound[index].place] if isinstance(value, list) else value
    return value
