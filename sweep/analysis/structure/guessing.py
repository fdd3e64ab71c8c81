"""Which compartments look infected, for a model that does not say."""

import numpy as np

from scenarios.language.algebra import jacobian
from scenarios.language.expr import evaluator
from scenarios.scenario import Scenario
from sweep.analysis.structure.dynamics import flat, picked


def likely_infected(scenario: Scenario) -> list[str]:
    """Those that drain a large compartment by meeting it, and all that lie on a cycle from there back to them."""
    rates, names = scenario.events.at_start(scenario.model.equations), list(scenario.model.compartments)
    values = {name: np.ravel(x)[0] for name, x in scenario.values_at(scenario.grid.probe(4)).items()}
    start = np.abs(evaluator(list(scenario.initial.values()))(values))
    derivatives = evaluator(flat(jacobian(list(rates.values()), names)))
    found = np.zeros(len(names), bool)
    for susceptible in np.argsort(-start, kind="stable")[: max(1, min(4, np.count_nonzero(start)))]:
        # The others are nearly empty, but not quite, so that ratios are defined.
        state = np.where(np.arange(len(names)) == susceptible, 1, 1e-9) * (start[susceptible] or 1)
        matrix = np.nan_to_num(derivatives(values | dict(zip(names, state, strict=True)))).reshape(len(names), -1)
        matrix[np.abs(matrix) < 1e-6 * np.abs(matrix).max(initial=0)] = 0
        is_other = np.arange(len(names)) != susceptible
        feeds = (matrix > 0) & is_other & is_other[:, None]
        for _ in names:
            feeds |= feeds.astype(float) @ feeds > 0
        drains = (matrix[susceptible] < 0) & is_other
        if not found[susceptible]:
            found |= (feeds & feeds.T)[:, drains].any(axis=1) | drains
    return picked(names, found)


def how_to_get_r0(scenario: Scenario) -> str:
    likely, source = likely_infected(scenario), scenario.model.source
    guess = f"{', '.join(likely)} look{'s' * (len(likely) == 1)} infected: " if likely else "Name the infected: "
    return f"{guess}`sweep convert {source} --infected {','.join(likely) or 'A,B'}` gives a model with an R0."
