"""The expression language, parsed from a whitelist into a syntax tree. No user text is ever evaluated.

A new word is a keyword only where a name could not stand, so `sum`, `in` and `not` still name parameters.
"""

import math
import re

from scenarios import limits
from scenarios.errors import SweepError, nearest, quote
from scenarios.language import functions, syntax
from scenarios.language.functions import FUNCTIONS
from scenarios.language.names import BRACKETS, QUOTED, canonical, split_entry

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
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_CALLS = (*FUNCTIONS, "sum", "now", "delayed")
_OF_NO_TERMS = {"sum": 0.0, "min": math.inf, "max": -math.inf}  # for each function that can run over a group


def unknown_function(name: str) -> SweepError:
    hint = nearest(name, (*FUNCTIONS, "sum", "delayed"))
    return SweepError(f"unknown function {quote(name)} (for a product, write * before the bracket). {hint}")


def parse(text: str) -> syntax.Node:
    if len(text) > limits.EXPRESSION_LENGTH:
        raise SweepError(f"longer than {limits.EXPRESSION_LENGTH:,} characters. Split it into [definitions].")
    # Labels are left as they are.
    pieces = re.split(f"({BRACKETS}|{QUOTED})", text)
    text = "".join(piece if place % 2 else _as_typed(piece) for place, piece in enumerate(pieces))
    parser = _Parser([(match.lastgroup or "", match[0]) for match in _TOKEN.finditer(text)])
    tree = parser.conditional()
    parser.expect("")
    return tree


def _as_typed(text: str) -> str:
    # Superscripts go first: Unicode normalisation would turn S² into the name S2.
    return re.sub(f"[{_RAISED}]+", lambda match: f"^({match[0].translate(_LOWERED)})", text.translate(_PASTED))


class _Parser:
    """Recursive descent, one method for each level of precedence."""

    def __init__(self, tokens: list[tuple[str, str]]) -> None:
        self.tokens = [("end", ""), *reversed(tokens)]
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

    def conditional(self) -> syntax.Node:
        self.descend()
        node = self.logic()
        if self.take("if"):
            condition = self.logic()
            self.expect("else")
            node = syntax.Conditional(condition, node, self.conditional())
        self.depth -= 1
        return node

    def logic(self) -> syntax.Node:
        alternatives: list[list[tuple[int, syntax.Node]]] = [[]]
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
        if not negations and not others:
            return first
        return syntax.Logic(tuple(tuple((count % 2 == 1, term) for count, term in terms) for terms in alternatives))

    def _is_negation(self) -> bool:
        kind, text = self.tokens[-2] if len(self.tokens) > 1 else self.tokens[-1]
        return text == "(" or (kind in ("name", "number", "label") and text not in ("if", "else"))

    def comparison(self) -> syntax.Node:
        first, rest = self.sum(), []
        while sign := self.take(*_COMPARISONS):
            rest.append((sign, self.sum()))
        return syntax.Comparison(first, tuple(rest)) if rest else first

    def sum(self) -> syntax.Node:
        first, rest = self.product(), []
        while sign := self.take("+", "-"):
            rest.append((sign, self.product()))
        return syntax.Arithmetic(first, tuple(rest)) if rest else first

    def product(self) -> syntax.Node:
        first, rest = self.power(), []
        while sign := self.take("*", "/", "%"):
            rest.append((sign, self.power()))
        return syntax.Arithmetic(first, tuple(rest)) if rest else first

    def power(self) -> syntax.Node:
        self.descend()
        node: syntax.Node
        if sign := self.take("+", "-"):
            node = syntax.Arithmetic(syntax.Number(0), ((sign, self.power()),))
        else:
            node = self.atom()
            if self.take("^", "**"):
                node = syntax.Call("pow", (node, self.power()))
        self.depth -= 1
        return node

    def atom(self) -> syntax.Node:
        kind, text = self.tokens.pop()
        if kind == "number":
            return syntax.Number(functions.finite(float(text)))
        if kind == "label":
            return syntax.Label(text[1:-1])
        if kind == "name" and text not in ("if", "else"):
            is_function = text in _CALLS and not (text == "delayed" and self._is_lone_time())
            if self.tokens[-1][1] == "(" and (is_function or not self._is_time()):
                self.take("(")
                return self.call(text)
            name = self.reference(text)
            return self.earlier(name) if self._is_time() else name
        if text == "(":
            node = self.conditional()
            self.expect(")")
            return node
        place = "at the end" if kind == "end" else f"before {quote(text)}"
        raise SweepError(f"a number or a name is missing {place}.")

    def _is_time(self) -> bool:
        """Whether (t) comes next, or (t - …)."""
        return [text for _, text in self.tokens[:-4:-1]] in (["(", "t", ")"], ["(", "t", "-"])

    def _is_lone_time(self) -> bool:
        """And as the only argument, so that a compartment may be called `delayed` too."""
        depth = 0
        for _, text in reversed(self.tokens):
            depth += (text == "(") - (text == ")")
            if not depth or (depth == 1 and text == ","):
                break
        return self._is_time() and not depth

    def earlier(self, name: syntax.Name) -> syntax.Call:
        self.expect("(")
        time = self.conditional()
        self.expect(")")
        return syntax.Call("lag", (name, time))

    def reference(self, text: str, is_current: bool = False) -> syntax.Name:
        name, subscripts = split_entry(text + (self.tokens.pop()[1] if self.tokens[-1][0] == "brackets" else ""))
        return syntax.Name(name, tuple(subscripts), is_current)

    def name(self, purpose: str) -> str:
        if self.tokens[-1][0] != "name":
            raise SweepError(f"a name is missing, as in {purpose}.")
        return self.tokens.pop()[1]

    def call(self, function: str) -> syntax.Node:
        if function == "now":
            current = self.reference(self.name("now(beta)"), is_current=True)
            self.expect(")")
            return current
        if function not in _CALLS:
            raise unknown_function(function)
        arguments = [self.conditional()]
        if function in _OF_NO_TERMS and self.tokens[-1][1] == "for":
            return self.reduction(function, arguments[0])
        while self.take(","):
            arguments.append(self.conditional())
        self.expect(")")
        if function == "delayed":
            if len(arguments) != 3:
                raise SweepError("delayed takes three arguments, as in delayed(incidence, mean, stages).")
            return syntax.Call(function, (*arguments, syntax.Name("t")))
        if function != "sum":
            functions.require_count(function, len(arguments))
            return syntax.Call(function, tuple(arguments))
        if len(arguments) > 1:
            raise SweepError("sum takes one argument, as in sum(I) or sum(I[a] for a in age).")
        return syntax.ImpliedSum(arguments[0])

    def reduction(self, function: str, term: syntax.Node) -> syntax.Reduction:
        loops, example = {}, "sum(I[a] for a in age)"
        while self.take("for"):
            index = canonical(self.name(example))
            self.expect("in")
            loops[index] = canonical(self.name(example))
        if self.take("if"):
            term = syntax.Conditional(self.logic(), term, syntax.Number(_OF_NO_TERMS[function]))
        self.expect(")")
        return syntax.Reduction(function, term, tuple(loops.items()))
