"""Ranges of parameters, as the unit cube that optimisers and samplers see."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from scenarios.scenario.distributions import FARTHEST_SCORE, Distribution

_WIDE = 100  # a positive range beyond this ratio is logarithmic
_DEPTH = 1e-16  # how far down a range that starts at 0 is searched, as a share of its upper end
_SMALL = 1e-3  # of such a range. Below this, a value is lost on a linear scale.
_MARGIN = 5  # of a prior's standard deviations round a best fit. A posterior is seldom wider than its prior.
_KNEE, _KNEE_SHARE = 0.03, 0.7  # a search by decades spends that share of the cube below the knee


@dataclass(frozen=True)
class Box:
    """Points have a row for each parameter.

    For one with a prior, `low` and `high` are normal scores in that. Its tails and any spike then get their room.
    """

    low: np.ndarray
    high: np.ndarray
    by_decades: bool = False  # a range from 0 is then logarithmic up to a knee, and linear above
    priors: Mapping[int, Distribution] = field(default_factory=dict)  # by row
    logarithmic: np.ndarray | None = None  # which ranges are. By default, the wide ones.

    @cached_property
    def is_log(self) -> np.ndarray:
        if self.logarithmic is not None:
            return self.logarithmic
        return np.asarray((self.low > 0) & (self.high > _WIDE * self.low))

    def values(self, unit: np.ndarray) -> np.ndarray:
        low, high, is_log = self.low[:, None], self.high[:, None], self.is_log[:, None]
        ratio = np.divide(high, low, out=np.ones_like(low), where=is_log)
        values = np.where(is_log, low * ratio**unit, low + unit * (high - low))
        if self.by_decades:
            below = _KNEE * (_DEPTH / _KNEE) ** (1 - unit / _KNEE_SHARE)
            above = np.interp(unit, [_KNEE_SHARE, 1], [_KNEE, 1])
            values = np.where(low == 0, high * np.where(unit < _KNEE_SHARE, below, above), values)
        values = np.clip(values, low, high)
        for row, prior in self.priors.items():
            values[row] = prior.at_score(values[row])
        return np.asarray(values)

    @property
    def ends(self) -> np.ndarray:
        """The lowest and the highest value, in a row for each."""
        return self.values(np.tile([0.0, 1.0], (len(self.low), 1)))

    def slopes(self, unit: np.ndarray) -> np.ndarray:
        """Of the values by the unit cube, where there are no priors and no decades."""
        ratio = np.divide(self.high, self.low, out=np.ones_like(self.low), where=self.is_log)[:, None]
        return np.where(self.is_log[:, None], self.values(unit) * np.log(ratio), (self.high - self.low)[:, None])

    def scores(self, unit: np.ndarray) -> np.ndarray:
        """A row for each prior."""
        rows = list(self.priors)
        return np.asarray(self.low[rows, None] + unit[rows] * (self.high - self.low)[rows, None])

    def scores_of(self, values: np.ndarray) -> np.ndarray:
        scores = [prior.score_of(values[row]) for row, prior in self.priors.items()]
        return np.reshape(scores, (len(scores), values.shape[1]))

    def reaching(self, point: np.ndarray) -> Box:
        """Widened so that the point is well inside in every prior, if any room is left."""
        low, high, rows = self.low.copy(), self.high.copy(), list(self.priors)
        scores = self.scores_of(point[:, None])[:, 0]
        low[rows] = np.clip(scores - _MARGIN, -FARTHEST_SCORE, low[rows])
        high[rows] = np.clip(scores + _MARGIN, high[rows], FARTHEST_SCORE)
        return dataclasses.replace(self, low=low, high=high)

    def with_whole_priors(self, chosen: np.ndarray) -> Box:
        """`chosen` has an entry for each prior."""
        low, high, rows = self.low.copy(), self.high.copy(), np.array(list(self.priors))[chosen]
        low[rows], high[rows] = -FARTHEST_SCORE, FARTHEST_SCORE
        return dataclasses.replace(self, low=low, high=high)

    def spread(self, count: int = 32) -> np.ndarray:
        """Points all over it, with two opposite corners."""
        from scipy.stats import qmc

        unit = qmc.Sobol(len(self.low), rng=0).random(count)
        unit[:2] = [[0], [1]]
        return self.values(unit.T)

    def unit_of(self, point: np.ndarray) -> np.ndarray:
        """Of one point, or of several in rows."""
        if self.priors:
            point = point.copy()
            rows = np.atleast_2d(point)
            rows[:, list(self.priors)] = self.scores_of(rows.T).T
        with np.errstate(all="ignore"):
            logarithmic = np.log(point / self.low) / np.log(self.high / self.low)
        return np.clip(np.where(self.is_log, logarithmic, (point - self.low) / (self.high - self.low)), 0, 1)

    def log_stretch(self, values: np.ndarray) -> np.ndarray:
        """The log of the volume that a bit of the cube stands for, but for a constant."""
        return np.asarray(np.log(values[self.is_log]).sum(axis=0))

    def searches(self) -> list[Box]:
        """A range from 0 does not say whether 0.4 or 4e-7 is sought, so both scales are tried."""
        return [self, dataclasses.replace(self, by_decades=True)] if (self.low == 0).any() else [self]

    def small_in(self, point: np.ndarray) -> np.ndarray:
        return np.asarray((self.low == 0) & (point > 0) & (point < _SMALL * self.high))

    def suited_to(self, point: np.ndarray) -> Box:
        """Logarithmic where the point is tiny in a range from 0."""
        low = np.where(self.small_in(point), np.minimum(_DEPTH * self.high, 1e-3 * point), self.low)
        return Box(low, self.high, priors=self.priors)
