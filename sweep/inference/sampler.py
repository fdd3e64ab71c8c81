"""Drawing from a density on the unit cube, with every step of all the walkers as one batch.

Sequential Monte Carlo brings walkers from all over the cube to the density, so that each mode gets some. They then run
as chains at the density itself until those have mixed. emcee makes the moves in both phases.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from scenarios.errors import SweepError
from sweep.inference.chains import Sampled, has_mixed, summarised
from sweep.inference.mixture import Mixture

LogDensity = Callable[[np.ndarray], np.ndarray]  # of points in rows; -inf outside the cube

_WALKERS, _WALKERS_EACH = 512, 64  # at the least, and for each dimension
_KEPT_SHARE = 0.5  # of the walkers, in effect, from one temperature to the next
_MOVED_SHARE, _MOST_MOVES = 0.85, 16  # at one temperature
_MOST_TEMPERATURES = 300  # only a bound, for a posterior that is nowhere near its prior
_WARM_UP, _FIRST_RUN = 8, 64  # steps
_POOL = 4096  # points that a mixture is fitted to
_JUDGED = 128  # steps of a long chain that are kept
_MOVE_SHARES = 0.85, 0.1, 0.05  # jumps, walks, and steps along the difference of two walkers


class _Ensemble:
    def __init__(self, density: LogDensity, dims: int, seed: int, advance: Callable[[float], None]) -> None:
        self.density, self.dims, self.advance = density, dims, advance
        self.size = max(_WALKERS, 2 ** (_WALKERS_EACH * dims - 1).bit_length())
        self.random = np.random.default_rng(seed)
        self.points, self.log_probabilities = np.empty((0, dims)), np.empty(0)

    def moving(self, pool: np.ndarray, power: float, steps: int) -> Iterator[np.ndarray]:
        """The walkers after each step at the density to a power. Proposals are shaped like the `pool`."""
        import emcee

        mixture = Mixture(pool, self.random)
        moves = emcee.moves.MHMove(mixture.jump), emcee.moves.MHMove(mixture.walk), emcee.moves.DEMove()
        sampler = emcee.EnsembleSampler(
            self.size,
            self.dims,
            lambda points: power * self.density(points),
            moves=list(zip(moves, _MOVE_SHARES, strict=True)),
            vectorize=True,
        )
        seeded = np.random.RandomState(self.random.integers(2**32)).get_state()
        start = emcee.State(self.points, power * self.log_probabilities, random_state=seeded)
        for state in sampler.sample(start, iterations=steps, store=False, skip_initial_state_check=True):
            self.points, self.log_probabilities = state.coords.copy(), state.log_prob / power
            yield self.points

    def temper(self, low: np.ndarray, high: np.ndarray) -> None:
        """From even over a box to the density, by way of its powers from 0 to 1."""
        from scipy.stats import qmc

        self.points = low + qmc.Sobol(self.dims, rng=self.random).random(self.size) * (high - low)
        self.log_probabilities, power = self.density(self.points), 0.0
        for _ in range(_MOST_TEMPERATURES):
            if power == 1 or not np.isfinite(self.log_probabilities).any():
                return
            rise = self._rise(1 - power)
            power = 1 if rise == 1 - power else power + rise
            self._resample(rise)
            before = self.points
            for points in self.moving(before, power, _MOST_MOVES):
                if (points != before).any(axis=1).mean() >= _MOVED_SHARE:
                    break
            self.advance(0.02)

    def _weights(self, rise: float) -> np.ndarray:
        weights = np.exp(rise * (self.log_probabilities - self.log_probabilities.max()))
        return np.asarray(weights / weights.sum())

    def _rise(self, most: float) -> float:
        """The rise of the power that leaves a set share of the walkers in effect."""
        from scipy.optimize import brentq

        wanted = _KEPT_SHARE * np.isfinite(self.log_probabilities).sum()

        def spare(log_rise: float) -> float:
            return float(1 / np.sum(self._weights(math.exp(log_rise)) ** 2) - wanted)

        if spare(math.log(most)) >= 0:
            return most
        return math.exp(brentq(spare, -700, math.log(most), xtol=1e-2)) if spare(-700) > 0 else math.exp(-700)

    def _resample(self, rise: float) -> None:
        """Systematically, which adds less noise than drawing each walker by itself."""
        edges = np.cumsum(self._weights(rise))
        chosen = np.searchsorted(edges / edges[-1], (np.arange(self.size) + self.random.random()) / self.size)
        self.points, self.log_probabilities = self.points[chosen], self.log_probabilities[chosen]

    def run(self, pool: np.ndarray, steps: int, every: int) -> np.ndarray:
        """By step and walker, the point and last its log density."""
        chains = []
        for step, points in enumerate(self.moving(pool, 1, steps)):
            if step % every == 0:
                chains.append(np.column_stack([points, self.log_probabilities]))
            self.advance(0.6 / _FIRST_RUN)
        return np.array(chains)

    def pool_of(self, chains: np.ndarray) -> np.ndarray:
        points = chains[..., : self.dims].reshape(-1, self.dims)
        return self.random.choice(points, min(len(points), max(_POOL, 4 * self.size)), replace=False)


def sample(
    density: LogDensity,
    peak: np.ndarray,
    reach: np.ndarray,
    count: int,
    most_steps: int,
    seed: int,
    advance: Callable[[float], None],
    values_of: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> Sampled:
    """`peak` is the highest point known, and most of its mode lies within `reach` of it.

    `advance` is told each share of the work that an easy density takes. `values_of` turns columns of the cube into
    the parameters, in whose scale the chains are kept and judged.
    """
    dims = len(peak)
    ensemble = _Ensemble(density, dims, seed, advance)
    ensemble.temper(np.zeros(dims), np.ones(dims))
    # The highest of the walkers in a mode is seldom more than half a unit for each dimension below its maximum.
    was_guided = not ensemble.log_probabilities.max() > density(peak[None])[0] - dims - 3
    if was_guided:
        ensemble.temper(np.maximum(peak - reach, 0), np.minimum(peak + reach, 1))
    if not np.isfinite(ensemble.log_probabilities).all():
        raise SweepError(
            "every scenario near the best fit was flagged, so there are no draws. Check it with `sweep run`."
        )
    slices = max(2, math.ceil(count / ensemble.size))
    chains, steps, was_interrupted = _mixed(ensemble, count, max(most_steps, slices), slices)
    found = summarised(chains, count, ensemble.random, values_of)
    return found._replace(steps=steps, was_guided=was_guided, was_interrupted=was_interrupted)


def _mixed(ensemble: _Ensemble, count: int, most_steps: int, slices: int) -> tuple[np.ndarray, int, bool]:
    """Chains that are lengthened until they are worth `count` draws, their steps, and whether Ctrl-C ended them.

    Each stretch has proposals that have learnt from the one before. The first quarter of the chains is left out.
    """
    stretch = ensemble.run(ensemble.points, _WARM_UP, 1)
    chains, steps, every, length = stretch[:0], 0, 1, min(max(_FIRST_RUN, 3 * slices), most_steps)
    late = chains
    try:
        while True:
            stretch = ensemble.run(ensemble.pool_of(stretch), length, every)
            chains, steps = np.concatenate([chains, stretch]), steps + length
            late = chains[min(len(chains) // 4 * (steps > length), len(chains) - slices) :]
            if steps >= most_steps or has_mixed(late[..., :-1], count):
                return late, steps, False
            if len(chains) >= 2 * max(_JUDGED, slices):
                chains, every = chains[::2], 2 * every
            length = min(steps, most_steps - steps)
    except KeyboardInterrupt:
        if not len(late):
            raise
        return late, steps, True
