"""The likelihood of counts y with means m. A negative binomial of dispersion k has the variance m + m²/k.

`data` is one series, and `means` has a row for each point.
"""

import numpy as np

DISPERSIONS = 1e-2, 1e6  # the upper end is as good as Poisson
SMALLEST_MEAN = 1e-300  # a mean of 0 would make any count infinitely unlikely


def deviance(data: np.ndarray, means: np.ndarray, dispersion: np.ndarray | float | None) -> np.ndarray:
    """Twice the log likelihood that each value loses against a perfect fit. Without a dispersion, Poisson's."""
    means = np.maximum(means, SMALLEST_MEAN)
    shared = data * (np.log(np.where(data > 0, data, 1)) - np.log(means))
    if dispersion is None:
        return np.asarray(2 * (means - data + shared))
    return np.asarray(2 * (shared + (data + dispersion) * np.log1p((means - data) / (data + dispersion))))


def log_likelihood(data: np.ndarray, means: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
    """The sum of log Γ(y + k) - log Γ(k) - log y! + y log(m/k) - (y + k) log(1 + m/k)."""
    from scipy.special import gammaln

    k = dispersion[:, None]
    with np.errstate(all="ignore"):
        ratio = np.maximum(means, SMALLEST_MEAN) / k
        terms = gammaln(data + k) + data * np.log(ratio) - (data + k) * np.log1p(ratio)
    return np.asarray(terms.sum(axis=1) - len(data) * gammaln(dispersion) - gammaln(data + 1).sum())


def dispersion_score(data: np.ndarray, means: np.ndarray, k: np.ndarray, digamma_of_k: np.ndarray) -> np.ndarray:
    """Each term's derivative by k."""
    from scipy.special import digamma

    return np.asarray(digamma(data + k) - digamma_of_k - np.log1p(means / k) + (means - data) / (k + means))


def likeliest(data: np.ndarray, means: np.ndarray, leverages: np.ndarray | float = 0) -> np.ndarray:
    """The dispersion at which the log likelihood has no slope, or the end of the range towards which it rises.

    With `leverages` it allows for the noise that the fitted means have absorbed (Cox and Reid 1987).
    """
    from scipy.optimize.elementwise import find_root
    from scipy.special import digamma

    def slope(log_k: np.ndarray, places: np.ndarray) -> np.ndarray:
        k, m = np.exp(log_k)[:, None], np.maximum(means[places.astype(int)], 0)
        terms = dispersion_score(data, m, k, digamma(k)) - leverages * m / (2 * k * (k + m))
        return np.asarray(k[:, 0] * terms.sum(axis=1))

    ends = [np.full(len(means), end) for end in np.log(DISPERSIONS)]
    with np.errstate(all="ignore"):
        found = find_root(slope, ends, args=(np.arange(len(means)),), tolerances={"xatol": 1e-8})
    return np.exp(np.where(found.success, found.x, np.where(found.f_bracket[1] > 0, ends[1], ends[0])))
