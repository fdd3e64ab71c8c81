"""Newton's iteration, at many points at once. The caller solves the linear system, in the way that suits its matrix."""

from collections.abc import Callable

import numpy as np

RUNNING, CONVERGED, FAILED = 0.0, 1.0, 2.0  # verdicts. They are floats, so that a compiled formula can give them.

# From the parameters and the unknowns of some points, a column each, to their next iterates and a verdict on each.
Update = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def newton(update: Update, parameters: np.ndarray, start: np.ndarray, most_iterations: int) -> np.ndarray:
    """The root reached from each start, or NaN. A point drops out as soon as it has converged or failed."""
    roots, places, iterates = np.full(start.shape, np.nan), np.arange(start.shape[1]), start
    for _ in range(most_iterations):
        if not len(places):
            break
        iterates, verdicts = update(parameters, iterates)
        if verdicts.any():
            done, running = np.flatnonzero(verdicts == CONVERGED), np.flatnonzero(verdicts == RUNNING)
            roots[:, places[done]] = iterates.take(done, axis=1)
            parameters, iterates = parameters.take(running, axis=1), iterates.take(running, axis=1)
            places = places[running]
    return roots


def verdicts_on(steps: np.ndarray, tolerance: float, longest: float = np.inf) -> np.ndarray:
    """From the size of each point's step. What is left after one within the tolerance is about its square."""
    return np.where(steps <= tolerance, CONVERGED, np.where(steps < longest, RUNNING, FAILED))


def newton_at_one_point(
    step_from: Callable[[np.ndarray], np.ndarray | None],
    start: np.ndarray,
    scale: np.ndarray | float,
    tolerance: float,
    most_iterations: int,
    longest: float = np.inf,
) -> np.ndarray | None:
    """`step_from` gives the step in units of `scale`, or None where its matrix is singular."""

    def update(parameters: np.ndarray, iterates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if (step := step_from(iterates[:, 0])) is None:
            return iterates, np.array([FAILED])
        return iterates + (step * scale)[:, None], verdicts_on(np.abs(step).max(keepdims=True), tolerance, longest)

    root = newton(update, np.empty((0, 1)), start[:, None], most_iterations)[:, 0]
    return root if np.isfinite(root).all() else None
