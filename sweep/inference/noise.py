"""What would be reported of a model's values."""

import numpy as np

from scenarios.scenario.fit_record import Noise

Levels = np.ndarray | tuple[float, ...]
_LARGEST_MEAN = 1e15  # that NumPy can draw a count for
_REPLICAS, _MOST_VALUES = 100_000, 2**19  # of one time, and of all. The first fixes a 1% point to about 0.03%.
_SMALL_COUNT, _MOST_TERMS = 300, 2 * 10**7  # up to which the chance of each count is added up


def reported(noise: Noise, means: np.ndarray, random: np.random.Generator, is_smooth: bool = False) -> np.ndarray:
    """`means` has a row for each of the noise's draws, or for all of them several times over.

    If it `is_smooth`, a normal error is the same along a row. That only makes bands less ragged.
    """
    sizes = np.resize(noise.sizes, len(means))[:, None]
    if noise.kind == "normal":
        return means + sizes * random.standard_normal(sizes.shape if is_smooth else means.shape)
    rates = np.clip(np.nan_to_num(means), 0, _LARGEST_MEAN)
    if noise.kind == "negbin":
        rates = np.minimum(random.gamma(sizes, rates / sizes), _LARGEST_MEAN)
    return random.poisson(rates).astype(float)


def quantiles(values: np.ndarray, levels: Levels) -> np.ndarray:
    """Along the first axis. Each is one of the values, so those of counts are whole."""
    places = np.ceil(np.multiply(levels, len(values)) - 1e-9).astype(int) - 1
    return np.asarray(np.sort(values, axis=0)[np.maximum(places, 0)])


def predictive_quantiles(noise: Noise, means: np.ndarray, levels: Levels, random: np.random.Generator) -> np.ndarray:
    """A row for each level. Each draw's noise is drawn many times, since that is cheaper than a run."""
    repeats = max(1, min(_REPLICAS, _MOST_VALUES // means.shape[1]) // len(means))
    found = quantiles(reported(noise, np.tile(means, (repeats, 1)), random), levels)
    # A small count that chance moves by 1 is far off, so those are found exactly.
    reach = 1.2 * found.max(axis=0) + 5
    is_small = reach <= min(_SMALL_COUNT, _MOST_TERMS / means.size)
    if noise.kind != "normal" and is_small.any():
        chances = _cumulative_chances(noise, np.maximum(means[:, is_small], 0), int(reach[is_small].max()))
        exact = (chances[None] < np.reshape(levels, (-1, 1, 1))).sum(axis=1)
        is_reached = np.isin(levels, (0, 1), invert=True)[:, None] & (exact < len(chances))
        found[:, is_small] = np.where(is_reached, exact, found[:, is_small])
    return np.maximum.accumulate(found)


def _cumulative_chances(noise: Noise, means: np.ndarray, count: int) -> np.ndarray:
    """Of at most 0, 1, … and averaged over the draws. Each chance is the one before times a + b/count."""
    if noise.kind == "poisson":
        chance, a, b = np.exp(-means), np.zeros(1), means
    else:
        k = np.array(noise.sizes)[:, None]
        chance, a = np.exp(-k * np.log1p(means / k)), means / (means + k)
        b = (k - 1) * a
    rows = []
    for following in range(1, count + 2):
        rows.append(chance.mean(axis=0))
        chance = chance * (a + b / following)
    return np.cumsum(rows, axis=0)
