"""Interventions: `[[change]]` tables, and switches on `t` inside equations.

Both become expressions of `SINCE`, the time of the latest event that a scenario has passed. It is constant between
events, so an integrator that stops at each event never steps across a jump.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from scenarios import limits
from scenarios.language.algebra import gradients
from scenarios.language.expr import KINKS, TIME, ZERO, Expr, number, replace, substitute, symbol, walk, where
from scenarios.language.fields import Checker, Entries, Schema
from scenarios.model.parameters import Parameter

SINCE = symbol("@since")


class _ChangeTable(Schema):
    at: Any = None
    set: Entries = {}


@dataclass(frozen=True)
class Change:
    """From time `at`, parameters take new values. Both are expressions of the parameters' original values."""

    at: Expr
    values: Mapping[str, Expr]


@dataclass(frozen=True)
class Timeline:
    """Expressions with their interventions written in, and the times at which to stop for them."""

    exprs: dict[str, Expr]
    events: tuple[Expr, ...]
    hidden_switch: bool  # a switch on t whose time has no formula


def read_changes(
    check: Checker, raw: Any, parameters: Mapping[str, Parameter], constant: Callable[[str, Any], Expr]
) -> tuple[Change, ...]:
    entries = [raw] if isinstance(raw, Mapping) else raw
    if not isinstance(entries, list | tuple) or len(entries) > limits.CHANGES:
        check.add("change", f"must be at most {limits.CHANGES} [[change]] tables, each with at and set.")
        return ()
    changes = []
    for count, entry in enumerate(entries, 1):
        key = f"change[{count}]"
        table = check.table(key, _ChangeTable, entry)
        if table.at is None or not table.set:
            check.add(key, "needs a time and new values, as in at = 30 and set = { eta = 0.6 }.")
        values = check.named(f"{key}.set", table.set, parameters, "parameter")
        at = ZERO if table.at is None else constant(f"{key}.at", table.at)
        changes.append(Change(at, {name: constant(f"{key}.set.{name}", value) for name, value in values.items()}))
    return tuple(changes)


def current_values(changes: Sequence[Change]) -> dict[str, Expr]:
    """Each changed parameter at time `SINCE`. The latest change wins, and of two at one time, the later in the file."""
    values: dict[str, Expr] = {}
    latest: dict[str, Expr] = {}
    for change in changes:
        for name, value in change.values.items():
            previous = latest.get(name, number(-math.inf))
            applies = (change.at <= SINCE) * (previous <= change.at)
            values[name] = where(applies, value, values.get(name, symbol(name)))
            latest[name] = where(applies, change.at, previous)
    return values


def timeline(exprs: Mapping[str, Expr], changes: Sequence[Change], states: Sequence[str]) -> Timeline:
    exprs = substitute(exprs, current_values(changes))
    events = [change.at for change in changes]
    swaps: dict[Expr, Expr] = {}
    hidden = False
    for node in walk(exprs.values()):
        if node.op not in {"lt", "le", "eq", *KINKS} or "t" not in node.names or not node.names.isdisjoint(states):
            continue
        [gap] = replace([node.args[0] if node.op == "abs" else node.args[1] - node.args[0]], swaps)
        slope = gradients([gap], ["t"])[0].get("t", ZERO)
        smooth = all(part.op in ("add", "sub", "mul", "div", "neg") for part in walk([gap]) if _moves(part))
        if node.op == "eq" or not smooth or slope is ZERO or "t" in slope.names:
            hidden |= node.op not in KINKS
            continue
        crossing = -replace([gap], {TIME: ZERO})[0] / slope
        events.append(crossing)
        if node.op not in KINKS:
            always = replace([node], swaps | {TIME: ZERO})[0]
            swaps[node] = where(slope > 0, crossing <= SINCE, where(slope < 0, crossing > SINCE, always))
    return Timeline(dict(zip(exprs, replace(exprs.values(), swaps), strict=True)), tuple(dict.fromkeys(events)), hidden)


def _moves(node: Expr) -> bool:
    return "t" in node.names and node is not TIME


def at_start(exprs: Mapping[str, Expr], changes: Sequence[Change]) -> dict[str, Expr]:
    """The expressions frozen at t = 0, with any change made by then."""
    return substitute(substitute(exprs, current_values(changes)), {"t": ZERO, SINCE.name: ZERO})
