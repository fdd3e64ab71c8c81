"""The values of each of a hub's output types, from the draws of one series."""

import numpy as np

from scenarios.errors import SweepError
from sweep.inference.noise import predictive_quantiles, quantiles
from sweep.sharing.hub.config import Bounds, OutputType, Value
from sweep.sharing.reported import Reported

_REPLICAS = 20_000  # of the noise
SAMPLE = "sample"


def obstacle(kind: str, output: OutputType, draws: int) -> str | None:
    """Why that many draws cannot give an output type."""
    has_numbers = all(isinstance(x, int | float) for x in output.ids.allowed)
    if kind not in ("mean", "median", "quantile", "cdf", SAMPLE) or (kind != SAMPLE and not has_numbers):
        return "its categories are the hub's own, and no result says which one a run is in"
    fewest = {"mean": 1, "median": 1, SAMPLE: sample_range(output)[0]}.get(kind, 2)
    return f"it needs at least {fewest:,} draws or random runs, and there are {draws:,}" if draws < fewest else None


def sample_range(output: OutputType) -> tuple[int, int]:
    if own := output.output_type_id_params:
        return own.min_samples_per_task, own.max_samples_per_task
    return max(len(output.ids.required), 1), len(output.ids.allowed)


def values_of(kind: str, output: OutputType, series: Reported, count: int) -> tuple[list[Value | None], np.ndarray]:
    """The ids, and a row of values for each. `count` samples are spread over the draws, and numbered from 1."""
    ids: list[Value | None] = [*sorted(output.ids.allowed)] if kind in ("quantile", "cdf") else [None]
    if kind == "mean":  # which the noise does not move
        return ids, series.values.mean(axis=0)[None]
    if kind == SAMPLE:
        rows = np.linspace(0, len(series.values) - 1, count).round().astype(int)
        return [*(output.ids.allowed[:count] or range(1, count + 1))], series.with_noise()[rows]
    if kind == "cdf":
        draws = series.with_noise(-(-_REPLICAS // len(series.values)))
        return ids, np.array([(draws <= x).mean(axis=0) for x in np.array(ids, float)])
    levels = np.array([0.5] if kind == "median" else ids, float)
    if series.noise:
        return ids, predictive_quantiles(series.noise, series.values, levels, series.random)
    return ids, quantiles(series.values, levels)


def within(bounds: Bounds, values: np.ndarray, what: str) -> np.ndarray:
    """Rounded if they must be whole. What lies past a bound only by the solver's own error is put on it."""
    values = np.rint(values) if bounds.type == "integer" else values
    low, high = (
        -np.inf if bounds.minimum is None else bounds.minimum,
        np.inf if bounds.maximum is None else bounds.maximum,
    )
    clipped = np.clip(values, low, high)
    if (misses := np.abs(values - clipped)).max() > 1e-6 * max(np.abs(values).max(), 1):
        fix = (
            'Fit counts with loss = "negbin".' if values.min() < low == 0 else "Check that it is in the target's unit."
        )
        raise SweepError(
            f"{what} comes to {values.flat[misses.argmax()]:g}, and the hub takes {low:g} to {high:g}. {fix}"
        )
    return np.asarray(clipped + 0.0)
