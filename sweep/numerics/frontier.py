"""The efficient frontier of options that each have a gain and a cost. The options lie along the last axis."""

from typing import NamedTuple

import numpy as np

_ROUNDING = 1e-9  # of a ratio, so that an option on the line between two others stays on the frontier


class Frontier(NamedTuple):
    icer: np.ndarray  # the further cost of each further unit of gain. NaN for the cheapest, and off the frontier.
    is_dominated: np.ndarray  # another gains as much for less, or more for as much
    is_dominated_by_extension: np.ndarray  # a mix of two others does


def frontier(gains: np.ndarray, costs: np.ndarray) -> Frontier:
    """An option is the best for any worth of a unit between its steepest slope from below and its flattest to above."""
    lowest, highest = np.full(gains.shape, -np.inf), np.full(gains.shape, np.inf)
    is_dominated = np.zeros(gains.shape, bool)
    for other in range(gains.shape[-1]):
        more, dearer = gains - gains[..., [other]], costs - costs[..., [other]]
        is_dominated |= (more <= 0) & (dearer >= 0) & ((more < 0) | (dearer > 0))
        with np.errstate(divide="ignore", invalid="ignore"):
            slopes = dearer / more
        lowest = np.where(more > 0, np.maximum(lowest, slopes), lowest)
        highest = np.where(more < 0, np.minimum(highest, slopes), highest)
    by_extension = ~is_dominated & (lowest > highest * (1 + _ROUNDING))
    return Frontier(np.where(is_dominated | by_extension | (lowest <= 0), np.nan, lowest), is_dominated, by_extension)


def shares_of_the_best(scores: np.ndarray, axis: int) -> np.ndarray:
    """1 for the highest along an axis, which those that tie share. All are 0 where one has no score."""
    is_best = scores == scores.max(axis=axis, keepdims=True)
    return np.asarray(is_best / np.maximum(is_best.sum(axis=axis, keepdims=True), 1))
