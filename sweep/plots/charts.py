"""Bar charts of indices."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from sweep.plots.style import COLOURS, Look, finished, literal, panels

_MOST_BARS = 30  # as many as have room for their names


def bars(
    series: Mapping[str, Mapping[str, float]],
    title: str,
    axis: str,
    look: Look,
    intervals: Mapping[str, Mapping[str, tuple[float, float]]] | None = None,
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
    panel.set_yticks(range(len(names)), labels)
    panel.yaxis.set_gid("names")
    panel.set_ylim(len(names) - 0.4, -0.6)
    panel.axvline(0, color="black", linewidth=0.8)
    panel.margins(x=0.22)
    panel.set_xlabel(literal(axis))
    return finished(figure, [panel], look, entries, values_on="x")
