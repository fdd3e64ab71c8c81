"""The best fit: a global search, then least squares."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from scenarios.errors import SweepError
from scenarios.scenario import Scenario
from scenarios.scenario.observations import COUNT_LOSSES
from sweep.inference import evolution
from sweep.inference.batches import Predictor
from sweep.inference.box import Box
from sweep.inference.free import Free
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
    predictor = Predictor(base, free, free.box.spread(), _SEARCH_TOLERANCE, workers).trusting()

    def costs(points: np.ndarray) -> np.ndarray:
        return costs_of(predictor, free, points)

    def best_in(box: Box) -> np.ndarray:
        point, cost = evolution.differential_evolution(costs, box, seed)
        if not np.isfinite(cost):
            raise SweepError(f"{base.source}: every scenario tried was flagged. Check the ranges with `sweep run`.")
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
    return refined(base, free, point)


def refined(base: Scenario, free: Free, point: np.ndarray) -> Optimum:
    """The step and the scale are chosen again at the optimum, which the data may pull far into a prior's tail."""
    for count in range(_MOST_WIDENINGS):
        predictor = Predictor(base, free, point[:, None], _REFINE_TOLERANCE)
        box = free.box_of_scores.reaching(point).suited_to(point)
        optimum = _least_squares(predictor, box, box.unit_of(point))
        is_at_zero = (box.low == 0) & (optimum.unit < _DIFFERENCE)
        moves = box.scores_of(optimum.point[:, None]) - box.scores_of(point[:, None])
        point = np.where(is_at_zero, 0, optimum.point)
        if count and (np.abs(moves) < 1).all():
            break
    return optimum


def jacobian_at(residuals: Callable[[np.ndarray], np.ndarray], unit: np.ndarray) -> np.ndarray:
    _, found = finite_differences(lambda x: residuals(x).T, unit[:, None], _DIFFERENCE, _DIFFERENCE, bounds=(0, 1))
    return found[..., 0]


def _least_squares(predictor: Predictor, box: Box, unit: np.ndarray) -> Optimum:
    """The size of the noise is nearly independent of the means, so the two are fitted in turn."""
    from scipy.optimize import least_squares

    observations, has_priors = predictor.observations, bool(box.priors)

    def predicted(unit: np.ndarray) -> dict[str, np.ndarray]:
        return predictor.smoothly(box.values(unit))

    def noise_at(unit: np.ndarray) -> tuple[np.ndarray | None, float]:
        """The dispersions, and the spread of the residuals, against which a prior weighs."""
        fitted = predicted(unit[:, None])
        if observations.loss in COUNT_LOSSES:
            return misfit.dispersions(observations, fitted)[:, 0] if observations.loss == "negbin" else None, 1.0
        return None, float(np.sqrt(np.mean(misfit.residuals(observations, fitted) ** 2))) if has_priors else 1.0

    def residuals(unit: np.ndarray) -> np.ndarray:
        own = misfit.residuals(observations, predicted(unit), dispersion)
        return np.hstack([own, spread * box.scores(unit).T])

    jacobian = partial(jacobian_at, residuals)
    dispersion, spread = noise_at(unit)
    for _ in range(_DISPERSION_ROUNDS):
        found = least_squares(
            lambda unit: residuals(unit[:, None])[0], unit, jacobian, (0, 1), xtol=1e-12, ftol=1e-14, gtol=None
        )
        unit = found.x
        before = np.append([] if dispersion is None else dispersion, spread)
        dispersion, spread = noise_at(unit)
        if np.allclose(before, np.append([] if dispersion is None else dispersion, spread), rtol=1e-5, atol=0):
            break
    fitted = predicted(unit[:, None])
    loss = float(misfit.loss(observations, fitted)[0])
    own = misfit.residuals(observations, fitted, dispersion)[0]
    return Optimum(box, unit, own, jacobian(unit), fitted, dispersion, loss, bool(found.success), residuals)
