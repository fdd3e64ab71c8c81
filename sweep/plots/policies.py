"""The figures of the constrained optimisation of a policy."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sweep.plots.style import COLOURS, GREY, Look, finished, literal, panels

Tried = tuple[np.ndarray, np.ndarray, np.ndarray]  # policies, objectives, and which are feasible
_MOST_PANELS = 12  # as many as can be read on a page


def _dots(panel: Axes, across: np.ndarray, up: np.ndarray, is_feasible: np.ndarray) -> list[Any]:
    kinds = {"misses a requirement": (~is_feasible, GREY), "feasible": (is_feasible, COLOURS[5])}
    return [
        panel.plot(across[some], up[some], ".", color=colour, markersize=4, label=name, rasterized=True)[0]
        for name, (some, colour) in kinds.items()
        if some.any()
    ]


def tried(found: Any, labels: Mapping[str, str], seen: Tried, look: Look) -> Figure:
    """The objective against each free parameter."""
    policies, objectives, is_feasible = seen
    names = list(found.parameters)[:_MOST_PANELS]
    notes = [f"The first {len(names)} of {len(labels)} parameters"] if len(names) < len(labels) else []
    figure, axes = panels(len(names), "\n".join([found.title, "Policies that were tried", *notes]), look)
    entries = []
    for panel, name, values in zip(axes, names, policies, strict=False):
        entries += _dots(panel, values, objectives[0], is_feasible)
        best: dict[str, Any] = {
            "label": "best" if found.feasible else "nearest miss",
            "color": COLOURS[1],
            "markersize": 14,
            "clip_on": False,
        }
        entries += panel.plot(found.parameters[name], found.objective, "*", **best)
        panel.set(xlabel=literal(labels[name]))
    axes[0].set_ylabel(literal(labels.get(found.minimize[0], found.minimize[0])))
    return finished(figure, axes, look, entries)


def trade_off(found: Any, labels: Mapping[str, str], seen: Tried, look: Look) -> Figure:
    figure, [panel] = panels(1, f"{found.title}\nThe trade-off", look)
    curve = np.array(list(found.trade_off["objectives"].values()))
    margins = 0.15 * np.ptp(curve, axis=1, keepdims=True)
    is_near = (
        (seen[1] >= curve.min(axis=1, keepdims=True) - margins)
        & (seen[1] <= curve.max(axis=1, keepdims=True) + margins)
    ).all(axis=0)
    entries = _dots(panel, seen[1][0, is_near], seen[1][1, is_near], seen[2][is_near])
    entries += panel.plot(*curve, "o-", color=COLOURS[1], markersize=4, label="none is better on both counts")
    across, up = (literal(labels.get(text, text)) for text in found.minimize)
    panel.set(xlabel=across, ylabel=up)
    return finished(figure, [panel], look, entries)


def controlled(
    found: Any,
    labels: Mapping[str, str],
    comparison: tuple[np.ndarray, Mapping[str, tuple[np.ndarray, np.ndarray]]],
    across: str,
    look: Look,
) -> Figure:
    """A panel for each control, and one for each quantity with and without them."""
    times, quantities = comparison
    controls = list(found.controls)[: _MOST_PANELS - len(quantities)]
    notes = (
        [f"The first {len(controls)} of {len(found.controls)} controls"] if len(controls) < len(found.controls) else []
    )
    heading = "The best policy" if found.feasible else "The nearest miss"
    figure, axes = panels(len(controls) + len(quantities), "\n".join([found.title, heading, *notes]), look, False)
    for panel, name in zip(axes, controls, strict=False):
        for bound in found.bounds[name]:
            panel.axhline(bound, color=GREY, linewidth=1, linestyle=":")
        panel.plot(found.controls[name]["times"], found.controls[name]["values"], color=COLOURS[1], linewidth=2)
        panel.set(xlabel=literal(across), ylabel=literal(labels[name], 36))
    entries = []
    for panel, (label, (with_them, without)) in zip(axes[len(controls) :], quantities.items(), strict=True):
        entries += panel.plot(times, with_them, color=COLOURS[0], linewidth=2, label="with the controls")
        entries += panel.plot(times, without, color="#333333", linestyle="--", label="without")
        panel.set(xlabel=literal(across), ylabel=literal(label, 36))
    return finished(figure, axes, look, entries)
