"""F and V away from the disease-free state: matrices that give the flows when they multiply the infected.

Derivatives at no infection would miss whatever the infected themselves change, such as the susceptible in N - I or a
contact rate that falls with prevalence. With F x and V x the true flows, the spectral radius of F V⁻¹ is 1 in every
steady state. The matrices are made from the values of the rates, so they do not depend on how a rate is spelled.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from kernels.controllers.infected import TINY
from scenarios.language.algebra import jacobian, magnitudes
from scenarios.language.expr import ZERO, Expr, names_in, put_in, replace, symbol, total, where
from sweep.analysis.equilibria.splitting import Matrix, Product, held_denominators, spread, transitions

Sampler = Callable[[Sequence[Expr]], np.ndarray]  # values at a few random states

_RESOLVED = 1e-6  # of the terms in a difference: a smaller one has lost too many digits to be divided


class Secants:
    """`F` and `V` as expressions of the state, and F's `product` with a vector."""

    def __init__(
        self, infected: Sequence[str], rates: Mapping[str, Expr], new_infections: Mapping[str, Expr], sample: Sampler
    ) -> None:
        self._infected, self._nobody, self._sample = infected, dict.fromkeys(infected, ZERO), sample
        gains = [new_infections.get(name, ZERO) for name in infected]
        moves = transitions(infected, rates, new_infections)
        self._held = held_denominators([*gains, *moves], infected)
        self._present = {name.name: value for value, name in self._held.items()}
        gains, moves = self._holding(gains), self._holding(moves)
        new, out = jacobian(gains, infected), jacobian(moves, infected)
        is_linear = names_in(entry for row in (*new, *out) for entry in row).isdisjoint(infected)
        for place, name in enumerate(infected):
            new[place] = self._shared_out(gains[place], new[place])
            out[place], caused = self._moves(name, moves[place], out[place])
            new[place][place] += caused
        self.F: Matrix = [put_in(row, self._present) for row in new]
        self.V: Matrix = [put_in(row, self._present) for row in out]
        self._gains = dict(zip(infected, gains, strict=True)) if is_linear else None

    @property
    def product(self) -> Product:
        if self._gains is not None:
            return spread(self._infected, self._gains, self._present)
        return lambda vector: [total(x * y for x, y in zip(row, vector, strict=True)) for row in self.F]

    def _holding(self, flows: list[Expr]) -> list[Expr]:
        """With the denominators held, unless that hides the infected, as it would in 1 - S/(S + I)."""
        held = replace(flows, self._held)
        idle = put_in(held, self._nobody)
        for place, rest in enumerate(idle):
            if not rest.names.isdisjoint(self._present):
                [now], [truly] = put_in([rest], self._present), put_in([flows[place]], self._nobody)
                if self._sample([(abs(truly) <= 1e-9 * abs(now)) * (abs(now) > 0)]).any():
                    held[place] = flows[place]
        return held

    def _shared_out(self, flow: Expr, derivatives: list[Expr]) -> list[Expr]:
        """A row whose product with the infected is the flow that they cause, in the ratios of its derivatives."""
        if names_in(derivatives).isdisjoint(self._infected):
            return derivatives
        weights = put_in(derivatives, self._nobody)
        sampled = self._sample(put_in(weights, self._present))
        if not sampled.any():  # as in I² or I^0.8, whose derivatives at 0 say nothing
            weights = [where(abs(slope) < np.inf, slope, 0) for slope in derivatives]
        linear = total(weight * symbol(name) for weight, name in zip(weights, self._infected, strict=True))
        [imported] = put_in([flow], self._nobody)
        is_resolved = abs(linear) > _RESOLVED * abs(imported) + TINY
        return [weight * where(is_resolved, (flow - imported) / linear, 1) for weight in weights]

    def _moves(self, name: str, flow: Expr, derivatives: list[Expr]) -> tuple[list[Expr], Expr]:
        """A row of V, and the rate at which the compartment draws people from the others, as by reinfection.

        That rate counts as new infection, since in V it could make a stay last for a negative time.
        """
        if names_in(derivatives).isdisjoint(self._infected):
            return derivatives, ZERO
        [inflow] = put_in([flow], {name: ZERO})
        row = self._shared_out(inflow, jacobian([inflow], self._infected)[0])
        others = {other: ZERO for other in self._infected if other != name}
        leaving, alone = _secant(flow, name), _secant(put_in([flow], others)[0], name)
        drawn = ZERO if leaving is alone else where(leaving < alone, alone - leaving, 0)
        row[list(self._infected).index(name)] = leaving + drawn
        return row, drawn


def _secant(flow: Expr, name: str) -> Expr:
    """The mean slope of the flow as a compartment goes from 0 to its size."""
    size, [[slope]] = symbol(name), jacobian([flow], [name])
    if name not in slope.names:
        return slope
    [empty], [midway] = put_in([flow], {name: ZERO}), put_in([slope], {name: size / 2})
    is_resolved = abs(flow - empty) > _RESOLVED * magnitudes([flow])[0] + TINY
    return where(is_resolved, (flow - empty) / size, midway)
