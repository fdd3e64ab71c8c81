"""Reading `[[change]]`: what is set, and when."""

from __future__ import annotations

import contextlib
import dataclasses
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from scenarios import limits
from scenarios.errors import SweepError, quote
from scenarios.language.arrays import indices, taken_or
from scenarios.language.domains import Domain
from scenarios.language.expr import ONE, ZERO, Expr, names_in, replace, substitute, symbol, walk
from scenarios.language.fields import Entries, Schema
from scenarios.language.functions import is_logical
from scenarios.language.indexing import indices_in
from scenarios.language.names import NOW, base_of
from scenarios.language.operations import JUMPS
from scenarios.language.scope import Group, Index, Scope
from scenarios.model import calendar
from scenarios.model.looped import ArrayEntry
from scenarios.model.vocabulary import Declaration, Entry, Vocabulary

TIMINGS = ("at", "when", "every", "until", "lasts")

_Read = Callable[[str, Any, bool], Expr]  # a timing, from its key, its value and whether it may have now()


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
    is_for_each_label: bool = False  # unrolled, it is one of several with the same key
    # Looped, how many labels it is for, and for each entry of an array that it sets, which of them does so, or -1.
    labels: int = 1
    owners: Mapping[str, Expr] = field(default_factory=dict)

    def onto(self, name: str, by_label: Expr, otherwise: Expr) -> Expr:
        """For each entry of a name, the value of the label that sets it."""
        return taken_or(by_label, self.owners[name].data, self.labels, otherwise) if name in self.owners else by_label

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
    return tuple(change for changes, _ in found for change in changes), [document for _, document in found]


class _Reader:
    def __init__(self, words: Vocabulary, parameters: Collection[str], compartments: Collection[str], time_unit: str):
        self.words, self.check, self.time_unit = words, words.check, time_unit
        self.parameters, self.compartments = parameters, compartments

    def read(self, key: str, raw: Any) -> tuple[list[Change], dict[str, Any]]:
        table, words = self.check.table(key, _ChangeTable, raw), self.words
        if fault := _fault(table):
            self.check.add(key, fault)
        bare = {base_of(name) for name in self.parameters}
        among = [*self.parameters, *self.compartments]
        lines, written = words.declarations(f"{key}.set", table.set, among, "parameter", bare)
        entries, domain = words.by_name(lines), Domain(self._groups_in_timings(key, table, lines))
        if words.is_looped:
            owners = {name: _owners(entry, domain) for name, entry in entries.items() if isinstance(entry, ArrayEntry)}
            change = self._change(key, table, entries, partial(self._array, domain))
            changes = [dataclasses.replace(change, labels=domain.size, owners=owners)]
        else:
            by_labels: dict[tuple[Index, ...], dict[str, Entry]] = defaultdict(dict)
            for name, entry in entries.items():
                by_labels[tuple(entry.scope.bound[index] for index in domain.groups)][name] = entry
            changes = [
                self._change(key, table, by_labels[tuple(scope.bound.values())], partial(self._single, scope))
                for scope in words.scope.each(domain.groups)
            ]
        changes = [dataclasses.replace(change, is_for_each_label=bool(domain.groups)) for change in changes]
        return changes, {**raw, "set": written} if isinstance(raw, Mapping) else {}

    def _groups_in_timings(self, key: str, table: _ChangeTable, lines: Sequence[Declaration]) -> dict[str, Group]:
        """With one, as in `I[town] > alarm`, each label has the change for itself."""
        trees = []
        for text in (getattr(table, name) for name in TIMINGS):
            with contextlib.suppress(SweepError):  # which reading it will report
                trees += [self.check.parse(text)[0]] if isinstance(text, str) else []
        groups = {name: self.words.groups[name] for name in indices_in(trees, self.words.groups)}
        for line in lines:
            if lacking := [name for name, group in groups.items() if line.key.indices.get(name) != group]:
                self.check.add(
                    line.place,
                    f"the change comes for each {lacking[0]} by itself, so what it sets needs that group, as in "
                    f'"x[{lacking[0]}]". For one change of all, add up in its condition: sum(…) or max(… for … in …).',
                )
                self.check.raise_any()
        return groups

    def _single(self, scope: Scope, key: str, value: Any, is_change: bool) -> Expr:
        return self.check.expression(key, value, scope, is_change)

    def _array(self, domain: Domain, key: str, value: Any, is_change: bool) -> Expr:
        return self.check.expression(key, value, self.words.scope, is_change, domain)

    def _change(self, key: str, table: _ChangeTable, entries: Mapping[str, Entry], read: _Read) -> Change:
        written_values = {
            name: self.words.as_written(entry, True, ZERO if name in self.parameters else symbol(name))
            for name, entry in entries.items()
        }
        values = {
            name: self._value(entries[name].key, x, name in self.parameters) for name, x in written_values.items()
        }
        if table.lasts is not None and values and values.keys().isdisjoint(self.parameters):
            self.check.add(f"{key}.lasts", "can undo a parameter, but not a dose. Remove it, or add a second change.")
        timings = {
            name: self._timing(self.words.single(f"{key}.{name}", value), name, read)
            for name in TIMINGS
            if (value := getattr(table, name)) is not None
        }
        return Change(
            {name: value for name, value in values.items() if name in self.parameters},
            {name: value for name, value in values.items() if name not in self.parameters},
            once=table.once,
            at_start=table.at_start,
            early_values=table.early_values,
            persistent=table.persistent,
            key=key,
            definitions=names_in(written_values.values()).intersection(self.words.definitions),
            **timings,  # type: ignore[arg-type]
        )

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

    def _timing(self, entry: Entry, name: str, read: _Read) -> Expr:
        if name == "when":
            return self._condition(entry, read)
        try:
            if (moment := calendar.as_date(entry.value)) and name not in ("at", "until"):
                raise SweepError("is a length of time, not a date. Give a number.")
            if moment:
                return calendar.time_of(moment, self.time_unit)
            return self.words.of_parameters(entry, self.words.expanded(read(entry.key, entry.value, False)))
        except SweepError as error:
            self.check.add(entry.key, str(error))
            return ONE

    def _condition(self, entry: Entry, read: _Read) -> Expr:
        before, condition = self.check.count, self._expanded(read(entry.key, entry.value, True))
        moving = {name for name in condition.names if name.removeprefix(NOW) not in self.parameters}
        if self.check.count == before and not is_logical(condition):
            self.check.add(entry.key, f'{quote(entry.value)} is not a condition. Write one such as "I > 1000".')
        for node in (node for node in walk([condition]) if node.op == "eq"):
            if not moving.isdisjoint(names_in(part for part in walk(node.args, lambda x: x.op in JUMPS) if part.name)):
                self.check.add(entry.key, "a moving value is equal to another only for an instant. Use > or <.")
                return ZERO
        return condition


def _owners(entry: ArrayEntry, labels: Domain) -> Expr:
    owners = np.full(len(entry.is_given), -1)
    for piece in entry.pieces:
        owners[piece.places] = labels.numbered(piece.domain)
    return indices(owners)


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
