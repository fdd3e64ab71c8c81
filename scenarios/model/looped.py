"""Reading a file's tables without unrolling: a name with groups stays one name, whose value is an array."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from scenarios import limits
from scenarios.errors import SweepError, quote
from scenarios.language import arrays
from scenarios.language.domains import Domain, places_among
from scenarios.language.expr import ZERO, Expr
from scenarios.language.names import base_of
from scenarios.language.scope import Shape, entry_at, pattern_of
from scenarios.language.vectorise import entries_at
from scenarios.model.vocabulary import Declaration, Entry, Vocabulary
from scenarios.tables.sparse import Sparse


@dataclass(frozen=True, eq=False)
class Piece:
    """What one line says of a name: a value for each combination in `domain`, which goes to one of its `places`."""

    line: Declaration
    domain: Domain
    places: np.ndarray

    def without(self, places: np.ndarray) -> Piece:
        is_kept = ~np.isin(self.places, places)
        return Piece(self.line, self.domain.where(is_kept), self.places[is_kept])


@dataclass(frozen=True)
class ArrayEntry(Entry):
    """What a file says of a whole name. The `key` and the `value` are those of its widest line."""

    name: str
    pieces: tuple[Piece, ...]

    @cached_property
    def is_given(self) -> np.ndarray:
        """For each of its entries."""
        given = np.zeros(self.scope.size(self.name), bool)
        for piece in self.pieces:
            given[piece.places] = True
        return given


class LoopedVocabulary(Vocabulary):
    is_looped = True

    def entries_of(self, name: str) -> list[str]:
        return [name]

    def require_room(self, table: str, shapes: Mapping[str, Shape]) -> None:
        sizes = {name: self.scope.size(name) for name in shapes}
        if len(sizes) > (most := limits.UNROLLED[table]):
            self.check.refuse_size(table, f"more than the limit of {most:,} names. Make the model smaller.")
        if table == "equations" and (count := sum(sizes.values())) > limits.COMPARTMENTS:
            self.check.refuse_size(
                table, f"{count:,} compartments pass the limit of {limits.COMPARTMENTS:,}. Make the model smaller."
            )
        for name in (name for name, size in sizes.items() if size > limits.LINKS):
            self.check.refuse_size(
                f"{table}.{name}",
                f"its {sizes[name]:,} entries pass the limit of {limits.LINKS:,}. Make it a product with a table that "
                "has missing = 0, or use fewer labels.",
            )

    def find_sparse(self, declarations: Collection[Declaration]) -> None:
        """A large matrix that is made of sparse ones, such as `M[a, b]/N[a]`, is sparse too."""
        super().find_sparse(declarations)
        lines = [line for line in declarations if isinstance(line.value, str) and len(line.key.indices) > 1]
        lines = [line for line in lines if sum(other.key.name == line.key.name for other in declarations) == 1]
        before = None
        while before != (before := len(self.scope.listed)):
            for line in (line for line in lines if line.key.name not in self.scope.listed):
                key, is_whole = line.key, line.key.subscripts == tuple(line.key.indices)
                if is_whole and self.scope.size(key.name) > limits.UNROLLED["parameters"]:
                    listed = self.nonzero_in(line.value, Domain(key.indices)).listed
                    if listed is not None and len(listed) and tuple(key.indices.values()) == self.shapes[key.name]:
                        self.listed_places[key.name] = listed

    def by_name(self, declarations: Iterable[Declaration]) -> dict[str, Entry]:
        lines: dict[str, list[Piece]] = {}
        for line in declarations:
            try:
                lines.setdefault(line.key.name, []).append(self._piece(line))
            except SweepError as error:
                self.report(line.place, error)
        return {name: self._entry(name, pieces) for name, pieces in lines.items() if pieces}

    def numbers(self, entries: Mapping[str, Entry], may_be_whole: bool) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for name, entry in entries.items():
            assert isinstance(entry, ArrayEntry)
            if not self.shapes[name] or (value := self.as_written(entry)).names:
                found[name] = entry.value  # which says what is wrong with it, if anything
            elif may_be_whole and entry.is_given.all() and value.op == "number":
                found[name] = value.value
            else:
                values, places = arrays.evaluated(value, {}, len(entry.is_given))[:, 0], np.flatnonzero(entry.is_given)
                found |= {self.entry_at(name, place): values[place] for place in places.tolist()}
        return found

    def _piece(self, line: Declaration) -> Piece:
        key, domain, listed = line.key, Domain(line.key.indices), self.scope.listed.get(line.key.name)
        is_whole = key.subscripts == tuple(key.indices) and tuple(key.indices.values()) == self.shapes[key.name]
        if listed is not None and is_whole:
            return Piece(line, Domain(key.indices, listed), np.arange(len(listed)))
        entries = entries_at(key.name, key.subscripts, self.scope, domain)
        domain, entries = domain.where(entries >= 0), entries[entries >= 0]  # E[stage + 1] is all but the first
        places = places_among(listed, entries)
        return Piece(line, domain.where(places >= 0), places[places >= 0])

    def _entry(self, name: str, pieces: list[Piece]) -> ArrayEntry:
        """Where two lines give the same entry, the one that stands for fewer wins."""
        pieces = sorted(pieces, key=lambda piece: -piece.domain.size)
        owners = np.full(self.scope.size(name), -1)
        for count, piece in enumerate(pieces):
            earlier = owners[piece.places]
            for other in (pieces[k] for k in np.unique(earlier[earlier >= 0])):
                if other.domain.size == piece.domain.size:
                    twice = self.entry_at(name, np.intersect1d(piece.places, other.places)[0])
                    self.check.add(
                        piece.line.place, f"{twice!r} is given twice, here and in {other.line.place}. Remove one."
                    )
            owners[piece.places] = count
        kept = [
            each if len(pieces) == 1 else each.without(np.flatnonzero(owners != k)) for k, each in enumerate(pieces)
        ]
        return ArrayEntry(pieces[0].line.place, pieces[0].line.value, self.scope, name, tuple(kept))

    def entry_at(self, name: str, place: int) -> str:
        listed = self.scope.listed.get(name)
        return entry_at(name, self.shapes[name], place if listed is None else listed[place])

    def as_written(self, entry: Entry, is_change: bool = False, otherwise: Expr = ZERO) -> Expr:
        if not isinstance(entry, ArrayEntry):
            return self.array(entry.key, entry.value, Domain({}), is_change)
        parts = [
            (value, piece.places[rows])
            for piece in entry.pieces
            for value, rows in self._parts(piece.line.place, piece.line.value, piece.domain, is_change)
        ]
        return _joined(parts, len(entry.is_given), otherwise)

    def array(self, key: str, value: Any, domain: Domain, is_change: bool = False) -> Expr:
        """A value of a file, with an entry for each combination in the domain."""
        return _joined(list(self._parts(key, value, domain, is_change)), domain.size, ZERO)

    def _parts(self, key: str, value: Any, domain: Domain, is_change: bool) -> Iterator[tuple[Expr, np.ndarray]]:
        """Each different formula in it, and its numbers, with the combinations that they are for."""
        every = np.arange(domain.size)
        if not domain.size:
            return
        if isinstance(value, Sparse):
            yield arrays.constant(np.append(value.values, 0)[places_among(value.places, domain.numbers)]), every
        elif not isinstance(value, list):
            yield self.check.expression(key, value, self.scope, is_change, domain), every
        else:
            items, by_text = np.array(value, object).ravel()[domain.numbers].tolist(), dict[str, list[int]]()
            for row, item in enumerate(items):
                if isinstance(item, str):
                    by_text.setdefault(item, []).append(row)
                elif type(item) is not float or item - item != 0:  # most are plain, and need no closer look
                    items[row] = self.check.number(key, item) or 0.0
            if len(rows := np.setdiff1d(every, [row for rows in by_text.values() for row in rows])):
                yield arrays.constant([items[row] for row in rows.tolist()]), rows
            for text, own in by_text.items():
                part = dataclasses.replace(domain, listed=domain.numbers[own])
                yield self.check.expression(key, text, self.scope, is_change, part), np.array(own)

    def require_all(self, table: str, found: Mapping[str, Entry], names: Iterable[str]) -> None:
        for name in names:
            entry = found.get(name)
            if not isinstance(entry, ArrayEntry) or not entry.is_given.all():
                first = self.entry_at(name, int(entry.is_given.argmin()) if isinstance(entry, ArrayEntry) else 0)
                whole = pattern_of(name, self.shapes[name])
                self.check.add(f"{table}.{first}", f'is missing. Add it, or a line "{whole}" for all the labels.')

    def listed(self, key: str, raw: Iterable[str], among: Collection[str], kind: str) -> tuple[str, ...]:
        """Whole names, and single entries of those of which only a part is meant."""
        names = dict.fromkeys(super().listed(key, raw, among, kind))
        return tuple(name for name in names if base_of(name) == name or base_of(name) not in names)

    def _names_of(self, entries: Mapping[str, Entry]) -> Iterable[str]:
        for name, entry in entries.items():
            assert isinstance(entry, ArrayEntry)
            some = (self.entry_at(name, place) for place in np.flatnonzero(entry.is_given).tolist())
            yield from [name] if entry.is_given.all() else some

    def compartments(self, key: str, raw: Iterable[str], among: Collection[str], kind: str) -> tuple[str, ...]:
        names = self.listed(key, raw, among, kind)
        for name in dict.fromkeys(base_of(name) for name in names if name not in among):
            self.check.add(
                key,
                f"in a model this large, list all of {quote(name)} or none. Give the others another name.",
            )
        return tuple(name for name in names if name in among)


def _joined(parts: list[tuple[Expr, np.ndarray]], size: int, otherwise: Expr) -> Expr:
    """An array from values at distinct places. All its numbers make one constant, however many lines they came from."""
    numbers, is_number = np.zeros(size), np.zeros(size, bool)
    for value, places in parts:
        if not value.names:
            numbers[places], is_number[places] = arrays.evaluated(value, {})[:, 0], True
    formulas = [(value, places) for value, places in parts if value.names]
    if sum(len(places) for _, places in parts) < size:
        result = (
            arrays.placed(arrays.constant(numbers[is_number]), np.flatnonzero(is_number), size, otherwise)
            if is_number.any()
            else otherwise
        )
    elif is_number.any():
        result = arrays.constant(numbers)
    else:
        value, places = formulas.pop(0)
        sources = np.zeros(size, int)
        sources[places] = np.arange(len(places))
        result = arrays.take(value, sources, len(places))
    for value, places in formulas:
        result = arrays.placed(value, places, size, result)
    return arrays.folded(result)
