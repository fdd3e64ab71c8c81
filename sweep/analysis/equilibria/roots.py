"""Equilibria at many points at once, by Newton's method kept to non-negative states."""

from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np

from kernels.formulas import Formulas
from scenarios.language.algebra import jacobian, solve
from scenarios.language.expr import ZERO, Expr, larger, smaller, symbol, total, where
from sweep.analysis.structure.dynamics import Dynamics, flat, stacked
from sweep.numerics.linear import batches, solve_each
from sweep.numerics.newton import CONVERGED, FAILED, RUNNING, newton

NEGLIGIBLE = 1e-12  # of the error floor: below this a compartment is empty
_TOLERANCE = 1e-9  # the step before the last; Newton then doubles the digits
_ITERATIONS = 80  # a start may be many decades off, and a step towards 0 gains only one
_ELIMINATION_BUDGET = 3000  # products. Beyond this, LAPACK is as quick as compiling.


class RootFinder:
    """Solves `equations` = 0. A start also ends, with them at 0, once all `vanishing` unknowns are negligible.

    If `deflated`, the equations of those unknowns are divided by their sum, so that 0 is no root to be drawn to.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        equations: Sequence[Expr],
        unknowns: Sequence[str],
        vanishing: Sequence[str] = (),
        deflated: bool = False,
    ) -> None:
        self.dynamics, self.equations, self.unknowns = dynamics, list(equations), list(unknowns)
        self.vanishing, self.deflated = vanishing, deflated
        if deflated:
            load = total(map(symbol, vanishing))
            pairs = zip(self.equations, self.unknowns, strict=True)
            self.equations = [equation / load if name in vanishing else equation for equation, name in pairs]
        self.jacobian = jacobian(self.equations, self.unknowns)

    def _update(self, steps: Sequence[Expr], poison: Expr = ZERO) -> list[Expr]:
        """The next iterate and, last, the verdict on it."""
        empty = NEGLIGIBLE * self.dynamics.floor
        signed = self.dynamics.scenario.model.allow_negative
        following, asked, taken = {}, ZERO, ZERO
        for name, step in zip(self.unknowns, steps, strict=True):
            x = symbol(name)
            # A step past 0 is reflected and kept short, so a root on the boundary is still approached quadratically.
            following[name] = (
                x + step if name in signed else where(x + step >= 0, x + step, smaller(0.1 * x, -(x + step)))
            )
            weight = 1 / (abs(x) + 1e6 * empty)
            asked, taken = larger(asked, abs(step) * weight), larger(taken, abs(following[name] - x) * weight)
        poison = total([poison, *steps])
        verdict = where(asked <= _TOLERANCE, CONVERGED, where(taken <= 1e-4 * _TOLERANCE, FAILED, RUNNING))
        if self.vanishing:
            verdict = where(
                reduce(larger, (abs(following[name]) for name in self.vanishing)) < empty, CONVERGED, verdict
            )
        rounded = [where((abs(x) < empty) * (verdict > 0), 0, x) for x in following.values()]
        return [*rounded, where(abs(poison) < np.inf, verdict, FAILED)]

    @cached_property
    def _compiled_step(self) -> Formulas | None:
        """The whole iteration as straight-line code, where the sparse elimination is small enough."""
        if self.deflated:  # a rate for each of the infected need not depend on their number, so a pivot may be 0
            return None
        solved = solve(self.jacobian, [[-equation for equation in self.equations]], _ELIMINATION_BUDGET)
        return solved and self.dynamics.formulas(self._update(solved[0][0], total(solved[1])), self.unknowns, 20)

    @cached_property
    def _pivoting_parts(self) -> tuple[Formulas, Formulas]:
        steps = [symbol(f"@step {name}") for name in self.unknowns]
        return (
            self.dynamics.formulas([*self.equations, *flat(self.jacobian)], self.unknowns, 0),
            self.dynamics.formulas(self._update(steps), [*self.unknowns, *(step.name for step in steps)], 0),
        )

    def _pivoting_step(self, points: np.ndarray, states: np.ndarray) -> np.ndarray:
        (linearise, update), size = self._pivoting_parts, len(self.unknowns)
        inputs, steps = np.concatenate([points, states]), np.empty(states.shape)
        for batch in batches(inputs.shape[1], size * size):
            values = linearise(inputs[:, batch])
            steps[:, batch] = solve_each(stacked(values[size:], size), -values[:size].T[..., None])[..., 0].T
        return update(inputs, steps)

    def __call__(self, points: np.ndarray, start: np.ndarray, pivoting: bool = False) -> np.ndarray:
        """The root reached from each start, or NaN."""
        step = (None if pivoting else self._compiled_step) or self._pivoting_step

        def update(points: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            result = step(points, states)
            return result[:-1], result[-1]

        return newton(update, points, start, _ITERATIONS)


def distinct(roots: np.ndarray) -> np.ndarray:
    """The finite columns, each once."""
    kept: list[int] = []
    for place, root in enumerate(roots.T):
        if np.isfinite(root).all() and not any(
            np.allclose(root, roots[:, k], 1e-6, 1e-15 * np.abs(root).max(initial=0)) for k in kept
        ):
            kept.append(place)
    return roots[:, kept]
