"""What all figures share: colours, wording, panels and saving."""

import io
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from scenarios.errors import SweepError
from scenarios.language.names import display
from sweep.files import MAKER, replacing
from sweep.store.location import PathLike

# Okabe and Ito's colours, which stay distinct under every kind of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#F0E442", "#000000")
GREY = "#c8c8c8"
_FORMATS = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".eps")
_COLUMNS = 3


class Picture(Figure):
    """A figure that a notebook shows without pyplot."""

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        FigureCanvasAgg(self)  # which measures text

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=100)
        return buffer.getvalue()


def literal(text: object, width: int = 48) -> str:
    """A user's words, wrapped, and safe from being read as mathtext."""
    printable = "".join(letter if letter.isprintable() else " " for letter in str(text))
    return textwrap.fill(printable, width, max_lines=3, placeholder="…").replace("$", r"\$")


def label(variable: Any, width: int = 48) -> str:
    """The name and unit of a DataArray."""
    unit = variable.attrs.get("units", "1")
    name = variable.attrs.get("long_name", display(str(variable.name)))
    return literal(name if unit == "1" else f"{name} [{unit}]", width)


def setting(name: object, value: Any) -> str:
    if isinstance(value, np.datetime64):
        return str(value.astype("datetime64[s]")).removesuffix("T00:00:00")
    if isinstance(value, str):
        return value if name == "case" else f"{name} {value}"
    return f"{display(str(name))} = {value:.6g}"


def panels(
    count: int, title: str, share_y: bool = True, size: tuple[float, float] = (3.7, 3.4)
) -> tuple[Figure, list[Axes]]:
    columns = 2 if count == 4 else min(count, _COLUMNS + (count > 12))
    rows = -(-count // columns)
    width, height = (6.8, 4.8) if count == 1 else (size[0] * columns + 1.2, size[1] * rows + 0.6)
    figure = Picture(figsize=(width, height), dpi=130, layout="constrained")
    figure.suptitle("\n".join(literal(line, int(width * 10)) for line in title.split("\n") if line), fontsize=12)
    axes = list(figure.subplots(rows, columns, sharey=share_y, squeeze=False).flat)
    for spare in axes[count:]:
        spare.remove()
    for panel in axes[:count]:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes[:count]


def legend_below(figure: Figure, entries: Sequence[Any], title: str | None = None) -> None:
    """In as many columns as fit. The figure grows by the legend's height, so that the panels keep theirs."""
    entries = list({entry.get_label(): entry for entry in entries}.values())
    renderer = figure.canvas.get_renderer()  # type: ignore[attr-defined]
    for columns in range(min(len(entries), 6), 0, -1):
        legend = figure.legend(
            handles=entries, title=title, loc="outside lower center", ncols=columns, frameon=False, fontsize=9
        )
        box = legend.get_window_extent(renderer)
        if box.width < 0.97 * figure.bbox.width or columns == 1:
            figure.set_figheight(figure.get_figheight() + box.height / figure.dpi)
            return
        legend.remove()


def name_regions(panel: Axes, regions: Mapping[str, np.ndarray]) -> None:
    """Write each name where it lies deepest within its region, if it fits. Masks cover the panel, by rows."""
    from scipy.ndimage import distance_transform_edt

    figure: Any = panel.figure
    width, height = (
        0.75 * np.array(panel.get_position().size) * figure.get_size_inches() * 72
    )  # in points, at the least
    for text, inside in regions.items():
        lines = textwrap.wrap(text, 14) if "\n" not in text else text.split("\n")
        half_width, half_height = 2.9 * max(map(len, lines)) + 3, 5.5 * len(lines) + 3
        # In these units the text is a square of side 2.
        sampling = height / inside.shape[0] / half_height, width / inside.shape[1] / half_width
        depth = distance_transform_edt(np.pad(inside, 1), sampling)[1:-1, 1:-1]
        if depth.max() > 1.1:
            row, column = (np.array(np.unravel_index(depth.argmax(), depth.shape)) + 0.5) / depth.shape
            box = {"boxstyle": "round,pad=0.2", "facecolor": "white", "alpha": 0.75, "linewidth": 0}
            panel.text(
                column,
                row,
                "\n".join(lines),
                transform=panel.transAxes,
                ha="center",
                va="center",
                fontsize=9,
                bbox=box,
                in_layout=False,
            )


def date_axis(axis: Axis) -> None:
    locator = dates.AutoDateLocator(minticks=3, maxticks=6)
    axis.set_major_locator(locator)
    axis.set_major_formatter(dates.ConciseDateFormatter(locator))


def few_ticks(axis: Axis) -> None:
    """For a small panel. Each tick has its whole value, with no offset to be missed in a corner."""
    if axis.get_scale() == "log":
        axis.set_minor_formatter(ticker.NullFormatter())
        axis.set_major_locator(ticker.LogLocator(numticks=4))
    else:
        axis.set_major_locator(ticker.MaxNLocator(3))
        axis.set_major_formatter(lambda value, _: f"{value:z.10g}".replace("-", "−"))


def evenly(size: int, most: int) -> np.ndarray:
    """At most `most` positions along an axis, with both ends."""
    return np.unique(np.linspace(0, size - 1, min(size, most)).round().astype(int))


def spread_along(values: np.ndarray, most: int) -> np.ndarray:
    """The positions of at most `most` of a coordinate's values, with numbers in rising order."""
    places = evenly(len(values), most)
    return places if values.dtype.kind != "f" or (values[1:] > values[:-1]).all() else np.argsort(values)[places]


def save(figure: Figure, out: PathLike | None, overwrite: bool = False) -> Figure:
    if out is None:
        return figure
    ending = Path(out).suffix.lower()
    if ending not in _FORMATS:
        raise SweepError(f"{out}: cannot tell the figure's format. End the name in .png, .svg or .pdf.")
    with replacing(Path(out), overwrite) as partial:
        figure.savefig(partial, format=ending[1:], metadata={"Software": MAKER} if ending == ".png" else None)
    return figure
