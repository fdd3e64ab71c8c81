"""Keys that stand for many entries, such as `S[age]` and `C[a in age, b in age]`, and the values that go with them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from scenarios.errors import SweepError, quote
from scenarios.language.fields import Checker, Number
from scenarios.language.names import canonical, label_key, objection, split_entry, unquoted
from scenarios.language.scope import Group, Shape, index_named, pattern_of
from scenarios.model.groups import ColumnOptions
from scenarios.tables.arrays import read_array
from scenarios.tables.sparse import Sparse

_ALIAS = re.compile(r"(\w+)\s+in\s+(\w+)")


class _ArrayOptions(ColumnOptions):
    row: str | None = None
    missing: Number | None = None


@dataclass(frozen=True)
class Key:
    name: str
    subscripts: tuple[str, ...]
    indices: Mapping[str, Group]  # those that run over their labels

    @classmethod
    def of(cls, text: str, groups: Mapping[str, Group]) -> Key:
        name, written = split_entry(text)
        subscripts, indices = [], {}
        for place, subscript in enumerate(written):
            if alias := _ALIAS.fullmatch(subscript):
                subscript, group = canonical(alias[1]), canonical(alias[2])
                if group not in groups:
                    raise SweepError(f"unknown group {quote(group)}. Add it to [groups].")
                indices[subscript] = groups[group]
            elif (index := index_named(subscript)) in groups:
                if written.count(subscript) > 1:  # each runs by itself, and the name would not say which is meant
                    subscript = f"__{place}"
                indices[index_named(subscript) or ""] = groups[index or ""]
            subscripts.append(subscript)
        return cls(name, tuple(subscripts), indices)

    @classmethod
    def whole(cls, name: str, shape: Shape, groups: Mapping[str, Group]) -> Key:
        return cls.of(pattern_of(name, shape), groups)

    def group_at(self, place: int) -> Group | None:
        return self.indices.get(index_named(self.subscripts[place]) or "")


def shapes_of(check: Checker, keys: Iterable[tuple[str, Key]], groups: Mapping[str, Group]) -> dict[str, Shape]:
    """The groups of each name that the keys declare. Each key comes with its place in the file."""
    by_name: dict[str, list[tuple[str, Key]]] = {}
    for place, key in keys:
        if reason := objection(key.name):
            check.add(place, reason)
        else:
            by_name.setdefault(key.name, []).append((place, key))
    shapes = {}
    for name, uses in by_name.items():
        place, longest = max(uses, key=lambda use: len(use[1].subscripts))
        alike = [key for _, key in uses if len(key.subscripts) == len(longest.subscripts)]
        try:
            shapes[name] = tuple(_group_at(alike, k, groups) for k in range(len(longest.subscripts)))
        except SweepError as error:
            check.add(place, str(error))
    return shapes


def _group_at(keys: Sequence[Key], place: int, groups: Mapping[str, Group]) -> Group:
    """The largest that is named there or, where every key has a label, the only one that has them all."""
    if named := [group for key in keys if (group := key.group_at(place))]:
        return max(named, key=lambda group: len(group.labels))
    labels = {label_key(unquoted(key.subscripts[place])) for key in keys}
    fitting = [group for group in groups.values() if labels <= group.places.keys()]
    exact = [group for group in fitting if len(group.labels) == len(labels)]
    if len(exact or fitting) == 1:
        return (exact or fitting)[0]
    if fitting:
        raise SweepError(f"its labels could be of {' or '.join(g.name for g in fitting)}. Name the group in one key.")
    choices = f"Choose from: {', '.join(groups)}." if groups else 'Add it, as in [groups] age = ["young", "old"].'
    raise SweepError(f"unknown group {quote(keys[0].subscripts[place])}. {choices}")


def written_out(
    check: Checker, key: str, value: Any, groups: Sequence[Group], folder: Path, may_be_sparse: bool = False
) -> Any:
    """One value for all as it is, and any other as lists in the groups' order, be it by label or in a file.

    If it `may_be_sparse`, a matrix whose entries are 0 unless they are listed stays as that list.
    """
    keys = value.keys() - groups[0].places.keys() if groups and isinstance(value, Mapping) else ()
    if "file" in keys:
        before, options = check.count, check.table(key, _ArrayOptions, value)
        if check.count > before or options.file is None:
            raise SweepError('give the table as { file = "people.csv", column = "people" }.')
        table = read_array(options.source(folder), options, groups, options.column, options.row, options.missing)
        may_be_sparse &= options.missing is not None
    elif "missing" in keys:
        table = Sparse.from_document(groups, value)
    elif groups and hasattr(value, "tocoo"):
        table = Sparse.from_scipy(groups, value)
    elif (
        groups
        and isinstance(value, np.ndarray)
        and value.dtype == float
        and value.shape == tuple(len(g.labels) for g in groups)
    ):
        return value.tolist()
    else:
        return _nested(value, groups) if groups and is_many(value) else value
    return table if may_be_sparse and len(groups) > 1 and table.missing == 0 else table.dense().tolist()


def is_sparse(value: Any) -> bool:
    """Whether an entry of [parameters] asks to be."""
    value = value.get("value", value) if isinstance(value, Mapping) else value
    return hasattr(value, "tocoo") or (isinstance(value, Mapping) and "missing" in value)


def is_many(value: Any) -> bool:
    return isinstance(value, Mapping | list | tuple) or (hasattr(value, "__array__") and np.ndim(value) > 0)


def _nested(value: Any, groups: Sequence[Group], within: str = "") -> Any:
    if not groups:
        if is_many(value):
            raise SweepError(
                f"{within}has a list where one value belongs. Name another group in the key, or remove it."
            )
        return value
    group, size = groups[0], len(groups[0].labels)
    if not is_many(value):
        raise SweepError(f"{within}needs a list with a value for each {group.name}, not {quote(value)}.")
    value = _by_label(value, group)
    if isinstance(value, Mapping):
        found = {group.place_of(label): item for label, item in value.items()}
        if missing := [label for place, label in enumerate(group.labels) if place not in found]:
            raise SweepError(f"{within}has no value for {group.name} {quote(missing[0])}. Add it.")
        value = [found[place] for place in range(size)]
    if len(value) != size:
        what = "rows" if len(groups) > 1 else "values"
        raise SweepError(f"{within}has {len(value)} {what}, and {group.name} has {size} labels. Give one for each.")
    return [
        _nested(item, groups[1:], f"the row of {quote(label)} ")
        for label, item in zip(group.labels, value, strict=True)
    ]


def _by_label(value: Any, group: Group) -> Any:
    """A labelled array of pandas or xarray as a dict, unless it only counts its rows."""
    if hasattr(value, "to_pandas") and np.ndim(value) <= 2:
        value = value.to_pandas()
    if not hasattr(value, "iloc"):
        return value
    rows = [value.iloc[place] for place in range(len(value))]
    if list(value.index) == list(range(len(rows))) and set(group.labels) != set(value.index):
        return rows
    if not value.index.is_unique:
        raise SweepError("has a label twice. Keep one.")
    return dict(zip(value.index, rows, strict=True))
