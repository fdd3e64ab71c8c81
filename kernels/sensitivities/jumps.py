"""What an event does to the sensitivities when its time moves with the parameters.

If that time moves at τ', the state just before it moves at s + f τ', where f is its rate. The rules act on that, and
afterwards f τ' is taken off again with the new rate (Galán, Feehery and Barton 1999). A known time has its own τ', and
for a switch at g = 0 it is -(∂g/∂p) / (dg/dt).

All this is written as further rules. Each switch is a register between them, so every method sees smooth rates.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from functools import reduce

from kernels.ir.arithmetic import equal, rate_of_change
from kernels.sensitivities.direction import Direction, by_cases, swapped
from kernels.system import System
from scenarios.language.algebra import magnitudes
from scenarios.language.expr import (
    TIME,
    ZERO,
    Expr,
    dependents,
    every,
    larger,
    number,
    replace,
    smaller,
    some,
    symbol,
    walk,
    where,
)
from scenarios.language.operations import JUMPS, KINKS
from scenarios.model.event_times import SINCE, with_event_times
from scenarios.model.rules import Rule

# The phases of an event: none in hand, its shift found, the model's rules being tried, and the switches set again.
PHASE, IDLE, OPENED, CHANGING, SETTLED = symbol("@phase"), *map(number, range(4))
BEFORE = symbol("@since before")  # SINCE as it was before the event in hand
IS_START = BEFORE < 0

_JUST_BEFORE_0, _NEVER = number(-1e-300), number(math.inf)
_SAME = 1e-6  # how nearly the shifts of two events at one time must agree, and a switch be at its root


class Jumps:
    """`continuous` are the events at which nothing jumps. `followed` are quantities whose corners count as events."""

    def __init__(
        self, system: System, directions: Sequence[Direction], continuous: Collection[Expr], followed: Sequence[Expr]
    ) -> None:
        self.system, self.directions, self._highest = system, directions, system.sizes.highest
        self._moving, self._timed = [*system.rates, TIME.name], [x for x in system.events if x not in continuous]
        given = {**system.rates, **system.integrals}
        line = with_event_times(dict(zip(given, by_cases(given.values()), strict=True)), system.rates)
        self.corners = line.events  # in time, which have become jumps in the rates of the sensitivities
        self._exprs = [*line.exprs.values(), *by_cases([*system.watched, *followed])]
        switches = (node for node in dependents(self._exprs, self._moving) if node.op in JUMPS - {"eq"})
        self.sides = {node: symbol(f"@side {count}") for count, node in enumerate(switches, 1)}
        self.rates = swapped(line.exprs, self.sides)
        self.old_rates = swapped(self.rates, {SINCE: BEFORE})
        written = [node for node in walk([*given.values(), *system.watched]) if node.op in JUMPS]
        self._jumping = {*by_cases(written), *walk(by_cases(followed))}

    def frozen(self, expr: Expr) -> Expr:
        return replace(by_cases([expr]), self.sides)[0]

    @property
    def are_needed(self) -> bool:
        moves = any(x is not ZERO for each in self.directions for x in each.of(self._timed))
        return bool(moves or self.sides or self.system.rules)

    @property
    def watched(self) -> list[Expr]:
        return [equal(node, side) for node, side in self.sides.items()]

    @property
    def registers(self) -> dict[str, Expr]:
        found = {
            PHASE: IDLE,
            BEFORE: _JUST_BEFORE_0,
            **dict.fromkeys([*self.sides.values(), *map(_flow, self.rates)], ZERO),
        }
        for each in self.directions:
            found |= {each.shift: ZERO, _lost(each): _NEVER, _moved(each): -_NEVER}
            found |= {jumped(each, name): ZERO for name in self.system.integrals}
        return {variable.name: value for variable, value in found.items()}

    def with_the_event(self, direction: Direction) -> dict[str, Expr]:
        """The tangents that follow the event in hand as its time moves."""
        moved = {name: direction.variable(name) + _flow(name) * direction.shift for name in self.system.rates}
        return moved | {TIME.name: direction.shift}

    def is_undefined(self, direction: Direction, has_rules: bool) -> Expr:
        """At the very time of an event that moves, the two sides have different derivatives."""
        at_events = [_lost(direction) <= TIME, _moved(direction) >= TIME] if has_rules else []
        return some([*at_events, self._is_on_a_corner(direction)])

    def _is_on_a_corner(self, direction: Direction) -> Expr:
        """As with max(0, v) at v = 0. A switch that is passed through is never exactly at its root."""
        system = self.system
        others = [system.initial, system.registers, system.series, system.finals, *(x.values for x in system.rules)]
        exprs = [*self._exprs, *by_cases([*self._timed, *(x for named in others for x in named.values())])]
        nodes = [node for node in walk(exprs) if node.op in JUMPS | KINKS and SINCE.name not in node.names]
        gaps = [node.args[0] - node if node.op == "floor" else node.args[1] - node.args[0] for node in nodes]
        slopes = zip(gaps, direction.of(gaps), strict=True)
        return some(self._highest(every([equal(gap, 0), abs(x) > 0])) for gap, x in slopes if x is not ZERO)

    def opening(self) -> Rule:
        flips = {node: abs(self._as_before(node) - side) > 0 for node, side in self.sides.items()}
        values = {PHASE: OPENED} | {_flow(name): where(IS_START, 0, rate) for name, rate in self.old_rates.items()}
        for each in self.directions:
            values |= self._shift(each, {node: flip for node, flip in flips.items() if node in self._jumping})
        is_due = every([equal(PHASE, IDLE), some([SINCE > BEFORE, *map(self._highest, flips.values())])])
        return Rule(is_due, {variable.name: value for variable, value in values.items()})

    def _as_before(self, node: Expr) -> Expr:
        """A switch with all else as it was, so that only a crossing of its own shows."""
        inner = {other: side for other, side in self.sides.items() if other is not node}
        return replace([node], inner | {SINCE: BEFORE})[0]

    def _shift(self, direction: Direction, flips: Mapping[Expr, Expr]) -> dict[Expr, Expr]:
        """Events that come together must move together, or the result depends on which way they part."""
        times = replace(self._timed, {SINCE: BEFORE})
        causes = [
            (every([time > BEFORE, time <= SINCE]), x) for time, x in zip(times, direction.of(times), strict=True)
        ]
        doubts = [every([IS_START, self._is_on_a_corner(direction)])]
        for node, flip in flips.items():
            args = replace(node.args, self.sides | {SINCE: BEFORE})
            gap = args[0] if node.op == "floor" else args[1] - args[0]
            [slope], speed = direction.of([gap]), rate_of_change(gap, self.old_rates)
            crosses = every([flip, 1 - IS_START])
            causes.append((crosses, where(equal(slope, 0), 0, -slope / speed)))
            if node.op != "floor":  # a switch that guards a root or a logarithm is not stepped to
                is_late = abs(gap) > _SAME * (magnitudes([gap])[0] + abs(speed) * (1 + TIME))
                doubts.append(self._highest(every([crosses, is_late])))
        most, least = (
            reduce(larger, (self._highest(where(came, sign * x, -_NEVER)) for came, x in [(IS_START, ZERO), *causes]))
            for sign in (1, -1)
        )
        is_lost = some([*doubts, every([most > -_NEVER, most + least > _SAME * abs(most)])])
        shift = where(every([most > -_NEVER, 1 - is_lost]), most, 0)
        return {
            direction.shift: shift,
            _lost(direction): where(is_lost, smaller(TIME, _lost(direction)), _lost(direction)),
            _moved(direction): where(abs(shift) > 0, TIME, _moved(direction)),
        }

    def carried_through(self, rule: Rule) -> Rule:
        """A state that takes a new value has the whole of its movement in its tangent, and no more rate to add."""
        values = dict(rule.values) | {_flow(name).name: ZERO for name in rule.values if name in self.system.rates}
        for each in self.directions:
            moving = {name: value for name, value in rule.values.items() if name in each.tangents}
            values |= each.of_each(moving, self.with_the_event(each))
        return Rule(rule.condition, values)

    def settling(self) -> Rule:
        is_busy = some(self._highest(rule.condition > 0) for rule in self.system.rules)
        sides = {side.name: node for node, side in self.sides.items()}
        return Rule(every([equal(PHASE, CHANGING), 1 - is_busy]), sides | {PHASE.name: SETTLED})

    def closing(self) -> list[Rule]:
        values = {}
        for each in self.directions:
            for name, rate in self.rates.items():
                target = each.variable(name) if name in self.system.rates else jumped(each, name)
                values[target.name] = target + (_flow(name) - rate) * each.shift
        moves, is_over = some(each.anywhere(abs(each.shift) > 0) for each in self.directions), equal(PHASE, SETTLED)
        done = {PHASE.name: IDLE, BEFORE.name: SINCE} | {each.shift.name: ZERO for each in self.directions}
        return [Rule(every([is_over, moves]), values), Rule(is_over, done)]


def jumped(direction: Direction, integral: str) -> Expr:
    """The sum of the jumps in an integral's tangent, which no rule may set."""
    return direction.variable(f"jumps of {integral}")


def _flow(name: str) -> Expr:
    """A state's rate before the event."""
    return symbol(f"@flow {name}")


def _lost(direction: Direction) -> Expr:
    """The time from which there is no derivative."""
    return direction.variable("lost at")


def _moved(direction: Direction) -> Expr:
    """The time of the latest event that moves."""
    return direction.variable("moved at")
