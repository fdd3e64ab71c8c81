"""Events at times that are known ahead, and the rules that are tried at them."""

import math
from collections.abc import Callable, Collection, Mapping
from functools import reduce

from kernels.phases import Assignment, Phase, Statement, When, assign
from kernels.stepping.checks import LOWEST, TROUBLE
from kernels.system import System, Trouble
from scenarios.language.expr import Expr, number, smaller, symbol, where
from scenarios.model.clock import SINCE

NEXT_EVENT = symbol("@next_event")
_ROUNDS, _APPLIED = symbol("@rounds left"), symbol("@applied")
_SPARE_ROUNDS = 100  # for rules that set each other off. Past them, they would go on for ever.


def coefficients(system: System, hoisted: list[Assignment]) -> tuple[Phase, Phase]:
    """Hoisted values in two phases: those that all sets share, and those that a set computes again at each event."""
    shared = [(slot, expr) for slot, expr in hoisted if expr.names.issubset(system.fixed)]
    own = [(slot, expr) for slot, expr in hoisted if not expr.names.issubset(system.fixed)]
    if system.has_events:
        upcoming = [where(event > SINCE, event, math.inf) for event in system.events]
        own.append((NEXT_EVENT.name, reduce(smaller, upcoming or [number(math.inf)])))
    return Phase("Constants", shared), Phase("Coefficients", own)


def is_steady(node: Expr, names: Collection[str]) -> bool:
    return bool(node.names) and node.names.issubset(names)


def apply_rules(
    system: System, here: Callable[[Expr], Expr], stored: Callable[[Mapping[str, Expr]], dict[Expr, Expr]]
) -> list[Statement]:
    """Try the rules until none applies.

    `here` puts an expression at the present state and time. `stored` gives the slots to set for new values of states.
    """
    if not system.rules:
        return []
    body: list[Statement] = [assign("", {_APPLIED: 0})]
    for rule in system.rules:
        doses = {name: here(value) for name, value in rule.values.items() if name in system.rates}
        values = {symbol(name): here(value) for name, value in rule.values.items() if name not in doses}
        lowest = reduce(smaller, (value for name, value in doses.items() if name in system.nonnegative), LOWEST)
        body.append(
            assign("", values | stored(doses) | {LOWEST: lowest, _APPLIED: number(1)}, here(rule.condition) > 0)
        )
    is_endless = _APPLIED * (_ROUNDS <= 1)
    body.append(assign("", {_ROUNDS: _APPLIED * (_ROUNDS - 1), TROUBLE: where(is_endless, Trouble.CHATTER, TROUBLE)}))
    rounds = where(TROUBLE < Trouble.STUCK, _SPARE_ROUNDS + len(system.rules), 0)
    return [assign("", {_ROUNDS: rounds}), When("Apply the changes that are due", _ROUNDS > 0, body, repeats=True)]
