"""The free parameters of a fit as a target for gradients: in which scales, and under which priors.

A point has those parameters, then any dispersions that are fitted, and for sampling last the step of each random walk.
"""

from collections.abc import Sequence

import numpy as np

from scenarios.language.expr import Expr, total
from scenarios.language.functions import log, sqrt
from scenarios.scenario.observations import Observations
from sweep.inference.box import Box
from sweep.inference.free import Free
from sweep.inference.target import Likelihood, Target
from sweep.integration import counts

WALK_STEPS, FIRST_WALK_STEP = (0.01, 3.0), 0.3  # below 1% a rate is as good as constant
MEAN_WALK_STEP = 0.5
WALK_STEP_PRIOR = f"exponential with mean {MEAN_WALK_STEP}"
# A value that is so small in a range from 0 is searched by decades, down to that share of it.
_SMALL, _DEPTH = 1e-2, 1e-4
_SAMPLED_DEPTH = 1e-9  # of a best value, where a flat prior from 0 has no mass left
_SKEWED = "gamma", "lognormal", "beta"  # which may have a spike at 0


def dispersion_count(observations: Observations) -> int:
    return len(observations.values) if observations.loss == "negbin" and not observations.dispersion else 0


def _box(low: np.ndarray, high: np.ndarray, is_log: np.ndarray, others: Sequence[tuple[float, float]]) -> Box:
    lows, highs = np.reshape(others, (-1, 2)).T
    return Box(np.append(low, lows), np.append(high, highs), logarithmic=np.append(is_log, np.ones(len(lows), bool)))


def _walks(free: Free, values: Sequence[Expr], steps: Sequence[Expr | float]) -> Expr:
    logarithms = list(map(log, values))
    scores = (x / step for walk, step in zip(free.walks, steps, strict=True) for x in walk.increments(logarithms))
    return -0.5 * total(score * score for score in scores)


def to_search(likelihood: Likelihood, free: Free, observations: Observations) -> Target:
    """A plain range does not pull, and a walk has a usual step. The least squares that follow fit that."""
    (low, high), own = free.box_of_scores.ends.T, np.array(free.values)
    low = np.where((low == 0) & (own > 0) & (own < _SMALL * high), _DEPTH * own, low)
    is_log = (low > 0) & np.array([each.is_range or each.table.dist in _SKEWED for each in free.priors.values()])

    def prior(values: Sequence[Expr]) -> Expr:
        terms = zip(free.priors.values(), values, is_log, strict=False)
        pulls = (each.log_density_of(x) + (log(x) if by_log else 0) for each, x, by_log in terms if not each.is_range)
        return total(pulls) + _walks(free, values, [FIRST_WALK_STEP] * len(free.walks))

    return Target(likelihood, _box(low, high, is_log, [counts.DISPERSIONS] * dispersion_count(observations)), prior)


def to_sample(likelihood: Likelihood, free: Free, observations: Observations, box: Box, near: np.ndarray) -> Target:
    """`box` is that of the best fit. `near` has the lowest values that fit well while the others stay as they are.

    What is clear of 0 begins in its logarithm.
    """
    (low, high), dispersions = box.ends.T, dispersion_count(observations)
    is_skewed = np.array([each.table.dist in _SKEWED for each in free.priors.values()])
    is_range = np.array([each.is_range for each in free.priors.values()])
    is_log = is_skewed | (is_range & ((low > 0) | ((low == 0) & (near > 0))))
    low = np.where(is_log & (low == 0), np.where(is_skewed, 1e-300, _SAMPLED_DEPTH * near), low)
    whole = _box(low, high, is_log, [counts.DISPERSIONS] * dispersions + [WALK_STEPS] * len(free.walks))

    def prior(values: Sequence[Expr]) -> Expr:
        others = values[len(free.names) :]
        steps = others[dispersions:]
        terms = [each.log_density_of(x) for each, x in zip(free.priors.values(), values, strict=False)]
        terms += [-1 / sqrt(k) - 1.5 * log(k) for k in others[:dispersions]]  # as `Posterior` has it
        terms += [
            -x / MEAN_WALK_STEP - (len(walk.rows) - 1) * log(x) for walk, x in zip(free.walks, steps, strict=True)
        ]
        return total(terms) + _walks(free, values, steps)

    return Target(likelihood, whole, prior, is_sampled=True)
