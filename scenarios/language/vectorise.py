"""The pass from a syntax tree to an array, with an entry for each combination in a domain. Compare `unroll`.

Each part is worked out over only the indices that it has, so a sum that many entries share is computed once.
"""

import math
from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np

from scenarios.errors import SweepError
from scenarios.language import arrays, functions, syntax
from scenarios.language.arrays import constant, folded
from scenarios.language.domains import Domain, places_among, require_few_terms
from scenarios.language.expr import ONE, ZERO, Expr, number, symbol, where
from scenarios.language.indexing import (
    NOTHING,
    Factor,
    bound_to,
    factors_of,
    indices_in,
    is_sum,
    product_of,
    support,
    with_explicit_sums,
)
from scenarios.language.names import NOW
from scenarios.language.scope import Group, Index, OutOfRangeError, Scope, index_named
from scenarios.language.unroll import ARITHMETIC, COMPARE, as_number


def vectorise(node: syntax.Node, scope: Scope, domain: Domain) -> Expr:
    return _Pass(scope).array(with_explicit_sums(node, bound_to(scope, domain.groups)), domain)


def entries_at(name: str, subscripts: Sequence[str], scope: Scope, domain: Domain) -> np.ndarray:
    """For each combination, the place of `name[subscripts]` among all its entries, or -1 if it is out of range."""
    shape, first = scope.shape(name), bound_to(scope, domain.groups)
    if len(subscripts) != len(shape):
        first.entry(name, subscripts)  # which says so
    entries, is_within = np.zeros(domain.size, int), np.ones(domain.size, bool)
    for group, subscript in zip(shape, subscripts, strict=True):
        index = index_named(subscript)
        if index is None or index not in domain.groups:
            places = np.array(group.place_of(first.label(name, group, subscript)))
        elif subscript == index and domain.groups[index] == group:
            places = domain.places(index)
        else:
            own = domain.places(index)
            places = _places_by_label(name, group, subscript, scope, {index: domain.groups[index]}, own)[own]
        entries, is_within = entries * len(group.labels) + places, is_within & (places >= 0)
    return np.where(is_within, entries, -1)


def _places_by_label(
    name: str, group: Group, subscript: str, scope: Scope, index: Mapping[str, Group], used: np.ndarray
) -> np.ndarray:
    """For a neighbour, or an index that runs over another group."""
    places = np.full(used.max(initial=0) + 1, -1)
    for place in np.unique(used).tolist():
        try:
            places[place] = group.place_of(bound_to(scope, index, [place]).label(name, group, subscript))
        except OutOfRangeError:
            continue
    return places


class _Pass:
    def __init__(self, scope: Scope) -> None:
        self.scope = scope

    def array(self, node: syntax.Node, domain: Domain) -> Expr:
        if not domain.size:
            return ZERO
        if isinstance(node, syntax.Name):
            return self._name(node, domain)
        own = domain.projected(indices_in([node], domain.groups))
        value = folded(self._over_own_indices(node, own))
        if not value.args and isinstance(node, syntax.Arithmetic | syntax.Call | syntax.Reduction):
            functions.finite(value.data[np.isfinite(value.data).argmin()] if value.op == "array" else value.value)
        return value if len(own.groups) == len(domain.groups) else arrays.take(value, own.sources(domain), own.size)

    def _over_own_indices(self, node: syntax.Node, domain: Domain) -> Expr:
        match node:
            case syntax.Number(value):
                return number(value)
            case syntax.Arithmetic(first, rest):
                expr = self.array(first, domain)
                for sign, operand in rest:
                    expr = folded(ARITHMETIC[sign](expr, self.array(operand, domain)))
                return expr
            case syntax.Call(function, arguments):
                return functions.call(function, [self.array(argument, domain) for argument in arguments])
            case syntax.Comparison(_, rest):
                operands = syntax.children(node)
                links = zip(rest, operands, operands[1:], strict=False)
                return reduce(
                    Expr.__mul__, (COMPARE[sign](*self._comparable(a, b, domain)) for (sign, _), a, b in links)
                )
            case syntax.Logic():
                return self._logic(node, domain)
            case syntax.Conditional(condition, if_true, if_false):
                chosen = self.array(condition, domain)
                if chosen.names:
                    return where(chosen, self.array(if_true, domain), self.array(if_false, domain))
                holds = _holds(chosen, domain)
                return self._only_where(holds, if_true, domain, self._only_where(~holds, if_false, domain))
            case syntax.Reduction(function, term, loops):
                groups = {index: self.scope.group(group) for index, group in loops}
                return self._sum(term, groups, domain) if function == "sum" else self._each(node, groups, domain)
        assert isinstance(node, syntax.Label)
        return as_number(node.text)

    def _only_where(self, is_needed: np.ndarray, node: syntax.Node, domain: Domain, otherwise: Expr = ZERO) -> Expr:
        """A branch that an index rules out is not worked out, since it may reach past the end of a group."""
        value = self.array(node, domain.where(is_needed))
        return arrays.placed(value, np.flatnonzero(is_needed), domain.size, otherwise)

    def _logic(self, node: syntax.Logic, domain: Domain) -> Expr:
        either, is_open = ZERO, np.ones(domain.size, bool)
        for terms in node.alternatives:
            both, is_needed = ONE, is_open.copy()
            for is_negated, term in terms:
                value = folded(functions.truth(self._only_where(is_needed, term, domain)))
                both = folded(both * (1 - value if is_negated else value))
                is_needed &= True if value.names else _holds(value, domain) != is_negated
            either = both if either is ZERO else folded(where(either, ONE, both))
            is_open &= True if both.names else ~_holds(both, domain)
        return either

    def _comparable(self, a: syntax.Node, b: syntax.Node, domain: Domain) -> tuple[Expr, Expr]:
        """Labels compare by their places in the group."""
        left, right = (x.name if isinstance(x, syntax.Name) and not x.subscripts else "" for x in (a, b))
        if isinstance(a, syntax.Label) and right in domain.groups:
            return self._comparable(b, a, domain)[::-1]
        if (group := domain.groups.get(left)) and isinstance(b, syntax.Label):
            return constant(domain.places(left)), number(group.place_of(b.text))
        if group and right in domain.groups and not group.is_numbered:
            theirs = np.array([group.place_of(label) for label in domain.groups[right].labels])
            return constant(domain.places(left)), constant(theirs[domain.places(right)])
        return self.array(a, domain), self.array(b, domain)

    def _name(self, node: syntax.Name, domain: Domain) -> Expr:
        name, subscripts, scope = node.name, node.subscripts, self.scope
        if not subscripts and (group := domain.groups.get(name)):
            as_number(Index(group, 0))
            return constant(np.array(group.labels)[domain.places(name)])
        if scope.shapes is None or name not in scope.shapes:  # t or pi
            return symbol(scope.entry(name, subscripts))
        whole, listed, shape = (
            symbol(NOW + name if node.is_current else name),
            scope.listed.get(name),
            scope.shape(name),
        )
        is_in_order = subscripts == tuple(domain.groups) and shape == tuple(domain.groups.values())
        if not (shape or subscripts) or (is_in_order and domain.listed is listed):
            return whole
        entries = entries_at(name, subscripts, scope, domain)
        if (entries < 0).any():
            places = [int(domain.places(index)[entries.argmin()]) for index in domain.groups]
            bound_to(scope, domain.groups, places).entry(name, subscripts)  # which says so
        return arrays.taken_or(whole, places_among(listed, entries), scope.size(name))

    def _terms(
        self, term: syntax.Node, loops: Mapping[str, Group], domain: Domain, is_sum: bool
    ) -> tuple[Expr, Domain]:
        """Each combination's own, one after another, without those that are sure to count for nothing."""
        groups = {**domain.groups, **loops}
        known = support(term, groups, self.scope) if is_sum else None
        terms = domain.joined(known or Domain({})).widened(groups)
        require_few_terms(terms.size)
        if isinstance(term, syntax.Conditional) and (
            term.if_false == NOTHING if is_sum else _is_infinite(term.if_false)
        ):
            condition = self.array(term.condition, terms)
            if not condition.names:
                term, terms = term.if_true, terms.where(_holds(condition, terms))
        return self.array(term, terms), terms

    def _each(self, node: syntax.Reduction, loops: Mapping[str, Group], domain: Domain) -> Expr:
        values, terms = self._terms(node.term, loops, domain, node.function == "sum")
        starts = domain.starts_in(terms)
        if node.function != "sum" and not np.diff(starts).all():
            raise SweepError(f"this {node.function} has no terms for some labels. Change its condition.")
        return arrays.reduced(node.function, values, starts) if terms.size else ZERO

    def _sum(self, term: syntax.Node, loops: Mapping[str, Group], domain: Domain) -> Expr:
        """Factors go outside the sums that they can, so that Σ M[t, b] C[a, c] x[b, c] is two products of matrices."""

        def summed(inner: syntax.Node, indices: Sequence[str] = tuple(loops)) -> syntax.Reduction:
            return syntax.Reduction("sum", inner, tuple((index, loops[index].name) for index in indices))

        groups = {**domain.groups, **loops}
        if isinstance(term, syntax.Arithmetic) and is_sum(term) and domain.groups:
            rest = tuple((sign, summed(part)) for sign, part in term.rest)
            return self.array(syntax.Arithmetic(summed(term.first), rest), domain)
        factors = factors_of(term)
        within = {index: [each for each in factors if indices_in([each[1]], [index])] for index in loops}
        outside = [each for each in factors if not indices_in([each[1]], loops)]
        if outside and len(outside) < len(factors):
            inside = product_of([each for each in factors if each not in outside])
            return self.array(product_of([*outside, ("*", summed(inside))]), domain)
        if len(loops) == 1:
            return self._contraction(term, loops, domain) or self._each(summed(term), loops, domain)

        def size_left(index: str) -> int:
            left = indices_in((factor for _, factor in within[index]), groups.keys() - {index})
            return math.prod(len(groups[each].labels) for each in left)

        first = min(loops, key=size_left)
        if len(within[first]) == len(factors):
            return self._each(summed(term), loops, domain)
        others = [each for each in factors if each not in within[first]]
        inner = product_of([*others, ("*", summed(product_of(within[first]), [first]))])
        return self._sum(inner, {index: group for index, group in loops.items() if index != first}, domain)

    def _contraction(self, term: syntax.Node, loop: Mapping[str, Group], domain: Domain) -> Expr | None:
        """A sum over one index as a matrix times an array, if its factors fall into those two."""
        condition = None
        if isinstance(term, syntax.Conditional) and term.if_false == NOTHING:
            condition, term = term.condition, term.if_true
        split = self._matrix_and_array(factors_of(term), loop, domain)
        if split is None or domain.listed is not None:
            return None
        rows, in_matrix, in_array = split
        if condition and not set(indices_in([condition], domain.groups)) <= set(rows.groups):
            return None
        order = list(domain.groups)
        first = order.index(next(iter(rows.groups)))
        before, after = (
            domain.projected(i for i in part if i not in rows.groups) for part in (order[:first], order[first:])
        )
        try:
            matrix = product_of(in_matrix)
            values, links = self._terms(
                syntax.Conditional(condition, matrix, NOTHING) if condition else matrix, loop, rows, True
            )
            array = self.array(product_of(in_array), Domain({**before.groups, **loop, **after.groups}))
        except OutOfRangeError:  # which the condition may rule out
            return None
        if not links.size or (condition and self.array(condition, links).names):  # it may guard a division
            return None
        [(index, group)] = loop.items()
        columns = None if links.listed is None else links.places(index)
        starts = np.arange(rows.size + 1) * len(group.labels) if columns is None else rows.starts_in(links)
        product = arrays.contract(values, array, starts, columns, (before.size, len(group.labels), after.size))
        layout = Domain({**before.groups, **rows.groups, **after.groups})
        return arrays.take(product, layout.sources(domain), layout.size)

    def _matrix_and_array(
        self, factors: Sequence[Factor], loop: Mapping[str, Group], domain: Domain
    ) -> tuple[Domain, list[Factor], list[Factor]] | None:
        """The indices of the matrix's rows, its factors, and those of the array. A sparse table makes the matrix."""
        outer = {factor: frozenset(indices_in([factor[1]], domain.groups)) for factor in factors}
        groups = {**domain.groups, **loop}
        for pivot in sorted(filter(outer.get, factors), key=lambda each: not support(each[1], groups, self.scope)):
            in_matrix = [each for each in factors if outer[each] and outer[each] <= outer[pivot]]
            in_array = [each for each in factors if outer[each].isdisjoint(outer[pivot])]
            if in_array and len(in_matrix) + len(in_array) == len(factors):
                return domain.projected(i for i in domain.groups if i in outer[pivot]), in_matrix, in_array
        return None


def _holds(condition: Expr, domain: Domain) -> np.ndarray:
    """For each combination, of a condition that has no names."""
    return np.asarray(arrays.evaluated(condition, {}, domain.size)[:, 0] != 0)


def _is_infinite(node: syntax.Node) -> bool:
    return isinstance(node, syntax.Number) and math.isinf(node.value)
