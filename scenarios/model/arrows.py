"""The arrows of a model's diagram: its flows, and the terms that one equation loses and another gains."""

import re
from collections import defaultdict
from dataclasses import dataclass

from scenarios.language.expr import ONE, ZERO, Expr, put_in, walk
from scenarios.language.names import base_of, canonical
from scenarios.language.printing import text_of
from scenarios.model.flows import sides_of
from scenarios.model.model import Model

_MOST_TERMS = 64  # of one product, when it is multiplied out

Term = tuple[tuple[Expr, ...], tuple[Expr, ...]]  # the factors above and below the line
Sum = dict[Term, float]
Move = tuple[str | None, str | None, Term, float]  # from, to, and what


@dataclass(frozen=True)
class Link:
    """Between whole names, whatever their groups. None is the world outside."""

    source: str | None
    target: str | None
    label: str


def links_of(model: Model) -> list[Link]:
    labels: dict[tuple[str | None, str | None], dict[str, None]] = defaultdict(dict)
    for key, value in model.to_dict().get("flows", {}).items():
        source, target = (base_of(canonical(side)) or None for side in sides_of(key))
        labels[source, target]["by label" if isinstance(value, list) else str(value)] = None
    sums = {name: _multiplied_out(rate) for name, rate in model.own_equations.items()}
    for source, target, term, amount in _joined(_through_definitions(_moves(sums), model)):
        ends = source and base_of(source), target and base_of(target)
        if "[" not in f"{source}{target}" or not labels[ends]:  # one entry speaks for its group
            labels[ends][re.sub(r"^-1\*", "-", text_of(_expression(term, amount)))] = None
    return [
        Link(*ends, " + ".join(sorted(texts, key=lambda text: text.startswith("-"))).replace("+ -", "- "))
        for ends, texts in labels.items()
    ]


def _moves(sums: dict[str, Sum]) -> list[Move]:
    moves: list[Move] = []
    for term in dict.fromkeys(term for terms in sums.values() for term in terms):
        amounts = {name: terms[term] for name, terms in sums.items() if terms.get(term)}
        for source in [name for name in amounts if amounts[name] < 0]:
            for target in (name for name in amounts if amounts[name] > 0 and amounts[source] < 0):
                moved = min(amounts[target], -amounts[source])
                amounts[source], amounts[target] = amounts[source] + moved, amounts[target] - moved
                moves.append((source, target, term, moved))
        moves += [
            (name, None, term, -x) if x < 0 else (None, name, term, x) for name, x in amounts.items() if abs(x) > 1e-12
        ]
    return moves


def _through_definitions(moves: list[Move], model: Model) -> list[Move]:
    """One equation may name a definition where the others write out its parts. What is left over is tried again so."""
    loose = [move for move in moves if None in move[:2]]
    sums: dict[str, Sum] = defaultdict(lambda: defaultdict(float))
    for source, target, term, amount in loose:
        for part, share in _multiplied_out(put_in([_expression(term, amount)], model.definitions)[0]).items():
            sums[source or target or ""][part] += -share if source else share
    again = _moves(sums)
    return moves if all(None in move[:2] for move in again) else [move for move in moves if move not in loose] + again


def _joined(
    moves: list[Move],
) -> list[Move]:
    """Where σE leaves E and arrives as (1 - p)σE and pσE, the latter seems to pass from one arrival to the other.

    It is put back on its real source: the compartment that is among its factors.
    """
    joined: list[Move] = []
    for source, target, term, amount in moves:
        owners = [factor.name for factor in term[0] if any(factor.name == other for other, *_ in moves)]
        feeders = [other for other, fed, *_ in moves if fed == source and other in owners]
        opposed = (other for back, forth, other, _ in moves if (forth, back) == (source, target))
        if any(set(other[0]) < set(term[0]) for other in opposed):  # the second half of (1 - p) times a flow
            joined.append((target, source, term, -amount))
        elif source and target and source not in owners and feeders:
            joined += [(feeders[0], target, term, amount), (feeders[0], source, term, -amount)]
        else:
            joined.append((source, target, term, amount))
    return joined


def _multiplied_out(root: Expr) -> Sum:
    sums: dict[Expr, Sum] = {}
    for node in walk([root]):
        whole: Sum = {((node,), ()): 1.0}
        a, b = (sums[arg] for arg in (node.args[0], node.args[-1])) if node.args else (whole, whole)
        if node.op == "number":
            sums[node] = {((), ()): node.value} if node is not ZERO else {}
        elif node.op == "neg":
            sums[node] = {term: -amount for term, amount in a.items()}
        elif node.op in ("add", "sub"):
            sign = 1 if node.op == "add" else -1
            sums[node] = {term: x for term in a | b if (x := a.get(term, 0) + sign * b.get(term, 0))}
        elif node.op == "div":
            sums[node] = _product(a, {((), (node.args[1],)): 1.0})
        else:
            sums[node] = _product(a, b) if node.op == "mul" and len(a) * len(b) <= _MOST_TERMS else whole
    return sums[root]


def _product(a: Sum, b: Sum) -> Sum:
    product: Sum = defaultdict(float)
    for first, x in a.items():
        for second, y in b.items():
            above, below = (tuple(sorted((*p, *q), key=_rank)) for p, q in zip(first, second, strict=True))
            product[above, below] += x * y
    return product


def _rank(factor: Expr) -> tuple[bool, str]:
    """Parameters are usually in lower case, and are written first."""
    return (text := text_of(factor))[0].isupper(), text


def _expression(term: Term, amount: float) -> Expr:
    expr = ONE * amount
    for factor in term[0]:
        expr = expr * factor
    for factor in term[1]:
        expr = expr / factor
    return expr
