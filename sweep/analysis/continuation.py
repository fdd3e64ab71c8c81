"""Pseudo-arclength continuation of an endemic branch. A point is the state with the parameter after it."""

from collections.abc import Callable, Iterator

import numpy as np

from scenarios.language.algebra import jacobian
from scenarios.language.expr import walk
from scenarios.language.operations import JUMPS, KINKS
from sweep.analysis.curves import distance_to
from sweep.analysis.dynamics import flat
from sweep.analysis.endemic import Endemic
from sweep.numerics.linear import solve_each

Path = Callable[[float], np.ndarray | None]  # from 0 to 1 along one step

SEED = 1e-6  # how far, in relative terms, a branch starts from the disease-free state and stops short of it
_LONGEST, _SHORTEST = 0.04, 1e-10
_CORNER = 1e-6  # the length of the step past a kink
_UNBOUNDED = 1e9  # growth past which a branch is taken to go to infinity
_MOST_STEPS = 4000
_STRAIGHT = 0.99  # the cosine between successive tangents


class Continuation:
    def __init__(self, endemic: Endemic, low: float, high: float) -> None:
        dynamics, equations = endemic.dynamics, endemic.balance.equations
        self.low, self.high, self.size = low, high, len(equations)
        self.infected = slice(len(dynamics.uninfected), self.size)
        self.bounded = [name not in dynamics.scenario.model.allow_negative for name in endemic.states] + [False]
        self._values = dynamics.formulas(
            [*equations, *flat(jacobian(equations, [*endemic.states, *dynamics.varying]))], endemic.states, 0
        )
        self.has_kinks = any(node.op in KINKS | JUMPS for node in walk(equations))
        self.corners: list[np.ndarray] = []
        self.failures: list[tuple[float, str]] = []  # where a branch stopped short, and why
        self.typical = np.zeros(self.size)  # each state's largest known size

    def linearised(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = self._values(np.roll(point, 1)[:, None])[:, 0]
        return values[: self.size], values[self.size :].reshape(self.size, self.size + 1)

    def scale(self, point: np.ndarray) -> np.ndarray:
        """Lengths are relative, so that compartments of 1e-4 and 1e8 count alike."""
        sizes, span = np.abs(point[:-1]) + 0.05 * self.typical, self.high - self.low
        return np.append(np.where(sizes > 0, sizes, sizes.max() or 1), min(span, abs(point[-1]) + 1e-3 * span))

    def _solve(self, slopes: np.ndarray, normal: np.ndarray, scale: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.asarray(solve_each(np.vstack([slopes * scale, normal])[None], right[None, :, None])[0, :, 0])

    def correct(self, guess: np.ndarray, normal: np.ndarray, scale: np.ndarray) -> np.ndarray | None:
        """The equilibrium on the plane through `guess` at right angles to `normal`, in scaled coordinates."""
        point, absent = guess.copy(), guess == 0
        for _ in range(12):
            residual, slopes = self.linearised(point)
            step = self._solve(slopes, normal, scale, np.append(-residual, 0))
            point += np.where(absent & (np.abs(step) < 1e-12), 0, step * scale)  # an absent strain stays absent
            if not np.abs(step).max() > 1e-9:
                return point if np.isfinite(point).all() else None
        return None

    def tangent(self, point: np.ndarray, like: np.ndarray) -> np.ndarray:
        """The branch's direction, of scaled length 1, on the side of `like`."""
        scale = self.scale(point)
        direction = self._solve(self.linearised(point)[1], like / scale, scale, np.eye(self.size + 1)[-1])
        direction[(point == 0) & (np.abs(direction) < 1e-12 * np.abs(direction).max())] = 0
        return np.asarray(direction / np.linalg.norm(direction) * scale)

    def first_tangent(self, point: np.ndarray) -> np.ndarray:
        scale = self.scale(point)
        slopes = self.linearised(point)[1] * scale
        return self.tangent(point, np.linalg.svd(slopes / np.abs(slopes).max(axis=1, keepdims=True))[2][-1] * scale)

    def load(self, point: np.ndarray) -> float:
        return float(point[self.infected].sum())

    def between(self, first: np.ndarray, second: np.ndarray) -> Path:
        scale = self.scale(first)
        return lambda share: self.correct(first + share * (second - first), (second - first) / scale, scale)

    def is_near(self, point: np.ndarray, branch: np.ndarray) -> bool:
        """Whether the point lies on a traced branch, which has a row for each of its points."""
        scale = self.scale(point)
        return distance_to(branch / scale, point / scale) < _LONGEST / 10

    def follow(self, start: np.ndarray, direction: np.ndarray) -> Iterator[np.ndarray]:
        """The points after `start`, until the branch leaves the range or the non-negative states, or closes."""
        point, length = start, _LONGEST / 4
        for count in range(_MOST_STEPS):
            scale, guess = self.scale(point), point + length * direction
            normal, end = direction / scale, np.clip(guess[-1], self.low, self.high)
            if end != guess[-1]:
                if end == point[-1]:
                    return
                guess, normal = point + (end - point[-1]) / direction[-1] * direction, np.eye(self.size + 1)[-1]
                guess[-1] = end
            found = self.correct(guess, normal, scale)
            turned = direction if found is None else self.tangent(found, direction)
            if found is None or not self._is_sound(point, guess, found, direction, turned, length):
                length /= 2
                if length >= _SHORTEST:
                    continue
                if not (beyond := self._past_corner(point, direction)):
                    if (np.abs(point / scale)[:-1][point[:-1] != 0] > 1e-4).all() and self.low < guess[-1] < self.high:
                        self.failures.append(
                            (point[-1], "Newton's method did not converge, as at a jump in the equations")
                        )
                    return
                self.corners.append(point)
                (found, turned), length = beyond, _CORNER
            found[-1] = np.clip(found[-1], self.low, self.high)
            closed = (
                count > 20
                and self.is_near(start, np.array([point, found]))
                and self.load(found) > 1e-3 * self.typical[self.infected].sum()
            )
            yield start if closed else found
            self.typical = np.maximum(self.typical, np.abs(found[:-1]))
            dying = self.load(found) < min(self.load(point), SEED * self.typical[self.infected].sum())
            if closed or dying or np.abs(found).max() > _UNBOUNDED * np.abs(start).max():
                return
            point, direction, length = found, turned, min(1.5 * length, _LONGEST)
        self.failures.append((point[-1], f"it had taken {_MOST_STEPS:,} steps"))

    def _past_corner(self, point: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """A point and its tangent just past a kink in the equations, where the branch turns without being smooth."""
        if not self.has_kinks:
            return None
        scale = self.scale(point)
        tangent = self.first_tangent(point + _CORNER / 10 * direction)
        if not abs((tangent / scale) @ (direction / scale)) < 1 - 1e-9:
            return None
        # Of the two ways along the other side's tangent, one leads back across the kink and off the branch.
        for way in (tangent, -tangent):
            guess = point + _CORNER * way
            found = self.correct(guess, way / scale, scale)
            if found is not None and np.linalg.norm((found - guess) / scale) < _CORNER / 100:
                turned = self.tangent(found, way)
                if self._is_sound(point, guess, found, way, turned, _CORNER):
                    return found, turned
        return None

    def _is_sound(
        self,
        point: np.ndarray,
        guess: np.ndarray,
        found: np.ndarray,
        before: np.ndarray,
        after: np.ndarray,
        length: float,
    ) -> bool:
        """Whether a step stayed on this branch. The disease-free one crosses it, so infection must fall slowly."""
        scale, slack = self.scale(point), 1e-12 * (self.high - self.low)
        cosine = (before / scale) @ (after / scale) / np.linalg.norm(before / scale) / np.linalg.norm(after / scale)
        return bool(
            np.linalg.norm((found - guess) / scale) < 0.5 * length + 1e-9
            and cosine > _STRAIGHT
            and (found[self.bounded] >= 0).all()
            and self.low - slack <= found[-1] <= self.high + slack
            and self.load(found) > 0.2 * self.load(point)
        )

    def branch_off(self, point: np.ndarray) -> np.ndarray | None:
        """An endemic point just beside a transcritical one, if the branch there has no negative compartments."""
        slopes = self.linearised(point)[1][:, :-1]
        sick, well = self.infected, slice(0, self.infected.start)
        values, vectors = np.linalg.eig(slopes[sick, sick])
        mode = vectors[:, np.abs(values).argmin()].real
        mode = np.where(np.abs(mode) > 1e-12, mode * np.sign(mode.sum()), 0)
        response = solve_each(slopes[None, well, well], -(slopes[well, sick] @ mode)[None, :, None])[0, :, 0]
        way = np.concatenate([response, mode, [0]])
        if (mode < 0).any() or not np.isfinite(way).all():
            return None
        present = np.flatnonzero((point != 0) & (way != 0))
        reach = np.abs(point[present] / way[present]).min() if len(present) else self.typical.max() or 1
        guess = point + SEED * reach * way
        self.typical = np.maximum(self.typical, np.abs(0.1 * reach * way[:-1]) * (self.typical == 0))
        scale = self.scale(guess)
        return self.correct(guess, np.concatenate([0 * response, mode * scale[sick], [0]]), scale)


def changes_along(
    path: Path, ends: tuple[np.ndarray, np.ndarray], count: Callable[[np.ndarray], int]
) -> Iterator[np.ndarray]:
    """The points at which `count` changes along a path, found by bisection."""
    (point, last), low = ends, 0.0
    while (before := count(point)) != count(last):
        high, beyond = 1.0, last
        while high - low > 1e-13 and (middle := path((low + high) / 2)) is not None:
            if count(middle) == before:
                low = (low + high) / 2
            else:
                high, beyond = (low + high) / 2, middle
        yield beyond
        # Rounding can make the count flicker at a crossing, so the search goes on from a little way past it.
        low = high + 1e-6
        if low >= 1 or (further := path(low)) is None:
            return
        point = further
