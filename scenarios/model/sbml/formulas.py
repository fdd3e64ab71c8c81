"""Expressions as MathML."""

from collections.abc import Mapping, Sequence
from xml.etree.ElementTree import Element

from scenarios.errors import SweepError
from scenarios.language.expr import ONE, TIME, ZERO, Expr
from scenarios.language.functions import is_logical
from scenarios.language.operations import COMPARISONS, OPERATIONS

MATHML = "http://www.w3.org/1998/Math/MathML"


def element(tag: str, *children: Element, text: str | None = None, **attributes: str) -> Element:
    made = Element(tag, attributes)
    made.extend(children)
    made.text = text
    return made


def applied(operator: str, *args: Element) -> Element:
    return element("apply", element(operator), *args)


def numeral(value: float) -> Element:
    mantissa, _, exponent = repr(float(value)).partition("e")
    if not exponent:
        return element("cn", text=mantissa)
    made = element("cn", separator := element("sep"), text=mantissa, type="e-notation")
    separator.tail = str(int(exponent))
    return made


def piecewise(pieces: Sequence[tuple[Element, Element]], otherwise: Element) -> Element:
    return element("piecewise", *(element("piece", *piece) for piece in pieces), element("otherwise", otherwise))


def math(content: Element) -> Element:
    return element("math", content, xmlns=MATHML)


def _symbol(name: str) -> Element:
    return element("csymbol", text=name, encoding="text", definitionURL=f"http://www.sbml.org/sbml/symbols/{name}")


def _tag(op: str) -> str:
    if not OPERATIONS[op].mathml:
        raise SweepError(f"SBML has no function {op}. Write the model without it, or convert it to TOML.")
    return OPERATIONS[op].mathml


class Formulas:
    """SBML keeps numbers and truth values apart, where we do not. `ids` has the id of each name."""

    def __init__(self, ids: Mapping[str, str]) -> None:
        self.ids = ids

    def number(self, expr: Expr) -> Element:
        if expr is TIME:
            return _symbol("time")
        if expr.op == "lag":
            return element("apply", _symbol("delay"), *map(self.number, expr.args[:2]))
        if not expr.args:
            return element("ci", text=self.ids[expr.name]) if expr.name else numeral(expr.value)
        if expr.op in COMPARISONS:
            return piecewise([(numeral(1), self.condition(expr))], numeral(0))
        if expr.op == "where":
            return piecewise([(self.number(expr.args[1]), self.condition(expr.args[0]))], self.number(expr.args[2]))
        args = list(expr.args)
        while expr.op in ("add", "mul") and args[0].op == expr.op:  # a long sum is one element, and not a deep nest
            args[:1] = args[0].args
        base = [element("logbase", numeral(2))] if expr.op == "log2" else []
        return applied(_tag(expr.op), *base, *map(self.number, args))

    def condition(self, expr: Expr) -> Element:
        if expr.op in COMPARISONS:
            return applied(_tag(expr.op), *map(self.number, expr.args))
        if not expr.args or not is_logical(expr):
            return applied("neq", self.number(expr), numeral(0))
        if expr.op == "mul":
            return applied("and", *map(self.condition, expr.args))
        if expr.op == "sub":
            return applied("not", self.condition(expr.args[1]))
        if expr.args[1] is ONE and expr.args[2] is not ZERO:
            return applied("or", self.condition(expr.args[0]), self.condition(expr.args[2]))
        return applied("neq", self.number(expr), numeral(0))
