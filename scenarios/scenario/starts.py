"""Starting values as parameters: to sweep, sample or fit the compartment I is to vary `initial_I`."""

import dataclasses
import math
from collections.abc import Collection, Mapping
from typing import Any

from scenarios.language.expr import Expr, put_in, symbol
from scenarios.language.names import base_of, canonical
from scenarios.language.scope import entries_of
from scenarios.model import Model
from scenarios.model.parameters import Parameter
from scenarios.scenario.entries import with_entry

START = "initial_"


class Starts:
    """The parameters on offer. A name that the user has taken stays theirs."""

    def __init__(self, taken: Collection[str], model: Model) -> None:
        self._bases = bases = {base for base in map(base_of, model.visible) if START + base not in taken}
        self.shapes = {START + base: model.shapes[base] for base in bases}
        self._scope, self.offered = model.scope, dict[str, Parameter]()
        for name in (name for name in model.visible if base_of(name) in bases):
            least = -math.inf if name in model.allow_negative else 0
            start = Parameter(math.nan, min=least, unit=model.variables[name].unit, label="starting value")
            self.offered |= dict.fromkeys(entries_of(START + name, model.scope.shape(name)), start)

    def parameter_of(self, key: Any) -> Any:
        return START + canonical(str(key)) if base_of(canonical(str(key))) in self._bases else key

    def compartment_of(self, key: Any) -> Any:
        name = canonical(str(key)).removeprefix(START)
        return name if base_of(name) in self._bases else key

    def among(
        self, names: Collection[str], initial: Mapping[str, Expr], parameters: Mapping[str, Parameter]
    ) -> dict[str, Parameter]:
        """Those that are named, with the values that they have where nothing else is said."""
        used = {}
        for name in (name for name in names if name in self.offered):
            entry = name.removeprefix(START)
            start = initial[entry] if entry in initial else self._scope.entry_of(initial[base_of(entry)], entry)
            [value] = put_in([start], {each: parameters[each].constant for each in start.names & parameters.keys()})
            used[name] = dataclasses.replace(self.offered[name].at(value), formula=start if start.names else None)
        return used

    def taking_in(self, used: Collection[str], initial: Mapping[str, Expr]) -> dict[str, Expr]:
        """The starting values, with those parameters in their places."""
        found = dict(initial)
        for name in used:
            if (entry := name.removeprefix(START)) in found:
                found[entry] = symbol(name)
            else:
                found[base_of(entry)] = with_entry(found[base_of(entry)], entry, symbol(name), self._scope)
        return found
