"""The line R0 = 1 on a map, and the names of its two sides."""

import numpy as np
from contourpy import contour_generator
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import LineCollection

from sweep.plots.text_layout import name_regions


def draw_line(panel: Axes, across: np.ndarray, up: np.ndarray, radius: np.ndarray) -> None:
    """`radius` has a row for each of `up`."""
    x_is_named, y_is_named = (axis.get_gid() == "names" for axis in (panel.xaxis, panel.yaxis))
    if x_is_named and y_is_named:
        return
    if x_is_named:
        lines = _bars(panel.yaxis, up, radius.T, across)
    elif y_is_named:
        lines = [bar[:, ::-1] for bar in _bars(panel.xaxis, across, radius, up)]
    else:
        lines = _contours(panel, across, up, radius) if min(radius.shape) > 1 else []
    panel.add_collection(LineCollection(lines, colors="black", linewidths=1.5), autolim=False)


def _crossings(axis: Axis, values: np.ndarray, first: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Where R0 is 1, on its way from `before` at `values[first]` to `after` at the next value.

    The cells of a log axis can be decades wide. R0 is taken for a power of the parameter there, which it mostly is.
    """
    start, end = values[first], values[first + 1]
    with np.errstate(all="ignore"):
        straight = start + (1 - before) / (after - before) * (end - start)
        if axis.get_scale() != "log":
            return np.asarray(straight)
        as_power = start * (end / start) ** (np.log(before) / np.log(before / after))
    return np.where((before > 0) & (after > 0), as_power, straight)


def _bars(axis: Axis, values: np.ndarray, rows: np.ndarray, places: np.ndarray) -> list[np.ndarray]:
    """A bar across each row where it passes 1. Nothing lies between two cases, so their bars are not joined."""
    before, after = rows[:, :-1], rows[:, 1:]
    row, first = np.nonzero(((before > 1) != (after > 1)) & np.isfinite(before + after))
    crossings = _crossings(axis, values, first, before[row, first], after[row, first])
    return [np.array([[place - 0.5, at], [place + 0.5, at]]) for place, at in zip(places[row], crossings, strict=True)]


def _contours(panel: Axes, across: np.ndarray, up: np.ndarray, radius: np.ndarray) -> list[np.ndarray]:
    lines = []
    for line in contour_generator(z=np.ma.masked_invalid(radius), corner_mask=False).lines(1):
        column, row = np.asarray(line).T
        x, y = _along(panel.xaxis, across, radius, row, column), _along(panel.yaxis, up, radius.T, column, row)
        lines.append(np.column_stack([x, y]))
    return lines


def _along(axis: Axis, values: np.ndarray, rows: np.ndarray, row: np.ndarray, index: np.ndarray) -> np.ndarray:
    """One coordinate of a contour's points, from their indices. Each is at a value, or between two in one row."""
    nearest, first = index.round().astype(int), np.minimum(index.astype(int), len(values) - 2)
    row = row.round().astype(int)
    between = _crossings(axis, values, first, rows[row, first], rows[row, first + 1])
    return np.where(np.abs(index - nearest) < 1e-9, values[nearest], between)


def name_sides(panel: Axes, across: np.ndarray, up: np.ndarray, radius: np.ndarray) -> None:
    # On the screen's own grid, so that uneven and logarithmic axes do not skew the choice.
    fractions = (np.arange(120) + 0.5) / 120
    screen = (panel.transAxes + panel.transData.inverted()).transform(np.column_stack([fractions, fractions]))
    columns, rows = (np.abs(values[:, None] - screen[:, k]).argmin(axis=0) for k, values in enumerate((across, up)))
    shown = radius[np.ix_(rows, columns)]
    name_regions(panel, {"R₀ < 1\ndies out": shown < 1, "R₀ > 1\nspreads": shown > 1})
