"""libsbml's formulas as text of our language, with function definitions written in."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from scenarios import limits
from scenarios.errors import SweepError, quote

CHOICE, OR, AND, NOT, COMPARED, SUM, PRODUCT, NEGATED, POWER, ATOM = range(10)


@dataclass(frozen=True)
class Text:
    """`strength` says where it needs brackets. A product remembers its factors, so that one can be cancelled."""

    text: str
    strength: int = ATOM
    factors: tuple[Text, ...] = ()

    def __post_init__(self) -> None:
        if len(self.text) > limits.EXPRESSION_LENGTH:
            raise SweepError(f"a formula is longer than the limit of {limits.EXPRESSION_LENGTH:,} characters.")

    def within(self, needed: int) -> str:
        return self.text if self.strength >= needed else f"({self.text})"


def numeral(value: float) -> Text:
    if math.isinf(value):
        raise SweepError("an infinite number is not supported. Use a large one.")
    if math.isnan(value):
        return UNDEFINED
    return Text(repr(value + 0.0).removesuffix(".0"), NEGATED if value < 0 else ATOM)


NOUGHT, UNIT = Text("0"), Text("1")
UNDEFINED = Text("sqrt(-1 - abs(t))")  # NaN, which the language has no word for


def product(factors: Sequence[Text]) -> Text:
    factors = [part for factor in factors for part in factor.factors or [factor] if part != UNIT]
    if len(factors) <= 1:
        return factors[0] if factors else UNIT
    return Text("*".join(x.within(PRODUCT + (place > 0)) for place, x in enumerate(factors)), PRODUCT, tuple(factors))


def quotient(top: Text, bottom: Text) -> Text:
    factors = list(top.factors or [top])
    if bottom in factors:
        factors.remove(bottom)
        return product(factors)
    return top if bottom == UNIT else Text(f"{top.within(PRODUCT)}/{bottom.within(NEGATED)}", PRODUCT)


def signed_sum(terms: Sequence[tuple[int, Text]]) -> Text:
    if len(terms) == 1 and terms[0][0] > 0:
        return terms[0][1]
    text = "".join(f" + {x.within(SUM)}" if sign > 0 else f" - {x.within(PRODUCT)}" for sign, x in terms)
    return Text(text[3:] if text.startswith(" + ") else f"-{text[3:]}", SUM) if terms else NOUGHT


def _form(pattern: str, strength: int = ATOM, needed: int = ATOM) -> Callable[..., Text]:
    """In the pattern, {0} is an argument as it stands in a call, and {a} and {b} have the brackets that they need."""

    def build(*args: Text) -> Text:
        bracketed = dict(zip("ab", (arg.within(needed) for arg in args), strict=False))
        return Text(pattern.format(*(arg.text for arg in args), **bracketed), strength)

    return build


def _joined(sign: str, strength: int, empty: Text) -> Callable[..., Text]:
    def build(*args: Text) -> Text:
        return (
            Text(sign.join(arg.within(strength + 1) for arg in args), strength) if len(args) > 1 else (*args, empty)[0]
        )

    return build


def _extreme(name: str) -> Callable[..., Text]:
    return lambda *args: args[0] if len(args) == 1 else Text(f"{name}({', '.join(arg.text for arg in args)})")


def _xor(*args: Text) -> Text:
    return Text(f"({' + '.join(f'(not {arg.within(ATOM)})' for arg in args) or 0} + {len(args)}) % 2 == 1", COMPARED)


def _piecewise(*args: Text) -> Text:
    pieces = (
        f"{value.within(OR)} if {condition.within(OR)} else "
        for value, condition in zip(args[::2], args[1::2], strict=False)
    )
    otherwise = args[-1] if len(args) % 2 else UNDEFINED
    return Text("".join(pieces) + otherwise.text, CHOICE) if len(args) > 1 else otherwise


def _factorial(x: Text) -> Text:
    """A product of the factors up to x, as far as a float can hold it exactly."""
    factors = "*".join(f"({k} if {x.within(SUM)} >= {k} else 1)" for k in range(2, 23))
    return Text(f"{factors} if {x.within(SUM)} < 23 else {UNDEFINED.text}", CHOICE)


def _logarithm(base: Text, x: Text) -> Text:
    return (
        Text(f"log{base.text}({x.text})")
        if base.text in ("2", "10")
        else Text(f"log({x.text})/log({base.text})", PRODUCT)
    )


def _root(degree: Text, x: Text) -> Text:
    return Text(f"sqrt({x.text})") if degree.text == "2" else Text(f"{x.within(ATOM)}^(1/{degree.within(ATOM)})", POWER)


_SAME = {name: name for name in ("abs", "exp", "floor", "sin", "cos", "tan", "sinh", "cosh", "tanh")}
_SAME |= {"ln": "log", "ceiling": "ceil", "arcsin": "asin", "arccos": "acos", "arctan": "atan"}
_INVERSES = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
_TRUNCATED = "sign({a}/{b})*floor(abs({a}/{b}))"
# By libsbml's name for the node, with the number of arguments, or None for any.
_OPERATORS: dict[str, tuple[int | None, Callable[..., Text]]] = {
    **{f"FUNCTION_{name.upper()}": (1, _form(f"{ours}({{0}})")) for name, ours in _SAME.items()},
    **{f"FUNCTION_{name.upper()}": (1, _form(f"1/{ours}({{0}})", PRODUCT)) for name, ours in _INVERSES.items()},
    **{
        f"RELATIONAL_{name}": (None, _joined(f" {sign} ", COMPARED, UNIT))
        for name, sign in {"EQ": "==", "NEQ": "!=", "LT": "<", "LEQ": "<=", "GT": ">", "GEQ": ">="}.items()
    },
    "PLUS": (None, lambda *args: signed_sum([(1, arg) for arg in args])),
    "MINUS": (None, lambda *args: signed_sum(list(zip((1, -1)[2 - len(args) :], args, strict=True)))),
    "TIMES": (None, lambda *args: product(args)),
    "DIVIDE": (2, lambda a, b: Text(f"{a.within(PRODUCT)}/{b.within(NEGATED)}", PRODUCT)),
    "POWER": (2, _form("{a}^{b}", POWER)),
    "FUNCTION_POWER": (2, _form("{a}^{b}", POWER)),
    "FUNCTION_ROOT": (2, _root),
    "FUNCTION_LOG": (2, _logarithm),
    "FUNCTION_FACTORIAL": (1, _factorial),
    "FUNCTION_PIECEWISE": (None, _piecewise),
    "FUNCTION_MIN": (None, _extreme("min")),
    "FUNCTION_MAX": (None, _extreme("max")),
    "FUNCTION_QUOTIENT": (2, _form(_TRUNCATED, PRODUCT)),
    "FUNCTION_REM": (2, _form("{a} - {b}*" + _TRUNCATED, SUM)),
    "FUNCTION_ARCSEC": (1, _form("acos(1/{a})")),
    "FUNCTION_ARCCSC": (1, _form("asin(1/{a})")),
    "FUNCTION_ARCCOT": (1, _form("atan(1/{a})")),
    "FUNCTION_ARCSINH": (1, _form("asinh({0})")),
    "FUNCTION_ARCCOSH": (1, _form("acosh({0})")),
    "FUNCTION_ARCTANH": (1, _form("atanh({0})")),
    "FUNCTION_ARCSECH": (1, _form("acosh(1/{a})")),
    "FUNCTION_ARCCSCH": (1, _form("asinh(1/{a})")),
    "FUNCTION_ARCCOTH": (1, _form("atanh(1/{a})")),
    "LOGICAL_AND": (None, _joined(" and ", AND, UNIT)),
    "LOGICAL_OR": (None, _joined(" or ", OR, NOUGHT)),
    "LOGICAL_NOT": (1, _form("not ({0})", NOT)),
    "LOGICAL_XOR": (None, _xor),
    "LOGICAL_IMPLIES": (2, _form("not {a} or {b}", OR)),
}
_CONSTANTS = {"CONSTANT_E": math.e, "CONSTANT_PI": math.pi, "CONSTANT_TRUE": 1.0, "CONSTANT_FALSE": 0.0}
_CONSTANTS |= {"NAME_AVOGADRO": 6.02214179e23}  # as SBML Level 3 defines it


@dataclass(frozen=True)
class Meaning:
    """What the names, the time, `rateOf` and `delay` stand for in one formula."""

    name: Callable[[str], Text]
    rate_of: Callable[[str], Text]
    time: Text = Text("t")
    earlier: Callable[[Text, Text], Text] | None = None  # of a value and its delay


class Translator:
    def __init__(self, model: Any) -> None:
        import libsbml

        self.kinds = {code: name[4:] for name, code in vars(libsbml).items() if name.startswith("AST_")}
        self.functions = {function.getId(): function for function in model.getListOfFunctionDefinitions()}
        self.has_own_pi = model.getElementBySId("pi") is not None
        self._work = 0

    def kind(self, node: Any) -> str:
        return self.kinds.get(node.getType(), "")

    def __call__(self, node: Any, meaning: Meaning, bound: Mapping[str, Text] | None = None, depth: int = 0) -> Text:
        """`bound` has the arguments of the function definition that the node is in."""
        self._work += 1
        if depth > limits.XML_DEPTH or self._work > limits.EXPANSION:
            raise SweepError("its formulas are nested too deeply, or its functions call each other without end.")
        kind = self.kind(node)
        if node.isNumber():
            return numeral(_value(node, kind))
        if kind == "NAME":
            return (bound or {}).get(node.getName()) or meaning.name(node.getName())
        if kind == "NAME_TIME":
            return meaning.time
        if kind in _CONSTANTS:
            return Text("pi") if kind == "CONSTANT_PI" and not self.has_own_pi else numeral(_CONSTANTS[kind])
        children = self._children(node)
        if kind == "FUNCTION_RATE_OF" or (kind == "FUNCTION" and self._is_rate_of(node.getName())):
            if len(children) != 1 or self.kind(children[0]) != "NAME" or children[0].getName() in (bound or {}):
                raise SweepError("rateOf is supported only for a name of the model.")
            return meaning.rate_of(children[0].getName())
        args = [self(child, meaning, bound, depth + 1) for child in children]
        if kind == "FUNCTION":
            return self._called(node.getName(), args, meaning, depth)
        if kind == "FUNCTION_DELAY" and len(args) == 2:
            if args[-1] == NOUGHT:
                return args[0]
            if meaning.earlier is None:
                raise SweepError("a delay is not supported in a starting value.")
            return meaning.earlier(*args)
        count, build = _OPERATORS.get(kind, (-1, _xor))
        if count not in (None, len(args)) or (kind == "MINUS" and len(args) not in (1, 2)):
            raise SweepError(
                f"the MathML {quote(node.getName() or kind.lower())} with {len(args)} arguments is not supported."
            )
        return build(*args)

    def _children(self, node: Any) -> list[Any]:
        """libsbml nests a long sum or product to the left, as deep as it is long."""
        later: list[Any] = []
        while (
            self.kind(node) in ("PLUS", "TIMES")
            and node.getNumChildren() == 2
            and node.getChild(0).getType() == node.getType()
        ):
            later.append(node.getChild(1))
            node = node.getChild(0)
        return [*map(node.getChild, range(node.getNumChildren())), *reversed(later)]

    def _is_rate_of(self, name: str) -> bool:
        """COPASI writes it as a function whose body is NaN, marked as the derivative."""
        function = self.functions.get(name)
        if function is None or (body := function.getBody()) is None:
            return False
        is_nan = body.isNumber() and math.isnan(body.getValue())
        return is_nan and ("Derivative" in function.getAnnotationString() or name.startswith("rateOf"))

    def _called(self, name: str, args: list[Text], meaning: Meaning, depth: int) -> Text:
        function = self.functions.get(name)
        if function is None or function.getBody() is None or function.getNumArguments() != len(args):
            raise SweepError(f"the function {quote(name)} is not defined for {len(args)} arguments.")
        if "sbml.org/annotations/distribution" in function.getAnnotationString():
            raise SweepError(f"the function {quote(name)} draws random numbers, which is not supported.")
        names = [function.getArgument(place).getName() for place in range(len(args))]
        return self(function.getBody(), meaning, dict(zip(names, args, strict=True)), depth + 1)


def _value(node: Any, kind: str) -> float:
    if kind == "REAL_E":  # libsbml would multiply the two, and round twice
        return float(Decimal(repr(node.getMantissa())).scaleb(max(-999, min(999, node.getExponent()))))
    return float(node.getValue())
