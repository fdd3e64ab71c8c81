"""Comparing solutions, set by set."""

from collections.abc import Iterator

import numpy as np

from kernels.system import ReturnCode, Solution

_NEGATIVE = 1e-6  # of the error floor: anything closer to 0 is rounding
_CACHED = 2**15  # numbers


def is_ordinary(solution: Solution) -> np.ndarray:
    """Whether a pilot should learn from each point. One that grazes a trigger is always checked by itself."""
    return np.asarray(solution.succeeded & (solution.return_code != ReturnCode.GRAZE))


def is_negative(solution: Solution, tolerance: float = 0) -> np.ndarray:
    return solution.most_negative < -max(_NEGATIVE, tolerance) * solution.floor


def difference(solution: Solution, reference: Solution) -> np.ndarray:
    """For each point, the largest |x - ref| / (|ref| + floor) of any value but the times of peaks."""
    worst = np.zeros(len(reference.floor))
    with np.errstate(all="ignore"):
        for x, ref, size in _in_parts(solution, reference):
            gaps = np.abs(x - ref) / (size + reference.floor[:, None])
            worst = np.fmax(worst, np.fmax.reduce(gaps, axis=(0, 2)))  # a definition may be undefined in both
    return np.where(solution.succeeded & reference.succeeded, worst, np.inf)


def _in_parts(solution: Solution, reference: Solution) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Values of both, and the size of the second. A few series come at a time, so that the work stays in the cache.

    A derivative passes through 0 where its quantity is large, so it is taken to be at least that size.
    """
    system = reference.system
    pairs = (solution.values[..., None], reference.values[..., None]), (solution.series, reference.series)
    for kind, (x, ref) in enumerate(pairs):
        count = max(1, _CACHED // max(1, x[:1].size)) if kind else len(x)
        for rows in (slice(first, min(first + count, len(x))) for first in range(0, len(x), count)):
            size = np.abs(ref[rows])
            if system.derivatives:
                size = np.fmax(size, np.abs(ref[system.rows_differentiated[kind][rows]]))
            yield x[rows], ref[rows], size


def disagreement(coarse: Solution, fine: Solution, tolerance: float = 0) -> np.ndarray:
    """Their difference, or at least 1 where a dip below 0 changes between them and so is not resolved."""
    with np.errstate(invalid="ignore"):
        dips = is_negative(coarse, tolerance) | is_negative(fine, tolerance)
        dip_moves = dips & (np.abs(coarse.most_negative - fine.most_negative) > -0.1 * fine.most_negative)
    return np.fmax(dip_moves, difference(coarse, fine))


def step_error(coarse: Solution, halved: Solution) -> np.ndarray:
    """Richardson's estimate of RK4's error in `coarse`: halving the step leaves a sixteenth of it.

    Two steps that both alias a wave can agree, but the kernel then reports a local error of 1.
    """
    return np.fmax(coarse.max_local_error >= 1, disagreement(coarse, halved) * 16 / 15)


def largest(errors: np.ndarray) -> float | None:
    finite = errors[np.isfinite(errors)]
    return float(finite.max()) if len(finite) else None
