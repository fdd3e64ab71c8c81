"""Stability with delays, from the roots of det(λ - A - Σ B exp(-λ delay)).

What is under way in a delay is expanded in Legendre polynomials, which replaces exp(-λ delay) by a Padé approximant.
The roots are then eigenvalues. Enough terms are taken to give every root that could be unstable all its digits.
"""

import math
from collections.abc import Sequence

import numpy as np

from scenarios.errors import SweepError
from scenarios.language.algebra import jacobian
from sweep.analysis.equilibria.stability import is_stable
from sweep.analysis.structure.dynamics import Dynamics, flat, stacked

_ERROR = 1e-14  # of the approximant
_FOR_SHOW = 10  # |λ| delay, up to which stable roots are resolved too
_INSTANT = 1e-7  # |λ| delay, below which a delay is none
_LARGEST = 2000  # rows of the matrix, whose eigenvalues then take seconds
_ROUNDING = 1e-13  # of its largest entry


class CharacteristicRoots:
    """In place of `Stability`. `laws` is the number of conserved totals, each of which has a root of 0."""

    def __init__(self, dynamics: Dynamics, states: Sequence[str], laws: int) -> None:
        self.source, self.laws, self.size = dynamics.source, laws, len(states)
        self.is_delay = np.array([name in dynamics.delays for name in states])
        matrix = jacobian([dynamics.rates[name] for name in states], states)
        lengths = (dynamics.delays[name] for name in states if name in dynamics.delays)
        self.entries = dynamics.formulas([*flat(matrix), *lengths], states, 0)

    def __call__(self, parameters: np.ndarray, states: np.ndarray) -> np.ndarray:
        return is_stable(self.eigenvalues(parameters, states))

    def eigenvalues(self, points: np.ndarray, states: np.ndarray) -> np.ndarray:
        """The rightmost roots. A point with fewer than another is filled up with stable ones."""
        entries, lengths = np.split(self.entries(points, states), [self.size**2])
        found = list(map(self._roots, stacked(entries, self.size), lengths.T))
        table = np.empty((len(found), max(map(len, found), default=1)), complex)
        for row, roots in zip(table, found, strict=True):
            row[:], row[: len(roots)] = -np.abs(roots).max(initial=0) or -1, roots
        return table

    def _roots(self, matrix: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        if not np.isfinite(matrix).all():
            return np.array([np.nan])
        # x' = A x + B u, where u is what C x + D u was a delay ago.
        own, delayed = ~self.is_delay, self.is_delay
        A, B = matrix[own][:, own], matrix[own][:, delayed] * lengths
        C, D = matrix[delayed][:, own], matrix[delayed][:, delayed] * lengths + np.eye(len(lengths))
        # A root with no negative real part is no larger than the first of these, by Gershgorin's argument.
        coupling = np.abs(B) @ np.linalg.solve(np.eye(len(D)) - np.abs(D), np.abs(C))
        without_decay = np.abs(A) - np.diag(np.maximum(-A.diagonal(), 0))
        unstable, fastest = (np.abs(np.linalg.eigvals(x + coupling)).max(initial=0) for x in (without_decay, np.abs(A)))
        reach = max(1.1 * unstable, min(2 * fastest, _FOR_SHOW / lengths.max()))
        terms = [_terms_for(min(reach * length, 2 * _LARGEST)) for length in lengths]
        if len(A) + sum(terms) > _LARGEST:
            raise SweepError(
                f"{self.source}: a delay of {lengths.max():g} is too long beside rates of {unstable:.3g} for its "
                "stability to be found. Shorten it, or look at a run."
            )
        whole = _expanded(A, B, C, D, lengths, terms)
        roots = np.linalg.eigvals(whole).astype(complex)
        roots.real[np.abs(roots.real) <= _ROUNDING * np.abs(whole).max(initial=0)] = 0
        roots = roots[np.argsort(np.abs(roots))[self.laws :]]
        return roots[(np.abs(roots) <= reach) | (roots.real == roots.real.max(initial=-np.inf))]


def _terms_for(size: float) -> int:
    """The error of the approximant with n terms at z is about (e z / 4n)^2n."""
    count = math.ceil(math.e * size / 4) if size > _INSTANT else 0
    while count and (math.e * size / (4 * count)) ** (2 * count) > _ERROR:
        count += 1
    return count


def _expanded(
    A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray, lengths: np.ndarray, terms: list[int]
) -> np.ndarray:
    """For x, and then the coefficients of each delay. What comes out is their sum, and with none, what goes in."""
    owners, is_instant = np.repeat(np.arange(len(terms)), terms), np.equal(terms, 0)[:, None]
    orders = np.concatenate([np.arange(count) for count in terms])
    sums = np.hstack([C * is_instant, owners == np.arange(len(terms))[:, None]])
    outputs = np.linalg.solve(np.eye(len(D)) - D * is_instant, sums)
    inputs = np.hstack([C, np.zeros((len(C), len(owners)))]) + D @ outputs
    i, j = orders[:, None], orders
    within = np.where(i < j, -1, (-1.0) ** (i - j + 1)) * (owners[:, None] == owners)
    lower = (-1.0) ** i * inputs[owners] + np.hstack([np.zeros((len(owners), len(A))), within])
    upper = np.hstack([A, np.zeros((len(A), len(owners)))]) + B @ outputs
    return np.vstack([upper, lower * (2 * i + 1) / lengths[owners, None]])
