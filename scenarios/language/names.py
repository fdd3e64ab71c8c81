"""Names: `δ` and `delta` are one name, kept in ASCII and shown in Greek.

An entry of a name with groups is itself a name, such as `I[65+]` or `C[0-19,65+]`.
"""

import functools
import re
import unicodedata
from collections.abc import Collection, Iterable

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
NOW = "@now "  # before a name, its current value

QUOTED = r""""[^"]*"|'[^']*'"""
BRACKETS = rf"""\[(?:{QUOTED}|[^]["'])*\]"""
_ENTRY = re.compile(rf"""([^]["']*)({BRACKETS})""")
# An entry's name may become that of a folder, or stand in a list with spaces between.
_UNSAFE = re.compile(r"""[]\s[,/\\"'\x00-\x1f\x7f]""")


def parts(text: str, separator: str = ",") -> list[str]:
    """The text cut at each separator that is not within brackets or quotes."""
    found = [""]
    for piece in re.findall(rf"(?s){BRACKETS}|{QUOTED}|{re.escape(separator)}|.", text):
        if piece == separator:
            found.append("")
        else:
            found[-1] += piece
    return found


def split_entry(text: str) -> tuple[str, list[str]]:
    """The name, and what stands in each place within its brackets, quotes included."""
    match = _ENTRY.fullmatch(text.strip())
    name, inside = (match[1], parts(match[2][1:-1])) if match else (text, [])
    return unicodedata.normalize("NFKC", name.strip()).translate(_TO_ASCII), [part.strip() for part in inside]


def base_of(name: str) -> str:
    return name.partition("[")[0]


def before_an_index(name: str) -> str:
    """How the entries of a name with one more index begin: `beta[` for `beta`, and `beta[old,` for `beta[old]`."""
    return f"{name[:-1]}," if name.endswith("]") else f"{name}["


def unquoted(text: str) -> str:
    return text[1:-1] if re.fullmatch(QUOTED, text) else text


def label_key(label: object) -> str:
    """A label as it stands in the name of an entry."""
    return _key_of(str(label))


@functools.lru_cache(2**16)  # unrolling asks for the same few again and again
def _key_of(label: str) -> str:
    text = " ".join(unicodedata.normalize("NFC", label).split())
    return _UNSAFE.sub("_", re.sub("[−–‐‑]", "-", text))


def entry_name(name: str, labels: Iterable[object]) -> str:
    inside = ",".join(map(label_key, labels))
    return f"{name}[{inside}]" if inside else name


@functools.lru_cache(2**16)
def canonical(name: str) -> str:
    """The one spelling of a name: `β₁` gives `beta1`, and `N["65+"]` gives `N[65+]`."""
    base, inside = split_entry(name)
    return entry_name(base, map(unquoted, inside))


def base_of_key(key: object) -> str:
    """Of a key as a file spells it: `"β[age]"` gives `beta`."""
    return base_of(canonical(str(key)))


def display(name: str) -> str:
    """The name as a paper prints it: `beta1` gives `β₁`."""
    if name == "R0":
        return "R₀"
    base = base_of(name)
    match = _SHOWN_IN_GREEK.fullmatch(base)
    if not match:
        return name
    return _GREEK[match[1]] + match[2].translate(_TO_SUBSCRIPT) + (match[3] or "") + name[len(base) :]


def objection(name: str) -> str | None:
    """Why `name` cannot name a parameter, definition or compartment, if it cannot."""
    if name in RESERVED:
        return f"{name!r} is part of the expression language. Choose another name."
    if len(name) > limits.NAME_LENGTH:
        return f"a name may have {limits.NAME_LENGTH} characters at most. Shorten it."
    if not name.isidentifier() or name.startswith("__"):
        return "not a valid name. Use letters, digits and _, beginning with a letter."
    return None


def shortened(names: Collection[str], among: Iterable[str]) -> list[str]:
    """With a name in place of its entries, where it has all those that are `among`."""
    partial = {base_of(name) for name in set(among).difference(names)}
    return list(dict.fromkeys(name if base_of(name) in partial else base_of(name) for name in names))
