"""Reading `[time]`: how long to integrate, how finely, and when to save."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Literal

import numpy as np

from scenarios import limits
from scenarios.errors import SweepError, quote
from scenarios.language.fields import Checker, Number, Schema, to_number
from scenarios.model import calendar
from scenarios.scenario.axes import exact, progression

_YEARS = 1678, 2261  # that a date in a dataset can have
DEFAULT_TOLERANCE = 1e-6  # far below what any figure or any datum can show
# `method` names a family of methods, or leaves the choice to us. One family takes a `step`.
AUTOMATIC, FIXED_FAMILY = "auto", "rk4"


class TimeTable(Schema):
    start: Any = None
    end: Number | None = None
    step: Any = "auto"
    save_every: Number | None = None
    tolerance: Number = DEFAULT_TOLERANCE
    precision: Literal["float64", "float32"] = "float64"
    method: Literal["auto", "taylor", "adaptive", "stiff", "rk4"] = "auto"


@dataclass(frozen=True)
class Time:
    end: float
    step: float | None  # None for "auto"
    save_every: float
    tolerance: float
    precision: str
    method: str  # "rk4" whenever there is a step
    is_spacing_stated: bool = field(default=False, compare=False)

    @property
    def is_on_schedule(self) -> bool:
        """Whether fixed steps were asked for, of a given length or not."""
        return self.method == FIXED_FAMILY

    def saved(self) -> np.ndarray:
        """The times at which trajectories are saved. The last is exactly `end`."""
        every = exact(self.save_every)
        times = progression(exact(0), every, math.ceil(exact(self.end) / every))
        return np.append(times[times < self.end * (1 - 1e-12)], self.end)


def has_span(raw: Any) -> bool:
    """A table with a start alone only says what dates mean."""
    return raw is not None and not (isinstance(raw, Mapping) and raw.keys() == {"start"})


def read_start(check: Checker, raw: Any) -> datetime | None:
    written = raw.get("start") if isinstance(raw, Mapping) else None
    try:
        start = calendar.as_date(written)
        if written is not None and not (start and _YEARS[0] <= start.year <= _YEARS[1]):
            raise SweepError(
                f"{quote(written)} must be a date such as 2021-07-01, in a year from {_YEARS[0]} to {_YEARS[1]}."
            )
    except SweepError as error:
        check.add("time.start", str(error))
        return None
    return start


def _with_dates(check: Checker, raw: Any, start: datetime | None, time_unit: str) -> Any:
    """The table with an end that is a date as a number."""
    if not isinstance(raw, Mapping):
        return raw
    try:
        days = calendar.days_in(time_unit) if start else 1
        if (last := calendar.as_date(raw.get("end"))) is None:
            return raw
        if start is None:
            raise SweepError("a date needs the date of t = 0. Add start = 2021-07-01.")
        return {**raw, "end": (calendar.day_number(last) - calendar.day_number(start)) / days}
    except SweepError as error:
        check.add("time", str(error))
        return {**raw, "end": 1}


def read_time(
    check: Checker, raw: Any, saving: bool, start: datetime | None, time_unit: str, random_step: float | None
) -> Time | None:
    before = check.count
    table = check.table("time", TimeTable, _with_dates(check, raw, start, time_unit))
    if table.end is None and check.count == before:
        check.add("time.end", "is missing. Add end = 365, or remove [time] to compute R0 alone.")
    automatic = isinstance(table.step, str) and table.step.strip().casefold() == "auto"
    try:
        step = None if automatic else to_number(table.step)
    except SweepError:
        check.add("time.step", f'{quote(table.step)} must be a number, or "auto".')
        step = None
    for key, value in {"end": table.end, "step": step, "save_every": table.save_every}.items():
        if value is not None and not 1e-30 < value < 1e30:
            check.add(f"time.{key}", f"{value:g} must be above 0 (between 1e-30 and 1e30).")
    if step is not None and table.method not in (AUTOMATIC, FIXED_FAMILY):
        check.add(
            "time.method",
            f'"{table.method}" chooses its own steps, so it cannot have step = {step:g}. Remove one of the two.',
        )
    if not 1e-13 <= table.tolerance <= 0.1:
        check.add("time.tolerance", f"{table.tolerance:g} must be from 1e-13 to 0.1.")
    if table.end is None or check.count > before:
        return None
    every = table.save_every or max(_default_spacing(table.end), random_step or step or 0)
    if step and table.end / step > limits.STEPS:
        check.add("time.step", f"{step:g} needs more than the limit of {limits.STEPS:,} steps. Use a longer one.")
    if saving and table.end / every > limits.SAVED_TIMES:
        check.add("time.save_every", f"{every:g} saves more than the limit of {limits.SAVED_TIMES:,} times. Raise it.")
    if start and saving and start.year + table.end * calendar.days_in(time_unit) / 365.25 > _YEARS[1]:
        check.add("time.start", f"dates end in the year {_YEARS[1]}, before the run does. Remove start.")
    method = FIXED_FAMILY if step else table.method
    return Time(table.end, step, every, table.tolerance, table.precision, method, table.save_every is not None)


def _default_spacing(end: float) -> float:
    """One time unit, or for a run shorter than ten, the power of ten that gives at least 100 points."""
    return 1.0 if end >= 10 else float(f"1e{math.floor(math.log10(end)) - 2}")
