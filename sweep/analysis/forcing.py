"""How a model's rates depend on time: not at all, with a period, or in some other way."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from scenarios.errors import SweepError
from scenarios.language.algebra import collect, gradients, magnitudes
from scenarios.language.expr import (
    ONE,
    TIME,
    ZERO,
    Expr,
    apply,
    evaluator,
    names_in,
    number,
    put_in,
    remainder,
    replace,
    substitute,
    symbol,
    total,
    walk,
    where,
)
from scenarios.model.changes import Change
from scenarios.model.clock import SINCE, clocked
from scenarios.scenario import Scenario

SAMPLES = 96  # times in a period at which rates are averaged: exact for fewer harmonics than this
_MOST_CYCLES = 400  # of the fastest wave in the common period, which lets a week and a year combine
_WAVE = symbol("@wave")


@dataclass(frozen=True)
class Forcing:
    """The equations and new infections as functions of t, with the changes made by t = 0 or repeated for ever."""

    rates: dict[str, Expr]
    new_infections: dict[str, Expr]
    period: Expr | None
    switches_later: bool = False
    doses: tuple[Change, ...] = ()  # those that come in every period

    @property
    def drifts(self) -> bool:
        """Whether the rates vary in time, other than by switches at known times, and have no period."""
        return self.period is None and TIME.name in names_in(self.rates.values())

    def averaged(self, exprs: Mapping[str, Expr]) -> dict[str, Expr]:
        """The mean over a period. Only the coefficients that depend on time are sampled, so the rest stays small."""
        assert self.period is not None
        roots = collect(list(exprs.values()), self.rates)
        means: dict[Expr, Expr] = {}
        for node in walk(roots, lambda node: TIME.name not in node.names or not self._is_linear_in_time(node)):
            if TIME.name in node.names and not self._is_linear_in_time(node):
                samples = (replace([node], {TIME: self.period * share})[0] for share in self.shares())
                means[node] = total(samples) / SAMPLES
        return dict(zip(exprs, replace(roots, means), strict=True))

    def shares(self) -> list[float]:
        """Times as shares of the period. The offset keeps them off round numbers, where switches tend to be."""
        return [(count + 0.4142) / SAMPLES for count in range(SAMPLES)]

    @staticmethod
    def _is_linear_in_time(node: Expr) -> bool:
        """Whether the node's mean is the same operation on its operands' means."""
        timed = [TIME.name in arg.names for arg in node.args]
        return node.op in ("add", "sub", "neg") or (node.op, timed) in (
            ("mul", [True, False]),
            ("mul", [False, True]),
            ("div", [True, False]),
        )


def read_forcing(scenario: Scenario, names: Sequence[str], values: Mapping[str, np.ndarray]) -> Forcing:
    """The forcing of the named compartments. `values` holds every parameter at some points of the grid."""
    agenda, parameters, doses = scenario.agenda, *scenario.agenda.in_the_long_run()
    doses = [dose for each in doses if (dose := _among(each, names))]
    found = _forcing(scenario, names, values, parameters, doses)
    if agenda.endless and (found.period is None or not all(_spares_the_uninfected(d, names, scenario) for d in doses)):
        found = _forcing(scenario, names, values, agenda.starting_values, [])
    is_periodic = found.period is not None and len(agenda.endless) == len(agenda.changes) and not agenda.inputs
    return dataclasses.replace(found, switches_later=found.switches_later or (bool(agenda) and not is_periodic))


def _among(change: Change, names: Sequence[str]) -> Change | None:
    doses = {name: value for name, value in change.doses.items() if name in names}
    return dataclasses.replace(change, doses=doses) if doses else None


def _spares_the_uninfected(change: Change, names: Sequence[str], scenario: Scenario) -> bool:
    """Whether a disease-free cycle can go through it: it brings in no cases, and reads only what the equations do."""
    infected = scenario.model.infected
    idle = substitute(change.doses, dict.fromkeys(infected, ZERO))
    is_known = names_in(idle.values()) <= {*names, *scenario.fixed, *scenario.grid.values}
    return is_known and all(value is ZERO for name, value in idle.items() if name in infected)


def _forcing(
    scenario: Scenario,
    names: Sequence[str],
    values: Mapping[str, np.ndarray],
    parameters: Mapping[str, Expr],
    doses: Sequence[Change],
) -> Forcing:
    model, stated = scenario.model, _stated_period(scenario)
    tables = ({name: model.equations[name] for name in names}, model.new_infections)
    lines = [clocked(substitute(exprs, parameters), model.equations, repeating=False) for exprs in tables]
    rates, new_infections = (substitute(line.exprs, {SINCE.name: ZERO}) for line in lines)
    exprs = [*rates.values(), *new_infections.values()]
    is_timed = TIME.name in names_in(exprs)
    frequencies = _frequencies(exprs, model.compartments) if is_timed else []
    # A stated period speaks of the equations, and not of parameters that changes move in a cycle.
    is_stated = is_timed and stated is not None and TIME.name not in names_in(parameters.values())
    if is_stated:
        _require_repeating(scenario, exprs, values)
    beats = [2 * math.pi / dose.every for dose in doses if dose.every is not None]
    period = _common_period([*frequencies, *beats], values) if frequencies or not is_timed else None
    if period is None and is_stated and stated is not None:
        period = _common_period([2 * math.pi / stated, *beats], values) if beats else stated
    return Forcing(rates, new_infections, period, bool(lines[0].events), () if period is None else tuple(doses))


def _stated_period(scenario: Scenario) -> Expr | None:
    period = scenario.model.period
    return None if period is None else put_in([period], scenario.agenda.originals)[0]


def _cycle(node: Expr) -> tuple[Expr, Expr] | None:
    """The argument of a sin, a cos or a remainder, and by how much it must grow for the value to come back."""
    if node.op in ("sin", "cos"):
        return node.args[0], number(2 * math.pi)
    if node.op == "sub" and node.args[1].op in ("mul", "floor"):
        whole, taken = node.args
        length = taken.args[0] if taken.op == "mul" else ONE
        return (whole, length) if remainder(whole, length) is node else None
    return None


def _frequencies(exprs: Sequence[Expr], states: Sequence[str]) -> list[Expr]:
    """The ω of each cycle in ωt + φ, where φ may be a cycle itself. Empty if t also appears in any other way."""
    waves: dict[Expr, Expr] = {}
    found = []
    for node in walk(exprs):
        if TIME.name in node.names and (cycle := _cycle(node)):
            [angle], length = replace(cycle[:1], waves), cycle[1]
            slope = gradients([angle], [TIME.name])[0].get(TIME.name, ZERO)
            timed = (part for part in walk([angle]) if TIME.name in part.names and part.args)
            is_linear = all(part.op in ("add", "sub", "mul", "div", "neg") for part in timed)
            if is_linear and (slope.names | length.names).isdisjoint({TIME.name, _WAVE.name, *states}):
                waves[node] = symbol(f"{_WAVE.name} {len(waves)}") * _WAVE
                found.append(abs(slope * (2 * math.pi / length)))
    return [] if TIME.name in names_in(replace(exprs, waves)) else list(dict.fromkeys(found))


def _common_period(frequencies: list[Expr], values: Mapping[str, np.ndarray]) -> Expr | None:
    """The shortest period of all the waves, if their ratios are the same simple fractions at every point."""
    sampled = map(np.atleast_1d, evaluator(frequencies)(values))
    moving = [(frequency, row) for frequency, row in zip(frequencies, sampled, strict=True) if row.any()]
    if not moving:
        return None
    fastest, speeds = max(moving, key=lambda pair: np.nan_to_num(pair[1], posinf=0).max())
    usable, cycles = np.isfinite(speeds) & (speeds > 0), 1
    for _, row in moving:
        ratios = row[usable] / speeds[usable]
        if not len(ratios) or not np.isfinite(ratios).all():
            return None
        simple = Fraction(float(ratios[0])).limit_denominator(_MOST_CYCLES)
        cycles = math.lcm(cycles, simple.denominator)
        if cycles > _MOST_CYCLES or not np.allclose(ratios, float(simple), rtol=1e-12, atol=0):
            return None
    # A wave that stands still has any period.
    return where(apply("eq", fastest, 0), 1, 2 * math.pi * cycles / fastest)


def _require_repeating(scenario: Scenario, exprs: Sequence[Expr], values: Mapping[str, np.ndarray]) -> None:
    model, random = scenario.model, np.random.default_rng(0)
    stated = _stated_period(scenario)
    assert stated is not None
    period = evaluator([stated])(values)[0]
    if not np.all(period > 0):
        raise SweepError(f"{model.source}: period: must be above 0, and is {np.min(period):g}.")
    states = dict(zip(model.compartments, random.uniform(0.5, 1, len(model.compartments)), strict=True))
    times = random.random((16, 1)) * period
    evaluate = evaluator([*exprs, *magnitudes(exprs)])
    now, later = (evaluate({**values, **states, TIME.name: times + shift}) for shift in (0, period))
    count = len(exprs)
    if (np.abs(now - later)[:count] > 1e-6 * (now + later)[count:]).any():
        raise SweepError(
            f"{model.source}: period: the equations do not repeat after {np.ravel(period)[0]:.10g}. Give the time "
            "after which they do, or remove the line."
        )
