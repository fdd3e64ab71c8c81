"""Expressions evaluated over columns of points: compiled when there is enough work to repay it, else by NumPy."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from kernels.cache import kernel
from kernels.cpu_printer.tile import Loop, TileSource
from kernels.phases import Hoisting, Phase, Statement, phases_in, rewritten, tables_in
from scenarios.language.expr import Expr, evaluator, names_in, walk

COMPILE_ABOVE = 4e6  # operations in the whole job
_LARGEST_COMPILED = 20_000
_FEW_POINTS = 2  # up to which plain numbers are quicker than arrays
_NUMPY_VALUES = 2**22  # intermediate values held at once

_BODY = """
    call(set_constants, work, 1)
    count = results.shape[1]
    for first in range(0, count, LANES):
        width = min(LANES, count - first)
        for row in range(len(columns)):
            for lane in range(width):  # unsigned indices need no wrapping round, so the copy vectorises
                work[np.uintp(COLUMNS + row * ROW + lane)] = columns[row, np.uintp(first + lane)]
        call(formulas, work, width)
        for row in range(len(results)):
            for lane in range(width):
                results[row, np.uintp(first + lane)] = work[np.uintp(RESULTS + row * ROW + lane)]
"""
_LOOP = Loop({"columns": "float64[:, ::1]", "results": "float64[:, ::1]"}, _BODY, ["set_constants", "formulas"])


def over_columns(
    statements: Sequence[Statement], results: Sequence[str], fixed: Collection[str], varying: Sequence[str]
) -> Callable[[np.ndarray, np.ndarray, np.ndarray], None]:
    """A kernel that takes the fixed values and the columns, runs the statements at each, and fills in the results."""
    shared, tables = frozenset(fixed), tables_in(x for phase in phases_in(statements) for x in phase.exprs)
    hoisting = Hoisting(phases_in(statements), "c", lambda node: bool(node.args) and node.names <= shared)
    constants = Phase("", hoisting.assignments)
    tile = TileSource(shared=[*fixed, *constants.slots], rows=[*varying, *results], tables=tables)
    tile.phases("set_constants", [constants])
    tile.phases("formulas", rewritten(statements, hoisting.cut))
    slots = {"COLUMNS": next(iter(varying), None), "RESULTS": results[0]}
    evaluate = kernel(tile.printed(_LOOP, list(fixed), slots))
    data = np.concatenate([[], *(table.data for table in tables)])
    return lambda values, columns, out: evaluate(np.append(values, data), columns, out)


class Formulas:
    """Maps an array with a row for each `varying` name to one with a row for each expression.

    `points` is how many evaluations the whole job expects, so the choice to compile is the same in every block.
    """

    def __init__(
        self, exprs: Sequence[Expr], fixed: Mapping[str, float], varying: Sequence[str], points: float
    ) -> None:
        self.exprs, self.varying = list(exprs), list(varying)
        places = {expr: place for place, expr in enumerate(dict.fromkeys(exprs))}
        # A large matrix is mostly zeros, which are worked out once.
        self._rows = [places[expr] for expr in exprs] if 2 * len(places) < len(exprs) else None
        self._distinct = self.exprs if self._rows is None else list(places)
        used, nodes = names_in(places), walk(places)
        self._size = len(nodes)
        # NumPy takes shortcuts for a single exponent such as 2, whose last bit can differ from that in an array.
        self._has_varying_exponent = not names_in(x.args[1] for x in nodes if x.op == "pow").isdisjoint(varying)
        self.fixed = {name: value for name, value in fixed.items() if name in used}
        self._read = [(row, name) for row, name in enumerate(varying) if name in used]
        self._compile = points * self._size > COMPILE_ABOVE and self._size <= _LARGEST_COMPILED

    @cached_property
    def _function(self) -> Any:
        if not self._compile:
            return evaluator(self._distinct)
        phase = Phase("", [(f"@result{row}", expr) for row, expr in enumerate(self._distinct)])
        return over_columns([phase], phase.slots, self.fixed, self.varying)

    def __call__(self, *parts: np.ndarray) -> np.ndarray:
        """The input may come in several arrays, whose rows follow each other."""
        results = self._evaluated(np.require(parts[0] if len(parts) == 1 else np.concatenate(parts), float, ["C", "W"]))
        return results if self._rows is None else results.take(self._rows, axis=0)

    def _evaluated(self, columns: np.ndarray) -> np.ndarray:
        results = np.empty((len(self._distinct), columns.shape[1]))
        if not results.size:
            return results
        if self._compile:
            self._function(np.array(list(self.fixed.values()), float), columns, results)
            return results
        if columns.shape[1] <= _FEW_POINTS and not self._has_varying_exponent:
            for place, point in enumerate(columns.T.tolist()):
                results[:, place] = self._function(self.fixed | {name: point[row] for row, name in self._read})
            return results
        batch = max(1, _NUMPY_VALUES // self._size)
        for first in range(0, columns.shape[1], batch):
            values = self.fixed | {name: columns[row, first : first + batch] for row, name in self._read}
            results[:, first : first + batch] = self._function(values).reshape(len(results), -1)
        return results
