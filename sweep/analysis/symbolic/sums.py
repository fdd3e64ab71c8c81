"""Expressions factored as a person would write them, with a name for each sum of parameters."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from scenarios.language.algebra import directional_derivatives
from scenarios.language.expr import ONE, ZERO, Expr, evaluator, names_in, put_in, symbol, total, walk
from sweep.analysis.structure.rational import (
    MOST_TERMS,
    Deadline,
    Polynomial,
    Ring,
    TooLongError,
    natural_scale,
    product_of,
    sum_of,
)

_MOST_OPENED = 300  # terms of a sum that is written in the parameters alone, to see whether it factors


class Sums:
    """A sum's name is a variable like any other from then on, which keeps the formulas short and the algebra quick.

    `reference` has a value for each parameter, in the model's order. Each sum is named with the sign that it has there.
    """

    def __init__(self, reference: Mapping[str, float], states: Sequence[str], deadline: Deadline) -> None:
        self.reference, self.deadline = dict(reference), deadline
        self.definitions: dict[str, Expr] = {}  # each in terms of those before it
        self.labels: dict[str, str] = {}  # of those that mean something, as R0 does. They are never taken apart.
        self._opened: dict[str, Expr] = {}
        self._by_content: dict[Expr, tuple[Fraction, Expr]] = {}  # a polynomial as a number times a name
        self._places = {name: (0, k) for k, name in enumerate(reference)} | {x: (4, k) for k, x in enumerate(states)}
        self._states = set(states)

    def _rank(self, node: Expr) -> tuple[Any, ...]:
        return self._places.get(node.name) or (1 if self._is_constant(node) else 5, 0, node.op, sorted(node.names))

    def _is_constant(self, node: Expr) -> bool:
        return node.names.isdisjoint(self._states)

    def ring(self, *exprs: Expr, most: int = MOST_TERMS) -> Ring:
        return Ring(exprs, self._rank, self.deadline, most)

    def opened(self, exprs: Iterable[Expr]) -> list[Expr]:
        """Without any of these names."""
        return put_in(exprs, self._opened)

    def values(self, exprs: Iterable[Expr], at: Mapping[str, Any]) -> np.ndarray:
        return evaluator(self.opened(exprs))(at)

    def define(self, expr: Expr, label: str = "") -> Expr:
        name = f"@sum {len(self.definitions)}"
        self.definitions[name], [self._opened[name]] = expr, self.opened([expr])
        is_share = expr.op == "sub" and expr.args[0] is ONE
        self._places[name] = 2 if is_share else 3, len(self.definitions)
        if label:
            self.labels[name] = label
            self._states.add(name)
        return symbol(name)

    def tidy(self, expr: Expr) -> Expr:
        """One fraction, in which all that multiplies the compartments is a product of parameters and names."""
        if not expr.args:
            return expr
        ring = self.ring(expr)
        constant, factors = ring.factored(expr)
        pieces = [(self._with_names(ring, polynomial), power) for polynomial, power in factors]
        whole = product_of(constant, {})
        for piece, power in pieces:
            whole = whole * product_of(Fraction(1), {piece: power})
        return self.arranged(whole) if constant else ZERO

    def arranged(self, expr: Expr) -> Expr:
        """Factored and in order, with no new names."""
        ring = self.ring(expr)
        constant, factors = ring.factored(expr)
        written = {}
        for polynomial, power in sorted(
            factors, key=lambda x: (len(x[0]) > 1, max(map(self._rank, ring.variables_in(x[0]))))
        ):
            signs = {amount > 0 for amount in polynomial.coeffs()}
            scale = natural_scale(polynomial) * (-1 if constant < 0 and power % 2 and len(signs) > 1 else 1)
            written[sum_of((amount / scale, term) for amount, term in ring.terms(polynomial))] = power
            constant *= scale**power
        return product_of(constant, written) if constant else ZERO

    def _with_names(self, ring: Ring, polynomial: Polynomial) -> Expr:
        moving = [x for x in ring.variables_in(polynomial) if not self._is_constant(x)]
        if not moving:
            return self._named(ring, polynomial)
        terms = []
        for monomial, coefficient in ring.coefficients(polynomial, moving).items():
            constant, factors = ring.factors(coefficient)
            term = product_of(constant, {}) * monomial
            for factor, power in factors:
                term = term * product_of(Fraction(1), {self._named(ring, factor): power})
            terms.append(term)
        return total(terms)

    def _named(self, ring: Ring, polynomial: Polynomial) -> Expr:
        """One that cannot be split as it stands. In the parameters alone it may: k1 - gamma is just mu."""
        written = ring.written(polynomial)
        if len(polynomial) == 1 or written in self._by_content:
            return self._looked_up(written)
        try:
            plain = self.ring(opened := self.opened([written])[0], most=_MOST_OPENED)
            constant, factors = plain.factored(opened)
        except TooLongError:
            return self._new(ring, polynomial, written)
        contents = {plain.written(x): (x, power) for x, power in factors}
        unknown = {key: x for key, (x, _) in contents.items() if len(x) > 1 and key not in self._by_content}
        if sum(size_of(self._grouped(plain, x)) for x in unknown.values()) > size_of(self._grouped(ring, polynomial)):
            found = self._new(ring, polynomial, written)
            if len(contents) == 1 and factors[0][1] == 1:
                scale, name = self._by_content[written]
                self._by_content[next(iter(contents))] = scale / constant, name
            return found
        for key, each in unknown.items():
            self._new(plain, each, key)
        result = product_of(constant, {})
        for key, (_, power) in contents.items():
            result = result * product_of(Fraction(1), {self._looked_up(key): power})
        return result

    def _looked_up(self, content: Expr) -> Expr:
        scale, name = self._by_content.get(content, (Fraction(1), content))
        return product_of(scale, {name: 1})

    def _new(self, ring: Ring, polynomial: Polynomial, content: Expr) -> Expr:
        scale = natural_scale(polynomial) * (-1 if self.values([content], self.reference)[0] < 0 else 1)
        self._by_content[content] = scale, self.define(self._grouped(ring, polynomial, 1 / scale))
        return self._looked_up(content)

    def _grouped(self, ring: Ring, polynomial: Polynomial, scale: Fraction = Fraction(1)) -> Expr:
        return sum_of(self._groups(ring, polynomial, scale))

    def _groups(self, ring: Ring, polynomial: Polynomial, scale: Fraction) -> list[tuple[Fraction, Expr]]:
        """Its terms, with what several share taken out of them."""
        terms = []
        while parts := ring.split(polynomial):
            shared, multiple, polynomial = parts
            constant, factors = ring.factors(multiple)
            written = {shared: 1}
            for factor, power in sorted(factors, key=lambda x: len(x[0])):
                size, inner = self._by_content.get(ring.written(factor)) or self._as_a_factor(ring, factor)
                written[inner], constant = written.get(inner, 0) + power, constant * size**power
            order = sorted(written, key=lambda x: self._rank(x) if not x.args else (9,))
            terms.append((constant * scale, product_of(Fraction(1), {x: written[x] for x in order})))
        return [*terms, *((amount * scale, term) for amount, term in ring.terms(polynomial))]

    def _as_a_factor(self, ring: Ring, polynomial: Polynomial) -> tuple[Fraction, Expr]:
        is_negative = len(polynomial) > 1 and self.values([ring.written(polynomial)], self.reference)[0] < 0
        scale = natural_scale(polynomial) * (-1 if is_negative else 1)
        return scale, self._grouped(ring, polynomial, 1 / scale)

    def derivative(self, expr: Expr, parameter: str) -> Expr:
        """With the names kept."""
        slopes = {parameter: ONE}
        for name in self.needed([expr]):
            if parameter in self._opened[name].names:
                [slopes[name]] = directional_derivatives([self.definitions[name]], slopes)
        return directional_derivatives([expr], slopes)[0]

    def needed(self, exprs: Iterable[Expr]) -> list[str]:
        """The names that they use, directly or not, in the order of their definitions."""
        used = set(names_in(exprs))
        for name in reversed(self.definitions):
            used |= self.definitions[name].names if name in used else set()
        return [name for name in self.definitions if name in used]

    def shortest(self, forms: Sequence[Expr], known: Collection[str]) -> Expr:
        """A name that is not `known` yet counts for all that it stands for."""
        sizes: dict[str, int] = {}
        for name in (name for name in self.needed(forms) if name not in known):
            sizes[name] = size_of(self.definitions[name], sizes)
        return min(forms, key=lambda form: size_of(form, sizes))


def size_of(expr: Expr, sizes: Mapping[str, int] | None = None) -> int:
    """How many names and numbers it takes to write."""
    counts: dict[Expr, int] = {}
    for node in walk([expr]):
        counts[node] = sum(counts[arg] for arg in node.args) or (sizes or {}).get(node.name, 1)
    return counts[expr]
