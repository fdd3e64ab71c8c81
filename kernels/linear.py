"""A linear solver for implicit methods: sparse LU as straight-line code, for a matrix of expressions."""

from __future__ import annotations

from collections.abc import Collection, Sequence

from kernels.ir.arithmetic import fma
from kernels.ir.statements import SOURCE, TARGET, Assign, Place, Values, assign
from scenarios.language.algebra import Factors, factor, sparse_order
from scenarios.language.expr import Expr, dependents, symbol, walk

_BUDGET = 60_000  # products in the elimination. More would take minutes to compile.


class SparseLU:
    """There is no pivoting. A pivot near 0 spoils the step, which is then tried shorter, with a larger diagonal."""

    def __init__(self, factors: Factors, order: Sequence[int]) -> None:
        self._factors, self._order = factors, order
        self._entries = [entry for row in (*factors.lower, *factors.upper) for entry in row.values()]

    @classmethod
    def of(cls, matrix: Sequence[Sequence[Expr]]) -> SparseLU | None:
        """None if the matrix fills in too much."""
        order = sparse_order(matrix)
        factors = factor([[matrix[i][j] for j in order] for i in order], _BUDGET)
        return cls(factors, order) if factors else None

    def operations(self, solves: int) -> int:
        return len(walk([*self._entries, *self._factors.inverses])) + solves * (len(self._entries) + len(self._order))

    def statements(self, moving: Collection[str], places: Sequence[Place]) -> tuple[Values, Assign]:
        """The values that factorise it, and a routine that solves with them. What is not `moving` is left to hoist."""
        factors, changing = self._factors, dependents([*self._entries, *self._factors.inverses], moving)
        variables: dict[Expr, Expr] = {}

        def kept(value: Expr) -> Expr:
            return variables.setdefault(value, symbol(f"@lu {len(variables)}")) if value in changing else value

        stored = Factors(
            [{j: kept(x) for j, x in row.items()} for row in factors.lower],
            [{j: kept(x) for j, x in row.items()} for row in factors.upper],
            list(map(kept, factors.inverses)),
            factors.pivots,
        )
        solution = stored.solve([SOURCE[places[i]] for i in self._order], lambda a, b, c: fma(-a, b, c))
        routine = assign("", {TARGET[places[i]]: x for i, x in zip(self._order, solution, strict=True)})
        return {variable: value for value, variable in variables.items()}, routine
