"""What the text of one table cell can mean, as a number or a date."""

import contextlib
import re
import unicodedata
from collections.abc import Sequence
from datetime import datetime, timedelta
from decimal import Decimal
from functools import lru_cache

Cell = str | float | datetime

_GAPS = frozenset({"", "-", "--", "–", "—", ".", "..", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "<na>"})
# What agencies print in place of a count that is too small to publish.
_WITHHELD = re.compile(r"[<>≤≥]=? ?\d[\d.,]*|\*+|:|\[[a-z]{1,3}\]|su?ppressed|withheld|censored", re.IGNORECASE)
_TOTAL = re.compile(r"((grand|overall|sub|all)[ -]?)?(totals?|totale|totaal|sum|summe|(ins)?gesamt)\b.*", re.IGNORECASE)
_TYPED = str.maketrans("−–’０１２３４５６７８９．，％－", "--'0123456789.,%-")
_NUMBERS = {
    decimal: re.compile(
        rf"(?P<sign>[-+]?)(?P<whole>[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|"
        rf"[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}|\d*)"
        rf"(?:[{decimal}](?P<fraction>\d*))?(?P<power>[eE][-+]?\d{{1,3}})? ?(?P<percent>%?)",
        re.ASCII,
    )
    for decimal, group in (".,", ",.")
}
_TIME_OF_DAY = re.compile(
    r"[T ,]+(\d\d?):(\d\d)(?::(\d\d)(?:\.\d+)?)? ?([ap]m)? ?(?:Z|UTC|GMT)?(?:[-+]\d\d(?::?\d\d)?)?$", re.IGNORECASE
)
_MONTHS = "january february march april may june july august september october november december"
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_SPREADSHEET_DAY_0 = datetime(1899, 12, 30)
_YEARS_AHEAD = 10  # how far in the future a series with two-digit years may begin


def tidy(text: str) -> str:
    """Without stray spaces, invisible marks, or the wrapping that keeps a spreadsheet from reading a formula."""
    if text.isascii() and not text.startswith("="):
        return " ".join(text.split())
    text = " ".join(re.sub("[\u200b\u200e\u200f\u2060\ufeff]", "", text).split())
    return unicodedata.normalize("NFC", re.sub(r'^="(.*)"$', r"\1", text))


def is_gap(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.casefold() in _GAPS


def is_withheld(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(_WITHHELD.fullmatch(cell))


def names_a_total(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(_TOTAL.fullmatch(cell))


def cell_text(cell: Cell) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell).removesuffix(" 00:00:00").removeprefix("'")


@lru_cache(maxsize=2**14)
def number_readings(cell: Cell) -> dict[str, float]:
    """The cell's value under each decimal mark that makes sense of it."""
    if not isinstance(cell, str):
        return dict.fromkeys(_NUMBERS, cell) if isinstance(cell, float) else {}
    text = cell.translate(_TYPED).removeprefix("'")
    readings = {}
    for decimal, pattern in _NUMBERS.items():
        match = pattern.fullmatch(text) if len(text) < 100 else None
        if match and (match["whole"] or match["fraction"]):
            whole = re.sub(r"\D", "", match["whole"])
            value = Decimal(f"{match['sign']}0{whole}.{match['fraction'] or 0}{match['power'] or ''}")
            readings[decimal] = float(value / 100 if match["percent"] else value)
    return readings


def fraction_readings(cell: Cell) -> dict[str, float]:
    """The same, where 1/7 is a number."""
    if not isinstance(cell, str) or cell.count("/") != 1:
        return number_readings(cell)
    above, below = (number_readings(part.strip()) for part in cell.split("/"))
    return {decimal: above[decimal] / below[decimal] for decimal in above if below.get(decimal)}


def is_date(cell: Cell) -> bool:
    """Whether it can be nothing else. A number may be a spreadsheet's date too."""
    return not number_readings(cell) and bool(date_readings(cell))


def month_named(word: str) -> int | None:
    months = [count for count, name in enumerate(_MONTHS.split(), 1) if name.startswith(word.lower())]
    return months[0] if len(months) == 1 and len(word) > 2 else None  # SE is a week, and not September


def full_years(years: Sequence[int]) -> list[int]:
    """With a century for those of two digits: the one that keeps the series together and, by default, in the past."""
    if whole := [year for year in years if year > 99]:
        first = whole[len(whole) // 2] - 50
    else:
        marks = sorted(set(years))
        begins = max(zip(marks, [marks[-1] - 100, *marks], strict=False), key=lambda pair: pair[0] - pair[1])[0]
        latest = datetime.now().year + _YEARS_AHEAD
        first = latest - (latest - begins) % 100
    return [year if year > 99 else first + (year - first) % 100 for year in years]


def is_serial(cell: Cell) -> bool:
    """Whether it can be a spreadsheet's number for a date between 1927 and 2119."""
    return not isinstance(cell, datetime) and bool(re.fullmatch(r"[1-7]\d{4}(\.\d+)?", cell_text(cell)))


def is_packed_date(cell: Cell) -> bool:
    """20210701"""
    return bool(re.fullmatch(r"(1[89]|20)\d{6}", cell_text(cell)) and date_readings(cell))


def has_short_year(cell: Cell) -> bool:
    return isinstance(cell, str) and not re.search(r"\d{4}", _TIME_OF_DAY.sub("", cell))


@lru_cache(maxsize=2**14)
def date_readings(cell: Cell) -> dict[str, datetime]:
    """The cell's date under each order, day first or month first, that makes sense of it."""
    if isinstance(cell, datetime):
        return {"dmy": cell, "mdy": cell}
    text = f"{cell:.10g}" if isinstance(cell, float) else cell.removeprefix("'")
    if is_serial(cell):
        return date_readings(_SPREADSHEET_DAY_0 + timedelta(days=float(text)))
    time_column = timedelta()
    if match := _TIME_OF_DAY.search(text):
        hour = int(match[1]) % 12 + 12 * (match[4].lower() == "pm") if match[4] else int(match[1])
        text, time_column = (
            text[: match.start()],
            timedelta(hours=hour, minutes=int(match[2]), seconds=int(match[3] or 0)),
        )
    readings = {}
    for order, (year, month, day) in _date_parts(text.lower()).items():
        with contextlib.suppress(ValueError, OverflowError):
            century = 0 if len(year) == 4 else 2000  # which has every leap day. Its column gives the true one.
            readings[order] = datetime(century + int(year), int(month), int(day)) + time_column
    return readings


def _date_parts(text: str) -> dict[str, tuple[str, str, str]]:
    """Year, month and day under each order."""
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", _WEEKDAY.sub("", text))
    parts = re.findall(r"[^\W\d]+|\d+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    words = [part for part in parts if not part.isdigit()]
    if len(parts) != 3 or len(words) > 1:
        return {}
    if words:
        if not (month := month_named(words[0])):
            return {}
        day, year = (part for part in parts if part.isdigit())
        parts = [day, str(month), year] if len(day) == 4 else [year.rjust(2, "0"), str(month), day]
    first, second, last = parts
    if words or len(first) == 4:
        return dict.fromkeys(("dmy", "mdy"), (first, second, last))
    return {"dmy": (last, second, first), "mdy": (last, first, second)} if len(last) in (2, 4) else {}
