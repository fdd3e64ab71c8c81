"""How a model's rates depend on time: not at all, in waves that have periods, or in some other way."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scenarios.errors import SweepError
from scenarios.language.algebra import collect, magnitudes
from scenarios.language.expr import (
    ONE,
    TIME,
    ZERO,
    Expr,
    apply,
    evaluator,
    names_in,
    put_in,
    replace,
    some,
    substitute,
    symbol,
    total,
    walk,
    where,
)
from scenarios.language.names import NOW
from scenarios.model.changes import Change
from scenarios.model.event_times import SINCE, with_event_times
from scenarios.scenario import Scenario
from sweep.analysis.structure.waves import FEW_CYCLES, Wave, WaveFinder, common_period, cycles_in

SAMPLES = 96  # times in a period at which rates are averaged: exact for fewer harmonics than this
_OFFSET = 0.4142  # of the gap between samples. It keeps them off round numbers, where switches tend to be.
_LATTICE = 1, 37, 17, 29, 11, 43, 23, 7  # coprime with SAMPLES, and no low multiples of them cancel
_MOST_AMPLITUDES = 64  # parameters that are tried for turning a wave off
_TIME_OF_CHANGES = symbol("@time of changes")
_NEW = "@new "  # before a compartment's name, its new infections


@dataclass(frozen=True)
class Forcing:
    """The equations and new infections with the changes made by t = 0 or repeated for ever.

    Each wave has its own time in them. If t appears in any other way there are no waves, and it stays t.
    """

    rates: dict[str, Expr]
    new_infections: dict[str, Expr]
    waves: tuple[Wave, ...] = ()
    doses: tuple[Change, ...] = ()  # those that come in every period
    dose_times: frozenset[str] = frozenset()  # of the waves that they are in
    switches_later: bool = False
    left_out: Mapping[str, str] = dataclasses.field(default_factory=dict)  # endless changes by key, with the reason

    @cached_property
    def period(self) -> Expr | None:
        """None without waves, and NaN at points where they never come back together."""
        return common_period(self.waves) if self.waves else None

    @property
    def drifts(self) -> bool:
        """Whether the rates vary in time, other than by switches at known times, and have no period."""
        return TIME.name in names_in(self.rates.values())

    @property
    def times(self) -> frozenset[str]:
        return frozenset(wave.time.name for wave in self.waves)

    def in_time(self, exprs: Mapping[str, Expr]) -> dict[str, Expr]:
        return substitute(exprs, dict.fromkeys(self.times, TIME))

    @cached_property
    def samples(self) -> list[dict[str, Expr]]:
        """The waves' times at moments that stand for all time.

        Waves that soon come back together keep in step. Others meet in every combination of phases, so they are sampled
        on a lattice of those, where even steps through a long period could fall in time with one of them.
        """
        assert self.period is not None
        in_step = ONE if len(self.waves) == 1 else cycles_in(self.period, self.waves) < FEW_CYCLES + 0.5
        return [
            {
                wave.time.name: where(
                    in_step,
                    self.period * ((count + _OFFSET) / SAMPLES),
                    wave.period * ((count * _LATTICE[place % len(_LATTICE)] % SAMPLES + _OFFSET) / SAMPLES),
                )
                for place, wave in enumerate(self.waves)
            }
            for count in range(SAMPLES)
        ]

    def averaged(self, exprs: Mapping[str, Expr]) -> dict[str, Expr]:
        """The mean over time. Only the coefficients that depend on it are sampled, so the rest stays small."""
        roots, times = collect(list(exprs.values()), self.rates), self.times

        def is_sampled(node: Expr) -> bool:
            return not times.isdisjoint(node.names) and not _is_linear(node, times)

        nodes = walk(roots, lambda node: times.isdisjoint(node.names) or is_sampled(node))
        means = {
            node: total(put_in([node], moment)[0] for moment in self.samples) / SAMPLES
            for node in filter(is_sampled, nodes)
        }
        return dict(zip(exprs, replace(roots, means), strict=True))


def _is_linear(node: Expr, times: frozenset[str]) -> bool:
    """Whether the node's mean is the same operation on its operands' means."""
    timed = [not times.isdisjoint(arg.names) for arg in node.args]
    return node.op in ("add", "sub", "neg") or (node.op, timed) in (
        ("mul", [True, False]),
        ("mul", [False, True]),
        ("div", [True, False]),
    )


def read_forcing(
    scenario: Scenario, names: Sequence[str], values: Mapping[str, np.ndarray], free: Collection[str]
) -> Forcing:
    """The forcing of the named compartments.

    `values` holds every parameter at some points of the grid, and those that are `free` vary besides the grid's.
    """
    events, model = scenario.events, scenario.model
    exprs = {name: model.equations[name] for name in names}
    exprs |= {_NEW + name: rate for name, rate in model.new_infections.items()}
    acting = [change for change in events.endless if _acts_on(change, exprs, scenario)]
    left_out = _unusable(acting, names, scenario)
    cycling = [change for change in acting if change.key not in left_out]
    found = _forcing(scenario, exprs, values, cycling)
    if found.drifts:
        left_out |= {change.key: "the equations also depend on t in a way that has no period" for change in cycling}
        found = _forcing(scenario, exprs, values, []) if cycling else found
    elif found.waves:
        found = _with_amplitudes(found, scenario, free)
    is_periodic = bool(found.waves) and len(events.endless) == len(events.changes) and not (events.inputs or left_out)
    switches_later = found.switches_later or (bool(events) and not is_periodic)
    return dataclasses.replace(found, switches_later=switches_later, left_out=left_out)


def _acts_on(change: Change, exprs: Mapping[str, Expr], scenario: Scenario) -> bool:
    """Whether the expressions, or a dose to their compartments, can notice it."""
    doses = (x for each in scenario.changes for name, x in each.doses.items() if name in exprs)
    read = {name.removeprefix(NOW) for name in names_in([*exprs.values(), *doses])}
    for name, each in reversed(list(scenario.events.derived.items())):
        read |= each.formula.names if name in read else set()
    return not (read.isdisjoint(change.values) and exprs.keys().isdisjoint(change.doses))


def _unusable(changes: Sequence[Change], names: Sequence[str], scenario: Scenario) -> dict[str, str]:
    """By key, why there is no disease-free cycle that could go through a change."""
    events, infected = scenario.events, scenario.model.infected
    reasons = {
        change.key: "its values depend on t, a compartment or now()"
        for change in changes
        if not events.is_of_parameters(change)
    }
    for change in events.in_the_long_run([change for change in changes if change.key not in reasons])[1]:
        idle = substitute(_among(change, names).doses, dict.fromkeys(infected, ZERO))
        if any(value is not ZERO for name, value in idle.items() if name in infected):
            reasons[change.key] = "it brings in cases"
        elif not names_in(idle.values()) <= {*names, *scenario.fixed, *scenario.grid.values}:
            reasons[change.key] = "its dose depends on t, or on a compartment that no equation reads"
    return reasons


def _among(change: Change, names: Collection[str]) -> Change:
    return dataclasses.replace(change, doses={name: value for name, value in change.doses.items() if name in names})


def _forcing(
    scenario: Scenario, exprs: Mapping[str, Expr], values: Mapping[str, np.ndarray], cycling: Sequence[Change]
) -> Forcing:
    parameters, all_doses = scenario.events.in_the_long_run(cycling)
    doses = tuple(dose for each in all_doses if (dose := _among(each, exprs)).doses)
    # A stated period speaks of the equations, so the t of the changes is kept apart from theirs.
    parameters = substitute(parameters, {TIME.name: _TIME_OF_CHANGES})
    line = with_event_times(substitute(exprs, parameters), scenario.model.equations, repeating=False)
    timed = substitute(line.exprs, {SINCE.name: ZERO})
    finder = WaveFinder(values)
    split = finder.split(timed, TIME)
    if scenario.model.period is not None and TIME.name in names_in(timed.values()):
        [stated] = put_in([scenario.model.period], scenario.events.originals)
        _require_repeating(scenario, stated, list(timed.values()), values)
        if len(finder.waves) != 1 or TIME.name in names_in(split.values()):
            finder = WaveFinder(values)
            split = substitute(timed, {TIME.name: finder.time_for(2 * math.pi / stated)})
    split = finder.split(split, _TIME_OF_CHANGES)
    dose_times = frozenset(finder.time_for(2 * math.pi / dose.every).name for dose in doses if dose.every is not None)
    drifts = not names_in(split.values()).isdisjoint({TIME.name, _TIME_OF_CHANGES.name})
    if drifts:
        split = substitute(timed, {_TIME_OF_CHANGES.name: TIME})
    rates = {name: rate for name, rate in split.items() if not name.startswith(_NEW)}
    new_infections = {name.removeprefix(_NEW): rate for name, rate in split.items() if name not in rates}
    found = Forcing(rates, new_infections, switches_later=bool(line.events))
    return (
        found if drifts else dataclasses.replace(found, waves=tuple(finder.waves), doses=doses, dose_times=dose_times)
    )


def _with_amplitudes(forcing: Forcing, scenario: Scenario, free: Collection[str]) -> Forcing:
    """With each wave off where a parameter that it is multiplied by is 0."""
    rates = list(forcing.rates.values())
    varying = {*free, *(name for name, values in scenario.grid.values.items() if not values.all())}
    zeros = {name: ONE for name, value in scenario.fixed.items() if not value}
    zeros |= {name: apply("eq", symbol(name), 0) for name in varying}
    tried = sorted(names_in(rates) & zeros.keys())[:_MOST_AMPLITUDES]
    left = {name: names_in(put_in(rates, {name: ZERO})) | forcing.dose_times for name in tried}
    waves = (
        dataclasses.replace(wave, is_off=some(zeros[name] for name in tried if wave.time.name not in left[name]))
        for wave in forcing.waves
    )
    return dataclasses.replace(forcing, waves=tuple(waves))


def _require_repeating(
    scenario: Scenario, stated: Expr, exprs: Sequence[Expr], values: Mapping[str, np.ndarray]
) -> None:
    model, random = scenario.model, np.random.default_rng(0)
    period = evaluator([stated])(values)[0]
    if not np.all(period > 0):
        raise SweepError(f"{model.source}: period: must be above 0, and is {np.min(period):g}.")
    states = dict(zip(model.compartments, random.uniform(0.5, 1, len(model.compartments)), strict=True))
    times = random.random((16, 1)) * period
    evaluate = evaluator([*exprs, *magnitudes(exprs)])
    known = {**values, **states, _TIME_OF_CHANGES.name: times}
    now, later = (evaluate(known | {TIME.name: times + shift}) for shift in (0, period))
    count = len(exprs)
    if (np.abs(now - later)[:count] > 1e-6 * (now + later)[count:]).any():
        raise SweepError(
            f"{model.source}: period: the equations do not repeat after {np.ravel(period)[0]:.10g}. Give the time "
            "after which they do, or remove the line."
        )
