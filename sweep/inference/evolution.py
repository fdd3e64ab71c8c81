"""A global search, with each generation as one batch.

This is Storn and Price's differential evolution, rand/1/bin. scipy's breeds its members one at a time in Python, which
takes as long as the kernel does to run them.
"""

from collections.abc import Callable

import numpy as np

from sweep.inference.box import Box

Costs = Callable[[np.ndarray], np.ndarray]
_CROSSOVER = 0.7  # scipy's default
_WEIGHTS = 0.5, 1  # of a difference, drawn anew for each generation
_CONVERGED = 1e-4  # the spread of a population's costs, as a share of their mean


def differential_evolution(
    costs: Costs, box: Box, seed: int, population: int = 256, generations: int = 80
) -> tuple[np.ndarray, float]:
    """The best point that differential evolution finds, and its cost. `costs` takes a column for each point."""
    count = 2 ** int(np.ceil(np.log2(max(population, 16 * len(box.low)))))  # Sobol points come in powers of 2
    random = np.random.default_rng(seed)
    populations = [_Population(each, count, random) for each in box.searches()]
    for _ in range(1 + generations):
        if not (active := [each for each in populations if not each.has_converged]):
            break
        found = costs(np.hstack([each.box.values(each.trials) for each in active]))
        for each, own in zip(active, np.split(found, len(active)), strict=True):
            each.select(own)
            each.breed()
    return min((each.best for each in populations), key=lambda best: best[1])


class _Population:
    """Points of a box's unit cube, a column for each, and the trials that may replace them."""

    def __init__(self, box: Box, count: int, random: np.random.Generator) -> None:
        from scipy.stats import qmc

        self.box, self.random = box, random
        self.members = self.trials = qmc.Sobol(len(box.low), rng=random).random(count).T
        self.costs = np.full(count, np.inf)

    @property
    def has_converged(self) -> bool:
        return bool(np.isfinite(self.costs).all() and self.costs.std() <= _CONVERGED * abs(self.costs.mean()))

    @property
    def best(self) -> tuple[np.ndarray, float]:
        return self.box.values(self.members)[:, self.costs.argmin()], float(self.costs.min())

    def select(self, costs: np.ndarray) -> None:
        is_kept = costs <= self.costs  # a tie moves on, which carries a population across a plateau
        self.members, self.costs = np.where(is_kept, self.trials, self.members), np.where(is_kept, costs, self.costs)

    def breed(self) -> None:
        random, (size, count) = self.random, self.members.shape
        base, plus, minus = (self.members[:, others] for others in self._three_others())
        mutants = base + random.uniform(*_WEIGHTS) * (plus - minus)
        mutants = np.where((mutants < 0) | (mutants > 1), random.random((size, count)), mutants)
        is_crossed = random.random((size, count)) < _CROSSOVER
        is_crossed[random.integers(size, size=count), np.arange(count)] = True  # so that no trial is a copy
        self.trials = np.where(is_crossed, mutants, self.members)

    def _three_others(self) -> list[np.ndarray]:
        """For each member, the next three in a shuffled ring."""
        ring = self.random.permutation(len(self.costs))
        places = ring.argsort()
        return [ring[(places + ahead) % len(ring)] for ahead in (1, 2, 3)]
