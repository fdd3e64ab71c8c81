"""The next-generation matrix F V⁻¹ and its spectral radius."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from kernels.formulas import Formulas
from kernels.iteration import PowerIteration
from scenarios.language.algebra import factor, solve
from scenarios.language.expr import ONE, ZERO, Expr, apply, every, symbol, total, walk, where
from scenarios.language.operations import JUMPS, KINKS
from sweep.analysis.equilibria.splitting import Matrix, Product
from sweep.analysis.structure.dynamics import Dynamics, flat, stacked
from sweep.numerics.linear import batches, eigenvalues_each, null_space, solve_each

_ITERATE_ABOVE = 2e6  # entries of F in the whole job, from which a kernel repays its compilation
_TIE = 1e-9  # of the trace: two eigenvalues this close are equal but for rounding, and R0 has no derivative


class Generations:
    """A closed form where the matrix has rank 1 or size 2. Otherwise power iteration in a large job, or LAPACK.

    F and V are expressions of the parameters and of `inputs`. The radius is NaN where `valid` does not hold.
    """

    def __init__(
        self, dynamics: Dynamics, F: Matrix, V: Matrix, inputs: Sequence[str], product: Product, valid: Expr = ONE
    ) -> None:
        self.dynamics, self.F, self.V, self.inputs = dynamics, F, V, inputs
        self.entered = [i for i, row in enumerate(F) if any(entry is not ZERO for entry in row)]
        self._product, self._given_valid = product, valid
        self.valid = every([valid, *(entry >= 0 for entry in dict.fromkeys(flat(F)))])
        self._tied = ZERO
        self.formula = self._closed_form()

    def _closed_form(self) -> Expr | None:
        size, count = len(self.F), len(self.entered)
        if count > 2 and not self._has_rank_one():
            return None
        units = [[ONE if i == entry else ZERO for i in range(size)] for entry in self.entered]
        solved = solve(self.V, units)
        if solved is None:
            return None
        stays, pivots = solved
        self.valid = every([self.valid, *(pivot > 0 for pivot in pivots)])  # V is an M-matrix

        def offspring(i: int, j: int) -> Expr:
            return total(rate * time for rate, time in zip(self.F[self.entered[i]], stays[j], strict=True))

        trace = total(offspring(i, i) for i in range(count))
        if count != 2 or self._has_rank_one():
            return trace
        gap = offspring(0, 0) - offspring(1, 1)
        spread = apply("sqrt", gap * gap + 4 * offspring(0, 1) * offspring(1, 0))
        self._tied = spread < _TIE * trace
        return (trace + spread) / 2

    def _has_rank_one(self) -> bool:
        if any(node.op in JUMPS | KINKS | {"where", "lookup"} for node in walk(flat(self.F))):
            return False  # another branch could have another rank
        matrices = stacked(self.dynamics.at_any_time(flat(self.F)), len(self.F))
        return len(matrices) > 0 and all(len(null_space(matrix)) >= len(matrix) - 1 for matrix in matrices)

    @cached_property
    def _radius(self) -> Formulas:
        assert self.formula is not None
        checked = where(every([self.valid, self.formula < np.inf]), self.formula + 0.0, np.nan)
        return self.dynamics.formulas([checked], self.inputs)

    @cached_property
    def _entries(self) -> Formulas:
        return self.dynamics.formulas(
            [self.valid, *flat(self.F), *flat(self.V)], self.inputs, self.formula is None and self._iteration is None
        )

    def radius(self, inputs: np.ndarray) -> np.ndarray:
        if self.formula is not None:
            return self._radius(inputs)[0]
        radius = self._iteration(inputs) if self._iteration else np.full(inputs.shape[1], np.nan)
        unproven = np.flatnonzero(np.isnan(radius))
        for batch in batches(len(unproven), 4 * len(self.F) ** 2):
            generations = self.matrices(inputs[:, unproven[batch]])[0]
            radius[unproven[batch]] = np.abs(eigenvalues_each(generations)).max(axis=1, initial=0)
        return radius

    @cached_property
    def _iteration(self) -> PowerIteration | None:
        dynamics, size = self.dynamics, len(self.F)
        if dynamics.points * size**2 < _ITERATE_ABOVE or not (factors := factor(self.V, columns=1)):
            return None
        cases = {i: symbol(f"@cases {i}") for i in self.entered}
        offspring = self._product(factors.solve([cases.get(i, ZERO) for i in range(size)]))
        # That every factor is at least 0 is far less to check than every entry. Where it fails, LAPACK decides.
        parts = walk(flat(self.F), lambda node: node.op not in ("mul", "div", "add"))
        signs = [part >= 0 for part in parts if part.op not in ("mul", "div", "add")]
        valid = every([self._given_valid, *signs, *(pivot > 0 for pivot in factors.pivots)])
        images = {case.name: offspring[i] for i, case in cases.items()}
        return PowerIteration(images, valid, dynamics.fixed, [*dynamics.varying, *self.inputs])

    def is_tied(self, inputs: np.ndarray) -> np.ndarray:
        """Where the largest eigenvalue is a multiple one, as when two strains have the same R0."""
        if self.formula is not None or len(self.entered) < 2:
            return np.asarray(self.dynamics.formulas([self._tied], self.inputs, 0)(inputs)[0] == 1)
        tied = np.empty(inputs.shape[1], bool)
        for batch in batches(len(tied), 4 * len(self.F) ** 2):
            second, first = np.sort(eigenvalues_each(self.matrices(inputs[:, batch])[0]).real)[:, -2:].T
            tied[batch] = first - second < _TIE * first
        return tied

    def matrices(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The next-generation matrix on the compartments that infections enter, then F, V and V⁻¹ on those."""
        size, values = len(self.F), self._entries(inputs)
        new, moves = stacked(values[1 : 1 + size**2], size), stacked(values[1 + size**2 :], size)
        stays = solve_each(moves, np.column_stack([np.eye(size)[:, self.entered], np.ones(size)]))
        stays[(values[0] != 1) | ~(stays[..., -1] > 0).all(axis=1)] = np.nan  # only an M-matrix has V⁻¹ 1 > 0
        with np.errstate(invalid="ignore"):
            return new[:, self.entered] @ stays[..., :-1], new, moves, stays[..., :-1]

    def eigenvectors(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """F, and the w and z with F z = R0 V z, w F = R0 w V and w V z = 1."""
        generations, new, moves, stays = self.matrices(inputs)
        vectors = []
        for matrices in (generations, generations.mT):
            values, basis = np.linalg.eig(np.nan_to_num(matrices, posinf=0))
            vectors.append(np.take_along_axis(basis, values.real.argmax(axis=1)[:, None, None], axis=2).real)
        with np.errstate(all="ignore"):
            right, left = stays @ vectors[0], solve_each(moves.mT, new[:, self.entered].mT @ vectors[1])
            return new, (left / (left.mT @ moves @ right))[..., 0].T, right[..., 0].T
