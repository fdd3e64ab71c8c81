"""The figures of a fit: the data with what the model expects, and the posterior."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scenarios.model import calendar
from sweep.plots.style import COLOURS, Look, Picture, date_axis, few_ticks, finished, literal, panels

_MOST_STREAMS = 16  # as many as can be read on a page
_DWARFS = 8  # a forecast that reaches this many times as high as the data would flatten them, but on a log scale
_MOST_PAIRS, _MOST_DOTS = 10, 4000  # more parameters make the panels too small, and more dots only darken them


def against_data(
    streams: Sequence[Any], title: str, origin: datetime | None, time_unit: str, look: Look, middle: str = "best fit"
) -> Figure:
    """A stream's bands are the 2.5%, 25%, 50%, 75% and 97.5% points of its data, or without data of its own value."""
    if len(streams) > _MOST_STREAMS:
        streams, title = streams[:_MOST_STREAMS], f"{title}\nThe first {_MOST_STREAMS} of {len(streams)} series"
    figure, axes = panels(len(streams), title, look, share_y=False)
    entries, days = list[Any](), calendar.days_in(time_unit, otherwise=0) if origin else 0

    def placed(times: np.ndarray) -> np.ndarray:
        return np.datetime64(origin, "s") + np.rint(times * days * 86400).astype("m8[s]") if days else times

    for panel, stream in zip(axes, streams, strict=True):
        # A first period that begins before t = 0 has no prediction.
        shown = slice(0 if stream.data is None else int(np.isfinite(stream.data).argmax()), None)
        times, step = placed(stream.times)[shown], "post" if stream.is_stepped else None
        if stream.bands is not None:
            lowest, low, _, high, highest = stream.bands[:, shown]
            colour, kind = (COLOURS[2], "interval") if stream.data is None else (COLOURS[0], "predictive band")
            style: dict[str, Any] = {"color": colour, "linewidth": 0, "step": step}
            entries.append(panel.fill_between(times, lowest, highest, alpha=0.2, label=f"95% {kind}", **style))
            if stream.data is not None:
                entries.append(panel.fill_between(times, low, high, alpha=0.4, label="50%", **style))
        line: dict[str, Any] = {"drawstyle": "steps-post"} if step else {"marker": "_"} if len(set(times)) == 1 else {}
        entries += panel.plot(times, stream.fitted[shown], color=COLOURS[1], linewidth=2, label=middle, **line)
        if stream.data is not None and np.isfinite(stream.data).any():
            entries += panel.plot(placed(stream.times), stream.data, "o", color="#333333", markersize=3, label="data")
        if stream.ahead:
            entries += _fan(panel, stream.ahead, placed(stream.ahead.times))
            known = stream.data[stream.data > 0]
            if (
                len(known)
                and np.nanmax([0, *stream.ahead.bands[-1]]) > _DWARFS * known.max()
                and not (stream.data < 0).any()
            ):
                panel.set_yscale("log", nonpositive="clip")
                panel.set_ylim(bottom=known.min() / 2)
        panel.set(xlabel="date" if days else literal(f"time [{time_unit}]"), ylabel=literal(stream.label, 36))
        if times.dtype.kind == "M":
            date_axis(panel.xaxis)
    return finished(figure, axes, look, entries)


def _fan(panel: Axes, ahead: Any, times: np.ndarray) -> list[Any]:
    """A single time has bars in place of bands."""
    (lowest, low, median, high, highest), colour = ahead.bands, COLOURS[4]
    entries: list[Any] = []
    for ends, name, alpha in (((lowest, highest), "forecast, 95%", 0.3), ((low, high), "forecast, 50%", 0.55)):
        style: dict[str, Any] = {"color": colour, "alpha": alpha, "label": name}
        entries.append(
            panel.fill_between(times, *ends, linewidth=0, **style)
            if len(times) > 1
            else panel.vlines(times, *ends, linewidth=8, **style)
        )
    entries += panel.plot(
        times, median, "--", marker="_" if len(times) == 1 else "", color="#7a2f5c", label="forecast, median"
    )
    if np.isfinite(ahead.data).any():
        entries += panel.plot(
            times, ahead.data, "o", color="#333333", markerfacecolor="white", markersize=5, label="held out"
        )
    return entries


def pairs(draws: Mapping[str, np.ndarray], title: str) -> Figure:
    names = [name for name, row in draws.items() if np.ptp(row) > 1e-12 * np.abs(row).max()] or list(draws)[:1]
    if len(names) > _MOST_PAIRS:
        names, title = names[:_MOST_PAIRS], f"{title} (the first {_MOST_PAIRS} of {len(names)})"
    count, side = len(names), max(5.5, 1.9 * len(names) + 0.8)
    figure = Picture(figsize=(side, side + 0.3), dpi=130, layout="constrained")
    figure.suptitle("\n".join(literal(line) for line in title.split("\n")), fontsize=12)
    axes = figure.subplots(count, count, squeeze=False)
    scales = [_scale(draws[name]) for name in names]
    for (row, column), panel in np.ndenumerate(axes):
        if column > row:
            panel.remove()
            continue
        across, (kind, ends) = draws[names[column]], scales[column]
        panel.set(xscale=kind, xlim=ends)
        few_ticks(panel.xaxis)
        if row == column:
            panel.hist(across, (np.geomspace if kind == "log" else np.linspace)(*ends, 31), color=COLOURS[0], alpha=0.7)
            for place, style in zip(np.quantile(across, [0.025, 0.5, 0.975]), (":", "-", ":"), strict=True):
                panel.axvline(place, color="black", linestyle=style, linewidth=1)
            panel.set_yticks([])
        else:
            dots = across[:_MOST_DOTS], draws[names[row]][:_MOST_DOTS]
            panel.scatter(*dots, s=4, alpha=0.3, color=COLOURS[0], linewidths=0, rasterized=True)
            panel.set(yscale=scales[row][0], ylim=scales[row][1], ylabel=literal(names[row], 18) if column == 0 else "")
            few_ticks(panel.yaxis)
        panel.spines[["top", "right", *(["left"] if row == column else [])]].set_visible(False)
        panel.set_xlabel(literal(names[column], 18) if row == count - 1 else "")
        panel.tick_params(labelsize=8, labelbottom=row == count - 1, labelleft=column == 0)
        panel.tick_params("x", labelrotation=90)
    return finished(figure, [], Look())


def _scale(values: np.ndarray) -> tuple[str, tuple[float, float]]:
    low, high = np.quantile(values, [0.025, 0.975])
    ends = float(values.min()), float(values.max())
    if ends[0] == ends[1]:
        return "linear", (ends[0] - 1, ends[0] + 1)
    return "log" if ends[0] > 0 and high > 30 * low and np.median(values) < high / 8 else "linear", ends
