"""Flows between single compartments, and the passes from reactions to flows and from flows to equations."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

from scenarios import limits
from scenarios.errors import SweepError
from scenarios.language.expr import ZERO, Expr
from scenarios.language.scope import OutOfRangeError, Scope
from scenarios.model.reactions import Reaction
from scenarios.model.vocabulary import Vocabulary, picked

Stoichiometry = tuple[tuple[str, int], ...]

LEADS_NOWHERE = "leads nowhere: its ends are the same, or out of range. Name two compartments."


@dataclass(frozen=True)
class Flow:
    """A reaction at one label of each of its groups or, in a looped model, at all. The rate still names definitions."""

    reaction: str  # its id
    stoichiometry: Stoichiometry
    rate: Expr
    by_end: tuple[Expr, ...] = ()  # in a looped model, the rate added up for each entry of each compartment

    @property
    def terms(self) -> list[tuple[str, int, Expr]]:
        """Each compartment, with what one event adds to it and the rate of those."""
        rates = self.by_end or [self.rate] * len(self.stoichiometry)
        return [(name, change, rate) for (name, change), rate in zip(self.stoichiometry, rates, strict=True)]

    @property
    def source(self) -> str | None:
        """A birth has none."""
        return next((name for name, change in self.stoichiometry if change < 0), None)

    @property
    def target(self) -> str | None:
        """A death has none."""
        return next((name for name, change in self.stoichiometry if change > 0), None)

    def infects(self, infected: Collection[str]) -> bool:
        return self.source is not None and self.source not in infected and self.target in infected


def unroll_reactions(words: Vocabulary, reactions: Sequence[Reaction]) -> list[Flow]:
    """Where two reactions give the same flow, the one that stands for fewer wins."""
    found: dict[Stoichiometry, tuple[int, Reaction, Scope]] = {}
    for reaction in reactions:
        try:
            if not (scopes := dict(_entries(words.scope, reaction))):
                raise SweepError(LEADS_NOWHERE)
        except SweepError as error:
            words.report(reaction.place, error)
            continue
        for stoichiometry, scope in scopes.items():
            breadth, other, _ = found.get(stoichiometry, (None, reaction, scope))
            if breadth == len(scopes):
                words.check.add(reaction.place, f"is given twice, here and in {other.place}. Add up the two.")
                break
            if breadth is None or len(scopes) < breadth:
                found[stoichiometry] = len(scopes), reaction, scope
        if len(found) > limits.FLOWS:
            words.check.refuse_size("flows", f"more than the limit of {limits.FLOWS:,} flows. Make the model smaller.")
    flows = []
    for stoichiometry, (_, reaction, scope) in found.items():
        rate = words.check.expression(reaction.place, picked(reaction.rate, reaction.indices, scope), scope)
        flows.append(Flow(reaction.id, stoichiometry, rate))
    return flows


def _entries(outer: Scope, reaction: Reaction) -> Iterator[tuple[Stoichiometry, Scope]]:
    for scope in outer.each(reaction.indices):
        try:
            changes = tuple((scope.entry(key.name, key.subscripts), change) for key, change in reaction.stoichiometry)
        except OutOfRangeError:  # the oldest grow no older, and the last stage has no next
            continue
        if len(dict(changes)) == len(changes):  # nobody travels from a place to itself
            yield changes, scope


def sum_flows(flows: Sequence[Flow], equations: Mapping[str, Expr]) -> dict[str, Expr]:
    """The equations with the flows added, gains before losses."""
    rates = dict(equations)
    changes = [term for flow in flows for term in flow.terms]
    for name, change, rate in sorted(changes, key=lambda term: term[1] < 0):
        rates[name] = rates[name] + change * rate if change > 0 else rates[name] - abs(change) * rate
    return rates


def infections_in(flows: Sequence[Flow], infected: Collection[str]) -> dict[str, Expr]:
    """What flows from the uninfected into each infected compartment."""
    found: dict[str, Expr] = {}
    for flow in flows:
        if flow.target and flow.infects(infected):
            found[flow.target] = found.get(flow.target, ZERO) + flow.terms[-1][-1]
    return found
