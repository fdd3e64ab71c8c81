"""Lines over one dimension or over time, and scatter plots of samples."""

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sweep.plots.maps import colour_key, colouring, positions
from sweep.plots.style import COLOURS, GREY, label, literal, panels, setting


def _mark_flagged(panel: Axes, places: np.ndarray) -> None:
    if len(places):
        along_the_axis = panel.get_xaxis_transform()
        panel.plot(
            places,
            np.full(len(places), 0.02),
            "x",
            color="#555555",
            transform=along_the_axis,
            label="flagged or pending",
        )


def _value_axis(panel: Axes, data: xr.DataArray, is_r0: bool) -> None:
    panel.set_ylabel(label(data, 36))
    if is_r0:
        panel.axhline(1, color="black", linewidth=1, linestyle=":")
    if categories := data.attrs.get("categories"):
        panel.set_yticks(range(len(categories)), categories)


def _legend(figure: Figure, axes: list[Axes]) -> None:
    entries = {
        line.get_label(): line for panel in axes for line in panel.lines if not str(line.get_label()).startswith("_")
    }
    if entries:
        figure.legend(
            handles=list(entries.values()), loc="outside lower center", ncols=min(len(entries), 4), frameon=False
        )


def lines(
    parts: list[tuple[str, xr.DataArray, xr.DataArray]], x: str, wanted_hue: str | None, title: str, is_r0: bool
) -> Figure:
    """A panel for each heading, values and flags, with a line for each value of `wanted_hue`."""
    same = len({part.name for _, part, _ in parts}) == 1
    figure, axes = panels(len(parts), title, share_y=same, size=(3.7, 2.7))
    for panel, (heading, data, flagged) in zip(axes, parts, strict=True):
        hue = wanted_hue if wanted_hue in data.dims else None  # a total has no groups
        across, count = positions(panel, "x", data[x]), data.sizes[hue] if hue else 1
        ordered = hue is not None and (data[hue].dtype.kind == "f" or count > len(COLOURS))
        colours = colormaps["viridis"](np.linspace(0, 0.85, count)) if ordered else np.resize(COLOURS, count)
        colours = np.array(["black"]) if wanted_hue and not hue else colours
        style = "o" if data[x].dtype.kind not in "fi" else "o-" if len(across) < 15 and x != "time" else "-"
        for place, colour in enumerate(colours):
            at = {hue: place} if hue else {}
            values, masked = data.isel(at).values, flagged.broadcast_like(data).isel(at).values
            name = " " + literal(setting(hue, data[hue].values[place]), 30) if hue else "_"
            if masked.all() and x == "time":
                panel.plot([], [], ":", color=GREY, label=f"{name.strip('_')} flagged, not drawn")
            else:
                panel.plot(across, np.where(masked, np.nan, values), style, color=colour, label=name)
                _mark_flagged(panel, across[masked])
        _value_axis(panel, data, is_r0)
        panel.set_title(literal(heading, 32), fontsize=11)
    _legend(figure, axes)
    return figure


def scatter(
    data: xr.DataArray, flagged: xr.DataArray, against: list[str], y: str | None, title: str, is_r0: bool
) -> Figure:
    """A sample against each of its parameters or, with `y`, coloured over two of them."""
    data, masked = data.where(~flagged), flagged.values
    figure, axes = panels(len(against), title, size=(3.4, 2.7))
    for panel, name in zip(axes, against, strict=True):
        across = positions(panel, "x", data[name])
        if y:
            up = positions(panel, "y", data[y])
            drawn = panel.scatter(
                across,
                up,
                c=data.values,
                s=14,
                edgecolors=GREY,
                linewidths=0.4,
                rasterized=True,
                **colouring(data, is_r0),
            )
            if masked.any():
                panel.plot(across[masked], up[masked], "x", color="#555555", label="flagged or pending")
            if entries := colour_key(figure, axes, drawn, data):
                panel.legend(handles=entries)
        else:
            panel.scatter(across, data.values, s=5, alpha=0.5, color=COLOURS[0], linewidths=0, rasterized=True)
            _mark_flagged(panel, across[masked])
            _value_axis(panel, data, is_r0)
    _legend(figure, axes)
    return figure
