"""A scenario as the system that a kernel integrates."""

import dataclasses
import itertools
import math
from collections.abc import Mapping

from kernels.system import System
from scenarios.language.arrays import Sizes
from scenarios.language.expr import Expr, names_in, symbol, where
from scenarios.language.names import NOW, base_of
from scenarios.model.chains import is_hidden
from scenarios.model.event_times import SINCE
from scenarios.model.events import Timeline
from scenarios.model.rules import first_time
from scenarios.scenario import Scenario
from scenarios.scenario.outputs import EFFECTIVE
from scenarios.scenario.randomness import counts_of
from scenarios.scenario.summaries import SUMMARIES, Measure
from sweep.analysis.structure.undelayed import undelayed
from sweep.integration import misfit, summaries
from sweep.integration.delays import NumberedDelays
from sweep.integration.flows import by_chance, random_flows

_PULSE_STEPS = 8  # which cuts RK4's error within the pulse by 4,000


def system_of(scenario: Scenario, also_recorded: list[str]) -> tuple[System, Timeline]:
    assert scenario.time
    model, parts = scenario.model, _parts(scenario, also_recorded)
    parts = by_chance(scenario, parts) if scenario.random else parts
    firsts = summaries.followed(scenario.outputs, _variables(scenario), Measure.FIRST_TIME)
    delays = NumberedDelays(scenario, {**parts, "firsts": firsts})
    parts, firsts = {key: part for key, part in delays.parts.items() if key != "firsts"}, dict(delays.parts["firsts"])
    everything = {f"{part} {name}": expr for part, exprs in parts.items() for name, expr in exprs.items()}
    line = delays.events.timeline(everything, firsts)
    timed = {
        part: {name: (line.literal if part in ("series", "finals") else line.exprs)[f"{part} {name}"] for name in exprs}
        for part, exprs in parts.items()
    }
    lasting = tuple(event for event in line.events if event.names.isdisjoint({SINCE.name, *line.registers}))
    system = System(
        rates=timed["rates"],
        initial=scenario.initial,
        fixed=tuple(scenario.fixed),
        swept=tuple(scenario.grid.values),
        integrals=timed["integrals"],
        events=(*line.events, *delays.histories.events, *_within_pulses(lasting, scenario.time.step)),
        registers=line.registers,
        rules=line.rules,
        watched=line.watched,
        repeats=line.repeats or delays.histories.repeats,
        delays=delays.with_quantities(timed["delays"]),
        series=timed["series"],
        peaks=timed["peaks"],
        finals=timed["finals"] | {first_time(name).name: first_time(name) for name in firsts},
        nonnegative=tuple(name for name in model.compartments if name not in model.allow_negative),
        infected=tuple(name for name in undelayed(scenario).model.infected if name in model.equations),
        magnified=_minimised(scenario),
        precision="float64" if timed["delays"] else scenario.time.precision,  # float32 cannot tell its times apart
        lengths=scenario.sizes,
        system_math=scenario.time.step is not None,  # a step of the user's gives the same bits in every release
    )
    return _as_random(scenario, system, timed) if scenario.random else system, line


def _as_random(scenario: Scenario, system: System, timed: Mapping[str, Mapping[str, Expr]]) -> System:
    counts, flows = counts_of(scenario.model), random_flows(scenario, timed["flows"])
    totals = {misfit.integral(name): x for name, x in _variables(scenario).items()}
    lengths = {name: Sizes(scenario.sizes)(totals[name]) for name in system.rates if name in totals}
    return dataclasses.replace(
        system,
        flows=flows,
        effects=timed["effects"],
        counts=tuple(counts),
        nonnegative=tuple(name for name in system.nonnegative if name not in counts),
        infected=None,
        magnified=(),
        precision="float64",
        lengths={**system.lengths, **lengths} if system.lengths else {},
    )


def _parts(scenario: Scenario, also_recorded: list[str]) -> dict[str, Mapping[str, Expr]]:
    """The expressions of each field of the system, before interventions are written in."""
    model, outputs = scenario.model, scenario.outputs

    compared = [*misfit.series_needed(scenario), *(misfit.series_of(scenario, *x) for x in outputs.increases.values())]
    variables = _variables(scenario)
    totals = {name: variables[name] for name in variables if misfit.integral(name) in compared}
    totals |= summaries.followed(outputs, variables, Measure.INTEGRAL)
    places = {name: place for place, name in enumerate(model.variables)}
    integrals = {misfit.integral(name): totals[name] for name in sorted(totals, key=lambda name: places.get(name, 0))}
    quantities = variables | {name: symbol(name) for name in (*integrals, *filter(is_hidden, model.equations))}
    quantities |= {NOW + name: symbol(name) for name in scenario.events.changed}
    quantities |= {
        name: symbol(name)
        for name in (*scenario.parameters, *scenario.events.inputs)
        if name != EFFECTIVE or not outputs.effective
    }
    finals = summaries.followed(outputs, variables, Measure.FINAL) | {name: symbol(name) for name in integrals}
    recorded = [*outputs.trajectories, *compared, *also_recorded]
    entries = (name for name in recorded if name not in quantities and base_of(name) in quantities)
    quantities |= {name: scenario.scope.entry_of(quantities[base_of(name)], name) for name in entries}
    return {
        "rates": model.equations,
        "integrals": integrals,
        "series": {name: quantities[name] for name in recorded if name in quantities},
        "peaks": summaries.followed(outputs, variables, Measure.MAXIMUM, Measure.TIME_OF_MAXIMUM),
        "finals": {name: expr for name, expr in finals.items() if name not in model.equations},
    }


def _variables(scenario: Scenario) -> dict[str, Expr]:
    """With the parameters, and the single entries of a looped model's, that are summarised or observed."""
    outputs = scenario.outputs
    observed = scenario.observations.kinds.values() if scenario.observations else ()
    named = (name for _, name in (*outputs.summaries.values(), *outputs.increases.values(), *observed))
    return {name: scenario.quantity(name) for name in dict.fromkeys([*scenario.model.variables, *named])}


def _minimised(scenario: Scenario) -> tuple[str, ...]:
    """The names in quantities whose lowest values are wanted, which may lie at the bottom of a deep trough."""
    variables = _variables(scenario)
    kinds_and_names = scenario.outputs.summaries.values()
    return tuple(sorted(names_in(variables[name] for kind, name in kinds_and_names if SUMMARIES[kind].is_of_negative)))


def _within_pulses(events: tuple[Expr, ...], step: float | None) -> list[Expr]:
    """Further stops between two events that are less than a fixed step apart: so brief a change is a fast one."""
    inner = [
        where(abs(later - earlier) < step, earlier + (later - earlier) * (k / _PULSE_STEPS), math.inf)
        for earlier, later in itertools.pairwise(events)
        for k in range(1, _PULSE_STEPS)
        if step
    ]
    return [event for event in inner if event.value != math.inf]
