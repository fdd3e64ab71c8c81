"""A parameter: its value, bounds and wording."""

import dataclasses
import graphlib
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from scenarios.language import arrays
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
    entries: np.ndarray | None = field(
        default=None, compare=False
    )  # of an array of a looped model, in place of `value`

    @property
    def numbers(self) -> float | np.ndarray:
        return self.value if self.entries is None else self.entries

    @property
    def constant(self) -> Expr:
        return number(self.value) if self.entries is None else arrays.constant(self.entries)

    def at(self, constant: Expr) -> "Parameter":
        """With the value of an expression that has no names."""
        if self.entries is None:
            return dataclasses.replace(self, value=arrays.folded(constant).value)
        return dataclasses.replace(self, entries=arrays.evaluated(constant, {}, len(self.entries))[:, 0].copy())

    def objection(self, values: float | np.ndarray) -> str | None:
        """Why `values` are out of bounds, if they are."""
        if np.min(values) < self.min:
            return f"{np.min(values):.12g} is below the parameter's min of {self.min:g}. Raise it, or change the bound."
        if np.max(values) > self.max:
            return f"{np.max(values):.12g} is above the parameter's max of {self.max:g}. Lower it, or change the bound."
        return None

    def to_dict(self) -> dict[str, Any]:
        described = {key: getattr(self, key) for key in ("value", "min", "max", "unit", "label")}
        described = {key: item for key, item in described.items() if item not in ("", math.inf, -math.inf)}
        return described if self.entries is None else described | {"value": self.entries}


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
    declared = words.declare("parameters", words.keys("parameters", raw))
    apart = {text: _value_and_description(check, str(text), entry) for text, entry in raw.items()}
    descriptions = {f"parameters.{text}": description for text, (_, description) in apart.items()}
    lines, values = words.declarations("parameters", {text: value for text, (value, _) in apart.items()}, declared)
    words.find_sparse(lines)
    names = words.expanded_names("parameters", declared)
    entries = words.by_name(lines)
    if check.count == before:
        words.require_all("parameters", entries, names)
    parameters = dict.fromkeys(names, Parameter(math.nan))
    for name, entry in entries.items():
        # A line for one entry keeps the bounds and the wording of the line for all.
        wider = (each for key, each in descriptions.items() if key.startswith(f"parameters.{base_of(name)}["))
        described = descriptions[entry.key] or next(filter(None, wider if words.shapes[base_of(name)] else ()), {})
        parameters[name] = dataclasses.replace(_valued(words, name, entry), **described)
    if check.count == before:
        everything = evaluated(check, {**(earlier or {}), **parameters})
        parameters = {name: everything[name] for name in parameters}
    for name, entry in entries.items():
        if objection := parameters[name].objection(parameters[name].numbers):
            check.add(entry.key, objection)
    pairs = zip(values.items(), apart.values(), strict=False)  # they match unless there is a problem
    document = {key: {"value": value} | description for (key, value), (_, description) in pairs}
    return parameters, document | {
        name: each.to_dict()
        for name, each in parameters.items()
        if not words.shapes[base_of(name)] and each.formula is None
    }


def _valued(words: Vocabulary, name: str, entry: Entry) -> Parameter:
    if words.is_looped and words.shapes[name]:
        formula, blank = words.constant(entry), Parameter(math.nan, entries=np.zeros(words.scope.size(name)))
        return dataclasses.replace(blank, formula=formula) if formula.names else blank.at(formula)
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
            [value] = put_in([formula], {each: found[each].constant for each in formula.names})
            found[name] = found[name].at(value)
            numbers = np.ravel(found[name].numbers)
            for spoilt in numbers[~np.isfinite(numbers)][:1]:
                check.add(f"parameters.{name}", f"comes to {spoilt}, which is not a finite number. Change the values.")
    except graphlib.CycleError as error:
        check.add(
            f"parameters.{error.args[1][0]}", f"defined in a circle: {' → '.join(error.args[1][::-1])}. Break it."
        )
    return found


def _value_and_description(check: Checker, text: str, entry: Any) -> tuple[Any, dict[str, Any]]:
    key, has_groups = f"parameters.{text}", bool(split_entry(text)[1])
    if not isinstance(entry, Mapping) or (has_groups and entry.keys().isdisjoint({"value", "file", "missing"})):
        return entry, {}
    # min = -inf and max = inf say "no bound", which is the default.
    unbounded = (("min", -math.inf), ("max", math.inf))
    table = {k: v for k, v in entry.items() if not (isinstance(v, float) and (k, v) in unbounded)}
    value = table.pop("value", None)
    if value is None and has_groups and table.keys() & {"file", "missing"}:
        value = {k: table.pop(k) for k in list(table) if k not in _Description.model_fields}
    elif value is None:
        hint = 'For a table, name its groups: "N[age]" = { file = … }.' if table.pop("file", None) else "Add value = …"
        check.add(key, f"has no value. {hint}")
    return 1 if value is None else value, check.table(key, _Description, table).model_dump(exclude_defaults=True)


def read_values(
    words: Vocabulary, key: str, raw: Entries, parameters: Mapping[str, Parameter], may_be_whole: bool = False
) -> dict[str, float]:
    """A table of other values for parameters or their entries, each within its bounds."""
    values, check = {}, words.check
    is_flat = not any(words.shapes.values())  # which is quicker for a table of many cases
    flat = check.named(key, raw, parameters, "parameter") if is_flat else {}
    entries = {} if is_flat else words.entries(key, raw, parameters, "parameter", bare=words.shapes)[0]
    for name, written in (flat | words.numbers(entries, may_be_whole)).items():
        if (value := check.number(f"{key}.{name}", written)) is None:
            continue
        if objection := (parameters.get(name) or parameters[base_of(name)]).objection(value):
            check.add(f"{key}.{name}", objection)
        values[name] = value
    return values
