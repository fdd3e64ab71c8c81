"""Heatmaps, as small multiples over a third dimension."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, ListedColormap, LogNorm, Normalize, TwoSlopeNorm
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import distance_transform_edt

from sweep.plots.style import COLOURS, GREY, evenly, label, literal, panels, setting

_HATCH: dict[str, Any] = {"facecolor": GREY, "edgecolor": "#555555", "hatch": "////", "linewidth": 0}
_LOG_ABOVE = 30  # the ratio of the largest value to the median from which colours follow the logarithm
_LOG_DECADES = 8


def colouring(data: xr.DataArray, is_r0: bool) -> dict[str, Any]:
    """The `cmap` and `norm` that suit the values."""
    finite = data.values[np.isfinite(data.values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 1.0)
    if categories := data.attrs.get("categories"):
        return {
            "cmap": ListedColormap(np.resize(COLOURS, len(categories))),
            "norm": Normalize(-0.5, len(categories) - 0.5),
        }
    if is_r0:
        # A few very large values would leave the rest of the red side white.
        bulk = max(float(np.quantile(finite, 0.9)), 2) if finite.size else high
        return {"cmap": "RdBu_r", "norm": TwoSlopeNorm(1, min(low, 0.9), bulk if high > 2 * bulk else max(high, 1.1))}
    if high - low <= 1e-9 * abs(high):  # constant: do not colour the rounding
        return {"cmap": "viridis", "norm": Normalize(low - 0.1 * (abs(low) or 1), high + 0.1 * (abs(high) or 1))}
    if low < 0 < high:
        return {"cmap": "PuOr_r", "norm": CenteredNorm(0, max(-low, high))}
    if low > 0 and high > _LOG_ABOVE * np.median(finite):
        return {"cmap": "viridis", "norm": LogNorm(max(low, high / 10**_LOG_DECADES), high)}
    return {"cmap": "viridis", "norm": Normalize(low, high)}


def colour_key(figure: Figure, axes: list[Axes], drawn: Any, data: xr.DataArray) -> list[Patch]:
    """Add a colour bar or, for categories, return the entries of a legend."""
    if categories := data.attrs.get("categories"):
        present = [code for code in range(len(categories)) if (data.values == code).any()]
        return [Patch(color=drawn.cmap(code), label=literal(categories[code])) for code in present]
    beyond = "max" if (data > drawn.norm.vmax).any() else "min" if (data < drawn.norm.vmin).any() else "neither"
    bar = figure.colorbar(drawn, ax=axes, label=label(data, 40), extend=beyond)
    if isinstance(norm := drawn.norm, TwoSlopeNorm):
        # Each half has its own scale, so each gets its own ticks.
        halves = [MaxNLocator(4).tick_values(*ends) for ends in ((norm.vmin, 1), (1, norm.vmax))]
        ticks = np.unique(np.round(np.concatenate([*halves, [1]]), 10))
        bar.set_ticks([x for x in ticks if norm.vmin <= x <= norm.vmax and (x == 1 or abs(norm(x) - 0.5) > 0.04)])
        bar.ax.axhline(1, color="black", linewidth=1.5)
    return []


def positions(panel: Axes, which: str, coordinate: xr.DataArray) -> np.ndarray:
    """Label and scale one axis of the panel, and return where the coordinate's values lie on it."""
    axis = getattr(panel, f"{which}axis")
    if coordinate.name == "time" and "date" in coordinate.coords and coordinate["date"].dtype.kind == "M":
        axis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
        axis.set_major_formatter(ConciseDateFormatter(locator))
        return np.asarray(date2num(coordinate["date"].values))
    axis.set_label_text(label(coordinate))
    if coordinate.dtype.kind == "i":
        axis.set_major_locator(MaxNLocator("auto", integer=True))
    if coordinate.dtype.kind not in "fi":
        shown = evenly(coordinate.size, 30)
        names = [literal(name, 20) for name in coordinate.values[shown]]
        is_crowded = which == "x" and sum(map(len, names)) > 45
        axis.set_ticks(shown, names, **({"rotation": 45, "ha": "right"} if is_crowded else {}))
        return np.arange(coordinate.size)
    if coordinate.attrs.get("scale") == "log":
        getattr(panel, f"set_{which}scale")("log")
    return coordinate.values


def _edges(centres: np.ndarray, log: bool) -> np.ndarray:
    if log:
        return np.asarray(np.exp(_edges(np.log(centres), log=False)))
    if len(centres) == 1:
        return np.asarray(centres + np.array([-0.5, 0.5]))
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def heatmaps(
    data: xr.DataArray, flagged: xr.DataArray, x: str, y: str, facet: str | None, title: str, is_r0: bool
) -> Figure:
    data = data.where(~flagged)
    colours = colouring(data, is_r0)
    figure, axes = panels(data.sizes[facet] if facet else 1, title)
    for place, panel in enumerate(axes):
        at = {facet: place} if facet else {}
        cells, masked = (array.isel(at).transpose(y, x).values for array in (data, flagged.broadcast_like(data)))
        across, up = positions(panel, "x", data[x]), positions(panel, "y", data[y])
        edges = _edges(across, panel.get_xscale() == "log"), _edges(up, panel.get_yscale() == "log")
        if masked.any():  # hatching behind the map shows through its holes
            panel.add_patch(Rectangle((0, 0), 1, 1, transform=panel.transAxes, zorder=0, **_HATCH))
            panel.pcolormesh(*edges, np.where(masked, np.nan, 0), cmap=ListedColormap(["white"]), rasterized=True)
        drawn = panel.pcolormesh(*edges, cells, rasterized=True, **colours)
        if is_r0:
            _mark_regions(panel, across, up, cells)
        if facet:
            panel.set_title(literal(setting(facet, data[facet].values[place]), 32), fontsize=11)
        if not panel.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            panel.set_ylabel("")
    entries = colour_key(figure, axes, drawn, data)
    if (np.isnan(data) & ~flagged).any():
        entries.append(Patch(facecolor="white", edgecolor="#555555", label="no value"))
    if flagged.any():
        entries.append(Patch(label="flagged or pending", **_HATCH))
    if entries:
        heading = label(data) if "categories" in data.attrs else None
        figure.legend(
            handles=entries, title=heading, loc="outside lower center", ncols=min(len(entries), 6), frameon=False
        )
    return figure


def _mark_regions(panel: Axes, across: np.ndarray, up: np.ndarray, radius: np.ndarray) -> None:
    """Draw R0 = 1, and name each side at its point farthest from any edge."""
    if (radius < 1).any() and (radius > 1).any() and min(radius.shape) > 1:
        panel.contour(across, up, radius, levels=[1], colors="black", linewidths=1.5)
    # On the screen's own grid, so that uneven and logarithmic axes do not skew the choice.
    fractions = np.linspace(0, 1, 60)
    screen = (panel.transAxes + panel.transData.inverted()).transform(np.column_stack([fractions, fractions]))
    columns, rows = (np.abs(values[:, None] - screen[:, k]).argmin(axis=0) for k, values in enumerate((across, up)))
    shown = radius[np.ix_(rows, columns)]
    for inside, text in ((shown < 1, "R₀ < 1\ndies out"), (shown > 1, "R₀ > 1\nspreads")):
        if inside.any():
            depth = distance_transform_edt(np.pad(inside, 1))[1:-1, 1:-1]
            row, column = np.unravel_index(depth.argmax(), depth.shape)
            box = {"boxstyle": "round", "facecolor": "white", "alpha": 0.75, "linewidth": 0}
            place = np.clip([fractions[column], fractions[row]], 0.09, 0.91)
            panel.text(
                place[0], place[1], text, transform=panel.transAxes, ha="center", va="center", fontsize=9, bbox=box
            )
