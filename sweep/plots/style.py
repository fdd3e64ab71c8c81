"""What all figures share: colours, wording, panels and saving."""

import io
import textwrap
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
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
