"""Derivatives by finite differences, with all the evaluations in one batch."""

from collections.abc import Callable, Sequence

import numpy as np


def finite_differences(
    function: Callable[[np.ndarray], np.ndarray],
    points: np.ndarray,
    ahead: np.ndarray | float,
    behind: np.ndarray | float = 0.0,
    *,
    rows: Sequence[int] | np.ndarray | None = None,
    bounds: tuple[float, float] = (-np.inf, np.inf),
    values: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The function's values at the points, and (f(x + ahead) - f(x - behind)) / distance by output, row and point.

    Both `points` and the function's result have a column for each point. Only the given `rows` are moved, and not past
    the `bounds`. With no step `behind` the difference is one-sided. `values` spares the evaluation at the points.
    """
    moved = np.arange(len(points)) if rows is None else np.asarray(rows)
    count, is_two_sided = points.shape[1], bool(np.any(behind))
    ends = [np.clip(points[moved] + step, *bounds) for step in (ahead, -behind)]
    batch = [] if values is not None else [points]
    for end in ends if is_two_sided else ends[:1]:
        for row, coordinates in zip(moved, end, strict=True):
            batch.append(points.copy())
            batch[-1][row] = coordinates
    results = function(np.hstack(batch))
    results = results.reshape(len(results), len(batch), count)
    if values is None:
        values, results = results[:, 0], results[:, 1:]
    above, below = results[:, : len(moved)], results[:, len(moved) :] if is_two_sided else values[:, None]
    return values, (above - below) / (ends[0] - ends[1])
