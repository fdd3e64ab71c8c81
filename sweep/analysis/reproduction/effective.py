"""Rt, the effective reproduction number along a trajectory."""

from collections.abc import Mapping
from typing import Protocol

import numpy as np

from scenarios.language.expr import TIME, names_in
from scenarios.language.names import NOW
from scenarios.scenario import Scenario
from sweep.analysis.reproduction.generations import Generations
from sweep.analysis.reproduction.secants import Secants
from sweep.analysis.structure.dynamics import Dynamics, flat
from sweep.analysis.structure.looped import at_each_time, sparse_form
from sweep.analysis.structure.undelayed import mean_delays, with_fixed_stays
from sweep.numerics.linear import batches


class EffectiveNumber(Protocol):
    needs: list[str]

    def __call__(self, points: np.ndarray, times: np.ndarray, series: Mapping[str, np.ndarray]) -> np.ndarray: ...


def effective_of(scenario: Scenario, is_looped: bool) -> EffectiveNumber:
    """Sparse matrices take whole arrays, which only a run that `is_looped` records."""
    if is_looped and (looped := sparse_form(scenario)):
        from sweep.analysis.sparse.effective import SparseEffective, flows_at_each_time  # scipy is slow to import

        if flows := flows_at_each_time(looped):
            return SparseEffective(looped, *flows)
    scenario.require_unrolled("Rt with flows that are not linear in the infected")
    return Effective(scenario)


class Effective:
    """The spectral radius of F V⁻¹ with the state and the parameters of each time."""

    def __init__(self, scenario: Scenario) -> None:
        dynamics = Dynamics(scenario)
        model, (rates, new_infections, recorded) = dynamics.scenario.model, at_each_time(dynamics.scenario)
        read = names_in([*rates.values(), *new_infections.values()])
        infected = [name for name in model.infected if name in read]
        secants = Secants(infected, rates, new_infections, dynamics.at_any_time)
        means = dynamics.at_start(mean_delays(model))
        F, V = secants.F, with_fixed_stays(secants.V, infected, means, dynamics.at_any_time)
        used = names_in({*flat(F), *flat(V)})
        self.needs = [name for name in (*model.compartments, *recorded) if name in used]
        dynamics.points *= len(scenario.time.saved()) if scenario.time else 1
        self.generations = Generations(dynamics, F, V, [TIME.name, *self.needs], secants.product)

    def __call__(self, points: np.ndarray, times: np.ndarray, series: Mapping[str, np.ndarray]) -> np.ndarray:
        """A row for each point. `series` has the compartments in `needs` at the times."""
        values = np.empty((points.shape[1], len(times)))
        for batch in batches(len(values), len(times) * (len(points) + len(self.needs) + 1)):
            # A compartment that is used up may end a rounding below 0.
            states = [
                (x if name.startswith(NOW) else np.abs(x)).ravel() for name in self.needs for x in [series[name][batch]]
            ]
            count = len(values[batch])
            inputs = np.vstack([np.repeat(points[:, batch], len(times), axis=1), np.tile(times, count), *states])
            values[batch] = self.generations.radius(inputs).reshape(count, -1)
        return values
