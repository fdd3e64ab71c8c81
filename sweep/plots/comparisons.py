"""The figures of a comparison: what each case averts, the cost-effectiveness plane, and acceptability curves."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from scenarios.errors import SweepError, nearest, quote
from sweep.numerics.frontier import shares_of_the_best
from sweep.plots.style import Look, finished, literal, panels, told_apart

_MOST_CASES, _MOST_DOTS, _WORTHS = 24, 600, 121
_MARKERS = "os^Dv<>P"


def figure(found: Any, means: np.ndarray, drawn: np.ndarray, kind: str | None, look: Look) -> Figure:
    """`means` and `drawn` have a row for what is averted and one for the extra cost, by case and then by draw."""
    possible = [
        "averted",
        *(["plane"] if found.cost else []),
        *(["acceptability"] if found.cost and found.draws > 1 else []),
    ]
    if kind and kind not in possible:
        needs = "The plane needs a cost, and the acceptability curves draws too."
        raise SweepError(f"kind: this comparison has no figure {quote(kind)}. {nearest(kind, possible)} {needs}")
    kinds, names, title = [kind] if kind else possible, list(found.cases), f"{found.title}\nBeside {found.baseline}"
    chances = [-np.nan_to_num(case["chance_best"]) for case in found.cases.values()]
    shown = sorted(np.lexsort((-np.nan_to_num(means[0]), chances))[:_MOST_CASES].tolist())
    title += f". The {len(shown)} best of {len(names):,} cases are shown" if len(shown) < len(names) else ""
    picture, axes = panels(len(kinds), title, look, share_y=False, size=(4.1, max(3.6, 0.24 * len(shown))))
    styles = {
        case: {"color": colour, "linestyle": dash, "marker": _MARKERS[k % len(_MARKERS)]}
        for k, (case, (colour, dash)) in enumerate(zip(shown, told_apart(len(shown)), strict=True))
    }
    entries: list[Any] = []
    for panel, each in zip(axes, kinds, strict=True):
        if each == "averted":
            _averted(panel, found, {names[case]: style for case, style in styles.items()})
        elif each == "plane":
            entries += _plane(panel, found, means, drawn, styles)
        else:
            _acceptability(panel, found, drawn, styles)
    named = [Line2D([], [], label=" " + literal(names[case], 36), **style) for case, style in styles.items()]
    return finished(picture, axes, look, [*named, *entries] if kinds != ["averted"] else [], values_on=None)


def _averted(panel: Axes, found: Any, styles: dict[str, dict[str, Any]]) -> None:
    names = [name for name in styles if name != found.baseline]
    for place, name in enumerate(names):
        averted = found.cases[name]["averted"]
        panel.hlines(place, averted["low"], averted["high"], color=styles[name]["color"], linewidth=2)
        panel.plot(averted["mean"], place, **styles[name])
    panel.set_yticks(range(len(names)), [literal(name, 18) for name in names])
    panel.yaxis.set_gid("names")
    panel.axvline(0, color="black", linewidth=0.8)
    interval = ": mean and 95% interval" if found.draws > 1 else ""
    panel.set(ylim=(len(names) - 0.4, -0.6), xlabel=literal(f"{found.effect} averted{interval}"))


def _plane(panel: Axes, found: Any, means: np.ndarray, drawn: np.ndarray, styles: dict[int, Any]) -> list[Line2D]:
    for case, style in styles.items():
        averted, costs = drawn[:, case, :_MOST_DOTS]
        panel.scatter(averted, costs, s=5, alpha=0.25, color=style["color"], lw=0, rasterized=True)
        panel.plot(*means[:, case], markeredgecolor="black", markersize=7, zorder=3, **style)
    efficient = means[:, [not case["dominated"] for case in found.cases.values()]]
    entries = panel.plot(
        *efficient[:, np.argsort(efficient[0])], color="black", linewidth=1.2, label="efficient frontier"
    )
    if found.worth is not None:
        entries.append(
            panel.axline((0, 0), slope=found.worth, color="#555555", linestyle=":", label="the worth of a unit")
        )
    panel.set(xlabel=literal(f"{found.effect} averted"), ylabel=literal(f"extra cost: {found.cost}"))
    return entries


def _acceptability(panel: Axes, found: Any, drawn: np.ndarray, styles: dict[int, Any]) -> None:
    ratios = [case["icer"] for case in found.cases.values() if case["icer"] > 0]
    worths = np.linspace(0, 2 * max([*ratios, found.worth or 0]) or 1, _WORTHS)
    best = (shares_of_the_best(worth * drawn[0] - drawn[1], axis=0) for worth in worths)
    chances = np.array([each.sum(axis=1) / (each.shape[1] or np.nan) for each in best])
    for count, (case, style) in enumerate(styles.items()):
        panel.plot(worths, chances[:, case], markevery=(3 * count % 20, 20), markersize=4, **style)
    if found.worth is not None:
        panel.axvline(found.worth, color="#555555", linestyle=":")
    panel.set(xlabel="the worth of a unit averted", ylabel="chance that it is best", ylim=(-0.03, 1.03))
