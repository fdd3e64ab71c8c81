"""Trust-region searches from many starts at once, with each iteration of them all as a few batches.

The method is Levenberg and Marquardt's, whose damping stands for the radius of the region (Moré 1978). A run costs far
less than its derivatives, so each iteration tries several dampings side by side.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sweep.inference.target import Target

_STARTS, _SCREENED = 32, 1024  # in a round, and the points from which they are chosen
_MOST_ROUNDS, _CONFIRMED = 6, 3  # more are run until so many starts have reached the best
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
        return int(np.sum(self.log_densities >= self.log_densities[0] - SAME))


def search(target: Target, guess: np.ndarray | None, families: Sequence[Sequence[int]], seed: int) -> Ends:
    """`guess` is a point of the cube to start from too. In half of the starts, a family's rows have one value."""
    from scipy.stats import qmc

    sobol, rounds, was_interrupted = qmc.Sobol(target.size, rng=seed), list[_Round](), False
    try:
        while len(rounds) < _MOST_ROUNDS and not (rounds and _ends(rounds).reached >= _CONFIRMED):
            units = sobol.random(_SCREENED).T
            for rows in families:
                units[rows, ::2] = units[rows[0], ::2]
            is_guessed = guess is not None and not rounds
            units[:, 0] = guess if is_guessed else units[:, 0]
            units, log_densities = target.with_best_noise(units, is_first=True)
            chosen = np.argsort(np.where(np.arange(_SCREENED) < is_guessed, -np.inf, -log_densities))[:_STARTS]
            best = _ends(rounds).log_densities[0] if rounds else -np.inf
            rounds.append(_Round(target, units[:, chosen], log_densities[chosen]))
            rounds[-1].run(best)
    except KeyboardInterrupt:
        if not rounds:
            raise
        was_interrupted = True
    return _ends(rounds, was_interrupted)


def climbed(target: Target, units: np.ndarray, held: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The local maximum from each point, perhaps with one row held, and the log density there."""
    searches = _Round(target, units, target(units), held)
    searches.run(None)
    return searches.units, searches.log_densities


def _ends(rounds: Sequence["_Round"], was_interrupted: bool = False) -> Ends:
    log_densities = np.concatenate([each.log_densities for each in rounds])
    order = np.argsort(-log_densities, kind="stable")
    units = np.hstack([each.units for each in rounds])[:, order]
    return Ends(units, rounds[0].target.values(units), log_densities[order], was_interrupted)


class _Round:
    def __init__(self, target: Target, units: np.ndarray, log_densities: np.ndarray, held: int | None = None) -> None:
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
            gradient, information = self.target.expanded(units)
        is_sound = np.isfinite(gradient).all(axis=0) & np.isfinite(information).all(axis=(1, 2))
        gradient, information = np.where(is_sound, gradient, 0), np.where(is_sound[:, None, None], information, 0)
        is_free = ~(((units <= 0) & (gradient < 0)) | ((units >= 1) & (gradient > 0)))
        if self.held is not None:
            is_free[self.held] = False
        size = np.einsum("pii->p", np.abs(information)) + 1
        damping = np.where(np.isnan(self.damping[active]), 1e-2 * size, self.damping[active])
        dampings = np.maximum(damping * _FACTORS[:, None], 1e-14 * size)
        moves = np.array([_move(units.T, gradient.T, information, is_free.T, each) for each in dampings])
        trials = np.clip(units.T + moves, 0, 1).reshape(-1, len(units)).T
        tried, log_densities = self.target.with_best_noise(trials) if self.held is None else (trials, self.target(trials))
        best, columns = log_densities.reshape(len(_FACTORS), -1).argmax(axis=0), np.arange(len(active))
        places = best * len(active) + columns
        is_better = log_densities[places] > self.log_densities[active]
        self.units[:, active[is_better]] = tried[:, places[is_better]]
        self.log_densities[active[is_better]] = log_densities[places[is_better]]
        self.damping[active] = np.where(is_better, dampings[best, columns], dampings[-1] * _FACTORS[-1])
        promised = np.abs(np.einsum("pi,ip->p", moves[0], gradient))
        return np.asarray(is_sound & (promised > _STALLED / 1000))


def _move(
    units: np.ndarray, gradient: np.ndarray, information: np.ndarray, is_free: np.ndarray, damping: np.ndarray
) -> np.ndarray:
    """With a row for each point. What would cross a bound is put on it, and the rest is solved for again."""
    identity, fixed = np.eye(units.shape[1]), np.zeros(units.shape)
    damped = information + damping[:, None, None] * identity
    for _ in range(2):
        right = np.where(is_free, gradient - np.einsum("pij,pj->pi", damped, fixed), fixed)
        matrix = np.where(is_free[:, :, None] & is_free[:, None], damped, identity)
        move = np.linalg.solve(matrix, right[..., None])[..., 0]
        move *= _LONGEST_MOVE / np.maximum(np.abs(move).max(axis=1, keepdims=True), _LONGEST_MOVE)
        inside = np.clip(units + move, 0, 1) - units
        if not (crosses := is_free & (np.abs(inside - move) > 1e-12)).any():
            break
        is_free, fixed = is_free & ~crosses, np.where(crosses, inside, fixed)
    return np.asarray(move)
