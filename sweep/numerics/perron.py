"""The spectral radius of F V⁻¹ for large sparse matrices, where F ≥ 0 and V is an M-matrix.

It lies below s exactly when s V - F is an M-matrix too, which the signs of its pivots show (Berman and Plemmons,
Nonnegative Matrices in the Mathematical Sciences, chapter 6). So each factorisation moves one end of a bracket,
whatever the other eigenvalues are, and inverse iteration only suggests where to try next.
"""

from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

_WIDTH = 2e-12  # of the final bracket, as a share of the radius
_NOTHING = 1e-15  # of the first bound: a smaller radius is 0
_SOLVES = 12  # with each factorisation, which together cost about as much as it does
_SHIFT, _VECTOR_SOLVES = 1e-9, 24  # these part the vectors of two eigenvalues that differ by twice the shift
_DEFECTIVE = 1e-7  # the cosine between the left and the right vector, below which they say nothing of derivatives


def factorised(matrix: Any) -> Any:
    """The factors of a matrix with nothing positive off its diagonal, or None unless it is an M-matrix."""
    try:
        factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:  # a pivot is 0
        return None
    return factors if (factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all() else None


def spectral_radius(F: Any, V: Any) -> float:
    """NaN if V is no M-matrix."""
    if (stays := factorised(V)) is None:
        return np.nan
    vector = stays.solve(np.ones(V.shape[0]))
    low, high = 0.0, float((F @ vector).max())  # the largest sum of a row
    least, guess, doubt, was_slow = _NOTHING * high, high, 0.0, False
    high *= 1 + 4 * _WIDTH
    while high - low > _WIDTH * high > _WIDTH * least:
        trial = guess + max(doubt, _WIDTH * high / 4) if high - guess > _WIDTH * high / 2 else high * (1 - 0.9 * _WIDTH)
        if was_slow or not low < trial < high:
            trial = (low + high) / 2
        width = high - low
        if (factors := factorised(trial * V - F)) is None:
            low, was_slow = trial, True
            continue
        vector, before, guess = _improved(factors, F, vector, trial)
        high, doubt = trial, min(10 * abs(guess - before), (trial - guess) / 8)
        was_slow = high - low > width / 2 and not abs(guess - before) < (trial - guess) / 100
    return 0.0 if high <= least else guess if low <= guess <= high else (low + high) / 2


def _improved(factors: Any, F: Any, vector: np.ndarray, shift: float) -> tuple[np.ndarray, float, float]:
    """The vector after some inverse iteration, and the last two estimates of the radius."""
    estimates = [np.nan, np.nan]
    for _ in range(_SOLVES):
        image = factors.solve(F @ vector)
        if not 0 < (size := image.sum()) < np.inf:
            break
        estimates.append(shift * size / (size + vector.sum()))
        vector = image / size
    return vector, estimates[-2], estimates[-1]


def eigenvectors(F: Any, V: Any, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """The w and z with w F = radius w V, F z = radius V z and w V z = 1, each as two columns from different starts.

    The two differ where the largest eigenvalues tie.
    """
    left, right = np.random.default_rng(0).uniform(0.1, 1, (2, V.shape[0], 2))
    if (factors := factorised(radius * (1 + _SHIFT) * V - F)) is None:
        return left * np.nan, right * np.nan
    with np.errstate(all="ignore"):
        for _ in range(_VECTOR_SOLVES):
            left, right = factors.solve(F.T @ left, "T"), factors.solve(F @ right)
            left, right = left / np.linalg.norm(left, axis=0), right / np.linalg.norm(right, axis=0)
        flows = F @ right / radius  # which is V z, without its cancellation
        overlap = (left * flows).sum(axis=0)
        return left / np.where(overlap > _DEFECTIVE * np.linalg.norm(flows, axis=0), overlap, np.nan), right
