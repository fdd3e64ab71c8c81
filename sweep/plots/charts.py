"""The figures of the studies: indices and branches."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from sweep.plots.style import COLOURS, literal, panels

_MOST_BARS = 30
_MARKERS = {"transcritical": "o", "fold": "s", "hopf": "^", "kink": "D"}


def bars(
    series: Mapping[str, Mapping[str, float]],
    title: str,
    axis: str,
    intervals: Mapping[str, Mapping[str, tuple[float, float]]] | None = None,
) -> Figure:
    """Horizontal bars, largest first, in groups when there are several series."""
    last = list(series.values())[-1]
    names = sorted(last, key=lambda name: -np.nan_to_num(abs(last[name])))[:_MOST_BARS]
    figure, [panel] = panels(1, title)
    figure.set_figheight(max(3, 1.5 + len(names) * (0.12 + 0.16 * len(series))))
    height = 0.8 / len(series)
    for count, (kind, values) in enumerate(series.items()):
        lengths = np.array([values[name] for name in names])
        places = np.arange(len(names)) + height * (count - (len(series) - 1) / 2)
        colour = COLOURS[count] if len(series) > 1 else [COLOURS[int(length > 0)] for length in lengths]
        drawn = panel.barh(places, lengths, height, color=colour, label=kind)
        if intervals:
            panel.hlines(places, *np.transpose([intervals[kind][name] for name in names]), color="black", linewidth=1)
        else:
            panel.bar_label(
                drawn,
                [f"{length:,.0f}" if abs(length) > 999 else f"{length:.3g}" for length in lengths],
                padding=3,
                fontsize=8,
            )
    panel.set_yticks(range(len(names)), map(literal, names))
    panel.set_ylim(len(names) - 0.4, -0.6)
    panel.axvline(0, color="black", linewidth=0.8)
    panel.margins(x=0.15)
    panel.set_xlabel(literal(axis, 70))
    if len(series) > 1:
        panel.legend(frameon=False, loc="lower right")
    return figure


def branches(found: Any, shown: Sequence[str], title: str, across: str, up: str) -> Figure:
    """A `Bifurcation`, as the sum of the compartments `shown`."""
    figure, [panel] = panels(1, title)
    colours = {"disease-free": COLOURS[0], "endemic": COLOURS[1]}
    for branch in found.branches:
        heights = np.sum([branch.states[name] for name in shown], axis=0)
        for stretch, stable in branch.stretches():
            style = "-" if stable else "--"
            panel.plot(branch.values[stretch], heights[stretch], style, color=colours[branch.kind], linewidth=2)
    entries = [
        Line2D([], [], color=colours[kind], label=kind) for kind in dict.fromkeys(b.kind for b in found.branches)
    ]
    entries.append(Line2D([], [], color="#555555", label="stable"))
    entries.append(Line2D([], [], color="#555555", linestyle="--", label="unstable"))
    for point in found.points:
        name = " ".join(filter(None, (point.direction, point.kind.replace("hopf", "Hopf"), f"at {point.value:z.6g}")))
        height = sum(point.state[each] for each in shown)
        entries += panel.plot(
            point.value, height, _MARKERS[point.kind], color="black", markerfacecolor="white", label=name
        )
    panel.set(xlabel=literal(across), ylabel=literal(up))
    panel.legend(handles=entries, frameon=False, fontsize=9)
    return figure
