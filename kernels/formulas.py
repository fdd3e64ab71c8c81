"""Expressions evaluated over columns of points: compiled when there is enough work to repay it, else by NumPy."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from kernels.cache import compiled
from kernels.cpu_printer.tile import TileSource
from kernels.phases import Hoisting, Phase
from scenarios.language.expr import Expr, evaluator, names_in, walk

COMPILE_ABOVE = 4e6  # operations in the whole job
_LARGEST_COMPILED = 20_000
_NUMPY_VALUES = 2**22  # intermediate values held at once

_LOOP = """
def evaluate(fixed, columns, results):
    raw = np.zeros(SIZE + 8)
    work = raw[-np.intp(raw.ctypes.data) % 64 // 8 :]  # starts on a cache line
    for index in range(len(fixed)):
        work[index] = fixed[index]
    set_constants(work, 1)
    count = results.shape[1]
    for first in range(0, count, LANES):
        width = min(LANES, count - first)
        for row in range(len(columns)):
            for lane in range(width):  # unsigned indices need no wrapping round, so the copy vectorises
                work[np.uintp(COLUMNS + row * ROW + lane)] = columns[row, np.uintp(first + lane)]
        formulas(work, width)
        for row in range(len(results)):
            for lane in range(width):
                results[row, np.uintp(first + lane)] = work[np.uintp(RESULTS + row * ROW + lane)]
"""


class Formulas:
    """Maps an array with a row for each `varying` name to one with a row for each expression.

    `points` is how many evaluations the whole job expects, so the choice to compile is the same in every block.
    """

    def __init__(
        self, exprs: Sequence[Expr], fixed: Mapping[str, float], varying: Sequence[str], points: float
    ) -> None:
        used = names_in(exprs)
        self.exprs, self.varying = list(exprs), list(varying)
        self.fixed = {name: value for name, value in fixed.items() if name in used}
        self._size = len(walk(exprs))
        self._compile = points * self._size > COMPILE_ABOVE and self._size <= _LARGEST_COMPILED

    @cached_property
    def _function(self) -> Any:
        if not self._compile:
            return evaluator(self.exprs)
        phase = Phase("", [(f"@result{row}", expr) for row, expr in enumerate(self.exprs)])
        hoisting = Hoisting([phase], "c", lambda node: bool(node.args) and node.names <= self.fixed.keys())
        phase, constants = hoisting.cut(phase), Phase("", hoisting.assignments)
        tile = TileSource(shared=[*self.fixed, *constants.slots], rows=[*self.varying, *phase.slots])
        tile.phases("set_constants", [constants])
        tile.phases("formulas", [phase])
        source = tile.module(_LOOP, {"COLUMNS": next(iter(self.varying), None), "RESULTS": phase.slots[0]})
        return compiled(source, "evaluate", "void(float64[::1], float64[:, ::1], float64[:, ::1])")

    def __call__(self, *parts: np.ndarray) -> np.ndarray:
        """The input may come in several arrays, whose rows follow each other."""
        columns = np.require(parts[0] if len(parts) == 1 else np.concatenate(parts), float, ["C", "W"])
        results = np.empty((len(self.exprs), columns.shape[1]))
        if not results.size:
            return results
        if self._compile:
            self._function(np.array(list(self.fixed.values()), float), columns, results)
            return results
        batch = max(1, _NUMPY_VALUES // self._size)
        for first in range(0, columns.shape[1], batch):
            values = self.fixed | dict(zip(self.varying, columns[:, first : first + batch], strict=True))
            results[:, first : first + batch] = self._function(values).reshape(len(results), -1)
        return results
