"""A global search, with each generation as one batch."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sweep.inference.box import Box

Costs = Callable[[np.ndarray], np.ndarray]


def lowest(costs: Costs, box: Box, seed: int, population: int = 256, generations: int = 80) -> tuple[np.ndarray, float]:
    """The best point that differential evolution finds, and its cost. `costs` takes a column for each point."""
    return min(
        (_evolved(costs, each, seed, population, generations) for each in box.searches()), key=lambda found: found[1]
    )


def _evolved(costs: Costs, box: Box, seed: int, population: int, generations: int) -> tuple[np.ndarray, float]:
    from scipy.optimize import differential_evolution

    size = len(box.low)
    settings: dict[str, Any] = {"strategy": "rand1bin", "init": "sobol", "vectorized": True, "updating": "deferred"}
    found = differential_evolution(
        lambda unit: costs(box.values(unit)),
        [(0, 1)] * size,
        popsize=max(population // size, 16),
        maxiter=generations,
        tol=1e-4,
        rng=seed,
        polish=False,
        **settings,
    )
    return box.values(found.x[:, None])[:, 0], float(found.fun)
