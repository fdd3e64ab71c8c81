"""The pass from a random system whose rates move between its events to one that any adaptive method can run.

A flow's integrated rate is a state, and its next event is a trigger on that state. The counts are registers.
"""

import dataclasses

from kernels.events.flows import PoissonProcesses, negative_rates
from kernels.ir.variables import RETURN_CODE
from kernels.system import ReturnCode, System
from scenarios.language.expr import TIME, ZERO, every, names_in, number, some, symbol, where
from scenarios.model.rules import Rule


def is_still_between_events(system: System) -> bool:
    """Whether only totals move then, and at constant rates."""
    read = [*(flow.rate for flow in system.flows), *system.rates.values(), *system.peaks.values(), *system.watched]
    return names_in(read).isdisjoint({TIME.name, *system.continuous})


def with_integrated_hazards(system: System) -> System:
    processes, sizes, places = PoissonProcesses(system), system.sizes, range(1, len(system.flows) + 1)
    hazards = [symbol(f"@hazard of flow {place}") for place in places]
    levels = [symbol(f"@level of flow {place}") for place in places]
    are_due = [hazard >= level for hazard, level in zip(hazards, levels, strict=True)]
    chosen = processes.chosen(are_due)
    raised = {
        level.name: where(fires, level + processes.next_gap(chosen), level)
        for level, fires in zip(levels, processes.firing(chosen), strict=True)
    }
    are_negative = negative_rates(system)
    fails = every([some(map(sizes.highest, are_negative)), RETURN_CODE <= 0])
    rules = (
        Rule(some(map(sizes.highest, are_due)), {**processes.after(chosen), **raised}),
        *system.rules,
        Rule(fails, {RETURN_CODE.name: number(ReturnCode.NEGATIVE_RATE)}),
    )
    still = [name for name in system.rates if name not in system.continuous]
    registers = {name: system.initial.get(name, ZERO) for name in (*still, *(x.name for x in processes.counts))}
    registers |= {level.name: gap for level, gap in zip(levels, processes.first_gaps, strict=True)}
    rates = {hazard.name: flow.possible_rate for hazard, flow in zip(hazards, system.flows, strict=True)}
    lengths = {
        variable.name: flow.size
        for variables in (hazards, levels, processes.counts)
        for variable, flow in zip(variables, system.flows, strict=True)
    }
    return dataclasses.replace(
        system,
        rates={**system.continuous, **rates},
        registers={**system.registers, **registers},
        rules=rules,
        watched=(*system.watched, *are_due, *are_negative),
        finals={**system.finals, **{name: symbol(name) for name in still}},
        nonnegative=tuple(name for name in system.nonnegative if name not in still),
        lengths={**system.lengths, **lengths} if sizes else {},
        flows=(),
        effects={},
        counts=(),
    )
