"""A model as boxes and arrows, from left to right in the order that people pass through it."""

import math
import re
from collections.abc import Collection, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch, Patch

from scenarios.errors import SweepError
from scenarios.language.names import BRACKETS, base_of, display, split_entry
from scenarios.model import Model
from scenarios.model.arrows import Link, links_of
from scenarios.model.display import printed
from sweep.plots.style import Picture, literal

# In inches.
_COLUMN, _ROW, _HALF_WIDTH, _HALF_HEIGHT, _STUB = 2.7, 2.0, 0.48, 0.3, 0.42
_MOST_BOXES, _LABEL_WIDTH = 60, 20  # more boxes cannot be read on a page. A label is broken at this many characters.
_FILLS = {True: "#f6d3bd", False: "#cfe4f2"}
# Curvatures of an arrow, tried from the straightest until one misses the boxes.
_BENDS = (0, 0.22, -0.22, 0.36, -0.36, 0.55, -0.55)


def draw(model: Model) -> Figure:
    names, links = list(dict.fromkeys(map(base_of, model.visible))), links_of(model)
    if len(names) > _MOST_BOXES:
        raise SweepError(f"{model.source}: {len(names)} boxes are too many to draw. Write the model with [groups].")
    places = _places(names, [(link.source, link.target) for link in links if link.source and link.target])
    figure = Picture(dpi=130)
    panel = figure.add_axes((0, 0, 1, 1), frameon=False, xticks=[], yticks=[])
    infected = set(map(base_of, model.infected))
    boxes = {name: _box(panel, model, name, places[name], name in infected) for name in names}
    sheet = _Sheet(panel, places, model.groups)
    for link in sorted(links, key=lambda link: _length(link, places)):
        sheet.arrow(link, boxes)
    low, high = np.min(sheet.extent, axis=0) - (0.9, 0.8), np.max(sheet.extent, axis=0) + np.array([0.9, 0.9])
    spare = max(0, 6 - (high - low)[0]) / 2
    panel.set(xlim=(low[0] - spare, high[0] + spare), ylim=(low[1], high[1]))
    figure.set_size_inches(high[0] - low[0] + 2 * spare, high[1] - low[1])
    figure.suptitle(
        literal(model.title, int(9 * figure.get_figwidth())), fontsize=12, y=1 - 0.12 / figure.get_figheight()
    )
    if infected:
        figure.legend(handles=[Patch(color=_FILLS[True], label="infected")], loc="lower left", frameon=False)
    return figure


def _places(names: Sequence[str], pairs: Sequence[tuple[str, str]]) -> dict[str, np.ndarray]:
    """Each box is a column past all that feed it, leaving out arrows that lead back, and near their average row."""
    order: list[str] = []

    def visit(name: str, seen: set[str]) -> None:
        seen.add(name)
        for target in [target for source, target in pairs if source == name]:
            if target not in seen:
                visit(target, seen)
        order.insert(0, name)

    seen: set[str] = set()
    for name in names:
        if name not in seen:
            visit(name, seen)
    columns: dict[str, int] = {}
    for name in order:
        columns[name] = max((columns[a] + 1 for a, b in pairs if b == name and a in columns), default=0)
    rows: dict[str, float] = {}
    for column in range(max(columns.values()) + 1):
        own = [name for name in names if columns[name] == column]
        wanted = {name: np.mean([rows[a] for a, b in pairs if b == name and a in rows] or [0]) for name in own}
        first = round(2 * np.mean(list(wanted.values())) - len(own) + 1) / 2
        # A box that an arrow would pass through steps aside.
        is_passed = any(columns[a] < column < columns[b] and rows[a] == first for a, b in pairs) and len(own) == 1
        rows |= {
            name: first + k + 0.75 * is_passed * (-1) ** column
            for k, name in enumerate(sorted(own, key=wanted.__getitem__))
        }
    return {name: np.array([columns[name] * _COLUMN, -rows[name] * _ROW]) for name in names}


def _box(panel: Axes, model: Model, name: str, centre: np.ndarray, is_infected: bool) -> Patch:
    corner = tuple(centre - (_HALF_WIDTH, _HALF_HEIGHT))
    style = "round,pad=0,rounding_size=0.08"
    box = FancyBboxPatch(corner, 2 * _HALF_WIDTH, 2 * _HALF_HEIGHT, style, facecolor=_FILLS[is_infected], zorder=3)
    groups, text = ", ".join(group.name for group in model.shapes[name]), literal(display(name), 12)
    size = min(14, 100 / min(len(text), 12))
    panel.text(centre[0], centre[1] + 0.08 * bool(groups), text, ha="center", va="center", fontsize=size, zorder=4)
    panel.text(centre[0], centre[1] - 0.17, literal(groups, 16), ha="center", va="center", fontsize=7, zorder=4)
    return panel.add_patch(box)


def _length(link: Link, places: dict[str, np.ndarray]) -> float:
    return math.dist(places[link.source], places[link.target]) if link.source and link.target else 0


class _Sheet:
    """Draws each arrow with the least bend that misses the boxes, and puts its label where no other is."""

    def __init__(self, panel: Axes, places: dict[str, np.ndarray], groups: Collection[str]) -> None:
        self.panel, self.places, self.groups = panel, places, groups
        self.taken = [(centre, np.array([_HALF_WIDTH, _HALF_HEIGHT])) for centre in places.values()]
        self.extent = list(places.values())
        self.bends: dict[tuple[str, str], float] = {}

    def arrow(self, link: Link, boxes: dict[str, Patch]) -> None:
        text = _wrapped(printed(link.label), self.groups)
        if link.source and link.target and link.source != link.target:
            self._between(link.source, link.target, text, boxes)
            return
        centre = self.places[link.source or link.target or ""]
        if link.source == link.target:  # from one label to another
            ends, bend = [np.add(centre, (x, _HALF_HEIGHT)) for x in (0.1, 0.42)], -1.6
            spot = np.add(centre, (0.26, _HALF_HEIGHT + 0.3))
        else:
            edge = centre + ((0, -_HALF_HEIGHT) if link.source else (-0.25, _HALF_HEIGHT))
            spot = np.add(edge, (0, -_STUB if link.source else _STUB))
            ends, bend = [edge, spot] if link.source else [spot, edge], 0
        self._draw(ends, bend, "#555555")
        size = _size(text)
        self._label(text, [spot + size * (shift, np.sign(spot - centre)[1]) for shift in (0, 1, -1, 1.5)])

    def _between(self, source: str, target: str, text: str, boxes: dict[str, Patch]) -> None:
        a, b = self.places[source], self.places[target]
        others = [centre for name, centre in self.places.items() if name not in (source, target)]

        def curve(bend: float, shares: Sequence[float]) -> np.ndarray:
            x, control = np.array(shares)[:, None], (a + b) / 2 + bend * np.array([(b - a)[1], (a - b)[0]])
            return np.asarray((1 - x) ** 2 * a + 2 * x * (1 - x) * control + x**2 * b)

        def clashes(bend: float) -> int:
            points, reach = curve(bend, np.linspace(0, 1, 60).tolist()), (_HALF_WIDTH + 0.15, _HALF_HEIGHT + 0.2)
            is_doubled = self.bends.get((target, source)) == -bend
            return is_doubled + sum((np.abs(points - centre) < reach).all(axis=1).any() for centre in others)

        bend = self.bends[source, target] = min(_BENDS, key=clashes)
        self._draw([a, b], bend, "black", patchA=boxes[source], patchB=boxes[target])
        self._label(text, list(curve(bend, (0.5, 0.4, 0.6, 0.32, 0.68, 0.25, 0.75))))

    def _draw(self, ends: Sequence[np.ndarray], bend: float, colour: str, **patches: Patch) -> None:
        start, end = map(tuple, ends)
        style = {"arrowstyle": "-|>", "connectionstyle": f"arc3,rad={bend}", "mutation_scale": 13, "color": colour}
        self.panel.add_patch(FancyArrowPatch(start, end, shrinkA=0, shrinkB=1, **style, **patches))  # type: ignore[arg-type]

    def _label(self, text: str, spots: list[np.ndarray]) -> None:
        size = _size(text)

        def overlap(spot: np.ndarray) -> float:
            return sum(np.prod(np.maximum(size + other - np.abs(spot - centre), 0)) for centre, other in self.taken)

        spot = min(spots, key=overlap)
        self.taken.append((spot, size))
        self.extent += [spot + way * size * 0.5 for way in (1, -1)]
        backing = {"facecolor": "white", "linewidth": 0, "pad": 1}
        self.panel.text(spot[0], spot[1], text, ha="center", va="center", fontsize=8, bbox=backing, zorder=2)


def _wrapped(text: str, groups: Collection[str]) -> str:
    """Without the indices that the boxes show already, and broken after a sign."""
    text = re.sub(BRACKETS, lambda match: "" if set(split_entry(match[0])[1]) <= set(groups) else match[0], text)
    lines = [""]
    for piece in re.split(r"(?<=·)|(?<= [-+] )(?![^(]*\))", text):
        if lines[-1] and len(lines[-1] + piece) > _LABEL_WIDTH:
            lines.append("")
        lines[-1] += piece
    return "\n".join(literal(line, 3 * _LABEL_WIDTH) for line in (lines if len(lines) <= 4 else [*lines[:3], "…"]))


def _size(text: str) -> np.ndarray:
    """Half the width and height of a label."""
    lines = text.split("\n")
    return np.array([0.033 * max(map(len, lines)) + 0.02, 0.07 * len(lines) + 0.02])
