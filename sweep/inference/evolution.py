"""A global search, with each generation as one batch."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sweep.inference.box import Box

_POPULATION, _GENERATIONS = 256, 80


def lowest(costs: Callable[[np.ndarray], np.ndarray], box: Box, seed: int) -> tuple[np.ndarray, float]:
    """The best point that differential evolution finds, and its cost. `costs` takes a column for each point."""
    return min((_evolved(costs, each, seed) for each in box.searches()), key=lambda found: found[1])


def _evolved(costs: Callable[[np.ndarray], np.ndarray], box: Box, seed: int) -> tuple[np.ndarray, float]:
    from scipy.optimize import differential_evolution

    size = len(box.low)
    settings: dict[str, Any] = {"strategy": "rand1bin", "init": "sobol", "vectorized": True, "updating": "deferred"}
    found = differential_evolution(
        lambda unit: costs(box.values(unit)),
        [(0, 1)] * size,
        popsize=max(_POPULATION // size, 16),
        maxiter=_GENERATIONS,
        tol=1e-4,
        rng=seed,
        polish=False,
        **settings,
    )
    return box.values(found.x[:, None])[:, 0], float(found.fun)
