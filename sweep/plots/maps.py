"""Heatmaps, as small multiples over a third dimension."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.dates import date2num
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import MaxNLocator, NullLocator

from sweep.plots.colours import colour_key, colouring
from sweep.plots.contours import draw_contours, levels_of
from sweep.plots.critical import draw_line, name_sides
from sweep.plots.layers import NONE_ENOUGH, NONE_NEEDED, OUTSIDE, RISING, Layer
from sweep.plots.ranking import spaced_out
from sweep.plots.style import GREY, Look, date_axis, finished, label, literal, panels, setting, short

BEST: dict[str, Any] = {"marker": "*", "markersize": 15, "color": "white", "markeredgecolor": "black", "linestyle": ""}
BEST |= {"label": "best fit", "zorder": 5, "clip_on": False}
_HATCH: dict[str, Any] = {"facecolor": GREY, "edgecolor": "#555555", "hatch": "////", "linewidth": 0}
_FILLS = {NONE_NEEDED: "#cfe8f7", NONE_ENOUGH: "#f6c9b8", OUTSIDE: "#d0d0d0"}
MOST_NAMES = 80  # along an axis
_NAME_WIDTH = 30  # characters of a tick's label, which must leave room for the map


def _names(coordinate: xr.DataArray) -> list[str]:
    return [literal(name, _NAME_WIDTH) for name in coordinate.values]


def make_room(
    figure: Figure, axes: list[Axes], look: Look, which: str, coordinate: xr.DataArray, lines: int = 1
) -> None:
    """For every name along an axis, each with that many `lines` beside it."""
    if look.ax is not None or look.size or coordinate.dtype.kind in "fi":
        return
    rows, columns = axes[0].get_subplotspec().get_geometry()[:2]  # type: ignore[union-attr]
    names = [name.split("\n") for name in _names(coordinate)]
    each = max(0.17 * max(map(len, names)) + 0.07, 0.11 * lines)
    reach = 0.075 * max(len(line.encode("gb18030")) for name in names for line in name)  # a wide letter takes two bytes
    width, height = figure.get_size_inches()
    if which == "y":
        tall = rows * (each * len(names) + 1) + 0.8
        figure.set_size_inches(width + max(reach - 1, 0), max(tall, 3 if rows == 1 else 0, height * (lines == 0)))
    else:
        figure.set_size_inches(max(width, columns * (each * len(names) + 0.6) + 2), height + rows * reach)


def positions(panel: Axes, which: str, coordinate: xr.DataArray, named: list[int] | slice = slice(None)) -> np.ndarray:
    """Label and scale one axis of the panel, and return where the coordinate's values lie on it."""
    axis = getattr(panel, f"{which}axis")
    if coordinate.name == "time" and "date" in coordinate.coords and coordinate["date"].dtype.kind == "M":
        date_axis(axis)
        return np.asarray(date2num(coordinate["date"].values))
    axis.set_label_text("" if coordinate.name == "case" else label(coordinate))
    if coordinate.dtype.kind == "i":
        axis.set_major_locator(MaxNLocator("auto", integer=True))
    if coordinate.dtype.kind not in "fi":
        axis.set_ticks(np.arange(coordinate.size)[named], _names(coordinate[named]))
        axis.set_minor_locator(NullLocator())
        axis.set_gid("names")
        ends = -0.5, coordinate.size - 0.5
        panel.set(**{f"{which}lim": ends if which == "x" else ends[::-1]})
        return np.arange(coordinate.size)
    if coordinate.attrs.get("scale") == "log":
        getattr(panel, f"set_{which}scale")("log")
    if coordinate.size == 1:  # other ticks would name values that were never run
        axis.set_ticks(coordinate.values, [short(coordinate.values[0])])
        axis.set_minor_locator(NullLocator())
    return coordinate.values


def _edges(centres: np.ndarray, log: bool) -> np.ndarray:
    if log:
        return np.asarray(np.exp(_edges(np.log(centres), log=False)))
    if len(centres) == 1:
        return np.asarray(centres + np.array([-0.5, 0.5]))
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def _ticked(data: xr.DataArray, dim: str) -> list[int] | slice:
    is_crowded = data[dim].dtype.kind not in "fi" and data.sizes[dim] > MOST_NAMES
    return spaced_out(data, dim, MOST_NAMES // 2) if is_crowded else slice(None)


def heatmaps(
    layer: Layer, x: str, y: str, facet: str | None, title: str, look: Look, as_contours: bool = False
) -> Figure:
    data = layer.meeting
    colours, entries, radii = colouring(data, layer.is_r0, look), list[Any](), []
    levels = levels_of(data, colours["norm"], layer.is_r0) if as_contours else np.empty(0)
    if RISING in layer.marks and layer.marks[RISING].any():
        title += f"\nHatched cells are {RISING}: their peaks lie beyond it."
    figure, axes = panels(data.sizes[facet] if facet else 1, title, look)
    named = {dim: _ticked(data, dim) for dim in (x, y)}
    for which, dim in (("x", x), ("y", y)):
        make_room(figure, axes, look, which, data[dim][named[dim]], lines=0)
    for place, panel in enumerate(axes):
        own = layer.at({facet: place} if facet else {})
        across, up = positions(panel, "x", data[x], named[x]), positions(panel, "y", data[y], named[y])
        edges = _edges(across, panel.get_xscale() == "log"), _edges(up, panel.get_yscale() == "log")
        cells, masked = (array.transpose(y, x).values for array in (own.data, own.flagged))
        if masked.any():  # hatching behind the map shows through its holes
            panel.add_patch(Rectangle((0, 0), 1, 1, transform=panel.transAxes, zorder=0, **_HATCH))
            _fill(panel, edges, ~masked, "white")
        # What a log scale cannot show takes its lowest colour, and is not a hole.
        shown = np.maximum(cells, 1e-300) if isinstance(colours["norm"], LogNorm) else cells
        if as_contours:
            draw_contours(panel, across, up, shown, levels, colours, layer.is_r0)
            panel.set(xlim=across[[0, -1]], ylim=up[[0, -1]])
        else:
            drawn = panel.pcolormesh(*edges, shown, rasterized=True, **colours)
        entries += _marked(panel, edges, {name: mask.transpose(y, x).values for name, mask in own.marks.items()})
        if layer.is_r0 and not as_contours:
            draw_line(panel, across, up, cells)
        radii += [(panel, across, up, cells)] if layer.is_r0 and not (as_contours or OUTSIDE in layer.marks) else []
        if own.best and all((own.data[dim] == value).any() for dim, value in own.best.items()):
            entries += panel.plot(across[data[x] == own.best[x]], up[data[y] == own.best[y]], **BEST)
        heading = [label(data)] if as_contours else []  # contours have no colour bar to name them
        heading += [literal(setting(facet, data[facet].values[place], data[facet].values))] if facet else []
        if heading:
            panel.set_title(", ".join(heading), fontsize=10)
        if look.ax is None and not panel.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            panel.set_ylabel("")
    entries = entries if as_contours else colour_key(figure, axes, drawn, data) + entries
    is_blank = layer.data.isnull() & ~layer.flagged
    for mask in layer.marks.values():
        is_blank &= ~mask
    entries += [Patch(facecolor="white", edgecolor="#555555", label=layer.blank)] if is_blank.any() else []
    entries += [Patch(label="flagged or pending", **_HATCH)] if layer.flagged.any() else []
    finished(figure, axes, look, entries, label(data) if "categories" in data.attrs else None, values_on=None)
    for each in radii:
        name_sides(*each)
    return figure


def _fill(panel: Axes, edges: tuple[np.ndarray, np.ndarray], cells: np.ndarray, colour: str) -> None:
    panel.pcolormesh(*edges, np.where(cells, 0, np.nan), cmap=ListedColormap([colour]), rasterized=True)


def _marked(panel: Axes, edges: tuple[np.ndarray, np.ndarray], marks: dict[str, np.ndarray]) -> list[Patch]:
    entries = []
    for name, cells in ((name, cells) for name, cells in marks.items() if cells.any()):
        if name != RISING:
            _fill(panel, edges, cells, _FILLS[name])
            entries.append(Patch(facecolor=_FILLS[name], edgecolor=GREY, label=name))
            continue
        # With each cell's value at both of its edges, the outline follows the cells.
        across, up = (np.repeat(each, 2)[1:-1] for each in edges)
        doubled = cells.repeat(2, axis=0).repeat(2, axis=1).astype(float)
        hatched = panel.contourf(across, up, doubled, [0.5, 1.5], colors="none", hatches=["xx"])
        hatched.set(edgecolor="white", linewidth=0)
    return entries
