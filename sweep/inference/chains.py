"""How well chains have mixed: the rank-normalised R-hat and effective sizes of Vehtari et al. (2021).

Chains are arrays by step, walker and dimension. Each is split in two, so that a drift shows as a disagreement.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

GOOD_R_HAT = 1.01  # the bound of Vehtari et al. (2021)
_AIMED_R_HAT = 1.009  # in the cube. In the parameters' own scale, it can differ a little.
_TAILS = 0.05, 0.95  # the quantiles of Vehtari et al. (2021)


class Sampled(NamedTuple):
    draws: np.ndarray  # in the unit cube, with a row for each
    values: np.ndarray  # of those, with a column for each
    chains: np.ndarray  # in the scale of the values
    log_density: np.ndarray  # by step and walker
    r_hat: np.ndarray  # of the chains, for each dimension
    effective_size: np.ndarray
    tail_size: np.ndarray
    steps: int
    was_guided: bool = True  # the walkers started at the best fit
    divergences: int | None = None  # of a sampler that follows gradients
    was_interrupted: bool = False


def has_mixed(chains: np.ndarray, count: int) -> bool:
    """Whether they agree, and are worth so many draws."""
    return bool(r_hat(chains).max() <= _AIMED_R_HAT and effective_size(chains).min() >= count)


def summarised(
    chains: np.ndarray, count: int, random: np.random.Generator, values_of: Callable[[np.ndarray], np.ndarray]
) -> Sampled:
    """The chains are in the unit cube, with the log density last. `values_of` takes a column for each point."""
    points, (steps, walkers, _) = chains[..., :-1], chains.shape
    slices = min(max(2, math.ceil(count / walkers)), steps)
    thinned = points[np.linspace(0, steps - 1, slices).round().astype(int)]
    draws = random.permutation(np.vstack(list(thinned)))[:count]
    values = values_of(points.reshape(steps * walkers, -1).T).T.reshape(steps, walkers, -1)
    measures = r_hat(values), effective_size(values), tail_size(values)
    return Sampled(draws, values_of(draws.T), values, chains[..., -1], *measures, steps)


def _split(chain: np.ndarray) -> np.ndarray:
    half = len(chain) // 2
    return np.hstack([chain[:half], chain[-half:]])


def _normal_scores(values: np.ndarray) -> np.ndarray:
    """Ranks as a normal variable, by Blom's offsets, which frees the measures from the scale and from heavy tails."""
    from scipy.special import ndtri

    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    mean_ranks = np.cumsum(counts) - (counts - 1) / 2
    return np.asarray(ndtri((mean_ranks - 3 / 8) / (values.size + 1 / 4))[places].reshape(values.shape))


def _each(measure: Callable[[np.ndarray], float], chains: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.array([measure(chains[..., dim]) for dim in range(chains.shape[2])])


def _variances(chain: np.ndarray) -> tuple[float, float]:
    """Within a chain, and of the target as all of them together estimate it."""
    within = chain.var(axis=0, ddof=1).mean()
    return within, within * (len(chain) - 1) / len(chain) + chain.mean(axis=0).var(ddof=1)


def r_hat(chains: np.ndarray) -> np.ndarray:
    """Near 1 when each half of each chain looks like all the others, in place and in spread. Infinite if none moves."""

    def measure(chain: np.ndarray) -> float:
        halves = _split(chain)
        if not np.ptp(halves, axis=0).any():
            return np.inf
        variances = (_variances(_normal_scores(x)) for x in (halves, np.abs(halves - np.median(halves))))
        return float(np.sqrt(np.fmax.reduce([total / within for within, total in variances])))

    return _each(measure, chains)


def effective_size(chains: np.ndarray) -> np.ndarray:
    """The bulk size: the number of independent draws that would place the middle of the target as well."""
    return _each(lambda chain: _size(_normal_scores(_split(chain))), chains)


def tail_size(chains: np.ndarray) -> np.ndarray:
    """The same for the worse of its 5% and 95% quantiles."""
    return _each(lambda x: min(_size(_split(x <= edge) * 1.0) for edge in np.quantile(x, _TAILS)), chains)


def _size(chain: np.ndarray) -> float:
    """By Geyer's initial monotone sequence: sums of two successive autocorrelations are positive, and fall."""
    from scipy import fft

    steps, (within, total) = len(chain), _variances(chain)
    if not total > 0:
        return 1.0
    padded = fft.next_fast_len(2 * steps)
    power = np.abs(fft.rfft(chain - chain.mean(axis=0), padded, axis=0)) ** 2
    covariances = fft.irfft(power.mean(axis=1), padded)[:steps] / steps
    correlations = np.append(1, 1 - (within - covariances[1:]) / total)
    pairs = correlations[: 2 * max((steps - 1) // 2, 1)].reshape(-1, 2).sum(axis=1)
    count = int(np.argmax(np.append(pairs[:-1] <= 0, True)))
    last = correlations[2 * count] if pairs[count] >= 0 else max(correlations[2 * count], 0)
    time = 2 * np.minimum.accumulate(pairs[:count]).sum() - 1 + last
    return float(chain.size / max(time, 1 / np.log10(chain.size)))
