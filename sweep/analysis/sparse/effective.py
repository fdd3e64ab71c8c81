"""Rt of a looped model. F x and V x are the true flows, as `reproduction/secants.py` explains."""

from collections.abc import Mapping

import numpy as np

from scenarios.language.arrays import Sizes, as_column
from scenarios.language.expr import TIME, ZERO, Expr, names_in, put_in, replace
from scenarios.language.names import NOW
from scenarios.scenario import Scenario
from sweep.analysis.equilibria.splitting import held_denominators, transitions
from sweep.analysis.sparse.generations import SparseGenerations, linearised
from sweep.analysis.structure.looped import at_each_time


def flows_at_each_time(scenario: Scenario) -> tuple[list[str], list[Expr]] | None:
    """The infected, and F and then V times a vector. None unless the flows are linear but for their denominators."""
    rates, new_infections, _ = at_each_time(scenario)
    read = names_in([*rates.values(), *new_infections.values()])
    infected = [name for name in scenario.model.infected if name in read]
    flows = [*(new_infections.get(name, ZERO) for name in infected), *transitions(infected, rates, new_infections)]
    held = held_denominators(flows, infected)
    holding = replace(flows, held)
    nobody = dict.fromkeys(infected, ZERO)
    is_hidden = any(not rest.names.isdisjoint(x.name for x in held.values()) for rest in put_in(holding, nobody))
    products = linearised(holding, infected)
    if is_hidden or not names_in(products).isdisjoint(infected):
        return None
    return infected, put_in(products, {name.name: value for value, name in held.items()})


class SparseEffective:
    """The spectral radius of F V⁻¹ with the state and the parameters of each time."""

    def __init__(self, scenario: Scenario, infected: list[str], products: list[Expr]) -> None:
        recorded = at_each_time(scenario)[2]
        self.needs = [name for name in (*scenario.model.compartments, *recorded) if name in names_in(products)]
        self._grid, self._fixed = list(scenario.grid.values), {name: as_column(x) for name, x in scenario.fixed.items()}
        sizes = Sizes(scenario.sizes | {name: scenario.sizes.get(name.removeprefix(NOW), 1) for name in recorded})
        new, moves, varying = (
            products[: len(infected)],
            products[len(infected) :],
            [*self._grid, TIME.name, *self.needs],
        )
        self.generations = SparseGenerations(infected, new, moves, sizes, varying)

    def __call__(self, points: np.ndarray, times: np.ndarray, series: Mapping[str, np.ndarray]) -> np.ndarray:
        """A row for each point. `series` has the compartments in `needs` at the times."""
        found = np.full((points.shape[1], len(times)), np.nan)
        for place, stop in np.ndindex(found.shape):
            now = {name: np.reshape(series[name][place, ..., stop], (-1, 1)).astype(float) for name in self.needs}
            # A compartment that is used up may end a rounding below 0.
            now = {name: x if name.startswith(NOW) else np.abs(x) for name, x in now.items()}
            if all(np.isfinite(x).all() for x in now.values()):
                values = self._fixed | dict(zip(self._grid, points[:, place], strict=True)) | now
                found[place, stop] = self.generations.radius(values | {TIME.name: times[stop]})
        return found
