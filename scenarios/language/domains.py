"""The combinations of labels that some indices run over: all of them, or only those that a sparse table lists."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scenarios import limits
from scenarios.language.scope import Group, TooLargeError


@dataclass(frozen=True, eq=False)
class Domain:
    """A combination is known by its place among all of them, with the last index changing fastest."""

    groups: Mapping[str, Group]
    listed: np.ndarray | None = None  # in rising order, or None for all

    def __post_init__(self) -> None:
        if self.volume >= 2**63:
            raise TooLargeError("it has too many indices at once. Split it into [definitions].")

    @classmethod
    def of(cls, groups: Mapping[str, Group], places: Mapping[str, np.ndarray]) -> Domain:
        """From each index's place in some combinations, which may repeat."""
        return cls(groups)._only(np.unique(cls(groups).numbered(places)))

    def _only(self, listed: np.ndarray) -> Domain:
        return Domain(self.groups, None if len(listed) == self.volume else listed)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(group.labels) for group in self.groups.values())

    @property
    def volume(self) -> int:
        return math.prod(self.shape)

    @property
    def size(self) -> int:
        return self.volume if self.listed is None else len(self.listed)

    @property
    def numbers(self) -> np.ndarray:
        require_few_terms(self.size)
        return np.arange(self.size) if self.listed is None else self.listed

    @cached_property
    def _strides(self) -> dict[str, int]:
        return {index: math.prod(self.shape[axis:]) for axis, index in enumerate(self.groups, 1)}

    def places(self, index: str) -> np.ndarray:
        """Of one index in its group, for each combination."""
        return self.numbers // self._strides[index] % len(self.groups[index].labels)

    def numbered(self, places: Mapping[str, np.ndarray] | Domain) -> np.ndarray:
        """The numbers here of combinations that may have further indices."""
        if isinstance(places, Domain):
            return sum((places.places(i) * stride for i, stride in self._strides.items()), np.zeros(places.size, int))
        return np.asarray(sum(places[index] * stride for index, stride in self._strides.items()))

    def where(self, is_kept: np.ndarray) -> Domain:
        return self._only(self.numbers[is_kept])

    def projected(self, indices: Iterable[str]) -> Domain:
        """The distinct combinations of some of its indices, in the order given."""
        part = Domain({index: self.groups[index] for index in indices})
        return part if self.listed is None else part._only(np.unique(part.numbered(self)))

    def sources(self, other: Domain) -> np.ndarray:
        """For each combination of another domain, the place of its own among these, or -1."""
        return places_among(self.listed, self.numbered(other))

    def joined(self, other: Domain) -> Domain:
        """The combinations that agree with one of each. Its own indices come first."""
        whole = Domain({**self.groups, **other.groups})
        if self.listed is None and other.listed is None:
            return whole
        shared = Domain({index: group for index, group in self.groups.items() if index in other.groups})
        added = Domain({index: group for index, group in other.groups.items() if index not in self.groups})
        theirs = np.sort(shared.numbered(other) * added.volume + added.numbered(other))
        mine = shared.numbered(self) * added.volume
        first, last = np.searchsorted(theirs, [mine, mine + added.volume])
        counts = last - first
        require_few_terms(int(counts.sum()))
        picks = np.arange(counts.sum()) + np.repeat(first - (np.cumsum(counts) - counts), counts)
        return whole._only(np.repeat(self.numbers, counts) * added.volume + theirs[picks] % added.volume)

    def widened(self, groups: Mapping[str, Group]) -> Domain:
        """With any label of the further indices, and all in the order of `groups`."""
        further = Domain({index: group for index, group in groups.items() if index not in self.groups})
        return self.joined(further).projected(groups)

    def union(self, other: Domain) -> Domain:
        groups = {**self.groups, **other.groups}
        return Domain(groups)._only(np.union1d(self.widened(groups).numbers, other.widened(groups).numbers))

    def starts_in(self, longer: Domain) -> np.ndarray:
        """Where each combination's own begin in a domain that has further indices after these, and then its end."""
        return np.append(np.searchsorted(longer.numbers, self.numbers * (longer.volume // self.volume)), longer.size)


def places_among(listed: np.ndarray | None, numbers: np.ndarray) -> np.ndarray:
    """Of some numbers in a rising list, or -1. With no list, each is its own place."""
    if listed is None:
        return numbers
    found = np.searchsorted(listed, numbers)
    return np.where(np.append(listed, -1)[found] == numbers, found, -1)


def require_few_terms(count: int) -> None:
    if count > limits.TERMS:
        raise TooLargeError(
            f"it stands for {count:,} terms, and the limit is {limits.TERMS:,}. Multiply by a table with missing = 0, "
            "so that only its links count, or use fewer labels."
        )
