"""One variable as it is drawn: with any draws summed up, and the cells marked that would otherwise mislead."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from scenarios.language.names import base_of
from scenarios.scenario.summaries import is_first_time
from sweep.analysis.reproduction.threshold import beyond_the_range
from sweep.numerics.quantiles import nan_quantiles
from sweep.plots import derived
from sweep.store.conditions import Condition
from sweep.store.flags import Fate, Status
from sweep.store.peaks import peaked, still_rising, witnesses
from sweep.store.reading import r0_name, scenario_of

MEETS = "@meets"  # in place of a variable's name, the condition itself
_BLANKS = {"first_time_": "not before the end", "cycle_": "no cycle", "endemic_": "no endemic state"}
_DRAW = "@draw"
BANDS = 0.025, 0.25, 0.75, 0.975  # the central 95% and 50%
RISING, OUTSIDE = "still rising at the end", "does not meet the condition"
NONE_NEEDED, NONE_ENOUGH = "none needed: R₀ < 1 throughout", "none is enough: R₀ > 1 throughout"


@dataclass(frozen=True)
class Layer:
    data: xr.DataArray  # NaN where flagged
    flagged: xr.DataArray
    is_r0: bool = False
    bands: xr.DataArray | None = None  # with the dimension "band" first
    marks: Mapping[str, xr.DataArray] = field(default_factory=dict)
    best: Mapping[str, Any] | None = None  # the coordinates of the best fit

    @property
    def blank(self) -> str:
        """What it means that a sound scenario has NaN."""
        return next((words for start, words in _BLANKS.items() if str(self.data.name).startswith(start)), "no value")

    @property
    def meeting(self) -> xr.DataArray:
        """The data, with NaN where they do not meet the condition."""
        if OUTSIDE not in self.marks:
            return self.data
        return self.data.where(~self.marks[OUTSIDE]).assign_attrs(self.data.attrs)

    def stacked(self, dims: list[str]) -> Layer:
        """With those dimensions as one."""

        def joined(array: xr.DataArray) -> xr.DataArray:
            along = [name for name, values in array.coords.items() if not set(dims).isdisjoint(values.dims)]
            return array.drop_vars(along).stack({_DRAW: dims}, create_index=False)

        marks = {key: joined(mask) for key, mask in self.marks.items()}
        return dataclasses.replace(self, data=joined(self.data), flagged=joined(self.flagged), marks=marks)

    def at(self, places: Mapping[str, int]) -> Layer:
        """A total has no groups, and is the same at any place along them."""

        def taken(array: xr.DataArray) -> xr.DataArray:
            return array.isel(places, missing_dims="ignore")

        bands, marks = None if self.bands is None else taken(self.bands), {k: taken(x) for k, x in self.marks.items()}
        return dataclasses.replace(self, data=taken(self.data), flagged=taken(self.flagged), bands=bands, marks=marks)


def sources(dataset: xr.Dataset, name: str, condition: Condition | None) -> list[str]:
    """The stored variables that a layer is made of."""
    needed = [] if name == MEETS else derived.sources(dataset, name)
    return [*needed, *witnesses(dataset, name), *(condition.needs if condition else ())]


def layer_of(part: xr.Dataset, name: str, condition: Condition | None, notes: list[str]) -> Layer:
    flagged = (part["status"] != Status.OK) & (name != "status")
    if name == MEETS:
        assert condition
        data = condition(part).assign_attrs(
            long_name=condition.text, categories=["not met", "met"], colours=["#e8e8e8", "#009E73"]
        )
        return Layer(data, flagged)
    data, marks = derived.values(part, name), {}
    if name == "status":
        data = data.assign_attrs(categories=[each.name.lower().replace("_", " ") for each in Status])
    if derived.is_long_run(part, name):  # chaos is what makes the other results of these fail
        flagged = flagged & ~((part["status"] == Status.TOO_COARSE) & (part[name] == Fate.IRREGULAR))
    if peaked(name) and (rising := still_rising(part, name)) is not None:
        marks[RISING] = rising
    elif peaked(name):
        notes.append(f"A peak may lie beyond the end. To see where, also store peak_time_{base_of(str(peaked(name)))}.")
    if name.startswith("threshold_") and "scenario" in part.attrs and data.isnull().any():
        marks |= dict(zip((NONE_NEEDED, NONE_ENOUGH), beyond_the_range(scenario_of(part), data), strict=True))
    if condition:
        marks[OUTSIDE] = condition(part) != 1
    marks = {key: (mask & ~flagged).broadcast_like(data) for key, mask in marks.items()}
    shown = data.where(~flagged).assign_attrs(data.attrs).rename(data.name)
    return Layer(shown, flagged.broadcast_like(data), name == r0_name(part), marks=marks)


def over_draws(layer: Layer, dims: list[str], quantile: float, notes: list[str]) -> Layer:
    """A condition becomes its chance, categories their commonest, and numbers a quantile with bands."""
    layer = layer.stacked(dims)
    data, count = layer.data, layer.data.sizes[_DRAW]
    name, is_never = data.attrs.get("long_name", data.name), is_first_time(str(data.name))
    is_blank = data.isnull() & ~layer.flagged & (not is_never)
    if "time" in data.dims:  # a count over a period has no value at first, in any draw
        is_blank &= data.notnull().any(_DRAW)
    for words, cells in {"flagged": layer.flagged, "without a value": is_blank}.items():
        if cells.any():
            notes.append(f"Up to {int(cells.sum(_DRAW).max()):,} of the {count:,} draws are {words}, and left out.")
    if RISING in layer.marks and (share := float(layer.marks[RISING].mean(_DRAW).max())):
        notes.append(f"Up to {share:.0%} of the draws are {RISING}, and their peaks lie higher.")
    flagged = layer.flagged.all(_DRAW)
    if data.name == "meets":
        chance = data.sum(_DRAW) / data.count(_DRAW).where(data.count(_DRAW) > 0)
        return Layer(
            chance.rename("chance").drop_attrs(deep=False).assign_attrs(long_name=f"chance that {name}", is_share=1),
            flagged,
        )
    if categories := data.attrs.get("categories"):
        counts = xr.concat([(data == code).sum(_DRAW) for code in range(len(categories))], "code")
        commonest = counts.argmax("code").where(data.count(_DRAW) > 0)  # type: ignore[union-attr]
        return Layer(commonest.assign_attrs(data.attrs, long_name=f"{name}, in most draws"), flagged)
    if OUTSIDE in layer.marks:
        notes.append("Only the draws that meet the condition are counted.")
        data = data.where(~layer.marks[OUTSIDE])
    ordered = data.where(~(data.isnull() & ~layer.flagged & is_never), np.inf).transpose(..., _DRAW)
    found = nan_quantiles(ordered.values, [quantile, *BANDS])
    template = ordered.isel({_DRAW: 0}, drop=True)
    words = "median" if quantile == 0.5 else f"{100 * quantile:g}% quantile"
    middle = template.copy(data=found[0]).assign_attrs(layer.data.attrs, long_name=f"{name}, {words}")
    bands = xr.concat([template.copy(data=row) for row in found[1:]], "band")
    return Layer(middle, flagged, layer.is_r0, bands)
