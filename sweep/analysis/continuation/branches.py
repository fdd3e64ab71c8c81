"""The branches of equilibria over one parameter, and the points on them where something changes."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from sweep.analysis.continuation.endemic_curve import EquilibriumCurve, Path, changes_along
from sweep.analysis.equilibria.endemic import Endemic
from sweep.analysis.equilibria.state_space import StateSpace
from sweep.analysis.reproduction.r0 import RegimeR0
from sweep.analysis.reproduction.threshold import scan_values
from sweep.numerics.continuation import Station

# Values of the parameter, and Newton starts at each. One seed anywhere on a branch finds all of it.
_SEED_VALUES, _SEED_STARTS = 13, 48


@dataclass(frozen=True)
class Point:
    kind: str  # "transcritical", "fold", "hopf", or "kink" where stability jumps at a min, max or abs
    value: float
    state: dict[str, float]
    direction: str | None = None  # "forward" or "backward", where an endemic branch meets the disease-free one
    frequency: float | None = None  # at a Hopf point, in radians per time unit
    criticality: str | None = None  # of a Hopf point: "supercritical", "subcritical" or "degenerate"
    R0: float | None = None


@dataclass(frozen=True)
class Branch:
    kind: str
    values: np.ndarray
    states: dict[str, np.ndarray]
    stable: np.ndarray

    def stretches(self) -> Iterator[tuple[slice, bool]]:
        """The stable and unstable parts. A bifurcation point is itself neutral, and belongs to both of its sides."""
        first = 0
        for stable, steps in itertools.groupby(map(any, itertools.pairwise(self.stable))):
            last = first + len(list(steps))
            yield slice(first, last + 1), stable
            first = last


class Tracer:
    """The branches of a state space's usual regime, over its one varying parameter."""

    def __init__(self, space: StateSpace, low: float, high: float) -> None:
        self.space, self.endemic, self.low, self.high = space, space.usual.part(Endemic), low, high
        self.free = self.endemic.disease_free
        self.curve = EquilibriumCurve(self.endemic, low, high)
        self.points: list[Point] = []
        self.branches: list[Branch] = []
        self.unplaced: list[tuple[float, float]] = []  # R0 passes 1 between these values, and has none in between
        self.crossings: list[tuple[np.ndarray, np.ndarray]] = []  # transcritical points, each with a point beside it

    def spectrum(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        parameters = np.atleast_2d(points).T
        return self.endemic.spectrum(parameters[-1:], parameters[:-1])

    def growing(self, point: np.ndarray) -> int:
        return int((self.spectrum(point)[0].real > 0).sum())

    def add_branch(self, kind: str, rows: list[np.ndarray], between: Callable[[np.ndarray, np.ndarray], Path]) -> None:
        """Record a branch, with the points at which an eigenvalue crosses the axis put in their places."""
        counts = (self.spectrum(np.array(rows))[0].real > 0).sum(axis=1)
        points, special = [rows[0]], [self.is_crossing(rows[0])]
        corners = self.add_corners(rows, counts)
        for (first, second), (before, after) in zip(itertools.pairwise(rows), itertools.pairwise(counts), strict=True):
            if before != after and not any(self.is_crossing(end) or self.is_corner(end) for end in (first, second)):
                for point in changes_along(between(first, second), (first, second), self.growing):
                    self.add_point(kind, point, first, second)
                    points.append(point)
                    special.append(True)
            points.append(second)
            special.append(self.is_crossing(second) or any(second is corner for corner in corners))
        stable = self.spectrum(np.array(points))[1] & ~np.array(special)
        parameters = np.array(points).T
        self.branches.append(Branch(kind, parameters[-1], self.endemic.named(parameters), stable))

    def add_corners(self, rows: list[np.ndarray], counts: np.ndarray) -> list[np.ndarray]:
        """Record the kinks at which a branch turns back or changes stability. No eigenvalue need be 0 there."""
        found = []
        for place, (before, corner, after) in enumerate(zip(rows, rows[1:], rows[2:], strict=False), 1):
            if self.is_corner(corner):
                turns_back = (
                    self.curve.tangent(before, corner - before)[-1] * self.curve.tangent(after, after - corner)[-1] < 0
                )
                if turns_back or counts[place - 1] != counts[place + 1]:
                    state = self.endemic.named(corner.tolist())
                    self.points.append(Point("fold" if turns_back else "kink", float(corner[-1]), state))
                    found.append(corner)
        return found

    def is_corner(self, point: np.ndarray) -> bool:
        return any(point is corner for corner in self.curve.corners)

    def is_crossing(self, point: np.ndarray) -> bool:
        return any(point is crossing for crossing, _ in self.crossings)

    def add_point(self, kind: str, point: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
        eigenvalues = self.spectrum(point)[0][0]
        critical, state = (
            eigenvalues[np.abs(eigenvalues.real).argmin()],
            self.endemic.named(point.tolist()),
        )
        value = float(point[-1])
        largest = max(np.abs(self.spectrum(np.array([point, first, second]))[0]).max(), 1e-300)
        ways = [self.curve.tangent(end, second - first)[-1] for end in (first, second) if kind == "endemic"]
        turns_back = np.prod(ways) < 0
        if self.curve.has_kinks and abs(critical.real) > 1e-6 * largest:  # the eigenvalue jumped across
            self.points.append(Point("fold" if turns_back else "kink", value, state))
        elif abs(critical.imag) > 1e-7 * np.abs(eigenvalues).max():
            self.points.append(Point("hopf", value, state, frequency=float(abs(critical.imag))))
        elif kind == "endemic":
            self.points.append(Point("fold" if turns_back else "transcritical", value, state))
        elif (beside := None if self.endemic.burns_out else self.curve.branch_off(point)) is None:
            self.points.append(Point("transcritical", value, state))
        else:
            # Forward: the endemic states lie on the side where the disease-free state has lost its stability.
            unstable_side = (second[-1] - first[-1]) * (self.growing(second) - self.growing(first))
            self.points.append(
                Point(
                    "transcritical", value, state, "forward" if (beside[-1] - value) * unstable_side > 0 else "backward"
                )
            )
            self.crossings.append((point, beside))

    def free_points(self, values: np.ndarray) -> np.ndarray:
        assert self.free
        return np.vstack([self.endemic.in_order(self.free(values[None])), values]).T

    def disease_free(self) -> None:
        if self.free is None:
            return
        values = np.union1d(np.linspace(self.low, self.high, 257), scan_values(self.low, self.high))
        rows = self.free_points(values[self.space.is_usual(values[None])])
        usable = np.isfinite(self.spectrum(rows)[0]).all(axis=1) & np.isfinite(rows).all(axis=1)

        def between(first: np.ndarray, second: np.ndarray) -> Path:
            return lambda share: self.free_points(first[-1:] + share * (second[-1:] - first[-1:]))[0]

        for exists, run in itertools.groupby(zip(usable, rows, strict=True), key=lambda pair: pair[0]):
            if exists:
                self.add_branch("disease-free", [row for _, row in run], between)

    def judge_by_period(self, r0: RegimeR0) -> None:
        """Move the disease-free branch's changes of stability from the average rates to the periodic ones."""
        from scipy.optimize.elementwise import find_root

        def excess(values: np.ndarray) -> np.ndarray:
            return r0(values[None]) - 1

        crossed = [point for point in self.points if not any(point.state[name] for name in r0.dynamics.infected)]
        self.points = [point for point in self.points if point not in crossed]
        for place, branch in enumerate(self.branches):
            if branch.kind != "disease-free":
                continue
            sampled = excess(branch.values)
            values, sampled = branch.values[np.isfinite(sampled)], sampled[np.isfinite(sampled)]
            changes = np.flatnonzero(np.diff(sampled < 0))
            found = find_root(excess, (values[changes], values[changes + 1]), tolerances={"xrtol": 1e-10})
            self.unplaced += [(values[k], values[k + 1]) for k in changes[~found.success]]
            changes, roots = changes[found.success], found.x[found.success]
            for row in self.free_points(roots):
                nearest = min(crossed, key=lambda point: abs(point.value - row[-1]), default=None)
                state = self.endemic.named(row.tolist())
                self.points.append(
                    Point("transcritical", float(row[-1]), state, nearest.direction if nearest else None)
                )
            points = self.free_points(np.insert(values, changes + 1, roots)).T
            is_attracting = (self.endemic.uninfected_spectrum(points[-1:], points[:-1]).real <= 0).all(axis=1)
            stable = np.insert(sampled < 0, changes + 1, False) & is_attracting
            self.branches[place] = Branch(branch.kind, points[-1], self.endemic.named(points), stable)
        self.branches = [branch for branch in self.branches if len(branch.values)]

    def endemic_branches(self) -> None:
        """Seeds come from all over the range, so a branch is found wherever it begins."""
        curve = self.curve
        # Slightly uneven, so that no seed falls on a bifurcation at a round number.
        shares = np.linspace(0, 1, _SEED_VALUES) ** 1.0371
        values = np.clip(self.low + shares * (self.high - self.low), self.low, self.high)
        values = values[self.space.is_usual(values[None])]
        found = self.endemic.every_at(values[None], 1.0, _SEED_STARTS) if len(values) else []
        seeds = [np.append(state, value) for value, states in zip(values, found, strict=True) for state in states.T]
        if seeds:
            curve.typical = np.abs(seeds).max(axis=0)[:-1]
        traced: list[np.ndarray] = []
        for seed in [*seeds, *(beside for _, beside in self.crossings if self.low <= beside[-1] <= self.high)]:
            if any(curve.is_near(Station(seed, 0 * seed), branch) for branch in traced):
                continue
            rows = curve.through(seed)
            rows = [*self.meeting(rows[0]), *rows, *self.meeting(rows[-1])]
            if len(rows) > 1:
                traced.append(np.array(rows))
                self.add_branch("endemic", rows if rows[0][-1] <= rows[-1][-1] else rows[::-1], curve.between)

    def meeting(self, end: np.ndarray) -> list[np.ndarray]:
        """The transcritical point at which a branch ends, if it does."""
        return [point for point, _ in self.crossings if np.abs((end - point) / self.curve.scale_at(end)).max() < 2e-3][
            :1
        ]
