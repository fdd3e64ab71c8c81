"""What the text of one table cell can mean, as a number or a date."""

import contextlib
import re
import unicodedata
from datetime import datetime, timedelta
from decimal import Decimal

Cell = str | float | datetime

_GAPS = frozenset({"", "-", "--", "–", "—", ".", "..", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "<na>"})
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
_CLOCK = re.compile(r"[T ,]+(\d\d?):(\d\d)(?::(\d\d)(?:\.\d+)?)? ?([ap]m)? ?(?:Z|UTC|[-+]\d\d:?\d\d)?$", re.IGNORECASE)
_MONTHS = "january february march april may june july august september october november december"
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_SPREADSHEET_DAY_0 = datetime(1899, 12, 30)


def tidy(text: str) -> str:
    """Without stray spaces, invisible marks, or the wrapping that keeps a spreadsheet from reading a formula."""
    text = " ".join(re.sub("[\u200b\u200e\u200f\u2060\ufeff]", "", text).split())
    return unicodedata.normalize("NFC", re.sub(r'^="(.*)"$', r"\1", text))


def is_gap(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.casefold() in _GAPS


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


def date_readings(cell: Cell) -> dict[str, datetime]:
    """The cell's date under each order, day first or month first, that makes sense of it."""
    if isinstance(cell, datetime):
        return {"dmy": cell, "mdy": cell}
    text = f"{cell:.10g}" if isinstance(cell, float) else cell.removeprefix("'")
    if re.fullmatch(r"[1-7]\d{4}(\.\d+)?", text):
        return date_readings(_SPREADSHEET_DAY_0 + timedelta(days=float(text)))
    clock = timedelta()
    if match := _CLOCK.search(text):
        hour = int(match[1]) % 12 + 12 * (match[4].lower() == "pm") if match[4] else int(match[1])
        text, clock = text[: match.start()], timedelta(hours=hour, minutes=int(match[2]), seconds=int(match[3] or 0))
    readings = {}
    for order, (year, month, day) in _date_parts(text.lower()).items():
        with contextlib.suppress(ValueError, OverflowError):
            century = 0 if len(year) == 4 else 2000 if int(year) < 70 else 1900
            readings[order] = datetime(century + int(year), int(month), int(day)) + clock
    return readings


def _date_parts(text: str) -> dict[str, tuple[str, str, str]]:
    """Year, month and day under each order."""
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", _WEEKDAY.sub("", text))
    parts = re.findall(r"[^\W\d]+|\d+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    words = [part for part in parts if not part.isdigit()]
    if len(parts) != 3 or len(words) > 1:
        return {}
    if words:
        months = [n for n, name in enumerate(_MONTHS.split(), 1) if name.startswith(words[0])]
        if len(months) != 1:
            return {}
        day, year = (part for part in parts if part.isdigit())
        parts = [day, str(months[0]), year] if len(day) == 4 else [year.rjust(2, "0"), str(months[0]), day]
    first, second, last = parts
    if words or len(first) == 4:
        return dict.fromkeys(("dmy", "mdy"), (first, second, last))
    return {"dmy": (last, second, first), "mdy": (last, first, second)} if len(last) in (2, 4) else {}
