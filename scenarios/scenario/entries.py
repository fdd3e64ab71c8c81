"""Single entries of the parameters of a looped model, which a scenario may set or vary like any other parameter."""

import dataclasses
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from scenarios import limits
from scenarios.language import arrays
from scenarios.language.expr import Expr, symbol
from scenarios.language.names import base_of, canonical
from scenarios.language.scope import Scope, place_of_entry
from scenarios.model.parameters import Parameter
from scenarios.model.vocabulary import Vocabulary


def single_parameters(scope: Scope, parameters: Mapping[str, Parameter], named: Iterable[str]) -> dict[str, Parameter]:
    """With each array's entries in its place. Of a large one, only those that are `named`."""
    found = {name: each for name, each in parameters.items() if each.entries is None}
    asked = [canonical(str(text)) for text in named]
    for name, whole in parameters.items():
        if whole.entries is not None:
            places = {entry: scope.place_of(entry) for entry in asked if base_of(entry) == name}
            if len(whole.entries) <= limits.UNROLLED["parameters"]:
                places = {entry: place for place, entry in enumerate(scope.entries(name))}
            wording = whole.min, whole.max, whole.unit, whole.label
            found |= {
                entry: Parameter(float(whole.entries[k]), *wording) for entry, k in places.items() if k is not None
            }
    return found


def with_values(parameters: Mapping[str, Parameter], values: Mapping[str, float], scope: Scope) -> dict[str, Parameter]:
    """A value takes the place of any formula."""
    found = dict(parameters)
    for name in dict.fromkeys(name if name in parameters else base_of(name) for name in values):
        each = parameters[name]
        if name in values:
            found[name] = dataclasses.replace(each.at(arrays.constant(values[name])), formula=None)
            continue
        given = {scope.place_of(entry): x for entry, x in values.items() if base_of(entry) == name}
        new, places = arrays.constant(list(given.values())), np.array(list(given))
        moved = each.at(arrays.placed(new, places, scope.size(name), each.constant))
        formula = each.formula and arrays.placed(new, places, scope.size(name), each.formula)
        found[name] = dataclasses.replace(moved, formula=formula if formula and formula.names else None)
    return found


def require_listed(words: Vocabulary, key: str, named: Iterable[Any]) -> None:
    for name in (canonical(str(text)) for text in named):
        is_entry = (
            base_of(name) in words.listed_places and place_of_entry(name, words.shapes[base_of(name)]) is not None
        )
        if is_entry and words.scope.place_of(name) is None:
            words.check.add(f"{key}.{name}", "its table does not list that link. Add a row for it, with the value 0.")
            words.check.raise_any()


def require_few_varied(words: Vocabulary, varied: Collection[str]) -> None:
    if words.is_looped and sum("[" in name for name in varied) > limits.VARIED_ENTRIES:
        words.check.refuse_size(
            "sweep",
            f"in a model this large, the limit is {limits.VARIED_ENTRIES} single entries that vary. To move many "
            "together, multiply them by a parameter of your own.",
        )


def with_varied_entries(
    scope: Scope, parameters: Mapping[str, Parameter], singles: Mapping[str, Parameter], varied: Collection[str]
) -> dict[str, Parameter]:
    """Each varied entry is a parameter of its own, which its array takes in by a formula."""
    found, entries = dict(parameters), [name for name in varied if name not in parameters and name in singles]
    for entry in entries:
        whole, formula = found[base_of(entry)], parameters[base_of(entry)].formula
        found[entry] = dataclasses.replace(singles[entry], formula=formula and scope.entry_of(formula, entry))
        taking_it = with_entry(whole.formula or whole.constant, entry, symbol(entry), scope)
        found[base_of(entry)] = dataclasses.replace(whole, formula=taking_it)
    return found


def with_entry(whole: Expr, entry: str, value: Expr, scope: Scope) -> Expr:
    return arrays.placed(value, np.array([scope.place_of(entry)]), scope.size(base_of(entry)), whole)
