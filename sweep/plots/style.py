"""What all figures share: colours, wording, panels and saving."""

import io
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, cast

import numpy as np
from matplotlib import dates, rcParams, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from scenarios.errors import SweepError, quote
from scenarios.language.fields import to_number
from scenarios.language.names import display
from sweep.files import MAKER, replacing
from sweep.plots import text_layout
from sweep.store.location import PathLike

# Okabe and Ito's colours, which stay distinct under every kind of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#F0E442", "#000000")
LINE_COLOURS = tuple(colour for colour in COLOURS if colour != "#F0E442")  # yellow is lost on white
DASHES = ("-", "--", ":", "-.", (0, (6, 1, 1, 1, 1, 1)), (0, (8, 3)))
GREY = "#c8c8c8"
_FORMATS = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".eps")
_LONGEST = 300  # characters of a user's text


class Picture(Figure):
    """A figure that a notebook shows without pyplot."""

    is_fitted = False

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        FigureCanvasAgg(self)  # which measures text

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=100)
        return buffer.getvalue()


@dataclass(frozen=True)
class Look:
    """What a user may choose. `scale` and `limits` are those of the values, be they an axis or colours."""

    title: str | None = None
    size: Any = None  # in inches, as a pair or "7x5"
    scale: str | None = None
    limits: Any = None  # a pair or "0:5". Either end may be left out.
    ax: Any = None  # one of the user's own axes, or one for each panel

    def __post_init__(self) -> None:
        if self.scale not in (None, "log", "linear"):
            raise SweepError(f'scale: {quote(self.scale)} must be "log" or "linear".')
        size, (low, high) = _pair("size", self.size, "x", "7x5"), _pair("limits", self.limits, ":", "0:5")
        if self.size is not None and not all(side is not None and 1.5 <= side <= 60 for side in size):
            raise SweepError("size: give a width and a height from 1.5 to 60 inches, as in 7x5.")
        if (low is not None and high is not None and low >= high) or (
            self.scale == "log" and min(low or 1, high or 1) <= 0
        ):
            raise SweepError("limits: give the lower first, and on a log scale both above 0.")
        vars(self).update(size=self.size and size, limits=(low or None if self.scale == "log" else low, high))


def _pair(key: str, given: Any, separator: str, example: str) -> tuple[float | None, float | None]:
    try:
        first, second = (
            given.lower().split(separator) if isinstance(given, str) else (None, None) if given is None else given
        )
        return (None if first in (None, "") else to_number(first)), (
            None if second in (None, "") else to_number(second)
        )
    except (TypeError, ValueError):
        raise SweepError(f"{key}: {quote(given)} must be two numbers, as in {example}.") from None


def told_apart(count: int) -> list[tuple[str, Any]]:
    """A colour and a dash for each line, which differ in black and white too."""
    return [(LINE_COLOURS[k % len(LINE_COLOURS)], DASHES[k % len(DASHES)]) for k in range(count)]


def literal(text: object, width: int = _LONGEST) -> str:
    """A user's words, safe from being read as mathtext. Lines are broken to fit once the figure is laid out."""
    printable = "".join(letter if letter.isprintable() else " " for letter in str(text))
    shortened = printable if len(printable) <= _LONGEST else f"{printable[: _LONGEST - 41]}…{printable[-40:]}"
    is_wide = sum(map(text_layout.is_wide, shortened)) > len(shortened) / 3
    return textwrap.fill(shortened, width // (1 + (is_wide and width < _LONGEST))).replace("$", r"\$")


def label(variable: Any) -> str:
    """The name and unit of a DataArray."""
    unit = variable.attrs.get("units", "1")
    name = variable.attrs.get("long_name", display(str(variable.name)))
    return literal(name if unit == "1" else f"{name} [{unit}]")


def short(value: float, among: Any = ()) -> str:
    """A round number as it is, and any other to the fewest digits that tell it from its neighbours."""
    others = np.asarray(among, float)
    gap = np.abs(others - value)[others != value].min(initial=np.inf)
    digits = 4 if float(f"{value:.4g}") == value else 2 if np.isfinite(gap) else 3
    while digits < 15 and abs(float(f"{value:.{digits}g}") - value) > gap / 4:
        digits += 1
    rounded = float(f"{value:.{digits}g}")
    return (
        f"{rounded:,.0f}" if 1e4 <= abs(rounded) < 1e10 and rounded.is_integer() else f"{rounded:z.{max(digits, 4)}g}"
    )


def setting(name: object, value: Any, among: Any = ()) -> str:
    if isinstance(value, np.datetime64):
        return str(value.astype("datetime64[s]")).removesuffix("T00:00:00")
    if isinstance(value, str):
        return value if name == "case" else f"{name} {value}"
    return f"{display(str(name))} = {value if isinstance(value, int | np.integer) else short(value, among)}"


def panels(
    count: int,
    title: str,
    look: Look,
    share_y: bool = True,
    size: tuple[float, float] = (3.7, 3.4),
    projection: str | None = None,
) -> tuple[Figure, list[Axes]]:
    lines = [literal(line) for line in (title if look.title is None else look.title).split("\n") if line]
    if look.ax is not None:
        axes = list(np.ravel(look.ax))
        if len(axes) != count:
            raise SweepError(f"ax: this figure has {count} panels. Give as many axes, or hold a dimension with at=.")
        if projection and any(each.name != projection for each in axes):
            raise SweepError(f'ax: this figure needs axes that were made with projection="{projection}".')
        if count == 1:
            axes[0].set_title("\n".join(lines), fontsize=11)
        return axes[0].figure, axes
    columns = 2 if count == 4 else min(count, 3 + (count > 9) + (count > 24))
    rows, shrink = -(-count // columns), 0.8 if count > 9 else 1
    width, height = (6.8, 4.8) if count == 1 else (shrink * size[0] * columns + 1.2, shrink * size[1] * rows + 0.6)
    figure = Picture(figsize=look.size or (width, height), dpi=130, layout="constrained")
    if lines:
        figure.suptitle("\n".join(lines), fontsize=12)
    axes = list(
        figure.subplots(rows, columns, sharey=share_y, squeeze=False, subplot_kw={"projection": projection}).flat
    )
    for spare in axes[count:]:
        spare.remove()
    for panel in axes[:count]:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes[:count]


def finished(
    figure: Figure,
    axes: Sequence[Axes],
    look: Look,
    entries: Sequence[Any] = (),
    heading: str | None = None,
    values_on: str | None = "y",
) -> Figure:
    """With the user's scale and limits on the axis of the values, a legend, and all text fitted in."""
    for panel in axes if values_on else ():
        if look.scale:
            getattr(panel, f"set_{values_on}scale")(
                look.scale, **({"nonpositive": "mask"} if look.scale == "log" else {})
            )
        if look.limits != (None, None):
            getattr(panel, f"set_{values_on}lim")(*look.limits)
    entries = list({entry.get_label(): entry for entry in entries}.values())
    if look.ax is None:
        text_layout.fit(figure, entries, heading, may_grow=not look.size)
        cast(Picture, figure).is_fitted = True
        return figure
    if isinstance(figure, Picture):  # an earlier one of ours, drawn into again
        figure.is_fitted = False
    if entries:
        axes[0].legend(handles=entries, title=heading, fontsize=8)
    return figure


def date_axis(axis: Axis) -> None:
    locator = dates.AutoDateLocator(minticks=3, maxticks=7)
    axis.set_major_locator(locator)
    axis.set_major_formatter(dates.ConciseDateFormatter(locator))


def few_ticks(axis: Axis) -> None:
    """For a small panel. Each tick has its whole value, with no offset to be missed in a corner."""
    if axis.get_scale() == "log":
        axis.set_minor_formatter(ticker.NullFormatter())
        axis.set_major_locator(ticker.LogLocator(numticks=4))
    else:
        axis.set_major_locator(ticker.MaxNLocator(4))
        axis.set_major_formatter(lambda value, _: f"{value:z.10g}".replace("-", "−"))


def evenly(size: int, most: int) -> np.ndarray:
    """At most `most` positions along an axis, with both ends."""
    return np.unique(np.linspace(0, size - 1, min(size, most)).round().astype(int))


def spread_along(values: np.ndarray, most: int) -> np.ndarray:
    """The positions of at most `most` of a coordinate's values, with numbers in rising order."""
    places = evenly(len(values), most)
    return places if values.dtype.kind != "f" or (values[1:] > values[:-1]).all() else np.argsort(values)[places]


def write(figure: Figure, target: Path | IO[bytes], kind: str) -> None:
    """Save a figure that nobody has changed since its text was fitted.

    A second layout is slow, so it is left out for the very pixels in which the text was measured. In vector formats and
    at other resolutions, text has other widths.
    """
    engine = figure.get_layout_engine()
    is_as_measured = kind in ("png", "jpg", "jpeg") and rcParams["savefig.dpi"] in ("figure", figure.dpi)
    if keeps_layout := is_as_measured and isinstance(figure, Picture) and figure.is_fitted:
        figure.set_layout_engine(None)
    try:
        with text_layout.without_glyph_warnings():
            figure.savefig(target, format=kind, metadata={"Software": MAKER} if kind == "png" else None)
    finally:
        if keeps_layout:
            figure.set_layout_engine(engine)


def save(figure: Figure, out: PathLike | None, overwrite: bool = False) -> Figure:
    if out is None:
        return figure
    ending = Path(out).suffix.lower()
    if ending not in _FORMATS:
        raise SweepError(f"{out}: cannot tell the figure's format. End the name in .png, .svg or .pdf.")
    with replacing(Path(out), overwrite) as partial:
        write(figure, partial, ending[1:])
    return figure
