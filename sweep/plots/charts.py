"""Charts of indices: as bars, and over time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from sweep.plots.style import COLOURS, Look, finished, literal, panels, told_apart

_MOST_LINES = 6  # as many as there are dashes
_MOST_BARS = 30  # as many as have room for their names


def bars(
    series: Mapping[str, Mapping[str, float]],
    title: str,
    axis: str,
    look: Look,
    intervals: Mapping[str, Mapping[str, tuple[float, float]]] | None = None,
    remarks: Mapping[str, str] | None = None,
) -> Figure:
    """Horizontal bars, largest first, in groups when there are several series."""
    last = list(series.values())[-1]
    names = sorted(last, key=lambda name: -np.nan_to_num(abs(last[name])))[:_MOST_BARS]
    labels, entries = [literal(name, 36) for name in names], []
    figure, [panel] = panels(
        1, title + (f"\nThe largest {len(names)} of {len(last):,}" if len(names) < len(last) else ""), look
    )
    if look.ax is None and not look.size:
        each = max(0.12 + 0.16 * len(series), 0.24 + 0.17 * max(name.count("\n") for name in labels))
        figure.set_size_inches(7.4, max(3, 1.5 + len(names) * each))
    height = 0.8 / len(series)
    for count, (kind, values) in enumerate(series.items()):
        lengths = np.array([values[name] for name in names])
        places = np.arange(len(names)) + height * (count - (len(series) - 1) / 2)
        colour = COLOURS[count] if len(series) > 1 else [COLOURS[int(length > 0)] for length in lengths]
        drawn = panel.barh(places, lengths, height, color=colour, label=kind)
        entries += [drawn] if len(series) > 1 else []
        if intervals:
            panel.hlines(places, *np.transpose([intervals[kind][name] for name in names]), color="black", linewidth=1)
        else:
            panel.bar_label(
                drawn,
                [f"{length:,.0f}" if abs(length) > 999 else f"{length:.3g}" for length in lengths],
                padding=3,
                fontsize=8,
            )
    for place, name in enumerate(names if remarks else ()):  # on the empty side of the bar
        assert remarks
        side = -1 if last[name] > 0 else 1
        reach = side * max(0, *(side * end for end in list((intervals or {}).values())[-1][name]))
        where: dict[str, Any] = {
            "xytext": (4 * side, 0),
            "textcoords": "offset points",
            "ha": "left" if side > 0 else "right",
        }
        panel.annotate(remarks[name], (reach, place), va="center", fontsize=8, color="#444444", **where)
    panel.set_yticks(range(len(names)), labels)
    panel.yaxis.set_gid("names")
    panel.set_ylim(len(names) - 0.4, -0.6)
    panel.axvline(0, color="black", linewidth=0.8)
    panel.margins(x=0.22)
    if remarks:
        panel.set_xlim(-1.05, 1.05)
    panel.set_xlabel(literal(axis))
    return finished(figure, [panel], look, entries, values_on="x")


def over_time(
    times: Sequence[float], lines: Mapping[str, Sequence[Sequence[float]]], title: str, across: str, up: str, look: Look
) -> Figure:
    """Each line has its values, and then the ends of its interval. The weaker ones are grey."""
    names = sorted(lines, key=lambda name: -np.nanmean(np.abs(lines[name][0])))
    figure, [panel] = panels(1, f"{title}\nBands: 95% intervals", look)
    entries, weaker = [], names[_MOST_LINES:]
    for name, (colour, dash) in zip(names, told_apart(_MOST_LINES), strict=False):
        values, low, high = lines[name]
        entries += panel.plot(times, values, color=colour, linestyle=dash, label=" " + literal(name, 36), zorder=3)
        panel.fill_between(times, low, high, color=colour, alpha=0.15, linewidth=0)
    for name in weaker:
        entries += panel.plot(times, lines[name][0], color="#aaaaaa", linewidth=0.7, label=f"{len(weaker)} weaker")
    panel.axhline(0, color="black", linewidth=0.8)
    panel.set(xlabel=literal(across), ylabel=literal(up))
    return finished(figure, [panel], look, entries)
