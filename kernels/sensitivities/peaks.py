"""The derivatives of a highest value and of its time.

Where the quantity turns, it moves as it does at that fixed time. At an event it moves with the event.
"""

import math
from collections.abc import Mapping

from kernels.ir.arithmetic import equal, rate_of_change
from kernels.sensitivities.direction import Direction
from kernels.sensitivities.jumps import BEFORE, IDLE, IS_START, PHASE, Jumps
from scenarios.language.expr import TIME, ZERO, Expr, every, number, replace, symbol, where
from scenarios.model.event_times import SINCE

Values = dict[str, Expr]

_SAME = 1e-6  # how nearly two slopes must agree


def peak_key(name: str, of_time: bool = False) -> str:
    return f"@{'time of the peak' if of_time else 'peak'} {name}"


class MovingPeak:
    def __init__(self, name: str, expr: Expr, is_timed: bool, jumps: Jumps) -> None:
        self.jumps, self.expr = jumps, jumps.frozen(expr)
        self.keys = [peak_key(name), peak_key(name, of_time=True)][: 1 + is_timed]
        self._falls, self._slope = symbol(f"@falls {name}"), rate_of_change(self.expr, jumps.rates)
        self.watched = equal(self._slope < 0, self._falls)
        tangents = (each.name(key) for each in jumps.directions for key in self.keys)
        self.registers = dict.fromkeys([self._falls.name, *self.keys, *tangents], ZERO)
        self.registers[self.keys[0]] = number(-math.inf)

    def _if_higher(self, expr: Expr, slopes: Mapping[Direction, list[Expr]], *conditions: Expr) -> Values:
        """`slopes` are those of the value and of its time."""
        values = dict(zip(self.keys, (expr, TIME), strict=False))
        for each, own in slopes.items():
            values |= zip(map(each.name, self.keys), own, strict=False)
        is_higher = every([*conditions, expr > symbol(self.keys[0])])
        return {name: where(is_higher, value, symbol(name)) for name, value in values.items()}

    def turning(self) -> tuple[Expr, Values]:
        """The condition and the values of a rule that comes before any event is opened."""
        expr, slope = replace([self.expr, self._slope], {SINCE: BEFORE})
        bend = rate_of_change(slope, self.jumps.old_rates)
        slopes = {each: [*each.of([expr]), -each.of([slope])[0] / bend] for each in self.jumps.directions}
        has_turned = every([equal(PHASE, IDLE), 1 - IS_START, 1 - equal(slope < 0, self._falls)])
        return has_turned, self._if_higher(expr, slopes, slope < 0) | {self._falls.name: slope < 0}

    def _at_the_event(self, expr: Expr, *conditions: Expr) -> Values:
        slopes = {x: [*x.of([expr], self.jumps.with_the_event(x)), x.shift] for x in self.jumps.directions}
        return self._if_higher(expr, slopes, *conditions)

    def before_the_event(self) -> Values:
        return self._at_the_event(replace([self.expr], {SINCE: BEFORE})[0], 1 - IS_START)

    def after_the_event(self) -> Values:
        return self._at_the_event(self.expr) | {self._falls.name: self._slope < 0}

    def at_the_end(self) -> Values:
        """A quantity that stays level at its peak, as one that is 0 throughout does, could rise or fall from there."""
        slopes = {each: [*each.of([self.expr]), ZERO] for each in self.jumps.directions}
        values, is_level = self._if_higher(self.expr, slopes), equal(self.expr, symbol(self.keys[0]))
        for each, (slope, _) in slopes.items():
            parts = abs(slope - each.variable(self.keys[0])) > _SAME * (abs(slope) + abs(self.expr))
            values |= {x: where(every([is_level, parts]), math.nan, values[x]) for x in map(each.name, self.keys)}
        return values
