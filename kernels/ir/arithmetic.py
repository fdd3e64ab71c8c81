"""The operations that only kernels have, and sums written as multiply-adds."""

from collections.abc import Iterable, Mapping

from scenarios.language.algebra import Terms, collect, directional_derivatives, gradients
from scenarios.language.arrays import mixes_entries
from scenarios.language.expr import ONE, TIME, ZERO, Expr, apply, as_expr, total


def fma(a: Expr | float, b: Expr, c: Expr) -> Expr:
    """a b + c with one rounding."""
    a = as_expr(a)
    return a * b + c if c is ZERO or {a, b} & {ZERO, ONE} else apply("fma", a, b, c)


def weighted(weights: Iterable[float], values: Iterable[Expr], start: Expr = ZERO) -> Expr:
    """A chain of multiply-adds that ends with the last value, which is usually the last to be ready."""
    for weight, value in zip(weights, values, strict=False):
        start = fma(weight, value, start)
    return start


def fused(exprs: Mapping[str, Expr], moving: Iterable[str]) -> dict[str, Expr]:
    """The expressions as chains of multiply-adds, with all that does not move gathered in coefficients."""
    return dict(zip(exprs, collect(list(exprs.values()), {*moving, TIME.name}, _fused_sum), strict=True))


def _fused_sum(terms: Terms) -> Expr:
    result = ZERO
    # The factors that take longest to compute go at the end of the chain.
    for factor, coefficient in sorted(terms.items(), key=lambda term: (term[0] is not ONE, bool(term[0].args))):
        if abs(coefficient.value) != 1:
            result = fma(coefficient, factor, result)
        elif factor.op == "mul":
            result = fma(factor.args[0] if coefficient is ONE else -factor.args[0], factor.args[1], result)
        else:
            result = result + factor if coefficient is ONE else result - factor
    return result


def rate_of_change(expr: Expr, rates: Mapping[str, Expr]) -> Expr:
    """The chain rule: how fast a quantity changes when each name changes at its rate, and time at 1."""
    if mixes_entries([expr]):  # a partial derivative would be a matrix
        return directional_derivatives([expr], {**rates, TIME.name: ONE})[0]
    partials = gradients([expr], [*rates, TIME.name])[0]
    return total(partial * rates.get(name, ONE) for name, partial in partials.items())


def rough_power(x: Expr, exponent: float) -> Expr:
    """Within 13% of the power of a positive float64, for an exponent from -1 to 1, at the cost of a few additions.

    The bits of a float, read as an integer, are its logarithm to base 2 joined up by straight lines.
    """
    return apply("rough_inverse", x) if exponent == -1 else apply("rough_power", x, exponent)


def rare_exp(x: Expr) -> Expr:
    """The exponential of what is nearly always 0, and then costs only a branch."""
    return apply("rare_exp", x)


def note_fall(flag: Expr, old: Expr, new: Expr) -> Expr:
    """`flag`, with its sign bit set if `new` has its own set and `old` has not. That is two bitwise instructions."""
    return apply("note_fall", flag, old, new)


def sign_bit(flag: Expr) -> Expr:
    return apply("sign_bit", flag)


def to_integer(x: Expr) -> Expr:
    """Of a number that is not negative."""
    return apply("to_integer", x)


def quotient(a: Expr, b: Expr | int) -> Expr:
    """Of integers that are not negative."""
    return apply("quotient", a, b)


def modulo(a: Expr, b: Expr | int) -> Expr:
    """Of integers that are not negative."""
    return apply("modulo", a, b)


def equal(a: Expr, b: Expr | float) -> Expr:
    return apply("eq", a, b)
