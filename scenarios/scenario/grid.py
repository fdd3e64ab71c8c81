"""The grid of points, which is only ever made a box at a time."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

Box = tuple[slice, ...]


@dataclass(frozen=True, eq=False)
class Axis:
    """One dimension. A swept parameter is an axis of its own; a sample or a table of cases moves several at once."""

    name: str
    values: Mapping[str, np.ndarray]
    labels: tuple[str, ...] = ()
    log: bool = False
    runs: int = 0  # if it is that of random runs, which move no parameter

    @property
    def size(self) -> int:
        return self.runs or len(self.labels or next(iter(self.values.values())))

    @property
    def coordinate(self) -> np.ndarray:
        if self.labels:
            return np.array(self.labels, dtype=object)
        return self.values[self.name] if self.name in self.values else np.arange(self.size)


@dataclass(frozen=True, eq=False)
class Points:
    """In compact form: point `i` has `tables[p][i // repeats[p] % len(tables[p])]` for parameter `p`."""

    tables: Sequence[np.ndarray]
    repeats: Sequence[int]
    count: int

    @classmethod
    def of(cls, values: np.ndarray) -> Points:
        return cls(list(values), [1] * len(values), values.shape[1])

    def as_array(self) -> np.ndarray:
        """One row for each parameter and one column for each point."""
        values = np.empty((len(self.tables), self.count))
        for row, table, repeat in zip(values, self.tables, self.repeats, strict=True):
            row.reshape(-1, len(table), repeat)[:] = table[:, None]
        return values

    def take(self, indices: np.ndarray) -> np.ndarray:
        """The same for some of the points."""
        rows = [table[indices // repeat % len(table)] for table, repeat in zip(self.tables, self.repeats, strict=True)]
        return np.array(rows, dtype=float).reshape(len(rows), len(indices))


@dataclass(frozen=True, eq=False)
class Grid:
    axes: tuple[Axis, ...]

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def values(self) -> dict[str, np.ndarray]:
        """The values each varying parameter takes."""
        return {name: values for axis in self.axes for name, values in axis.values.items()}

    def points(self, box: Box | None = None, with_runs: bool = False) -> Points:
        """The points of a box, or of the whole grid, in C order. The number of any run can be a last parameter."""
        box = box or tuple(slice(0, size) for size in self.shape)
        sizes = [part.stop - part.start for part in box]
        tables, repeats = [], []
        for place, (axis, part) in enumerate(zip(self.axes, box, strict=True)):
            own = [values[part] for values in axis.values.values()]
            own += [np.arange(part.start, part.stop, dtype=float)] if axis.runs and with_runs else []
            tables += own
            repeats += [math.prod(sizes[place + 1 :])] * len(own)
        return Points(tables, repeats, math.prod(sizes))

    def probe(self, count: int = 256) -> np.ndarray:
        """Columns that stand for the grid: all of a small one, else its corners and a seeded Latin hypercube."""
        grid = Grid(tuple(axis for axis in self.axes if not axis.runs))
        return grid.points().take(grid.probed_places(count))

    def places_near(self, indices: np.ndarray, reach: float, each: int) -> np.ndarray:
        """Seeded points within a share `reach` of every axis of the given ones. All are numbered in C order."""
        random, places = np.random.default_rng(0), np.unravel_index(np.repeat(indices, each), self.shape)
        moved = [
            place + np.rint(random.uniform(-1, 1, len(place)) * max(reach * size, 1.5)).astype(int)
            for place, size in zip(places, self.shape, strict=True)
        ]
        return np.unique(np.ravel_multi_index(moved, self.shape, mode="clip"))

    def probed_places(self, count: int) -> np.ndarray:
        if self.size <= count:
            return np.arange(self.size)
        random = np.random.default_rng(0)
        ends = [
            sorted({int(pick(values)) for values in axis.values.values() for pick in (np.argmin, np.argmax)} or {0})
            for axis in self.axes
        ]
        corners = math.prod(map(len, ends))
        chosen = random.choice(corners, min(corners, count // 4), replace=False)
        picks = np.unravel_index(chosen, [len(end) for end in ends])
        rest = count - len(chosen)
        indices = [
            np.append(np.take(end, pick), (random.permutation(rest) + random.random(rest)) * size // rest).astype(int)
            for end, pick, size in zip(ends, picks, self.shape, strict=True)
        ]
        return np.asarray(np.ravel_multi_index(indices, self.shape))
