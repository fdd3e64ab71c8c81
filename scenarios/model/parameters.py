"""A parameter: its value, bounds and wording."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from scenarios.language.fields import Checker, Entries, Number, Schema


@dataclass(frozen=True)
class Parameter:
    value: float
    min: float = -math.inf
    max: float = math.inf
    unit: str = ""
    label: str = ""

    def objection(self, values: float | np.ndarray) -> str | None:
        """Why `values` are out of bounds, if they are."""
        if np.min(values) < self.min:
            return f"{np.min(values):.12g} is below the parameter's min of {self.min:g}. Raise it, or change the bound."
        if np.max(values) > self.max:
            return f"{np.max(values):.12g} is above the parameter's max of {self.max:g}. Lower it, or change the bound."
        return None

    def to_dict(self) -> dict[str, Any]:
        return {key: item for key, item in vars(self).items() if item not in ("", math.inf, -math.inf)}


class _ParameterTable(Schema):
    value: Number = math.nan
    min: Number = -math.inf
    max: Number = math.inf
    unit: str = ""
    label: str = ""


def read_parameters(check: Checker, raw: Entries) -> dict[str, Parameter]:
    parameters = {}
    for name, entry in check.named("parameters", raw).items():
        key = f"parameters.{name}"
        if isinstance(entry, Mapping):
            if entry.get("value") is None:
                check.add(key, "has no value. Add value = …")
            # min = -inf and max = inf say "no bound", which is the default.
            unbounded = (("min", -math.inf), ("max", math.inf))
            entry = {k: v for k, v in entry.items() if not (isinstance(v, float) and (k, v) in unbounded)}
            parameter = Parameter(**check.table(key, _ParameterTable, entry).model_dump())
        else:
            value = check.number(key, entry)
            parameter = Parameter(math.nan if value is None else value)
        if objection := parameter.objection(parameter.value):
            check.add(key, objection)
        parameters[name] = parameter
    return parameters


def read_values(check: Checker, key: str, raw: Entries, parameters: Mapping[str, Parameter]) -> dict[str, float]:
    """A table of other values for parameters, each within its bounds."""
    values = {}
    for name, entry in check.named(key, raw, parameters, "parameter").items():
        if (value := check.number(f"{key}.{name}", entry)) is None:
            continue
        if objection := parameters[name].objection(value):
            check.add(f"{key}.{name}", objection)
        values[name] = value
    return values
