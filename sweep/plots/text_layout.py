"""Making a figure's text fit: by measuring it, then breaking lines, thinning ticks and growing the figure."""

import contextlib
import functools
import itertools
import re
import textwrap
import unicodedata
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import font_manager, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from scenarios.errors import warn

_GAP = 3  # pixels between two labels
_ROUNDS = 3  # of fitting the text in. Each lays out the whole figure, which is slow.


def is_wide(letter: str) -> bool:
    return unicodedata.east_asian_width(letter) in "WF"


@contextlib.contextmanager
def without_glyph_warnings() -> Iterator[None]:
    """`fit` gives one for them all."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def fit(figure: Figure, entries: Sequence[Any], heading: str | None, may_grow: bool) -> None:
    """Also adds a legend of the `entries`, below the panels."""
    with without_glyph_warnings():
        written = [*(entry.get_label() for entry in entries), heading or "", *map(Text.get_text, figure.findobj(Text))]
        families = _families("".join(written))
        _set_families(figure, families)
        _add_legend(figure, entries, heading, families, may_grow)
        for title in figure.texts:
            before = _box(title).height
            _break(title, 0.96 * figure.bbox.width, keeps_lines=True)
            _grow(figure, may_grow * (_box(title).height - min(before, 0.4 * figure.dpi)))
        for panel in figure.axes:
            _plain_numbers(panel)
            for spine in panel.spines.values():  # within the labels' reach, and a third of the time to measure
                spine.set_in_layout(False)
        flat_ones = [panel for panel in figure.axes if panel.name != "3d"]
        for attempt in range(_ROUNDS):  # each change of the text moves the panels, and so changes its room
            _lay_out(figure)
            changes = [
                _break(text, 0.95 ** (attempt + 1) * room)
                for panel in flat_ones
                for text, room in _labels(panel)
                if text.get_text() and _length(text) > room
            ]
            changes += [_thin(axis) for panel in flat_ones if panel.axison for axis in (panel.xaxis, panel.yaxis)]
            if not any(changes):
                return
        _lay_out(figure)


def _lay_out(figure: Figure) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "constrained_layout not applied")
        figure.get_layout_engine().execute(figure)  # type: ignore[union-attr]


def _box(artist: Any) -> Any:
    return artist.get_window_extent(artist.figure.canvas.get_renderer())


def _grow(figure: Figure, pixels: float) -> None:
    figure.set_figheight(figure.get_figheight() + max(pixels, 0) / figure.dpi)


@functools.cache
def _letters_of(path: str) -> frozenset[int]:
    try:
        return frozenset(font_manager.get_font(path).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()


def _families(text: str) -> list[str]:
    """The usual font, and after it any installed ones that have the letters it lacks."""
    usual = font_manager.FontProperties()
    missing = {ord(letter) for letter in text if letter.isprintable()} - _letters_of(font_manager.findfont(usual))
    families = []
    for font in (
        sorted(font_manager.fontManager.ttflist, key=lambda font: ("Sans" not in font.name, font.name))
        if missing
        else ()
    ):
        if "Last Resort" not in font.name and font.style == "normal" and missing & _letters_of(font.fname):
            families.append(font.name)
            missing -= _letters_of(font.fname)
    if missing:
        letters = "".join(map(chr, sorted(missing)[:8]))
        fix = "Install one that has, such as Noto Sans, or save the figure as SVG."
        warn(f"no installed font has the letters {letters}, which show as boxes. {fix}")
    return [*usual.get_family(), *families] if families else []


def _set_families(figure: Figure, families: list[str]) -> None:
    for text in figure.findobj(Text) if families else ():
        text.set_fontfamily(families)
    for panel in figure.axes if families else ():
        panel.tick_params(labelfontfamily=families)


def _add_legend(
    figure: Figure, entries: Sequence[Any], heading: str | None, families: list[str], may_grow: bool
) -> None:
    """In as many columns as fit. The figure grows by its height, so that the panels keep theirs."""
    font = {"size": 9} | ({"family": families} if families else {})
    for columns in range(min(len(entries), 6), 0, -1):
        legend = figure.legend(
            handles=entries,
            title=heading,
            loc="outside lower center",
            ncols=columns,
            frameon=False,
            prop=font,
            title_fontproperties=font,
        )
        if columns == 1:
            for text in (legend.get_title(), *legend.texts):
                _break(text, 0.8 * figure.bbox.width)
        if _box(legend).width < 0.97 * figure.bbox.width or columns == 1:
            _grow(figure, may_grow * _box(legend).height)
            return
        legend.remove()


def _labels(panel: Axes) -> list[tuple[Text, float]]:
    """Each with the length that it may have."""
    return [
        (panel.title, panel.bbox.width),
        (panel.xaxis.label, panel.bbox.width),
        (panel.yaxis.label, panel.bbox.height),
    ]


def _length(text: Text) -> float:
    return float(_box(text).height if text.get_rotation() == 90 else _box(text).width)


def _break(text: Text, room: float, keeps_lines: bool = False) -> bool:
    """Into lines that are no longer than `room`. Whether that changed it."""
    before = text.get_text()
    paragraphs = before.split("\n") if keeps_lines else [before.replace("\n", " ")]
    width = max(map(len, before.split("\n")))
    while before and _length(text) > room and width > 6:
        width = max(6, min(width - 1, int(width * room / _length(text))))
        lines = [line for paragraph in paragraphs for line in textwrap.wrap(paragraph.replace(r"\$", "$"), width)]
        text.set_text("\n".join(lines).replace("$", r"\$"))
    return text.get_text() != before


class _WithThousands(ticker.ScalarFormatter):
    def __call__(self, value: float, place: int | None = None) -> str:
        text = super().__call__(value, place)
        is_long = max(map(abs, self.axis.get_view_interval())) >= 1e4  # type: ignore[union-attr]
        return re.sub(r"(?<![\d.])\d{4,}", lambda digits: f"{int(digits[0]):,}", text) if is_long else text


def _plain_numbers(panel: Axes) -> None:
    """An offset in a corner is easily missed, and the numbers are then misread."""
    for axis in (panel.xaxis, panel.yaxis):
        if type(axis.get_major_formatter()) is ticker.ScalarFormatter:
            formatter = _WithThousands(useOffset=False)
            formatter.set_powerlimits((-5, 10))
            axis.set_major_formatter(formatter)


def _thin(axis: Any) -> bool:
    """Leave out numbers, or turn names upright, where they would touch. Whether that changed anything."""
    low, high = sorted(axis.get_view_interval())
    slack = 1e-9 * (high - low) * (axis.get_scale() == "linear")
    beside = _GAP / 2 if axis.get_gid() == "names" else 0.05 * axis.figure.dpi  # close numbers would read as one

    def shown(is_minor: bool) -> list[tuple[float, Any]]:
        pairs = zip(axis.get_ticklocs(minor=is_minor), axis.get_ticklabels(minor=is_minor), strict=False)
        return [
            (place, _box(text).padded(beside, _GAP / 2))
            for place, text in pairs
            if low - slack <= place <= high + slack and text.get_text()
        ]

    def touch(ticks: list[tuple[float, Any]]) -> bool:
        return any(a.overlaps(b) for (_, a), (_, b) in itertools.pairwise(sorted(ticks, key=lambda tick: tick[0])))

    major, minor = shown(False), shown(True) if axis.get_scale() == "log" else []
    if not touch(major + minor):
        return False
    if minor:
        axis.set_minor_formatter(ticker.NullFormatter())
    if axis.get_gid() == "names":
        axis.set_tick_params(**({"labelrotation": 90} if axis.axis_name == "x" else {"labelsize": 7}))
    elif touch(major):
        kept: list[tuple[float, Any]] = []
        for tick in sorted(major, key=lambda tick: tick[0] != 1):  # 1 is the threshold on a bar of R0
            kept += [] if any(tick[1].overlaps(box) for _, box in kept) else [tick]
        axis.set_major_locator(ticker.FixedLocator(sorted(place for place, _ in kept)))
    return True


def name_regions(panel: Axes, regions: Mapping[str, np.ndarray]) -> None:
    """Write each name where it lies deepest within its region, if it fits. Masks cover the panel, by rows."""
    from scipy.ndimage import distance_transform_edt, maximum_filter

    box = {"boxstyle": "round,pad=0.2", "facecolor": "white", "alpha": 0.75, "linewidth": 0}
    for name, inside in regions.items():
        lines = name if "\n" in name else textwrap.fill(name, 14)
        text = panel.text(
            0, 0, lines, transform=panel.transAxes, ha="center", va="center", fontsize=9, bbox=box, in_layout=False
        )
        extent = text.get_window_extent()
        cells = (
            np.array([extent.height / panel.bbox.height, extent.width / panel.bbox.width]) * 1.15 * inside.shape
        ).astype(int) + 2
        has_room = ~maximum_filter(~inside, cells, mode="constant", cval=True)
        if has_room.any():
            depth = distance_transform_edt(np.pad(has_room, 1))[1:-1, 1:-1]
            row, column = (np.array(np.unravel_index(depth.argmax(), depth.shape)) + 0.5) / depth.shape
            text.set_position((column, row))
        else:
            text.remove()
