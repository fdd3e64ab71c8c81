"""Expressions evaluated over columns of points: compiled when there is enough work to repay it, else by NumPy."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from kernels.backends.cpu.cache import Kernel
from kernels.backends.cpu.tile import FIRST, IN_ORDER, LANES, ROW, SWEPT, each_tile
from kernels.backends.driver import COUNT, Declared, load_fixed, with_elements
from kernels.ir.program import INTEGER_ARGUMENT, Home, Program, Variable, array_argument, own_array
from kernels.ir.statements import Array, CopyLanes, Statement, assign, assignments_in, for_range, substituted
from kernels.ir.variables import FIXED
from kernels.transforms.hoisting import Hoisting
from kernels.transforms.tables import Tables
from scenarios.language.expr import Expr, evaluator, names_in, symbol, walk

COMPILE_ABOVE = 4e6  # operations in the whole job
_LARGEST_COMPILED = 20_000  # operations. More would take longer to compile than NumPy takes to run.
_FEW_POINTS = 2  # up to which plain numbers are quicker than arrays
_NUMPY_VALUES = 2**22  # intermediate values held at once

RESULT = Array("result")
_RESULTS, _INPUT = Array("results"), Array("input")


class PointKernel:
    """From the `varying` values of some points to what the statements leave in RESULT at each."""

    def __init__(self, statements: Sequence[Statement], results: int, fixed: Sequence[str], varying: Sequence[str]):
        assignments = assignments_in(statements)
        tables = Tables(value for assignment in assignments for value in assignment.values.values())
        constants, parameters = Hoisting(assignments, "c", fixed), list(map(symbol, fixed))
        inputs = {symbol(name): _INPUT[row] for row, name in enumerate(varying)}
        tile = each_tile(
            for_range(ROW, 0, len(varying), CopyLanes(_INPUT[ROW], SWEPT[ROW, FIRST])),
            *substituted(constants.cut_all(statements), inputs),
            for_range(ROW, 0, results, CopyLanes(_RESULTS[ROW, FIRST], RESULT[ROW])),
        )
        declared: Declared = {
            FIXED: array_argument(0),
            COUNT: INTEGER_ARGUMENT,
            SWEPT: array_argument(0, COUNT),
            _RESULTS: array_argument(0, COUNT),
            _INPUT: own_array(len(varying)),
            RESULT: own_array(results),
            **dict.fromkeys([*parameters, *constants.values], Variable(home=Home.TILE)),
            **IN_ORDER,
        }
        body = with_elements([load_fixed(parameters, tables), assign("Constants", constants.values), tile], tables)
        self._kernel = Kernel(dataclasses.replace(Program.of(body, declared), lanes=LANES))
        self._tables, self._results = tables.values, results

    def __call__(self, fixed: Iterable[float], points: np.ndarray) -> np.ndarray:
        values, points = np.append(self._tables, list(fixed)), np.ascontiguousarray(points, float)
        found = np.empty((self._results, points.shape[1]))
        self._kernel({FIXED: values, COUNT: points.shape[1], SWEPT: points, _RESULTS: found})
        return found


@lru_cache(32)  # a study asks for the same few in each of its scenarios
def _compiled(exprs: tuple[Expr, ...], fixed: tuple[str, ...], varying: tuple[str, ...]) -> PointKernel:
    results = assign("", {RESULT[row]: expr for row, expr in enumerate(exprs)})
    return PointKernel([results], len(exprs), fixed, varying)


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
        return partial(_compiled(tuple(self._distinct), tuple(self.fixed), tuple(self.varying)), self.fixed.values())

    def __call__(self, *parts: np.ndarray) -> np.ndarray:
        """The input may come in several arrays, whose rows follow each other."""
        results = self._evaluated(np.ascontiguousarray(parts[0] if len(parts) == 1 else np.concatenate(parts), float))
        return results if self._rows is None else results.take(self._rows, axis=0)

    def _evaluated(self, points: np.ndarray) -> np.ndarray:
        if self._compile and points.shape[1]:
            return np.asarray(self._function(points))
        results = np.empty((len(self._distinct), points.shape[1]))
        if not results.size:
            return results
        if points.shape[1] <= _FEW_POINTS and not self._has_varying_exponent:
            for place, point in enumerate(points.T.tolist()):
                results[:, place] = self._function(self.fixed | {name: point[row] for row, name in self._read})
            return results
        batch = max(1, _NUMPY_VALUES // self._size)
        for first in range(0, points.shape[1], batch):
            values = self.fixed | {name: points[row, first : first + batch] for row, name in self._read}
            results[:, first : first + batch] = self._function(values).reshape(len(results), -1)
        return results
