"""Plain warnings about a fit and its draws."""

import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from scenarios.scenario.observations import Observations
from sweep.inference.box import Box
from sweep.inference.chains import GOOD_R_HAT, Sampled
from sweep.inference.free import Free
from sweep.inference.multistart import Ends
from sweep.inference.optimum import FAR_OUT, Optimum

_ENOUGH_DRAWS = 400  # the effective size that Vehtari et al. (2021) ask for
_EDGE, _AT_THE_EDGE = 0.02, 0.002  # of the range of a prior's scores, and of the draws
AT_AN_END = 1e-6  # of a range
_DIVERGING = 0.01  # of the paths
_OVERDISPERSED = 2  # times Poisson's variance
_TANGLED, _RELATED = 0.999, 0.9  # correlations of ranks


def of_the_search(ends: Ends) -> Iterator[str]:
    if ends.was_interrupted:
        yield "the search was interrupted, so this is only the best fit so far."
    elif ends.reached == 1:
        yield (
            f"only one of {len(ends.log_densities)} starts reached this fit, so a better one may exist. Try another "
            "--seed, or narrow the ranges."
        )


def of_the_optimum(optimum: Optimum, names: Sequence[str], observations: Observations) -> Iterator[str]:
    if not optimum.converged:
        yield "the search for the best fit has not converged. Narrow the ranges, or fix a parameter."
    yield from of_the_search(optimum.ends) if optimum.ends else ()
    for row, (name, place) in enumerate(zip(names, optimum.unit, strict=True)):
        if min(place, 1 - place) < AT_AN_END and row in optimum.box.priors:
            yield f"the data put {name} where its prior allows nothing, so the fit is held back. Widen that prior."
        elif min(place, 1 - place) < AT_AN_END:
            fix = f"Widen it: --free {name}=FROM:TO."
            yield f"{name} is at an end of its range, where its interval does not hold. {fix}"
    for name, (kind, quantity) in observations.kinds.items():
        is_known = ~np.isnan(observations.values[name])
        data, fitted = observations.values[name][is_known], optimum.fitted[name][0, is_known]
        has_passed = len(data) > 7 and data.max() > 0 and data[-max(2, len(data) // 8) :].max() < data.max() / 3
        is_said = any(name in diagnostic for diagnostic in observations.diagnostics)
        if has_passed and (np.diff(fitted) >= 0).all() and not is_said:
            fix = "Widen the ranges." if kind == "rise" else f"If {quantity} is a running total, use rise_{quantity}."
            yield f"the data for {name} fall, but the fitted {name} never falls. {fix}"


def of_the_priors(optimum: Optimum, names: Sequence[str]) -> Iterator[str]:
    for row, score in zip(optimum.box.priors, optimum.box.scores(optimum.unit[:, None])[:, 0], strict=True):
        if abs(score) > FAR_OUT:
            yield f"The data pull {names[row]} {abs(score):.2g} standard deviations out in its prior. Check that prior."


def of_the_mixing(sampled: Sampled, names: Sequence[str], most_steps: int) -> Iterator[str]:
    sizes = np.minimum(sampled.effective_size, sampled.tail_size)
    worst, fewest = int(sampled.r_hat.argmax()), int(sizes.argmin())
    fix = f"Raise --steps above {max(sampled.steps, most_steps):,}, narrow the ranges, or fix a parameter."
    if not sampled.r_hat[worst] <= GOOD_R_HAT:
        yield (
            f"the sampler has not converged: R-hat is {sampled.r_hat[worst]:.4g} for {names[worst]}, and should be "
            f"at most {GOOD_R_HAT}. Do not rely on the draws. {fix}"
        )
    elif sizes[fewest] < min(_ENOUGH_DRAWS, len(sampled.draws) / 2):
        yield f"the draws of {names[fewest]} count as only {sizes[fewest]:.0f} independent ones. {fix}"
    if (sampled.divergences or 0) > _DIVERGING * sampled.log_density.size:
        yield (
            f"{sampled.divergences:,} of the sampler's {sampled.log_density.size:,} paths diverged, so the draws may "
            "miss a narrow part of the posterior. Give the least known parameters priors, or fix one."
        )
    if sampled.was_interrupted:
        yield f"the sampling was interrupted after {sampled.steps:,} steps, and the draws are from those."


def of_the_reach(draws: np.ndarray, box: Box, names: Sequence[str]) -> Iterator[str]:
    for row in box.priors:
        if np.mean(np.abs(draws[:, row] - 0.5) > 0.5 - _EDGE) > _AT_THE_EDGE:
            yield f"the draws of {names[row]} reach the end of what was tried of its prior. Widen that prior."


def of_the_draws(free: Free, draws: Mapping[str, np.ndarray], said: Sequence[str]) -> Iterator[str]:
    """What the draws show beyond the diagnostics that are `said` already."""
    from scipy.stats import rankdata

    if len(next(iter(draws.values()))) < 50:
        return
    shares = {name: free.priors[name].share_below(np.quantile(draws[name], [0.025, 0.975])) for name in free.names}
    widths = {name: high - low for name, (low, high) in shares.items()}
    ranks = np.corrcoef([rankdata(draws[name]) for name in free.names])
    smoothed = {row for walk in free.walks for row in walk.rows}
    for (i, first), (j, second) in itertools.combinations(enumerate(free.names), 2):
        if {i, j} <= smoothed:  # it is their prior that ties them
            continue
        # A distribution is given so that the data need not pin its parameter down.
        is_open = any(widths[name] > 0.5 and free.priors[name].is_range for name in (first, second))
        is_said = any(f" {first} " in diagnostic and f" {second} " in diagnostic for diagnostic in said)
        if abs(ranks[i, j]) > (_RELATED if is_open else _TANGLED) and not is_said:
            yield (
                f"the data can hardly tell {first} and {second} apart: their draws have the correlation "
                f"{ranks[i, j]:.4g}. Use them only together, or fix one of them."
            )
    for name, width in widths.items():
        if (
            width > 0.9
            and free.priors[name].is_range
            and not any(diagnostic.startswith(f"{name} has no") for diagnostic in said)
        ):
            yield f"the data say little about {name}: its draws fill the range, so its interval is only the prior's."


def of_the_noise(optimum: Optimum, observations: Observations) -> Iterator[str]:
    variance = optimum.residuals @ optimum.residuals / optimum.spare
    if observations.loss == "poisson" and variance > max(_OVERDISPERSED, 1 + 4 * np.sqrt(2 / len(optimum.residuals))):
        yield (
            f"the counts vary {variance:.3g} times as much as Poisson counts would, so the draws are too close "
            "together. Use --loss negbin."
        )
