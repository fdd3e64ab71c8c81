"""Groups, and what the names and indices in an expression mean for one of their entries."""

from __future__ import annotations

import dataclasses
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from scenarios import limits
from scenarios.errors import SweepError, nearest, quote
from scenarios.language.arrays import take
from scenarios.language.expr import ZERO, Expr, symbol
from scenarios.language.names import base_of, canonical, entry_name, label_key, unquoted

Label = str | int | float

_NEIGHBOUR = re.compile(r"([^\W\d]\w*)\s*(?:([-+−])\s*([0-9]{1,9}))?")


class OutOfRangeError(SweepError):
    """An index such as `stage + 1` has run off the end of its group."""


class TooLargeError(SweepError):
    """The expansion has passed its limit, and nothing more should be tried."""


@dataclass(frozen=True)
class Group:
    name: str
    labels: tuple[Label, ...]

    def __hash__(self) -> int:
        return hash(self.name)  # thousands of labels would take long

    @cached_property
    def places(self) -> dict[str, int]:
        return {label_key(label): place for place, label in enumerate(self.labels)}

    @property
    def is_numbered(self) -> bool:
        return not isinstance(self.labels[0], str)

    def place_of(self, label: Label) -> int:
        if (place := self.places.get(label_key(label))) is not None:
            return place
        if self.is_numbered and len(self.labels) > 1:
            hint = f"Its labels run from {self.labels[0]} to {self.labels[-1]}."
        else:
            hint = nearest(str(label), map(str, self.labels))
        raise SweepError(f"the group {self.name} has no label {quote(label)}. {hint}")


@dataclass(frozen=True)
class Index:
    """One label of a group."""

    group: Group
    place: int

    @property
    def label(self) -> Label:
        return self.group.labels[self.place]


Shape = tuple[Group, ...]


def entries_of(name: str, shape: Shape) -> list[str]:
    """The names of all the entries, with the last group changing fastest."""
    keys = itertools.product(*(group.places for group in shape))
    return [f"{name}[{','.join(labels)}]" for labels in keys] if shape else [name]


def entry_at(name: str, shape: Shape, place: int) -> str:
    places = np.unravel_index(place, [len(group.labels) for group in shape])
    return entry_name(name, (group.labels[k] for group, k in zip(shape, places, strict=True)))


def place_of_entry(entry: str, shape: Shape) -> int | None:
    """Among all those of its name, or None if it is not one of them."""
    keys, place = entry.partition("[")[2].removesuffix("]").split(","), 0
    if len(keys) != len(shape) or not all(key in group.places for key, group in zip(keys, shape, strict=True)):
        return None
    for key, group in zip(keys, shape, strict=True):
        place = place * len(group.labels) + group.places[key]
    return place


def size_of(shape: Shape) -> int:
    return math.prod(len(group.labels) for group in shape)


def pattern_of(name: str, shape: Shape) -> str:
    return f"{name}[{', '.join(group.name for group in shape)}]" if shape else name


def index_named(subscript: str) -> str | None:
    """The name in `stage` or `stage + 1`."""
    match = _NEIGHBOUR.fullmatch(subscript)
    return canonical(match[1]) if match else None


@dataclass
class _Budget:
    spent: int = 0
    skips: int = 0  # of branches that an index ruled out, after which one entry says little of the next


@dataclass(frozen=True)
class Scope:
    """`shapes` has the groups of every name, or is None if names are not checked. `bound` has the indices in force."""

    groups: Mapping[str, Group] = field(default_factory=dict)
    shapes: Mapping[str, Shape] | None = None
    listed: Mapping[str, np.ndarray] = field(default_factory=dict)  # of a sparse name, the places that are not 0
    bound: Mapping[str, Index] = field(default_factory=dict)
    summed: Mapping[str, Index] = field(default_factory=dict)  # by group, for the names that stand bare in a sum
    repeats: int = 1  # how many scopes like this the same text is sure to be read in
    _budget: _Budget = field(default_factory=_Budget)  # shared with the scopes that are made from this

    def group(self, name: str) -> Group:
        if name not in self.groups:
            raise SweepError(f"unknown group {quote(name)}. {nearest(name, self.groups)}")
        return self.groups[name]

    def shape(self, name: str) -> Shape:
        return (self.shapes or {}).get(name, ())

    def size(self, name: str) -> int:
        return len(self.listed[name]) if name in self.listed else size_of(self.shape(name))

    def entries(self, name: str) -> list[str]:
        """Of a sparse name, only those that are listed."""
        if name in self.listed:
            return [entry_at(name, self.shape(name), place) for place in self.listed[name]]
        return entries_of(name, self.shape(name))

    def place_of(self, entry: str) -> int | None:
        """Of a flat name, among the `entries` of its whole name."""
        place, listed = place_of_entry(entry, self.shape(base_of(entry))), self.listed.get(base_of(entry))
        if place is None or listed is None:
            return place
        found = int(listed.searchsorted(place))
        return found if found < len(listed) and listed[found] == place else None

    def entry_of(self, whole: Expr, entry: str) -> Expr:
        """From the array of its name."""
        return take(whole, np.array([self.place_of(entry)]), self.size(base_of(entry)))

    def from_arrays(self, names: Iterable[str]) -> dict[str, Expr]:
        """The entries among some names, each taken from its array. Those that a sparse table does not list are 0."""
        return {
            name: ZERO if self.place_of(name) is None else self.entry_of(symbol(base_of(name)), name)
            for name in names
            if "[" in name and self.shape(base_of(name))
        }

    def each(self, indices: Mapping[str, Group], summed: Sequence[Group] = ()) -> Iterator[Scope]:
        """A scope for every combination of the indices' labels."""
        groups = [*indices.values(), *summed]
        size, budget = math.prod(len(group.labels) for group in groups), self._budget
        _require_within_limit(self.repeats * size)
        self.spend(size)
        before = dataclasses.replace(budget)
        for count, places in enumerate(itertools.product(*(range(len(group.labels)) for group in groups))):
            if count == 1 and budget.skips == before.skips:  # refuse now what would pass the limit in the end
                _require_within_limit(self.repeats * size * (1 + budget.spent - before.spent))
            found = list(map(Index, groups, places))
            yield dataclasses.replace(
                self,
                bound={**self.bound, **dict(zip(indices, found, strict=False))},
                summed={index.group.name: index for index in found[len(indices) :]},
                repeats=self.repeats * size,
            )

    def in_branch(self) -> Scope:
        """For text that only some entries reach."""
        self._budget.skips += 1
        return dataclasses.replace(self, repeats=1)

    def spend(self, terms: int) -> None:
        self._budget.spent += terms
        _require_within_limit(self._budget.spent)

    def entry(self, name: str, subscripts: Sequence[str]) -> str:
        """The flat name of `name[subscripts]`."""
        if self.shapes is None or name not in self.shapes:  # an unknown name is reported with the others
            return entry_name(name, map(unquoted, subscripts))
        shape = self.shapes[name]
        if shape and not subscripts and all(group.name in self.summed for group in shape):
            return entry_name(name, (self.summed[group.name].label for group in shape))
        if len(subscripts) != len(shape):
            raise SweepError(_miscount(name, shape, len(subscripts)))
        return entry_name(name, (self.label(name, *pair) for pair in zip(shape, subscripts, strict=True)))

    def label(self, name: str, group: Group, subscript: str) -> Label:
        match = _NEIGHBOUR.fullmatch(subscript)
        index = self.bound.get(canonical(match[1])) if match else None
        if match and index is None and canonical(match[1]) in self.groups:
            raise SweepError(
                f'{match[1]} has no single label here. Put it in the key, as in "x[{match[1]}]", or add up with '
                f"sum(… for {match[1]} in {match[1]}). In a key with a group twice, write [a in …, b in …]."
            )
        if match is None or index is None:
            return group.labels[group.place_of(unquoted(subscript))]
        place = index.place + int(match[3] or 0) * (1 if match[2] == "+" else -1)
        if not 0 <= place < len(index.group.labels):
            label = index.label if index.group.is_numbered else f'"{index.label}"'
            raise OutOfRangeError(
                f"{name}[{subscript}] is out of range at {match[1]} = {label}. Give that entry a line of its own, or "
                f"write ({name}[{subscript}] if {match[1]} != {label} else 0)."
            )
        label = index.group.labels[place]
        # A group of some of another's labels can index it. Numbers would match by chance.
        if index.group != group and (index.group.is_numbered or label_key(label) not in group.places):
            raise SweepError(
                f"{match[1]} runs over {index.group.name}, where {pattern_of(name, self.shape(name))} needs "
                f"{group.name}. Check the order of the indices."
            )
        return label


def _require_within_limit(terms: int) -> None:
    if terms > limits.EXPANSION:
        raise TooLargeError(
            f"the groups expand to more than the limit of {limits.EXPANSION:,} terms. Use fewer labels."
        )


def _miscount(name: str, shape: Shape, given: int) -> str:
    if not shape:
        return f"{name} has no groups, so it takes no brackets. Remove them, or give it groups where it is declared."
    whole = "" if given else f", or sum({name}) for the total"
    return (
        f"{name} has an entry for each {' and '.join(g.name for g in shape)}. Write {pattern_of(name, shape)}{whole}."
    )
