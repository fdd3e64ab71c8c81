"""The likelihood of a scenario's observations, with its derivatives."""

import numpy as np

from kernels.backends.cpu.taped import Runs
from scenarios.scenario.observations import COUNT_LOSSES
from sweep.inference.recorder import Recorder
from sweep.inference.target import Linearised
from sweep.integration import counts, misfit

_FIRST_STEPS, _MOST_STEPS = 64, 2**13  # of RK4. Past the second, forward sensitivities are quicker than the adjoint.
_SMALLEST_SUM = 1e-300  # of squares, for data that the model meets exactly


class ObservedLikelihood:
    """A point has the recorder's parameters, then any dispersions that are fitted, and then rows that it ignores.

    Normal errors of unknown spread σ, with the prior 1/σ, integrate to (sum of squares)^(-n/2). Arrays here have a row
    for each observed value, and a column for each point.
    """

    def __init__(self, recorder: Recorder) -> None:
        observations = recorder.scenario.observations
        assert observations
        self.recorder, self.loss, self.stated = recorder, observations.loss, observations.dispersion
        self._matrix = misfit.differences(recorder.solver.integrated, recorder.names, recorder.stops)
        self._transposed = self._matrix.T.tocsr()
        columns = [column[~np.isnan(column)] for column in observations.values.values()]
        self._data, sizes = np.concatenate(columns)[:, None], list(map(len, columns))
        self._streams, self._firsts = np.repeat(np.arange(len(columns)), sizes), np.cumsum([0, *sizes[:-1]])
        self._scales = np.array([x.mean() if self.loss == "scaled" else 1 for x in columns])[self._streams, None]
        count, is_fitted = len(recorder.rows), self.loss == "negbin" and not self.stated
        self._own, self._noise = slice(count), slice(count, count + len(columns) * is_fitted)
        self._is_checked = False
        self._runs: Runs | None = None

    def use_the_adjoint(self) -> bool:
        self._runs = self.recorder.taped(self.recorder.stops[-1] / _FIRST_STEPS)
        return self._runs is not None

    def refine(self) -> bool:
        if self._runs:
            timetable = self._runs.timetable
            step = 0.7 * min(timetable.longest_step, np.diff(timetable.stops).max())
            self._runs = self.recorder.taped(step) if timetable.steps < _MOST_STEPS else None
            return True
        was_checked, self._is_checked = self._is_checked, True
        return not was_checked

    def _means(self, series: np.ndarray) -> np.ndarray:
        means = self._matrix @ series.reshape(self._matrix.shape[1], -1)
        return np.asarray(np.maximum(means, counts.SMALLEST_MEAN) if self.loss in COUNT_LOSSES else means)

    def _dispersions(self, values: np.ndarray) -> np.ndarray:
        """By stream."""
        return np.full((len(self._firsts), 1), self.stated) if self.stated else values[self._noise]

    def _of(self, means: np.ndarray, values: np.ndarray) -> np.ndarray:
        from scipy.special import gammaln

        data = self._data
        with np.errstate(all="ignore"):
            if self.loss == "negbin":
                own = self._dispersions(values)
                k = own[self._streams]
                terms = gammaln(data + k) - gammaln(own)[self._streams] + data * np.log(means / k)
                return np.asarray((terms - (data + k) * np.log1p(means / k)).sum(axis=0))
            if self.loss == "poisson":
                return np.asarray(-counts.deviance(data, means, None).sum(axis=0) / 2)
            return np.asarray(-len(data) / 2 * np.log(self._squares(means)))

    def _squares(self, means: np.ndarray) -> np.ndarray:
        return np.asarray((((means - self._data) / self._scales) ** 2).sum(axis=0) + _SMALLEST_SUM)

    def _variances(self, means: np.ndarray, values: np.ndarray) -> np.ndarray:
        if self.loss == "negbin":
            return np.asarray(means + means**2 / self._dispersions(values)[self._streams])
        return means if self.loss == "poisson" else self._scales**2 * self._squares(means) / len(self._data)

    def _by_the_noise(self, means: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The gradient, without its rows for the model's parameters."""
        from scipy.special import digamma

        gradient = np.zeros(values.shape)
        if len(k := values[self._noise]):
            terms = counts.dispersion_score(self._data, means, k[self._streams], digamma(k)[self._streams])
            gradient[self._noise] = np.add.reduceat(terms, self._firsts)
        return gradient

    def _scores(self, means: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The derivatives by the means. One that is held at its floor has none."""
        scores = (self._data - means) / self._variances(means, values)
        return np.where(means == counts.SMALLEST_MEAN, 0, scores)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        own = values[self._own]
        return self._of(
            self._means(self._runs(own).series if self._runs else self.recorder.series(own, self._is_checked)), values
        )

    def verified(self, values: np.ndarray) -> np.ndarray:
        return self._of(self._means(self.recorder.series(values[self._own], is_checked=True)), values)

    def gradient(self, values: np.ndarray) -> np.ndarray:
        if not self._runs:
            return self.expanded(values, is_expected=True).gradient
        run = self._runs(values[self._own])
        means = self._means(run.series)
        gradient = self._by_the_noise(means, values)
        gradient[self._own] = run.pull_back((self._transposed @ self._scores(means, values)).reshape(run.series.shape))[
            0
        ]
        return gradient

    def with_best_noise(self, values: np.ndarray, is_first: bool) -> tuple[np.ndarray, np.ndarray]:
        """A dispersion has no closed form, but the spread of the logarithms gives a start for it."""
        means = self.means(values)
        if is_first and len(values[self._noise]):
            squares = np.add.reduceat(np.log((self._data + 1) / (means + 1)) ** 2, self._firsts)
            values = values.copy()
            guesses = np.bincount(self._streams)[:, None] / np.maximum(squares, _SMALLEST_SUM)
            values[self._noise] = np.clip(np.nan_to_num(guesses, nan=1), *counts.DISPERSIONS)
        return values, self._of(means, values)

    def means(self, values: np.ndarray) -> np.ndarray:
        return self._means(self.recorder.series(values[self._own]))

    def expanded(self, values: np.ndarray, is_expected: bool) -> Linearised:
        own, count, means = values[self._own], len(self._data), self.means(values)
        slopes = self.recorder.slopes(own)
        slopes = (self._matrix @ slopes.reshape(self._matrix.shape[1], -1)).reshape(count, *slopes.shape[2:])
        with np.errstate(all="ignore"):
            scores, gradient = self._scores(means, values), self._by_the_noise(means, values)
            gradient[self._own] = np.einsum("ip,ipk->kp", scores, slopes)
            weights, deviances = 1 / self._variances(means, values), np.ones(means.shape)
            k = self._dispersions(values)[self._streams] if self.loss == "negbin" else None
            if (
                self.loss in COUNT_LOSSES and not is_expected
            ):  # as Gauss and Newton would have it, for deviance residuals
                deviances = counts.deviance(self._data, means, k)
                weights = np.where(deviances > 1e-6, scores**2 / deviances, weights)
        root = np.zeros((values.shape[1], count + len(self._firsts), len(values)))
        weights = np.sqrt(np.where(means == counts.SMALLEST_MEAN, 0, weights))
        root[:, :count, self._own] = (weights[..., None] * slopes).swapaxes(0, 1)
        if k is not None and not self.stated:  # as for a variance, of which the dispersion sets this share
            curvatures = np.add.reduceat(
                (1 + np.minimum(deviances, 100)) / 4 * (means / (means + k) / k) ** 2, self._firsts
            )
            streams = np.arange(len(self._firsts))
            root[:, count + streams, self._noise.start + streams] = np.sqrt(curvatures).T
        return Linearised(gradient, root, means, weights)
