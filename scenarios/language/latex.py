"""Expressions and plain text as LaTeX that needs nothing but amsmath."""

import itertools
import re
import unicodedata

from scenarios.errors import SweepError
from scenarios.language import syntax
from scenarios.language.names import canonical, display, unquoted
from scenarios.language.parser import parse

_SUM, _PRODUCT, _ATOM = range(1, 4)
_WIDEST = 66  # symbols of a fraction or a bracket that is set as one piece. Longer ones must be able to break.
_WIDTHS = dict.fromkeys([r"\left", r"\right", r"\mathit", r"\text", r"\allowbreak", r"\big", r"\,"], 0.0)
_WIDTHS |= dict.fromkeys("+-=", 2.2) | dict.fromkeys("(),", 0.7)
_LIKE_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
_SIGNS = {"<": "<", ">": ">", "<=": r"\le", ">=": r"\ge", "==": "=", "!=": r"\ne"}
_OPERATORS = {"ln", "log", "exp", "sin", "cos", "tan", "sinh", "cosh", "tanh", "min", "max"}
_IN_TEXT = {letter: f"\\{letter}" for letter in "#$%&_{}"} | {"—": "---", "–": "--", "…": r"\dots{}", "ß": r"\ss{}"}
_IN_TEXT |= {"‘": "`", "’": "'", "“": "``", "”": "''", '"': "''", "`": "{`}", "[": "{[}", "]": "{]}", "*": "{*}"}
_IN_TEXT |= {"ø": r"\o{}", "Ø": r"\O{}", "æ": r"\ae{}", "Æ": r"\AE{}", "ł": r"\l{}", "Ł": r"\L{}", "ı": r"\i{}"}
_AS_MATH = {"\\": r"\backslash", "^": r"\wedge", "~": r"\sim", "<": "<", ">": ">", "|": "|", "−": "-", "·": r"\cdot"}
_AS_MATH |= {"×": r"\times", "≤": r"\le", "≥": r"\ge", "±": r"\pm", "→": r"\to", "√": r"\surd", "°": r"{}^\circ"}
_AS_MATH |= {low: f"{{}}_{k}" for k, low in enumerate("₀₁₂₃₄₅₆₇₈₉")}
_AS_MATH |= {high: f"{{}}^{k}" for k, high in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc", strict=True)
)


def escaped(text: object) -> str:
    """A letter that TeX's own fonts lack is shown by its number, as in [U+6771]."""
    return "".join(map(_letter, unicodedata.normalize("NFC", " ".join(str(text).split()))))


def _letter(letter: str) -> str:
    if letter in _IN_TEXT or letter in _AS_MATH:
        return _IN_TEXT.get(letter) or f"${_AS_MATH[letter]}$"
    if letter.isascii() and letter.isprintable():
        return letter
    if (spelled := canonical(letter)).isascii() and display(spelled) != spelled:
        return f"${_greek(spelled)}$"
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    return f"{{[}}U+{ord(letter):04X}{{]}}"


def _greek(spelled: str) -> str:
    return _LIKE_LATIN.get(display(spelled), f"\\{spelled}")


def _word(word: str) -> str:
    if word.isalpha() and display(word) != word:
        return _greek(word)
    if re.fullmatch(r"[A-Za-z]|\d+", word, re.ASCII):
        return word
    return f"\\mathit{{{word}}}" if word.isascii() and word.isalnum() else f"\\text{{{escaped(word)}}}"


def name_latex(name: str, subscripts: tuple[str, ...] = ()) -> str:
    """`beta1` and `mu_h` have their ends below the line, and so have labels."""
    match = re.fullmatch(r"([^\W\d_]+)(\d*)((?:_[^\W_]+)*)", name)
    stem, below = (match[1], [match[2], *match[3].split("_")]) if match else (name, [])
    lowered = [_word(part) for part in below if part]
    lowered += [_word(x) if x.isalnum() else f"\\text{{{escaped(unquoted(x))}}}" for x in subscripts]
    return _word(stem) + (f"_{{{','.join(lowered)}}}" if lowered else "")


def number_latex(value: float, digits: int = 15) -> str:
    mantissa, _, power = f"{value:z.{digits}g}".partition("e")
    return f"{mantissa} \\times 10^{{{int(power)}}}".removeprefix("1 \\times ") if power else mantissa


def latex_of(text: object) -> str:
    """Of an expression in the model's language. Anything else stays text."""
    if isinstance(text, list):
        return f"({', '.join(map(latex_of, text))})"
    try:
        return _written(parse(str(text)))[0]
    except SweepError:
        return f"\\text{{{escaped(text)}}}"


def width_of(latex: str) -> float:
    """Roughly, in letters."""
    tokens = iter(re.findall(r"\\[A-Za-z]+|\\.|\S", latex))

    def width(token: str) -> float:
        if token == "{":
            return sum(map(width, itertools.takewhile("}".__ne__, tokens)))
        if token == r"\frac":
            return max(width(next(tokens)), width(next(tokens))) + 0.5
        if token in ("_", "^"):
            return 0.7 * width(next(tokens))
        return _WIDTHS.get(token, 1)

    return sum(map(width, tokens))


def _bracketed(latex: str) -> str:
    return (
        f"\\left({latex}\\right)"
        if re.search(r"\\(frac|begin)", latex) and width_of(latex) <= _WIDEST
        else f"({latex})"
    )


def _operand(node: syntax.Node, needed: int) -> str:
    latex, strength = _written(node)
    return latex if strength >= needed else _bracketed(latex)


def _written(node: syntax.Node) -> tuple[str, int]:
    """With how tightly it holds together."""
    match node:
        case syntax.Number(value):
            return (latex := number_latex(value)), _PRODUCT if "^" in latex else _ATOM
        case syntax.Label(text):
            return f"\\text{{{escaped(text)}}}", _ATOM
        case syntax.Name(name, subscripts):
            return name_latex(name, subscripts), _ATOM
        case syntax.Arithmetic(first, rest) if rest[0][0] in "+-":
            start = "" if first == syntax.Number(0) else _operand(first, _SUM)
            terms = (f"{sign} {_operand(x, _PRODUCT)}" for sign, x in rest)
            return re.sub(r"^ (\+ |(-) )", r"\2", " ".join([start, *terms])), _SUM
        case syntax.Arithmetic():
            return _product(node)
        case syntax.Call(function, arguments):
            return _call(function, arguments)
        case syntax.Reduction(function, term, loops):
            indices = ", ".join(name_latex(index) for index, _ in loops)
            return f"\\{function}_{{{indices}}} {_operand(term, _PRODUCT)}", _SUM
        case syntax.ImpliedSum(term):
            return f"\\sum {_operand(term, _PRODUCT)}", _SUM
    return _condition(node), _SUM if isinstance(node, syntax.Conditional) else _ATOM


def _condition(node: syntax.Node) -> str:
    """Iverson's brackets are 1 where it holds."""
    match node:
        case syntax.Conditional(condition, if_true, if_false):
            first, test, second = (_written(x)[0] for x in (if_true, condition, if_false))
            test = test[1:-1] if isinstance(condition, syntax.Comparison | syntax.Logic) else test
            rows = f"{{{first}}} & \\text{{if }} {test} \\\\ {{{second}}} & \\text{{otherwise}}"
            return f"\\begin{{cases}} {rows} \\end{{cases}}"
        case syntax.Comparison(first, rest):
            return f"[{' '.join([_written(first)[0], *(f'{_SIGNS[sign]} {_written(x)[0]}' for sign, x in rest)])}]"
    assert isinstance(node, syntax.Logic)
    parts = (
        r" \wedge ".join((r"\neg " if is_not else "") + _operand(x, _ATOM) for is_not, x in terms)
        for terms in node.alternatives
    )
    return "[" + r" \vee ".join(parts) + "]"


def _product(node: syntax.Arithmetic) -> tuple[str, int]:
    first = node.first
    if isinstance(first, syntax.Arithmetic) and first.first == syntax.Number(0) and [x for x, _ in first.rest] == ["-"]:
        return f"-{_operand(syntax.Arithmetic(first.rest[0][1], node.rest), _PRODUCT)}", _SUM
    if any(sign == "%" for sign, _ in node.rest):
        words = {"*": r"\cdot", "/": "/", "%": r"\bmod"}
        return " ".join(
            [_operand(first, _ATOM), *(f"{words[sign]} {_operand(x, _ATOM)}" for sign, x in node.rest)]
        ), _SUM
    above, below = [first, *(x for sign, x in node.rest if sign == "*")], [x for sign, x in node.rest if sign == "/"]
    if not below:
        return _side_by_side(above), _PRODUCT
    top, bottom = (_written(x[0])[0] if len(x) == 1 else _side_by_side(x) for x in (above, below))
    if max(width_of(top), width_of(bottom)) <= _WIDEST:
        return f"\\frac{{{top}}}{{{bottom}}}", _PRODUCT
    return f"{_side_by_side(above)} \\allowbreak\\big/ {_bracketed(bottom)}", _PRODUCT


def _side_by_side(factors: list[syntax.Node]) -> str:
    result = ""
    for latex in (_operand(x, _PRODUCT) for x in factors):
        is_a_word = latex.startswith((r"\mathit", r"\text")) or re.search(r"\\(mathit|text)\{[^ ]*$", result[-200:])
        gap = r" \cdot " if latex[0].isdigit() else r"\," if is_a_word else " "
        gap = gap + r"\allowbreak " if width_of(result + latex) > _WIDEST else gap
        result = result + gap + latex if result else latex
    return result


def _call(function: str, arguments: tuple[syntax.Node, ...]) -> tuple[str, int]:
    inner = [_written(x)[0] for x in (arguments[:3] if function == "delayed" else arguments)]
    if function == "pow":
        base = _operand(arguments[0], _ATOM)
        return f"{base if '^' not in base or base.endswith(')') else _bracketed(base)}^{{{inner[1]}}}", _PRODUCT
    if function == "sqrt":
        return f"\\sqrt{{{inner[0]}}}" if width_of(inner[0]) <= _WIDEST else f"({inner[0]})^{{1/2}}", _ATOM
    if function == "exp" and width_of(inner[0]) < 12 and "\\frac" not in inner[0]:
        return f"e^{{{inner[0]}}}", _ATOM
    if function == "abs":
        return f"\\lvert {inner[0]} \\rvert", _ATOM
    if function == "lag":
        return f"{inner[0]}({inner[1]})", _ATOM
    name = f"\\{function}" if function in _OPERATORS else f"\\operatorname{{{function}}}"
    return name + _bracketed(", ".join(inner)), _ATOM
