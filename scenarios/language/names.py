"""Names: `δ` and `delta` are one name, kept in ASCII and shown in Greek."""

import re
import unicodedata

from scenarios import limits

_SPELLED = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho sigma tau upsilon "
    "phi chi psi omega"
)
_LOWER = dict(zip(_SPELLED.split(), "αβγδεζηθικλμνξοπρστυφχψω", strict=True))
_GREEK = _LOWER | {name.capitalize(): letter.upper() for name, letter in _LOWER.items()}
_TO_ASCII = str.maketrans({letter: name for name, letter in _GREEK.items()} | {"ς": "sigma"})
_TO_SUBSCRIPT = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_SHOWN_IN_GREEK = re.compile(f"({'|'.join(_GREEK)})([0-9]*)(_.+)?")

RESERVED = frozenset({"t", "if", "else"})


def canonical(name: str) -> str:
    """The ASCII spelling of Greek letters and subscripts: `β₁` gives `beta1`."""
    return unicodedata.normalize("NFKC", name.strip()).translate(_TO_ASCII)


def display(name: str) -> str:
    """The name as a paper prints it: `beta1` gives `β₁`."""
    if name == "R0":
        return "R₀"
    match = _SHOWN_IN_GREEK.fullmatch(name)
    if not match:
        return name
    return _GREEK[match[1]] + match[2].translate(_TO_SUBSCRIPT) + (match[3] or "")


def objection(name: str) -> str | None:
    """Why `name` cannot name a parameter, definition or compartment, if it cannot."""
    if name in RESERVED:
        return f"{name!r} is part of the expression language. Choose another name."
    if len(name) > limits.NAME_LENGTH:
        return f"a name may have {limits.NAME_LENGTH} characters at most. Shorten it."
    if not name.isidentifier() or name.startswith("__"):
        return "not a valid name. Use letters, digits and _, beginning with a letter."
    return None
