"""Checks that need the numbers: a division by zero, a start or an intervention that is out of bounds.

`values` has every parameter at some probed points.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from scenarios import limits
from scenarios.errors import Problems, warn
from scenarios.language.arrays import values_of
from scenarios.language.expr import ONE, ZERO, Expr, put_in, symbol, walk, where
from scenarios.language.names import base_of
from scenarios.language.scope import entry_at
from scenarios.model import Model
from scenarios.model.events import Events
from scenarios.model.parameters import Parameter


def check_start(problems: Problems, model: Model, events: Events, values: Mapping[str, Any]) -> None:
    """Report what is wrong at every probed point. What is wrong at only some of them is flagged there by the run."""
    start = dict(zip(model.compartments, _evaluated(list(events.initial.values()), values), strict=True))

    def entry(name: str, is_wrong: Any) -> str:
        return entry_at(name, shape, int(is_wrong.argmax())) if (shape := model.scope.shape(name)) else name

    for name, value in start.items():
        if (is_wrong := ~np.isfinite(value).any(axis=1)).any():
            cause = _cause(events.initial[name], values, is_wrong)
            problems.add(f"initial.{entry(name, is_wrong)}", f"is not a finite number{cause}. Change the values.")
        elif (is_wrong := (value < 0).all(axis=1)).any() and name not in model.allow_negative:
            cause = _cause(events.initial[name], values, is_wrong)
            problems.add(
                f"initial.{entry(name, is_wrong)}", f"is negative{cause}. Change it, or list {name} in allow_negative."
            )
    divisors = {
        node.args[1]: None
        for node in walk(put_in(model.equations.values(), events.originals), _is_guard)
        if node.op == "div"
    }
    inputs = events.inputs_at(ZERO, ZERO)
    at_start = {**values, **start, "t": 0.0} | dict(zip(inputs, _evaluated(list(inputs.values()), values), strict=True))
    for divisor, value in zip(divisors, _evaluated(list(divisors), at_start), strict=True):
        if (is_wrong := (value == 0).all(axis=1)).any() and not problems.found:
            is_whole = (
                divisor.name and len(is_wrong) == model.scope.size(divisor.name) and divisor.name not in model.listed
            )
            key = entry(divisor.name, is_wrong) if is_whole else ", ".join(sorted(divisor.names)[:8]) or "equations"
            problems.add(key, f"the equations divide by zero{_cause(divisor, at_start, is_wrong)}. Change the values.")


def _evaluated(exprs: Sequence[Expr], values: Mapping[str, Any]) -> list[np.ndarray]:
    found = values_of(exprs, values)
    return [np.atleast_2d(found[expr]) for expr in exprs]


def check_changes(
    problems: Problems, events: Events, parameters: Mapping[str, Parameter], values: Mapping[str, Any], end: float
) -> None:
    for change in events.changes:
        new = {name: where(change.onto(name, ONE, ZERO), x, symbol(name)) for name, x in change.values.items()}
        parts = change.timings | {f"set.{name}": expr for name, expr in new.items()}
        known = {key: expr for key, expr in parts.items() if key != "when" and expr.names <= values.keys()}
        for key, value in zip(known, _evaluated(list(known.values()), values), strict=True):
            if objection := _objection(key, value, parameters, end):
                problems.add(f"{change.key}.{key}", objection)
    for name, series in events.inputs.items():
        stated = np.ravel(
            [x for x in np.ravel(series.values) if not isinstance(x, Expr)] if series.formulas else series.values
        )
        levels = np.hstack([stated, *map(np.ravel, _evaluated(series.formulas, values))])
        if name in parameters and (objection := parameters[name].objection(levels)):
            problems.add(f"inputs.{name}", objection)
        first, last = series.times[0], series.times[-1]
        if end > 0 and len(series.knots) and (first > end or last < 0):
            warn(
                f"{problems.source}: inputs.{base_of(name)}: its times, {first:.10g} to {last:.10g}, all lie outside "
                f"the run from 0 to {end:.10g}, so one value holds throughout. Check their unit, and start in [time]."
            )


def _objection(key: str, value: np.ndarray, parameters: Mapping[str, Parameter], end: float) -> str | None:
    if not np.isfinite(value).all():
        return "is not a finite number in every scenario. Change the formula."
    if key == "lasts" and value.min() < 0:
        return f"is {value.min():g}, and must not be negative."
    if key == "every" and not value.min() > end / limits.REPEATS:
        return f"is {value.min():g}, and must be above 0, with at most {limits.REPEATS:,} repeats in the run. Raise it."
    return parameters[key.removeprefix("set.")].objection(value) if key.startswith("set.") else None


def _is_guard(node: Expr) -> bool:
    return node.op == "where"  # `a/N if N > 0 else 0` is how a modeller avoids the division


def _cause(expr: Expr, values: Mapping[str, Any], is_wrong: Any) -> str:
    """Of the arrays, only those that have the entries of the expression itself."""
    columns = {name: np.atleast_2d(values[name])[:, 0] for name in sorted(expr.names)[:8]}
    place = int(is_wrong.argmax())
    shown = ", ".join(f"{name} = {x[place % len(x)]:g}" for name, x in columns.items() if len(x) in (1, len(is_wrong)))
    return f" when {shown}" if shown else ""
