"""Linear algebra on stacks of small matrices, where one bad matrix must not stop the rest."""

import numpy as np

_SINGULAR = 1e-11  # of the largest singular value: well above rounding, and below any real ratio of scaled rates
_STACK_VALUES = 2**21  # 16 MB


def batches(count: int, values_each: int) -> list[slice]:
    """Slices over `count` points, short enough for arrays of `values_each` a point to stay small."""
    length = max(1, _STACK_VALUES // max(values_each, 1))
    return [slice(first, first + length) for first in range(0, count, length)]


def _largest(matrices: np.ndarray, axis: int) -> np.ndarray:
    largest = np.abs(matrices).max(axis=axis, keepdims=True, initial=0)
    return np.where(largest > 0, largest, 1)


def solve_each(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solutions, with NaN where a matrix is singular or not finite."""
    with np.errstate(all="ignore"):
        rows = _largest(matrices, -1)
        matrices, right = matrices / rows, right / rows
        bad = ~np.isfinite(np.linalg.slogdet(matrices)[1])
        matrices[bad] = np.eye(matrices.shape[-1])
        solutions = np.linalg.solve(matrices, right)
    solutions[bad] = np.nan
    return solutions


def eigenvalues_each(matrices: np.ndarray) -> np.ndarray:
    finite = np.isfinite(matrices).all(axis=(1, 2))
    values = np.full(matrices.shape[:2], np.nan, complex)
    values[finite] = np.linalg.eigvals(matrices[finite])
    return values


def null_space(matrix: np.ndarray) -> np.ndarray:
    """Rows that span the null space, judged after scaling so that units and sizes do not matter."""
    if not matrix.size:
        return np.empty((0, matrix.shape[1]))
    matrix = matrix / _largest(matrix, 1)
    scales = _largest(matrix, 0)
    _, singular, basis = np.linalg.svd(matrix / scales / _largest(matrix / scales, 1), len(matrix) < matrix.shape[1])
    basis = basis[np.sum(singular > _SINGULAR * singular[0]) :]
    return np.where(np.abs(basis) > 1e-9, basis, 0) / scales
