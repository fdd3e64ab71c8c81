"""A parameter: its value, bounds and wording."""

import dataclasses
import graphlib
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from scenarios import limits
from scenarios.language.expr import Expr, number, put_in
from scenarios.language.fields import Checker, Entries, Number, Schema
from scenarios.language.names import base_of, split_entry
from scenarios.model.vocabulary import Entry, Vocabulary


@dataclass(frozen=True)
class Parameter:
    value: float
    min: float = -math.inf
    max: float = math.inf
    unit: str = ""
    label: str = ""
    formula: Expr | None = None  # of other parameters. It gives the value, unless that is set or swept.
    frozen: bool = False  # the formula takes their original values, whatever changes them later

    def objection(self, values: float | np.ndarray) -> str | None:
        """Why `values` are out of bounds, if they are."""
        if np.min(values) < self.min:
            return f"{np.min(values):.12g} is below the parameter's min of {self.min:g}. Raise it, or change the bound."
        if np.max(values) > self.max:
            return f"{np.max(values):.12g} is above the parameter's max of {self.max:g}. Lower it, or change the bound."
        return None

    def to_dict(self) -> dict[str, Any]:
        described = {key: getattr(self, key) for key in ("value", "min", "max", "unit", "label")}
        return {key: item for key, item in described.items() if item not in ("", math.inf, -math.inf)}


class _Description(Schema):
    min: Number = -math.inf
    max: Number = math.inf
    unit: str = ""
    label: str = ""
    frozen: bool = False


def read_parameters(
    words: Vocabulary, raw: Entries, earlier: Mapping[str, Parameter] | None = None
) -> tuple[dict[str, Parameter], dict[str, Any]]:
    """Every entry's parameter, and the table as a document keeps it. Formulas may also use the `earlier` ones."""
    check, before = words.check, words.check.count
    names = words.declare("parameters", words.keys("parameters", raw), limits.PARAMETERS)
    apart = {text: _value_and_description(check, str(text), entry) for text, entry in raw.items()}
    descriptions = {f"parameters.{text}": description for text, (_, description) in apart.items()}
    entries, values = words.entries("parameters", {text: value for text, (value, _) in apart.items()}, names)
    if check.count == before:
        words.require_all("parameters", entries, names)
    parameters = dict.fromkeys(names, Parameter(math.nan))
    for name, entry in entries.items():
        # A line for one entry keeps the bounds and the wording of the line for all.
        wider = (each for key, each in descriptions.items() if key.startswith(f"parameters.{base_of(name)}["))
        described = descriptions[entry.key] or next(filter(None, wider if "[" in name else ()), {})
        parameters[name] = dataclasses.replace(_valued(words, entry), **described)
    if check.count == before:
        everything = evaluated(check, {**(earlier or {}), **parameters})
        parameters = {name: everything[name] for name in parameters}
    for name, entry in entries.items():
        if objection := parameters[name].objection(parameters[name].value):
            check.add(entry.key, objection)
    pairs = zip(values.items(), apart.values(), strict=False)  # they match unless there is a problem
    document = {key: {"value": value} | description for (key, value), (_, description) in pairs}
    return parameters, document | {
        name: each.to_dict() for name, each in parameters.items() if "[" not in name and each.formula is None
    }


def _valued(words: Vocabulary, entry: Entry) -> Parameter:
    if not isinstance(entry.value, str) or not re.search(r"[^\W\d]", entry.value):
        value = words.check.number(entry.key, entry.value)
        return Parameter(math.nan if value is None else value)
    formula = words.constant(entry)
    return Parameter(math.nan, formula=formula) if formula.names else Parameter(formula.value)


def formulas_of(parameters: Mapping[str, Parameter]) -> dict[str, Expr]:
    """Those that have one, each after all that it uses."""
    formulas = {name: each.formula for name, each in parameters.items() if each.formula is not None}
    needs = {name: sorted(formula.names & formulas.keys()) for name, formula in formulas.items()}
    return {name: formulas[name] for name in graphlib.TopologicalSorter(needs).static_order()}


def evaluated(check: Checker, parameters: Mapping[str, Parameter]) -> dict[str, Parameter]:
    """With the values that the formulas give."""
    found = dict(parameters)
    try:
        for name, formula in formulas_of(parameters).items():
            [value] = put_in([formula], {each: number(found[each].value) for each in formula.names})
            found[name] = dataclasses.replace(found[name], value=value.value)
            if not math.isfinite(value.value):
                check.add(
                    f"parameters.{name}", f"comes to {value.value}, which is not a finite number. Change the values."
                )
    except graphlib.CycleError as error:
        check.add(
            f"parameters.{error.args[1][0]}", f"defined in a circle: {' → '.join(error.args[1][::-1])}. Break it."
        )
    return found


def _value_and_description(check: Checker, text: str, entry: Any) -> tuple[Any, dict[str, Any]]:
    key, has_groups = f"parameters.{text}", bool(split_entry(text)[1])
    if not isinstance(entry, Mapping) or (has_groups and entry.keys().isdisjoint({"value", "file"})):
        return entry, {}
    # min = -inf and max = inf say "no bound", which is the default.
    unbounded = (("min", -math.inf), ("max", math.inf))
    table = {k: v for k, v in entry.items() if not (isinstance(v, float) and (k, v) in unbounded)}
    value = table.pop("value", None)
    if value is None and has_groups and "file" in table:
        value = {k: table.pop(k) for k in list(table) if k not in _Description.model_fields}
    elif value is None:
        hint = 'For a table, name its groups: "N[age]" = { file = … }.' if table.pop("file", None) else "Add value = …"
        check.add(key, f"has no value. {hint}")
    return 1 if value is None else value, check.table(key, _Description, table).model_dump(exclude_defaults=True)


def read_values(words: Vocabulary, key: str, raw: Entries, parameters: Mapping[str, Parameter]) -> dict[str, float]:
    """A table of other values for parameters, each within its bounds."""
    values, check = {}, words.check
    is_flat = not any(words.shapes.values())  # which is quicker for a table of many cases
    flat = check.named(key, raw, parameters, "parameter") if is_flat else {}
    entries = {} if is_flat else words.entries(key, raw, parameters, "parameter", bare=words.shapes)[0]
    for name, written in (flat | {name: entry.value for name, entry in entries.items()}).items():
        if (value := check.number(f"{key}.{name}", written)) is None:
            continue
        if objection := parameters[name].objection(value):
            check.add(f"{key}.{name}", objection)
        values[name] = value
    return values
