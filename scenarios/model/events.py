"""All that happens to a model in the course of a run, written into its expressions."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from scenarios.language.expr import TIME, ZERO, Expr, names_in, number, put_in, remainder, substitute, symbol, where
from scenarios.language.functions import is_logical
from scenarios.language.names import NOW
from scenarios.model.changes import Change
from scenarios.model.event_times import SINCE, with_event_times
from scenarios.model.inputs import Input
from scenarios.model.rules import IS_INSTANT, Memory, Rule, after_rules

SCALE = "@scale "  # before a derived parameter's name, a factor of 1 on its formula
_SPARE_ROUNDS = 2  # of the rules at t = 0, beyond one for each change that may or may not have come by then
_MOST_ROUNDS = 24  # each adds a copy of the rules to the formula of R0


@dataclass(frozen=True)
class Derived:
    """A parameter that is left to its formula."""

    formula: Expr
    frozen: bool


@dataclass(frozen=True)
class Timeline:
    """Expressions with the changes and inputs written in, and what a kernel must do to follow them."""

    exprs: dict[str, Expr]
    literal: dict[str, Expr]  # with switches on t as they are written, which matters at the very time of one
    events: tuple[Expr, ...]  # times at which to stop
    continuous: tuple[Expr, ...]  # those at which a rate only bends
    repeats: bool  # some of them come again and again
    knots: tuple[float, ...]  # the times of the inputs' events
    hidden_switch: bool  # a switch on t whose time has no formula
    registers: Mapping[str, Expr]  # with their starting values
    rules: tuple[Rule, ...]
    watched: tuple[Expr, ...]  # conditions at whose flips the rules are tried


@dataclass(frozen=True, eq=False)
class Events:
    changes: tuple[Change, ...]
    inputs: Mapping[str, Input]
    initial: Mapping[str, Expr]  # of every compartment
    derived: Mapping[str, Derived] = field(default_factory=dict)  # each after all that it uses
    originals: Mapping[str, Expr] = field(default_factory=dict)  # their values before any change

    def __bool__(self) -> bool:
        return bool(self.changes or self.inputs)

    def is_of_parameters(self, change: Change) -> bool:
        """Whether its values are the same whenever it comes."""
        names = names_in(change.values.values())
        return not any(name.startswith(NOW) or name == TIME.name or name in self.initial for name in names)

    @cached_property
    def needs_memory(self) -> bool:
        """Without it, each parameter is an expression of SINCE."""
        return any(c.doses or c.timings.keys() != {"at"} or not self.is_of_parameters(c) for c in self.changes)

    def _memory(self) -> Memory:
        return Memory(self.changes if self.needs_memory else (), self.derived)

    @cached_property
    def changed(self) -> dict[str, Expr]:
        """Each changed parameter, in terms of SINCE or of registers. With no change in force, it is its own symbol."""
        return self._memory().current if self.needs_memory else _latest_values(self.changes)

    def with_derived(self, values: Mapping[str, Expr]) -> dict[str, Expr]:
        """Some values of parameters and inputs, with each derived parameter's formula wherever no change holds it."""
        values = dict(values)
        for name, each in self.derived.items():
            unchanged = self.originals[name] if each.frozen else put_in([each.formula], values)[0]
            [values[name]] = put_in([values.get(name, symbol(name))], {name: unchanged})
        return values

    def inputs_at(self, since: Expr, time: Expr) -> dict[str, Expr]:
        return {name: series.value(since, time) for name, series in self.inputs.items()}

    def timeline(self, exprs: Mapping[str, Expr], firsts: Mapping[str, Expr] | None = None) -> Timeline:
        """`firsts` are quantities whose first time above 0 is to be kept in a register."""
        memory, inputs = self._memory(), self.inputs_at(SINCE, TIME)
        current = self.with_derived(self.changed | inputs)
        whens = {f"@when {place}": c.when for place, c in enumerate(self.changes) if c.when is not None}
        above = {f"@first {name}": x if is_logical(x) else x > 0 for name, x in (firsts or {}).items()}
        everything = substitute({**exprs, **whens, **above}, _unprefixed(list(whens.values())))
        used = names_in([*everything.values(), *(x for change in self.changes for x in change.doses.values())])
        used |= names_in(each.formula for each in self.derived.values())
        series = [each for name, each in self.inputs.items() if name in used and len(each.knots)]
        line, moving = with_event_times(substitute(everything, current), self.initial), {*self.initial, TIME.name}
        conditions = substitute({key: everything[key] for key in whens}, current)
        conditions = with_event_times(conditions, self.initial, is_instant=IS_INSTANT).exprs
        rules, watched = memory.rules({int(key.split()[1]): x for key, x in conditions.items()}, moving, current)
        noting, awaited = memory.firsts({name: line.exprs[f"@first {name}"] for name in firsts or {}}, moving)
        ats = [change.at for change in self.changes if change.at is not None and not self.needs_memory]
        return Timeline(
            exprs={name: line.exprs[name] for name in exprs},
            literal=substitute(exprs, current),
            events=tuple(dict.fromkeys([*ats, *memory.events, *line.events, *map(_next_knot, series)])),
            continuous=tuple(set(map(_next_knot, series)) - {_next_knot(s) for s in series if s.between == "steps"}),
            repeats=line.repeats or any(change.every is not None for change in self.changes),
            knots=tuple(sorted({knot for each in series for knot in each.knots.tolist()})),
            hidden_switch=line.hidden_switch,
            registers=memory.registers,
            # A condition may hold only for the instant before a change ends it.
            rules=tuple(Rule(rule.condition, substitute(rule.values, inputs)) for rule in (*noting, *rules)),
            watched=tuple(x for x in (*watched, *awaited) if not x.names.isdisjoint(moving)),
        )

    @cached_property
    def _changed_at_start(self) -> dict[str, Expr]:
        moment = {TIME.name: ZERO, SINCE.name: ZERO}
        if self.needs_memory:
            line = self.timeline({})
            unsure = sum(change.at is None or bool(change.at.names) for change in self.changes)
            rounds = min(_SPARE_ROUNDS + unsure, _MOST_ROUNDS)
            moment = after_rules(line.rules, {**self.initial, **line.registers, **moment}, rounds)
        return substitute(self.changed, moment) | self.inputs_at(ZERO, ZERO)

    @cached_property
    def starting_values(self) -> dict[str, Expr]:
        """The changed and derived parameters and the inputs at t = 0, after any change made by then."""
        return self.with_derived(self._changed_at_start)

    def at_start(self, exprs: Mapping[str, Expr]) -> dict[str, Expr]:
        """The expressions frozen at t = 0."""
        return substitute(exprs, self.starting_values | {TIME.name: ZERO})

    @cached_property
    def endless(self) -> tuple[Change, ...]:
        """The changes that repeat for ever."""
        return tuple(change for change in self.changes if change.every is not None and change.until is None)

    def in_the_long_run(self, cycling: Sequence[Change]) -> tuple[dict[str, Expr], list[Change]]:
        """The parameters as expressions of t, and the doses, once some endless changes have been going for long.

        Those must set parameters to the same values whenever they come. All else is as it is at t = 0.
        """
        if not cycling:
            return self.starting_values, []
        others = tuple(change for change in self.changes if change not in cycling)
        values = dict(dataclasses.replace(self, changes=others)._changed_at_start)
        freshest: dict[str, Expr] = {}
        for change in cycling:
            assert change.at is not None and change.every is not None
            age = remainder(TIME - change.at, change.every)
            for name, value in change.values.items():
                applies = number(1) if change.lasts is None else age < change.lasts
                applies = applies * (age <= freshest[name]) if name in freshest else applies
                values[name] = where(applies, value, values.get(name, symbol(name)))
                freshest[name] = where(applies, age, freshest.get(name, number(1e300)))
        values = self.with_derived(values)
        swaps = _unprefixed([x for change in cycling for x in change.exprs]) | self.inputs_at(ZERO, ZERO)
        swaps |= {NOW + name: value for name, value in values.items()}
        doses = [Change({}, c.doses, at=c.at, every=c.every, key=c.key).substituted(swaps) for c in cycling if c.doses]
        return values, doses


def _next_knot(series: Input) -> Expr:
    return series.next_knot(SINCE)


def _unprefixed(exprs: Sequence[Expr]) -> dict[str, Expr]:
    return {name: symbol(name.removeprefix(NOW)) for name in names_in(exprs) if name.startswith(NOW)}


def _latest_values(changes: Sequence[Change]) -> dict[str, Expr]:
    """Each changed parameter at time SINCE. The latest change wins, and of two at one time, the later in the file."""
    values: dict[str, Expr] = {}
    latest: dict[str, Expr] = {}
    for change in changes:
        assert change.at is not None
        for name, value in change.values.items():
            previous = latest.get(name, number(-math.inf))
            at = change.onto(name, change.at, number(math.inf))
            applies = (at <= SINCE) * (previous <= at)
            values[name] = where(applies, value, values.get(name, symbol(name)))
            latest[name] = where(applies, at, previous)
    return values
