"""Events at times that are known ahead, and the rules that are tried at them."""

import math
from collections.abc import Callable, Mapping
from functools import reduce

from kernels.ir.statements import Statement, Values, While, assign, assign_if
from kernels.ir.variables import MOST_NEGATIVE, NEXT_EVENT, NOW, RETURN_CODE
from kernels.system import ReturnCode, System
from scenarios.language.expr import Expr, number, smaller, symbol, where
from scenarios.model.event_times import SINCE

_ROUNDS, _APPLIED = symbol("@rounds left"), symbol("@applied")
_SPARE_ROUNDS = 100  # for rules that set each other off. Past them, they would go on for ever.


def next_event(system: System) -> Values:
    upcoming = [system.sizes.lowest(where(event > SINCE, event, math.inf)) for event in system.events]
    return {NEXT_EVENT: reduce(smaller, upcoming or [number(math.inf)])} if system.has_events else {}


def pass_event(
    system: System, present: Callable[[Expr], Expr], jump: Callable[[Mapping[str, Expr]], Values]
) -> list[Statement]:
    """Move SINCE on if an event has come, and try the rules until none applies.

    `present` puts an expression at the present state and time. `jump` says what to assign for new values of states.
    """
    if not system.rules:
        return [assign("Pass the event", {SINCE: where(NEXT_EVENT <= NOW, NOW, SINCE)})] if system.events else []
    body: list[Statement] = [assign("", {_APPLIED: 0})]
    sizes = system.sizes
    for rule in system.rules:
        values, condition = rule.values, rule.condition
        if sizes(condition) > 1:
            values = {name: where(condition > 0, value, symbol(name)) for name, value in values.items()}
            condition = sizes.highest(condition)
        doses = {name: present(value) for name, value in values.items() if name in system.rates}
        registers = {symbol(name): present(value) for name, value in values.items() if name not in doses}
        least = reduce(
            smaller, (sizes.lowest(x) for name, x in doses.items() if name in system.nonnegative), MOST_NEGATIVE
        )
        body += assign_if("", present(condition) > 0, {**registers, **jump(doses), MOST_NEGATIVE: least, _APPLIED: 1})
    code = where(_APPLIED * (_ROUNDS <= 1), ReturnCode.CHATTER, RETURN_CODE)
    body.append(assign("", {_ROUNDS: _APPLIED * (_ROUNDS - 1), RETURN_CODE: code}))
    rounds = where(RETURN_CODE < ReturnCode.STUCK, _SPARE_ROUNDS + len(system.rules), 0)
    return [
        assign("Pass the event", {SINCE: NOW, _ROUNDS: rounds}),
        While("Apply the changes that are due", _ROUNDS > 0, body),
    ]
