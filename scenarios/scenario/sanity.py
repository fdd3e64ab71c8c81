"""Checks that need the numbers: a division by zero, a start or an intervention that is out of bounds."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from scenarios.errors import Problems
from scenarios.language.expr import Expr, evaluator, walk

if TYPE_CHECKING:
    from scenarios.scenario import Scenario


def check_numbers(problems: Problems, scenario: Scenario) -> None:
    """Report what is wrong at every probed point. What is wrong at only some of them is flagged there by the run."""
    model = scenario.model
    values = scenario.values_at(scenario.grid.probe())
    start = dict(zip(model.compartments, evaluator(list(scenario.initial.values()))(values), strict=True))
    for name, value in start.items():
        cause = _cause(scenario.initial[name], values)
        if not np.isfinite(value).any():
            problems.add(f"initial.{name}", f"is not a finite number{cause}. Change the values.")
        elif np.all(value < 0) and name not in model.allow_negative:
            problems.add(f"initial.{name}", f"is negative{cause}. Change it, or list {name} in allow_negative.")
    divisors = {node.args[1]: None for node in walk(model.equations.values(), _is_guard) if node.op == "div"}
    at_start = values | start | {"t": 0.0}
    for divisor, value in zip(divisors, evaluator(list(divisors))(at_start), strict=True):
        if np.all(value == 0) and not problems.found:
            key = ", ".join(sorted(divisor.names)) or "equations"
            problems.add(key, f"the equations divide by zero{_cause(divisor, at_start)}. Change the values.")
    for count, change in enumerate(scenario.changes, 1):
        results = evaluator([change.at, *change.values.values()])(values)
        for key, value in zip(["at", *(f"set.{name}" for name in change.values)], results, strict=True):
            if not np.isfinite(value).all():
                problems.add(f"change[{count}].{key}", "is not a finite number in every scenario. Change the formula.")
            elif key != "at" and (objection := scenario.parameters[key.removeprefix("set.")].objection(value)):
                problems.add(f"change[{count}].{key}", objection)


def _is_guard(node: Expr) -> bool:
    return node.op == "where"  # `a/N if N > 0 else 0` is how a modeller avoids the division


def _cause(expr: Expr, values: Mapping[str, Any]) -> str:
    shown = ", ".join(f"{name} = {np.ravel(values[name])[0]:g}" for name in sorted(expr.names)[:8])
    return f" when {shown}" if shown else ""
