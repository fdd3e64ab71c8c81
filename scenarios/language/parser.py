"""The expression language, parsed from a whitelist. No user text is ever evaluated.

Text is parsed once, into a function that builds the expression for any one entry of the groups. A new word is a keyword
only where a name could not stand, so `sum`, `in` and `not` still name parameters.
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

from scenarios import limits
from scenarios.errors import SweepError, nearest, quote
from scenarios.language import functions
from scenarios.language.expr import ONE, ZERO, Expr, apply, number, remainder, symbol, total, where
from scenarios.language.functions import FUNCTIONS, truth
from scenarios.language.names import BRACKETS, QUOTED, canonical, split_entry
from scenarios.language.scope import Group, Index, Scope, index_named

NOW = "@now "  # before a name, its current value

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
    rf"|(?P<name>[^\W\d][\w\u0300-\u036f]*)|(?P<brackets>{BRACKETS})|(?P<label>{QUOTED})"
    r"|(?P<sign>\*\*|[<>=!]=|[-+*/%^<>(),])|(?P<other>\S)"
)
_COMPARE = {
    "<": lambda a, b: a < b,
    "<=": lambda a, b: a <= b,
    ">": lambda a, b: a > b,
    ">=": lambda a, b: a >= b,
    "==": lambda a, b: apply("eq", a, b),
    "!=": lambda a, b: 1 - apply("eq", a, b),
}
_ARITHMETIC = {"+": Expr.__add__, "-": Expr.__sub__, "*": Expr.__mul__, "/": Expr.__truediv__, "%": remainder}

Value = Expr | Index | str  # an index or a quoted label can be compared
Build = Callable[[Scope], Value]


@dataclass(frozen=True)
class Parsed:
    build: Build
    written: tuple[str, ...]  # every name, without brackets: `0 * x` folds to 0, and x must still exist

    def at(self, scope: Scope) -> Expr:
        return _expr(self.build(scope))

    @property
    def expr(self) -> Expr:
        return self.at(Scope())


def parse(text: str) -> Parsed:
    if len(text) > limits.EXPRESSION_LENGTH:
        raise SweepError(f"longer than {limits.EXPRESSION_LENGTH:,} characters. Split it into [definitions].")
    # Labels are left as they are.
    pieces = re.split(f"({BRACKETS}|{QUOTED})", text)
    text = "".join(piece if place % 2 else _as_typed(piece) for place, piece in enumerate(pieces))
    parser = _Parser([(match.lastgroup or "", match[0]) for match in _TOKEN.finditer(text)])
    build = parser.conditional()
    parser.expect("")
    return Parsed(build, tuple(dict.fromkeys(name for name, _ in parser.references)))


def _as_typed(text: str) -> str:
    # Superscripts go first: Unicode normalisation would turn S² into the name S2.
    return re.sub(f"[{_RAISED}]+", lambda match: f"^({match[0].translate(_LOWERED)})", text.translate(_PASTED))


class _Parser:
    """Recursive descent, one method for each level of precedence."""

    def __init__(self, tokens: list[tuple[str, str]]) -> None:
        self.tokens = [("end", ""), *reversed(tokens)]
        self.references: list[tuple[str, list[str]]] = []  # each name with its subscripts
        self.depth = 0

    def take(self, *wanted: str) -> str | None:
        return self.tokens.pop()[1] if self.tokens[-1][1] in wanted else None

    def expect(self, wanted: str) -> None:
        kind, text = self.tokens[-1]
        if self.take(wanted) is not None:
            return
        if kind == "end":
            raise SweepError(f"a {wanted!r} is missing at the end.")
        if text == "for":
            raise SweepError("`for` belongs within sum, min or max, as in sum(I[a] for a in age).")
        if kind in ("name", "number") or text == "(":
            raise SweepError(f"an operator is missing before {quote(text)}. Write products with *.")
        advice = "Write decimals with a point." if text == "," else "Use + - * / ^, comparisons and round brackets."
        raise SweepError(f"unexpected {quote(text)}. {advice}")

    def descend(self) -> None:
        self.depth += 1
        if self.depth > 2 * limits.EXPRESSION_DEPTH:  # a bracket descends twice
            raise SweepError(f"nested more than {limits.EXPRESSION_DEPTH} deep. Split it into [definitions].")

    def conditional(self) -> Build:
        self.descend()
        build = self.logic()
        if self.take("if"):
            condition = self.logic()
            self.expect("else")
            build = _choice(condition, build, self.conditional())
        self.depth -= 1
        return build

    def logic(self) -> Build:
        """Alternatives, joined by `or`, of terms that are joined by `and`."""
        alternatives: list[list[tuple[int, Build]]] = [[]]
        while True:
            negations = 0
            while self._is_negation() and self.take("not"):
                negations += 1
            alternatives[-1].append((negations, self.comparison()))
            if self.take("or"):
                alternatives.append([])
            elif not self.take("and"):
                break
        (negations, first), *others = (term for terms in alternatives for term in terms)
        return _logic(alternatives) if negations or others else first

    def _is_negation(self) -> bool:
        kind, text = self.tokens[-2] if len(self.tokens) > 1 else self.tokens[-1]
        return text == "(" or (kind in ("name", "number", "label") and text not in ("if", "else"))

    def comparison(self) -> Build:
        first, links = self.sum(), []
        while sign := self.take(*_COMPARE):
            links.append((sign, self.sum()))

        def build(scope: Scope) -> Value:
            values = [first(scope), *(operand(scope) for _, operand in links)]
            pairs = zip(links, values, values[1:], strict=False)
            return reduce(Expr.__mul__, (_COMPARE[sign](*_comparable(a, b)) for (sign, _), a, b in pairs))

        return build if links else first

    def sum(self) -> Build:
        first, rest = self.product(), []
        while sign := self.take("+", "-"):
            rest.append((sign, self.product()))
        return _chain(first, rest)

    def product(self) -> Build:
        first, rest = self.power(), []
        while sign := self.take("*", "/", "%"):
            rest.append((sign, self.power()))
        return _chain(first, rest)

    def power(self) -> Build:
        self.descend()
        if sign := self.take("+", "-"):
            build = _chain(lambda scope: ZERO, [(sign, self.power())])
        else:
            build = self.atom()
            if self.take("^", "**"):
                build = _call("pow", [build, self.power()])
        self.depth -= 1
        return build

    def atom(self) -> Build:
        kind, text = self.tokens.pop()
        if kind == "number":
            value = _finite(number(float(text)))
            return lambda scope: value
        if kind == "label":
            return lambda scope: text[1:-1]
        if kind == "name" and text not in ("if", "else"):
            return self.call(text) if self.take("(") else self.reference(text)
        if text == "(":
            build = self.conditional()
            self.expect(")")
            return build
        place = "at the end" if kind == "end" else f"before {quote(text)}"
        raise SweepError(f"a number or a name is missing {place}.")

    def reference(self, text: str, prefix: str = "") -> Build:
        name, subscripts = split_entry(text + (self.tokens.pop()[1] if self.tokens[-1][0] == "brackets" else ""))
        self.references.append((name, subscripts))

        def build(scope: Scope) -> Value:
            if name in scope.bound and not subscripts:
                return scope.bound[name]
            scope.spend(bool(scope.bound or scope.summed))
            return symbol(prefix + scope.entry(name, subscripts))

        return build

    def name(self, purpose: str) -> str:
        if self.tokens[-1][0] != "name":
            raise SweepError(f"a name is missing, as in {purpose}.")
        return self.tokens.pop()[1]

    def call(self, function: str) -> Build:
        if function == "now":
            build = self.reference(self.name("now(beta)"), NOW)
            self.expect(")")
            return build
        if function not in (*FUNCTIONS, "sum"):
            hint = nearest(function, (*FUNCTIONS, "sum"))
            raise SweepError(f"unknown function {quote(function)} (for a product, write * before the bracket). {hint}")
        before = len(self.references)
        args = [self.conditional()]
        if function in ("sum", "min", "max") and self.tokens[-1][1] == "for":
            return self.generator(function, args[0], before)
        while self.take(","):
            args.append(self.conditional())
        self.expect(")")
        if function != "sum":
            functions.require_count(function, len(args))
            return _call(function, args)
        inside = self.references[before:]
        self.references[before:] = [(name, ["summed"]) for name, _ in inside]  # no further sum is to run over them
        if len(args) > 1:
            raise SweepError("sum takes one argument, as in sum(I) or sum(I[a] for a in age).")
        return _implied_sum(args[0], inside)

    def generator(self, function: str, term: Build, before: int) -> Build:
        loops, example = {}, "sum(I[a] for a in age)"
        while self.take("for"):
            index = canonical(self.name(example))
            self.expect("in")
            loops[index] = canonical(self.name(example))
        condition = self.logic() if self.take("if") else None
        self.expect(")")
        self.references[before:] = [
            (name, [part for part in subscripts if index_named(part) not in loops] or ["summed"] * bool(subscripts))
            for name, subscripts in self.references[before:]
            if name not in loops or subscripts
        ]
        if condition:
            nothing = number({"sum": 0, "min": math.inf, "max": -math.inf}[function])
            term = _choice(condition, term, lambda scope: nothing)

        def build(scope: Scope) -> Value:
            terms = [_expr(term(each)) for each in scope.each({index: scope.group(g) for index, g in loops.items()})]
            return _finite(total(terms) if function == "sum" else functions.call(function, terms))

        return build


def _implied_sum(term: Build, references: list[tuple[str, list[str]]]) -> Build:
    """A sum over the groups of the names that stand bare in it, and over the groups in it that have no label yet."""

    def build(scope: Scope) -> Value:
        whole: dict[Group, None] = {}
        free: dict[str, Group] = {}
        for name, subscripts in references:
            whole |= dict.fromkeys(() if subscripts else scope.shape(name))
            indices = (index_named(part) or "" for part in subscripts)
            free |= {g: scope.groups[g] for g in indices if g in scope.groups and g not in scope.bound}
            if not subscripts and len(set(scope.shape(name))) < len(scope.shape(name)):
                raise SweepError(
                    f"{name} has a group twice, so its sum needs indices: sum({name}[a, b] for a in … for b in …)."
                )
        if not whole and not free:
            raise SweepError("this sum has no group to run over. Write it as sum(I) or sum(I[a] for a in age).")
        if shared := [group.name for group in whole if group in free.values()]:
            raise SweepError(f"in this sum, either give every name its index [{shared[0]}], or none.")
        return total(_expr(term(each)) for each in scope.each(free, list(whole)))

    return build


def _chain(first: Build, rest: list[tuple[str, Build]]) -> Build:
    def build(scope: Scope) -> Value:
        expr = _expr(first(scope))
        for sign, operand in rest:
            expr = _finite(_ARITHMETIC[sign](expr, _expr(operand(scope))))
        return expr

    return build if rest else first


def _call(function: str, args: list[Build]) -> Build:
    return lambda scope: _finite(functions.call(function, [_expr(arg(scope)) for arg in args]))


def _choice(condition: Build, if_true: Build, if_false: Build) -> Build:
    """A branch that an index rules out is not built, since it may reach past the end of a group."""

    def build(scope: Scope) -> Value:
        test = _expr(condition(scope))
        if test.op == "number":
            return (if_false if test is ZERO else if_true)(scope.in_branch())
        return where(test, _expr(if_true(scope)), _expr(if_false(scope)))

    return build


def _logic(alternatives: list[list[tuple[int, Build]]]) -> Build:
    def build(scope: Scope) -> Value:
        either, scope = ZERO, scope.in_branch()
        for terms in alternatives:
            both = ONE
            for negations, term in terms:
                if both is not ZERO and either is not ONE:
                    value = truth(_expr(term(scope)))
                    both = both * (1 - value if negations % 2 else value)
            either = both if either is ZERO else where(either, ONE, both)
        return either

    return build


def _comparable(a: Value, b: Value) -> tuple[Expr, Expr]:
    """Labels compare by their places in the group."""
    if isinstance(a, Index) and isinstance(b, str):
        return number(a.place), number(a.group.place_of(b))
    if isinstance(b, Index) and isinstance(a, str):
        return _comparable(b, a)[::-1]
    if isinstance(a, Index) and isinstance(b, Index) and not a.group.is_numbered:
        return number(a.place), number(a.group.place_of(b.label))
    return _expr(a), _expr(b)


def _expr(value: Value) -> Expr:
    if isinstance(value, Expr):
        return value
    if isinstance(value, Index) and not isinstance(value.label, str):
        return number(value.label)
    label = value if isinstance(value, str) else value.label
    raise SweepError(f"the label {quote(label)} is no number. Use it within brackets, or compare an index with it.")


def _finite(expr: Expr) -> Expr:
    if not math.isfinite(expr.value):
        raise SweepError(f"part of it comes to {expr.value}, which is not a finite number.")
    return expr
