"""How a model's rates depend on time: not at all, with a period, or in some other way."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from scenarios.errors import SweepError
from scenarios.language.algebra import collect, gradients, magnitudes
from scenarios.language.expr import (
    TIME,
    ZERO,
    Expr,
    apply,
    evaluator,
    names_in,
    replace,
    substitute,
    symbol,
    total,
    walk,
    where,
)
from scenarios.model.changes import SINCE, timeline
from scenarios.scenario import Scenario

SAMPLES = 96  # times in a period at which rates are averaged: exact for fewer harmonics than this
_MOST_CYCLES = 400  # of the fastest wave in the common period, which lets a week and a year combine
_WAVE = symbol("@wave")


@dataclass(frozen=True)
class Forcing:
    """The equations and new infections as functions of t, with the changes made by t = 0 and no later ones."""

    rates: dict[str, Expr]
    new_infections: dict[str, Expr]
    period: Expr | None
    switches_later: bool = False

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
    model = scenario.model
    equations = {name: model.equations[name] for name in names}
    lines = [timeline(exprs, scenario.changes, model.compartments) for exprs in (equations, model.new_infections)]
    rates, new_infections = (substitute(line.exprs, {SINCE.name: ZERO}) for line in lines)
    exprs = [*rates.values(), *new_infections.values()]
    if TIME.name not in names_in(exprs):
        return Forcing(rates, new_infections, None, switches_later=bool(lines[0].events))
    period = _common_period(_frequencies(exprs, model.compartments), values)
    if model.period is not None:
        _require_repeating(scenario, exprs, values)
        period = model.period if period is None else period
    return Forcing(rates, new_infections, period, bool(lines[0].events))


def _frequencies(exprs: Sequence[Expr], states: Sequence[str]) -> list[Expr]:
    """The ω of each sin or cos(ωt + φ), where φ may be a wave itself. Empty if t also appears in any other way."""
    waves: dict[Expr, Expr] = {}
    found = []
    for node in walk(exprs):
        if node.op in ("sin", "cos") and TIME.name in node.names:
            [angle] = replace(node.args, waves)
            slope = gradients([angle], [TIME.name])[0].get(TIME.name, ZERO)
            timed = (part for part in walk([angle]) if TIME.name in part.names and part.args)
            is_linear = all(part.op in ("add", "sub", "mul", "div", "neg") for part in timed)
            if is_linear and slope.names.isdisjoint({TIME.name, _WAVE.name, *states}):
                waves[node] = symbol(f"{_WAVE.name} {len(waves)}") * _WAVE
                found.append(abs(slope))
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
    assert model.period is not None
    period = evaluator([model.period])(values)[0]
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
