"""Expressions and conditions over a result's parameters, R0 and summaries."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from scenarios.errors import SweepError
from scenarios.language.expr import Expr, evaluator, number, put_in
from scenarios.language.fields import Checker
from scenarios.language.scope import Scope, Shape
from scenarios.model.parameters import formulas_of
from scenarios.scenario import Scenario
from scenarios.scenario.outputs import SUMMARY_KINDS
from sweep.store.flags import Status
from sweep.store.reading import loaded, name_of, r0_name, scenario_of, ungrouped

if TYPE_CHECKING:
    import xarray as xr

_PREFIXES = (*SUMMARY_KINDS, "endemic", "sensitivity", "threshold", "cycle_min", "cycle_max", "initial")


def formula(scenario: Scenario, key: str, text: str, others: Mapping[str, Shape]) -> Expr:
    """In terms of the parameters that vary, and of results, stored or not."""
    results = {f"{prefix}_{name}": shape for name, shape in scenario.shapes.items() for prefix in _PREFIXES}
    check = Checker(scenario.source)
    expr = check.expression(
        key, str(text), Scope(scenario.model.groups, results | dict(others) | dict(scenario.shapes))
    )
    check.raise_any()
    [expr] = put_in(
        [expr],
        {
            name: scenario.model.definitions[name]
            for name in expr.names & scenario.model.definitions.keys()
            if scenario.model.definitions[name].names <= scenario.parameters.keys()
        },
    )
    if moving := sorted(expr.names & {*scenario.model.variables, *scenario.agenda.inputs, "t"}):
        name = moving[0]
        raise SweepError(
            f"{scenario.source}: {key}: {name} varies in time. Use a summary, such as peak_{name} or final_{name}."
        )
    return expr


def with_fixed_values(scenario: Scenario, expr: Expr, varying: Mapping[str, object]) -> Expr:
    for name, derived in reversed(formulas_of(scenario.parameters).items()):
        [expr] = put_in([expr], {} if name in varying else {name: derived})
    known = {name: number(each.value) for name, each in scenario.parameters.items() if name not in varying}
    return put_in([expr], known)[0]


def how_to_store(name: str) -> str | None:
    """The line of a scenario that would add a result."""
    prefix, _, rest = name.partition("_")
    if name.startswith(tuple(f"{kind}_" for kind in SUMMARY_KINDS)):
        return f'"{name}" to summaries in [outputs], with a time span'
    lines = {
        "endemic": "equilibria = true to [outputs]",
        "sensitivity": f'sensitivity = ["{rest}"] to [outputs]',
        "threshold": f"thresholds = {{ {rest} = {{}} }} to [outputs]",
        "cycle": "long_run = true to [outputs]",
        "long": "long_run = true to [outputs]",
        "misfit": "[observations]",
        "R0": "`infected` and [new_infections] to the model",
    }
    return lines.get(prefix)


def meets(dataset: xr.Dataset, condition: str) -> xr.DataArray:
    """1 where a scenario meets the condition and 0 where not. NaN where it is flagged, pending or has no such value."""
    import xarray as xr

    scenario = scenario_of(dataset)
    flat = ungrouped(dataset[[name for name, data in dataset.data_vars.items() if "time" not in data.dims]])
    plain = {str(name): () for name in dataset.data_vars if "time" not in dataset[name].dims and "_" not in str(name)}
    expr = formula(
        scenario, "condition", condition, {str(name): () for name in flat if "[" not in str(name)} | plain | {"R0": ()}
    )
    expr = with_fixed_values(scenario, expr, scenario.grid.values)
    stored = {
        name: (r0_name(dataset) or name) if name == "R0" and name not in flat.coords else name for name in expr.names
    }
    for name in sorted(name for name in stored.values() if name not in flat.variables):
        listed = ", ".join(str(each) for each in dataset.data_vars if each != "status")
        fix = f" Add {how_to_store(name)}, and run the sweep again." if how_to_store(name) else ""
        raise SweepError(f"{name_of(dataset)} does not have {name}. It has {listed}.{fix}")
    part = loaded(flat[[*(name for name in stored.values() if name in flat.data_vars), "status"]])
    status = part["status"]
    values = {name: part[own].broadcast_like(status).transpose(*status.dims).values for name, own in stored.items()}
    is_unknown = status.values != Status.OK
    for name, column in values.items():
        if name.startswith("first_time_"):  # never is later than any time
            values[name] = np.where(np.isnan(column), np.inf, column)
        else:
            is_unknown = is_unknown | np.isnan(column)
    verdicts = np.broadcast_to(evaluator([expr])({name: x.ravel() for name, x in values.items()})[0], status.size)
    if not np.isin(verdicts[~is_unknown.ravel()], (0, 1)).all():
        raise SweepError(
            f'{condition!r} is a number and no condition. Compare it with something, as in "{condition} > 0".'
        )
    found = np.where(is_unknown, np.nan, verdicts.reshape(status.shape))
    return xr.DataArray(found, status.coords, status.dims, "meets", {"long_name": condition})
