"""The rows that a forecast is for: those that were held out of the fit, and more at the same spacing."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from scenarios import limits
from scenarios.errors import SweepError
from scenarios.model import calendar
from scenarios.scenario import Draft, Scenario, counting
from scenarios.scenario.observations import Observations
from scenarios.tables import periods

_ROUNDING = 1e-9  # of a time


@dataclass(frozen=True)
class Horizon:
    start: float  # the time of the last row that is fitted
    times: np.ndarray
    since: Mapping[str, np.ndarray]
    held_out: Mapping[str, np.ndarray]  # NaN where nothing was


def last_time(observations: Observations) -> float:
    return float(observations.times[_has_value(observations)][-1])


def _has_value(observations: Observations) -> np.ndarray:
    return np.asarray(~np.isnan(list(observations.values.values())).all(axis=0))


def split(whole: Scenario, hold_out: float, forecast: float) -> tuple[Scenario, Horizon]:
    """The scenario to fit, which has no trace of the values that are held out."""
    data, unit = whole.observations, whole.model.time_unit
    assert data
    end, has_value = last_time(data), _has_value(data)
    is_kept = data.times <= end - hold_out + _ROUNDING * end
    for name in (name for name, values in data.values.items() if np.isnan(values[is_kept]).all()):
        raise SweepError(f"hold-out: {hold_out:g} {unit}s leave no value of {name} to fit. Hold out less.")
    start, is_held = float(data.times[is_kept & has_value][-1]), ~is_kept & has_value
    reach = (start + forecast) * (1 + _ROUNDING)
    further = (
        list(itertools.islice(itertools.takewhile(reach.__ge__, _following(data, unit)), limits.FORECAST_ROWS + 1))
        if reach > end
        else []
    )
    if not 1 <= is_held.sum() + len(further) <= limits.FORECAST_ROWS:
        gap = next(_following(data, unit)) - end
        raise SweepError(
            f"forecast: it is a span of time, and must cover from 1 to {limits.FORECAST_ROWS:,} rows. "
            f"Here the next row comes after {gap:g} {unit}s."
        )
    horizon = Horizon(
        start,
        np.append(data.times[is_held], further),
        {
            name: np.append(x[is_held], _beginnings(data, name, np.array(further), unit))
            for name, x in data.since.items()
        },
        {name: np.append(x[is_held], np.full(len(further), np.nan)) for name, x in data.values.items()},
    )
    return _with_rows(whole, is_kept) if hold_out else whole, horizon


def _with_rows(whole: Scenario, is_kept: np.ndarray) -> Scenario:
    data, draft = whole.observations, Draft.of(whole)
    assert data
    table = draft.table("observations") | {"times": data.times[is_kept], "start": data.origin}
    table |= {key: {name: x[is_kept] for name, x in getattr(data, key).items()} for key in ("values", "since")}
    kept = draft.replacing(observations=table).checked()
    assert kept.observations
    # What was said of reading the table still holds.
    vars(kept).update(
        notes=whole.notes, observations=dataclasses.replace(kept.observations, diagnostics=data.diagnostics)
    )
    return kept


def _following(data: Observations, unit: str) -> Iterator[float]:
    times, days = data.times[_has_value(data)], calendar.days_in(unit, otherwise=1)
    period, gap = counting.spacing(times * days), counting.typical_gap(times)
    gap = gap or next((times[-1] - x[-1] for x in data.since.values()), 1)
    for count in itertools.count(1):
        if data.origin and period in ("month", "year"):
            last = _date(data.origin, times[-1], days)
            is_month_end = (last + periods.DAY).day == 1
            moment = periods.shifted(last + periods.DAY * is_month_end, period, count) - periods.DAY * is_month_end
            yield (moment - data.origin) / periods.DAY / days
        else:
            yield float(times[-1] + count * gap)


def _date(origin: datetime, time: float, days: float) -> datetime:
    return origin + periods.DAY * round(time * days, 6)


def _beginnings(data: Observations, name: str, ends: np.ndarray, unit: str) -> np.ndarray:
    """Each period is like that of the last row."""
    if data.kinds[name][0] == "total":
        return np.zeros(len(ends))
    length, days = data.times[-1] - data.since[name][-1], calendar.days_in(unit, otherwise=1)
    if data.origin and 27.5 < length * days < 31.5:
        eves = (periods.eve(_date(data.origin, end, days), "month") for end in ends)
        return np.array([(eve - data.origin) / periods.DAY / days for eve in eves])
    return np.asarray(ends - length)
