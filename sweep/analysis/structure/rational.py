"""Expressions as ratios of polynomials with whole coefficients, which FLINT cancels and factors.

Whatever is not arithmetic, such as exp(-mu*tau), is one more variable of the polynomials.
"""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from scenarios.language.expr import ONE, ZERO, Expr, apply, number, walk
from scenarios.language.printing import text_of

Polynomial = Any  # flint.fmpz_mpoly
Term = tuple[Fraction, Expr]
MOST_TERMS = 20_000  # FLINT cannot be interrupted, and up to here it factors within a second or so
_HIGHEST_POWER, _SMALL = 32, 12  # past the second, a whole coefficient stands for a decimal in the model


class NoFormulaError(Exception):
    """The message completes "left out, since …"."""


class TooLongError(NoFormulaError):
    def __init__(self) -> None:
        super().__init__("it would be far too long to read")


@dataclass
class Deadline:
    seconds: float
    _end: float = math.inf

    def restart(self) -> None:
        self._end = time.monotonic() + self.seconds

    def check(self) -> None:
        if time.monotonic() > self._end:
            raise NoFormulaError(f"it was not finished within the time limit of {self.seconds:g} s")


def _is_variable(node: Expr) -> bool:
    is_whole_power = node.op == "pow" and node.args[1].op == "number" and node.args[1].value.is_integer()
    is_arithmetic = node.op in ("add", "sub", "neg", "mul", "div", "number")
    return not (is_arithmetic or (is_whole_power and abs(node.args[1].value) <= _HIGHEST_POWER))


def _exact(value: float) -> Fraction:
    """As it was typed, be that 1/7 or 0.3."""
    if not math.isfinite(value):
        raise NoFormulaError("the equations are undefined there")
    simple = Fraction(value).limit_denominator(10_000)
    return simple if math.isclose(simple, value, rel_tol=1e-15) else Fraction(f"{value:.15g}")


class Ring:
    """The polynomials in all that some expressions are made of. `rank` gives the order in which those are written."""

    def __init__(self, exprs: Sequence[Expr], rank: Callable[[Expr], Any], deadline: Deadline, most: int = MOST_TERMS):
        import flint  # only here, so that no sweep waits for it

        self._over_rationals = flint.fmpq_mpoly
        self.variables = sorted(filter(_is_variable, walk(exprs, _is_variable)), key=rank)
        self._context = flint.fmpz_mpoly_ctx.get(("x", max(len(self.variables), 1)), "lex")
        self._rational_context = flint.fmpq_mpoly_ctx.get(self._context.names(), "lex")
        self._deadline, self._most, one = deadline, most, self._context.constant(1)
        self._ratios = {node: (x, one) for node, x in zip(self.variables, self._context.gens(), strict=False)}

    def ratio(self, expr: Expr) -> tuple[Polynomial, Polynomial]:
        """In its lowest terms."""
        for node in walk([expr], self._ratios.__contains__):
            if node not in self._ratios:
                self._deadline.check()
                above, below = self._combined(node)
                if below.is_zero():
                    raise NoFormulaError("the equations are undefined there")
                if max(len(above), len(below)) > self._most:
                    raise TooLongError
                common = above.gcd(below)
                self._ratios[node] = above / common, below / common
        return self._ratios[expr]

    def _combined(self, node: Expr) -> tuple[Polynomial, Polynomial]:
        if node.op == "number":
            value = _exact(node.value)
            return self._context.constant(value.numerator), self._context.constant(value.denominator)
        (a, b), (c, d) = self._ratios[node.args[0]], self._ratios[node.args[-1]]
        if node.op == "neg":
            return -a, b
        if node.op == "pow":
            power = int(node.args[1].value)
            if math.comb(max(len(a), len(b)) + abs(power) - 1, abs(power)) > 100 * self._most:
                raise TooLongError
            return (a**power, b**power) if power > 0 else (b**-power, a**-power)
        if max(len(a), len(b)) * max(len(c), len(d)) > 100 * self._most:
            raise TooLongError
        if node.op in ("mul", "div"):
            return (a * c, b * d) if node.op == "mul" else (a * d, b * c)
        shared = b.gcd(d)
        return a * (d / shared) + (c if node.op == "add" else -c) * (b / shared), b * (d / shared)

    def factored(self, expr: Expr) -> tuple[Fraction, list[tuple[Polynomial, int]]]:
        """A number, and the factors that cannot be split further, each with its power."""
        (top, above), (bottom, below) = (self.factors(each) for each in self.ratio(expr))
        return top / bottom, [*above, *((x, -power) for x, power in below)]

    def factors(self, polynomial: Polynomial) -> tuple[Fraction, list[tuple[Polynomial, int]]]:
        self._deadline.check()
        # The factors are the same over the rationals, where python-flint's sorting of them cannot overflow.
        constant, found = self._over_rationals(polynomial, self._rational_context).factor()
        whole = (self._context.from_dict({powers: c.numer() for powers, c in x.terms()}) for x, _ in found)
        return Fraction(int(constant.numer())), [(x, int(power)) for x, (_, power) in zip(whole, found, strict=True)]

    def variables_in(self, polynomial: Polynomial) -> dict[Expr, int]:
        """Each with its highest power."""
        return {x: int(power) for x, power in zip(self.variables, polynomial.degrees(), strict=False) if power > 0}

    def coefficients(self, polynomial: Polynomial, among: Iterable[Expr]) -> dict[Expr, Polynomial]:
        """By the products of some of the variables."""
        chosen, parts = set(among), dict[tuple[int, ...], dict[tuple[int, ...], Any]]()
        is_chosen = [x in chosen for x in self.variables] or [False]
        for powers, amount in polynomial.terms():
            own = tuple(int(power) if is_it else 0 for power, is_it in zip(powers, is_chosen, strict=True))
            parts.setdefault(own, {})[tuple(a - b for a, b in zip(powers, own, strict=True))] = amount
        return {self._monomial(powers): self._context.from_dict(terms) for powers, terms in parts.items()}

    def split(self, polynomial: Polynomial) -> tuple[Expr, Polynomial, Polynomial] | None:
        """As x·a + b, for the variable x that most terms have, if any two share one."""
        counts = Counter(place for powers in polynomial.monoms() for place, power in enumerate(powers) if power)
        if not counts or max(counts.values()) < 2:
            return None
        place = min(counts, key=lambda place: (-counts[place], place))
        multiple, rest = divmod(polynomial, self._context.gens()[place])
        return self.variables[place], multiple, rest

    def terms(self, polynomial: Polynomial) -> list[Term]:
        self._deadline.check()
        return [(Fraction(int(amount)), self._monomial(powers)) for powers, amount in polynomial.terms()]

    def written(self, polynomial: Polynomial) -> Expr:
        return sum_of(self.terms(polynomial))

    def _monomial(self, powers: Sequence[int]) -> Expr:
        return product_of(
            Fraction(1), {x: int(power) for x, power in zip(self.variables, powers, strict=False) if power}
        )


def natural_scale(polynomial: Polynomial) -> Fraction:
    """By which to divide it, so that 50*gamma + 1 reads gamma + 0.02 again."""
    sizes = [abs(int(amount)) for amount in polynomial.coeffs()]
    return Fraction(1 if max(sizes) <= _SMALL else max(sizes, key=lambda size: (sizes.count(size), size)))


def product_of(constant: Fraction, factors: Mapping[Expr, int]) -> Expr:
    is_simple = max(abs(constant.numerator), constant.denominator) <= _SMALL
    above = number(abs(constant.numerator) if is_simple else float(f"{float(abs(constant)):.15g}"))
    below = number(constant.denominator) if is_simple else ONE
    for factor, power in factors.items():
        if power > 0:
            above = _times(above, apply("pow", factor, power))
        elif power < 0:
            below = _times(below, apply("pow", factor, -power))
    return -(above / below) if constant < 0 else above / below


def _times(first: Expr, second: Expr) -> Expr:
    """Without brackets round a product."""
    return _times(first, second.args[0]) * second.args[1] if second.op == "mul" else first * second


def sum_of(terms: Iterable[Term]) -> Expr:
    """What is added comes before what is taken away."""
    result = ZERO
    for amount, term in sorted(terms, key=lambda each: each[0] < 0):
        size = product_of(abs(amount), {term: 1})
        result = plus(result, size) if amount > 0 else result - size
    return result


def plus(first: Expr, second: Expr) -> Expr:
    """Without brackets round a sum that is added."""
    waiting = []
    while second.op in ("add", "sub"):
        waiting.append((second.op, second.args[1]))
        second = second.args[0]
    result = first + second
    for op, term in reversed(waiting):
        result = apply(op, result, term)
    return result


def factored(expr: Expr) -> Expr:
    """As one fraction in its lowest terms."""
    ring = Ring([expr], text_of, Deadline(math.inf), most=200)
    constant, factors = ring.factored(expr)
    written = {}
    for polynomial, power in factors:
        scale = natural_scale(polynomial)
        written[sum_of((amount / scale, term) for amount, term in ring.terms(polynomial))] = power
        constant *= scale**power
    return product_of(constant, written)
