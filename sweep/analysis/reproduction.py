"""R0 as the spectral radius of F V⁻¹, and its exact sensitivity indices."""

import warnings
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from kernels.formulas import Formulas
from scenarios.algebra import collect, gradients, jacobian, solve
from scenarios.errors import SweepError, SweepWarning
from scenarios.expr import COMPARISONS, KINKS, ONE, ZERO, Expr, apply, every, replace, symbol, total, walk, where
from sweep.analysis.disease_free import DiseaseFree
from sweep.analysis.dynamics import Dynamics, NoR0Error, flat, stacked
from sweep.analysis.linear import batches, eigenvalues_each, null_space, solve_each

_ELIMINATION_BUDGET = 20_000


class Reproduction:
    """A closed form where the next-generation matrix has rank 1 or size 2, and LAPACK at each point otherwise."""

    def __init__(self, dynamics: Dynamics) -> None:
        if not dynamics.new_infections or not dynamics.infected:
            raise NoR0Error(f"{dynamics.source}: the model has no R0. Add [new_infections] to give it one.")
        self.dynamics, self.disease_free = dynamics, DiseaseFree(dynamics)
        infected, state = dynamics.infected, self.disease_free.state
        new = [dynamics.new_infections.get(name, ZERO) for name in infected]
        other = [collect([f - dynamics.rates[name]], list(state))[0] for f, name in zip(new, infected, strict=True)]
        self._linearised = jacobian(new, infected), jacobian(other, infected)
        at_equilibrium = {symbol(name): value for name, value in state.items()}
        self.F, self.V = ([replace(row, at_equilibrium) for row in matrix] for matrix in self._linearised)
        self.entered = [i for i, row in enumerate(self.F) if any(entry is not ZERO for entry in row)]
        self._check_splitting()
        self.valid = every([self.disease_free.valid, *(entry >= 0 for entry in flat(self.F))])
        self.formula = self._closed_form()
        numeric = self.disease_free.numeric
        if self.formula is not None:
            self._radius = dynamics.formulas(
                [where(every([self.valid, self.formula < np.inf]), self.formula, np.nan)], numeric
            )
        self._matrices = dynamics.formulas([self.valid, *flat(self.F), *flat(self.V)], numeric, self.formula is None)
        self._slopes: dict[tuple[str, ...], Formulas] = {}

    def _check_splitting(self) -> None:
        dynamics, size = self.dynamics, len(self.F)
        emptied = [
            n for n in dynamics.uninfected if self.disease_free.state[n] is ZERO and dynamics.initial[n] is not ZERO
        ]
        if not self.entered and emptied:
            raise NoR0Error(
                f"{dynamics.source}: there is no R0: the only disease-free equilibrium has {', '.join(emptied)} at 0, "
                "and nobody to infect. If the population is constant, state it in [disease_free]."
            )
        new, moves = (stacked(dynamics.at_probes(flat(m), self.disease_free.probed), size) for m in (self.F, self.V))
        for i, j in zip(*np.nonzero((moves > 1e-9 * np.abs(new)).any(axis=0) & ~np.eye(size, dtype=bool)), strict=True):
            row, column = dynamics.infected[i], dynamics.infected[j]
            if self.F[i][j] is ZERO:
                raise NoR0Error(
                    f"{dynamics.source}: there is no R0 by the next-generation method: {column} removes people "
                    f"from {row}."
                )
            raise SweepError(
                f"{dynamics.source}: new_infections.{row}: is more than the equation of {row} gains from {column}. "
                "Copy the term exactly as it stands in the equation."
            )

    def warn_of_miscopy(self) -> None:
        """Warn if [new_infections] looks like a miscopy, which would leave part of transmission in V."""
        dynamics = self.dynamics
        empty = dict.fromkeys(map(symbol, dynamics.infected), ZERO)
        for i in self.entered:
            for new, move in zip(*(replace(matrix[i], empty) for matrix in self._linearised), strict=True):
                parameters = sorted((new.names & move.names) - dynamics.rates.keys())
                if self._varies_with(move, dynamics.uninfected, new) and self._varies_with(move, parameters, new):
                    warnings.warn(
                        f"{dynamics.source}: new_infections.{dynamics.infected[i]} does not seem to match the term in "
                        "the equation, which would make R0 wrong. Write it once, in [definitions], and use it in both.",
                        SweepWarning,
                        stacklevel=2,
                    )
                    return

    def _varies_with(self, expr: Expr, names: Sequence[str], scale: Expr) -> bool:
        effect = total(abs(slope * symbol(name)) for name, slope in gradients([expr], names)[0].items())
        return effect is not ZERO and bool(self.dynamics.at_random([effect > 1e-9 * abs(scale)], 4, True).any())

    def _closed_form(self) -> Expr | None:
        size, count = len(self.F), len(self.entered)
        if count > 2 and not self._has_rank_one():
            return None
        units = [[ONE if i == entry else ZERO for i in range(size)] for entry in self.entered]
        solved = solve(self.V, units, _ELIMINATION_BUDGET)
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
        return (trace + apply("sqrt", gap * gap + 4 * offspring(0, 1) * offspring(1, 0))) / 2

    def _has_rank_one(self) -> bool:
        if any(node.op in COMPARISONS | KINKS | {"where"} for node in walk(flat(self.F))):
            return False  # another branch could have another rank
        matrices = stacked(self.dynamics.at_random(flat(self.F), 4, move_parameters=True), len(self.F))
        return len(matrices) > 0 and all(len(null_space(matrix)) >= len(matrix) - 1 for matrix in matrices)

    def require_defined(self) -> None:
        if np.isnan(self(self.dynamics.probe)).all():
            raise NoR0Error(
                f"{self.dynamics.source}: R0 is not finite{self.dynamics.first_probe(flat(self.V))}. Every infected "
                "compartment needs a way out, and [new_infections] must hold all transmission and nothing negative."
            )

    def __call__(self, columns: np.ndarray) -> np.ndarray:
        """R0 at each point, or NaN where it has none."""
        solved = self.disease_free.solve(columns)
        inputs = np.concatenate([columns, solved]) if len(solved) else columns
        if self.formula is not None:
            return self._radius(inputs)[0]
        radius = np.empty(columns.shape[1])
        for batch in batches(len(radius), 4 * len(self.F) ** 2):
            radius[batch] = np.abs(eigenvalues_each(self._generations(inputs[:, batch])[0])).max(axis=1, initial=0)
        return radius

    def _generations(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The next-generation matrix on the compartments that infections enter, then F, V and V⁻¹ on those."""
        size, values = len(self.F), self._matrices(inputs)
        new, moves = stacked(values[1 : 1 + size**2], size), stacked(values[1 + size**2 :], size)
        stays = solve_each(moves, np.column_stack([np.eye(size)[:, self.entered], np.ones(size)]))
        stays[(values[0] != 1) | ~(stays[..., -1] > 0).all(axis=1)] = np.nan  # only an M-matrix has V⁻¹ 1 > 0
        with np.errstate(invalid="ignore"):
            return new[:, self.entered] @ stays[..., :-1], new, moves, stays[..., :-1]

    def _eigenvectors(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """F, and the w and z with F z = R0 V z, w F = R0 w V and w V z = 1."""
        generations, new, moves, stays = self._generations(inputs)
        vectors = []
        for matrices in (generations, generations.mT):
            values, basis = np.linalg.eig(np.nan_to_num(matrices, posinf=0))
            vectors.append(np.take_along_axis(basis, values.real.argmax(axis=1)[:, None, None], axis=2).real)
        with np.errstate(all="ignore"):
            right, left = stays @ vectors[0], solve_each(moves.mT, new[:, self.entered].mT @ vectors[1])
            return new, (left / (left.mT @ moves @ right))[..., 0].T, right[..., 0].T

    def contributions(self, column: np.ndarray) -> dict[str, float]:
        """How much of R0 comes through each infectious compartment, at one point. The parts add up to R0."""
        if not self.entered:
            return {}
        new, left, right = self._eigenvectors(np.concatenate([column, self.disease_free.solve(column)]))
        parts = np.nan_to_num(left[:, 0] @ new[0] * right[:, 0])
        infectious = [j for j in range(len(parts)) if any(row[j] is not ZERO for row in self.F)]
        return {self.dynamics.infected[j]: float(parts[j]) for j in infectious}

    @cached_property
    def _objective(self) -> tuple[Expr, list[str]]:
        """An expression with the derivatives of R0, and the further inputs it takes.

        Without a closed form it is w (F - R0 V) z with w, z and R0 held still: the derivative of a simple eigenvalue.
        """
        if self.formula is not None:
            return self.formula, []
        left, right = ([symbol(f"@{side} {name}") for name in self.dynamics.infected] for side in "wz")
        rows = (
            w * total((new - symbol("@R0") * move) * z for new, move, z in zip(news, moves, right, strict=True))
            for w, news, moves in zip(left, self.F, self.V, strict=True)
        )
        return total(rows), ["@R0", *(weight.name for weight in (*left, *right))]

    def sensitivity(self, columns: np.ndarray, radius: np.ndarray, parameters: Sequence[str]) -> np.ndarray:
        """(dR0/dp)(p/R0) for each parameter, with the disease-free state moving too."""
        free, count = self.disease_free, len(parameters)
        size, (objective, weights) = len(free.numeric), self._objective
        if tuple(parameters) not in self._slopes:
            slopes = jacobian([objective, *(free.equations if size else [])], [*parameters, *free.numeric])
            scaled = [[*(s * symbol(p) for s, p in zip(row, parameters, strict=False)), *row[count:]] for row in slopes]
            self._slopes[tuple(parameters)] = self.dynamics.formulas(flat(scaled), [*free.numeric, *weights])
        inputs, indices = np.concatenate([columns, free.solve(columns)]), np.empty((count, len(radius)))
        for batch in batches(len(radius), (size + 1) * (count + size) + len(weights) ** 2):
            vectors = [radius[None, batch], *self._eigenvectors(inputs[:, batch])[1:]] if weights else []
            rows = self._slopes[tuple(parameters)](inputs[:, batch], *vectors).T.reshape(-1, size + 1, count + size)
            with np.errstate(all="ignore"):
                slope = rows[:, 0, :count]
                if size:  # the implicit function theorem gives the movement of a state that has no formula
                    slope = slope - (rows[:, :1, count:] @ solve_each(rows[:, 1:, count:], rows[:, 1:, :count]))[:, 0]
                indices[:, batch] = slope.T / radius[batch] + 0.0
        return indices
