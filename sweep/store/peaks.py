"""Telling a peak from what is only the highest value before the run's end."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeVar

from sweep.store.reading import scenario_of

if TYPE_CHECKING:
    import numpy as np
    import xarray as xr

    _Times = TypeVar("_Times", np.ndarray, xr.DataArray)


def peaked(name: str) -> str | None:
    """The quantity whose peak a variable is about."""
    return next((name.removeprefix(kind) for kind in ("peak_time_", "peak_") if name.startswith(kind)), None)


def witnesses(dataset: xr.Dataset, name: str) -> list[str]:
    """The stored variables that can tell whether the peak in a variable has passed."""
    if not (quantity := peaked(name)):
        return []
    return [kind + quantity for kind in ("peak_", "peak_time_", "final_") if kind + quantity in dataset]


def with_ends(dataset: xr.Dataset, name: str) -> xr.Dataset:
    """With the last value of a trajectory as its final, which tells whether its peak has passed."""
    quantity = peaked(name)
    if quantity and quantity in dataset and f"final_{quantity}" not in dataset and "time" in dataset[quantity].dims:
        is_whole = (
            "scenario" in dataset.attrs and (time := scenario_of(dataset).time) and dataset["time"][-1] == time.end
        )
        return (
            dataset.assign({f"final_{quantity}": dataset[quantity].isel(time=-1, drop=True)}) if is_whole else dataset
        )
    return dataset


def is_at_end(peak_times: _Times, end: float) -> _Times:
    return peak_times >= end * (1 - 1e-9)


def still_rising(part: xr.Dataset, name: str) -> xr.DataArray | None:
    """Where a peak is only the highest value so far. None if what is stored cannot tell."""
    quantity = peaked(name)
    if f"peak_time_{quantity}" in part and "scenario" in part.attrs and (time := scenario_of(part).time):
        return is_at_end(part[f"peak_time_{quantity}"], time.end)
    if f"peak_{quantity}" in part and f"final_{quantity}" in part:
        peak = part[f"peak_{quantity}"]
        return (part[f"final_{quantity}"] >= peak - 1e-7 * abs(peak)) & (peak != 0)
    return None
