"""The rate at which a few infected would grow at the end of a run, under the rates in force then."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from scenarios.language.algebra import jacobian
from scenarios.language.expr import TIME, ZERO, Expr, number, substitute, symbol
from scenarios.language.names import NOW
from scenarios.model.event_times import SINCE, with_event_times
from sweep.analysis.equilibria.splitting import at_state
from sweep.analysis.structure.dynamics import Dynamics, flat, stacked
from sweep.analysis.structure.forcing import SAMPLES
from sweep.numerics.linear import batches, eigenvalues_each

_ROUNDING = 1e-9  # of the largest eigenvalue


class FinalGrowth:
    """`notes` are the values that a kernel must report at the end: those of the changed parameters and the inputs."""

    def __init__(self, dynamics: Dynamics, end: float) -> None:
        scenario, self.end = dynamics.scenario, end
        model, events = scenario.model, scenario.events
        moving = [*events.changed, *events.inputs]
        self.notes: list[Expr] = list(events.timeline({name: symbol(name) for name in moving}).exprs.values())
        final = events.with_derived({name: symbol(NOW + name) for name in moving})
        rates = substitute({name: model.equations[name] for name in model.infected}, final)
        rates = substitute(with_event_times(rates, model.equations, repeating=False).exprs, {SINCE.name: number(end)})
        derivatives = at_state(jacobian(list(rates.values()), model.infected), dict.fromkeys(model.infected, ZERO))
        self.compartments, self.size = model.compartments, len(model.infected)
        inputs = [*model.compartments, *(NOW + name for name in moving), TIME.name]
        self._derivatives = dynamics.formulas(flat(derivatives), inputs, repeats=0)

    def is_positive(
        self, points: np.ndarray, states: Mapping[str, np.ndarray], notes: np.ndarray, periods: np.ndarray
    ) -> np.ndarray:
        """Where there is a period, the rates are averaged over the last. A rate that is not finite counts as growth."""
        inputs = np.vstack([points, *(states[name] for name in self.compartments), notes])
        shares = (np.arange(SAMPLES) + 0.5) / SAMPLES if periods.any() else np.zeros(1)
        grows = np.empty(len(periods), bool)
        for batch in batches(len(grows), 4 * self.size**2):
            times = (self.end - share * periods[None, batch] for share in shares)
            mean = sum(self._derivatives(inputs[:, batch], time) for time in times) / len(shares)
            values = eigenvalues_each(stacked(np.asarray(mean), self.size))
            grows[batch] = ~(values.real.max(axis=1) <= _ROUNDING * np.abs(values).max(axis=1))
        return grows
