"""The parts of a system that a random run has in place of its equations."""

from collections.abc import Mapping

import numpy as np

from kernels.system import RandomFlow, Source
from scenarios.language.arrays import Sizes, added_up, indices
from scenarios.language.expr import ZERO, Expr, names_in
from scenarios.model.event_counts import EventCounts, events_of
from scenarios.model.flows import Flow
from scenarios.scenario import Scenario
from scenarios.scenario.randomness import counts_of

Parts = dict[str, Mapping[str, Expr]]


def by_chance(scenario: Scenario, parts: Parts) -> Parts:
    """Totals become states too, since events add to them."""
    model, counting = scenario.model, EventCounts(scenario.model, Sizes(scenario.sizes))
    rates, effects = dict.fromkeys(counts_of(model), ZERO), dict[str, Expr]()
    for place, flow in enumerate(counting.flows):
        for (name, change), entries in zip(flow.stoichiometry, _entries(flow), strict=True):
            events = added_up(events_of(place), entries, model.scope.size(name))
            effects[name] = effects.get(name, ZERO) + change * events
    read = names_in(model.equations.values())
    for name, rate in {**parts["rates"], **parts["integrals"]}.items():
        if name not in rates:
            # A term that feeds back may only look like the rate of a flow.
            rates[name], effects[name] = counting.split(rate, named_only=name in read)
    return {
        **parts,
        "rates": rates,
        "integrals": {},
        "finals": {name: expr for name, expr in parts["finals"].items() if name not in rates},
        "flows": dict(zip(map(str, range(len(counting.rates))), counting.rates, strict=True)),
        "effects": {name: effect for name, effect in effects.items() if effect is not ZERO},
    }


def random_flows(scenario: Scenario, rates: Mapping[str, Expr]) -> tuple[RandomFlow, ...]:
    """With those rates, which have the interventions written in."""
    size_of, flows = scenario.model.scope.size, []
    for flow, rate in zip(scenario.model.flows_by_event, rates.values(), strict=True):
        ends = zip(flow.stoichiometry, _entries(flow), strict=True)
        sources = (Source(name, size_of(name), -change, indices(x)) for (name, change), x in ends if change < 0)
        flows.append(RandomFlow(rate, flow.size, tuple(sources)))
    return tuple(flows)


def _entries(flow: Flow) -> tuple[np.ndarray, ...]:
    return flow.entries or (np.zeros(1, int),) * len(flow.stoichiometry)
