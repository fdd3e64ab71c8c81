"""Weeks and months as agencies write them, and the days that they cover."""

import calendar
import re
from datetime import datetime, timedelta

from scenarios.tables.cells import Cell, cell_text, is_date, month_named

DAY = timedelta(days=1)
WEEK_SYSTEMS = {"iso": "ISO weeks, Monday to Sunday", "mmwr": "MMWR weeks, Sunday to Saturday"}

_YEAR, _WEEK_WORD = r"(?P<year>[12]\d{3})", r"(?:w|wk|week|ew|kw|cw|se?)\.? ?"
_WEEKS = (rf"{_YEAR}[-/_ ,]*{_WEEK_WORD}(?P<count>\d\d?)", rf"{_WEEK_WORD}(?P<count>\d\d?)(?:[-/_ ,]+| of ){_YEAR}")
_MONTHS = (
    rf"{_YEAR}[-_ ]?m(?P<count>\d\d?)",
    rf"(?P<name>[a-z]{{3,9}})\.?[-/ ,]*{_YEAR}",
    rf"{_YEAR}[-/ ]+(?P<name>[a-z]{{3,9}})",
    r"(?P<name>[a-z]{3})-(?P<year>\d\d)",  # as a spreadsheet shows it
)
_UNMARKED = (rf"{_YEAR}[-/_ ](?P<count>\d\d?)", rf"(?P<count>\d\d?)[-/_ ]{_YEAR}")
_RUN_TOGETHER = (rf"{_YEAR}(?P<count>\d\d)",)
_RANGE = r"(\d{4}-\d\d-\d\d) ?(?:/|to|–|-) ?(\d{4}-\d\d-\d\d)"

Numbered = tuple[int, int]  # a year, and a week or month of it


def _numbered(cell: Cell, patterns: tuple[str, ...]) -> Numbered | None:
    text = cell_text(cell).lower()
    if not (match := next(filter(None, (re.fullmatch(pattern, text) for pattern in patterns)), None)):
        return None
    year, name = int(match["year"]), match.groupdict().get("name")
    count = month_named(name) if name else int(match["count"])
    return (year if year > 99 else year + (2000 if year < 70 else 1900), count) if count is not None else None


def marked_week(cell: Cell) -> Numbered | None:
    """2021-W05"""
    return _numbered(cell, _WEEKS)


def marked_month(cell: Cell) -> Numbered | None:
    """May 2021, or 2021M05"""
    return _numbered(cell, _MONTHS)


def unmarked(cell: Cell, may_be_a_number: bool = False) -> Numbered | None:
    """2021-05, which may be either."""
    return _numbered(cell, _UNMARKED + _RUN_TOGETHER * may_be_a_number)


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
