"""The distribution of one parameter, in a sample or as a prior."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from scenarios.errors import SweepError
from scenarios.language.expr import ZERO, Expr, where
from scenarios.language.fields import Checker, Number
from scenarios.language.functions import log
from scenarios.model.parameters import Parameter
from scenarios.scenario.axes import Interval, ranged

_KEYS = {
    "uniform": (),
    "normal": ("mean", "sd"),
    "gamma": ("mean", "sd"),
    "beta": ("mean", "sd"),
    "lognormal": ("median", "sigma"),
    "triangular": ("mode",),
}
_LEAST_SHARE = 1e-6  # of a distribution, within the bounds that cut it
_TAIL = 1e-12  # left off each end, so that no value is infinite
FARTHEST_SCORE = 37.0  # standard deviations: the share beyond is too small for a float


class _Table(Interval):
    dist: Literal["uniform", "normal", "gamma", "beta", "lognormal", "triangular"] = "uniform"
    mean: Number | None = None
    sd: Number | None = None
    median: Number | None = None
    sigma: Number | None = None
    mode: Number | None = None


@dataclass(frozen=True)
class Distribution:
    """Cut to lie from `low` to `high`, with its shape between them unchanged."""

    table: _Table
    low: float
    high: float

    @property
    def is_range(self) -> bool:
        return self.table.dist == "uniform"

    @cached_property
    def _uncut(self) -> Any:
        from scipy import stats

        table: Any = self.table
        if table.dist == "normal":
            return stats.norm(table.mean, table.sd)
        if table.dist == "gamma":
            return stats.gamma((table.mean / table.sd) ** 2, scale=table.sd**2 / table.mean)
        if table.dist == "beta":
            weight = table.mean * (1 - table.mean) / table.sd**2 - 1
            return stats.beta(table.mean * weight, (1 - table.mean) * weight)
        if table.dist == "lognormal":
            return stats.lognorm(table.sigma, scale=table.median)
        low, high = sorted(table.ends())
        if table.dist == "triangular":
            return stats.triang((table.mode - low) / (high - low), low, high - low)
        return stats.loguniform(low, high) if table.scale == "log" else stats.uniform(low, high - low)

    @cached_property
    def _shares(self) -> np.ndarray:
        return np.asarray(self._uncut.cdf([self.low, self.high]))

    def quantile(self, share: np.ndarray) -> np.ndarray:
        low, high = self.low, self.high
        if not self.is_range:
            first, last = self._shares
            values = self._uncut.ppf(np.clip(first + share * (last - first), _TAIL, 1 - _TAIL))
        elif self.table.scale == "log":
            values = np.exp(np.log(low) + share * (np.log(high) - np.log(low)))
        else:
            values = low + share * (high - low)
        return np.asarray(np.clip(values, low, high))  # rounding must not cross a bound

    def share_below(self, values: np.ndarray) -> np.ndarray:
        first, last = self._shares
        return np.asarray((self._uncut.cdf(values) - first) / (last - first))

    @cached_property
    def _tails(self) -> tuple[float, float, float]:
        """The shares of the uncut distribution below `low`, between the ends, and above `high`."""
        below, above = self._uncut.cdf(self.low), self._uncut.sf(self.high)
        return below, self._uncut.sf(self.low) - above if below > 0.5 else self._uncut.cdf(self.high) - below, above

    def at_score(self, scores: np.ndarray) -> np.ndarray:
        """The values that lie as far out in it as the scores do in a normal distribution.

        Each tail is measured from its own end, since a share near 1 has no digits left.
        """
        from scipy.special import ndtr

        (below, within, above), values = self._tails, np.empty(np.shape(scores))
        from_below, from_above = below + within * ndtr(scores), above + within * ndtr(-scores)
        is_low = from_below < from_above
        values[is_low], values[~is_low] = self._uncut.ppf(from_below[is_low]), self._uncut.isf(from_above[~is_low])
        return np.asarray(np.clip(values, self.low, self.high))

    def score_of(self, values: np.ndarray) -> np.ndarray:
        from scipy.special import ndtri

        below, within, above = self._tails
        lower, upper = (self._uncut.cdf(values) - below) / within, (self._uncut.sf(values) - above) / within
        scores = np.where(lower < upper, ndtri(np.clip(lower, 0, 1)), -ndtri(np.clip(upper, 0, 1)))
        return np.asarray(np.clip(scores, -FARTHEST_SCORE, FARTHEST_SCORE))

    def log_density(self, values: np.ndarray) -> np.ndarray:
        """Of a plain range, but for a constant."""
        return -np.log(values) if self.table.scale == "log" else np.zeros(len(values))

    def log_density_of(self, x: Expr) -> Expr:
        """As an expression, which has derivatives. A constant is left out."""
        table: Any = self.table
        if table.dist == "normal":
            return -0.5 * ((x - table.mean) / table.sd).apply("pow", 2)
        if table.dist == "gamma":
            return ((table.mean / table.sd) ** 2 - 1) * log(x) - x * (table.mean / table.sd**2)
        if table.dist == "beta":
            first, second = self._uncut.args
            return (first - 1) * log(x) + (second - 1) * log(1 - x)
        if table.dist == "lognormal":
            return -0.5 * (log(x / table.median) / table.sigma).apply("pow", 2) - log(x)
        if table.dist == "triangular":
            low, high = sorted(table.ends())
            return log(where(x < table.mode, (x - low) / (table.mode - low), (high - x) / (high - table.mode)))
        return -log(x) if table.scale == "log" else ZERO

    @property
    def reach(self) -> tuple[float, float]:
        """Finite ends that hold all of it that matters."""
        low, high = (self.low, self.high) if self.is_range else self.quantile(np.array([1e-9, 1 - 1e-9])).tolist()
        return low, high

    def within(self, low: float, high: float) -> "Distribution":
        cut = Distribution(self.table, max(self.low, low), min(self.high, high))
        if not (cut.low <= cut.high and (cut.is_range or np.diff(cut._shares)[0] >= _LEAST_SHARE)):
            raise SweepError(f"has next to no values from {low:g} to {high:g}. Move it, or change those bounds.")
        return cut

    def to_dict(self) -> dict[str, Any]:
        return self.table.model_dump(by_alias=True, exclude_defaults=True)

    def __str__(self) -> str:
        if self.is_range:
            return "flat in the logarithm" if self.table.scale == "log" else "flat"
        return (
            f"{self.table.dist}, {', '.join(f'{key} {getattr(self.table, key):g}' for key in _KEYS[self.table.dist])}"
        )


def read_distribution(check: Checker, key: str, entry: Any, parameter: Parameter) -> Distribution | None:
    before = check.count
    try:
        table = check.table(key, _Table, ranged(entry))
        return _checked(table, parameter) if check.count == before else None
    except SweepError as error:
        check.add(key, str(error))
        return None


def _checked(table: _Table, parameter: Parameter) -> Distribution:
    given = {
        key: value for key in ("mean", "sd", "median", "sigma", "mode") if (value := getattr(table, key)) is not None
    }
    if given.keys() != set(_KEYS[table.dist]):
        if table.dist == "uniform":
            raise SweepError(f'{next(iter(given))} belongs to a distribution. Name it, as in dist = "normal".')
        raise SweepError(f"a {table.dist} distribution takes {' and '.join(_KEYS[table.dist])}. Give just that.")
    if table.dist == "uniform":
        if objection := parameter.objection(np.array(table.ends())):
            raise SweepError(objection)
        return Distribution(table, min(table.ends()), max(table.ends()))
    if table.scale == "log":
        raise SweepError('scale is for a plain range. Remove it, or use dist = "lognormal".')
    _require_possible(table, given)
    ends = -math.inf if table.start is None else table.start, math.inf if table.to is None else table.to
    return Distribution(table, min(ends), max(ends)).within(parameter.min, parameter.max)


def _require_possible(table: _Table, given: dict[str, float]) -> None:
    for key, value in given.items():
        if value <= 0 and key != "mode" and (key, table.dist) != ("mean", "normal"):
            raise SweepError(f"{key} = {value:g} must be above 0.")
    if table.dist == "beta" and given["sd"] ** 2 >= given["mean"] * (1 - given["mean"]):
        raise SweepError("a beta distribution needs a mean between 0 and 1, and an sd below √(mean × (1 − mean)).")
    if table.dist == "triangular":
        low, high = sorted(table.ends())
        if not (low <= given["mode"] <= high and low < high):
            raise SweepError("mode must lie between from and to, which must differ.")
