"""The best fit: a global search, then least squares."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from scenarios.errors import SweepError
from scenarios.scenario import Scenario
from scenarios.scenario.observations import COUNT_LOSSES
from sweep.inference import evolution, multistart, spaces
from sweep.inference.batches import Predictor, observing
from sweep.inference.box import Box
from sweep.inference.free import MANY, Free
from sweep.inference.observed import ObservedLikelihood
from sweep.inference.recorder import GRADIENT_TOLERANCE, Recorder
from sweep.inference.uncertainty import allowed_rise
from sweep.integration import misfit
from sweep.numerics.differences import finite_differences

_SEARCH_TOLERANCE, _REFINE_TOLERANCE = 1e-3, 1e-9  # the search only ranks points, and least squares takes differences
_DIFFERENCE = 1e-6  # of a range: far above the error of a smooth run, and too short for curvature to show
_DISPERSION_ROUNDS = 20  # only a bound: the loop ends once the noise stays the same
FAR_OUT = 4  # standard deviations of a prior
_MOST_WIDENINGS = 10  # enough to reach the farthest score of a prior


@dataclass(frozen=True)
class Optimum:
    box: Box  # in whose unit cube the Jacobian is taken
    unit: np.ndarray
    residuals: np.ndarray  # of the data
    jacobian: np.ndarray  # of those, and then of the scores in the priors
    fitted: dict[str, np.ndarray]  # with one row
    dispersion: np.ndarray | None  # for each observed name
    loss: float
    converged: bool
    residuals_at: Callable[[np.ndarray], np.ndarray]  # all of them, with a row for each point of the unit cube
    spare: float  # the observations, less the parameters that they have had to fit
    allowed_rise: float  # of the sum of squares, at the end of a 95% interval
    walk_steps: np.ndarray
    ends: multistart.Ends | None  # of a search by gradients

    @property
    def point(self) -> np.ndarray:
        return self.box.values(self.unit[:, None])[:, 0]


def costs_of(predictor: Predictor, free: Free, points: np.ndarray) -> np.ndarray:
    """They rise with -2 log likelihood plus the squared scores in any priors, and are infinite where flagged."""
    observations, penalty = predictor.observations, (free.box_of_scores.scores_of(points) ** 2).sum(axis=0)
    losses = np.maximum(misfit.loss(observations, predictor(points)), 0)
    if observations.loss in COUNT_LOSSES:
        losses = losses + penalty
    else:  # with errors of unknown spread, -2 log likelihood is n times the log of the sum of squares
        count = sum(np.isfinite(column).sum() for column in observations.values.values())
        losses = losses * np.exp(penalty / count / (2 if observations.loss == "scaled" else 1))
    return np.where(np.isnan(losses), np.inf, np.log1p(losses))


def best_fit(base: Scenario, free: Free, seed: int, workers: int) -> Optimum:
    if free.walks:
        base.require_no_delay("--smooth")
    if base.lags or (len(free.names) < MANY and not free.walks):  # a constant delay has no gradients
        return refined(base, free, _by_evolution(base, free, seed, workers), None)
    assert base.observations
    likelihood = ObservedLikelihood(recorder_for(base, free, free.box.spread(), workers))
    target = spaces.to_search(likelihood, free, base.observations)
    guess = np.append(free.values, np.ones(target.size - len(free.values)))
    ends = multistart.search(target, np.nan_to_num(target.units(guess[:, None])[:, 0]), free.families, seed)
    if not np.isfinite(ends.log_densities[0]):
        raise _all_flagged(base)
    point = target.values(ends.units[:, :1].round(12))  # or a rounding error beside 0 would be taken for a tiny value
    return refined(base, free, point[: len(free.names), 0], ends)


def recorder_for(base: Scenario, free: Free, typical: np.ndarray, workers: int) -> Recorder:
    return Recorder(observing(base, free, typical, GRADIENT_TOLERANCE), workers)


def _all_flagged(base: Scenario) -> SweepError:
    return SweepError(f"{base.source}: every scenario tried was flagged. Check the ranges with `sweep run`.")


def _by_evolution(base: Scenario, free: Free, seed: int, workers: int) -> np.ndarray:
    predictor = Predictor(base, free, free.box.spread(), _SEARCH_TOLERANCE, workers).trusting()

    def costs(points: np.ndarray) -> np.ndarray:
        return costs_of(predictor, free, points)

    def best_in(box: Box) -> np.ndarray:
        point, cost = evolution.differential_evolution(costs, box, seed)
        if not np.isfinite(cost):
            raise _all_flagged(base)
        for place in np.flatnonzero(box.small_in(point)):  # a tiny value may only be on its way to 0
            zeroed = np.where(np.arange(len(point)) == place, 0, point)
            point = zeroed if costs(zeroed[:, None])[0] <= cost + 1e-5 else point
        return point

    box = free.box_of_scores
    point = best_in(box)
    if (is_far_out := np.abs(box.scores_of(point[:, None])[:, 0]) > FAR_OUT).any():
        # Where the data fight a prior, noise may explain them nearby and the parameter further out.
        rivals = np.column_stack([point, best_in(box.with_whole_priors(is_far_out))])
        point = rivals[:, costs(rivals).argmin()]
    return point


def refined(base: Scenario, free: Free, point: np.ndarray, ends: multistart.Ends | None) -> Optimum:
    """The step and the scale are chosen again at the optimum, which the data may pull far into a prior's tail."""
    for count in range(_MOST_WIDENINGS):
        predictor = Predictor(base, free, point[:, None], _REFINE_TOLERANCE)
        box = free.box_of_scores.reaching(point).suited_to(point)
        optimum = _LeastSquares(predictor, free, box).fitted_from(box.unit_of(point), ends)
        is_at_zero = (box.low == 0) & (optimum.unit < _DIFFERENCE)
        moves = box.scores_of(optimum.point[:, None]) - box.scores_of(point[:, None])
        point = np.where(is_at_zero, 0, optimum.point)
        if (count or ends) and (np.abs(moves) < 1).all():
            break
    return optimum


def jacobian_at(residuals: Callable[[np.ndarray], np.ndarray], unit: np.ndarray) -> np.ndarray:
    _, found = finite_differences(lambda x: residuals(x).T, unit[:, None], _DIFFERENCE, _DIFFERENCE, bounds=(0, 1))
    return found[..., 0]


class _LeastSquares:
    """The size of the noise is nearly independent of the means, so the two are fitted in turn.

    So is the step of each random walk, by the update of Fellner and Schall for the restricted likelihood.
    """

    def __init__(self, predictor: Predictor, free: Free, box: Box) -> None:
        self.predictor, self.observations, self.walks, self.box = predictor, predictor.observations, free.walks, box
        self.dispersion: np.ndarray | None = None
        self.spread = 1.0  # of the residuals, against which a prior weighs
        self.steps = np.full(len(free.walks), spaces.FIRST_WALK_STEP)

    def _predicted(self, unit: np.ndarray) -> dict[str, np.ndarray]:
        return self.predictor.smoothly(self.box.values(unit))

    def _increments(self, unit: np.ndarray) -> list[np.ndarray]:
        with np.errstate(all="ignore"):
            logarithms = list(np.log(self.box.values(unit))) if self.walks else []
        return [np.array(walk.increments(logarithms)) for walk in self.walks]

    def residuals(self, unit: np.ndarray) -> np.ndarray:
        """Of the data, then the scores in the priors, and then those of the walks."""
        scores = [
            self.box.scores(unit),
            *(x / step for x, step in zip(self._increments(unit), self.steps, strict=True)),
        ]
        own = misfit.residuals(self.observations, self._predicted(unit), self.dispersion)
        return np.hstack([own, self.spread * np.vstack(scores).T])

    def _fit_the_noise(self, unit: np.ndarray, leverages: np.ndarray | None) -> np.ndarray:
        """With the `leverages` of the residuals, it allows for what the fit has absorbed. It gives all the sizes."""
        observations, fitted = self.observations, self._predicted(unit[:, None])
        own = misfit.residuals(observations, fitted)[0]
        of_the_data = np.zeros(len(own)) if leverages is None else leverages[: len(own)]
        if observations.loss == "negbin":
            self.dispersion = misfit.dispersions(observations, fitted, of_the_data)[:, 0]
        elif observations.loss not in COUNT_LOSSES and (self.box.priors or self.walks):
            self.spread = float(np.sqrt(own @ own / np.sum(1 - of_the_data)))
        if leverages is not None:
            first = len(own) + len(self.box.priors)
            for place, increments in enumerate(self._increments(unit[:, None])):
                freedom = np.sum(1 - leverages[first : (first := first + len(increments))])
                pull = self.steps[place] / spaces.MEAN_WALK_STEP - 1  # of its prior, on its logarithm
                self.steps[place] = np.clip(
                    np.sqrt(np.sum(increments**2) / max(freedom + pull, freedom / 4, 1e-9)), *spaces.WALK_STEPS
                )
        return np.hstack([[] if self.dispersion is None else self.dispersion, self.spread, self.steps])

    def fitted_from(self, unit: np.ndarray, ends: multistart.Ends | None) -> Optimum:
        from scipy.optimize import least_squares

        observations, jacobian = self.observations, partial(jacobian_at, self.residuals)
        # Along the ridges of a large fit, the last digits would take hundreds of iterations.
        least_gain, same_noise = (1e-10, 1e-3) if ends else (1e-14, 1e-5)
        noise = self._fit_the_noise(unit, None)
        for _ in range(_DISPERSION_ROUNDS):
            found = least_squares(
                lambda x: self.residuals(x[:, None])[0], unit, jacobian, (0, 1), xtol=1e-12, ftol=least_gain, gtol=None
            )
            unit, before = found.x, noise
            noise = self._fit_the_noise(unit, _leverages(found.jac) if self.walks else None)
            if np.allclose(before, noise, rtol=same_noise, atol=0):
                break
        fitted, slopes = self._predicted(unit[:, None]), jacobian(unit)
        own = misfit.residuals(observations, fitted, self.dispersion)[0]
        if self.dispersion is None:
            loss = float(misfit.loss(observations, fitted)[0])
        else:
            loss = float(misfit.negbin_loss(observations, fitted, self.dispersion[:, None])[0])
        spare = max(float(np.sum(1 - _leverages(slopes)[: len(own)])), 1) if self.walks else len(own) - len(unit)
        allowed = allowed_rise(self._variance(own, spare), spare)
        is_converged = bool(found.success or (ends and ends.reached > 1))
        return Optimum(
            self.box,
            unit,
            own,
            slopes,
            fitted,
            self.dispersion,
            loss,
            is_converged,
            self.residuals,
            spare,
            allowed,
            self.steps,
            ends,
        )

    def _variance(self, own: np.ndarray, spare: float) -> float:
        """Of a residual. A dispersion that is fitted with no allowance for the parameters makes it seem too small."""
        if self.observations.loss == "negbin":
            return 1 if self.observations.dispersion or self.walks else len(own) / spare
        return float(max(own @ own / spare, 1 if self.observations.loss == "poisson" else 0))


def _leverages(jacobian: np.ndarray) -> np.ndarray:
    """For each residual, the share of its own noise that the fit follows."""
    sizes = np.linalg.norm(jacobian, axis=0)
    directions, singular, _ = np.linalg.svd(jacobian / np.where(sizes > 0, sizes, 1), full_matrices=False)
    return np.asarray((directions[:, singular > 1e-6] ** 2).sum(axis=1))
