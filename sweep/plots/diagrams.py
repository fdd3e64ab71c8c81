"""Bifurcation diagrams: over one parameter, over two, and stroboscopic."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from sweep.plots.style import COLOURS, GREY, Look, finished, literal, panels
from sweep.plots.text_layout import name_regions

_MARKERS = {"transcritical": "o", "fold": "s", "hopf": "^", "kink": "D"}
_MARKERS |= {"bogdanov-takens": "*", "cusp": "v", "bautin": "D", "reversal": "o"}
_NAMES = {
    "hopf": "Hopf",
    "bogdanov-takens": "Bogdanov-Takens",
    "bautin": "Bautin",
    "reversal": "forward turns backward",
}
_CURVES = {
    "transcritical": ("R₀ = 1", "-"),
    "fold": ("fold", "--"),
    "hopf": ("Hopf", "-."),
    "invasion": ("invasion", ":"),
}
_TINTS = ("#c6dbef", "#fdd0a2", "#dadaeb", "#c7e9c0", "#fff3b0", "#e5e5e5", "#f4c7c3")
_MOST_POINTS = 8  # that a legend names one by one


def branches(found: Any, shown: Sequence[str], title: str, across: str, up: str, look: Look) -> Figure:
    """A `Bifurcation`, as the sum of the compartments `shown`."""
    figure, [panel] = panels(1, title, look)
    colours = {"disease-free": COLOURS[0], "endemic": COLOURS[1]}
    for branch in found.branches:
        y_values = np.sum([branch.states[name] for name in shown], axis=0)
        for stretch, stable in branch.stretches():
            style = "-" if stable else "--"
            panel.plot(branch.values[stretch], y_values[stretch], style, color=colours[branch.kind], linewidth=2)
    entries = [
        Line2D([], [], color=colours[kind], label=kind) for kind in dict.fromkeys(b.kind for b in found.branches)
    ]
    entries += _cycles(panel, found.cycles, shown)
    entries.append(Line2D([], [], color="#555555", label="stable"))
    entries.append(Line2D([], [], color="#555555", linestyle="--", label="unstable"))
    for point in found.points:
        name = " ".join(filter(None, (point.direction, point.criticality, _NAMES.get(point.kind, point.kind))))
        name += f" at {point.value:z.4g}" if len(found.points) <= _MOST_POINTS else ""
        entries += _marked(panel, point.value, sum(point.state[each] for each in shown), point.kind, name)
    panel.set(xlabel=literal(across), ylabel=literal(up))
    return finished(figure, [panel], look, entries)


def _marked(panel: Axes, x: float, y: float, kind: str, name: str) -> list[Line2D]:
    size = 12 if kind == "bogdanov-takens" else 7
    return panel.plot(
        x,
        y,
        _MARKERS[kind],
        color="black",
        markerfacecolor="white",
        markersize=size,
        label=name,
        zorder=4,
        clip_on=False,
    )


def _cycles(panel: Axes, cycles: Sequence[Any], shown: Sequence[str]) -> list[Line2D]:
    entries = [Line2D([], [], color=COLOURS[2], label="a cycle's lowest and highest")] if cycles else []
    for cycle in cycles:
        low, high = cycle.range_of(shown)
        for stretch, stable in cycle.stretches():
            for edge in (low, high):
                panel.plot(cycle.values[stretch], edge[stretch], "-" if stable else "--", color=COLOURS[2])
            if stable:
                panel.fill_between(
                    cycle.values[stretch], low[stretch], high[stretch], color=COLOURS[2], alpha=0.12, linewidth=0
                )
        if cycle.end == "homoclinic":
            name = f"homoclinic near {cycle.values[-1]:z.4g}"
            entries += panel.plot(cycle.values[[-1, -1]], [low[-1], high[-1]], ":", color="black", label=name)
    return entries


def plane(
    found: Any, picture: np.ndarray, names: Sequence[str], ends: np.ndarray, across: str, up: str, look: Look
) -> Figure:
    """A `Diagram`. `picture` has the code of each pixel's region, by the first parameter and the second."""
    figure, [panel] = panels(1, found.title, look)
    tints = ListedColormap(_TINTS[: len(names)])
    extent = tuple(ends.ravel().tolist())
    panel.imshow(
        picture.T,
        tints,
        vmin=-0.5,
        vmax=len(names) - 0.5,
        origin="lower",
        extent=extent,
        aspect="auto",
        interpolation="nearest",
    )
    present = np.unique(picture).tolist()
    entries: list[Any] = [Patch(facecolor=_TINTS[code], edgecolor=GREY, label=names[code]) for code in present]
    for curve in found.curves:
        name, style = _CURVES[curve.kind]
        entries += panel.plot(curve.values, curve.against, style, color="black", linewidth=1.4, label=name)
    for point in found.points:
        entries += _marked(panel, point.value, point.against, point.kind, _NAMES.get(point.kind, point.kind))
    panel.set(xlabel=literal(across), ylabel=literal(up), xlim=ends[0], ylim=ends[1])
    finished(figure, [panel], look, entries, values_on=None)
    name_regions(panel, {names[code]: code == picture.T for code in present})
    return figure


def strobed(seen: Any, thresholds: Sequence[float], title: str, across: str, up: str, look: Look) -> Figure:
    figure, [panel] = panels(1, title, look)
    fates, entries = np.array(seen.long_run), []
    kinds = {
        "cycle": COLOURS[0],
        "steady": COLOURS[2],
        "irregular": COLOURS[1],
        "unsettled": "#888888",
        "dies_out": COLOURS[4],
    }
    for fate, colour in kinds.items():
        samples, name = seen.samples[fates == fate], fate.replace("_", " ")
        if np.isfinite(samples).any():
            values = np.repeat(seen.values[fates == fate], samples.shape[1])
            panel.plot(values, samples.ravel(), ".", color=colour, markersize=1.5, markeredgewidth=0, rasterized=True)
            entries.append(Line2D([], [], color=colour, marker="o", linestyle="", label=name))
    for is_marked, name, mark in (
        (fates == "dies_out", "dies out", "|"),
        (np.isnan(seen.samples[:, 0]) & (fates != "dies_out"), "flagged", "x"),
    ):
        if (blank := is_marked & np.isnan(seen.samples[:, 0])).any():
            along = panel.get_xaxis_transform()
            entries += panel.plot(
                seen.values[blank], np.full(blank.sum(), 0.02), mark, color="#555555", transform=along, label=name
            )
    entries += [panel.axvline(value, color="black", linestyle=":", label="R₀ = 1") for value in thresholds]
    positive = seen.samples[seen.samples > 0]
    if len(positive) and not (seen.samples < 0).any() and positive.max() > 30 * positive.min():
        panel.set_yscale("log")
    panel.set(xlabel=literal(across), ylabel=literal(up), xlim=(np.nanmin(seen.values), np.nanmax(seen.values)))
    return finished(figure, [panel], look, entries)
