"""Lines over one dimension or over time, rows for named cases, scatter plots of samples, and histograms."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from sweep.plots.colours import colour_key, colouring
from sweep.plots.layers import NONE_ENOUGH, NONE_NEEDED, OUTSIDE, RISING, Layer
from sweep.plots.maps import BEST, make_room, positions
from sweep.plots.style import (
    COLOURS,
    DASHES,
    GREY,
    LINE_COLOURS,
    Look,
    finished,
    label,
    literal,
    panels,
    setting,
    told_apart,
)

_FLAGGED = "flagged or pending"
_BINS = 60
_SHAPES = "os^vDPX<>*hp"
_FEW_PLACES = 15  # along an axis, below which each is marked
_FEW_DOTS = 300  # up to here, large dots seldom hide each other
# Where a mark stands: at the value, or for want of one at this share of the axis.
_MARKS = {
    RISING: ("^", None),
    OUTSIDE: ("X", None),
    NONE_NEEDED: ("v", 0.02),
    NONE_ENOUGH: ("^", 0.98),
    _FLAGGED: ("x", 0.02),
}


class _Pen:
    """Draws along a panel's x, or for named cases down its y, where long names have room."""

    def __init__(self, panel: Axes, coordinate: xr.DataArray, is_upright: bool = True) -> None:
        self.panel, self.is_upright = panel, is_upright
        self.places = positions(panel, "x" if is_upright else "y", coordinate)
        self.entries: list[Any] = []

    def plot(self, places: np.ndarray, values: Any, *style: Any, **options: Any) -> list[Line2D]:
        return self.panel.plot(*((places, values) if self.is_upright else (values, places)), *style, **options)

    def marks(self, layer: Layer, places: np.ndarray, is_timed: bool = False) -> None:
        for name, mask in {**layer.marks, _FLAGGED: layer.flagged}.items():
            if not is_timed and (chosen := mask.values).any():
                marker, share = _MARKS[name]
                options: dict[str, Any] = {
                    "color": "#444444",
                    "markerfacecolor": "white",
                    "markersize": 6 if self.is_upright else 9,
                    "label": name,
                    "zorder": 3,
                }
                if share is not None:
                    options["transform"] = (
                        self.panel.get_xaxis_transform() if self.is_upright else self.panel.get_yaxis_transform()
                    )
                y_values = layer.data.values[chosen] if share is None else np.full(chosen.sum(), share)
                self.entries += self.plot(places[chosen], y_values, marker, **options)

    def bands(self, layer: Layer, places: np.ndarray, colour: Any) -> None:
        if layer.bands is None:
            return
        lowest, low, high, highest = layer.bands.values
        for ends, name, alpha, width in (((lowest, highest), "95% of draws", 0.18, 1.2), ((low, high), "50%", 0.35, 6)):
            if self.is_upright:
                self.panel.fill_between(places, *ends, color=colour, alpha=alpha, linewidth=0)
                self.entries.append(Patch(color="#555555", alpha=alpha, linewidth=0, label=name))
            else:
                self.panel.hlines(places, *ends, color=colour, linewidth=width, alpha=0.6)
                self.entries.append(Line2D([], [], color="#777777", linewidth=width, label=name))

    def value_axis(self, layer: Layer) -> None:
        axis = self.panel.yaxis if self.is_upright else self.panel.xaxis
        axis.set_label_text(label(layer.data))
        if layer.is_r0:
            across = self.panel.axhline if self.is_upright else self.panel.axvline
            across(1, color="black", linewidth=1, linestyle=":")
        if categories := layer.data.attrs.get("categories"):
            axis.set_ticks(range(len(categories)), [literal(name, 24) for name in categories])
            axis.set_gid("names")
        elif layer.data.attrs.get("is_share"):
            self.panel.set(**{f"{axis.axis_name}lim": (-0.04, 1.04)})  # type: ignore[attr-defined]


def _styles(coordinate: xr.DataArray | None, is_total: bool) -> list[tuple[Any, Any]]:
    """A colour and a dash for each line. Numbers go along a ramp, and names are all told apart."""
    if coordinate is None:
        return [("black" if is_total else COLOURS[0], "-")]
    if coordinate.dtype.kind in "fi":
        return [(colour, "-") for colour in colormaps["viridis"](np.linspace(0, 0.85, coordinate.size))]
    return [(colour, dash) for dash in DASHES for colour in LINE_COLOURS][: coordinate.size]


def lines(parts: list[tuple[str, Layer]], x: str, wanted_hue: str | None, title: str, look: Look) -> Figure:
    """A panel for each heading and layer, with a line for each value of `wanted_hue`."""
    first = parts[0][1].data
    is_upright, is_same = first[x].dtype.kind in "fi", len({layer.data.name for _, layer in parts}) == 1
    figure, axes = panels(len(parts), title, look, share_y=is_same, size=(3.7, 2.7))
    if not is_upright:
        make_room(figure, axes, look, "y", first[x], first.sizes.get(wanted_hue, 1))
    entries = []
    for panel, (heading, layer) in zip(axes, parts, strict=True):
        hue = wanted_hue if wanted_hue in layer.data.dims else None  # a total has no groups
        pen, styles = (
            _Pen(panel, layer.data[x], is_upright),
            _styles(layer.data[hue] if hue else None, bool(wanted_hue)),
        )
        for count, (colour, dash) in enumerate(styles):
            name = (
                " " + literal(setting(hue, layer.data[hue].values[count], layer.data[hue].values), 36) if hue else "_"
            )
            offset = 0 if is_upright else 0.7 * ((count + 0.5) / len(styles) - 0.5)
            _line(
                pen,
                layer.at({hue: count} if hue else {}),
                x,
                pen.places + offset,
                name,
                {"color": colour, "linestyle": dash},
            )
        pen.value_axis(layer)
        entries += pen.entries
        if not is_upright:
            panel.grid(axis="y", color="#e8e8e8")
            panel.set_axisbelow(True)
        if layer.data.isnull().all():  # the axis still shows what was swept
            panel.update_datalim(np.column_stack([pen.places, pen.places]), is_upright, not is_upright)
            panel.autoscale_view()
            panel.text(0.5, 0.5, layer.blank, transform=panel.transAxes, ha="center", color="#555555")
        if heading:
            panel.set_title(literal(heading), fontsize=10)
        if look.ax is None and is_same and not panel.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            panel.set_ylabel("")
    for panel in axes[1:] if not is_upright else ():
        panel.sharex(axes[0])
    entries.sort(key=lambda entry: not entry.get_label().startswith(" "))
    return finished(figure, axes, look, entries, values_on="y" if is_upright else "x")


def together(found: list[Layer], x: str, facet: str | None, title: str, look: Look) -> Figure:
    """Several variables on one axes, in a panel for each value of `facet`."""
    values = next((layer.data[facet].values for layer in found if facet in layer.data.dims), [None])
    figure, axes = panels(len(values), title, look, size=(3.7, 2.7))
    units, entries = {layer.data.attrs.get("units", "1") for layer in found}, []
    is_upright = found[0].data[x].dtype.kind in "fi"
    if not is_upright:
        make_room(figure, axes, look, "y", found[0].data[x], len(found))
    for place, panel in enumerate(axes):
        pen = _Pen(panel, found[0].data[x], is_upright)
        for count, (layer, (colour, dash)) in enumerate(zip(found, told_apart(len(found)), strict=True)):
            style = {"color": colour, "linestyle": dash, "marker": _SHAPES[count]}
            if is_upright and len(pen.places) >= _FEW_PLACES:  # a few shapes, and only once the dashes run out
                style |= {"marker": "" if count < len(DASHES) else _SHAPES[count], "markevery": 0.15, "markersize": 4}
            offset = 0 if is_upright else 0.7 * ((count + 0.5) / len(found) - 0.5)
            name = label(layer.data) if len(units) > 1 else literal(layer.data.attrs.get("long_name", layer.data.name))
            _line(pen, layer.at({facet: place} if facet else {}), x, pen.places + offset, f" {name}", style)
        if any(layer.is_r0 for layer in found):
            (panel.axhline if is_upright else panel.axvline)(1, color="black", linewidth=1, linestyle=":")
        shared = literal(*units - {"1"}) if len(units) == 1 and units != {"1"} else ""
        if look.ax is not None or not is_upright or panel.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            (panel.yaxis if is_upright else panel.xaxis).set_label_text(shared)
        if facet:
            panel.set_title(literal(setting(facet, values[place], values)), fontsize=10)
        entries += pen.entries
    entries.sort(key=lambda entry: not entry.get_label().startswith(" "))
    return finished(figure, axes, look, entries, values_on="y" if is_upright else "x")


def _line(pen: _Pen, layer: Layer, x: str, places: np.ndarray, name: str, style: dict[str, Any]) -> None:
    is_timed = x == "time"
    if is_timed and layer.flagged.all():
        pen.entries += pen.plot(places[:0], [], ":", color=GREY, label=f"{name.strip('_')} flagged, not drawn")
        return
    if is_timed and OUTSIDE in layer.marks and layer.marks[OUTSIDE].all():
        pen.entries += pen.plot(places, layer.data.values, color=GREY, label=OUTSIDE, zorder=1)
        return
    if not pen.is_upright or "categories" in layer.data.attrs:
        style = {"marker": "o"} | style | {"linestyle": "", "markersize": 6 if len(places) < 45 else 3}
    elif (len(places) < _FEW_PLACES and not is_timed) or np.isfinite(layer.data.values).sum() == 1:
        style = style | {"marker": style.get("marker") or "o"}
    drawn = pen.plot(places, layer.data.values, label=name, **style)
    pen.entries += drawn if name != "_" else []
    pen.bands(layer, places, style["color"])
    pen.marks(layer, places, is_timed)
    if layer.best and all((layer.data[dim] == value).any() for dim, value in layer.best.items()):
        chosen = (layer.data[x] == layer.best[x]).values
        pen.entries += pen.plot(places[chosen], layer.data.values[chosen], **BEST)


def scatter(layer: Layer, against: list[str], y: str | None, title: str, look: Look) -> Figure:
    """A sample against each of its parameters or, with `y`, coloured over two of them."""
    data, masked, entries = layer.data, layer.flagged.values, []
    figure, axes = panels(len(against), title, look, size=(3.4, 2.7))
    for panel, name in zip(axes, against, strict=True):
        pen = _Pen(panel, data[name])
        y_values = positions(panel, "y", data[y]) if y else data.values
        if y:
            colours = colouring(data, layer.is_r0, look)
            drawn = panel.scatter(
                pen.places, y_values, c=data.values, s=14, edgecolors=GREY, linewidths=0.4, rasterized=True, **colours
            )
            entries += colour_key(figure, axes, drawn, data)
            for mark, mask in {**layer.marks, _FLAGGED: layer.flagged}.items():
                if mask.any():
                    entries += panel.plot(
                        pen.places[mask], y_values[mask], _MARKS[mark][0], color="#555555", fillstyle="none", label=mark
                    )
        else:
            dots: dict[str, Any] = {"s": 18, "alpha": 0.8} if data.size < _FEW_DOTS else {"s": 5, "alpha": 0.5}
            panel.scatter(pen.places[~masked], y_values[~masked], color=COLOURS[0], lw=0, rasterized=True, **dots)
            pen.marks(layer, pen.places)
            pen.value_axis(layer)
        for dim, value in (layer.best or {}).items():
            pen.entries += pen.plot(pen.places[data[dim] == value], y_values[data[dim] == value], **BEST)
        entries += pen.entries
    return finished(figure, axes, look, entries, values_on=None if y else "y")


def histogram(layer: Layer, title: str, look: Look) -> Figure:
    """Of random runs. Each bar of a count holds as many whole numbers as the next."""
    values, count = layer.data.values, layer.data.size
    shown = {OUTSIDE: layer.marks[OUTSIDE].values} if OUTSIDE in layer.marks else {}
    missing = {_FLAGGED: layer.flagged.values, layer.blank: np.isnan(values) & ~layer.flagged.values}
    missing |= {RISING: layer.marks[RISING].values} if RISING in layer.marks else {}
    remarks = (f"{mask.mean():.1%} of the runs: {words}." for words, mask in missing.items() if mask.any())
    figure, [panel] = panels(1, f"{title}\n{' '.join(remarks)}", look)
    known, entries = values[np.isfinite(values)], []
    edges = np.histogram_bin_edges(known, _BINS)
    if len(known) and (known == np.rint(known)).all():
        width = np.ceil((np.ptp(known) + 1) / _BINS)
        edges = np.arange(known.min() - 0.5, known.max() + width, width)
    panel.stairs(np.histogram(known, edges)[0] / count, edges, fill=True, color=COLOURS[0])
    for words, mask in shown.items():
        shares = np.histogram(values[mask & np.isfinite(values)], edges)[0] / count
        entries.append(panel.stairs(shares, edges, fill=True, color=GREY, label=words))
    panel.set(xlabel=label(layer.data), ylabel=f"share of the {count:,} runs")
    return finished(figure, [panel], look, entries, values_on="x")
