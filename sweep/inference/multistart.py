"""Trust-region searches from many starts at once, with each iteration of them all as a few batches.

The method is Levenberg and Marquardt's, whose damping stands for the radius of the region (Moré 1978). A run costs far
less than its derivatives, so each iteration tries several dampings side by side, and corrects each step for the bend of
the valley (Transtrum and Sethna's geodesic acceleration, 2012).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sweep.inference.target import Target

_STARTS, _SCREENED = 32, 1024  # in a round, and the points from which they are chosen
_CONFIRMED = 3  # more rounds are run until so many starts have reached the best
_MOST_ROUNDS, _IDLE_ROUNDS = 12, 3  # or until so many in a row have found no better
_PARENTS = 4  # the best ends, that a hop may leave from
_REDRAWN = 0.15  # the share of the rows that it changes
SAME = 0.1  # a difference in log likelihood that no inference would notice
_NEARLY = 3.0  # and one at which a mode may still hold some of the posterior
_FACTORS = np.array([1 / 30, 1 / 4, 2, 30])  # on the last damping
_LONGEST_MOVE = 0.25  # of a range
_MOST_ITERATIONS, _WINDOW = 600, 8
_STALLED = 1e-4  # the gain in log likelihood over a window
_PATIENCE = 30  # windows. A start that could not catch up with the best in so many, at its pace, is given up.


@dataclass(frozen=True)
class Ends:
    """Where the searches stopped, from the best to the worst."""

    units: np.ndarray
    values: np.ndarray
    log_densities: np.ndarray
    is_hop: np.ndarray  # it left from another's end, and so confirms nothing
    was_interrupted: bool

    @property
    def rivals(self) -> np.ndarray:
        """The values of those that fit nearly as well as the best, that one included."""
        return self.values[:, self.log_densities >= self.log_densities[0] - _NEARLY]

    @property
    def record(self) -> dict[str, Any]:
        return {"method": "trust region", "starts": len(self.log_densities), "reached_best": self.reached}

    @property
    def reached(self) -> int:
        return max(1, int(np.sum(self.log_densities[~self.is_hop] >= self.log_densities[0] - SAME)))


def search(target: Target, guess: np.ndarray | None, families: Sequence[Sequence[int]], seed: int) -> Ends:
    """`guess` is a point of the cube to start from too. In half of the starts, a family's rows have one value."""
    from scipy.stats import qmc

    random = np.random.default_rng(seed)
    sobol, rounds, bests = qmc.Sobol(target.size, rng=random), list[_Round](), list[float]()
    try:
        while not (rounds and _is_over(_ends(rounds), bests)):
            units = sobol.random(_SCREENED).T
            for rows in families:
                units[rows, ::2] = units[rows[0], ::2]
            if is_guessed := guess is not None and not rounds:
                units[:, 0] = guess
            units, log_densities = target.with_best_noise(units, is_first=True)
            order = np.argsort(np.where(np.arange(_SCREENED) < is_guessed, -np.inf, -log_densities))
            hops = _hops(_ends(rounds), random) if rounds else units[:, :0]
            starts = np.hstack([hops, units[:, order[: _STARTS - hops.shape[1]]]])
            rounds.append(_Round(target, *target.with_best_noise(starts), hops=hops.shape[1]))
            rounds[-1].run(max(bests, default=-np.inf))
            bests.append(float(_ends(rounds).log_densities[0]))
    except KeyboardInterrupt:
        if not rounds:
            raise
        return _ends(rounds, was_interrupted=True)
    return _ends(rounds)


def _is_over(ends: Ends, bests: Sequence[float]) -> bool:
    is_idle = len(bests) > _IDLE_ROUNDS and not bests[-1] > bests[-1 - _IDLE_ROUNDS] + SAME
    return (ends.reached >= _CONFIRMED and np.isfinite(bests[-1])) or is_idle or len(bests) >= _MOST_ROUNDS


def _hops(ends: Ends, random: np.random.Generator) -> np.ndarray:
    """Good ends with a few rows drawn again, as in basin hopping. Most local optima have some stranded on a plateau."""
    parents = ends.units[:, random.integers(_PARENTS, size=_STARTS // 2)]
    is_redrawn = random.random(parents.shape).argsort(axis=0) < max(1, _REDRAWN * len(parents))
    return np.where(is_redrawn, random.random(parents.shape), parents)


def climbed(target: Target, units: np.ndarray, held: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The local maximum from each point, perhaps with one row held, and the log density there."""
    searches = _Round(target, units, target(units), held)
    searches.run(None)
    return searches.units, searches.log_densities


def _ends(rounds: Sequence["_Round"], was_interrupted: bool = False) -> Ends:
    log_densities = np.concatenate([each.log_densities for each in rounds])
    is_hop = np.concatenate([np.arange(len(each.log_densities)) < each.hops for each in rounds])
    order = np.argsort(-log_densities, kind="stable")
    units = np.hstack([each.units for each in rounds])[:, order]
    return Ends(units, rounds[0].target.values(units), log_densities[order], is_hop[order], was_interrupted)


class _Round:
    def __init__(
        self, target: Target, units: np.ndarray, log_densities: np.ndarray, held: int | None = None, hops: int = 0
    ) -> None:
        self.hops = hops  # the first so many starts
        self.target, self.units, self.log_densities, self.held = target, units, log_densities, held
        self.damping = np.full(len(log_densities), np.nan)

    def run(self, best: float | None) -> None:
        """Without a `best` to beat, none is given up."""
        active, history = np.flatnonzero(np.isfinite(self.log_densities)), [self.log_densities.copy()]
        for _ in range(_MOST_ITERATIONS):
            if not len(active):
                return
            active = active[self._iterate(active)]
            history.append(self.log_densities.copy())
            if len(history) > _WINDOW:
                now = self.log_densities[active]
                pace = now - history[-1 - _WINDOW][active]
                behind = 0 if best is None else max(best, self.log_densities.max()) - SAME - now
                active = active[(pace > _STALLED) & (_PATIENCE * pace > behind)]

    def _iterate(self, active: np.ndarray) -> np.ndarray:
        """One step of each. It says which have more to gain."""
        units = self.units[:, active]
        with np.errstate(all="ignore"):
            gradient, information, bending = self.target.expanded(units)
        is_sound = np.isfinite(gradient).all(axis=0) & np.isfinite(information).all(axis=(1, 2))
        gradient, information = np.where(is_sound, gradient, 0), np.where(is_sound[:, None, None], information, 0)
        is_free = ~(((units <= 0) & (gradient < 0)) | ((units >= 1) & (gradient > 0)))
        if self.held is not None:
            is_free[self.held] = False
        size = np.einsum("pii->p", np.abs(information)) + 1
        damping = np.where(np.isnan(self.damping[active]), 1e-2 * size, self.damping[active])
        dampings = np.maximum(damping * _FACTORS[:, None], 1e-14 * size)
        damped = information + dampings[..., None, None] * np.eye(len(units))
        moves, is_free = _moves(units.T, gradient.T, damped, is_free.T)
        with np.errstate(all="ignore"):
            corrections = _solved(damped, np.nan_to_num(bending(moves)), is_free, 0)
            is_small = np.linalg.norm(corrections, axis=2, keepdims=True) < np.linalg.norm(moves, axis=2, keepdims=True)
        trials = np.clip(units.T + moves + np.where(is_small, corrections, 0), 0, 1).reshape(-1, len(units)).T
        tried, log_densities = (
            self.target.with_best_noise(trials) if self.held is None else (trials, self.target(trials))
        )
        best, columns = log_densities.reshape(len(_FACTORS), -1).argmax(axis=0), np.arange(len(active))
        places = best * len(active) + columns
        is_better = log_densities[places] > self.log_densities[active]
        self.units[:, active[is_better]] = tried[:, places[is_better]]
        self.log_densities[active[is_better]] = log_densities[places[is_better]]
        self.damping[active] = np.where(is_better, dampings[best, columns], dampings[-1] * _FACTORS[-1])
        promised = np.abs(np.einsum("pi,ip->p", moves[0], gradient))
        return np.asarray(is_sound & (promised > _STALLED / 1000))


def _solved(matrices: np.ndarray, right: np.ndarray, is_free: np.ndarray, others: np.ndarray | float) -> np.ndarray:
    """For the rows that are free. The `others` have given values."""
    matrices = np.where(is_free[..., None], matrices, np.eye(right.shape[-1]))
    return np.asarray(np.linalg.solve(matrices, np.where(is_free, right, others)[..., None])[..., 0])


def _moves(
    units: np.ndarray, gradient: np.ndarray, damped: np.ndarray, is_free: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """By damping, point and row, and which rows stay free. What would cross a bound is put on it, and held there."""
    is_free, held = np.broadcast_to(is_free, damped.shape[:-1]), np.zeros(damped.shape[:-1])
    for _ in range(2):
        moves = _solved(damped, gradient, is_free, held)
        moves *= _LONGEST_MOVE / np.maximum(np.abs(moves).max(axis=2, keepdims=True), _LONGEST_MOVE)
        inside = np.clip(units + moves, 0, 1) - units
        if not (crosses := is_free & (np.abs(inside - moves) > 1e-12)).any():
            break
        is_free, held = is_free & ~crosses, np.where(crosses, inside, held)
    return inside, is_free
