"""Following a fold or a Hopf point over two parameters.

Each is an equilibrium at which one test of the Jacobian J is 0, so Newton's method has a single equation more. The
test's slopes are those of w·Jv, with the left and right eigenvectors held still.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sweep.analysis.field import Field

_LONGEST, _SHORTEST = 0.04, 1e-7
_PARAMETER_WEIGHT = 2  # so that a curve has about a hundred points across the plane
_MOST_STEPS = 1500
_STRAIGHT = 0.995  # the cosine between successive tangents
_FADED = 1e-4  # of the most infected on the curve


@dataclass(frozen=True)
class Station:
    """A point of a curve. `guide` tells the next which eigenvalues are meant."""

    point: np.ndarray
    guide: Any
    slopes: np.ndarray  # of the equations and the test, by the unknowns that are present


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
    slopes = field.bending(point[:, None], np.hstack([lefts.real, -lefts.imag]), np.hstack([rights.real, rights.imag]))
    return float(values[pair].sum().real), slopes.sum(axis=1), values[pair]


class Follower:
    """One curve through `seed`. `ends` has a row for each parameter, and `typical` the states' usual sizes."""

    def __init__(self, field: Field, test: Test, seed: np.ndarray, ends: np.ndarray, typical: np.ndarray) -> None:
        self.field, self.test, self.ends, self.typical = field, test, ends, typical
        is_absent = (seed[:-2] == 0) & field.is_bounded
        self.present = np.flatnonzero(np.append(~is_absent, [True, True]))
        self.failures: list[tuple[np.ndarray, str]] = []

    def scale(self, point: np.ndarray) -> np.ndarray:
        spans = np.diff(self.ends)[:, 0]
        parameters = np.minimum(spans, np.abs(point[-2:]) + 0.05 * spans) / _PARAMETER_WEIGHT
        return np.append(np.abs(point[:-2]) + 0.05 * self.typical, parameters)

    def load(self, point: np.ndarray) -> float:
        return float(point[:-2][self.field.is_infected].sum())

    def corrected(self, guess: np.ndarray, guide: Any, normal: np.ndarray | None = None) -> Station | None:
        """On the plane at right angles to `normal` in scaled coordinates, or without one as near as may be."""
        point, present, scale = guess.copy(), self.present, self.scale(guess)
        for _ in range(8 if normal is not None else 14):
            [rates], [slopes] = self.field.linearised(point[:, None])
            try:
                value, gradient, guide = self.test(self.field, point, slopes[:, :-2], scale[:-2], guide)
                rows = np.vstack([slopes[present[:-2]], gradient])[:, present]
                matrix, right = rows * scale[present], -np.append(rates[present[:-2]], value)
                sizes = np.abs(matrix).max(axis=1)
                matrix, right = matrix / sizes[:, None], right / sizes
                if normal is None:
                    step = matrix.T @ np.linalg.solve(matrix @ matrix.T, right)
                else:
                    step = np.linalg.solve(np.vstack([matrix, normal[present]]), np.append(right, 0))
            except np.linalg.LinAlgError:
                return None
            if not np.abs(step).max() < 3:
                return None
            point[present] += step * scale[present]
            if np.abs(step).max() < 1e-9:
                return Station(point, guide, rows)
        return None

    def tangent(self, station: Station, like: np.ndarray | None = None) -> np.ndarray:
        """Of scaled length 1, on the side of `like`."""
        scale, direction = self.scale(station.point), np.zeros(len(station.point))
        matrix = station.slopes * scale[self.present]
        direction[self.present] = np.linalg.svd(matrix / np.abs(matrix).max(axis=1, keepdims=True))[2][-1]
        return np.asarray(direction * scale * (-1 if like is not None and direction @ (like / scale) < 0 else 1))

    def root(self, first: Station, second: Station, measure: Callable[[Station], float]) -> Station | None:
        """Where a measure passes through 0 between two neighbours."""
        from scipy.optimize import brentq

        chord, seen = second.point - first.point, {0.0: first, 1.0: second}

        def along(share: float) -> float:
            found = seen.get(share) or self.corrected(
                first.point + share * chord, first.guide, chord / self.scale(first.point)
            )
            if found is None:
                raise ValueError
            seen[share] = found
            return measure(found)

        try:
            return seen[brentq(along, 0, 1, xtol=1e-10)]
        except ValueError:  # the point itself is singular, and the nearest that was reached stands for it
            nearest = min(seen.values(), key=lambda station: abs(measure(station)))
            return nearest if abs(measure(nearest)) < 1e-4 * max(abs(measure(first)), abs(measure(second))) else None

    def follow(self, start: Station, direction: np.ndarray, lasts: Callable[[Station], bool]) -> list[Station]:
        """The stations after `start`, up to an edge, a return to it, or the first where the curve no longer `lasts`."""
        stations, length, most = [start], _LONGEST / 4, self.load(start.point)
        while len(stations) < _MOST_STEPS:
            point = stations[-1].point
            guess, normal = self._aim(point, direction, length)
            if guess is None:
                break
            found = self.corrected(guess, stations[-1].guide, normal)
            turned = direction if found is None else self.tangent(found, direction)
            if found is None or not self._is_sound(point, guess, found.point, direction, turned, length):
                if (length := length / 2) >= _SHORTEST:
                    continue
                if (found is None or self.field.is_possible(found.point)) and not self._is_at_an_edge(point):
                    self.failures.append((point, "Newton's method did not converge"))
                break
            is_closed = len(stations) > 10 and self.is_near(start.point, np.array([point, found.point]))
            stations.append(start if is_closed else found)
            most = max(most, self.load(found.point))
            if is_closed or not lasts(found) or self.load(found.point) < _FADED * most:
                break
            direction, length = turned, min(1.5 * length, _LONGEST)
        else:
            self.failures.append((stations[-1].point, f"it had taken {_MOST_STEPS:,} steps"))
        return stations[1:]

    def _is_at_an_edge(self, point: np.ndarray) -> bool:
        """Of the plane or of the possible states, where the equations may well be singular."""
        shares = (point[-2:] - self.ends[:, 0]) / np.diff(self.ends)[:, 0]
        states = np.abs(point / self.scale(point))[self.present[:-2]]
        return bool(min(shares.min(), 1 - shares.max(), states.min()) < 1e-3)

    def _aim(self, point: np.ndarray, direction: np.ndarray, length: float) -> tuple[np.ndarray | None, np.ndarray]:
        guess, normal = point + length * direction, direction / self.scale(point)
        for place, (low, high) in zip((-2, -1), self.ends, strict=True):
            if (end := np.clip(guess[place], low, high)) != guess[place]:
                if abs(end - point[place]) <= 1e-12 * (high - low):
                    return None, normal
                guess, normal = point + (end - point[place]) / direction[place] * direction, np.eye(len(point))[place]
        return guess, normal

    def is_inside(self, point: np.ndarray) -> bool:
        slack = 1e-9 * np.diff(self.ends)[:, 0]
        return bool(((self.ends[:, 0] - slack <= point[-2:]) & (point[-2:] <= self.ends[:, 1] + slack)).all())

    def _is_sound(
        self,
        point: np.ndarray,
        guess: np.ndarray,
        found: np.ndarray,
        before: np.ndarray,
        after: np.ndarray,
        length: float,
    ) -> bool:
        scale = self.scale(point)
        cosine = (before / scale) @ (after / scale) / np.linalg.norm(after / scale)
        is_close = np.linalg.norm((found - guess) / scale) < 0.5 * length + 1e-9
        stays = self.is_inside(found) and self.load(found) >= 0.2 * self.load(point) and self.field.is_possible(found)
        return bool(is_close and cosine > _STRAIGHT and stays)

    def is_near(self, point: np.ndarray, path: np.ndarray) -> bool:
        return distance_to(path / self.scale(point), point / self.scale(point)) < _LONGEST / 10


def distance_to(path: np.ndarray, point: np.ndarray) -> float:
    """From a point to the line through the rows of `path`."""
    starts, chords = path[:-1] - point, np.diff(path, axis=0)
    along = np.clip(-(starts * chords).sum(axis=1) / np.maximum((chords**2).sum(axis=1), 1e-300), 0, 1)
    return float(np.linalg.norm(starts + along[:, None] * chords, axis=1).min())
