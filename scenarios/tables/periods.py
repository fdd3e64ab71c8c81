"""Weeks and months as agencies write them, and the days that they cover."""

import calendar
import itertools
import re
from collections.abc import Sequence
from datetime import datetime, timedelta

from scenarios.tables.cells import Cell, cell_text, is_date, month_named

DAY = timedelta(days=1)
WEEK_SYSTEMS = {"iso": "ISO weeks, Monday to Sunday", "mmwr": "MMWR weeks, Sunday to Saturday"}

_MARKED_SYSTEMS = {"ew": "mmwr", "se": "mmwr", "kw": "iso", "cw": "iso"}

_YEAR, _WEEK_WORD = r"(?P<year>[12]\d{3})", r"(?:w|wk|week|ew|kw|cw|se?)\.? ?"
_WEEKS = (rf"{_YEAR}[-/_ ,]*{_WEEK_WORD}(?P<count>\d\d?)", rf"{_WEEK_WORD}(?P<count>\d\d?)(?:[-/_ ,.]+| of ){_YEAR}")
_MONTHS = (
    rf"{_YEAR}[-_ ]?m(?P<count>\d\d?)",
    rf"(?P<name>[a-z]{{3,9}})\.?[-/ ,]*{_YEAR}",
    rf"{_YEAR}[-/ ]+(?P<name>[a-z]{{3,9}})",
    r"(?P<name>[a-z]{3})-(?P<year>\d\d)",  # as a spreadsheet shows it
)
_UNMARKED = (rf"{_YEAR}[-/_ ](?P<count>\d\d?)", rf"(?P<count>\d\d?)[-/_ ]{_YEAR}")
_RUN_TOGETHER = (rf"{_YEAR}(?P<count>\d\d)",)
_RANGE = r"(\d{4}-\d\d-\d\d) ?(?:/|to|–|-) ?(\d{4}-\d\d-\d\d)"

Numbered = tuple[int, int]  # a year, which may have two digits, and a week or month of it


def _numbered(cell: Cell, patterns: tuple[str, ...]) -> Numbered | None:
    text = cell_text(cell).lower()
    if not (match := next(filter(None, (re.fullmatch(pattern, text) for pattern in patterns)), None)):
        return None
    year, name = int(match["year"]), match.groupdict().get("name")
    count = month_named(name) if name else int(match["count"])
    return (year, count) if count is not None else None


def marked_week(cell: Cell) -> Numbered | None:
    """2021-W05"""
    return _numbered(cell, _WEEKS)


def system_of_mark(cell: Cell) -> str | None:
    """Epidemiological weeks, or semanas epidemiológicas, begin on Sunday, and calendar weeks on Monday."""
    marks = re.findall(r"[a-z]+", cell_text(cell).lower())
    return next((_MARKED_SYSTEMS[mark] for mark in marks if mark in _MARKED_SYSTEMS), None)


def marked_month(cell: Cell) -> Numbered | None:
    """May 2021, or 2021M05"""
    return _numbered(cell, _MONTHS)


def unmarked(cell: Cell, may_be_a_number: bool = False) -> Numbered | None:
    """2021-05, which may be either."""
    return _numbered(cell, _UNMARKED + _RUN_TOGETHER if may_be_a_number else _UNMARKED)


def date_range(cell: Cell) -> tuple[str, str] | None:
    """2021-01-04/2021-01-10, as pandas writes a week."""
    match = re.fullmatch(_RANGE, cell) if isinstance(cell, str) else None
    return (match[1], match[2]) if match else None


def is_period(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(marked_week(cell) or marked_month(cell) or unmarked(cell) or date_range(cell))


def is_dated(cell: Cell) -> bool:
    return is_date(cell) or is_period(cell)


def _first_week_begins(year: int, system: str) -> datetime:
    """In both systems, week 1 is the one with 4 January in it."""
    fourth = datetime(year, 1, 4)
    return fourth - DAY * ((fourth.weekday() + (system == "mmwr")) % 7)


def week_begins(year: int, week: int, system: str) -> datetime | None:
    """None for a week that the year does not have."""
    first = _first_week_begins(year, system) + 7 * DAY * (week - 1)
    return first if week >= 1 and first < _first_week_begins(year + 1, system) else None


def shifted(moment: datetime, period: str, count: int) -> datetime:
    if period in ("day", "week"):
        return moment + count * DAY * (7 if period == "week" else 1)
    year, month = divmod(12 * moment.year + moment.month - 1 + count * (12 if period == "year" else 1), 12)
    return moment.replace(year, month + 1, min(moment.day, calendar.monthrange(year, month + 1)[1]))


def last_day(first: datetime, period: str) -> datetime:
    return shifted(first, period, 1) - DAY


def eve(last: datetime, period: str) -> datetime:
    """The day before a period that ends with `last`."""
    return shifted(last + DAY, period, -1) - DAY


def first_days(lasts: Sequence[datetime]) -> list[datetime]:
    """Of periods that end with some days, in rising order. Each is as long as the shortest gap between those."""
    pairs = list(itertools.pairwise(lasts))
    if pairs and all((last + DAY).day == 1 for last in lasts):
        months = min(12 * (later.year - earlier.year) + later.month - earlier.month for earlier, later in pairs)
        return [shifted(last + DAY, "month", -months) for last in lasts]
    length = min((later - earlier for earlier, later in pairs), default=DAY)
    whole_day = DAY if length >= DAY else timedelta()  # a date includes its day, where a time of day is an instant
    return [last + whole_day - length for last in lasts]
