"""The periodic parts of some expressions, and the time after which several of them come back together."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import reduce

import numpy as np

from scenarios.language.algebra import gradients
from scenarios.language.expr import (
    ONE,
    ZERO,
    Expr,
    apply,
    evaluator,
    floor,
    names_in,
    number,
    put_in,
    remainder,
    replace,
    smaller,
    some,
    symbol,
    walk,
    where,
)
from scenarios.language.operations import Trait, having

MOST_CYCLES = 1500  # of the fastest wave in a common period: weeks and a year of 365.25 days take 1,461
FEW_CYCLES = 24  # waves that come back together so soon are harmonics of one another
_SAME_RATIO = 1e-12  # a few thousand roundings, so that 0.1 and 0.3 are as 1 to 3
_CONVERGENTS = 10  # their denominators grow at least 2.4-fold, so the last is past MOST_CYCLES


@dataclass(frozen=True)
class Wave:
    """A frequency and its harmonics. In the expressions that were split into waves, `time` stands for its t."""

    time: Expr
    fastest: Expr  # the angular frequency of its highest harmonic
    cycles: int = 1  # of that one, in a period
    is_off: Expr = ZERO  # where an amplitude of 0 takes it out of the equations

    @property
    def period(self) -> Expr:
        """A wave that stands still has any period."""
        return where(apply("eq", self.fastest, 0), 1, 2 * math.pi * self.cycles / self.fastest)

    @property
    def is_still(self) -> Expr:
        return some([self.is_off, apply("eq", self.fastest, 0)])


def common_period(waves: Sequence[Wave]) -> Expr:
    """The shortest period of them all, or NaN where they have none.

    It is an expression, so that each point of a grid gets the period that it would get alone.
    """
    if len(waves) == 1:
        return waves[0].period
    period = ZERO  # while no wave moves
    for wave in waves:
        own = where(wave.period > 0, wave.period, math.nan)
        period = where(wave.is_still, period, where(apply("eq", period, 0), own, _least_common_multiple(period, own)))
    return where(apply("eq", period, 0), 1, where(cycles_in(period, waves) < MOST_CYCLES + 0.5, period, math.nan))


def cycles_in(period: Expr, waves: Sequence[Wave]) -> Expr:
    """Those of the fastest wave."""
    shortest = reduce(smaller, (where(wave.is_still, math.inf, wave.period / wave.cycles) for wave in waves))
    return period / shortest


def _least_common_multiple(a: Expr, b: Expr) -> Expr:
    """By the first convergent of the nearest-integer continued fraction of a/b that equals it to rounding."""
    ratio = rest = a / b
    numerators, denominators, candidates = (ZERO, ONE), (ONE, ZERO), []
    for _ in range(_CONVERGENTS):
        whole = floor(rest + 0.5)
        numerators = numerators[1], whole * numerators[1] + numerators[0]
        denominators = denominators[1], whole * denominators[1] + denominators[0]
        is_equal = abs(ratio * denominators[1] - numerators[1]) < _SAME_RATIO * abs(numerators[1])
        candidates.append((is_equal, abs(denominators[1]) * a))
        rest = 1 / (rest - whole)
    return reduce(lambda later, each: where(each[0], each[1], later), reversed(candidates), number(math.nan))


class WaveFinder:
    """Gives each wave a time of its own. `values` has every parameter at some points."""

    def __init__(self, values: Mapping[str, np.ndarray]) -> None:
        self.waves: list[Wave] = []
        # Frequencies are harmonics only if they stay so whatever the parameters are.
        random = np.random.default_rng(0)
        self._anywhere = {name: (np.ravel(row)[0] or 1) * random.uniform(0.7, 1.4, 4) for name, row in values.items()}

    def time_for(self, frequency: Expr) -> Expr:
        """That of the wave which has this angular frequency among its harmonics, if need be a new one."""
        for place, wave in enumerate(self.waves):
            if joined := self._joined(wave, frequency):
                self.waves[place] = joined
                return wave.time
        self.waves.append(Wave(symbol(f"@time {len(self.waves)}"), frequency))
        return self.waves[-1].time

    def _joined(self, wave: Wave, frequency: Expr) -> Wave | None:
        [ratios] = evaluator([frequency * wave.cycles / wave.fastest])(self._anywhere).reshape(1, -1)
        if not np.isfinite(ratios).all():
            return None
        simple = Fraction(float(ratios[0])).limit_denominator(FEW_CYCLES)
        own_cycles, new_cycles = wave.cycles * simple.denominator, simple.numerator
        if max(own_cycles, new_cycles) > FEW_CYCLES or not np.allclose(ratios, float(simple), _SAME_RATIO, atol=0):
            return None
        return (
            Wave(wave.time, frequency, new_cycles)
            if new_cycles > own_cycles
            else Wave(wave.time, wave.fastest, own_cycles)
        )

    def split(self, exprs: Mapping[str, Expr], time: Expr) -> dict[str, Expr]:
        """With `time` replaced in each cycle of ωt + φ, where φ may be a cycle itself. Any other use of it stays."""
        swaps: dict[Expr, Expr] = {}
        for node in walk(exprs.values()):
            if time.name in node.names and (cycle := _cycle(node)):
                angle, length, whole = replace([*cycle, node], swaps)
                slope = gradients([angle], [time.name])[0].get(time.name, ZERO)
                timed = (part for part in walk([angle]) if time.name in part.names and part.args)
                is_linear = all(part.op in ("add", "sub", "mul", "div", "neg") for part in timed)
                if is_linear and slope is not ZERO and names_in([slope, length]) <= self._anywhere.keys():
                    [swaps[node]] = put_in([whole], {time.name: self.time_for(abs(slope * (2 * math.pi / length)))})
        return dict(zip(exprs, replace(exprs.values(), swaps), strict=True))


def _cycle(node: Expr) -> tuple[Expr, Expr] | None:
    """The argument of a sin, a cos or a remainder, and by how much it must grow for the value to come back."""
    if node.op in having(Trait.WAVE):
        return node.args[0], number(2 * math.pi)
    if node.op == "sub" and node.args[1].op in ("mul", "floor"):
        whole, taken = node.args
        length = taken.args[0] if taken.op == "mul" else ONE
        return (whole, length) if remainder(whole, length) is node else None
    return None
