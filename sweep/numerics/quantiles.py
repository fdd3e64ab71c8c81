"""Quantiles of many sets of draws at once, some of which are missing."""

import numpy as np


def nan_quantiles(values: np.ndarray, shares: list[float]) -> np.ndarray:
    """Along the last axis, without the NaNs. One that falls among infinite values is NaN."""
    ordered, last = np.sort(values, axis=-1), np.maximum((~np.isnan(values)).sum(axis=-1, keepdims=True) - 1, 0)
    places = last * np.array(shares)
    below, above = (np.take_along_axis(ordered, side(places).astype(int), axis=-1) for side in (np.floor, np.ceil))
    with np.errstate(invalid="ignore"):
        found = below + (above - below) * (places % 1)
    return np.moveaxis(np.where(np.isfinite(found), found, np.nan), -1, 0)
