"""One variable over two parameters, as labelled contours or as a surface."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from scenarios.errors import SweepError
from sweep.plots.colours import colour_key, colouring
from sweep.plots.layers import Layer
from sweep.plots.style import Look, finished, label, literal, panels, setting, short

_ROUND = 1, 2, 5, 10
_LEVELS, _MOST_FACES = 14, 80  # contours; and faces along one side of a surface


def require_smooth(layer: Layer, x: str, y: str, kind: str) -> None:
    if "categories" in layer.data.attrs:
        raise SweepError(f"kind: {layer.data.name} has categories, not numbers, so it has no {kind}. Draw its map.")
    for dim in (dim for dim in (x, y) if layer.data[dim].dtype.kind not in "fi" or layer.data.sizes[dim] < 2):
        raise SweepError(f"kind: a {kind} needs two axes of numbers, and {dim} is none. Choose others with -x and -y.")


def levels_of(data: xr.DataArray, norm: Any, is_r0: bool) -> np.ndarray:
    """Round numbers, the same for every panel."""
    finite = data.values[np.isfinite(data.values)]
    low, high = max(norm.vmin, finite.min(initial=np.inf)), min(norm.vmax, finite.max(initial=-np.inf))
    if not high - low > 1e-9 * abs(high):
        return np.empty(0)
    is_log = isinstance(norm, LogNorm) and high > 10 * low
    locator = (
        ticker.LogLocator(subs=(1, 2, 5) if high < 1e3 * low else (1,))
        if is_log
        else ticker.MaxNLocator(_LEVELS, steps=_ROUND)
    )
    levels = np.union1d([float(f"{x:.12g}") for x in locator.tick_values(low, high)], [1] * is_r0)
    return levels[(low < levels) & (levels < high)]


def draw_contours(
    panel: Axes,
    across: np.ndarray,
    up: np.ndarray,
    cells: np.ndarray,
    levels: np.ndarray,
    colours: dict[str, Any],
    is_r0: bool,
) -> None:
    known = np.ma.masked_invalid(cells)
    if not known.count():
        return
    norm = colours["norm"]
    bounds = np.array([norm.vmin, *levels, norm.vmax])
    # Paler than the map, so that black labels can be read on all of it.
    fills = 0.4 + 0.6 * ScalarMappable(**colours).to_rgba((bounds[:-1] + bounds[1:]) / 2)
    edges = [min(norm.vmin, known.min()) - abs(norm.vmax), *levels, max(norm.vmax, known.max()) + abs(norm.vmax) + 1]
    panel.contourf(across, up, known, edges, colors=fills, corner_mask=False)
    if len(own := levels[(known.min() < levels) & (levels < known.max())]):
        widths = np.where(is_r0 & (own == 1), 2.2, 0.7)
        lines = panel.contour(
            across, up, known, own, colors="black", linewidths=widths, linestyles="-", corner_mask=False
        )
        panel.clabel(lines, fmt=short, fontsize=8)


def surfaces(layer: Layer, x: str, y: str, facet: str | None, title: str, look: Look) -> Figure:
    data = layer.meeting
    remarks = ["Holes are flagged, or have no value."] if layer.data.isnull().any() else []
    remarks += [f"{float(mask.mean()):.0%} of the cells: {name}." for name, mask in layer.marks.items() if mask.any()]
    colours, entries = colouring(data, layer.is_r0 and bool(data.min() < 1 < data.max()), look), list[Any]()
    title = f"{title}\n{' '.join(remarks)}"
    figure, axes = panels(data.sizes[facet] if facet else 1, title, look, False, (4.4, 4), projection="3d")
    for place, panel in enumerate(axes):
        entries += _surface(
            panel, data.isel({facet: place} if facet else {}).transpose(y, x), colours, layer.is_r0, look
        )
        if facet:
            panel.set_title(literal(setting(facet, data[facet].values[place], data[facet].values)), fontsize=10)
    colour_key(figure, axes, ScalarMappable(**colours), data)
    return finished(figure, axes, look, entries, values_on=None)


def _surface(panel: Any, data: xr.DataArray, colours: dict[str, Any], is_r0: bool, look: Look) -> list[Line2D]:
    places = []
    for axis, dim in ((panel.xaxis, data.dims[1]), (panel.yaxis, data.dims[0])):
        places.append(_scaled(axis, data[dim].values, data[dim].attrs.get("scale") == "log"))
        axis.set_label_text(label(data[dim]), fontsize=9)
    is_log, (across, up) = look.scale == "log", np.meshgrid(*places)
    low, high = (bound if limit is None else limit for limit, bound in zip(look.limits, (-np.inf, np.inf), strict=True))
    heights = _scaled(panel.zaxis, np.clip(data.values, low, high), is_log)
    faces = ScalarMappable(**colours).to_rgba(data.values)
    panel.computed_zorder = False
    panel.plot_surface(
        across, up, heights, facecolors=faces, rcount=_MOST_FACES, ccount=_MOST_FACES, shade=False, linewidth=0
    )
    panel.plot_wireframe(across, up, heights, rcount=12, ccount=12, color="#555555", linewidth=0.3)
    # From the lowest corner, so that the surface faces the reader.
    corners = np.nan_to_num(heights[[0, 0, -1, -1], [0, -1, -1, 0]], nan=np.inf)
    panel.view_init(24, -125 + 90 * int(corners.argmin()))
    panel.set_box_aspect(None, zoom=0.88)
    panel.tick_params(labelsize=8)
    panel.tick_params("z", pad=8)
    if not (is_r0 and data.min() < 1 < data.max()):
        return []
    panel.contour(across, up, np.ma.masked_invalid(heights), [0 if is_log else 1], colors="black", linewidths=1.8)
    return [Line2D([], [], color="black", linewidth=1.8, label="R₀ = 1")]


def _scaled(axis: Any, values: np.ndarray, is_log: bool) -> np.ndarray:
    """Matplotlib's axes in three dimensions have no log scale of their own."""
    axis.set_major_locator(ticker.MaxNLocator(6, integer=is_log, steps=_ROUND))
    axis.set_major_formatter(lambda place, _: short(10**place) if is_log else f"{place:z,.10g}")
    with np.errstate(all="ignore"):
        return np.where(values > 0, np.log10(values), np.nan) if is_log else values.astype(float)
