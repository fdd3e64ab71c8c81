"""The branch of cycles that leaves a Hopf point."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sweep.analysis.collocation import Collocation, Orbit
from sweep.analysis.field import Field

LARGEST = 64  # compartments
_FIRST, _LONGEST, _SHORTEST = 0.02, 0.12, 1e-6  # steps, in the logarithms and in tenths of the parameter's range
_INTERVALS, _MOST_INTERVALS = 32, 400
_ERROR = 1e-4  # of the defect. That of the values is about a hundredth of it.
_MOST_STEPS, _MOST_GROWTH = 600, 100
_STAGNANT = 1e-5  # the move of the parameter, for a step that goes into the period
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


class CycleTracer:
    """`hopf` is a point of the field. After `follow`, `failure` says why a branch stopped short."""

    def __init__(self, field: Field, hopf: np.ndarray, low: float, high: float) -> None:
        self.field, self.hopf, self.failure = field, hopf, ""
        self.problem = Collocation(field, hopf, min(high - low, abs(hopf[-1]) + 0.1 * (high - low)) / 10)
        self.ends = low / self.problem.unit, high / self.problem.unit

    def _start(self) -> tuple[Orbit, Orbit]:
        problem, mesh = self.problem, np.linspace(0, 1, _INTERVALS + 1)
        frequency, mode, _ = self.field.oscillation(self.hopf)
        wave = (np.exp(2j * np.pi * Orbit.times_of(mesh))[..., None] * mode[problem.present] / problem.sizes).real
        orbit = Orbit(
            mesh, np.append(problem.origin + 0 * wave, [np.log(2 * np.pi / frequency), self.hopf[-1] / problem.unit])
        )
        direction = np.append(wave, [0, 0])
        return orbit, Orbit(mesh, direction / np.sqrt(direction**2 @ orbit.weights))

    def follow(self) -> Cycle | None:
        (orbit, direction), length, end = self._start(), _FIRST, None
        orbits = [orbit]
        while end is None:
            if (found := self._step(orbit, direction, length)) is None:
                if (length := length / 2) < _SHORTEST:
                    end, self.failure = "failed", self.failure or "Newton's method did not converge"
                continue
            before, (orbit, direction, iterations) = orbit, found
            if len(orbits) > 1 and (before.on(orbit.mesh).swing * orbit.swing).sum() < 0:  # through a cycle of no size
                end = "hopf"
                continue
            orbits.append(orbit)
            end, self.failure = self._ending(orbits, direction), ""
            size = float(np.sqrt(np.mean(orbit.swing**2)))
            is_shrinking = (orbit.swing * direction.values).sum() < 0
            longest = max(_FIRST, size) if is_shrinking else np.inf
            length = min(length * (1.5 if iterations <= 3 else 1), _LONGEST * max(1, size), longest)
        if end == "failed" and len(orbits) > _MOST_STEPS:
            self.failure = f"it had taken {_MOST_STEPS} steps"
        return self._cycle(orbits, end) if len(orbits) > 1 else None

    def _step(self, orbit: Orbit, direction: Orbit, length: float) -> tuple[Orbit, Orbit, int] | None:
        guess, normal = orbit.moved(length * direction.vector), direction.vector * orbit.weights
        if (end := np.clip(guess.vector[-1], *self.ends)) != guess.vector[-1]:
            guess = orbit.moved((end - orbit.vector[-1]) / direction.vector[-1] * direction.vector)
            normal = np.eye(1, len(normal), len(normal) - 1)[0] * np.sign(direction.vector[-1])
        found = self.problem.corrected(guess, normal)
        if found is None or not self.ends[0] - 1e-9 <= found[0].vector[-1] <= self.ends[1] + 1e-9:
            return None
        if (found[0].vector - guess.vector) ** 2 @ guess.weights > (0.5 * length) ** 2:
            return None
        return self._refined(*found, is_at_end=end != (orbit.vector + length * direction.vector)[-1])

    def _refined(
        self, orbit: Orbit, direction: Orbit, iterations: int, is_at_end: bool
    ) -> tuple[Orbit, Orbit, int] | None:
        """On a mesh that suits the orbit."""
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
            normal[:-1] *= not is_at_end
            if (found := self.problem.corrected(orbit.on(mesh), normal)) is None:
                return None
            orbit, direction, _ = found
        return orbit, direction, iterations

    def _ending(self, orbits: list[Orbit], direction: Orbit) -> str | None:
        orbit, shortest = orbits[-1], min(each.vector[-2] for each in orbits)
        growth = np.exp(orbit.vector[-2] - shortest)
        if not self.ends[0] + 1e-9 < orbit.vector[-1] < self.ends[1] - 1e-9:
            return "range"
        is_stagnant = growth > 1.5 and abs(direction.vector[-1]) < _STAGNANT * direction.vector[-2]
        if is_stagnant and self._lingers(orbit):  # while the parameter still moves, where they end is not known
            return "homoclinic"
        return "infinite period" if growth > _MOST_GROWTH else "failed" if len(orbits) > _MOST_STEPS else None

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
