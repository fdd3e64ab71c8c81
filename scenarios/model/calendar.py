"""Dates, and their place in a model's time."""

import re
from datetime import date, datetime, timedelta
from typing import Any

from scenarios.errors import SweepError, quote
from scenarios.language.expr import Expr, symbol

START = symbol("@start")  # the day number of t = 0, which only a scenario knows

_DAYS = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[-+]\d\d:\d\d)?)?")
_EPOCH = datetime(1970, 1, 1)


def days_in(time_unit: str, otherwise: float | None = None) -> float:
    days = _DAYS.get(time_unit.casefold().removesuffix("s"), otherwise)
    if days is None:
        raise SweepError(f"days cannot be converted to the time_unit {quote(time_unit)}. Use one of {list(_DAYS)}.")
    return days


def converted(times: Any, unit: str | None, time_unit: str) -> Any:
    """Times that are in `unit`, or without one in the model's already."""
    return times if unit is None else times * days_in(unit) / days_in(time_unit)


def as_date(value: Any) -> datetime | None:
    """The moment meant by a date, or by text such as 2021-07-31. None for anything else."""
    if getattr(getattr(value, "dtype", None), "kind", "") == "M":
        value = str(value)[:19]
    if isinstance(value, str) and _ISO.fullmatch(value.strip()):
        try:
            value = datetime.fromisoformat(value.strip())
        except ValueError:
            raise SweepError(f"{quote(value)} is no date. Write year, month and day, as in 2021-07-31.") from None
    if isinstance(value, datetime):
        return datetime.combine(value.date(), value.time())  # without a time zone
    return datetime(value.year, value.month, value.day) if isinstance(value, date) else None


def written(moment: datetime) -> str:
    return moment.isoformat().removesuffix("T00:00:00")


def day_number(moment: datetime) -> float:
    return (moment - _EPOCH) / timedelta(days=1)


def of_day_number(days: float) -> datetime:
    return _EPOCH + timedelta(days=days)


def time_of(moment: datetime, time_unit: str) -> Expr:
    return (day_number(moment) - START) / days_in(time_unit)
