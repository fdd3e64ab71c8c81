"""Pseudo-arclength continuation: a step along the tangent, then Newton's method on the plane at right angles to it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

# Why a curve ends, besides the reasons that a subclass gives.
AT_BOUND, CLOSED, STALLED, OUT_OF_STEPS = "range", "closed", "stalled", "out of steps"


@dataclass(frozen=True)
class Station:
    """A point of a curve, with the parameters last. `direction` is its tangent, of scaled length 1."""

    point: np.ndarray
    direction: np.ndarray
    detail: Any = None  # what else the next correction needs to know

    def reversed(self) -> "Station":
        return Station(self.point, -self.direction, self.detail)


class Continuation(ABC):
    """Lengths are in the units of `scale`, so that unknowns of very different sizes count alike."""

    bounds: np.ndarray  # a row for each parameter, with its two ends
    first, shortest, longest = 0.01, 1e-7, 0.04  # steps. The longest gives a smooth line in a figure.
    growth = 1.5  # of the step after a success
    most_steps: int
    straight = -1.0  # the least cosine between successive tangents
    fewest_in_a_loop = np.inf  # stations. Before that, a return to the start is only a slow departure.

    @abstractmethod
    def scale(self, station: Station) -> np.ndarray: ...

    @abstractmethod
    def correct(self, last: Station, guess: np.ndarray, normal: np.ndarray) -> Station | None:
        """The station on the plane through `guess` at right angles to `normal`, which is in scaled coordinates."""

    @abstractmethod
    def ending(self, stations: list[Station]) -> str | None:
        """Why the curve ends at the last of them, if it does."""

    def accept(self, last: Station, found: Station, is_on_bound: bool) -> Station | None:
        """What to go on from, unless the step has left the curve in a way that only a subclass can see."""
        return found

    def next_length(self, length: float, station: Station) -> float:
        return min(self.growth * length, self.longest)

    def past_obstacle(self, last: Station) -> tuple[Station, float] | None:
        """Where no step is short enough: a station to go on from after all, and the length to go on with."""
        return None

    def follow(self, start: Station) -> tuple[list[Station], str]:
        """The stations from `start` on, and why they end. A closed curve ends with `start` again."""
        stations, length = [start], self.first
        while len(stations) <= self.most_steps:
            last = stations[-1]
            if (aim := self._aim(last, length)) is None:
                return stations, AT_BOUND
            if found := self.step(last, *aim, length):
                length = self.next_length(length, found)
            elif (length := length / 2) >= self.shortest:
                continue
            elif beyond := self.past_obstacle(last):
                found, length = beyond
            else:
                return stations, STALLED
            if len(stations) > self.fewest_in_a_loop and self.is_near(start, np.array([last.point, found.point])):
                return [*stations, start], CLOSED
            stations.append(found)
            if end := self.ending(stations):
                return stations, end
        return stations, OUT_OF_STEPS

    def follow_both_ways(self, start: Station) -> tuple[list[Station], list[tuple[Station, str]]]:
        """The stations of the curve through `start`, and each end with its reason."""
        onward, end = self.follow(start)
        if end == CLOSED:
            return onward, []
        back, other_end = self.follow(start.reversed())
        return [*back[:0:-1], *onward], [(onward[-1], end), (back[-1], other_end)]

    def _aim(self, last: Station, length: float) -> tuple[np.ndarray, np.ndarray, bool] | None:
        """The guess, its plane's normal, and whether that is a bound, on which a step ends that would pass it."""
        point, direction, is_on_bound = last.point, last.direction, False
        guess, normal = point + length * direction, direction / self.scale(last)
        for place, (low, high) in enumerate(self.bounds, -len(self.bounds)):
            if (end := np.clip(guess[place], low, high)) != guess[place]:
                if abs(end - point[place]) <= 1e-12 * (high - low):
                    return None
                guess, normal = point + (end - point[place]) / direction[place] * direction, np.zeros(len(point))
                guess[place], normal[place], is_on_bound = end, np.sign(direction[place]), True
        return guess, normal, is_on_bound

    def step(
        self, last: Station, guess: np.ndarray, normal: np.ndarray, is_on_bound: bool, length: float
    ) -> Station | None:
        """None if it has strayed by half its `length` or turned too far, since it may then be on another curve."""
        if (found := self.correct(last, guess, normal)) is None or not self.is_inside(found.point):
            return None
        scale = self.scale(last)
        before, after = last.direction / scale, found.direction / scale
        is_straight = before @ after >= self.straight * np.linalg.norm(before) * np.linalg.norm(after)
        is_close = np.linalg.norm((found.point - guess) / scale) < 0.5 * length + 1e-9
        return self.accept(last, found, is_on_bound) if is_straight and is_close else None

    def is_inside(self, point: np.ndarray) -> bool:
        (low, high), parameters = self.bounds.T, point[-len(self.bounds) :]
        slack = 1e-9 * (high - low)
        return bool(((low - slack <= parameters) & (parameters <= high + slack)).all())

    def is_near(self, station: Station, path: np.ndarray) -> bool:
        """Whether it lies on a curve that has a row for each of its points."""
        scale = self.scale(station)
        return distance_to(path / scale, station.point / scale) < self.longest / 10


def distance_to(path: np.ndarray, point: np.ndarray) -> float:
    """From a point to the line through the rows of `path`."""
    starts, chords = path[:-1] - point, np.diff(path, axis=0)
    along = np.clip(-(starts * chords).sum(axis=1) / np.maximum((chords**2).sum(axis=1), 1e-300), 0, 1)
    return float(np.linalg.norm(starts + along[:, None] * chords, axis=1).min())
