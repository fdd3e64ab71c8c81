"""`sweep.chance`: the share of a sample, or of random runs, that meets a condition, under each policy."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from scenarios.errors import SweepError, warned
from scenarios.language.names import base_of
from sweep.store.conditions import Condition
from sweep.store.location import PathLike
from sweep.store.reading import as_dataset, caveats_of, draw_dims, name_of, select
from sweep.studies.results import Result, Section

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_MOST_ROWS = 60  # about a screenful


@dataclass(frozen=True, repr=False)
class Chance(Result):
    """`share`, `low`, `high` and `unknown` are over the result's other dimensions."""

    title: str
    condition: str
    draws: int
    share: xr.DataArray  # NaN where no draw has an answer
    low: xr.DataArray  # 95%, for the sampling error, and with the draws that have no answer counted either way
    high: xr.DataArray
    unknown: xr.DataArray
    notes: list[str]

    def to_dict(self) -> dict[str, Any]:
        arrays = {"chance": self.share, "low": self.low, "high": self.high, "unknown": self.unknown}
        return {
            "title": self.title,
            "condition": self.condition,
            "draws": self.draws,
            "notes": self.notes,
            **{key: data.astype(object).where(data.notnull(), None).values.tolist() for key, data in arrays.items()},
            "coordinates": {str(dim): self.share[dim].values.tolist() for dim in self.share.dims},
        }

    def sections(self) -> list[Section]:
        return [self._table(), Section("Notes", self.notes)]

    def _table(self) -> Section:
        heading, dims = f"The chance that {self.condition}, from {self.draws:,} draws", self.share.dims
        if self.share.size > _MOST_ROWS:
            span = f"{float(self.share.min()):.1%} to {float(self.share.max()):.1%}"
            return Section(heading, [f"{span}, over {self.share.size:,} values of {', '.join(map(str, dims))}."])
        rows = []
        for place in np.ndindex(self.share.shape):
            labels = (self.share[dim].values[k] for dim, k in zip(dims, place, strict=True))
            share, low, high, unknown = (data.values[place] for data in (self.share, self.low, self.high, self.unknown))
            points = "none" if np.isnan(share) else f"{share:.1%}", f"{low:.1%} to {high:.1%}", f"{unknown:,}"
            rows.append((*(label if isinstance(label, str) else f"{label:.6g}" for label in labels), *points))
        return Section(heading, rows, (*map(str, dims), "Chance", "95% interval", "Draws with no answer"))

    def plot(self, out: PathLike | None = None, **look: Any) -> Figure:
        from sweep.plots.choose import plot

        return plot(self.share.to_dataset().assign_attrs(title=self.title), out=out, **look)


def chance(result: xr.Dataset | PathLike, condition: str, at: Mapping[str, Any] | None = None) -> Chance:
    """The share of a result's `sample` and random runs that meets a condition, such as "R0 < 1" or "final_R > 50"."""
    dataset = select(as_dataset(result), at)
    if not (dims := draw_dims(dataset)):
        raise SweepError(
            f"{name_of(dataset)} has no sample to take a chance over. Add [sample] or [random] to the scenario."
        )
    test = Condition(dataset, condition)
    verdicts, draws = test(dataset), math.prod(dataset.sizes[dim] for dim in dims)
    count, unknown = verdicts.sum(dims), verdicts.isnull().sum(dims)
    if unknown.any():
        warned([f"{int(unknown.sum()):,} scenarios are flagged or have no such value. The chance is of the others."])
    share = (count / (draws - unknown).where(unknown < draws)).rename("chance")
    share.attrs = {"long_name": f"chance that {condition}", "is_share": 1}
    worth = _independent_draws(verdicts, dims)
    low, high = _wilson(count / draws * worth, worth, -1), _wilson((count + unknown) / draws * worth, worth, 1)
    notes = [f"{diagnostic}. Try a later end." for diagnostic in test.diagnostics(dataset)]
    notes += caveats_of(dataset, map(base_of, test.needs))
    return Chance(dataset.attrs.get("title", ""), condition, draws, share, low, high, unknown, notes)


def _independent_draws(verdicts: xr.DataArray, dims: list[str]) -> xr.DataArray | int:
    """As many as would say as much. Each run meets every draw of a sample, so the pairs are not independent."""
    sizes = [verdicts.sizes[dim] for dim in dims]
    if len(dims) == 1:
        return sizes[0]
    met = verdicts.fillna(0)
    variance = sum(met.mean(other).var(dim) / met.sizes[dim] for dim, other in (dims, dims[::-1]))
    return (met.var(dims) / variance).fillna(0).clip(min(sizes), math.prod(sizes))


def _wilson(count: xr.DataArray, total: xr.DataArray | int, side: int) -> xr.DataArray:
    """An end of the 95% score interval, which unlike the usual one is not empty at 0 or 100%."""
    z = 1.959964
    spread = z * (count * (total - count) / total + z**2 / 4) ** 0.5
    return ((count + z**2 / 2 + side * spread) / (total + z**2)).clip(0, 1)
