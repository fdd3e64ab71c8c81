"""Linear conservation laws, which make the Jacobian singular unless they replace some of the equations."""

from fractions import Fraction

import numpy as np

from scenarios.algebra import collect, jacobian, magnitudes
from scenarios.expr import Expr, symbol, total
from sweep.analysis.dynamics import Dynamics
from sweep.analysis.linear import null_space


def conservation_laws(dynamics: Dynamics) -> dict[str, dict[str, float]]:
    """Weighted sums of compartments that never change, each under a compartment that appears in no other."""
    names = [*dynamics.uninfected, *dynamics.infected]
    rates = [dynamics.rates[name] for name in names]
    # States of very different sizes, so that a slow leak is the largest term in some of them.
    sampled = dynamics.at_random([*rates, *magnitudes(rates)], 4 * len(names) + 64, move_parameters=False, decades=8)
    values, sizes = sampled[: len(names)], sampled[len(names) :]
    basis = null_space(values.T)
    laws: dict[str, int] = {}
    for column, name in enumerate(names):
        spare = basis[len(laws) :]
        if len(spare) and (weights := np.abs(spare[:, column]) / np.abs(spare).max(axis=1)).max() > 1e-9:
            row = len(laws)
            basis[[row, row + weights.argmax()]] = basis[[row + weights.argmax(), row]]
            pivot = basis[row] / basis[row, column]
            basis -= np.outer(basis[:, column], pivot)
            basis[row], laws[name] = pivot, row
    rounded = {name: np.array([_tidy(weight) for weight in basis[row]]) for name, row in laws.items()}
    return {
        name: {other: weight for other, weight in zip(names, weights.tolist(), strict=True) if weight}
        for name, weights in rounded.items()
        if (np.abs(weights @ values) <= 1e-10 * (np.abs(weights) @ sizes)).all()
    }


def _tidy(weight: float) -> float:
    simple = float(Fraction(weight).limit_denominator(100))
    return simple if abs(simple - weight) < 1e-7 * abs(simple) + 1e-11 else weight


class Balance:
    """An equilibrium's equations, with each conservation law in place of a rate, and the Jacobian within the laws."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.states = [*dynamics.uninfected, *dynamics.infected]  # an order in which the diagonal makes good pivots
        self.laws = conservation_laws(dynamics)
        rates = dict(
            zip(self.states, collect([dynamics.rates[name] for name in self.states], self.states), strict=True)
        )
        conserved = {
            name: total(weight * (dynamics.initial[other] - symbol(other)) for other, weight in law.items())
            for name, law in self.laws.items()
        }
        self.equations: list[Expr] = list((rates | conserved).values())
        self.independent = [name for name in self.states if name not in self.laws]
        full = jacobian([rates[name] for name in self.independent], self.states)
        slopes = [dict(zip(self.states, row, strict=True)) for row in full]
        self.jacobian = [
            [
                row[name] - total(law.get(name, 0) * row[led] for led, law in self.laws.items())
                for name in self.independent
            ]
            for row in slopes
        ]
