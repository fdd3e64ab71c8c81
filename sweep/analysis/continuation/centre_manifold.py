"""The direction of the bifurcation at R0 = 1, from the coefficients of Castillo-Chavez and Song (2004).

With v and w the left and right null vectors of the Jacobian there, a = Σ v w w ∂²f/∂x∂x, and b is the same sum with the
parameter in place of one x. The infected entries of w add up to 1, and v·w = 1.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from scenarios.language.expr import names_in
from scenarios.model.chains import is_hidden
from sweep.analysis.continuation.field import Field
from sweep.analysis.equilibria.endemic import Endemic
from sweep.analysis.equilibria.state_space import Regime
from sweep.analysis.reproduction.r0 import RegimeR0
from sweep.analysis.structure.dynamics import flat

_MOST_TRIED, _DIFFERENCE = 24, 1e-5  # parameters; and the share by which one is moved to see the state follow it


class NoCoefficientsError(Exception):
    """The message completes "left out, since …"."""


@dataclass(frozen=True)
class CentreManifold:
    parameter: str
    value: float  # at which R0 is 1
    a: float  # NaN where epidemics burn out, and no branch leaves
    b: float
    direction: str | None  # "forward", "backward" or "degenerate"


def centre_manifold(own: RegimeR0, indices: Mapping[str, float], along: str | None) -> CentreManifold:
    """Unless it is named, the parameter is the strongest one of transmission that can bring R0 to 1."""
    if own.periodic:
        raise NoCoefficientsError("the rates or doses are periodic")
    others = names_in([*flat(own.splitting.V), *own.free.state.values(), *own.free.equations])
    strong = [name for name, index in indices.items() if name in own.dynamics.fixed and abs(index) > 1e-9]
    ranked = sorted(strong, key=lambda name: (indices[name] < 0, name in others, -round(abs(indices[name]), 9)))
    for name in [along] if along else ranked[:_MOST_TRIED]:
        regime = Regime(own.dynamics.freeing([name]))
        if (value := _threshold(regime, name)) is not None:
            return _coefficients(regime, name, value)
    raise NoCoefficientsError(f"{along or 'no single parameter'} {'cannot' if along else 'can'} bring R0 to 1")


def _threshold(regime: Regime, name: str) -> float | None:
    """That nearest to the parameter's own value, by ever finer scans."""
    parameter, radius = regime.dynamics.scenario.parameters[name], regime.part(RegimeR0)
    values = np.unique(np.clip((parameter.value or 1) * np.geomspace(1e-9, 1e9, 145), parameter.min, parameter.max))
    for _ in range(11):
        excess = radius(values[None]) - 1
        if not len(crossings := np.flatnonzero(excess[:-1] * excess[1:] <= 0)):
            return None
        first = crossings[np.abs(values[crossings] - parameter.value).argmin()]
        miss, values = abs(excess[first]), np.linspace(values[first], values[first + 1], 33)
    return float(values[0]) if miss < 1e-9 else None


def _coefficients(regime: Regime, name: str, value: float) -> CentreManifold:
    endemic = regime.part(Endemic)
    field, values = Field(endemic), value * (1 + _DIFFERENCE * np.array([[0, -1, 1]]))
    assert endemic.disease_free
    point, below, above = field.points(endemic.in_order(endemic.disease_free(values)), values).T
    matrix, infected = field.jacobian(point), field.is_infected
    lefts, sizes, rights = np.linalg.svd(matrix[infected][:, infected])
    if (len(sizes) > 1 and sizes[-2] < 1e-9 * sizes[0]) or matrix[infected][:, ~infected].any():
        raise NoCoefficientsError("the Jacobian at R0 = 1 has no simple eigenvalue of 0 among the infected")
    left, right = np.zeros((2, field.size))
    left[infected], right[infected] = lefts[:, -1], rights[-1]
    right /= right[[not is_hidden(each) for each in field.names]].sum() or right.sum()
    left /= left @ right
    if not endemic.burns_out:
        right[~infected] = -np.linalg.solve(matrix[~infected][:, ~infected], matrix[~infected] @ right)
    slopes = field.bending(point[:, None], left[:, None], right[:, None])[:, 0]
    # The disease-free state may move with the parameter.
    b = float(slopes @ (above - below) / (above[-1] - below[-1]))
    if endemic.burns_out:
        return CentreManifold(name, value, np.nan, b, None)
    terms = slopes[:-1] * right
    a = float(terms.sum()) if abs(terms.sum()) > 1e-9 * np.abs(terms).sum() else 0.0
    return CentreManifold(name, value, a, b, "backward" if a > 0 else "forward" if a < 0 else "degenerate")
