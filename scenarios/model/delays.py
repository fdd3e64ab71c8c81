"""Constant delays such as `I(t - tau)`: reading `[history]`, and what a delayed quantity was before t = 0."""

from collections.abc import Iterable, Mapping
from typing import Any

from scenarios.errors import quote
from scenarios.language.expr import TIME, Expr, put_in, replace, symbol, walk
from scenarios.language.fields import Entries
from scenarios.language.names import base_of
from scenarios.model.events import Events
from scenarios.model.vocabulary import Vocabulary


def lags_in(exprs: Iterable[Expr]) -> list[Expr]:
    """Each after any that are within it. Its operands are the quantity, the delay and t."""
    return [node for node in walk(exprs) if node.op == "lag"]


def read_history(
    words: Vocabulary, raw: Entries, states: Iterable[str], given: Mapping[str, Expr]
) -> tuple[dict[str, Expr], dict[str, Any]]:
    """The `given` values with the table's own, and its document. An entry that has none stays as it is written."""
    unstated = {name: symbol(name) for name in states} | dict(words.definitions) | dict(given)
    entries, document = words.entries("history", raw, unstated, "compartment or definition") if raw else ({}, {})
    history = dict(given)
    for name, entry in entries.items():
        own = words.expanded(words.as_written(entry))
        others = sorted(x for x in own.names if x != TIME.name and words.tables.get(base_of(x)) != "parameters")
        if others or lags_in([own]):
            words.check.add(
                entry.key,
                f"{quote(entry.value)} depends on {', '.join(others[:8]) or 'a delay'}. Use parameters and t only.",
            )
        history[name] = words.expanded(words.as_written(entry, otherwise=unstated[name])) if words.is_looped else own
    return history, document


def before_the_start(lag: Expr, history: Mapping[str, Expr], definitions: Mapping[str, Expr], events: Events) -> Expr:
    """Its value at those t at which it reaches back before 0, where no change has come yet."""
    quantity, delay, _ = lag.args
    [quantity] = replace([quantity], {definitions[name]: x for name, x in history.items() if name in definitions})
    inner = {node: before_the_start(node, history, definitions, events) for node in lags_in([quantity])}
    [quantity] = put_in(replace([quantity], inner), {name: x for name, x in history.items() if name in events.initial})
    [quantity] = put_in([quantity], events.initial)
    [quantity] = put_in([quantity], events.with_derived(events.inputs_at(TIME, TIME)))
    return put_in([quantity], {TIME.name: TIME - put_in([delay], events.originals)[0]})[0]
