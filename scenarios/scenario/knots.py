"""An input's knots as parameters: to sweep, sample or fit the third value of beta is to vary `knot_beta[3]`."""

import dataclasses
import math
from collections.abc import Collection, Mapping

from scenarios import limits
from scenarios.language.expr import Expr, put_in, symbol
from scenarios.language.names import base_of, before_an_index
from scenarios.language.scope import Group, Shape, entries_of, size_of
from scenarios.model.inputs import Input
from scenarios.model.parameters import Parameter

KNOT = "knot_"


class Knots:
    """Those on offer. An input has none if it has too many, or if its entries have different times."""

    def __init__(
        self, shapes: Mapping[str, Shape], inputs: Mapping[str, Input], replaced: Mapping[str, Parameter]
    ) -> None:
        self.inputs, self.shapes = inputs, dict[str, Shape]()
        self.offered: dict[str, Parameter] = {}
        self.places: dict[str, tuple[str, int, int]] = {}  # the input of each, its row in that, and its time's place
        for base in (x for x in dict.fromkeys(map(base_of, inputs)) if x in shapes and KNOT + x not in shapes):
            names = [base] if base in inputs else entries_of(base, shapes[base])
            times = {inputs[name].times if name in inputs else () for name in names}
            count = max(map(len, times))
            if len(times) > 1 or count * size_of(shapes[base]) > limits.FORMULA_KNOTS:
                continue
            shape = self.shapes[KNOT + base] = (*shapes[base], Group("knot", tuple(range(1, count + 1))))
            for place, knot in enumerate(entries_of(KNOT + base, shape)):
                entry, time = divmod(place, count)
                name, row = (base, entry) if base in inputs else (names[entry], 0)
                like = replaced.get(name, Parameter(math.nan))
                self.offered[knot] = Parameter(math.nan, like.min, like.max, like.unit, like.label)
                self.places[knot] = name, row, time

    def of(self, name: str) -> list[str]:
        """The knots that a name stands for: all of an input's, those of one of its entries, or one."""
        whole, beginning = KNOT + name, KNOT + before_an_index(name)
        return [knot for knot in self.offered if knot == whole or knot.startswith(beginning)]

    def among(self, names: Collection[str], parameters: Mapping[str, Parameter]) -> dict[str, Parameter]:
        """Those that are named, with the values that they have where nothing else is said."""
        used = {}
        for knot in (name for name in names if name in self.offered):
            name, row, time = self.places[knot]
            values = self.inputs[name].values
            value = (values[row] if isinstance(values[0], tuple) else values)[time]
            if isinstance(value, Expr):
                [constant] = put_in([value], {each: parameters[each].constant for each in value.names})
                used[knot] = dataclasses.replace(
                    self.offered[knot].at(constant), formula=value if value.names else None
                )
            else:
                used[knot] = dataclasses.replace(self.offered[knot], value=float(value))
        return used

    def taking_in(self, used: Collection[str]) -> dict[str, Input]:
        """The inputs, with those parameters in their places."""
        rows: dict[str, list[list[Expr | float]]] = {}
        for knot in used:
            name, row, time = self.places[knot]
            if name not in rows:
                values, count = self.inputs[name].values, size_of(self.shapes.get(KNOT + name, ())[:-1])
                rows[name] = list(map(list, values if isinstance(values[0], tuple) else [values] * count))
            rows[name][row][time] = symbol(knot)
        new = {name: tuple(map(tuple, own)) if own[1:] else tuple(own[0]) for name, own in rows.items()}
        return {name: dataclasses.replace(x, values=new[name]) if name in new else x for name, x in self.inputs.items()}
