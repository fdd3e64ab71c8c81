"""The rates of two compartments over their plane, and the equilibria in it.

Other compartments follow from what is conserved, or else are taken to be at rest. So the nullclines always cross at
the equilibria, but they are where trajectories turn only if none of the others is taken to be at rest.
"""

import numpy as np

from scenarios.errors import SweepError
from scenarios.language.algebra import jacobian
from scenarios.language.expr import Expr, names_in, symbol
from scenarios.model.chains import is_hidden
from sweep.analysis.equilibria.conservation import amount, laws_of
from sweep.analysis.equilibria.endemic import Endemic
from sweep.analysis.equilibria.state_space import StateSpace
from sweep.analysis.reproduction.r0 import RegimeR0
from sweep.analysis.structure.dynamics import NoR0Error, flat, stacked
from sweep.numerics.linear import solve_each

_MOST_STEPS, _CONVERGED = 30, 1e-10


class PhasePlane:
    """At one `point` of the state space's grid."""

    def __init__(self, space: StateSpace, pair: tuple[str, str], point: np.ndarray) -> None:
        self.pair, self.point = pair, point
        self.regime = next(space.split(point))[0]
        self.dynamics = dynamics = space.dynamics.at(point)
        equations = {name: rate for name, rate in dynamics.all_rates.items() if name not in pair}
        states, starts = {name: symbol(name) for name in dynamics.all_rates}, dynamics.scenario.initial
        conserved = set()
        for law in laws_of(dynamics, dynamics.all_rates).values():
            if members := [name for name in equations if name in law and name not in conserved]:
                conserved.add(members[-1])
                equations[members[-1]] = amount(law, states) - amount(law, starts)
        self.rates, self.equations = [dynamics.all_rates[name] for name in pair], dict[str, Expr]()
        while further := (names_in([*self.rates, *self.equations.values()]) & equations.keys()) - self.equations.keys():
            self.equations |= {name: x for name, x in equations.items() if name in further}
        at_rest = [name for name in equations if name in self.equations and name not in conserved]
        self.at_rest = list(dict.fromkeys("the delays" if is_hidden(name) else name for name in at_rest))

    def rates_at(self, places: np.ndarray) -> np.ndarray:
        """NaN where the other compartments have no values, or negative ones."""
        others, dynamics = list(self.equations), self.dynamics
        points = np.repeat(self.point, places.shape[1], axis=1)
        rest = self._solved(points, places) if others else np.empty((0, places.shape[1]))
        return dynamics.formulas(self.rates, [*self.pair, *others], 0)(points, places, rest)

    def _solved(self, points: np.ndarray, places: np.ndarray) -> np.ndarray:
        others, equations = list(self.equations), list(self.equations.values())
        exprs, size = [*equations, *flat(jacobian(equations, others))], len(others)
        function = self.dynamics.formulas(exprs, [*self.pair, *others], 0)
        scale = float(self.dynamics.population(self.point)[0, 0])
        values = np.full((size, places.shape[1]), scale / (size + 2))
        for _ in range(_MOST_STEPS):
            found = function(points, places, values)
            step = solve_each(stacked(found[size:], size), found[:size].T[..., None])[..., 0].T
            values -= step
            if not (is_moving := (np.abs(step) > _CONVERGED * (np.abs(values) + scale)).any(axis=0)).any():
                break
        is_bounded = np.array([name not in self.dynamics.scenario.model.allow_negative for name in others])
        return np.where(is_moving | (values[is_bounded] < -_CONVERGED * scale).any(axis=0), np.nan, values)

    def equilibria(self) -> list[tuple[float, float, bool]]:
        """Each with whether it is stable."""
        self.regime.require_no_fault()
        endemic, regime = self.regime.part(Endemic), self.regime
        at_start = [amount(law, regime.dynamics.initial) for law in regime.laws.values()]
        totals = self.dynamics.at_probes([*at_start, *(regime.totals[leader] for leader in regime.laws)])
        if not np.allclose(totals[: len(at_start)], totals[len(at_start) :], rtol=1e-4, atol=0):
            raise SweepError("they are those of another population than that of the start")
        try:
            radius = float(self.regime.part(RegimeR0).of_average_rates(self.point)[0])
        except NoR0Error:
            radius = np.nan
        states = endemic.every(self.point, radius)
        if endemic.disease_free:
            states = np.hstack([endemic.in_order(endemic.disease_free.every(self.point)), states])
        eigenvalues, stable = endemic.spectrum(np.repeat(self.point, states.shape[1], axis=1), states)
        across, up = (states[endemic.states.index(name)] for name in self.pair)
        is_known = np.isfinite(across + up) & np.isfinite(eigenvalues).any(axis=1)
        return list(zip(across[is_known].tolist(), up[is_known].tolist(), stable[is_known].tolist(), strict=True))
