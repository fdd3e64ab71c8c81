"""The colours that suit a variable's values, and their key."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, FuncNorm, ListedColormap, LogNorm, Normalize, TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, MaxNLocator

from scenarios.errors import SweepError
from sweep.plots.style import COLOURS, GREY, Look, label, literal, short

_LOG_ABOVE = 30  # the ratio of the largest value to the median from which colours follow the logarithm
_LOG_DECADES = 8  # more would leave too few colours for the values that matter


def colouring(data: xr.DataArray, is_r0: bool, look: Look) -> dict[str, Any]:
    """The `cmap` and `norm` that suit the values."""
    if categories := data.attrs.get("categories"):
        colours = data.attrs.get("colours") or [*COLOURS[:7], *colormaps["tab20b"](np.arange(20) * 7 % 20)]
        cycled = [colours[place % len(colours)] for place in range(len(categories))]
        return {"cmap": ListedColormap(cycled), "norm": Normalize(-0.5, len(categories) - 0.5)}
    finite = data.values[np.isfinite(data.values)]
    if look.scale == "log" and not (finite := finite[finite > 0]).size:
        raise SweepError("scale: there is no value above 0 to show on a log scale. Use a linear one.")
    low, high = (
        (0.0, 1.0)
        if not finite.size or (data.attrs.get("is_share") and look.scale != "log")
        else (finite.min(), finite.max())
    )
    if look.scale or look.limits != (None, None):
        return _as_asked(low, high, is_r0, look)
    if is_r0:
        # A few very large values would leave the rest of the red side white.
        bulk = max(float(np.quantile(finite, 0.9)), 2) if finite.size else high
        return {"cmap": "RdBu_r", "norm": _about_one(min(low, 0.9), bulk if high > 4 * bulk else max(high, 1.1))}
    if high - low <= 1e-9 * abs(high):  # constant: do not colour the rounding
        return {"cmap": "viridis", "norm": Normalize(low - 0.1 * (abs(low) or 1), high + 0.1 * (abs(high) or 1))}
    if low < 0 < high and min(-low, high) > 1e-6 * max(-low, high):
        return {"cmap": "PuOr_r", "norm": CenteredNorm(0, max(-low, high))}
    if low > 0 and high > _LOG_ABOVE * np.median(finite):
        return {"cmap": "viridis", "norm": LogNorm(max(low, high / 10**_LOG_DECADES), high)}
    return {"cmap": "viridis", "norm": Normalize(low, high)}


def _about_one(low: float, high: float) -> Normalize:
    """White at 1. A wide red side follows the logarithm, or an R0 of 5 would look like one of 1."""
    if high <= _LOG_ABOVE:
        return TwoSlopeNorm(1, low, high)

    def side(value: Any) -> Any:
        return np.where(value < 1, (value - 1) / (1 - low), np.log(np.maximum(value, 1)) / np.log(high))

    def value_at(side: Any) -> Any:
        return np.where(side < 0, 1 + side * (1 - low), high ** np.maximum(side, 0))

    return FuncNorm((side, value_at), low, high)


def _as_asked(least: float, most: float, is_r0: bool, look: Look) -> dict[str, Any]:
    low, high = (own if limit is None else limit for own, limit in zip((least, most), look.limits, strict=True))
    if low >= high:  # one limit was given, beyond all the values
        low, high = (low, low + (abs(low) or 1)) if look.limits[0] is not None else (high - (abs(high) or 1) / 2, high)
    if is_r0 and not look.scale and low < 1 < high:
        return {"cmap": "RdBu_r", "norm": TwoSlopeNorm(1, low, high)}
    return {"cmap": "viridis", "norm": (LogNorm if look.scale == "log" else Normalize)(low, high)}


def colour_key(figure: Figure, axes: list[Axes], drawn: Any, data: xr.DataArray) -> list[Any]:
    """Add a colour bar or, for categories, return the entries of a legend."""
    if categories := data.attrs.get("categories"):
        present = [code for code in range(len(categories)) if (data.values == code).any()]
        return [
            Patch(facecolor=drawn.cmap(code), edgecolor=GREY, label=" " + literal(categories[code], 36))
            for code in present
        ]
    if data.isnull().all():
        return []
    norm, least, most = drawn.norm, float(data.min()), float(data.max())
    is_under, is_over = least < norm.vmin, most > norm.vmax
    reach = ", ".join(([f"down to {short(least)}"] if is_under else []) + ([f"up to {short(most)}"] if is_over else []))
    extend = ("neither", "min", "max", "both")[is_under + 2 * is_over]
    aspect = 20 * max(1, -(-len(axes) // 4))
    bar = figure.colorbar(
        drawn, ax=axes, label=label(data) + (f" ({reach})" if reach else ""), extend=extend, aspect=aspect
    )
    if most - least <= 1e-9 * abs(most) and not reach:
        bar.set_ticks([most], labels=[f"{most:z.7g}"])
    elif isinstance(norm, TwoSlopeNorm | FuncNorm):
        low, high = drawn.get_clim()
        ticks = _ticks_about_one(low, high, is_log=isinstance(norm, FuncNorm))
        bar.set_ticks(ticks, labels=[f"{x:zg}" for x in ticks])
        bar.ax.axhline(1, color="black", linewidth=1.5)
    return []


def _ticks_about_one(low: float, high: float, is_log: bool) -> list[float]:
    """Each half of the bar has its own scale, so each gets its own ticks."""
    even = MaxNLocator(4, steps=[1, 2, 5])
    below = np.round(even.tick_values(low, 1), 10)
    above = np.round((LogLocator(numticks=5) if is_log else even).tick_values(1, high), 10)
    return [*(x for x in below if low <= x < 1), 1, *(x for x in above if 1 < x <= high)]
