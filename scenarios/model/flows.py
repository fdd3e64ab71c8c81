"""Flows between single compartments, and the passes from reactions to flows and from flows to equations."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from scenarios import limits
from scenarios.errors import SweepError, warned
from scenarios.language.expr import ZERO, Expr
from scenarios.language.scope import OutOfRangeError, Scope
from scenarios.model.keys import Key
from scenarios.model.reactions import LEADS_NOWHERE, Reaction
from scenarios.model.vocabulary import Vocabulary, picked

NOT_EVENTS = (
    "the model has flows_are_events = false, as does an SBML file with concentrations, conversion factors, or "
    "stoichiometries that are not whole numbers"
)
Stoichiometry = tuple[tuple[str, int], ...]


@dataclass(frozen=True)
class Flow:
    """A reaction at one label of each of its groups or, in a looped model, at all. The rate still names definitions."""

    reaction: str  # its id
    stoichiometry: Stoichiometry
    rate: Expr
    by_end: tuple[Expr, ...] = ()  # in a looped model, the rate added up for each entry of each compartment
    entries: tuple[np.ndarray, ...] = ()  # if the rate is that of single events: each compartment's entry for each

    @property
    def size(self) -> int:
        return len(self.entries[0]) if self.entries else 1

    @property
    def terms(self) -> list[tuple[str, int, Expr]]:
        """Each compartment, with what one event adds to it and the rate of those."""
        rates = self.by_end or [self.rate] * len(self.stoichiometry)
        return [(name, change, rate) for (name, change), rate in zip(self.stoichiometry, rates, strict=True)]

    @property
    def sources(self) -> list[str]:
        """A birth has none."""
        return [name for name, change in self.stoichiometry if change < 0]

    @property
    def targets(self) -> list[str]:
        """A death has none."""
        return [name for name, change in self.stoichiometry if change > 0]

    def infects(self, infected: Collection[str]) -> bool:
        return any(name not in infected for name in self.sources) and any(name in infected for name in self.targets)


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
        for terms, scope in scopes.items():
            breadth, other, _ = found.get(terms, (None, reaction, scope))
            if breadth == len(scopes):
                words.check.add(reaction.place, f"is given twice, here and in {other.place}. Add up the two.")
                break
            if breadth is None or len(scopes) < breadth:
                found[terms] = len(scopes), reaction, scope
        if len(found) > limits.FLOWS:
            words.check.refuse_size("flows", f"more than the limit of {limits.FLOWS:,} flows. Make the model smaller.")
    flows = []
    for _, reaction, scope in found.values():
        rate = words.check.expression(reaction.place, picked(reaction.rate, reaction.indices, scope), scope)
        flows.append(Flow(reaction.id, _at(scope, reaction.stoichiometry), rate))
    return flows


def _at(scope: Scope, terms: Sequence[tuple[Key, int]]) -> Stoichiometry:
    return tuple((scope.entry(key.name, key.subscripts), multiple) for key, multiple in terms)


def _entries(outer: Scope, reaction: Reaction) -> Iterator[tuple[Stoichiometry, Scope]]:
    """Its terms as written, at each combination of labels."""
    for scope in outer.each(reaction.indices):
        try:
            terms = _at(scope, reaction.terms)
        except OutOfRangeError:  # the oldest grow no older, and the last stage has no next
            continue
        stays_put = reaction.is_travel and len(dict(_at(scope, reaction.stoichiometry))) == 1
        if not stays_put:
            yield terms, scope


def sum_flows(flows: Sequence[Flow], equations: Mapping[str, Expr]) -> dict[str, Expr]:
    """The equations with the flows added, gains before losses."""
    rates = dict(equations)
    changes = [term for flow in flows for term in flow.terms]
    for name, change, rate in sorted(changes, key=lambda term: term[1] < 0):
        rates[name] = rates[name] + change * rate if change > 0 else rates[name] - abs(change) * rate
    return rates


def joined_to(names: Collection[str], links: Sequence[Collection[str]]) -> set[str]:
    """Those compartments, and all that a chain of links leads to."""
    joined = set(names)
    while more := {name for ends in links if not joined.isdisjoint(ends) for name in ends} - joined:
        joined |= more
    return joined


def infections_in(flows: Sequence[Flow], infected: Collection[str]) -> dict[str, Expr]:
    """What flows from the uninfected into each infected compartment."""
    found: dict[str, Expr] = {}
    for flow in flows:
        for name, change, rate in flow.terms if flow.infects(infected) else ():
            if change > 0 and name in infected:
                found[name] = found.get(name, ZERO) + change * rate
    return found


def warn_of_guessed_infections(source: str, flows: Sequence[Flow], infected: Collection[str]) -> None:
    """A virus that enters a cell is a new infection, but a patient who takes a bed is not, and they read alike."""
    mixed = (flow for flow in flows if flow.infects(infected) and any(name in infected for name in flow.sources))
    warned(
        f"{source}: flows.{reaction}: takes from both the infected and the uninfected, and is counted as a new "
        "infection. List all new infections in [new_infections] to say whether it is one."
        for reaction in dict.fromkeys(flow.reaction for flow in mixed)
    )
