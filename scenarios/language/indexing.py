"""What a syntax tree says of its indices: which it depends on, its factors, and where it is sure to be 0."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from scenarios.language import syntax
from scenarios.language.domains import Domain
from scenarios.language.names import canonical
from scenarios.language.scope import Group, Index, Scope, TooLargeError, index_named
from scenarios.language.unroll import implied_groups

Factor = tuple[str, syntax.Node]  # with its sign, * or /

NOTHING = syntax.Number(0)
_BARE = "_bare_"  # before a group, the index of the names that stand bare in a sum


def bound_to(scope: Scope, groups: Mapping[str, Group], places: Iterable[int] = ()) -> Scope:
    """With the indices at some places, or else at their first labels."""
    indices = map(Index, groups.values(), places or [0] * len(groups))
    return dataclasses.replace(scope, bound={**scope.bound, **dict(zip(groups, indices, strict=True))})


def with_explicit_sums(node: syntax.Node, scope: Scope, bare: Sequence[Group] = ()) -> syntax.Node:
    """`sum(I)` as `sum(I[a] for a in age)`."""
    match node:
        case syntax.ImpliedSum(term):
            indexed, whole = implied_groups(term, scope)
            loops = indexed | {_bare_index(group, scope): group for group in whole}
            term = with_explicit_sums(term, bound_to(scope, indexed), whole)
            return syntax.Reduction("sum", term, tuple((index, group.name) for index, group in loops.items()))
        case syntax.Reduction(term=term, loops=pairs):
            inner = bound_to(scope, {index: scope.group(group) for index, group in pairs})
            return dataclasses.replace(node, term=with_explicit_sums(term, inner))
        case syntax.Name(name, ()) if name not in scope.bound and set(scope.shape(name)) <= set(bare):
            return dataclasses.replace(node, subscripts=tuple(_bare_index(each, scope) for each in scope.shape(name)))
    return syntax.with_children(node, lambda child: with_explicit_sums(child, scope, bare))


def _bare_index(group: Group, scope: Scope) -> str:
    return f"{_BARE}{list(scope.groups).index(group.name)}"


def mentioned(node: syntax.Node) -> Iterator[str]:
    """All that could be an index, outside the sums that run over it or might."""
    match node:
        case syntax.Name(name, subscripts):
            yield from filter(None, map(index_named, subscripts)) if subscripts else [name]
        case syntax.Reduction(term=term, loops=loops):
            yield from (index for index in mentioned(term) if index not in dict(loops))
        case syntax.ImpliedSum():
            pass
        case _:
            for child in syntax.children(node):
                yield from mentioned(child)


def indices_in(nodes: Iterable[syntax.Node], among: Iterable[str]) -> list[str]:
    found = {index for node in nodes for index in mentioned(node)}
    return [index for index in among if index in found]


def factors_of(node: syntax.Node) -> list[Factor]:
    if isinstance(node, syntax.Arithmetic) and all(sign in "*/" for sign, _ in node.rest):
        others = (each for sign, x in node.rest for each in (factors_of(x) if sign == "*" else [(sign, x)]))
        return [*factors_of(node.first), *others]
    return [("*", node)]


def product_of(factors: Sequence[Factor]) -> syntax.Node:
    first, rest = (factors[0][1], factors[1:]) if factors and factors[0][0] == "*" else (syntax.Number(1), factors)
    return syntax.Arithmetic(first, tuple(rest)) if rest else first


def is_sum(node: syntax.Node) -> bool:
    return isinstance(node, syntax.Arithmetic) and all(sign in "+-" for sign, _ in node.rest)


def support(node: syntax.Node, groups: Mapping[str, Group], scope: Scope) -> Domain | None:
    """Combinations of some of the indices outside which it is 0, if a sparse table or `a == b` shows any."""

    def either(*parts: syntax.Node) -> Domain | None:
        found = [support(part, groups, scope) for part in parts if part != NOTHING]
        union = found[0] if found else None
        for each in found[1:]:
            try:
                union = union.union(each) if union and each else None
            except TooLargeError:
                return None
        return union

    def sparsest(found: Iterable[Domain | None]) -> Domain | None:
        return min(filter(None, found), key=lambda each: each.size / each.volume, default=None)

    match node:
        case syntax.Name(name) if name in scope.listed:
            return _listed(node, groups, scope)
        case syntax.Arithmetic() if is_sum(node):
            return either(*syntax.children(node))
        case syntax.Arithmetic() if len(factors := factors_of(node)) > 1:
            return sparsest(support(factor, groups, scope) for sign, factor in factors if sign == "*")
        case syntax.Conditional(condition, if_true, if_false):
            chosen = sparsest(support(each, groups, scope) for each in (condition, if_true))
            return chosen if if_false == NOTHING else either(product_of([("*", condition), ("*", if_true)]), if_false)
        case syntax.Call("sqrt" | "abs", (x,)):
            return either(x)
        case syntax.Call("pow", (x, syntax.Number(exponent))) if exponent > 0:
            return either(x)
        case syntax.Comparison(syntax.Name(a, ()), (("==", syntax.Name(b, ())),)) if a != b and a in groups:
            diagonal = np.arange(len(groups[a].labels))
            is_square = groups[a] == groups.get(b)
            return Domain.of({a: groups[a], b: groups[b]}, {a: diagonal, b: diagonal}) if is_square else None
        case syntax.Comparison(x, ((">" | "!=", syntax.Number(0)),)):
            return either(x)
    return None


def _listed(node: syntax.Name, groups: Mapping[str, Group], scope: Scope) -> Domain | None:
    indices, shape = list(map(canonical, node.subscripts)), scope.shape(node.name)
    if len(set(indices)) < len(indices) or tuple(map(groups.get, indices)) != shape:
        return None
    return Domain(dict(zip(indices, shape, strict=True)), scope.listed[node.name])
