"""A table that lists only some of its entries, and the forms in which a document keeps one."""

from __future__ import annotations

import base64
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from scenarios import limits
from scenarios.errors import SweepError, quote
from scenarios.language.fields import to_number
from scenarios.language.scope import Group, size_of

_READABLE = 2_000  # entries. More would make the attributes of a store slow to read, and nobody would read them.


@dataclass(frozen=True, eq=False)
class Sparse:
    groups: tuple[Group, ...]
    places: np.ndarray  # among all the entries, in rising order
    values: np.ndarray
    missing: float = 0.0  # the value of the others

    @classmethod
    def of(cls, groups: Sequence[Group], places: np.ndarray, values: np.ndarray, missing: float = 0.0) -> Sparse:
        """From entries in any order."""
        require_few_links(len(places))
        order = np.argsort(places, kind="stable")
        table = cls(tuple(groups), places[order], np.asarray(values, float)[order], missing)
        if len(twice := np.flatnonzero(np.diff(table.places) == 0)):
            raise SweepError(f"{named(groups, table.places[twice[0]])} is given twice. Keep one.")
        if not np.isfinite(table.values).all():
            place = table.places[np.isfinite(table.values).argmin()]
            raise SweepError(f"the value for {named(groups, place)} must be a finite number.")
        return table if len(places) else cls(table.groups, np.zeros(1, int), np.full(1, missing), missing)

    @classmethod
    def from_scipy(cls, groups: Sequence[Group], matrix: Any) -> Sparse:
        if matrix.shape != (shape := _shape(groups)):
            names = " by ".join(group.name for group in groups)
            raise SweepError(f"the matrix has the shape {matrix.shape}, and {names} is {shape}. Give one that fits.")
        if matrix.dtype.kind not in "biuf":
            raise SweepError("the matrix must hold real numbers.")
        require_few_links(matrix.nnz)
        entries = matrix.tocoo(copy=True)
        entries.sum_duplicates()  # which is what scipy means by them
        return cls.of(groups, np.ravel_multi_index(entries.coords, shape), entries.data)

    @classmethod
    def from_document(cls, groups: Sequence[Group], table: Mapping[str, Any]) -> Sparse:
        missing = to_number(table["missing"])
        if table.keys() == {"missing", "rows"} and isinstance(table["rows"], list | tuple):
            rows = [_row(groups, count, row) for count, row in enumerate(table["rows"], 1)]
            return cls.of(groups, np.array([x for x, _ in rows], int), np.array([x for _, x in rows]), missing)
        if table.keys() == {"missing", "packed"}:
            return cls.of(groups, *_unpacked(table["packed"], size_of(tuple(groups))), missing)
        raise SweepError(
            'give the table as { file = "links.csv", missing = 0 }, or { rows = [["A", "B", 1]], missing = 0 }.'
        )

    def to_document(self) -> dict[str, Any]:
        if len(self.places) > _READABLE:
            data = np.diff(self.places, prepend=0).astype("<i8").tobytes() + self.values.astype("<f8").tobytes()
            return {"missing": self.missing, "packed": base64.b64encode(zlib.compress(data, 1)).decode()}
        places = zip(self.groups, np.unravel_index(self.places, _shape(self.groups)), strict=True)
        labels = ([group.labels[k] for k in own] for group, own in places)
        return {"missing": self.missing, "rows": list(map(list, zip(*labels, self.values.tolist(), strict=True)))}

    def dense(self) -> np.ndarray:
        require_few_entries(self.groups)
        array = np.full(_shape(self.groups), self.missing)
        array.flat[self.places] = self.values
        return array


def _shape(groups: Sequence[Group]) -> tuple[int, ...]:
    return tuple(len(group.labels) for group in groups)


def named(groups: Sequence[Group], place: int) -> str:
    places = zip(groups, np.unravel_index(place, _shape(groups)), strict=True)
    return ", ".join(f"{group.name} {quote(group.labels[k])}" for group, k in places)


def _row(groups: Sequence[Group], count: int, row: Any) -> tuple[int, float]:
    try:
        if not isinstance(row, list | tuple) or len(row) != len(groups) + 1:
            raise SweepError(f"needs a label of {' and of '.join(group.name for group in groups)}, and then a number.")
        places = [group.place_of(label) for group, label in zip(groups, row, strict=False)]
        return int(np.ravel_multi_index(places, _shape(groups))), to_number(row[-1])
    except SweepError as error:
        raise SweepError(f"row {count}, {quote(row)}: {error}") from None


def _unpacked(text: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    try:
        stream = zlib.decompressobj()
        data = np.frombuffer(stream.decompress(base64.b64decode(text), 16 * limits.LINKS + 1), "<i8").reshape(2, -1)
        places = np.cumsum(data[0])
        if stream.eof and places.min() >= 0 and places.max() < size:
            return places, data[1].view("<f8")
    except (TypeError, ValueError, zlib.error):
        pass
    raise SweepError("the packed table is damaged, or its groups have changed. Give it as a file again.")


def require_few_links(count: int) -> None:
    if count > limits.LINKS:
        raise SweepError(f"it lists more than the limit of {limits.LINKS:,} links. Leave out the weakest.")


def require_few_entries(groups: Sequence[Group]) -> None:
    if (size := size_of(tuple(groups))) > limits.LINKS:
        raise SweepError(
            f"its {size:,} entries pass the limit of {limits.LINKS:,}. In [parameters], list only those that are not "
            "0, with missing = 0."
        )
