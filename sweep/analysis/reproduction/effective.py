"""Rt, the effective reproduction number along a trajectory."""

from collections.abc import Mapping

import numpy as np

from scenarios.language.expr import TIME, names_in, substitute, symbol
from scenarios.language.names import NOW
from scenarios.model.event_times import SINCE
from scenarios.scenario import Scenario
from sweep.analysis.reproduction.generations import Generations
from sweep.analysis.reproduction.secants import Secants
from sweep.analysis.structure.dynamics import Dynamics, flat
from sweep.numerics.linear import batches


class Effective:
    """The spectral radius of F V⁻¹ with the state and the parameters of each time."""

    def __init__(self, scenario: Scenario) -> None:
        dynamics, model = Dynamics(scenario), scenario.model
        events = scenario.events
        # Values that only the run knows are recorded beside the compartments.
        recorded = {name: symbol(NOW + name) for name in events.changed if events.needs_memory}
        now = events.with_derived(
            (recorded or substitute(events.changed, {SINCE.name: TIME})) | events.inputs_at(TIME, TIME)
        )
        rates = substitute({name: model.equations[name] for name in model.compartments}, now)
        new_infections = substitute(model.new_infections, now)
        read = names_in([*rates.values(), *new_infections.values()])
        infected = [name for name in model.infected if name in read]
        secants = Secants(infected, rates, new_infections, dynamics.at_any_time)
        F, V = secants.F, secants.V
        used = names_in({*flat(F), *flat(V)})
        self.needs = [name for name in (*model.compartments, *(x.name for x in recorded.values())) if name in used]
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
