"""Scores of a forecast that is given by its quantiles (Bracher, Ray, Gneiting and Reich 2021)."""

from collections.abc import Mapping, Sequence

import numpy as np

from sweep.inference.noise import quantiles

LEVELS = (0.01, 0.025, *(k / 20 for k in range(1, 20)), 0.975, 0.99)  # those of the forecast hubs
_INTERVALS = {"coverage_50": (0.25, 0.75), "coverage_95": (0.025, 0.975)}
_PATHS = 10_000  # of the baseline


def weighted_interval_score(forecast: np.ndarray, seen: np.ndarray, levels: Sequence[float] = LEVELS) -> np.ndarray:
    """With a row for each level, in pairs about the median. It is twice the mean quantile loss."""
    misses, shares = seen - forecast, np.reshape(levels, (-1, 1))
    return np.asarray(2 * np.maximum(shares * misses, (shares - 1) * misses).mean(axis=0))


def flat_baseline(times: np.ndarray, data: np.ndarray, later: np.ndarray) -> np.ndarray:
    """The hubs' baseline: the last value, from which it walks on by past changes, each as likely up as down."""
    times, data = times[~np.isnan(data)], data[~np.isnan(data)]
    if len(data) < 2:
        return np.full((len(LEVELS), len(later)), data[-1])
    counts = np.maximum(np.rint((later - times[-1]) / np.median(np.diff(times))), 1).astype(int)
    random, place, rows = np.random.default_rng(0), np.zeros(_PATHS // 2), []
    changes = np.append(np.diff(data), -np.diff(data))
    for steps in np.diff(counts, prepend=0).tolist():
        for _ in range(steps):
            place += random.choice(changes, len(place))
        rows.append(data[-1] + quantiles(np.append(place, -place), LEVELS))
    found = np.transpose(rows)
    found[LEVELS.index(0.5)] = data[-1]
    return np.maximum(found, 0) if data.min() >= 0 else found


def scored(forecast: np.ndarray, baseline: np.ndarray, seen: np.ndarray) -> dict[str, np.ndarray]:
    """For each value that was seen."""
    found = {"wis": weighted_interval_score(forecast, seen)}
    for key, (low, high) in _INTERVALS.items():
        found[key] = (forecast[LEVELS.index(low)] <= seen) & (seen <= forecast[LEVELS.index(high)])
    found["baseline_wis"] = weighted_interval_score(baseline, seen)
    return {key: values[~np.isnan(seen)] for key, values in found.items()}


def averaged(by_name: Mapping[str, Mapping[str, np.ndarray]]) -> dict[str, object]:
    """Over all the values, and under `by_name` over those of each name."""

    def means(parts: Sequence[Mapping[str, np.ndarray]]) -> dict[str, object]:
        joined = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
        return {key: float(values.mean()) for key, values in joined.items()} | {"count": len(joined["wis"])}

    known = {name: each for name, each in by_name.items() if len(each["wis"])}
    return means(list(known.values())) | {"by_name": {name: means([each]) for name, each in known.items()}}
