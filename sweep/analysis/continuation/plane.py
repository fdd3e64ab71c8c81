"""The curves in a plane of two parameters on which equilibria change, and the points where those meet."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sweep.analysis.continuation.curves import Follower, Test, balance, singularity, squared_frequency
from sweep.analysis.continuation.field import Field
from sweep.analysis.equilibria.endemic import Endemic
from sweep.analysis.equilibria.state_space import StateSpace
from sweep.numerics.continuation import Station, distance_to
from sweep.numerics.linear import eigenvalues_each

# Points along each side of the grids: for the contour of R0 = 1, and for seeds, which cost far more.
_THRESHOLD_SIDE, _SEED_SIDE = 129, 25
STARTS = 13  # random ones at each seed. A neighbour usually finds what they miss.
Excess = Callable[[np.ndarray], np.ndarray]  # above 0 where the disease can invade


@dataclass(frozen=True)
class Curve:
    kind: str  # "transcritical" (R0 = 1), "fold", "hopf", or "invasion" where a further strain can just invade
    values: np.ndarray
    against: np.ndarray


@dataclass(frozen=True)
class Meeting:
    kind: str  # "bogdanov-takens", "cusp", "bautin" or "reversal"
    value: float
    against: float
    state: dict[str, float]


class Plane:
    """`ends` has a row for each of the state space's two varying parameters."""

    def __init__(self, space: StateSpace, ends: np.ndarray) -> None:
        self.space, self.ends, self.endemic = space, ends, space.usual.part(Endemic)
        self.field = Field(self.endemic)
        self.curves: list[Curve] = []
        self.points: list[Meeting] = []
        self.failures: list[tuple[str, np.ndarray, str]] = []
        self._paths: dict[Test, list[np.ndarray]] = {singularity: [], balance: []}
        self._leads: list[tuple[Test, np.ndarray]] = []  # beside points from which a curve must leave
        self._typical = np.ones(self.field.size)
        self._reversals: list[tuple[np.ndarray, np.ndarray]] = []

    def at(self, shares: np.ndarray) -> np.ndarray:
        return np.asarray(self.ends[:, :1] + shares * np.diff(self.ends))

    def shares_of(self, points: np.ndarray) -> np.ndarray:
        return np.asarray((points - self.ends[:, :1]) / np.diff(self.ends))

    def free_points(self, points: np.ndarray) -> np.ndarray:
        assert self.endemic.disease_free
        return self.field.points(self.endemic.in_order(self.endemic.disease_free(points)), points)

    def growth(self, points: np.ndarray) -> np.ndarray:
        """Of a few infected, which changes sign where R0 is 1."""
        sick = np.flatnonzero(self.field.is_infected)
        derivatives = self.field.linearised(self.free_points(points))[1]
        return np.asarray(eigenvalues_each(derivatives[:, sick[:, None], sick]).real.max(axis=1))

    def add_thresholds(self, excess: Excess, has_branches: bool) -> None:
        """Contours of a fine grid, with each of their points then moved onto the curve along its own grid line."""
        from contourpy import contour_generator

        axis = np.linspace(0, 1, _THRESHOLD_SIDE if self.field.size <= 16 else _THRESHOLD_SIDE // 2 + 1)
        excesses = excess(self.at(np.reshape(np.meshgrid(axis, axis), (2, -1)))).reshape(len(axis), -1)
        for line in contour_generator(axis, axis, np.ma.masked_invalid(excesses), corner_mask=False).lines(0):
            cells = np.asarray(line).T * (len(axis) - 1)
            near, far = (self.at(side(cells.round(9)) / (len(axis) - 1)) for side in (np.floor, np.ceil))
            points = _crossings(excess, near, far)
            points = points[:, np.isfinite(points).all(axis=0)]
            if points.shape[1] > 1:
                self.curves.append(Curve("transcritical", *points))
                if has_branches:
                    self._add_reversals(excess, points)

    def _lean(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """w·B(v, v) at points with R0 = 1, which is above 0 where the branch leaves backward, and the direction v."""
        points, sick = self.free_points(parameters), self.field.is_infected
        matrices, vectors = self.field.linearised(points)[1][:, :, :-2], []
        for each in (matrices.mT, matrices):
            values, basis = np.linalg.eig(np.nan_to_num(each))
            vector = np.take_along_axis(basis, np.abs(values).argmin(axis=1)[:, None, None], axis=2)[..., 0].real
            with np.errstate(all="ignore"):
                vectors.append((vector / vector[:, sick].sum(axis=1, keepdims=True)).T)
        left, right = vectors
        return (self.field.bending(points, left, right)[:-2] * right).sum(axis=0), right

    def _add_reversals(self, excess: Excess, points: np.ndarray) -> None:
        from scipy.optimize import brentq

        leans = self._lean(points)[0]
        for place in np.flatnonzero((leans[:-1] < 0) != (leans[1:] < 0)):
            first, second = self.shares_of(points[:, place : place + 2]).T
            across = (second - first)[::-1] * [1, -1]

            def on_curve(
                share: float, first: np.ndarray = first, second: np.ndarray = second, across: np.ndarray = across
            ) -> np.ndarray:
                middle = first + share * (second - first)
                return _crossings(excess, self.at((middle - across)[:, None]), self.at((middle + across)[:, None]))

            try:
                point = on_curve(brentq(lambda share: self._lean(on_curve(share))[0][0], -0.01, 1.01, xtol=1e-11))
            except ValueError:
                continue
            lean, direction = self._lean(point)
            # A jump, as where another strain takes the lead, is no reversal.
            if abs(lean[0]) < 1e-4 * np.abs(leans[place : place + 2]).max():
                self._reversals.append((self.free_points(point)[:, 0], direction[:, 0]))
                self._add_point("reversal", self._reversals[-1][0])

    def _add_point(self, kind: str, point: np.ndarray) -> None:
        known = [[each.value, each.against] for each in self.points if each.kind == kind]
        if not any((np.abs(point[-2:] - each) < 1e-5 * np.diff(self.ends)[:, 0]).all() for each in known):
            state = self.endemic.named(self.field.whole(point[:, None])[:, 0].tolist())
            self.points.append(Meeting(kind, float(point[-2]), float(point[-1]), state))

    def add_folds_and_hopfs(self) -> None:
        """A curve is found wherever it parts two neighbours on a grid, or leaves a point that is known."""
        axis = np.linspace(0.001, 0.999, _SEED_SIDE) ** 1.0371  # so that no seed falls on a round number
        shares = np.reshape(np.meshgrid(axis, axis, indexing="ij"), (2, -1))
        states, places = self.endemic.all_at(parameters := self.at(shares), STARTS)
        if not len(places):
            return
        points = self.field.points(states, parameters[:, places])
        typical = np.quantile(np.abs(points[:-2]), 0.9, axis=1)
        self._typical = np.where(typical > 0, typical, typical.max())
        growing = (self.endemic.spectrum(parameters[:, places], states)[0].real > 0).sum(axis=1)
        for test, (first, second) in _partings(places, growing):
            middle = (shares[:, first] + shares[:, second]) / 2
            if all(
                distance_to(self.shares_of(path[:, -2:].T).T, middle) > 0.55 / _SEED_SIDE for path in self._paths[test]
            ):
                for seed in points[:, (places == first) | (places == second)].T:
                    self._trace(test, seed)
        for point, direction in self._reversals:
            reach = (self._typical / np.abs(direction).clip(1e-300))[self.field.is_infected].min()
            self._leads += [
                (singularity, point + np.append(share * reach * direction, [0, 0])) for share in (0.1, 0.01)
            ]
        while self._leads:
            self._trace(*self._leads.pop())

    def _trace(self, test: Test, seed: np.ndarray) -> None:
        follower = Follower(self.field, test, seed, self.ends, self._typical)
        if test is balance and self.field.size < 2:
            return
        with np.errstate(all="ignore"):
            start = follower.corrected(seed)
            if not (start and self._is_new(follower, start) and follower.lasts(start)):
                return
            stations = follower.through(start)
            if len(stations) < 2:
                return
            kind, stations = self._marked(follower, stations)
        path = np.array([station.point for station in stations])
        self._paths[test].append(path)
        before, after = (self._reversal_at(follower, end) for end in path[[0, -1]])
        self.curves.append(Curve(kind, *np.array([*before, *path, *after])[:, -2:].T))
        self.failures += [(kind, point[-2:], reason) for point, reason in follower.failures]

    def _is_new(self, follower: Follower, start: Station) -> bool:
        point = start.point
        shares = (np.abs(point[:-2]) / self._typical)[follower.present[:-2]]
        is_clear = follower.load(point) > 1e-3 * self._typical[self.field.is_infected].sum() and shares.min() > 1e-6
        is_known = any(follower.is_near(start, path) for path in self._paths[follower.test])
        return bool(follower.is_inside(point) and self.field.is_possible(point) and is_clear and not is_known)

    def _reversal_at(self, follower: Follower, end: np.ndarray) -> list[np.ndarray]:
        return [point for point, _ in self._reversals if np.abs((end - point) / follower.scale_at(end)).max() < 0.02][
            :1
        ]

    def _marked(self, follower: Follower, stations: list[Station]) -> tuple[str, list[Station]]:
        """The curve's kind, and its stations with the special points put in their places."""
        if follower.test is balance:
            for end, inner in ((0, 1), (-1, -2)):
                if not follower.lasts(stations[end]):
                    found = follower.root(stations[inner], stations[end], squared_frequency)
                    stations[end] = found or stations[inner]
                    if found:
                        self._add_point("bogdanov-takens", found.point)
            return "hopf", self._with_roots(follower, stations, {"bautin": self._lyapunov})
        right = stations[0].detail.guide[1] / follower.scale(stations[0])[:-2]
        if np.abs(np.delete(right, follower.present[:-2])).max(initial=0) > 1e-6 * np.abs(right).max():
            return "invasion", stations
        return "fold", self._with_roots(follower, stations, {"bogdanov-takens": _overlap, "cusp": _curvature(follower)})

    def _lyapunov(self, station: Station) -> float:
        largest = np.abs(self.field.jacobian(station.point).diagonal()).max()
        return self.field.lyapunov(station.point) if squared_frequency(station) > 1e-9 * largest**2 else np.nan

    def _with_roots(
        self, follower: Follower, stations: list[Station], measures: dict[str, Callable[[Station], float]]
    ) -> list[Station]:
        for kind, measure in measures.items():
            values, marked = list(map(measure, stations)), stations[:1]
            for (first, second), ends in zip(itertools.pairwise(stations), itertools.pairwise(values), strict=True):
                is_closing = second is stations[0]  # its null vectors may have come round with the other sign
                found = follower.root(first, second, measure) if ends[0] * ends[1] < 0 and not is_closing else None
                if found and abs(measure(found)) < 1e-3 * max(np.abs(ends)):  # and not a pole
                    self._add_point(kind, found.point)
                    marked.append(found)
                    self._leads += (
                        [(balance, first.point), (balance, second.point)] if kind == "bogdanov-takens" else []
                    )
                marked.append(second)
            stations = marked
        return stations


def _overlap(station: Station) -> float:
    """The left and right null vectors are at right angles where the eigenvalue 0 is double."""
    return float(station.detail.guide[0] @ station.detail.guide[1])


def _curvature(follower: Follower) -> Callable[[Station], float]:
    """w·B(v, v), which is 0 at a cusp."""
    return lambda station: float(station.detail.derivatives[-1, :-2] @ station.detail.guide[1][follower.present[:-2]])


def _crossings(excess: Excess, near: np.ndarray, far: np.ndarray) -> np.ndarray:
    """The point between each pair of columns at which the excess is 0, or NaN."""
    from scipy.optimize.elementwise import find_root

    def along(shares: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        first, second = near[:, pairs.astype(int)], far[:, pairs.astype(int)]
        return excess(first + shares * (second - first))

    count = near.shape[1]
    found = find_root(along, (np.zeros(count), np.ones(count)), args=(np.arange(count),), tolerances={"xatol": 1e-12})
    shares = np.where(found.success, found.x, np.where((near == far).all(axis=0), 0, np.nan))
    return np.asarray(near + shares * (far - near))


def _partings(places: np.ndarray, growing: np.ndarray) -> Iterator[tuple[Test, tuple[Any, Any]]]:
    """Neighbours whose endemic states differ in number, or in how many directions they are unstable."""
    kinds: list[list[int]] = [[] for _ in range(_SEED_SIDE**2)]
    for place, count in zip(places.tolist(), growing.tolist(), strict=True):
        kinds[place].append(count)
    cells = np.arange(_SEED_SIDE**2).reshape(_SEED_SIDE, -1)
    pairs = [
        *zip(cells[1:].flat, cells[:-1].flat, strict=True),
        *zip(cells[:, 1:].flat, cells[:, :-1].flat, strict=True),
    ]
    for first, second in pairs:
        one, other = sorted(kinds[first]), sorted(kinds[second])
        is_threshold = abs(len(one) - len(other)) == 1 and not (one and other)
        if sorted(count % 2 for count in one) != sorted(count % 2 for count in other) and not is_threshold:
            yield singularity, (first, second)
        if sum(count // 2 for count in one) != sum(count // 2 for count in other):
            yield balance, (first, second)
