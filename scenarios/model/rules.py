"""Changes that need a memory, as rules over registers: values that a scenario keeps from one event to the next.

At the start and at every event, the rules are tried in order, round after round, until none applies. Whatever the
keys of a change say is put in these terms, so a kernel knows nothing of them.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import groupby

from scenarios.language.arrays import over
from scenarios.language.expr import (
    ONE,
    TIME,
    ZERO,
    Expr,
    apply,
    every,
    floor,
    larger,
    names_in,
    number,
    replace,
    smaller,
    some,
    substitute,
    symbol,
    walk,
    where,
)
from scenarios.language.names import NOW
from scenarios.language.operations import ARRAY_OPERATIONS
from scenarios.model.changes import Change
from scenarios.model.event_times import SINCE, as_typed

NOT_YET = -1.0  # a first time that has not come

_NEVER = number(math.inf)
_COUNT, _TURN, _NEXT = symbol("@changes made"), symbol("@turn"), symbol("@next change")
_PASSED = symbol("@instant passed")

# At an event the triggers are tried twice: at its very time, and then just after. So `t >= 5` comes before `t > 5`, and
# `t > 0` is false at the start before it turns true.
IS_INSTANT = _PASSED < SINCE


@dataclass(frozen=True)
class Rule:
    """If the condition holds, compartments and registers take new values, all at once. An array decides by entry."""

    condition: Expr
    values: Mapping[str, Expr]


def first_time(name: str) -> Expr:
    return symbol(f"@first time {name}")


def _slot(kind: str, place: int, name: str = "") -> Expr:
    return symbol(f"@{kind} {place + 1} {name}".rstrip())


class Memory:
    """The registers of some changes. `current` has each changed parameter in terms of them.

    A parameter has the value of the latest change that is in force. Changes that last only a while therefore keep their
    values apart, each with a stamp that says how late it came, and may overlap in any way. With none in force, one of
    the `derived` parameters is its own symbol, since its formula may have moved meanwhile.
    """

    def __init__(self, changes: Sequence[Change], derived: Collection[str]) -> None:
        self.changes = changes
        self.registers: dict[str, Expr] = {}
        self.current: dict[str, Expr] = {}
        for name in dict.fromkeys(name for change in changes for name in change.values):
            value, stamp = self._lasting_value(name, name in derived), symbol(f"@stamp {name}")
            for place, change in enumerate(changes):
                if name in change.values and change.lasts is not None:
                    self.registers |= {f"@stamp {name}": ZERO, _COUNT.name: ZERO}
                    own = change.onto(name, self._register(_slot("stamp", place), -ONE), -ONE)
                    value = where(own > stamp, self._register(_slot("value", place, name), ZERO), value)
                    stamp = larger(stamp, own)
            self.current[name] = value
        self.dues = {
            place: self._register(_slot("due", place), _occurrence(change, self._first_repeat(place, change)))
            for place, change in enumerate(changes)
            if change.at is not None
        }
        self.ends = {
            place: self._register(_slot("ends", place), _NEVER)
            for place, change in enumerate(changes)
            if change.lasts is not None
        }

    def _register(self, slot: Expr, start: Expr) -> Expr:
        self.registers[slot.name] = start
        return slot

    def _lasting_value(self, name: str, is_derived: bool) -> Expr:
        """That of the latest change that is never undone."""
        if not is_derived:
            return self._register(symbol(f"@value {name}"), symbol(name))
        if all(change.lasts is not None for change in self.changes if name in change.values):
            return symbol(name)
        is_set, value = (self._register(symbol(f"@{kind} {name}"), ZERO) for kind in ("set", "value"))
        return where(is_set > 0, value, symbol(name))

    def _first_repeat(self, place: int, change: Change) -> Expr:
        """Of the repeats before t = 0, no dose is given, and the last may have left parameters changed."""
        if change.at is None or change.every is None:
            return ZERO
        before = -change.at / change.every
        first = larger(ZERO, -floor(1e-9 - before) if change.doses else floor(before + 1e-9))
        self._register(_slot("repeat", place), first)
        return first

    @property
    def events(self) -> list[Expr]:
        return [*self.ends.values(), *self.dues.values()]

    def rules(
        self, conditions: Mapping[int, Expr], moving: Collection[str], current: Mapping[str, Expr]
    ) -> tuple[list[Rule], list[Expr]]:
        """The rules, and the conditions to watch. `conditions` has the `when` of each change, by its place."""
        rules, is_quiet = [], ONE
        self.current = dict(current)  # with the parameters that follow from these
        if self.events:
            # Several times can be overdue at t = 0, and they take their turns.
            times = (*self.ends.items(), *self.dues.items())
            earliest = reduce(smaller, (over("min", time, self.changes[place].labels) for place, time in times))
            rules.append(Rule(earliest <= TIME, {self._register(_TURN, -_NEVER).name: earliest}))
            is_quiet = earliest > TIME
        for place, ends in self.ends.items():
            rules.append(Rule(ends <= _TURN, {ends.name: _NEVER, _slot("stamp", place).name: -ONE}))
        timed = {
            place: self._firing(place, due <= _TURN, due, self._new_values(place), self._next_due(place))
            for place, due in self.dues.items()
        }
        rules += self._at_once(timed)
        triggers, watched = self._triggers(conditions, moving, is_quiet)
        return rules + triggers, watched

    def _new_values(self, place: int) -> dict[str, Expr]:
        change = self.changes[place]
        named = {name.removeprefix(NOW) for x in change.exprs for name in x.names if name.startswith(NOW)}
        return substitute(
            {**change.values, **change.doses}, {NOW + name: self.current.get(name, symbol(name)) for name in named}
        )

    def _firing(self, place: int, fires: Expr, time: Expr, new: Mapping[str, Expr], others: Mapping[str, Expr]) -> Rule:
        """`others` are further registers that the change sets, for each of its labels."""
        change, effect, own = self.changes[place], dict[str, Expr](), dict(others)
        is_due = fires if change.is_for_each_label else ONE
        if change.lasts is not None:
            own |= {_slot("stamp", place).name: _COUNT + 1, self.ends[place].name: as_typed(time + change.lasts)}
        for name in (*change.doses, *change.values):
            if name in change.doses:
                slots = {name: new[name]}
            elif change.lasts is not None:
                slots = {_slot("value", place, name).name: new[name]}
            else:
                slots = {f"@value {name}": new[name], f"@set {name}": ONE, f"@stamp {name}": _COUNT + 1}
            is_set = change.onto(name, is_due, ZERO)
            kept = (slot for slot in slots if slot == name or slot in self.registers)
            effect |= {slot: where(is_set, slots[slot], symbol(slot)) for slot in kept}
        effect |= {slot: where(is_due, value, symbol(slot)) for slot, value in own.items()}
        effect |= {_COUNT.name: _COUNT + 1} if _COUNT.name in self.registers else {}
        return Rule(over("max", fires, change.labels), effect)

    def _first_of_its_kind(self, place: int) -> int:
        """Of the changes that one for each label was unrolled into."""
        change = self.changes[place]
        return [each.key for each in self.changes].index(change.key) if change.is_for_each_label else place

    def _at_once(self, rules: Mapping[int, Rule]) -> list[Rule]:
        """The labels for which a change comes at the same moment all have it from the same state."""
        together = [[rules[place] for place in group] for _, group in groupby(rules, self._first_of_its_kind)]
        return [
            Rule(some(rule.condition for rule in group), {k: x for rule in group for k, x in rule.values.items()})
            if group[1:]
            else group[0]
            for group in together
        ]

    def _next_due(self, place: int) -> dict[str, Expr]:
        change, due, repeat = self.changes[place], self.dues[place], _slot("repeat", place)
        if change.every is None:
            return {due.name: _NEVER}
        following = _occurrence(change, repeat + 1)
        return {due.name: where(following > due, following, _NEVER), repeat.name: repeat + 1}

    def _triggers(
        self, conditions: Mapping[int, Expr], moving: Collection[str], is_quiet: Expr
    ) -> tuple[list[Rule], list[Expr]]:
        """Each round notes the conditions that have turned true, and then fires the first change that waits."""
        noted: dict[str, Expr] = {}
        firings, watched, turns, waiting = {}, [], [], {}
        for place, condition in conditions.items():
            change, new = self.changes[place], self._new_values(place)
            held = self._register(_slot("held", place), ZERO if change.at_start else ONE)
            waits, spent = self._register(_slot("waits", place), ZERO), {}
            if change.once:
                spent = {self._register(_slot("spent", place), ZERO).name: ONE}
                condition = _unless(_slot("spent", place), condition, moving)
            rises = every([condition > held, ONE if change.until is None else change.until >= TIME])
            waiting[place] = where(rises, ONE, waits if change.persistent else waits * condition)
            noted |= {held.name: condition, waits.name: waiting[place]}
            if change.early_values:
                slots = {name: self._register(_slot("noted", place, name), ZERO) for name in new}
                noted |= {x.name: where(change.onto(name, rises, ZERO), new[name], x) for name, x in slots.items()}
                new = slots
            turns.append(over("max", abs(condition - held) + waits > 0, change.labels))
            is_next = apply("eq", _NEXT, self._first_of_its_kind(place) + 1)
            fires = is_next * waits if change.is_for_each_label else is_next
            firing = self._firing(place, fires, TIME, new, spent | {waits.name: ZERO})
            firings[place] = Rule(firing.condition, {**firing.values, _NEXT.name: ZERO})
            watched.append(condition)
        if not (rules := self._at_once(firings)):
            return [], []
        first = ZERO
        for place in reversed(waiting):
            is_waiting = over("max", waiting[place], self.changes[place].labels)
            first = where(is_waiting, self._first_of_its_kind(place) + 1, first)
        rules.insert(0, Rule(every([is_quiet, some(turns)]), noted | {self._register(_NEXT, ZERO).name: first}))
        if _PASSED.name in names_in(conditions.values()):
            is_done = every([is_quiet, IS_INSTANT, 1 - some(turns)])
            rules.append(Rule(is_done, {self._register(_PASSED, -_NEVER).name: SINCE}))
        return rules, watched

    def firsts(self, conditions: Mapping[str, Expr], moving: Collection[str]) -> tuple[list[Rule], list[Expr]]:
        """Rules that note when each condition first holds, and the conditions to watch."""
        slots = [self._register(first_time(name), number(NOT_YET)) for name in conditions]
        watched = [
            _unless(slot >= 0, condition, moving) for slot, condition in zip(slots, conditions.values(), strict=True)
        ]
        return [Rule(condition > 0, {slot.name: TIME}) for slot, condition in zip(slots, watched, strict=True)], watched


def _occurrence(change: Change, repeat: Expr) -> Expr:
    assert change.at is not None
    if change.every is None:
        return change.at
    time = as_typed(change.at + repeat * change.every)
    return time if change.until is None else where(time <= change.until + 1e-9 * change.every, time, _NEVER)


def _unless(is_over: Expr, condition: Expr, moving: Collection[str]) -> Expr:
    """False once it is over. Its comparisons then stand still, so that no more steps are cut for them."""
    swaps: dict[Expr, Expr] = {}
    for node in walk([condition], lambda node: node.op in ARRAY_OPERATIONS):
        if node.op in ARRAY_OPERATIONS:  # its operand has other entries than `is_over`
            swaps[node] = node
        elif node.op in ("lt", "le") and not node.names.isdisjoint(moving):
            low, high = replace(node.args, swaps)
            compare: Callable[[Expr, Expr], Expr] = Expr.__lt__ if node.op == "lt" else Expr.__le__
            swaps[node] = compare(where(is_over, 1, low), where(is_over, 0, high))
    return where(is_over, 0, replace([condition], swaps)[0])


def after_rules(rules: Sequence[Rule], values: Mapping[str, Expr], rounds: int) -> dict[str, Expr]:
    """What the rules make of some values, as expressions. Rounds that may or may not apply count against `rounds`."""
    values = dict(values)
    for _ in range(rounds + 2 * len(rules)):
        tests = []
        for rule in rules:
            tests.append(test := substitute({"": rule.condition}, values)[""])
            if test is not ZERO:
                values |= {name: where(test, x, values[name]) for name, x in substitute(rule.values, values).items()}
        rounds -= ONE not in tests
        if rounds < 0 or all(test is ZERO for test in tests):
            break
    return values
