"""Choosing among hundreds of labels: those that are most affected, and the order in which a wave reaches them."""

import math

import numpy as np
import xarray as xr

from scenarios.scenario.summaries import is_first_time
from sweep.store.reading import explaining_damage

_AT_ONCE = 2e7  # cells


def most_affected(data: xr.DataArray, dim: str, count: int) -> tuple[np.ndarray, str]:
    """Their places along `dim`, from the most affected down, and what that means for this variable."""
    slab = max(1, int(_AT_ONCE * data.sizes[dim] / data.size))
    with explaining_damage():
        parts = (data.isel({dim: slice(k, k + slab)}).compute() for k in range(0, data.sizes[dim], slab))
        scores = np.concatenate([_scores(part, dim) for part in parts])
    words = "that change most" if "time" in data.dims else "that come first" if _is_a_time(data) else "that are highest"
    return np.argsort(-scores, kind="stable")[:count], words


def _is_a_time(data: xr.DataArray) -> bool:
    return is_first_time(str(data.name)) or str(data.name).startswith("peak_time_")


def _scores(data: xr.DataArray, dim: str) -> np.ndarray:
    """-inf for a label that has no value."""
    values = data.transpose(dim, ..., "time", missing_dims="ignore").values
    if "time" in data.dims:
        values = np.fmax.reduce(values, axis=-1) - np.fmin.reduce(values, axis=-1)
    else:
        values = -values if _is_a_time(data) else np.abs(values)
    return np.asarray(np.fmax.reduce(values.reshape(len(values), -1), axis=1, initial=-math.inf))


def order_of_arrival(data: xr.DataArray, dim: str) -> np.ndarray:
    """By the mean time of each label's changes, which is near its peak or the steepest part of its rise."""
    values = data.transpose(dim, ..., "time").values
    changes = np.nansum(np.abs(np.diff(values)).reshape(len(values), -1, values.shape[-1] - 1), axis=1)
    with np.errstate(invalid="ignore"):
        return np.argsort(changes @ data["time"].values[1:] / changes.sum(axis=1), kind="stable")


def spaced_out(data: xr.DataArray, dim: str, most: int) -> list[int]:
    """The places of the most affected labels whose names would not touch, in an axis with room for `most`."""
    chosen, gap = list[int](), data.sizes[dim] / most
    for place in np.argsort(-_scores(data, dim), kind="stable").tolist():
        if all(abs(place - other) >= gap for other in chosen):
            chosen.append(place)
    return sorted(chosen)
