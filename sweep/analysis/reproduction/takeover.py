"""One strain's new infections where strains infect each other's hosts, by takeover or by co-infection.

A flow is a new infection of a strain if it brings the strain a host that did not have it. The same flow can be a
mere transition of another strain, whose host it was already, so the model's own list cannot serve every strain.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping

from scenarios.language.expr import ZERO, Expr, names_in
from scenarios.language.terms import Sum, Term, added, expression, multiplied_out
from scenarios.model.flows import infections_in
from sweep.analysis.structure.dynamics import Dynamics


def new_infections_of(dynamics: Dynamics, own: Collection[str]) -> dict[str, Expr]:
    """Those of the strain that the `own` compartments carry."""
    model = dynamics.scenario.model
    if model.infers_infections and all(model.own_equations[name] is ZERO for name in model.infected):
        return dynamics.at_start(infections_in(model.flows, own))
    return _Equations(dynamics, own).new_infections()


class _Equations:
    """Without flows, a term that one equation gains is known to come from the equation that loses it."""

    def __init__(self, dynamics: Dynamics, own: Collection[str]) -> None:
        self.dynamics, self.own = dynamics, own
        self.listed = {name: self._meetings(dynamics.new_infections.get(name, ZERO)) for name in dynamics.infected}
        self.unlisted = {
            name: added([self._meetings(dynamics.rates[name]), {term: -x for term, x in listed.items()}])
            for name, listed in self.listed.items()
        }

    def _meetings(self, rate: Expr) -> Sum:
        """The terms in which hosts of this strain meet hosts of another."""
        others = set(self.dynamics.infected).difference(self.own)
        if rate.names.isdisjoint(self.own) or rate.names.isdisjoint(others):
            return {}
        return {
            term: amount
            for term, amount in multiplied_out(rate, self.dynamics.rates).items()
            if not (_hosts(term).isdisjoint(self.own) or _hosts(term).isdisjoint(others))
        }

    def new_infections(self) -> dict[str, Expr]:
        found = {}
        for name in self.own:
            listed, unlisted = (self._gains(name, terms[name]) for terms in (self.listed, self.unlisted))
            correction = {}
            for term, amount in added([listed, unlisted]).items():
                if (share := self._share_from_others(name, term)) is not None:
                    correction[term] = share * amount - listed.get(term, 0)
            found[name] = self.dynamics.new_infections.get(name, ZERO) + expression(added([correction]))
        return found

    @staticmethod
    def _gains(name: str, terms: Sum) -> Sum:
        """A negative term that does not scale with the compartment is part of a gain, as in (1 - p - q)."""
        return {term: amount for term, amount in terms.items() if amount > 0 or name not in _hosts(term)}

    def _share_from_others(self, target: str, term: Term) -> float | None:
        """How much of a gain is lost by hosts of other strains rather than of this one. None if nobody loses it."""
        sources = [name for name in _hosts(term) if name in self.unlisted and name != target]
        losses = [(name, lost, -x) for name in sources for lost, x in self.unlisted[name].items() if x < 0]
        exact = [(name, x) for name, lost, x in losses if lost == term]
        matching = exact or [(name, x) for name, lost, x in losses if _is_share_of(term, lost, self.dynamics.rates)]
        if not matching:
            return None
        return sum(x for name, x in matching if name not in self.own) / sum(x for _, x in matching)


def _hosts(term: Term) -> frozenset[str]:
    return names_in(term[0])


def _is_share_of(gain: Term, loss: Term, states: Mapping[str, Expr]) -> bool:
    """Whether the gain is the loss times some parameters."""
    for gained, lost in zip(map(Counter, gain), map(Counter, loss), strict=True):
        if lost - gained or not names_in(gained - lost).isdisjoint(states):
            return False
    return True
