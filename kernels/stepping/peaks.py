"""The highest value of a quantity and its time, found between the steps."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import groupby

from kernels.methods import rk4
from kernels.phases import NOW, STEP, Phase, Statement, Vector, When, assign, fma, fused
from scenarios.language.algebra import gradients
from scenarios.language.expr import (
    ONE,
    TIME,
    ZERO,
    Expr,
    apply,
    every,
    larger,
    number,
    replace,
    symbol,
    total,
    walk,
    where,
)
from scenarios.language.operations import JUMPS

_X, _LOW, _HIGH, _TRIES = map(symbol, ("@peak x", "@peak low", "@peak high", "@peak tries"))
_CLOSE = 3e-4  # of a step. After a Newton step this short, the time is good to its square and the value to its cube.
_MOST_TRIES = 20
_SHORTEST_LOOP = 4
ANY_STATE = symbol("@state")  # the one at the place that a loop has reached


@dataclass(frozen=True)
class Peak:
    """The slots that follow one quantity. `before` and `after` are its values at the two ends of a step."""

    name: str
    expr: Expr
    places: range | None = None  # of the states, if it stands for each of them in turn

    def __getattr__(self, part: str) -> Expr:
        if part not in ("before", "slope_before", "after", "slope_after", "turned", "peak", "peak_time"):
            raise AttributeError(part)
        return Vector(part).each if self.places else symbol(f"@{part} {self.name}")

    def start(self) -> dict[Expr, Expr]:
        return {self.peak: number(-math.inf), self.peak_time: ZERO}

    def best_of(self, candidates: Iterable[tuple[Expr, Expr]]) -> dict[Expr, Expr]:
        """The peak and its time after seeing some values with their times."""
        best, when = self.peak, self.peak_time
        for value, time in candidates:
            best, when = where(value > best, value, best), where(value > best, time, when)
        return {self.peak: best, self.peak_time: when}


class FixedStepPeak(Peak):
    def touch(self) -> dict[Expr, Expr]:
        """See the present value, which need not be a turning point: at the start, the end and events."""
        [value] = replace([self.expr], {TIME: NOW})
        return self.best_of([(value, NOW)]) | {self.slope_after: ZERO}  # 0 counts as rising

    def track(
        self, rates: Mapping[str, Expr], ending: rk4.Ending, unless_idle: Callable[[Expr, Expr], Expr], has_kinks: bool
    ) -> dict[Expr, Expr]:
        """The step's two ends, and in the sign bit of `turned` whether the quantity has begun to fall.

        If it `has_kinks` between steps, the slope may turn there as well as within the step.
        """
        at_end = {symbol(name): ending.updates[name] for name in rates} | {TIME: TIME + STEP}
        first = fused({"": self.expr} | gradients([self.expr], [*rates, TIME.name])[0], rates)
        last = dict(zip(first, replace(first.values(), at_end), strict=True))

        def slope(partials: Mapping[str, Expr], slopes: list[Expr]) -> Expr:
            moving = (partials.get(name, ZERO) * rate for name, rate in zip(rates, slopes, strict=True))
            return total(moving) + partials.get(TIME.name, ZERO)

        slope_after = unless_idle(slope(last, ending.last_slopes), self.slope_after)
        turned = apply("turn", ZERO, self.slope_after, slope_after)
        if has_kinks:
            slope_before = unless_idle(slope(first, ending.first_slopes), self.slope_after)
            turned = apply("turn", apply("turn", ZERO, self.slope_after, slope_before), slope_before, slope_after)
        if any(node.op in JUMPS and not node.names.isdisjoint({*rates, TIME.name}) for node in walk([self.expr])):
            # A jump can make a peak with no change of slope, so every step is looked at.
            turned = apply("turn", turned, ZERO, where(STEP > 0, -1, 0))
        ends = {self.before: first[""], self.slope_before: slope(first, ending.first_slopes), self.after: last[""]}
        return ends | {self.slope_after: slope_after, self.turned: turned}

    def refine(self, length: Expr) -> Phase:
        first, last = length * self.slope_before, length * self.slope_after
        x, top = rk4.top_of_cubic(self.before, self.after - self.before, first, last)
        inside = where((first > 0) * (last < 0) * (x > 0), top, self.before)
        best = self.best_of([(self.before, TIME), (inside, TIME + x * length), (self.after, TIME + length)])
        return assign("Find the peak within the step", best, only=apply("has_turned", self.turned))


@dataclass(frozen=True)
class Ends:
    """A quantity at the two ends of a step, and how much it would change over the step at the slope of each."""

    before: Expr
    first: Expr
    after: Expr
    last: Expr


class DensePeak(Peak):
    """Found on a method's interpolant. `slack` is a gain too small to search for."""

    def has_turned(self, ends: Ends, slack: Expr) -> Expr:
        could_reach = larger(ends.before + ends.first, ends.after - ends.last)
        return every([ends.first >= 0, ends.last < 0, could_reach > self.peak + slack])

    def may_hide(self, ends: Ends, slack: Expr) -> Expr:
        """Whether a top and a dip may both lie within the step, whose ends then show neither.

        A quarter of the way along either tangent, a cubic that only rises or only falls has not passed its other end.
        """
        hidden = larger(fma(0.25, ends.first, ends.before), fma(-0.25, ends.last, ends.after))
        return every([ends.first * ends.last > 0, hidden > larger(self.peak, ends.after) + slack])

    def refine(self, ends: Ends, reach: Expr, along: Callable[[Expr, Expr], Expr]) -> Statement:
        """Newton's method on the slope, from the top of Hermite's cubic, with bisection where it would stray.

        `along(expr, x)` is an expression on the interpolant, and the step ends at x = `reach`.
        """
        guess = rk4.top_of_cubic(ends.before, ends.after - ends.before, ends.first, ends.last)[0]
        start = {_X: reach * where(guess > 0, guess, 0.5), _LOW: ZERO, _HIGH: reach, _TRIES: number(_MOST_TRIES)}
        value = along(self.expr, _X)
        slope = gradients([value], [_X.name])[0].get(_X.name, ZERO)
        bend = gradients([slope], [_X.name])[0].get(_X.name, ZERO)
        low, high, move = where(slope > 0, _X, _LOW), where(slope > 0, _HIGH, _X), -slope / bend
        is_inside = every([bend < 0, _X + move >= low, _X + move <= high])
        is_close = every([is_inside, abs(move) < _CLOSE])
        last_move = where(is_close, move, 0)
        top = fma(0.5 * slope, last_move, value), fma(_X + last_move, STEP, NOW)
        search = {_LOW: low, _HIGH: high, _X: where(is_inside, _X + move, 0.5 * (low + high))}
        search |= {_TRIES: where(is_close, 0, _TRIES - 1)}
        # Only the end of the search counts, so that the time is that of the top and not of a point that rounds higher.
        is_over = where(is_close, 1, _TRIES <= 1)
        search |= self.best_of([(where(is_over, top[0], -math.inf), top[1])])
        steps = When("", _TRIES > 0, [assign("", search)], repeats=True)
        return When("Find the peak within the step", self.turned > 0, [assign("", start), steps])


class DensePeaks:
    """All of a system's. Those of states that stand side by side share one loop, which keeps a large kernel short."""

    def __init__(self, exprs: Mapping[str, Expr], states: Sequence[str]) -> None:
        places = {place: name for place, name in enumerate(states) if exprs.get(name) is symbol(name)}
        runs = [[place for _, place in run] for _, run in groupby(enumerate(places), lambda pair: pair[1] - pair[0])]
        runs = [run for run in runs if len(run) >= _SHORTEST_LOOP]
        looped = {places[place]: place for run in runs for place in run}
        self._singles = [DensePeak(name, expr) for name, expr in exprs.items() if name not in looped]
        self._loops = [DensePeak("", ANY_STATE, range(run[0], run[-1] + 1)) for run in runs]
        self.rows = [
            Vector(part).at(looped[name]) if name in looped else getattr(DensePeak(name, expr), part)
            for part in ("peak", "peak_time")
            for name, expr in exprs.items()
        ]

    def __bool__(self) -> bool:
        return bool(self.rows)

    def statements(self, make: Callable[[DensePeak], Statement]) -> list[Statement]:
        return [*map(make, self._singles), *(When("", ONE, [make(peak)], over=peak.places) for peak in self._loops)]

    def assign(self, name: str, values: Callable[[DensePeak], Mapping[Expr, Expr]]) -> list[Statement]:
        together = assign(name, {slot: x for peak in self._singles for slot, x in values(peak).items()})
        return [together, *(When("", ONE, [assign(name, values(peak))], over=peak.places) for peak in self._loops)]

    def fold(self, slot: Expr, start: Expr, step: Callable[[Expr, DensePeak], Expr]) -> tuple[list[Statement], Expr]:
        """One value from all the peaks, after any statements that it needs."""
        value = reduce(step, self._singles, start)
        loops = [When("", ONE, [assign("", {slot: step(slot, peak)})], over=peak.places) for peak in self._loops]
        return ([assign("", {slot: value}), *loops], slot) if loops else ([], value)
