"""Reading `[[change]]`: what is set, and when."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from scenarios import limits
from scenarios.errors import SweepError, quote
from scenarios.language.expr import ONE, ZERO, Expr, names_in, replace, substitute, symbol, walk
from scenarios.language.fields import Entries, Schema
from scenarios.language.functions import is_logical
from scenarios.language.names import NOW, base_of
from scenarios.language.operations import JUMPS
from scenarios.model import calendar
from scenarios.model.vocabulary import Entry, Vocabulary

TIMINGS = ("at", "when", "every", "until", "lasts")


class _ChangeTable(Schema):
    at: Any = None
    when: Any = None
    once: bool = False
    at_start: bool = True
    early_values: bool = False
    persistent: bool = True
    every: Any = None
    until: Any = None
    lasts: Any = None
    set: Entries = {}


@dataclass(frozen=True)
class Change:
    """A parameter stands for its original value, except in `when` and behind the prefix NOW."""

    values: Mapping[str, Expr]  # of parameters
    doses: Mapping[str, Expr]  # new values of compartments
    at: Expr | None = None
    when: Expr | None = None
    every: Expr | None = None
    until: Expr | None = None
    lasts: Expr | None = None
    once: bool = False
    at_start: bool = True  # a condition that holds at t = 0 counts as turning true
    early_values: bool = False  # they are those of the moment when it turns true, before other changes of that moment
    persistent: bool = True  # it comes even if one of those makes it false again
    key: str = field(default="", compare=False)
    definitions: frozenset[str] = field(default=frozenset(), compare=False)  # that `set` names, outside now()

    @property
    def timings(self) -> dict[str, Expr]:
        return {name: expr for name in TIMINGS if (expr := getattr(self, name)) is not None}

    @property
    def exprs(self) -> list[Expr]:
        return [*self.timings.values(), *self.values.values(), *self.doses.values()]

    def substituted(self, swaps: Mapping[str, Expr]) -> Change:
        values, doses = substitute(self.values, swaps), substitute(self.doses, swaps)
        return dataclasses.replace(self, values=values, doses=doses, **substitute(self.timings, swaps))  # type: ignore[arg-type]


def read_changes(
    words: Vocabulary, raw: Any, parameters: Collection[str], compartments: Collection[str], time_unit: str
) -> tuple[tuple[Change, ...], Any]:
    """The changes, and their tables as a document keeps them."""
    tables = [raw] if isinstance(raw, Mapping) else raw
    if not isinstance(tables, list | tuple) or len(tables) > limits.CHANGES:
        words.check.add("change", f"must be at most {limits.CHANGES} [[change]] tables, each with set, and at or when.")
        return (), []
    reader = _Reader(words, parameters, compartments, time_unit)
    found = [reader.read(f"change[{count}]", table) for count, table in enumerate(tables, 1)]
    return tuple(change for change, _ in found), [document for _, document in found]


class _Reader:
    def __init__(self, words: Vocabulary, parameters: Collection[str], compartments: Collection[str], time_unit: str):
        self.words, self.check, self.time_unit = words, words.check, time_unit
        self.parameters, self.compartments = parameters, compartments

    def read(self, key: str, raw: Any) -> tuple[Change, dict[str, Any]]:
        table, words = self.check.table(key, _ChangeTable, raw), self.words
        if fault := _fault(table):
            self.check.add(key, fault)
        bare = {base_of(name) for name in self.parameters}
        among = [*self.parameters, *self.compartments]
        entries, written = words.entries(f"{key}.set", table.set, among, "parameter", bare)
        written_values = {name: self._as_written(entry) for name, entry in entries.items()}
        values = {
            name: self._value(entries[name].key, x, name in self.parameters) for name, x in written_values.items()
        }
        if table.lasts is not None and values and values.keys().isdisjoint(self.parameters):
            self.check.add(f"{key}.lasts", "can undo a parameter, but not a dose. Remove it, or add a second change.")
        timings = {
            name: self._timing(words.single(f"{key}.{name}", value), name)
            for name in TIMINGS
            if (value := getattr(table, name)) is not None
        }
        change = Change(
            {name: value for name, value in values.items() if name in self.parameters},
            {name: value for name, value in values.items() if name not in self.parameters},
            once=table.once,
            at_start=table.at_start,
            early_values=table.early_values,
            persistent=table.persistent,
            key=key,
            definitions=names_in(written_values.values()).intersection(words.definitions),
            **timings,
        )
        return change, {**raw, "set": written} if isinstance(raw, Mapping) else {}

    def _as_written(self, entry: Entry) -> Expr:
        return self.check.expression(entry.key, entry.value, entry.scope, is_change=True)

    def _expanded(self, written: Expr) -> Expr:
        """`now` of a definition is that of its parameters, and anything else has only a current value."""
        expr, swaps = self.words.expanded(written), {}
        for name in (name.removeprefix(NOW) for name in expr.names if name.startswith(NOW)):
            meaning = self.words.expanded(symbol(name))
            current = {symbol(each): symbol(NOW + each) for each in meaning.names if each in self.parameters}
            [swaps[symbol(NOW + name)]] = replace([meaning], current)
        return replace([expr], swaps)[0]

    def _value(self, key: str, written: Expr, is_parameter: bool) -> Expr:
        value = self._expanded(written)
        if is_parameter and (inputs := [n for n in value.names if self.words.tables.get(base_of(n)) == "inputs"]):
            self.check.add(
                key,
                f"a parameter is set once, and would not follow the input {min(inputs)}. Use the input in the "
                "equations, times a parameter that the change sets.",
            )
        return value

    def _timing(self, entry: Entry, name: str) -> Expr:
        if name == "when":
            return self._condition(entry)
        try:
            if (moment := calendar.as_date(entry.value)) and name not in ("at", "until"):
                raise SweepError("is a length of time, not a date. Give a number.")
            return calendar.time_of(moment, self.time_unit) if moment else self.words.constant(entry)
        except SweepError as error:
            self.check.add(entry.key, str(error))
            return ONE

    def _condition(self, entry: Entry) -> Expr:
        before, condition = self.check.count, self._expanded(self._as_written(entry))
        moving = {name for name in condition.names if name.removeprefix(NOW) not in self.parameters}
        if self.check.count == before and not is_logical(condition):
            self.check.add(entry.key, f'{quote(entry.value)} is not a condition. Write one such as "I > 1000".')
        for node in (node for node in walk([condition]) if node.op == "eq"):
            if not moving.isdisjoint(names_in(part for part in walk(node.args, lambda x: x.op in JUMPS) if part.name)):
                self.check.add(entry.key, "a moving value is equal to another only for an instant. Use > or <.")
                return ZERO
        return condition


def _fault(table: _ChangeTable) -> str | None:
    if (table.at is None and table.when is None) or not table.set:
        return 'needs a time and new values, as in at = 30 (or when = "I > 1000") and set = { eta = 0.6 }.'
    if table.when is not None and (table.at is not None or table.every is not None):
        return 'cannot have `when` beside `at` or `every`. Put the time in the condition: "t >= 30 and I > 1000".'
    if table.when is None and (keys := table.model_fields_set & {"once", "at_start", "early_values", "persistent"}):
        return f"`{min(keys)}` goes with `when`. Remove it."
    if table.until is not None and table.when is None and table.every is None:
        return "`until` ends the repeats of `every` or `when`. To undo a change after a while, use `lasts`."
    return None
