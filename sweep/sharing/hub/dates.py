"""The day on which each horizon of a hub's task ends."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime

from scenarios.errors import SweepError, warn
from scenarios.model import calendar
from scenarios.tables.periods import DAY, shifted
from sweep.sharing.hub.config import Choices, ModelTask, Target, Value, is_date

ORIGINS, ENDS, HORIZON = (
    ("origin_date", "reference_date", "forecast_date"),
    ("target_end_date", "target_date"),
    "horizon",
)
TIMED = (HORIZON, *ENDS)
_SUNDAY, _MONDAY, _SATURDAY = 6, 0, 5


@dataclass(frozen=True)
class Step:
    date: datetime
    ids: dict[str, Value]  # its horizon and its date, as far as the task has those
    is_required: bool


def steps_of(task: ModelTask, target: Target, origin: datetime | None, shift: int | None) -> list[Step]:
    """Empty for a target that is not in time, as a season's peak is not."""
    horizons = task.task_ids.get(HORIZON, Choices())
    end = next((name for name in ENDS if task.task_ids.get(name, Choices()).allowed), None)
    ends = task.task_ids[end] if end else Choices()
    dates = {moment: x for x in ends.allowed if is_date(x) and (moment := calendar.as_date(x))}
    if not horizons.allowed:
        later = {day: x for day, x in dates.items() if x in ends.required or not origin or day >= origin}
        return [Step(day, {str(end): x}, x in ends.required) for day, x in sorted(later.items())]
    if not origin or target.time_unit not in ("day", "week", "month") or {type(x) for x in horizons.allowed} != {int}:
        raise SweepError(
            f"the horizons of {target.names[0]!r} have no dates. That needs whole numbers, a time_unit of day, week or "
            f"month, and one of the task ids {', '.join(ORIGINS)}."
        )
    return list(_by_horizon(horizons, target.time_unit, origin, end, dates, shift))


def _by_horizon(
    horizons: Choices, unit: str, origin: datetime, end: str | None, dates: dict[datetime, Value], shift: int | None
) -> Iterator[Step]:
    """Where the hub lists its dates, a horizon ends on the last of them within its own period."""
    shift = _usual_shift(unit, origin) if shift is None and not end else shift
    for horizon in sorted(map(int, horizons.allowed)):
        day, is_required = shifted(origin, unit, horizon) + DAY * (shift or 0), horizon in horizons.required
        within = [x for x in dates if x == day or (shift is None and shifted(day, unit, -1) < x < day)]
        if not end:
            yield Step(day, {HORIZON: horizon}, is_required)
        elif within:
            yield Step(max(within), {HORIZON: horizon, end: dates[max(within)]}, is_required)
        elif is_required:
            raise SweepError(f"{end}: the hub has no date for the horizon {horizon}, at {calendar.written(day)}.")


def _usual_shift(unit: str, origin: datetime) -> int:
    """Scenario hubs begin the first week on the origin, which is then a Sunday or a Monday."""
    if unit == "day" or (unit == "week" and origin.weekday() == _SATURDAY):
        return 0
    shift = -1 if (origin.weekday() in (_SUNDAY, _MONDAY) if unit == "week" else origin.day == 1) else 0
    first = calendar.written(shifted(origin, unit, 1) + DAY * shift)
    warn(
        f"the hub lists no dates, so horizon 1 is taken to end on {first}. "
        f"Confirm that with --shift {shift}, or move it."
    )
    return shift
