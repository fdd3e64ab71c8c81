"""Whether all eigenvalues of a Jacobian lie left of the imaginary axis."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from scenarios.language.expr import ONE, ZERO, Expr, every, total, where
from sweep.analysis.structure.dynamics import Dynamics, flat, stacked
from sweep.numerics.linear import batches, eigenvalues_each

Matrix = Sequence[Sequence[Expr]]

NEUTRAL = 1e-13  # of the largest eigenvalue: a real part this small is rounding
_LARGEST_BY_ROUTH = 12  # rows of a block. The characteristic polynomial of a larger one is too ill-conditioned.
_AGREEMENT = 1e-4  # between two roundings of Routh's column. Where they differ by more, the eigenvalues decide.


def characteristic(matrix: Matrix) -> list[Expr]:
    """The coefficients of det(s - matrix), highest power first, by Berkowitz's division-free recurrence."""
    coefficients = [ONE]
    for k, row in enumerate(matrix):
        column, factors = [matrix[i][k] for i in range(k)], [ONE, -row[k]]
        for _ in range(k):
            factors.append(-_dot(row, column))
            column = [_dot(matrix[i], column) for i in range(k)]
        coefficients = [_dot(factors[i::-1], coefficients) for i in range(k + 2)]
    return coefficients


def _dot(left: Sequence[Expr], right: Sequence[Expr]) -> Expr:
    return total(a * b for a, b in zip(left, right, strict=False))


def routh_column(coefficients: Sequence[Any]) -> list[Any]:
    """The first column of the Routh array below its leading 1. Its running products are the Hurwitz determinants."""
    upper, lower, column = list(coefficients[::2]), list(coefficients[1::2]), []
    while lower:
        column.append(lower[0])
        ratio = upper[0] / lower[0]
        upper, lower = lower, [a - ratio * lower[j] if j < len(lower) else a for j, a in enumerate(upper[1:], 1)]
    return column


def is_stable(eigenvalues: np.ndarray) -> np.ndarray:
    return (eigenvalues.real < -NEUTRAL * np.abs(eigenvalues).max(axis=-1, keepdims=True, initial=0)).all(axis=-1)


def _coupled_blocks(matrix: Matrix) -> list[Matrix]:
    """The diagonal blocks of the block-triangular form, which between them have all the eigenvalues."""
    from scipy.sparse.csgraph import connected_components

    pattern = np.array([[entry is not ZERO for entry in row] for row in matrix])
    count, labels = connected_components(pattern, connection="strong")
    groups = (np.flatnonzero(labels == label).tolist() for label in range(count))
    return [[[matrix[i][j] for j in group] for i in group] for group in groups]


class Stability:
    """Routh-Hurwitz in straight-line code, with LAPACK's eigenvalues wherever rounding could have decided it."""

    def __init__(self, dynamics: Dynamics, matrix: Matrix, states: Sequence[str]) -> None:
        self.size = len(matrix)
        self.entries = dynamics.formulas(flat(matrix), states, 0)
        self.routh = None
        blocks = _coupled_blocks(matrix) if matrix else []
        if all(len(block) <= _LARGEST_BY_ROUTH for block in blocks):
            # Numbered backwards, the same polynomial is rounded differently. Agreement shows that digits survived.
            one, other = (
                [entry for block in blocks for entry in routh_column(characteristic([r[::way] for r in block[::way]]))]
                for way in (1, -1)
            )
            agree = (abs(a - b) < _AGREEMENT * abs(a) for a, b in zip(one, other, strict=True))
            stable = every(entry > 0 for entry in one)
            self.routh = dynamics.formulas([where(every(agree), stable, np.nan)], states)

    def __call__(self, parameters: np.ndarray, states: np.ndarray) -> np.ndarray:
        verdict = self.routh(parameters, states)[0] if self.routh else np.full(states.shape[1], np.nan)
        unsure = np.flatnonzero(np.isnan(verdict))
        for batch in batches(len(unsure), self.size**2):
            points = unsure[batch]
            verdict[points] = is_stable(self.eigenvalues(parameters[:, points], states[:, points]))
        return verdict == 1

    def eigenvalues(self, points: np.ndarray, states: np.ndarray) -> np.ndarray:
        return eigenvalues_each(stacked(self.entries(points, states), self.size))
