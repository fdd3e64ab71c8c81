"""The pass from reactions to flows between whole arrays. Compare `unroll_reactions`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from scenarios.errors import SweepError
from scenarios.language import arrays, syntax
from scenarios.language.domains import Domain
from scenarios.language.expr import Expr
from scenarios.language.indexing import NOTHING, bound_to, factors_of, mentioned, product_of, with_explicit_sums
from scenarios.language.vectorise import entries_at
from scenarios.model.flows import Flow
from scenarios.model.keys import Key
from scenarios.model.looped import LoopedVocabulary
from scenarios.model.reactions import LEADS_NOWHERE, Reaction


@dataclass(frozen=True)
class _Moves:
    """The combinations of a reaction's labels, with the entry that each has in each term."""

    domain: Domain
    ends: list[np.ndarray]

    def where(self, is_kept: np.ndarray) -> "_Moves":
        return _Moves(self.domain.where(is_kept), [end[is_kept] for end in self.ends])

    @property
    def routes(self) -> np.ndarray:
        """One value for each combination of entries."""
        if len(self.ends) > 2:
            return np.stack(self.ends, axis=1, dtype=np.int64).view(f"V{8 * len(self.ends)}").ravel()
        return np.asarray(self.ends[0] * 2**31 + self.ends[-1])


def looped_flows(words: LoopedVocabulary, reactions: Sequence[Reaction], by_event: bool = False) -> list[Flow]:
    """`by_event` also keeps a rate for each combination of labels, which can be far more than the compartments."""
    flows = []
    for reaction in reactions:
        rivals = [x for x in reactions if x is not reaction and _names(x.terms) == _names(reaction.terms)]
        try:
            if amounts := None if rivals or by_event else _as_sums(words, reaction):
                flows.append(Flow(reaction.id, _names(reaction.stoichiometry), amounts[0], tuple(amounts)))
            else:
                flows.append(_move_by_move(words, reaction, rivals))
        except SweepError as error:
            words.report(reaction.place, error)
    return flows


def _names(terms: Sequence[tuple[Key, int]]) -> tuple[tuple[str, int], ...]:
    return tuple((key.name, multiple) for key, multiple in terms)


def _as_sums(words: LoopedVocabulary, reaction: Reaction) -> list[Expr] | None:
    """Where each end is a whole name, it gets a sum over the other's indices. Travel is then a product of matrices."""
    indices, keys, is_travel = reaction.indices, [key for key, _ in reaction.stoichiometry], reaction.is_travel
    are_whole = all(
        tuple(map(indices.get, key.subscripts)) == words.shapes[key.name]
        and len({*key.subscripts}) == len(key.subscripts)
        for key in reaction.compartments
    )
    pairs = [(a, b) for a, b in zip(*(key.subscripts for key in keys), strict=False) if a != b] if is_travel else []
    if not (are_whole and isinstance(reaction.rate, str)) or (is_travel and len(pairs) != 1):
        return None
    rate = with_explicit_sums(words.check.parse(reaction.rate)[0], bound_to(words.scope, indices))
    for a, b in pairs:  # nobody travels from a place to itself, and the rate for that may be undefined
        elsewhere, factors = syntax.Comparison(syntax.Name(a), (("!=", syntax.Name(b)),)), factors_of(rate)
        of_both = [each for each in factors if {a, b} <= set(mentioned(each[1]))]
        link = syntax.Conditional(elsewhere, product_of(of_both), NOTHING)
        rate = product_of([("*", link), *(each for each in factors if each not in of_both)])
    amounts = []
    for key in keys:
        others = tuple((index, group.name) for index, group in indices.items() if index not in key.subscripts)
        tree, domain = (
            syntax.Reduction("sum", rate, others) if others else rate,
            Domain({i: indices[i] for i in key.subscripts}),
        )
        amounts.append(
            words.check.expression(reaction.place, reaction.rate, words.scope, domain=domain, rewritten=tree)
        )
    return amounts


def _move_by_move(words: LoopedVocabulary, reaction: Reaction, rivals: Sequence[Reaction]) -> Flow:
    """Where two reactions give the same flow, the one that stands for fewer wins."""
    whole = Domain(reaction.indices)
    moves = _moves(words, reaction, words.nonzero_in(reaction.rate, whole))
    if not moves.domain.size and not _moves(words, reaction, whole).domain.size:
        raise SweepError(LEADS_NOWHERE)
    for rival in rivals:
        if Domain(rival.indices).size > 2 * whole.size:  # too wide to come out narrower, and slow to list
            continue
        theirs = _moves(words, rival, Domain(rival.indices))
        if not (is_shared := np.isin(moves.routes, theirs.routes)).any():
            continue
        breadth = (
            whole.size if whole.size > 2 * Domain(rival.indices).size else _moves(words, reaction, whole).domain.size
        )
        if theirs.domain.size == breadth:
            raise SweepError(f"is given twice, here and in {rival.place}. Add up the two.")
        moves = moves.where(~is_shared) if theirs.domain.size < breadth else moves
    rate = words.array(reaction.place, reaction.rate, moves.domain)
    ends = {(key.name, key.subscripts): end for key, end in zip(reaction.compartments, moves.ends, strict=True)}
    changed = [(key.name, ends[key.name, key.subscripts]) for key, _ in reaction.stoichiometry]
    amounts = tuple(arrays.added_up(rate, entries, words.scope.size(name)) for name, entries in changed)
    return Flow(reaction.id, _names(reaction.stoichiometry), rate, amounts, tuple(entries for _, entries in changed))


def _moves(words: LoopedVocabulary, reaction: Reaction, domain: Domain) -> _Moves:
    """The oldest grow no older, and nobody travels from a place to itself."""
    ends = [entries_at(key.name, key.subscripts, words.scope, domain) for key in reaction.compartments]
    is_kept = np.min(ends, axis=0) >= 0
    if reaction.is_travel:
        source, target = (ends[reaction.compartments.index(key)] for key, _ in reaction.stoichiometry)
        is_kept &= source != target
    return _Moves(domain, ends).where(is_kept)
