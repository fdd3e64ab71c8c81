"""A log likelihood with priors as a function on the unit cube, which searches climb and samplers draw from."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from kernels.formulas import Formulas
from scenarios.language.algebra import gradients
from scenarios.language.expr import ZERO, Expr, symbol, total, where
from scenarios.language.functions import exp
from sweep.inference.box import Box

Prior = Callable[[Sequence[Expr]], Expr]  # a log density, from the values

_STRAIGHTER = 0.1  # the gain in mean log density for which a scale is changed


class Linearised(NamedTuple):
    """A likelihood about some points."""

    gradient: np.ndarray
    root: np.ndarray  # for each point a matrix R such that RᵀR is close to minus the Hessian
    means: np.ndarray  # of the data, by observation and point
    weights: np.ndarray  # by which their slopes are multiplied in the first rows of R


class Expansion(NamedTuple):
    """A target about some points."""

    gradient: np.ndarray
    information: np.ndarray  # for each point, close to minus the Hessian
    # For some moves from each point, by move, point and row: the gradient that the bending of the means adds there.
    bending: Callable[[np.ndarray], np.ndarray]


class Likelihood(Protocol):
    """Its logarithm, at values with a column for each point. It is NaN where a run is flagged."""

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """From the quickest runs, which are those of `gradient`."""

    def gradient(self, values: np.ndarray) -> np.ndarray: ...

    def verified(self, values: np.ndarray) -> np.ndarray:
        """From runs that are checked against the tolerance."""

    def refine(self) -> bool:
        """Make the quickest runs more accurate, or say that they cannot be."""

    def with_best_noise(self, values: np.ndarray, is_first: bool) -> tuple[np.ndarray, np.ndarray]:
        """The values with better sizes of the noise, where those are known without another run, and it at them."""

    def means(self, values: np.ndarray) -> np.ndarray: ...

    def expanded(self, values: np.ndarray, is_expected: bool) -> Linearised:
        """If it `is_expected`, RᵀR is Fisher's information, and otherwise what suits a search far from the fit."""


class Target:
    """The box has no priors of its own.

    If it `is_sampled`, the prior is a density of the values, and the target is one of the cube. Otherwise the prior
    only adds to the likelihood, so that the best point does not depend on the box.
    """

    def __init__(self, likelihood: Likelihood, box: Box, prior: Prior, is_sampled: bool = False) -> None:
        self.likelihood, self.box, self.size, self._prior = likelihood, box, len(box.low), prior
        self._names = [f"u{row}" for row in range(self.size)]
        with np.errstate(all="ignore"):
            low, high = np.where(box.is_log, np.log([box.low, box.high]), [box.low, box.high])
        numbers = {"low": low, "width": high - low, "is_log": box.is_log}  # as arguments, so that one kernel serves
        self._fixed = {f"{kind}{row}": float(x) for kind, own in numbers.items() for row, x in enumerate(own)}
        values, stretches = [], []
        for row, name in enumerate(self._names):
            line, is_log = symbol(f"low{row}") + symbol(f"width{row}") * symbol(name), symbol(f"is_log{row}")
            values.append(where(is_log, exp(line), line))
            stretches.append(is_log * line if is_sampled else ZERO)
        slopes = [own[name] for own, name in zip(gradients(values, self._names), self._names, strict=True)]
        log_prior = prior(values) + total(stretches)
        [by_name] = gradients([log_prior], self._names)
        self._pulls = [by_name.get(name, ZERO) for name in self._names]
        exprs = [*values, *slopes, *self._pulls, log_prior]
        self._formulas = Formulas(exprs, self._fixed, self._names, math.inf if is_sampled else 0)

    def straightened(self, units: np.ndarray, rows: Sequence[int]) -> "Target":
        """For sampling, with each of those rows linear or logarithmic, whichever makes some points more Gaussian.

        Where the data pin down a product, its ridge is straight in the logarithms, and for a sum it is not.
        """
        values, is_log, size = self.values(units), self.box.is_log.copy(), self.size
        logarithms = np.log(np.where(self.box.low[:, None] > 0, values, 1))
        covariance = np.cov(np.vstack([values, logarithms]))

        def misfit(is_log: np.ndarray) -> float:
            chosen = np.arange(size) + size * is_log
            return float(
                np.linalg.slogdet(covariance[np.ix_(chosen, chosen)])[1] / 2 + logarithms[is_log].mean(axis=1).sum()
            )

        # The two sides of a ridge gain only if they change together.
        movable = np.isin(np.arange(size), rows) & (self.box.low > 0)
        for flipped in (is_log & movable, *(np.diag(movable)[movable])):
            is_log = is_log ^ flipped if misfit(is_log ^ flipped) < misfit(is_log) - _STRAIGHTER else is_log
        if (is_log == self.box.is_log).all():
            return self
        return Target(self.likelihood, dataclasses.replace(self.box, logarithmic=is_log), self._prior, is_sampled=True)

    def _parts(self, units: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The values, their slopes, the log prior's gradient, and that itself."""
        rows, size = self._formulas(units), self.size
        return rows[:size], rows[size : 2 * size], rows[2 * size : -1], rows[-1]

    def values(self, units: np.ndarray) -> np.ndarray:
        return self.box.values(units)

    def units(self, values: np.ndarray) -> np.ndarray:
        return self.box.unit_of(values.T).T

    def __call__(self, units: np.ndarray) -> np.ndarray:
        values, _, _, log_prior = self._parts(units)
        return _or_impossible(self.likelihood(values) + log_prior)

    def gradient(self, units: np.ndarray) -> np.ndarray:
        values, slopes, pulls, _ = self._parts(units)
        return np.asarray(self.likelihood.gradient(values) * slopes + pulls)

    def with_best_noise(self, units: np.ndarray, is_first: bool = False) -> tuple[np.ndarray, np.ndarray]:
        before = self.values(units)
        values, log_likelihood = self.likelihood.with_best_noise(before, is_first)
        units = np.where(values == before, units, self.units(values))
        return units, _or_impossible(log_likelihood + self._parts(units)[3])

    @cached_property
    def _prior_hessian(self) -> tuple[Formulas, np.ndarray]:
        """Its entries that are not 0, and their places."""
        rows = gradients(self._pulls, self._names)
        entries = {(row, int(name[1:])): x for row, own in enumerate(rows) for name, x in own.items()}
        return Formulas(list(entries.values()), self._fixed, self._names, 0), np.reshape(list(entries), (-1, 2)).astype(
            int
        ).T

    def expanded(self, units: np.ndarray, is_expected: bool = False) -> Expansion:
        slopes, pulls = self._parts(units)[1:3]
        local = self.likelihood.expanded(self.values(units), is_expected)
        root = local.root * slopes.T[:, None]
        information, of_means = root.swapaxes(1, 2) @ root, root[:, : len(local.means)]
        entries, (rows, columns) = self._prior_hessian
        information[:, rows, columns] -= entries(units).T

        def bending(moves: np.ndarray) -> np.ndarray:
            means = self.likelihood.means(self.values((units.T + moves).reshape(-1, self.size).T))
            changes = (means.reshape(len(means), *moves.shape[:2]) - local.means[:, None]) * local.weights[:, None]
            unforeseen = changes.transpose(2, 1, 0) - moves.swapaxes(0, 1) @ of_means.swapaxes(1, 2)
            return np.asarray(-(unforeseen @ of_means).swapaxes(0, 1))

        return Expansion(local.gradient * slopes + pulls, information, bending)


def _or_impossible(log_density: np.ndarray) -> np.ndarray:
    return np.where(log_density < np.inf, log_density, -np.inf)
