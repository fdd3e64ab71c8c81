"""The Taylor coefficients of every operation against sympy's series, and the bounds that are drawn from them."""

import numpy as np
import pytest
import sympy
from sympy.polys.ring_series import rs_trunc

from kernels.methods import bernstein
from kernels.methods.recurrences import Recurrences
from scenarios.language.expr import apply, evaluator, lookup, number, symbol
from scenarios.language.operations import ARRAY_OPERATIONS, OPERATIONS

ORDER, X = 6, sympy.Symbol("x", positive=True)
# Each operand is a polynomial in x, given in tenths.
TERMS = {"a": [7, 3, -4, 2, 5, -1, 6], "b": [12, -5, 2, 8, -3, 4, 1], "c": [-6, 2, 9, -1, 3, 7, -2]}
A, B, C = (sum(sympy.Rational(term, 10) * X**k for k, term in enumerate(terms)) for terms in TERMS.values())
a, b, c = map(symbol, TERMS)

# Near x = 0, where 0 < a < b and c < 0.
BY_SYMPY = {
    "add": A + B,
    "sub": A - B,
    "neg": -A,
    "mul": A * B,
    "div": A / B,
    "fma": A * B + C,
    "lt": 1,
    "le": 1,
    "eq": 0,
    "where": B,
    "choose": B,
    "lag": A,
    "pow": A**B,
    "sqrt": sympy.sqrt(A),
    "exp": sympy.exp(A),
    "log": sympy.log(A),
    "log2": sympy.log(A, 2),
    "log10": sympy.log(A, 10),
    "sin": sympy.sin(A),
    "cos": sympy.cos(A),
    "tanh": sympy.tanh(A),
    "atan": sympy.atan(A),
    "erf": sympy.erf(A),
    "abs": A,
    "min": A,
    "max": B,
    "floor": 0,
    "lookup": 5,
}
CASES = {
    op: (lookup(np.array([5.0, 6.0]), a) if op == "lookup" else apply(op, *(a, b, c)[: row.arity]), BY_SYMPY[op])
    for op, row in OPERATIONS.items()
    if op not in ARRAY_OPERATIONS  # which are linear, or have no series
} | {
    "square": (a * a, A**2),
    "constant power": (apply("pow", a, -1.5), A ** sympy.Rational(-3, 2)),
    "power of a constant": (apply("pow", 3, b), 3**B),
    "power of itself": (apply("pow", a, a), A**A),
    "abs below 0": (abs(c), -C),
    "abs at a corner": (abs(0.7 - a), A - sympy.Rational(7, 10)),
    "nested": (apply("exp", -a * b) / (1 + apply("sin", c)), sympy.exp(-A * B) / (1 + sympy.sin(C))),
}


def series_of(function):
    """sympy's own `series` takes a minute over some of these, and its series of a composition in a ring no time."""
    ring, x = sympy.ring("x", sympy.RR)
    function = sympy.sympify(function)
    if function.is_Symbol or function.is_number:
        return x if function.is_Symbol else ring(float(function))
    if function.is_Pow and not function.exp.is_number:
        return series_of(sympy.exp(function.exp * sympy.log(function.base), evaluate=False))
    if function.is_Add or function.is_Mul:
        parts = [series_of(each) for each in function.args]
        return ring.add(*parts) if function.is_Add else rs_trunc(ring.mul(*parts), x, ORDER + 1)
    inner = series_of(function.args[0])
    start = inner.coeff(1)
    outer = sympy.series(function.func(sympy.Rational(float(start)) + X, *function.args[1:]), X, 0, ORDER + 1)
    shifted = [ring(float(outer.coeff(X, k))) * (inner - start) ** k for k in range(ORDER + 1)]
    return rs_trunc(ring.add(*shifted), x, ORDER + 1)


@pytest.mark.parametrize("name", CASES)
def test_a_recurrence_gives_the_series(name):
    expr, function = CASES[name]
    series = Recurrences([expr], TERMS)
    for k in range(ORDER + 1):
        series.extend({name: symbol(f"{name}{k}") for name in TERMS})
    values = {f"{name}{k}": term / 10 for name, terms in TERMS.items() for k, term in enumerate(terms)}
    ours = evaluator([series.term(expr, k) for k in range(ORDER + 1)])(values)
    exact = series_of(function)
    assert ours == pytest.approx([float(exact.get((k,), 0)) for k in range(ORDER + 1)], rel=1e-11, abs=1e-13)


def test_control_points_hold_a_polynomial_and_turn_at_least_as_often():
    random, names = np.random.default_rng(0), [f"c{k}" for k in range(9)]
    terms = random.normal(size=(9, 400)) * random.uniform(0.1, 1.5, 400) ** np.arange(9)[:, None]
    points = bernstein.control_points([symbol(name) for name in names], number(0.8))
    wanted = [bernstein.least(points), bernstein.greatest(points), bernstein.deepest_fall(points), *points]
    low, high, fall, *found = evaluator(wanted)(dict(zip(names, terms, strict=True)))
    curves = np.polynomial.polynomial.polyval(np.linspace(0, 0.8, 500), terms)
    assert found[-1] == pytest.approx(curves[:, -1])
    assert (low <= curves.min(axis=1) + 1e-12).all()
    assert (high >= curves.max(axis=1) - 1e-12).all()
    assert (fall >= (np.maximum.accumulate(curves, axis=1) - curves).max(axis=1) - 1e-12).all()
    turns, bends = (
        (np.diff(np.sign(np.diff(x, axis=1)), axis=1) != 0).sum(axis=1) for x in (curves, np.transpose(found))
    )
    assert (turns <= bends).all()
    assert (turns > 1).sum() > 5
