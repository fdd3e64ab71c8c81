"""The likelihood of a PEtab problem's measurements, with its derivatives."""

import math
from collections.abc import Callable

import numpy as np

from scenarios.language.algebra import gradients
from scenarios.language.expr import TIME, evaluator, names_in
from scenarios.petab.problem import Measured, Problem
from sweep.inference.experiments import Course, Experiments
from sweep.inference.target import Linearised

_TO_SCALE: dict[str, Callable[[np.ndarray], np.ndarray]] = {"lin": np.asarray, "log": np.log, "log10": np.log10}
_FROM_SCALE: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "lin": np.asarray,
    "log": np.exp,
    "log10": lambda x: 10.0**x,
}
_SHARPEST = 1e-3  # the score below which the corner of a Laplace density is rounded off, in a search's curvature


class _Terms:
    """The means and the noises of some measurements that share their formulas."""

    def __init__(self, measured: Measured, experiments: Experiments) -> None:
        problem, self.measured = experiments.problem, measured
        self.stops = np.searchsorted(experiments.times, measured.times)
        formulas = [measured.mean, measured.noise]
        used = names_in(formulas)
        self.recorded = {name: row for row, name in enumerate(problem.recorded) if name in used}
        self.estimated = {x.symbol.name: row for row, x in enumerate(problem.estimated) if x.symbol.name in used}
        partials = gradients(formulas, [*self.recorded, *self.estimated])
        self.partials = [(which, name) for which, own in enumerate(partials) for name in own]
        self.plain = evaluator(formulas)
        self.with_partials = evaluator([*formulas, *(partials[which][name] for which, name in self.partials)])

    def __call__(self, values: np.ndarray, course: Course) -> Course:
        """Both, by measurement and point."""
        measured = self.measured
        known = {name: course.values[row, self.stops, measured.experiment] for name, row in self.recorded.items()}
        known |= {name: values[row] for name, row in self.estimated.items()}
        known |= {name: numbers[:, None] for name, numbers in measured.numbers.items()}
        known[TIME.name] = np.broadcast_to(measured.times[:, None], (len(self.stops), values.shape[1]))
        if course.slopes is None:
            return Course(self.plain(known), None)
        found = self.with_partials(known)
        slopes = np.zeros((*found[:2].shape, len(values)))
        for (which, name), partial in zip(self.partials, found[2:], strict=True):
            if name in self.estimated:
                slopes[which, ..., self.estimated[name]] += partial
            else:
                slopes[which] += (
                    partial[..., None] * course.slopes[self.recorded[name], self.stops, measured.experiment]
                )
        return Course(found[:2], slopes)


class MeasuredLikelihood:
    """A point has the estimated parameters. Arrays here are by measurement and point."""

    def __init__(self, problem: Problem, typical: np.ndarray, workers: int) -> None:
        self.problem, self.experiments = problem, Experiments(problem, typical, workers)
        self._terms, self._is_checked = [_Terms(each, self.experiments) for each in problem.measured], False
        sizes = [len(each.times) for each in problem.measured]
        self.rows = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        self._data = np.concatenate([_TO_SCALE[each.scale](each.values) for each in problem.measured])[:, None]
        self._is_laplace = np.repeat([each.is_laplace for each in problem.measured], sizes)[:, None]
        self._constant = sum(map(_constant_of, problem.measured))
        self.noises = self._plain_noises()

    def _plain_noises(self) -> dict[int, np.ndarray]:
        """The parameters that are the noise of some measurements and nothing else, each with the rows of those."""
        problem = self.problem
        runs = [*(each.inputs for each in problem.experiments), *problem.preequilibrations.values()]
        others = [x for each in problem.measured for x in (each.mean, each.noise) if x is each.mean or not x.name]
        elsewhere, noises = names_in([*others, *(x for run in runs for x in run.values())]), {}
        for place, each in enumerate(problem.estimated):
            rows = [rows for rows, own in zip(self.rows, problem.measured, strict=True) if own.noise is each.symbol]
            if rows and each.symbol.name not in elsewhere:
                noises[place] = np.concatenate(rows)
        return noises

    def _course(self, values: np.ndarray, with_slopes: bool = False, is_checked: bool = False) -> Course:
        """The means and the noises."""
        course = self.experiments(values, with_slopes, is_checked)
        parts = [terms(values, course) for terms in self._terms]
        slopes = [each.slopes for each in parts if each.slopes is not None]
        return Course(
            np.concatenate([x.values for x in parts], axis=1), np.concatenate(slopes, axis=1) if slopes else None
        )

    def _of(self, means: np.ndarray, noises: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            scores = (self._data - means) / noises
            terms = np.where(self._is_laplace, np.abs(scores), scores**2 / 2) + np.log(noises)
        return np.asarray(self._constant - terms.sum(axis=0))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return self._of(*self._course(values, is_checked=self._is_checked).values)

    def verified(self, values: np.ndarray) -> np.ndarray:
        return self._of(*self._course(values, is_checked=True).values)

    def refine(self) -> bool:
        was_checked, self._is_checked = self._is_checked, True
        return not was_checked

    def with_best_noise(self, values: np.ndarray, is_first: bool) -> tuple[np.ndarray, np.ndarray]:
        (means, noises), values = self._course(values).values, values.copy()
        for place, rows in self.noises.items():
            each, errors = self.problem.estimated[place], np.abs(self._data[rows] - means[rows])
            if each.is_flat and len(kinds := np.unique(self._is_laplace[rows])) == 1:
                with np.errstate(over="ignore"):
                    best = errors.mean(axis=0) if kinds[0] else np.sqrt((errors**2).mean(axis=0))
                noises[rows] = values[place] = np.where(best > 0, np.clip(best, each.low, each.high), values[place])
        return values, self._of(means, noises)

    def gradient(self, values: np.ndarray) -> np.ndarray:
        return self.expanded(values, is_expected=True).gradient

    def means(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(self._course(values).values[0])

    def expanded(self, values: np.ndarray, is_expected: bool) -> Linearised:
        (means, noises), slopes = self._course(values, with_slopes=True)
        assert slopes is not None
        with np.errstate(all="ignore"):
            scores, is_laplace = (self._data - means) / noises, self._is_laplace
            pulls = np.where(is_laplace, np.sign(scores), scores)
            gradient = np.einsum("kip,kipm->mp", np.array([pulls, pulls * scores - 1]) / noises, slopes)
            if is_expected:
                weights = np.array([np.ones(means.shape), np.broadcast_to(np.where(is_laplace, 1, 2), means.shape)])
            else:
                of_means = np.where(is_laplace, 1 / np.maximum(np.abs(scores), _SHARPEST), 1)
                weights = np.array([of_means, 1 + pulls * scores])
            weights = np.sqrt(weights) / noises
            slopes *= weights[..., None]
        return Linearised(gradient, slopes.reshape(-1, *slopes.shape[2:]).swapaxes(0, 1), means, weights[0])

    def fitted(self, values: np.ndarray) -> tuple[np.ndarray, float]:
        """At one point: the observables, and the sum of the squared scores."""
        means, noises = self._course(values, is_checked=True).values
        return self._unscaled(means)[:, 0], float(np.sum(((self._data - means) / noises) ** 2))

    def replicas(self, values: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Data as each point would give them, noise included."""
        means, noises = self._course(values).values
        errors = np.where(self._is_laplace, random.laplace(size=values.shape[1]), random.normal(size=values.shape[1]))
        return self._unscaled(means + noises * errors)

    def _unscaled(self, scaled: np.ndarray) -> np.ndarray:
        pairs = zip(self.rows, self.problem.measured, strict=True)
        return np.vstack([_FROM_SCALE[each.scale](scaled[rows]) for rows, each in pairs])


def _constant_of(measured: Measured) -> float:
    """The density is that of the measurement itself, so a logarithm brings its slope."""
    each = math.log(2) if measured.is_laplace else math.log(2 * math.pi) / 2
    stretch = (
        0
        if measured.scale == "lin"
        else np.log(measured.values * math.log(10 if measured.scale == "log10" else math.e))
    )
    return -float(np.sum(np.full(len(measured.values), each) + stretch))
