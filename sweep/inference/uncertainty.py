"""How well data pin down fitted parameters, from the residuals and their Jacobian at the optimum."""

from collections.abc import Sequence

import numpy as np

_NO_EFFECT = 1e-7  # of the strongest parameter's effect
# Of the scaled Jacobian: within the error of its differences, and an interval 100 times too wide.
_SINGULAR, _NEARLY_SINGULAR = 1e-5, 1e-2

ASSUMPTIONS = {
    "squares": "errors are independent and normal, with one variance for all columns",
    "scaled": "errors are independent and normal, with a spread in proportion to each column's mean",
    "poisson": "counts are independent and Poisson, with the variance raised by any overdispersion found",
    "negbin": "counts are independent and negative binomial, with one dispersion for each column",
}


def allowed_rise(variance: float, spare: float) -> float:
    """In the sum of squares at the end of a 95% interval, from a residual's variance and its degrees of freedom."""
    from scipy import stats

    return float(stats.t.ppf(0.975, spare) ** 2 * variance)


def half_widths(jacobian: np.ndarray, allowed: float, names: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """Half of each 95% Wald interval, infinite for a parameter that the data leave open, and warnings about those."""
    effects = np.linalg.norm(jacobian, axis=0)
    acting = effects > _NO_EFFECT * effects.max()
    diagnostics = [
        f"{name} has no effect on what was observed, so its value means nothing."
        for name, acts in zip(names, acting, strict=True)
        if not acts
    ]
    halves = np.full(len(names), np.inf)
    if not acting.any():
        return halves, diagnostics
    _, singular, directions = np.linalg.svd(jacobian[:, acting] / effects[acting], full_matrices=False)
    determined = singular > _SINGULAR
    spread = np.linalg.norm(directions[determined] / singular[determined, None], axis=0) / effects[acting]
    is_open = (np.abs(directions[~determined]) > 1e-3).any(axis=0)
    halves[acting] = np.where(is_open, np.inf, np.sqrt(allowed) * spread)
    for size, direction in zip(singular, directions, strict=True):
        if size < _NEARLY_SINGULAR:
            tangled = np.array(names)[acting][np.abs(direction) > 0.1]
            degree = "can hardly" if size > _SINGULAR else "cannot"
            diagnostics.append(
                f"the data {degree} tell {' and '.join(tangled)} apart: a change in one is undone by the rest. "
                "Fix one of them."
            )
    return halves, diagnostics


def assuming(is_profiled: bool, of_the_errors: str) -> str:
    wald = "The intervals assume that the model is right and near linear across them"
    profiled = "The intervals are of the profile likelihood. They assume that the model is right"
    return f"{profiled if is_profiled else wald}, and that {of_the_errors}."
