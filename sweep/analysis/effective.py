"""Rt, the effective reproduction number along a trajectory."""

from collections.abc import Mapping

import numpy as np

from scenarios.language.algebra import gradients
from scenarios.language.expr import TIME, ZERO, Expr, names_in, replace, substitute, symbol, walk
from scenarios.language.parser import NOW
from scenarios.model.clock import SINCE
from scenarios.scenario import Scenario
from sweep.analysis.dynamics import Dynamics, flat
from sweep.analysis.generations import Generations
from sweep.analysis.linear import batches
from sweep.analysis.splitting import at_state, split, spread


class Effective:
    """The spectral radius of F V⁻¹ with the uninfected compartments and the parameters of each time."""

    def __init__(self, scenario: Scenario) -> None:
        dynamics, model = Dynamics(scenario), scenario.model
        agenda = scenario.agenda
        # Values that only the run knows are recorded beside the compartments.
        recorded = {name: symbol(NOW + name) for name in agenda.changed if agenda.needs_memory}
        now = agenda.with_derived(
            (recorded or substitute(agenda.changed, {SINCE.name: TIME})) | agenda.inputs_at(TIME, TIME)
        )
        rates = substitute({name: model.equations[name] for name in model.compartments}, now)
        new_infections = substitute(model.new_infections, now)
        read = names_in([*rates.values(), *new_infections.values()])
        infected = [name for name in model.infected if name in read]
        held = {name: symbol(f"@held {name}") for name in infected}
        swaps = _head_counts([*rates.values(), *new_infections.values()], held, model.compartments)
        rates, new_infections = (dict(zip(x, replace(x.values(), swaps), strict=True)) for x in (rates, new_infections))
        state = dict.fromkeys(infected, ZERO) | {value.name: symbol(name) for name, value in held.items()}
        F, V = (at_state(matrix, state) for matrix in split(infected, rates, new_infections))
        used = names_in({*flat(F), *flat(V)})
        self.needs = [name for name in (*model.compartments, *(x.name for x in recorded.values())) if name in used]
        dynamics.points *= len(scenario.time.saved()) if scenario.time else 1
        self.generations = Generations(
            dynamics, F, V, [TIME.name, *self.needs], spread(infected, new_infections, state)
        )

    def __call__(self, columns: np.ndarray, times: np.ndarray, series: Mapping[str, np.ndarray]) -> np.ndarray:
        """A row for each point. `series` has the compartments in `needs` at the times."""
        values = np.empty((columns.shape[1], len(times)))
        for batch in batches(len(values), len(times) * (len(columns) + len(self.needs) + 1)):
            # A compartment that is used up may end a rounding below 0.
            states = [
                (x if name.startswith(NOW) else np.abs(x)).ravel() for name in self.needs for x in [series[name][batch]]
            ]
            count = len(values[batch])
            inputs = np.vstack([np.repeat(columns[:, batch], len(times), axis=1), np.tile(times, count), *states])
            values[batch] = self.generations.radius(inputs).reshape(count, -1)
        return values


def _head_counts(exprs: list[Expr], held: Mapping[str, Expr], compartments: tuple[str, ...]) -> dict[Expr, Expr]:
    """Sums that count the uninfected by way of the infected, as S + I + R and N - I do, with the infected held.

    F and V are slopes at no infection. Such a sum is a property of the population, so it keeps its present value.
    """
    swaps = {}
    products = (node for node in walk(exprs) if node.op in ("mul", "div", "pow"))
    for node in {arg: None for product in products for arg in product.args if arg.op in ("add", "sub")}:
        slopes = gradients([node], compartments)[0]
        if slopes.keys().isdisjoint(held) or not names_in(slopes.values()).isdisjoint(compartments):
            continue
        [rest] = substitute({"": node}, dict.fromkeys(held, ZERO)).values()
        takes_out_infected = rest is not ZERO and any(slope.value < 0 for slope in slopes.values())
        if takes_out_infected or not slopes.keys() <= held.keys():
            [swaps[node]] = substitute({"": node}, held).values()
    return swaps
