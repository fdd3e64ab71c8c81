"""Turning a user's file into text and TOML, however it was saved."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from scenarios import limits
from scenarios.errors import SweepError, quote, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_STRING_OR_COMMENT = r'"""(?:\\.|[^\\])*?"""|\'\'\'.*?\'\'\'|"(?:\\.|[^"\\\n])*"|\'[^\'\n]*\'|#[^\n]*'
# Keys that TOML wants in quotes: dS/dt, S[age] and S -> I.
_NAME = r"\w+(?:\[[^]['\n]*\])?"
_PAPER_KEY = rf"d{_NAME}/dt|(?:{_NAME})?[ \t]*(?:->|→)[ \t]*(?:{_NAME})?|\w+\[[^]['\n]*\]"
_TYPED = re.compile(
    rf"(?P<kept>{_STRING_OR_COMMENT})|(?m:^)[ \t]*(?P<key>{_PAPER_KEY})(?=[ \t]*=)"
    r"|[“„](?P<curly>[^“”\"\n]*)[”“]|(?P<minus>[−–])|(?P<space>[^\S\n\t ]|\u200b)"
    r"|(?P<word>\w+)",
    re.DOTALL,
)


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise SweepError(f"{path}: this is not a regular file. Name a file.")
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except SweepError:
        raise
    except (OSError, ValueError) as error:
        raise SweepError(f"{path}: cannot be read ({getattr(error, 'strerror', error)}). Check the path.") from None
    if len(data) > limit:
        raise SweepError(f"{path}: larger than the limit of {limit // 2**20} MB. Check that it is the right file.")
    return data


def known_encoding(start: bytes, stated: str | None) -> str | None:
    """The one that a file's first bytes show, or else the one that was stated."""
    known = next((name for mark, name in _MARKS if start.startswith(mark)), stated)
    if known is None and 8 * start[:200].count(0) > len(start[:200]):
        return "utf-16-be" if start[0:200:2].count(0) > start[1:200:2].count(0) else "utf-16-le"
    return known


def decode(data: bytes, source: str, encoding: str | None = None, is_whole: bool = True) -> tuple[str, bool]:
    """The text with plain newlines, and whether its encoding had to be guessed (as Windows-1252)."""
    known, guessed = known_encoding(data, encoding), False
    try:
        b"x".decode(known or "utf-8", "replace")  # refuses a codec that is not for text
        text = codecs.getincrementaldecoder(known or "utf-8")().decode(data, final=is_whole)
    except LookupError:
        raise SweepError(f"{source}: unknown encoding {quote(encoding)}. Use a name such as 'cp1252'.") from None
    except ValueError:
        if known:
            raise SweepError(f"{source}: not valid {known} text. Save it as UTF-8.") from None
        text, guessed = data.decode("cp1252", errors="replace"), True
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n"), guessed


def read_toml(path: Path) -> dict[str, Any]:
    text, guessed = decode(read_bytes(path, limits.FILE_BYTES), str(path))
    if guessed:
        message = f"{path} is not UTF-8 and was read as Windows-1252. If its letters look wrong, save it as UTF-8."
        warn(message)
    try:
        return tomllib.loads(_TYPED.sub(_as_toml, text))
    except (RecursionError, ValueError) as error:
        raise SweepError(f"{path}: {_explain(error, text)}") from None


def _as_toml(match: re.Match[str]) -> str:
    """Outside strings and comments, allow what TOML does not: Greek keys, and marks pasted from a document."""
    if match["key"]:
        return f"'{match['key'].strip()}'"
    if match["curly"] is not None:
        return f'"{match["curly"]}"'
    if match["word"] and not match["word"].isascii():
        return f'"{match["word"]}"'
    return "-" if match["minus"] else " " if match["space"] else match[0]


def _explain(error: Exception, text: str) -> str:
    if isinstance(error, RecursionError):
        return "its tables are nested too deeply. Check that it is the right file."
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    if "overwrite" in str(error) or "twice" in str(error):
        advice = "A key or table appears twice: remove one."
    else:
        advice = 'Write key = value, with text and expressions in "quotes" and decimals with a point, as in 0.5.'
    return f"not valid TOML: {error}\n  {quote(line.strip())}\n  {advice}"
