"""Drawing from the posterior of a fit, by the sampler that suits it."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from scenarios.scenario import Scenario
from sweep.engine.progress import progress_bar
from sweep.inference import diagnostics, hamiltonian, sampler, spaces
from sweep.inference.batches import Predictor
from sweep.inference.chains import GOOD_R_HAT, Sampled
from sweep.inference.free import Free
from sweep.inference.noise import reported
from sweep.inference.observed import ObservedLikelihood
from sweep.inference.optimum import Optimum, costs_of, recorder_for, refined
from sweep.inference.posterior import DISPERSION_PRIOR, Posterior
from sweep.inference.uncertainty import half_widths
from sweep.studies.fitted import BANDS, Drawn

REPLICAS = 2000  # draws for the predictive bands, which leaves 50 beyond each edge
# The ensemble runs on unchecked solutions, and again on checked ones unless that moves no log density by this much.
_HARMLESS, _CHECKED = 0.01, 512
_GUIDED_REACH = 4  # half-widths of the best fit's intervals
GUIDED = "The chains were started at the best fit, so any other mode may be missing from the draws."


@contextlib.contextmanager
def creeping(total: int, is_shown: bool) -> Iterator[Callable[[float], None]]:
    """How long chains take to mix is not known beforehand, so the bar slows down as it nears its end."""
    work, shown = 0.0, 0

    def creep(share: float) -> None:
        nonlocal work, shown
        work += share
        reached = min(int(total * 2 / math.pi * math.atan(3 * work)), total - 1)
        advance(reached - shown)
        shown = reached

    with progress_bar(total, 0, is_shown, "draws") as advance:
        yield creep
        advance(total - shown)


def drawn_from(sampled: Sampled, priors: Mapping[str, str], replicas: Sequence[np.ndarray]) -> Drawn:
    """`priors` has the name of each row, and `replicas` the data of each stream."""
    names = list(priors)
    convergence: dict[str, Any] = {
        "converged": bool(sampled.r_hat.max() <= GOOD_R_HAT),
        "r_hat": dict(zip(names, sampled.r_hat.tolist(), strict=True)),
        "ess": dict(zip(names, sampled.effective_size.tolist(), strict=True)),
        "ess_tail": dict(zip(names, sampled.tail_size.tolist(), strict=True)),
        "draws": len(sampled.draws),
        "walkers": sampled.chains.shape[1],
        "steps": sampled.steps,
        "sampler": "ensemble" if sampled.divergences is None else "hamiltonian",
        "divergences": sampled.divergences,
    }
    bands = [np.quantile(rows, BANDS, axis=0) for rows in replicas]
    chains, values = (dict(zip(names, each, strict=True)) for each in (sampled.chains.T, sampled.values))
    return Drawn(values, dict(priors), convergence, bands, chains, sampled.log_density.T, sampled.was_interrupted)


class Drawing:
    """Sampling, with what is learnt on the way: diagnostics, notes, and perhaps a better optimum."""

    def __init__(self, base: Scenario, free: Free, optimum: Optimum, workers: int) -> None:
        assert base.time and base.observations
        self.base, self.free, self.optimum, self.observations = base, free, optimum, base.observations
        self.workers, self.dispersions = workers, spaces.dispersion_count(base.observations)
        typical = optimum.point[:, None] if optimum.ends else optimum.box.spread()
        self.posterior = Posterior(Predictor(base, free, typical, base.time.tolerance, workers), free, optimum.box)
        self.diagnostics, self.notes = list(diagnostics.of_the_noise(optimum, base.observations)), list[str]()

    @property
    def _priors(self) -> dict[str, str]:
        free, fitted = self.free, list(self.observations.values)[: self.dispersions]
        is_plain = len(fitted) == 1 and "dispersion" not in free.names
        priors = {name: str(each) for name, each in free.priors.items()}
        priors |= {
            free.names[row]: "random walk"
            for x in free.walks
            for row in x.rows
            if free.priors[free.names[row]].is_range
        }
        priors |= dict.fromkeys(
            ["dispersion"] if is_plain else (f"dispersion of {x}" for x in fitted), DISPERSION_PRIOR
        )
        return priors | {f"step of {walk.name}": spaces.WALK_STEP_PRIOR for walk in free.walks}

    @property
    def _best(self) -> np.ndarray:
        optimum = self.optimum
        return np.hstack([optimum.point, optimum.dispersion if self.dispersions else [], optimum.walk_steps])  # type: ignore[list-item]

    def run(self, count: int, steps: int, seed: int, is_shown: bool) -> Drawn:
        draw = self._by_gradients if self.optimum.ends else self._by_an_ensemble
        with creeping(count, is_shown) as creep:
            sampled = draw(count, steps, seed, creep)
        priors, own = self._priors, sampled.values[: len(self.free.names) + self.dispersions]
        self.diagnostics += diagnostics.of_the_mixing(sampled, list(priors), steps)
        self.diagnostics += diagnostics.of_the_reach(
            self.posterior.box.unit_of(own.T), self.posterior.box, list(priors)
        )
        self.notes += [GUIDED] if sampled.was_guided else []
        if not self.free.walks:
            self._take_any_better(own[: len(self.free.names), :REPLICAS])
        random = np.random.default_rng(seed)
        noise = self.posterior.noise(own, random)
        means = self.posterior.predictor(own[: len(self.free.names), np.arange(REPLICAS) % own.shape[1]])
        replicas = [reported(noise[name], rows, random, is_smooth=True) for name, rows in means.items()]
        return dataclasses.replace(drawn_from(sampled, priors, replicas), noise=noise)

    def _by_an_ensemble(self, count: int, steps: int, seed: int, creep: Callable[[float], None]) -> Sampled:
        posterior, optimum = self.posterior, self.optimum
        quick = Posterior(posterior.predictor.trusting(), self.free, optimum.box)
        halves, _ = half_widths(optimum.jacobian, optimum.allowed_rise, self.free.names)
        reach = np.append(np.clip(_GUIDED_REACH * halves, 1e-9, 1), np.ones(self.dispersions))
        peak = np.clip(posterior.box.unit_of(self._best), 1e-12, 1 - 1e-12)
        for density in (quick, posterior):
            sampled = sampler.sample(density, peak, reach, count, steps, seed, creep, posterior.box.values)
            checked = sampled.draws[:_CHECKED]
            if sampled.was_interrupted or np.abs(density(checked) - posterior(checked)).max() <= _HARMLESS:
                break
        if (share := quick.flagged / quick.tried) > 0.01:
            self.notes.append(f"{share:.0%} of the scenarios tried were flagged, and count as impossible.")
        return sampled

    def _by_gradients(self, count: int, steps: int, seed: int, creep: Callable[[float], None]) -> Sampled:
        """Some chains start where other searches ended nearly as well, so that R-hat shows it if those lie apart."""
        optimum, best = self.optimum, self._best
        assert optimum.ends is not None
        likelihood = ObservedLikelihood(recorder_for(self.base, self.free, optimum.point[:, None], self.workers))
        likelihood.use_the_adjoint()
        with np.errstate(divide="ignore"):
            reach = np.sqrt(optimum.allowed_rise) / np.linalg.norm(optimum.jacobian, axis=0)
        near = optimum.box.values(np.maximum(optimum.unit - reach, 0)[:, None])[:, 0]
        target = spaces.to_sample(likelihood, self.free, self.observations, optimum.box, near)
        starts = np.tile(best[:, None], optimum.ends.rivals.shape[1] + 1)
        starts[: len(optimum.ends.rivals), 1:] = optimum.ends.rivals
        return hamiltonian.sample(
            target, target.units(starts), range(len(self.free.names), target.size), count, steps, seed, creep
        )

    def _take_any_better(self, columns: np.ndarray) -> None:
        best, *costs = costs_of(self.posterior.predictor, self.free, np.column_stack([self.optimum.point, columns]))
        if min(costs) < best * (1 - 1e-4):  # the search had stopped at a lesser peak
            self.optimum = refined(self.base, self.free, columns[:, np.argmin(costs)], self.optimum.ends)
