"""Profile likelihood intervals: how far each parameter can go while the others are fitted again to make up for it."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from sweep.inference.optimum import Optimum, jacobian_at

_FIRST_MOVE, _LONGEST_MOVE = 0.5, 0.05  # of the Wald half-width and of the range. Short moves stay in the valley.
_GROWTH = 1.5  # of each move over the one before
_ACCURACY = 1e-6  # of an end, as a share of its distance from the best fit
_BETTER = 0.01  # of the rise that is allowed: a fall by more shows a better fit


# From a row and a point of the unit cube: the least cost with that row held, and where it is.
HeldFit = Callable[[int, np.ndarray], tuple[float, np.ndarray]]


class _LostError(Exception):
    """A run was flagged, or the others could not be fitted."""


def held_least_squares(optimum: Optimum, row: int, start: np.ndarray) -> tuple[float, np.ndarray]:
    from scipy.optimize import least_squares

    def batch(others: np.ndarray) -> np.ndarray:
        residuals = optimum.residuals_at(np.insert(others, row, start[row], axis=0))
        if not np.isfinite(residuals).all():
            raise _LostError
        return residuals

    if len(others := np.delete(start, row)):
        found = least_squares(
            lambda x: batch(x[:, None])[0],
            others,
            lambda x: jacobian_at(batch, x),
            (0, 1),
            ftol=1e-10,
            xtol=1e-10,
            gtol=1e-14,
        )
        if not found.success:
            raise _LostError
        others = found.x
    return float(np.sum(batch(others[:, None]) ** 2)), np.insert(others, row, start[row])


class _Profile:
    """The least cost with one parameter held, above the best and as a share of the rise that is allowed."""

    def __init__(self, fit: HeldFit, unit: np.ndarray, row: int, best: float, allowed: float) -> None:
        self.fit, self.row, self.best, self.allowed = fit, row, best, allowed
        self.middle, self.lowest = float(unit[row]), 0.0
        self._points = {self.middle: unit}  # by the values that have been held

    def __call__(self, held: float) -> float:
        start = self._points[min(self._points, key=lambda known: abs(known - held))].copy()
        start[self.row] = held
        cost, self._points[held] = self.fit(self.row, start)
        if not math.isfinite(cost):
            raise _LostError
        rise = (cost - self.best) / self.allowed
        self.lowest = min(self.lowest, rise)
        return rise

    def end(self, bound: int, half_width: float) -> float:
        """Where the rise reaches 1 on the way to a bound of the range, or else that bound."""
        from scipy.optimize import brentq

        inside, move = self.middle, max(_FIRST_MOVE * half_width, 1e-12)
        while inside != bound:
            move = min(move, _LONGEST_MOVE)
            outside = min(inside + move, 1) if bound else max(inside - move, 0)
            if self(outside) >= 1:
                return float(
                    brentq(lambda x: self(x) - 1, inside, outside, xtol=_ACCURACY * abs(outside - self.middle))
                )
            inside, move = outside, _GROWTH * move
        return bound


def profile_intervals(
    fit: HeldFit, unit: np.ndarray, best: float, allowed: float, halves: np.ndarray, names: Sequence[str]
) -> tuple[np.ndarray, list[str]]:
    """The ends in the unit cube, with a row for each parameter, and warnings. `allowed` is a rise in the cost."""
    ends, diagnostics = np.full((len(names), 2), math.nan), []
    for row, name in enumerate(names):
        profile = _Profile(fit, unit, row, best, max(allowed, np.finfo(float).tiny))
        for bound, side in enumerate(("lower", "upper")):
            try:
                ends[row, bound] = profile.end(bound, halves[row])
            except (_LostError, ValueError):  # the second from a bracket that rounding has spoilt
                diagnostics.append(f"the profile of {name} could not be followed to its {side} end, which is NaN.")
            if ends[row, bound] == bound:
                diagnostics.append(
                    f"the data set no {side} limit on {name} within its range, so its interval ends there."
                )
        if profile.lowest < -_BETTER:
            diagnostics.append(f"the profile of {name} has a better fit than the search found. Try another --seed.")
    return ends, diagnostics
