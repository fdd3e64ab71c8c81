"""The expression language, parsed from a whitelist. No user text is ever evaluated."""

import math
import re
from dataclasses import dataclass
from functools import reduce

from scenarios import limits
from scenarios.errors import SweepError, nearest, quote
from scenarios.language.expr import Expr, apply, number, symbol, where
from scenarios.language.names import canonical

FUNCTIONS = ("exp", "log", "sqrt", "sin", "cos", "tanh", "abs", "min", "max")

_PASTED = str.maketrans(
    dict.fromkeys("−–‐‑", "-")
    | dict.fromkeys("×·⋅∙∗", "*")
    | dict.fromkeys("÷⁄∕", "/")
    | dict.fromkeys("\u200b\u2060\ufeff", " ")
    | {"≤": "<=", "≥": ">=", "≠": "!="}
)
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺"
_LOWERED = str.maketrans(_RAISED, "0123456789-+")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9](?:_?[0-9])*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d][\w\u0300-\u036f]*)|(?P<sign>\*\*|[<>=!]=|[-+*/^<>(),])|(?P<other>\S)"
)
_COMPARE = {
    "<": lambda a, b: a < b,
    "<=": lambda a, b: a <= b,
    ">": lambda a, b: a > b,
    ">=": lambda a, b: a >= b,
    "==": lambda a, b: apply("eq", a, b),
    "!=": lambda a, b: 1 - apply("eq", a, b),
}


@dataclass(frozen=True)
class Parsed:
    expr: Expr
    names: tuple[str, ...]  # as written: `0 * x` folds to 0, and x must still exist


def parse(text: str) -> Parsed:
    if len(text) > limits.EXPRESSION_LENGTH:
        raise SweepError(f"longer than {limits.EXPRESSION_LENGTH:,} characters. Split it into [definitions].")
    # Superscripts go first: Unicode normalisation would turn S² into the name S2.
    text = re.sub(f"[{_RAISED}]+", lambda match: f"^({match[0].translate(_LOWERED)})", text.translate(_PASTED))
    parser = _Parser([(match.lastgroup or "", match[0]) for match in _TOKEN.finditer(text)])
    expr = parser.conditional()
    parser.expect("")
    return Parsed(expr, tuple(parser.names))


class _Parser:
    """Recursive descent, one method for each level of precedence."""

    def __init__(self, tokens: list[tuple[str, str]]) -> None:
        self.tokens = [("end", ""), *reversed(tokens)]
        self.names: dict[str, None] = {}
        self.depth = 0

    def take(self, *wanted: str) -> str | None:
        return self.tokens.pop()[1] if self.tokens[-1][1] in wanted else None

    def expect(self, wanted: str) -> None:
        kind, text = self.tokens[-1]
        if self.take(wanted) is not None:
            return
        if kind == "end":
            raise SweepError(f"a {wanted!r} is missing at the end.")
        if text in ("and", "or"):
            raise SweepError(f"there is no {text!r}. Write a < t < b, or multiply or add the comparisons.")
        if kind in ("name", "number") or text == "(":
            raise SweepError(f"an operator is missing before {quote(text)}. Write products with *.")
        advice = "Write decimals with a point." if text == "," else "Use + - * / ^, comparisons and round brackets."
        raise SweepError(f"unexpected {quote(text)}. {advice}")

    def descend(self) -> None:
        self.depth += 1
        if self.depth > 2 * limits.EXPRESSION_DEPTH:  # a bracket descends twice
            raise SweepError(f"nested more than {limits.EXPRESSION_DEPTH} deep. Split it into [definitions].")

    def conditional(self) -> Expr:
        self.descend()
        expr = self.comparison()
        if self.take("if"):
            condition = self.comparison()
            self.expect("else")
            expr = where(condition, expr, self.conditional())
        self.depth -= 1
        return expr

    def comparison(self) -> Expr:
        left, links = self.sum(), []
        while sign := self.take(*_COMPARE):
            right = self.sum()
            links.append(_COMPARE[sign](left, right))
            left = right
        return reduce(Expr.__mul__, links) if links else left

    def sum(self) -> Expr:
        expr = self.product()
        while sign := self.take("+", "-"):
            expr = _finite(apply("add" if sign == "+" else "sub", expr, self.product()))
        return expr

    def product(self) -> Expr:
        expr = self.power()
        while sign := self.take("*", "/"):
            expr = _finite(apply("mul" if sign == "*" else "div", expr, self.power()))
        return expr

    def power(self) -> Expr:
        self.descend()
        if sign := self.take("+", "-"):
            expr = self.power() if sign == "+" else -self.power()
        else:
            expr = self.atom()
            if self.take("^", "**"):
                expr = apply("pow", expr, self.power())
        self.depth -= 1
        return _finite(expr)

    def atom(self) -> Expr:
        kind, text = self.tokens.pop()
        if kind == "number":
            return _finite(number(float(text)))
        if kind == "name" and text not in ("if", "else"):
            if self.take("("):
                return _finite(self.call(text))
            self.names[canonical(text)] = None
            return symbol(canonical(text))
        if text == "(":
            expr = self.conditional()
            self.expect(")")
            return expr
        place = "at the end" if kind == "end" else f"before {quote(text)}"
        raise SweepError(f"a number or a name is missing {place}.")

    def call(self, function: str) -> Expr:
        if function not in FUNCTIONS:
            hint = "Did you mean 'log'?" if function == "ln" else nearest(function, FUNCTIONS)
            raise SweepError(f"unknown function {quote(function)} (for a product, write * before the bracket). {hint}")
        args = [self.conditional()]
        while self.take(","):
            args.append(self.conditional())
        self.expect(")")
        if function in ("min", "max"):
            if len(args) < 2:
                raise SweepError(f"{function} takes two or more arguments.")
            return reduce(lambda a, b: apply(function, a, b), args)
        if len(args) > 1:
            raise SweepError(f"{function} takes one argument.")
        return apply(function, args[0])


def _finite(expr: Expr) -> Expr:
    if not math.isfinite(expr.value):
        raise SweepError(f"part of it comes to {expr.value}, which is not a finite number.")
    return expr
