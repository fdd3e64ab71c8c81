"""The events of a random run's flows, and the faults that end one.

Each flow has a Poisson process of rate 1 for its own, which it goes through at its own rate (Anderson 2007, Journal of
Chemical Physics 127:214107). The gaps between its events are the same numbers under every policy.
"""

import itertools
from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np

from kernels.ir.arithmetic import equal
from kernels.methods.variates import exponential
from kernels.system import ReturnCode, System
from scenarios.language.algebra import magnitudes
from scenarios.language.arrays import constant
from scenarios.language.expr import ZERO, Expr, every, larger, put_in, some, symbol, where
from scenarios.model.event_counts import events_of

_ROUNDING = 1e-12  # of a rate's terms, by which their sum may be below 0


def after_events(system: System, counts: Sequence[Expr]) -> dict[str, Expr]:
    """The states that change, after so many events of each flow."""
    effects = put_in(system.effects.values(), {events_of(place).name: x for place, x in enumerate(counts)})
    return {name: symbol(name) + effect for name, effect in zip(system.effects, effects, strict=True)}


def negative_rates(system: System) -> list[Expr]:
    """For each flow, the condition that it has one."""
    return [every([flow.is_possible, flow.rate < -_ROUNDING * magnitudes([flow.rate])[0]]) for flow in system.flows]


def fault_of_rates(system: System) -> Expr:
    """A return code, which is 0 if all are sound."""
    is_undefined = (1 - equal(flow.possible_rate, flow.possible_rate) for flow in system.flows)
    is_negative = some(map(system.sizes.highest, negative_rates(system)))
    return where(
        is_negative, ReturnCode.NEGATIVE_RATE, some(map(system.sizes.highest, is_undefined)) * ReturnCode.STUCK
    )


class PoissonProcesses:
    """One for each entry of each flow. Their numbers, from 1, are also their streams of random numbers."""

    def __init__(self, system: System) -> None:
        self.system = system
        firsts = itertools.accumulate((flow.size for flow in system.flows), initial=1)
        self.numbers = [
            constant(first + np.arange(flow.size)) for flow, first in zip(system.flows, firsts, strict=False)
        ]
        self.counts = [symbol(f"@count of flow {place + 1}") for place in range(len(system.flows))]

    @property
    def first_gaps(self) -> list[Expr]:
        return [exponential(number, 0) for number in self.numbers]

    def chosen(self, are_due: Sequence[Expr]) -> Expr:
        """The number of one that is due, or 0."""
        return self._largest([where(is_due, number, 0) for is_due, number in zip(are_due, self.numbers, strict=True)])

    def firing(self, chosen: Expr) -> list[Expr]:
        """For each flow, 1 in the entry that is chosen."""
        return [equal(number, chosen) for number in self.numbers]

    def next_gap(self, chosen: Expr) -> Expr:
        counts = [where(fires, count, 0) for fires, count in zip(self.firing(chosen), self.counts, strict=True)]
        return exponential(chosen, self._largest(counts) + 1)

    def after(self, chosen: Expr) -> Mapping[str, Expr]:
        """The states and the counts, after the event."""
        firing = self.firing(chosen)
        counts = {count.name: count + fires for count, fires in zip(self.counts, firing, strict=True)}
        return after_events(self.system, firing) | counts

    def _largest(self, values: Sequence[Expr]) -> Expr:
        return reduce(larger, map(self.system.sizes.highest, values), ZERO)
