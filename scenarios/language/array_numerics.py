"""The operations on arrays in NumPy. A value has a row for each entry and a column for each point, or one for all."""

from typing import Any

import numpy as np


def with_rows(x: Any, rows: int) -> np.ndarray:
    x = np.atleast_2d(x)
    return np.broadcast_to(x, (rows, x.shape[1]))


def take(x: Any, places: np.ndarray) -> np.ndarray:
    x = np.atleast_2d(x)
    return with_rows(x, len(places)) if len(x) == 1 else np.asarray(x[places])


def reduce_by(combine: np.ufunc, of_none: float, x: Any, starts: np.ndarray) -> np.ndarray:
    x, is_filled = with_rows(x, starts[-1]), np.diff(starts) > 0
    result = np.full((len(is_filled), x.shape[1]), of_none)
    result[is_filled] = combine.reduceat(x, starts[:-1][is_filled], axis=0)
    return result


def matrix_of(values: Any, starts: np.ndarray, columns: np.ndarray, width: int) -> Any:
    """That of a contraction, at one point."""
    from scipy.sparse import csr_array  # slow to import

    entries, shape = with_rows(values, starts[-1])[:, 0], (len(starts) - 1, width)
    return csr_array((entries, columns, starts), shape, copy=True) if len(columns) else entries.reshape(shape)


def contract(matrix: Any, x: Any, starts: np.ndarray, columns: np.ndarray, shape: np.ndarray) -> np.ndarray:
    (before, width, after), matrix = shape, np.atleast_2d(matrix)
    x = with_rows(x, before * width * after)
    if matrix.shape[1] > 1:
        x = np.broadcast_to(x, (len(x), matrix.shape[1]))
        each = (contract(matrix[:, [k]], x[:, [k]], starts, columns, shape) for k in range(matrix.shape[1]))
        return np.hstack(list(each))
    by_column = x.reshape(before, width, -1).swapaxes(0, 1).reshape(width, -1)
    product = matrix_of(matrix, starts, columns, width) @ by_column
    return np.asarray(product.reshape(len(product), before, -1).swapaxes(0, 1).reshape(-1, x.shape[1]))
