"""Following a fold or a Hopf point over two parameters.

Each is an equilibrium at which one test of the Jacobian J is 0, so Newton's method has a single equation more. The
test's derivatives are those of w·Jv, with the left and right eigenvectors held still.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sweep.analysis.continuation.field import Field
from sweep.numerics.continuation import OUT_OF_STEPS, Continuation, Station
from sweep.numerics.newton import newton_at_one_point

_PARAMETER_WEIGHT = 2  # so that a curve has about a hundred points across the plane
_TOLERANCE, _LONGEST_CORRECTION = 1e-9, 3  # of Newton's method. A step longer than the scale itself has left the curve.
_FADED = 1e-4  # of the most infected on the curve


@dataclass(frozen=True)
class Detail:
    """What a station keeps. `guide` tells the next which eigenvalues are meant."""

    guide: Any
    derivatives: np.ndarray  # of the equations and the test, by the unknowns that are present


Test = Callable[[Field, np.ndarray, np.ndarray, np.ndarray, Any], tuple[float, np.ndarray, Any]]


def singularity(
    field: Field, point: np.ndarray, matrix: np.ndarray, sizes: np.ndarray, guide: Any
) -> tuple[float, np.ndarray, Any]:
    """J is bordered by its null vectors from nearby, which keeps the test smooth where a second eigenvalue is 0."""
    scaled = matrix * sizes / sizes[:, None]
    if guide is None:
        lefts, _, rights = np.linalg.svd(scaled)
        guide = lefts[:, -1] / sizes, rights[-1] * sizes
    left, right = (vector / np.linalg.norm(vector) for vector in (guide[0] * sizes, guide[1] / sizes))
    inverse = np.linalg.inv(np.block([[scaled, left[:, None]], [right, 0]]))
    left, right = inverse[-1, :-1] / sizes, inverse[:-1, -1] * sizes
    return -inverse[-1, -1], field.bending(point[:, None], left[:, None], right[:, None])[:, 0], (left, right)


def balance(
    field: Field, point: np.ndarray, matrix: np.ndarray, sizes: np.ndarray, guide: Any
) -> tuple[float, np.ndarray, Any]:
    """The sum of two eigenvalues. They are ±iω at a Hopf point, and real beyond a Bogdanov-Takens point."""
    values, vectors = np.linalg.eig(matrix * sizes / sizes[:, None])
    if guide is None:
        nearest = values[np.where(values.imag > 0, np.abs(values.real), np.inf).argmin()]
        guide = (nearest, nearest.conjugate()) if nearest.imag else values[np.argsort(np.abs(values))[:2]]
    first = int(np.abs(values - guide[0]).argmin())
    pair = [first, int(np.where(np.arange(len(values)) == first, np.inf, np.abs(values - guide[1])).argmin())]
    lefts, rights = np.linalg.inv(vectors)[pair].T / sizes[:, None], vectors[:, pair] * sizes[:, None]
    derivatives = field.bending(
        point[:, None], np.hstack([lefts.real, -lefts.imag]), np.hstack([rights.real, rights.imag])
    )
    return float(values[pair].sum().real), derivatives.sum(axis=1), values[pair]


class Follower(Continuation):
    """One curve through `seed`. `ends` has a row for each parameter, and `typical` the states' usual sizes."""

    most_steps, straight, fewest_in_a_loop = 1500, 0.995, 10

    def __init__(self, field: Field, test: Test, seed: np.ndarray, ends: np.ndarray, typical: np.ndarray) -> None:
        self.field, self.test, self.bounds, self.typical = field, test, ends, typical
        is_absent = (seed[:-2] == 0) & field.is_bounded
        self.present = np.flatnonzero(np.append(~is_absent, [True, True]))
        self.failures: list[tuple[np.ndarray, str]] = []
        self._is_impossible = False  # the last station that was tried had a negative compartment

    def scale(self, station: Station) -> np.ndarray:
        return self.scale_at(station.point)

    def scale_at(self, point: np.ndarray) -> np.ndarray:
        spans = np.diff(self.bounds)[:, 0]
        parameters = np.minimum(spans, np.abs(point[-2:]) + 0.05 * spans) / _PARAMETER_WEIGHT
        return np.append(np.abs(point[:-2]) + 0.05 * self.typical, parameters)

    def load(self, point: np.ndarray) -> float:
        return float(point[:-2][self.field.is_infected].sum())

    def corrected(
        self, guess: np.ndarray, last: Station | None = None, normal: np.ndarray | None = None
    ) -> Station | None:
        """On the plane at right angles to `normal` in scaled coordinates, or without one as near as may be."""
        present, scale, seen = self.present, self.scale_at(guess), [last.detail if last else Detail(None, np.empty(0))]

        def step_from(point: np.ndarray) -> np.ndarray | None:
            [rates], [derivatives], step = *self.field.linearised(point[:, None]), np.zeros(len(point))
            try:
                value, gradient, guide = self.test(self.field, point, derivatives[:, :-2], scale[:-2], seen[-1].guide)
                seen.append(Detail(guide, np.vstack([derivatives[present[:-2]], gradient])[:, present]))
                matrix, right = seen[-1].derivatives * scale[present], -np.append(rates[present[:-2]], value)
                sizes = np.abs(matrix).max(axis=1)
                matrix, right = matrix / sizes[:, None], right / sizes
                if normal is None:
                    step[present] = matrix.T @ np.linalg.solve(matrix @ matrix.T, right)
                else:
                    step[present] = np.linalg.solve(np.vstack([matrix, normal[present]]), np.append(right, 0))
            except np.linalg.LinAlgError:
                return None
            return step

        iterations = 14 if normal is None else 8  # a seed may be far from the curve, and a guess is not
        point = newton_at_one_point(step_from, guess, scale, _TOLERANCE, iterations, _LONGEST_CORRECTION)
        return None if point is None else Station(point, self._tangent(point, seen[-1], last), seen[-1])

    def correct(self, last: Station, guess: np.ndarray, normal: np.ndarray) -> Station | None:
        found = self.corrected(guess, last, normal)
        self._is_impossible = found is not None and not self.field.is_possible(found.point)
        return found

    def _tangent(self, point: np.ndarray, detail: Detail, last: Station | None) -> np.ndarray:
        """On the side of the last."""
        scale, direction = self.scale_at(point), np.zeros(len(point))
        matrix = detail.derivatives * scale[self.present]
        direction[self.present] = np.linalg.svd(matrix / np.abs(matrix).max(axis=1, keepdims=True))[2][-1]
        return np.asarray(direction * scale * (-1 if last and direction @ (last.direction / scale) < 0 else 1))

    def root(self, first: Station, second: Station, measure: Callable[[Station], float]) -> Station | None:
        """Where a measure passes through 0 between two neighbours."""
        from scipy.optimize import brentq

        chord, seen = second.point - first.point, {0.0: first, 1.0: second}

        def along(share: float) -> float:
            found = seen.get(share) or self.corrected(first.point + share * chord, first, chord / self.scale(first))
            if found is None:
                raise ValueError
            seen[share] = found
            return measure(found)

        try:
            return seen[brentq(along, 0, 1, xtol=1e-10)]
        except ValueError:  # the point itself is singular, and the nearest that was reached stands for it
            nearest = min(seen.values(), key=lambda station: abs(measure(station)))
            return nearest if abs(measure(nearest)) < 1e-4 * max(abs(measure(first)), abs(measure(second))) else None

    def lasts(self, station: Station) -> bool:
        """A curve of Hopf points ends where the eigenvalues turn real."""
        return self.test is not balance or squared_frequency(station) > 0

    def accept(self, last: Station, found: Station, is_on_bound: bool) -> Station | None:
        return found if not self._is_impossible and self.load(found.point) >= 0.2 * self.load(last.point) else None

    def ending(self, stations: list[Station]) -> str | None:
        if not self.lasts(stations[-1]):
            return "real eigenvalues"
        loads = np.array([station.point[:-2] for station in stations]) @ self.field.is_infected
        return "faded" if loads[-1] < _FADED * loads.max() else None

    def past_obstacle(self, last: Station) -> None:
        if not self._is_impossible and not self._is_at_an_edge(last):
            self.failures.append((last.point, "Newton's method did not converge"))

    def through(self, start: Station) -> list[Station]:
        """Up to an edge, a return to the start, or the first station at which the curve no longer `lasts`."""
        stations, ends = self.follow_both_ways(start)
        too_long = (station.point for station, end in ends if end == OUT_OF_STEPS)
        self.failures += [(point, f"it had taken {self.most_steps:,} steps") for point in too_long]
        return stations

    def _is_at_an_edge(self, station: Station) -> bool:
        """Of the plane or of the possible states, where the equations may well be singular."""
        shares = (station.point[-2:] - self.bounds[:, 0]) / np.diff(self.bounds)[:, 0]
        states = np.abs(station.point / self.scale(station))[self.present[:-2]]
        return bool(min(shares.min(), 1 - shares.max(), states.min()) < 1e-3)


def squared_frequency(station: Station) -> float:
    return float(np.prod(station.detail.guide).real)
