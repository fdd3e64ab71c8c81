"""Free parameters that time an event, beside a control. The adjoint needs those fixed, so they are searched apart."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from scenarios.errors import SweepError
from sweep.inference.box import Box
from sweep.inference.control import OptimalControl

_MOST = 3  # parameters. Each value that is tried is a whole control problem.
_TRIED_EACH, _MOST_EACH = 8, 60  # values for each, at first and then in the polish
_ACCURACY = 1e-3  # of a range. The cost is flat at its least, so that is about 1e-6 of the cost.


def best_times(solve: Callable[[np.ndarray], OptimalControl], box: Box) -> tuple[np.ndarray, OptimalControl]:
    """The best of an even spread, polished by Nelder and Mead's simplex."""
    from scipy.optimize import minimize

    if not (size := len(box.low)):
        return np.empty(0), solve(np.empty(0))
    if size > _MOST:
        raise SweepError(f"control: {size} free parameters time a change, and the limit is {_MOST}. Fix some.")
    tried: list[tuple[float, np.ndarray, OptimalControl]] = []

    def cost(unit: np.ndarray) -> float:
        """Any policy that meets the requirements comes before any other, and only the order counts."""
        values = box.values(unit[:, None])[:, 0]
        found = solve(values)
        tried.append((1e3 * (1 + found.miss) if found.miss else float(np.arcsinh(found.objective)), values, found))
        return tried[-1][0]

    spread = box.unit_of(box.spread(_TRIED_EACH * 2 ** (size - 1)).T)
    start = min(spread, key=cost)
    simplex = np.vstack([start, start + np.diag(np.where(start > 0.5, -1, 1) / _TRIED_EACH)])
    options = {"initial_simplex": simplex, "xatol": _ACCURACY, "fatol": np.inf, "maxfev": _MOST_EACH * size}
    polished = minimize(cost, start, method="Nelder-Mead", bounds=[(0, 1)] * size, options=options)
    _, values, found = min(tried, key=lambda each: each[0])
    return values, replace(found, converged=found.converged and bool(polished.success))
