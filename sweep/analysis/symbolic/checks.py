"""The numerical analyses at random values of the parameters, which each formula must agree with."""

from collections.abc import Collection

import numpy as np

from scenarios.language.expr import names_in
from scenarios.model.events import SCALE
from sweep.analysis.equilibria.state_space import Regime
from sweep.analysis.structure.dynamics import Dynamics
from sweep.analysis.structure.rational import NoFormulaError

_FEWEST, _TOLERANCE = 3, 1e-6  # points, and the agreement at each
_INSTEAD_OF_ZERO = 0.05


class Neighbourhood:
    """The model with its parameters free to move. With `keeps_zeros`, those that are 0 stay so."""

    def __init__(self, own: Dynamics, keeps_zeros: bool) -> None:
        used = names_in([*own.all_rates.values(), *own.stated.values(), *own.initial.values()])
        names = [name for name in own.scenario.parameters if name in own.fixed and name in used]
        self.names = [name for name in names if own.fixed[name] or not keeps_zeros]
        self.zeros = [name for name in names if name not in self.names]
        self.constants = {name: x for name, x in own.fixed.items() if name.startswith(SCALE) or name in self.zeros}
        bounds = [own.scenario.parameters[name] for name in self.names]
        self._low, self._high = np.reshape([(each.min, each.max) for each in bounds], (-1, 2)).T[..., None]
        self.own = np.reshape([own.fixed[name] for name in self.names], (-1, 1))
        self.centre = np.clip(np.where(self.own == 0, _INSTEAD_OF_ZERO, self.own), self._low, self._high)
        self.regime = Regime(own.freeing(self.names).narrowed(self.centre))

    def points(self, count: int, reach: float, held: Collection[str]) -> np.ndarray:
        """Each parameter within that factor of its value, and within its bounds."""
        shares = np.random.default_rng(0).random((len(self.names), count))
        ends = np.clip(self.centre * [1 / reach, reach], self._low, self._high)
        with np.errstate(invalid="ignore"):
            points = ends[:, :1] * np.nan_to_num(ends[:, 1:] / ends[:, :1], nan=1) ** shares
        return np.where(np.isin(self.names, list(held))[:, None], self.centre, points)

    def named(self, points: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self.names, points, strict=True)) | {"@point": np.zeros(points.shape[1:])}


def require_agreement(found: np.ndarray, expected: np.ndarray, floor: np.ndarray | float = 0) -> None:
    """With a column for each point. Those at which the numerical analysis has no answer do not count."""
    is_known = np.isfinite(expected).all(axis=0)
    if is_known.sum() < min(_FEWEST, expected.shape[1]):
        raise NoFormulaError("it could not be checked at other values of the parameters")
    with np.errstate(invalid="ignore"):
        agrees = np.abs(found - expected) <= _TOLERANCE * (np.abs(expected) + floor)
    if not agrees[:, is_known].all():
        raise NoFormulaError("what was derived does not agree with the numerical result")
