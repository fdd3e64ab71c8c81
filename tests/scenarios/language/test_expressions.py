import contextlib
import itertools
import math
import pickle
import tracemalloc

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

from scenarios import limits
from scenarios.errors import SweepError
from scenarios.language import syntax
from scenarios.language.algebra import collect, gradients, solve
from scenarios.language.expr import ZERO, apply, evaluator, number, symbol, total
from scenarios.language.names import canonical, display
from scenarios.language.operations import ARRAY_OPERATIONS, OPERATIONS
from scenarios.language.parser import parse
from scenarios.language.printing import text_of
from scenarios.language.unroll import expr_of
from sweep import Model
from tests.helpers import AGES, IN_CI, by_age

VALUES = {"a": 2.0, "b": 3.0, "c": 0.5, "lambda": 7.0, "beta1": 11.0}


def value(text, values=VALUES):
    return evaluator([expr_of(text)])(values)[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a + b*c", 3.5),
        ("-a^2", -4),
        ("a^b^2", 512),
        ("a**-1 * b", 1.5),
        ("a/b/c", 4 / 3),
        ("a - b - c", -1.5),
        ("a if b < c else 5 if a >= 2 else 6", 5),
        ("c < a <= 2 < b", 1),
        ("(a == 2) + (a != 2)", 1),
        ("min(a, b, c) + max(a, b) + abs(-c)", 4),
        ("exp(log(a)) + sqrt(4) + sin(0) + cos(0) + tanh(0)", 5),
        ("λ + lambda + β₁", 25),
        ("a × b − c · a ÷ 4", 5.75),
        ("a² + b⁻¹ + 2×10⁻¹", 4 + 1 / 3 + 0.2),
        ("a > 1 and b > 5 or not c > 1", 1),
        ("a > 5 or b > 1 and not a", 0),
        ("(a and b) + (not 0) + (0 or c)", 3),
        ("7 % b + -7 % b + mod(7.5, a)", 4.5),
        ("floor(-c) + ceil(c) + round(a + c) + sign(-b)", 2),
        ("log10(1000) + log2(8) + ln(1) + pow(a, b)", 14),
        ("tan(c) + atan(a) + asin(c) + acos(c)", math.tan(0.5) + math.atan(2) + math.pi / 2),
        ("sinh(c) + cosh(a) + asin(1)", math.sinh(0.5) + math.cosh(2) + math.pi / 2),
        ("1_000 +\n .5e1", 1005),
    ],
)
def test_expression_values(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-15)


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        ("9**9**9", "not a finite number"),
        ("__import__('os').system('true')", "unknown function '__import__'"),
        ("a.real", "unexpected '.'"),
        ("a[0", "unexpected '\\['"),
        ("a for b in c", "belongs within sum"),
        ("sum(a)", "no group to run over"),
        ("a + 'b'", "is no number"),
        ("2a", "Write products with"),
        ("a(b + c)", "write \\* before the bracket"),
        ("flor(a)", "Did you mean 'floor'"),
        ("0,5*a", "decimals with a point"),
        ("(a + b", "'\\)' is missing"),
        ("a +", "missing at the end"),
        ("", "missing at the end"),
        ("1/0", "not a finite number"),
        ("min(a)", "two or more"),
        ("(" * 500 + "a" + ")" * 500, "nested more than"),
        ("-" * 5000 + "a", "nested more than"),
        ("a+" * 20_000 + "a", "longer than"),
    ],
    ids=lambda item: item[:20],
)
def test_bad_expressions_say_what_to_do(text, hint):
    with pytest.raises(SweepError, match=hint):
        assert expr_of(text)


def test_a_long_sum_neither_recurses_nor_loses_its_identity_in_a_pickle():
    expr = expr_of("+".join(["a*b"] * 4000))
    assert pickle.loads(pickle.dumps(expr)) is expr
    assert evaluator([expr, gradients([expr], "a")[0]["a"]])(VALUES).tolist() == [24_000, 12_000]


@pytest.mark.parametrize(("greek", "ascii_name"), [("δ", "delta"), ("β₁", "beta1"), ("Λ", "Lambda"), ("μ_I", "mu_I")])
def test_greek_names(greek, ascii_name):
    assert (canonical(greek), display(ascii_name)) == (ascii_name, greek)


PIECES = [
    "a",
    "β",
    "t",
    "1",
    "0",
    "1e308",
    "9",
    "if",
    "else",
    "min",
    "exp",
    "sum",
    "for",
    "in",
    "not",
    "or",
    "now",
    "[",
    "]",
    "%",
    "²",
    " ",
    *"()+-*/^<>=!,._'\\\0",
]


@settings(max_examples=1500 if IN_CI else 400)
@given(st.one_of(st.text(), st.lists(st.sampled_from(PIECES), max_size=25).map("".join)))
def test_any_text_parses_or_gives_our_error(text):
    with contextlib.suppress(SweepError):
        assert math.isfinite(expr_of(text).value)


FORMULAS = st.recursive(
    st.sampled_from(["a", "b", "c", "2", "0.3"]),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner),
        st.builds("({} / (1 + ({})**2))".format, inner, inner),
        st.builds("{}({})".format, st.sampled_from(["sin", "cos", "tanh", "atan", "erf", "-"]), inner),
        st.builds("{}(1 + ({})**2)".format, st.sampled_from(["log", "sqrt"]), inner),
        st.builds("exp(-({})**2)*(1 + a)**sin({})".format, inner, inner),
    ),
    max_leaves=8,
)


@settings(max_examples=120)
@given(FORMULAS)
def test_values_derivatives_and_regrouping_agree_with_sympy(text):
    expr, theirs = expr_of(text), sympy.sympify(text)
    derivatives = gradients([expr], ["a", "b"])[0]
    ours = evaluator([expr, *collect([expr], ["a", "b"]), derivatives.get("a", ZERO), derivatives.get("b", ZERO)])(
        VALUES
    )
    expected = [float(each.subs(VALUES)) for each in (theirs, theirs, theirs.diff("a"), theirs.diff("b"))]
    assert ours == pytest.approx(expected, rel=1e-9, abs=1e-9)


@pytest.mark.parametrize(
    ("text", "slope"),
    [("max(0, x)", 1), ("min(x, 5)", 1), ("x/x if x > 0 else 2*x", 2), ("x^2", 0), ("abs(x - 1)", -1)],
)
def test_derivatives_at_zero_take_the_growing_side(text, slope):
    assert evaluator([gradients([expr_of(text)], "x")[0]["x"]])({"x": 0.0})[0] == slope


@given(FORMULAS)
def test_printed_text_reads_back(text):
    assert value(text_of(expr_of(text))) == pytest.approx(value(text), rel=1e-12)


def test_regrouping_leaves_parameters_out_of_the_loop():
    [regrouped] = collect([expr_of("beta*S*I/N - a*S - b*S")], ["S", "I"])
    assert regrouped is expr_of("(beta/N)*(S*I) + (-a + -b)*S")


def test_elimination_agrees_with_numpy_and_respects_its_budget():
    matrix = 6 * np.eye(5) - np.random.default_rng(0).random((5, 5))
    entries = [[number(x) * symbol("s") for x in row] for row in matrix]
    [solution], _ = solve(entries, [[number(k) for k in range(5)]], budget=1000)
    assert evaluator([total(solution)])({"s": 1.0})[0] == pytest.approx(np.linalg.solve(matrix, range(5)).sum())
    assert solve(entries, [[number(1)] * 5], budget=10) is None


@pytest.mark.parametrize("op", sorted(OPERATIONS.keys() - {"lookup", *ARRAY_OPERATIONS}))
def test_single_numbers_give_what_arrays_give(op):
    count = OPERATIONS[op].arity
    names, awkward = "abc"[:count], [0.0, -0.0, 0.1, -3.0, 1e308, -5e-324, math.inf, math.nan]
    evaluate, points = evaluator([apply(op, *map(symbol, names))]), list(itertools.product(awkward, repeat=count))
    [together] = evaluate(dict(zip(names, np.transpose(points), strict=True)))
    alone = [evaluate(dict(zip(names, point, strict=True)))[0] for point in points]
    np.testing.assert_array_equal(alone, together)


def test_a_long_sum_takes_memory_in_proportion_and_still_knows_its_names():
    def peak_bytes(count):
        tracemalloc.start()
        expr = total(symbol(f"x{count}_{k}") for k in range(count))
        [partials] = gradients([expr * expr], [f"x{count}_7", "absent"])
        assert (len(expr.names), list(partials)) == (count, [f"x{count}_7"])
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    assert peak_bytes(4000) < min(6 * peak_bytes(1000), 10e6)


def test_the_syntax_tree_keeps_sums_and_indices_and_a_model_its_reactions():
    term = syntax.Arithmetic(syntax.Name("C", ("age", "b")), (("*", syntax.Name("I", ("b",))),))
    assert parse("sum(C[age, b]*I[b] for b in age)") == syntax.Reduction("sum", term, (("b", "age"),))
    model = Model.load(by_age())
    infection = model.reactions[0]
    assert [(key.name, key.subscripts, n) for key, n in infection.stoichiometry] == [
        ("S", ("age",), -1),
        ("I", ("age",), 1),
    ]
    unrolled = [flow.stoichiometry for flow in model.flows if flow.reaction == infection.id]
    assert unrolled == [((f"S[{age}]", -1), (f"I[{age}]", 1)) for age in AGES]


def test_the_deepest_nesting_that_is_allowed_can_be_unrolled():
    text = "x"
    for _ in range(limits.EXPRESSION_DEPTH - 2):
        text = f"abs(1 + 2*{text} > 0 and x if x else 1)"
    assert evaluator([expr_of(text)])({"x": 1.0}) == 1
