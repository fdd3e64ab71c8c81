"""The branch of cycles that leaves a Hopf point."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sweep.analysis.continuation.collocation import Collocation, Orbit
from sweep.analysis.continuation.field import Field
from sweep.numerics.continuation import AT_BOUND, OUT_OF_STEPS, STALLED, Continuation, Station

LARGEST = 64  # compartments
_INTERVALS, _MOST_INTERVALS = 32, 400  # of a mesh: enough for a smooth cycle, and for the sharpest epidemic ones
_ERROR = 1e-4  # of the defect. That of the values is about a hundredth of it.
_MOST_GROWTH = 100  # of the period, from which it is taken to be infinite
_STAGNANT = 1e-5  # the move of the parameter, for a step that goes into the period
_VANISHED = 1e-4  # the size of a cycle as a share of the one before, below which it is none
_SAMPLES = 48  # in each interval, for the range


@dataclass(frozen=True)
class Cycle:
    values: np.ndarray
    periods: np.ndarray
    low: dict[str, np.ndarray]
    high: dict[str, np.ndarray]
    stable: np.ndarray
    multipliers: np.ndarray  # the size of the largest Floquet multiplier but the trivial one
    end: str  # "range", "hopf", "homoclinic", "infinite period" or "failed"
    _states: list[dict[str, np.ndarray]]  # over one period

    def range_of(self, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """Of the sum of some compartments."""
        sums = [sum(states[name] for name in names) for states in self._states]
        return np.array([np.min(each) for each in sums]), np.array([np.max(each) for each in sums])

    def stretches(self) -> Iterator[tuple[slice, bool]]:
        first = 0
        for stable, steps in itertools.groupby(self.stable):
            last = first + len(list(steps))
            yield slice(max(first - 1, 0), last), bool(stable)
            first = last


def _station(orbit: Orbit, direction: Orbit, iterations: int = 0) -> Station:
    return Station(orbit.vector, direction.vector, (orbit.mesh, iterations))


def _orbit(station: Station) -> Orbit:
    return Orbit(station.detail[0], station.point)


def _direction(station: Station) -> Orbit:
    return Orbit(station.detail[0], station.direction)


class CycleTracer(Continuation):
    """`hopf` is a point of the field. After `trace`, `failure` says why a branch stopped short."""

    first, shortest, longest = 0.02, 1e-6, 0.12  # in the logarithms, and in tenths of the parameter's range
    most_steps = 600

    def __init__(self, field: Field, hopf: np.ndarray, low: float, high: float) -> None:
        self.field, self.hopf, self.failure = field, hopf, ""
        self.problem = Collocation(field, hopf, min(high - low, abs(hopf[-1]) + 0.1 * (high - low)) / 10)
        self.bounds = np.array([[low, high]]) / self.problem.unit

    def _start(self) -> tuple[Orbit, Orbit]:
        problem, mesh = self.problem, np.linspace(0, 1, _INTERVALS + 1)
        frequency, mode, _ = self.field.oscillation(self.hopf)
        wave = (np.exp(2j * np.pi * Orbit.times_of(mesh))[..., None] * mode[problem.present] / problem.sizes).real
        orbit = Orbit(
            mesh, np.append(problem.origin + 0 * wave, [np.log(2 * np.pi / frequency), self.hopf[-1] / problem.unit])
        )
        direction = np.append(wave, [0, 0])
        return orbit, Orbit(mesh, direction / np.sqrt(direction**2 @ orbit.weights))

    def trace(self) -> Cycle | None:
        stations, end = self.follow(_station(*self._start()))
        if end == STALLED:
            end, self.failure = "failed", self.failure or "Newton's method did not converge"
        elif end == OUT_OF_STEPS:
            end, self.failure = "failed", f"it had taken {self.most_steps} steps"
        orbits = list(map(_orbit, stations[:-1] if end == "hopf" else stations))
        return self._cycle(orbits, end) if len(orbits) > 1 else None

    def scale(self, station: Station) -> np.ndarray:
        return np.asarray(_orbit(station).weights ** -0.5)

    def correct(self, last: Station, guess: np.ndarray, normal: np.ndarray) -> Station | None:
        found = self.problem.corrected(Orbit(_orbit(last).mesh, guess), normal / self.scale(last))
        return _station(*found) if found else None

    def accept(self, last: Station, found: Station, is_on_bound: bool) -> Station | None:
        """On a mesh that suits the orbit."""
        orbit, direction = _orbit(found), _direction(found)
        for attempt in itertools.count():
            errors = self.problem.errors(orbit)
            if errors.max() <= _ERROR:
                break
            count = len(errors) if attempt == 0 else round(1.4 * len(errors))
            if count > _MOST_INTERVALS:
                self.failure = "the orbit had become too sharp to resolve"
                return None
            mesh = self.problem.mesh_for(orbit, count)
            normal = direction.on(mesh).vector * direction.on(mesh).weights
            if is_on_bound:
                normal[:-1] = 0
            if (again := self.problem.corrected(orbit.on(mesh), normal)) is None:
                return None
            orbit, direction, _ = again
        self.failure = ""
        return _station(orbit, direction, found.detail[1])

    def next_length(self, length: float, station: Station) -> float:
        """A cycle that shrinks must not be stepped through to its mirror image."""
        swing, iterations = _orbit(station).swing, station.detail[1]
        size, is_shrinking = float(np.sqrt(np.mean(swing**2))), (swing * _direction(station).values).sum() < 0
        wanted = self.growth * length if iterations <= 3 else length
        return min(wanted, self.longest * max(1, size), max(self.first, size) if is_shrinking else np.inf)

    def ending(self, stations: list[Station]) -> str | None:
        before, orbit, direction = _orbit(stations[-2]), _orbit(stations[-1]), stations[-1].direction
        swing = before.on(orbit.mesh).swing
        if len(stations) > 2 and (swing * orbit.swing).sum() < _VANISHED * (swing**2).sum():
            return "hopf"  # through a cycle of no size, or onto the equilibrium, where only rounding is left of it
        if not self.bounds[0, 0] + 1e-9 < orbit.vector[-1] < self.bounds[0, 1] - 1e-9:
            return AT_BOUND
        growth = np.exp(orbit.vector[-2] - min(station.point[-2] for station in stations))
        is_stagnant = growth > 1.5 and abs(direction[-1]) < _STAGNANT * direction[-2]
        if is_stagnant and self._lingers(orbit):  # while the parameter still moves, where they end is not known
            return "homoclinic"
        return "infinite period" if growth > _MOST_GROWTH else None

    def _lingers(self, orbit: Orbit) -> bool:
        """Whether the orbit all but stops somewhere, as it does beside an equilibrium."""
        points = self.problem.points(orbit.values, orbit)
        rates = self.field.linearised(points)[0][:, self.problem.present]
        speeds = np.abs(rates / np.ptp(points[self.problem.present], axis=1).clip(1e-300)).max(axis=1)
        return bool(speeds.min() < 1e-2 * speeds.max())

    def _cycle(self, orbits: list[Orbit], end: str) -> Cycle:
        problem, named = self.problem, self.field.endemic.named
        lows, highs, coarse = [], [], []
        for orbit in orbits:
            times = np.interp(np.arange(0, len(orbit.mesh) - 1, 1 / _SAMPLES), np.arange(len(orbit.mesh)), orbit.mesh)
            states = self.field.whole(problem.points(orbit.at(times), orbit))
            lows.append(states.min(axis=1))
            highs.append(states.max(axis=1))
            coarse.append(named(states[:, :: _SAMPLES // 4].copy()))
        multipliers = np.array([1.0, *map(problem.multiplier, orbits[1:])])
        periods, values = np.array([orbit.vector[-2:] for orbit in orbits]).T
        stable = np.append(multipliers[1], multipliers[1:]) < 1
        lowest, highest = named(np.transpose(lows)), named(np.transpose(highs))
        return Cycle(values * problem.unit, np.exp(periods), lowest, highest, stable, multipliers, end, coarse)
