"""Following an endemic branch over one parameter. A point is the state with the parameter after it."""

from collections.abc import Callable, Iterator

import numpy as np

from scenarios.language.algebra import jacobian
from scenarios.language.expr import walk
from scenarios.language.operations import JUMPS, KINKS
from sweep.analysis.equilibria.endemic import Endemic
from sweep.analysis.structure.dynamics import flat
from sweep.numerics.continuation import OUT_OF_STEPS, STALLED, Continuation, Station
from sweep.numerics.linear import solve_each
from sweep.numerics.newton import newton_at_one_point

Path = Callable[[float], np.ndarray | None]  # from 0 to 1 along one step

SEED = 1e-6  # how far, in relative terms, a branch starts from the disease-free state and stops short of it
_CORNER = 1e-6  # the length of the step past a kink
_UNBOUNDED = 1e9  # growth past which a branch is taken to go to infinity
_TOLERANCE, _ITERATIONS = 1e-9, 12  # of Newton's method, which near a fold may take a few more than the usual four


class EquilibriumCurve(Continuation):
    shortest = 1e-10  # a branch can turn very sharply beside the disease-free one
    most_steps, straight, fewest_in_a_loop = 4000, 0.99, 20

    def __init__(self, endemic: Endemic, low: float, high: float) -> None:
        dynamics, equations = endemic.dynamics, endemic.balance.equations
        self.low, self.high, self.size = low, high, len(equations)
        self.bounds = np.array([[low, high]])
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

    def scale(self, station: Station) -> np.ndarray:
        return self.scale_at(station.point)

    def scale_at(self, point: np.ndarray) -> np.ndarray:
        """Lengths are relative, so that compartments of 1e-4 and 1e8 count alike."""
        sizes, span = np.abs(point[:-1]) + 0.05 * self.typical, self.high - self.low
        return np.append(np.where(sizes > 0, sizes, sizes.max() or 1), min(span, abs(point[-1]) + 1e-3 * span))

    def _solve(self, derivatives: np.ndarray, normal: np.ndarray, scale: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.asarray(solve_each(np.vstack([derivatives * scale, normal])[None], right[None, :, None])[0, :, 0])

    def on_plane(self, guess: np.ndarray, normal: np.ndarray, scale: np.ndarray) -> np.ndarray | None:
        """The equilibrium on the plane through `guess` at right angles to `normal`, in scaled coordinates."""

        def step_from(point: np.ndarray) -> np.ndarray:
            residual, derivatives = self.linearised(point)
            step = self._solve(derivatives, normal, scale, np.append(-residual, 0))
            return np.where((guess == 0) & (np.abs(step) < 1e-12), 0, step)  # an absent strain stays absent

        return newton_at_one_point(step_from, guess, scale, _TOLERANCE, _ITERATIONS)

    def correct(self, last: Station, guess: np.ndarray, normal: np.ndarray) -> Station | None:
        found = self.on_plane(guess, normal, self.scale(last))
        return None if found is None else Station(found, self.tangent(found, last.direction))

    def tangent(self, point: np.ndarray, like: np.ndarray) -> np.ndarray:
        """The branch's direction, of scaled length 1, on the side of `like`."""
        scale = self.scale_at(point)
        direction = self._solve(self.linearised(point)[1], like / scale, scale, np.eye(self.size + 1)[-1])
        direction[(point == 0) & (np.abs(direction) < 1e-12 * np.abs(direction).max())] = 0
        return np.asarray(direction / np.linalg.norm(direction) * scale)

    def first_tangent(self, point: np.ndarray) -> np.ndarray:
        scale = self.scale_at(point)
        derivatives = self.linearised(point)[1] * scale
        return self.tangent(
            point, np.linalg.svd(derivatives / np.abs(derivatives).max(axis=1, keepdims=True))[2][-1] * scale
        )

    def load(self, point: np.ndarray) -> float:
        return float(point[self.infected].sum())

    def between(self, first: np.ndarray, second: np.ndarray) -> Path:
        scale = self.scale_at(first)
        return lambda share: self.on_plane(first + share * (second - first), (second - first) / scale, scale)

    def accept(self, last: Station, found: Station, is_on_bound: bool) -> Station | None:
        """The disease-free branch crosses this one, so infection must fall slowly."""
        point = found.point
        point[-1] = np.clip(point[-1], self.low, self.high)
        return found if (point[self.bounded] >= 0).all() and self.load(point) > 0.2 * self.load(last.point) else None

    def ending(self, stations: list[Station]) -> str | None:
        start, before, point = (stations[place].point for place in (0, -2, -1))
        self.typical = np.maximum(self.typical, np.abs(point[:-1]))
        if self.load(point) < min(self.load(before), SEED * self.typical[self.infected].sum()):
            return "disease-free"
        return "unbounded" if np.abs(point).max() > _UNBOUNDED * np.abs(start).max() else None

    def past_obstacle(self, last: Station) -> tuple[Station, float] | None:
        """Just past a kink in the equations, where the branch turns without being smooth."""
        if not self.has_kinks:
            return None
        point, scale = last.point, self.scale(last)
        tangent = self.first_tangent(point + _CORNER / 10 * last.direction)
        if not abs((tangent / scale) @ (last.direction / scale)) < 1 - 1e-9:
            return None
        # Of the two ways along the other side's tangent, one leads back across the kink and off the branch.
        for way in (tangent, -tangent):
            guess = point + _CORNER * way
            found = self.step(Station(point, way), guess, way / scale, False, _CORNER / 50)
            if found:
                self.corners.append(point)
                return found, self.growth * _CORNER
        return None

    def through(self, seed: np.ndarray) -> list[np.ndarray]:
        """The points of the branch, until it leaves the range or the non-negative states, or closes."""
        stations, ends = self.follow_both_ways(Station(seed, self.first_tangent(seed)))
        for station, end in ends:
            point, shares = station.point, np.abs(station.point / self.scale(station))[:-1]
            is_clear = (shares[point[:-1] != 0] > 1e-4).all() and self.low < point[-1] < self.high
            if end == STALLED and is_clear:
                self.failures.append((point[-1], "Newton's method did not converge, as at a jump in the equations"))
            elif end == OUT_OF_STEPS:
                self.failures.append((point[-1], f"it had taken {self.most_steps:,} steps"))
        return [station.point for station in stations]

    def branch_off(self, point: np.ndarray) -> np.ndarray | None:
        """An endemic point just beside a transcritical one, if the branch there has no negative compartments."""
        derivatives = self.linearised(point)[1][:, :-1]
        sick, well = self.infected, slice(0, self.infected.start)
        values, vectors = np.linalg.eig(derivatives[sick, sick])
        mode = vectors[:, np.abs(values).argmin()].real
        mode = np.where(np.abs(mode) > 1e-12, mode * np.sign(mode.sum()), 0)
        response = solve_each(derivatives[None, well, well], -(derivatives[well, sick] @ mode)[None, :, None])[0, :, 0]
        way = np.concatenate([response, mode, [0]])
        if (mode < 0).any() or not np.isfinite(way).all():
            return None
        present = np.flatnonzero((point != 0) & (way != 0))
        reach = np.abs(point[present] / way[present]).min() if len(present) else self.typical.max() or 1
        guess = point + SEED * reach * way
        self.typical = np.maximum(self.typical, np.abs(0.1 * reach * way[:-1]) * (self.typical == 0))
        scale = self.scale_at(guess)
        return self.on_plane(guess, np.concatenate([0 * response, mode * scale[sick], [0]]), scale)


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
