"""Lookups in the tables of a model's inputs, as elements of an argument. One kernel then serves any values in them."""

import itertools
from collections.abc import Iterable, Mapping

import numpy as np

from kernels.ir.arithmetic import to_integer
from kernels.ir.variables import FIXED
from scenarios.language.expr import Expr, replace, walk, where


class Tables:
    """Those in some expressions, laid end to end at the start of FIXED."""

    def __init__(self, exprs: Iterable[Expr]) -> None:
        tables = [node for node in walk(exprs) if node.op == "table"]
        starts = itertools.accumulate((len(table.data) for table in tables), initial=0)
        self._starts = dict(zip(tables, starts, strict=False))
        self.values = np.concatenate([[], *(table.data for table in tables)])

    def __bool__(self) -> bool:
        return bool(self._starts)

    def elements(self, exprs: Iterable[Expr]) -> Mapping[Expr, Expr]:
        """What to put for each lookup. An index outside its table, or NaN, is taken to the nearer end."""
        swaps: dict[Expr, Expr] = {}
        for node in walk(exprs):
            if node.op == "lookup":
                table, [index] = node.args[0], replace(node.args[1:], swaps)
                last = len(table.data) - 1
                within = where(index > 0, where(index < last, index, last), 0)
                swaps[node] = FIXED[to_integer(within) + self._starts[table]]
        return swaps
