"""The equations within the conserved totals, with their first three derivatives.

A point is a column: the compartments that lead no total, and then the varying parameters.
"""

import itertools
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from kernels.formulas import Formulas
from scenarios.language.algebra import directional_derivatives, gradients, jacobian
from scenarios.language.expr import ZERO, Expr, put_in, symbol, total
from sweep.analysis.equilibria.endemic import Endemic
from sweep.analysis.structure.dynamics import flat


class Field:
    def __init__(self, endemic: Endemic) -> None:
        self.endemic, self.dynamics = endemic, endemic.dynamics
        equations, laws = dict(zip(endemic.states, endemic.balance.equations, strict=True)), endemic.balance.laws
        leaders = {leader: put_in([equations[leader]], {leader: ZERO})[0] for leader in laws}
        self.names = [name for name in endemic.states if name not in laws]
        self.size, self._unknowns = len(self.names), [*self.names, *self.dynamics.varying]
        self._rates = put_in([equations[name] for name in self.names], leaders)
        self._linear = self._formulas([*self._rates, *flat(jacobian(self._rates, self._unknowns))])
        self._whole = self._formulas([leaders.get(name, symbol(name)) for name in endemic.states])
        signed = self.dynamics.scenario.model.allow_negative
        self.is_bounded = np.array([name not in signed for name in self.names])
        self.is_infected = np.array([name in self.dynamics.infected for name in self.names])
        self._whole_bounded = np.array([name not in signed for name in endemic.states])

    def _formulas(self, exprs: Sequence[Expr], directions: str = "") -> Formulas:
        vectors = [entry.name for letter in directions for entry in self._vector(letter).values()]
        return Formulas(exprs, self.dynamics.fixed, [*self._unknowns, *vectors], 0)

    def _vector(self, letter: str) -> dict[str, Expr]:
        return {name: symbol(f"@{letter} {name}") for name in self.names}

    def points(self, states: np.ndarray, points: np.ndarray) -> np.ndarray:
        """From states with a row for each of the endemic's."""
        return np.concatenate([states[[self.endemic.states.index(name) for name in self.names]], points])

    def whole(self, points: np.ndarray) -> np.ndarray:
        return self._whole(points)

    def is_possible(self, point: np.ndarray) -> bool:
        states = self.whole(point[:, None])[:, 0]
        return bool((states[self._whole_bounded] >= -1e-12 * np.abs(states).max()).all())

    def linearised(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each point, the rates, and their derivatives by every unknown."""
        values = self._linear(points).T
        return values[:, : self.size], values[:, self.size :].reshape(len(values), self.size, -1)

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        return self.linearised(point[:, None])[1][0, :, : self.size]

    @cached_property
    def _bending(self) -> Formulas:
        moved = directional_derivatives(self._rates, self._vector("v"))
        [derivatives] = gradients(
            [total(w * x for w, x in zip(self._vector("w").values(), moved, strict=True))], self._unknowns
        )
        return self._formulas([derivatives.get(name, ZERO) for name in self._unknowns], "wv")

    def bending(self, points: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The derivatives of w·Jv by every unknown, for columns w and v."""
        return self._bending(np.broadcast_to(points, (len(points), left.shape[1])), left, right)

    @cached_property
    def _higher(self) -> dict[int, Formulas]:
        second = directional_derivatives(directional_derivatives(self._rates, self._vector("u")), self._vector("v"))
        return {
            2: self._formulas(second, "uv"),
            3: self._formulas(directional_derivatives(second, self._vector("w")), "uvw"),
        }

    def derivative(self, point: np.ndarray, *directions: np.ndarray) -> np.ndarray:
        """The second or third along complex directions, which is a sum over their real and imaginary parts."""
        choices = np.array(list(itertools.product((0, 1), repeat=len(directions))))
        parts = [np.column_stack([z.real, z.imag])[:, own] for z, own in zip(directions, choices.T, strict=True)]
        values = self._higher[len(directions)](np.repeat(point[:, None], len(choices), axis=1), *parts)
        return np.asarray(values @ 1j ** choices.sum(axis=1))

    def oscillation(self, point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The frequency of the least damped one, and its right and left eigenvectors, whose product is 1."""
        values, vectors = np.linalg.eig(self.jacobian(point))
        place = int(np.where(values.imag > 0, np.abs(values.real), np.inf).argmin())
        return float(values[place].imag), vectors[:, place], np.linalg.pinv(vectors, rcond=0)[place]

    def lyapunov(self, point: np.ndarray) -> float:
        """The first Lyapunov coefficient at a Hopf point: below 0 where small cycles attract, and 0 for rounding."""
        matrix, (frequency, q, p) = self.jacobian(point), self.oscillation(point)
        try:
            mean = np.linalg.solve(matrix, self.derivative(point, q, q.conj()))
            double = np.linalg.solve(2j * frequency * np.eye(self.size) - matrix, self.derivative(point, q, q))
        except np.linalg.LinAlgError:
            return np.nan
        cubic = self.derivative(point, q, q, q.conj())
        terms = np.array([cubic, -2 * self.derivative(point, q, mean), self.derivative(point, q.conj(), double)]) @ p
        coefficient = float(terms.sum().real)
        return coefficient / (2 * frequency) if abs(coefficient) > 1e-12 * np.abs(terms).sum() else 0.0
