"""How well many short chains have mixed. Chains are arrays by step, walker and dimension."""

import numpy as np

_KNOTS = 200  # quantiles that stand for the ranks


def _normal_scores(chains: np.ndarray) -> np.ndarray:
    """Ranks as a normal variable, which makes both measures free of the scale and of heavy tails."""
    from scipy.special import ndtri

    values = chains.reshape(-1, chains.shape[2]).T
    shares = np.linspace(0, 1, _KNOTS + 2)[1:-1]
    knots = np.quantile(values[:, :: 1 + values.shape[1] // (50 * _KNOTS)], shares, axis=1).T
    scores = [np.interp(row, own, ndtri(shares)) for row, own in zip(values, knots, strict=True)]
    return np.transpose(scores).reshape(chains.shape)


def _split_r_hat(scores: np.ndarray) -> np.ndarray:
    length = len(scores) // 2
    halves = np.concatenate([scores[:length], scores[-length:]], axis=1)
    within, between = halves.var(axis=0, ddof=1).mean(axis=0), halves.mean(axis=0).var(axis=0, ddof=1)
    with np.errstate(all="ignore"):
        return np.asarray(np.nan_to_num(np.sqrt((length - 1) / length + between / within), nan=np.inf, posinf=np.inf))


def r_hat(chains: np.ndarray) -> np.ndarray:
    """Near 1 when each half of each chain looks like all the others, in place and in spread (Vehtari et al. 2021)."""
    scores = _normal_scores(chains)
    return np.asarray(np.maximum(_split_r_hat(scores), _split_r_hat(_normal_scores(np.abs(scores)))))


def effective_size(chains: np.ndarray) -> np.ndarray:
    """The number of independent draws whose mean would be as sure, from the scatter of the walkers' own means."""
    steps, walkers, _ = chains.shape
    scores = _normal_scores(chains)
    with np.errstate(all="ignore"):
        sizes = walkers * scores.var(axis=(0, 1)) / scores.mean(axis=0).var(axis=0)
    return np.asarray(np.clip(np.nan_to_num(sizes, nan=1), 1, steps * walkers))
