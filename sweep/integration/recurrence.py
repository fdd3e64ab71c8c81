"""Whether a sequence of samples repeats. A row of samples is one point in time, the latest first, of many runs."""

import numpy as np

LONGEST = 16  # samples in a cycle
# How far the samples of a cycle may move over those that are judged, as a share of what tells them apart. A damped
# oscillation moves at an even pace, and only a cycle that is being closed in on moves less and less.
_STILL, CLOSING = 1e-4, 1e-3
_FEWEST_ERRATIC, _LAGS = 32, 6  # samples, and terms of the linear rule. Fewer samples than this it would fit by chance.


def cycle_lengths(samples: np.ndarray, known: np.ndarray, judged: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The fewest samples after which the last `judged` repeat, or 0. `size` is that of a cycle with one sample."""
    lengths, open_places = np.zeros(len(size), int), np.arange(len(size))
    for length in range(1, LONGEST + 1):
        open_places = open_places[(known[open_places] > 2 * length) & (judged[open_places] >= length)]
        if not len(open_places):
            break
        rows, span = samples[:, open_places], np.minimum(np.maximum(judged, 2 * length) + length, known)[open_places]
        ages = np.arange(len(rows))[:, None]
        moved = np.where(ages < span, np.abs(rows - rows[ages[:, 0] % length]), 0)
        late, whole = np.where(ages < (span + length) // 2, moved, 0).max(axis=0), moved.max(axis=0)
        scale = size[open_places]
        for part in (part for part in range(1, length) if length % part == 0):
            scale = np.minimum(scale, np.abs(rows[:length] - rows[part : length + part]).max(axis=0))
        repeats = (whole <= _STILL * scale) | ((whole <= CLOSING * scale) & (late < whole / 3))
        lengths[open_places[repeats]] = length
        open_places = open_places[~repeats]
    return lengths


def is_erratic(samples: np.ndarray, known: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Where the samples neither come closer to any cycle, nor follow a linear recurrence as a spiral does."""
    found = np.zeros(len(size), bool)
    for count in np.unique(known[known >= _FEWEST_ERRATIC]):
        places = np.flatnonzero(known == count)
        rows = samples[:count, places]
        misses = np.array([_spread(rows[:-lag] - rows[lag:]) for lag in range(1, LONGEST + 1)])
        lag = misses.argmin(axis=0) + 1
        ages = np.arange(count - LONGEST)[:, None]
        changes = rows[: len(ages)] - np.take_along_axis(rows, ages + lag, axis=0)
        late, early = (_spread(half) for half in np.array_split(changes, 2))
        is_lasting = (late > 0.3 * early) & (late < early / 0.3) & (late > 10 * CLOSING * size[places])
        found[places] = is_lasting & (_unexplained(rows) > 0.2 * misses.min(axis=0))
    return found


def _spread(values: np.ndarray) -> np.ndarray:
    return np.asarray(np.sqrt(np.mean(values**2, axis=0)))


def _unexplained(rows: np.ndarray) -> np.ndarray:
    """What is left of each sample once the best linear rule has predicted it from those before."""
    windows = np.lib.stride_tricks.sliding_window_view((rows - rows.mean(axis=0)).T, _LAGS + 1, axis=1)
    before = np.concatenate([windows[..., 1:], np.ones_like(windows[..., :1])], axis=2)
    basis = np.linalg.qr(before)[0]
    left = windows[..., :1] - basis @ (basis.mT @ windows[..., :1])
    return _spread(left[..., 0].T)
