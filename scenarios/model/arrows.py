"""The arrows of a model's diagram: its flows, and the terms that one equation loses and others gain."""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from scenarios.language.expr import replace, symbol
from scenarios.language.names import base_of
from scenarios.language.printing import text_of
from scenarios.language.terms import Sum, Term, added, expression, multiplied_out
from scenarios.model.model import Model


@dataclass(frozen=True)
class Link:
    """Between whole names, whatever their groups. None is the world outside."""

    source: str | None
    target: str | None
    label: str


def links_of(model: Model) -> list[Link]:
    labels: dict[tuple[str | None, str | None], dict[str, None]] = defaultdict(dict)
    for reaction in model.reactions:
        rate = "by label" if isinstance(reaction.rate, list) else str(reaction.rate)
        losses: list[tuple[str | None, int]] = [
            (key.name, -change) for key, change in reaction.stoichiometry if change < 0
        ]
        gains: list[tuple[str | None, int]] = [
            (key.name, change) for key, change in reaction.stoichiometry if change > 0
        ]
        for (source, lost), (target, gained) in itertools.product(losses or [(None, 0)], gains or [(None, 0)]):
            labels[source, target][f"{rate} ({lost} → {gained})" if max(lost, gained) > 1 else rate] = None
    for source, target, terms in _Matching(model).moves():
        ends = source and base_of(source), target and base_of(target)
        if "[" not in f"{source}{target}" or not labels[ends]:  # one entry speaks for its group
            labels[ends] |= {re.sub(r"^-1\*", "-", text_of(expression({term: x}))): None for term, x in terms.items()}
    return [Link(*ends, " + ".join(texts).replace("+ -", "- ")) for ends, texts in labels.items()]


class _Matching:
    """Terms go together if they have the same core: the factors that are not just parameters."""

    def __init__(self, model: Model) -> None:
        self.model = model
        defined = (name for name, expr in model.definitions.items() if not expr.names.isdisjoint(model.equations))
        self.moving = {*model.equations, *defined}
        self.sums = {
            name: multiplied_out(rate, self.moving) for name, rate in model.as_written(model.own_equations).items()
        }
        for _ in range(3):  # definitions within definitions
            self._open_definitions()

    def _core(self, term: Term) -> Term:
        above, below = (tuple(x for x in factors if not x.names.isdisjoint(self.moving)) for factors in term)
        return (above, below) if above or below else term

    def _signs(self) -> set[tuple[Term, bool]]:
        return {(self._core(term), amount > 0) for terms in self.sums.values() for term, amount in terms.items()}

    def _open_definitions(self) -> None:
        """One equation may name a definition where the others write out its parts."""
        signs, definitions = self._signs(), self.model.definitions
        for name, terms in self.sums.items():
            for term, amount in list(terms.items()):
                named = [factor.name for factor in term[0] if factor.name in definitions and factor.name in self.moving]
                if not named or (self._core(term), amount < 0) in signs:
                    continue
                others = {expr: symbol(other) for other, expr in definitions.items() if expr.args and other != named[0]}
                opened = {symbol(named[0]): replace([definitions[named[0]]], others)[0]}
                parts = multiplied_out(replace([expression({term: amount})], opened)[0], self.moving)
                if any((self._core(part), share < 0) in signs for part, share in parts.items()):
                    self.sums[name] = added([self.sums[name], {term: -amount}, parts])

    def moves(self) -> Iterator[tuple[str | None, str | None, Sum]]:
        """What arrives is labelled as it is written there. What leaves beyond that goes outside."""
        by_core: dict[Term, dict[tuple[str, bool], Sum]] = defaultdict(lambda: defaultdict(dict))
        for name, terms in self.sums.items():
            for term, amount in terms.items():
                by_core[self._core(term)][name, amount > 0][term] = abs(amount)
        for parts in by_core.values():
            left = {name: multiplied_out(expression(x)) for (name, is_gain), x in parts.items() if not is_gain}
            whole = dict(left)
            for target, terms in ((name, terms) for (name, is_gain), terms in parts.items() if is_gain):
                gain = multiplied_out(expression(terms))
                feeds = (
                    n for n, loss in whole.items() if n != target and (loss.keys() & gain or left[n].keys() & gain)
                )
                # Its share may come before the (1 - share) that shows whose it is.
                source = next(feeds, None) or next((n for n in whole if n != target and _is_part(gain, whole[n])), None)
                if source:
                    left[source] = added([left[source], {term: -amount for term, amount in gain.items()}])
                yield source, target, terms
            for name, terms in left.items():
                if terms:
                    yield name, None, parts[name, False] if terms == whole[name] else terms


def _is_part(gain: Sum, loss: Sum) -> bool:
    """Whether each term of the gain is one of the loss times some more factors."""
    return all(any(set(lost[0]) <= set(term[0]) for lost in loss) for term in gain)
