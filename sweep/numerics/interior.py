"""A primal-dual interior-point method: the least f(x) with c(x) ≥ 0, within bounds.

It is the line-search method of Nocedal and Wright, Numerical Optimization, section 19.4, with dense matrices. Its
Hessian is one batch of differences of exact gradients, and its line search is another batch. scipy's methods take one
point at a time, and so need hundreds of iterations to learn what such a batch shows at once.
"""

from collections import deque
from dataclasses import dataclass
from typing import Protocol

import numpy as np

_DIFFERENCE = 1e-6  # of variables whose size is about 1
_TO_THE_BOUNDARY = 0.995  # the share of the way there that a step may go
_LENGTHS = 0.5 ** np.arange(16)  # that the line search tries, as shares of the longest
_SHORT = 0.1  # a step, as a share of Newton's
_RECENT, _STALLED = 8, 300  # iterations, over which f may change by so many times the last barrier
_ARMIJO = 1e-4
_BARRIER_FALL = 0.1  # of μ, each time that its problem is solved
_OFF_CENTRE, _DUAL_DRIFT = 0.02, 1e6  # the least and the most that a multiplier times its slack may be, over μ


class Functions(Protocol):
    """Of points in columns. The first row of the values is f, and the others are c."""

    def __call__(self, points: np.ndarray) -> np.ndarray: ...

    def with_gradients(self, points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values, and the gradient of their weighted sum."""


@dataclass(frozen=True)
class Minimum:
    point: np.ndarray
    values: np.ndarray
    multipliers: np.ndarray  # of c
    converged: bool


class InteriorPoint:
    """`shares` weigh the barriers of the variables, and then of c. Those of a mesh are its intervals' shares of the
    whole, so that the barrier is an integral and a short interval counts no more than it should."""

    def __init__(self, functions: Functions, low: np.ndarray, high: np.ndarray, shares: np.ndarray) -> None:
        self.functions, self.low, self.high, self.size = functions, low, high, len(low)
        # Each bound is one more inequality, on one variable.
        self.bounded = np.append(np.flatnonzero(np.isfinite(low)), np.flatnonzero(np.isfinite(high)))
        self.signs = np.where(np.arange(len(self.bounded)) < np.isfinite(low).sum(), 1.0, -1.0)
        self.bounds = np.where(self.signs > 0, low[self.bounded], high[self.bounded])
        self.own_shares, self.count = shares[: self.size], len(shares) - self.size
        self.shares = np.append(shares[self.size :], shares[self.bounded])

    def _inequalities(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.vstack([values[1:], self.signs[:, None] * (points[self.bounded] - self.bounds[:, None])])

    def minimise(self, start: np.ndarray, first_barrier: float, last_barrier: float, most_iterations: int) -> Minimum:
        """From strictly within the bounds. The answer's f is too high by a few times the last barrier."""
        x, barrier, shift, least_shift = start, first_barrier, 0.0, 0.0
        values = self.functions(x[:, None])
        slacks = self._inequalities(x[:, None], values)[:, 0]
        slacks[: self.count] = np.maximum(slacks[: self.count], barrier)
        duals, penalties = barrier * self.shares / slacks, np.zeros(len(slacks))
        history = deque[float](maxlen=_RECENT)
        for _ in range(most_iterations):
            newton = _Newton(self, x, slacks, duals, shift, least_shift)
            if not newton.is_finite:
                break
            step = newton.step(barrier)
            while step.error <= barrier and barrier > last_barrier:
                step = newton.step(barrier := max(_BARRIER_FALL * barrier, last_barrier))
            # Along a curved and nearly flat valley the steps creep on long after f has stopped changing.
            history.append(newton.values[0])
            unsettled = np.ptp(history) + duals @ np.abs(newton.infeasibility) + barrier
            has_stalled = len(history) == history.maxlen and unsettled <= _STALLED * last_barrier
            if has_stalled or (step.error <= barrier and not least_shift):
                return Minimum(x, newton.values, duals[: self.count], converged=True)
            # A constraint that is slack has next to no multiplier, but breaking it must still cost something.
            usual = self.shares * duals[: self.count].max(initial=0)
            needed = 2 * np.maximum(np.maximum(duals, usual), np.abs(duals + step.duals))
            penalties = np.maximum(needed, (needed + penalties) / 2)  # Powell's, which may fall again
            if (moved := self._line_search(newton, step, barrier, penalties)) is None:
                break
            (x, slacks, length), shift = moved, newton.shift
            # Where the model is nearly flat its steps are wild, and get cut short. A shift then acts as a trust region.
            if length < _SHORT:
                least_shift = max(4 * shift, barrier)
            else:
                least_shift = least_shift / 8 if least_shift > barrier and step.error > barrier else 0.0
            duals = duals + min(_longest(duals, step.duals), length / _SHORT) * step.duals
            # A pair that has fallen far below the central path would block every step, so it is lifted.
            lift = np.maximum(_OFF_CENTRE * barrier * self.shares / (duals * slacks), 1)
            slacks[: self.count] *= np.sqrt(lift[: self.count])
            centred = barrier * self.shares / slacks
            duals = np.clip(duals, _OFF_CENTRE * centred, _DUAL_DRIFT * centred)
        return Minimum(x, self.functions(x[:, None])[:, 0], duals[: self.count], converged=False)

    def _line_search(
        self, newton: "_Newton", step: "_Step", barrier: float, penalties: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float] | None:
        """The longest step that lowers the ℓ1 merit function enough, as the new point, slacks and its length."""
        lengths = np.append(0, _longest(newton.slacks, step.slacks) * _LENGTHS[:-1])
        points = newton.x[:, None] + step.x[:, None] * lengths
        values = self.functions(points)
        reached, slacks = self._inequalities(points, values), newton.slacks[:, None] + step.slacks[:, None] * lengths
        # Where a constraint has curved, its slack follows it as long as that lowers the merit.
        slacks = np.maximum(reached, np.minimum(slacks, (barrier * self.shares / penalties)[:, None]))
        slacks[:, 0] = newton.slacks
        with np.errstate(invalid="ignore", over="ignore"):
            merits = values[0] - barrier * self.shares @ np.log(slacks) + penalties @ np.abs(reached - slacks)
            rounding = 1e-14 * (1 + abs(merits[0]))
            is_enough = merits[1:] <= merits[0] - _ARMIJO * lengths[1:] * step.error + rounding
        place = 1 + int(is_enough.argmax())
        return (points[:, place], slacks[:, place], lengths[place]) if is_enough.any() else None


@dataclass(frozen=True)
class _Step:
    x: np.ndarray
    slacks: np.ndarray
    duals: np.ndarray
    error: float  # Newton's decrement and the weighted infeasibility: about what the barrier problem has yet to gain


class _Newton:
    """The linearised optimality conditions at a point, with the slacks and the multipliers eliminated."""

    def __init__(self, method: InteriorPoint, x: np.ndarray, slacks: np.ndarray, duals: np.ndarray, *shifts: float):
        self.method, self.x, self.slacks, self.duals = method, x, slacks, duals
        count, moves = method.count, np.where(method.high - x > _DIFFERENCE, _DIFFERENCE, -_DIFFERENCE)
        points = x[:, None] + np.hstack([np.zeros((len(x), 1)), np.diag(moves)])
        values, gradients = method.functions.with_gradients(points, np.append(1, -duals[:count]))
        self.is_finite = bool(np.isfinite(values).all() and np.isfinite(gradients).all())
        if not self.is_finite:
            return
        self.values, self.jacobian = values[:, 0], (values[1:, 1:] - values[1:, :1]) / moves
        self.infeasibility = method._inequalities(x[:, None], values[:, :1])[:, 0] - slacks
        self.residual = gradients[:, 0] - self._onto_variables(method.signs * duals[count:])
        hessian, self.ratios = (gradients[:, 1:] - gradients[:, :1]) / moves, duals / slacks
        matrix = (hessian + hessian.T) / 2 + (self.jacobian.T * self.ratios[:count]) @ self.jacobian
        self._factor(matrix + np.diag(self._onto_variables(self.ratios[count:])), *shifts)

    def _onto_variables(self, of_bounds: np.ndarray) -> np.ndarray:
        return np.bincount(self.method.bounded, of_bounds, len(self.x))

    def _factor(self, matrix: np.ndarray, last_shift: float, least_shift: float) -> None:
        """With a shift of the diagonal that is just enough to make it positive definite, so that steps go downhill."""
        self.shift = least_shift
        while True:
            try:  # by NumPy like the products, since scipy's BLAS has threads of its own, and the two would compete
                self.factor = np.linalg.cholesky(matrix + np.diag(self.shift * self.method.own_shares)).T
                return
            except np.linalg.LinAlgError:
                self.shift = max(4 * self.shift, last_shift / 8, 1e-8)

    def step(self, barrier: float) -> _Step:
        from scipy.linalg import lapack

        method, count = self.method, self.method.count
        pull = barrier * method.shares / self.slacks - self.duals - self.ratios * self.infeasibility
        right = self.jacobian.T @ pull[:count] + self._onto_variables(method.signs * pull[count:]) - self.residual
        x = lapack.dpotrs(self.factor, right)[0]
        moved = np.append(self.jacobian @ x, method.signs * x[method.bounded])
        error = abs(x @ right) + self.duals @ np.abs(self.infeasibility)
        return _Step(x, moved + self.infeasibility, pull - self.ratios * moved, float(error))


def _longest(positive: np.ndarray, step: np.ndarray) -> float:
    """The share of a step that keeps them so."""
    return float(_TO_THE_BOUNDARY / np.max(-step / positive, initial=_TO_THE_BOUNDARY))
