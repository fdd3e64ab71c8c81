"""Reading `[observations]`: data that each scenario of a sweep is compared with."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any, Literal

import numpy as np

from scenarios.errors import SweepError, quote
from scenarios.language.fields import Checker, Entries, Number
from scenarios.model import Model, calendar
from scenarios.scenario import counting
from scenarios.scenario.axes import number_list
from scenarios.scenario.mismatches import mismatches
from scenarios.scenario.observed_rows import RowOptions, Rows, read_rows

COUNT_LOSSES = ("poisson", "negbin")


class _ObservationsTable(RowOptions):
    observe: Entries = {}
    loss: Literal["squares", "scaled", "poisson", "negbin"] = "scaled"
    dispersion: Number | None = None
    times: Any = None
    values: Entries = {}
    since: Entries = {}


@dataclass(frozen=True, eq=False)
class Observations:
    """Values at rising times, NaN for a gap, under the name of the model quantity that each is matched with."""

    times: np.ndarray
    values: Mapping[str, np.ndarray]
    kinds: Mapping[str, tuple[str, str]]  # as `counting.observable` has them
    since: Mapping[str, np.ndarray]  # for an increase, the time from which each value counts
    loss: str
    dispersion: float | None  # of the negative binomial, if it is not to be fitted
    origin: datetime | None  # the date of t = 0
    account: tuple[str, ...]  # how a file was read
    notes: tuple[str, ...]
    diagnostics: tuple[str, ...]


def read_observations(
    check: Checker, raw: Entries, model: Model, end: float, folder: Path, start: datetime | None
) -> tuple[Observations | None, dict[str, Any]]:
    """The observations up to `end`, and all of them as the scenario's document keeps them."""
    before = check.count
    table = check.table("observations", _ObservationsTable, raw)
    if start and table.start is None:
        table = table.model_copy(update={"start": start})
    observable = counting.observable(model, [*table.observe, *table.values])
    for (kind, name), hint in list(check.hints.items()):
        check.hints |= {(kind, f"{counted}_{name}"): hint for counted in counting.KINDS}
    key = "observe" if table.file else "values"
    matched = check.named(f"observations.{key}", getattr(table, key), observable, "compartment or definition")
    if table.dispersion is not None and (table.loss != "negbin" or table.dispersion <= 0):
        check.add("observations.dispersion", 'must be above 0, and goes with loss = "negbin".')
    if check.count > before:
        return None, {}
    kinds = {name: observable[name] for name in matched}
    try:
        rows = _rows(table, matched, kinds, model, folder)
        stated = {name: number_list(table.since[name]) for name in kinds if kinds[name][0] and name in table.since}
        if any(len(column) != len(rows.times) for column in (*rows.values.values(), *stated.values())):
            raise SweepError("each quantity needs one value for each time, and no time may appear twice.")
        since = {name: _since(rows, name, kind) for name, (kind, _) in kinds.items() if kind} | stated
        observations = _within(rows, kinds, since, table, model, end)
    except SweepError as error:
        check.add("observations", str(error))
        return None, {}
    document = {
        "loss": table.loss,
        "dispersion": table.dispersion,
        "period": table.period,
        "times": rows.times.tolist(),
        "values": {
            name: [None if math.isnan(x) else x for x in column.tolist()] for name, column in rows.values.items()
        },
        "since": {name: since[name].tolist() for name in since if kinds[name][0] != "daily" or name in stated} or None,
    }
    return observations, document


def _rows(
    table: _ObservationsTable, matched: Entries, kinds: Mapping[str, tuple[str, str]], model: Model, folder: Path
) -> Rows:
    if not matched or (table.file is None) == (table.times is None):
        raise SweepError('needs file = "data.csv" and observe = { I = "column" }, or times and values.')
    if table.file:
        counted = [kind for kind, _ in kinds.values() if kind in (*counting.PERIODS, "rise")]
        asked = [counting.PERIODS.get(kind, "") for kind in counted]
        return read_rows(table, folder, {name: str(title) for name, title in matched.items()}, asked, model.time_unit)
    times = number_list(table.times)
    if len(np.unique(times)) < len(times):
        raise SweepError("each quantity needs one value for each time, and no time may appear twice.")
    values = {name: _with_gaps(entry) for name, entry in matched.items()}
    return Rows(times, values, model.time_unit, table.period, calendar.as_date(table.start))


def _with_gaps(entry: Any) -> np.ndarray:
    items = list(entry) if isinstance(entry, list | tuple) or np.ndim(entry) == 1 else [entry]
    gaps = [item is None or (isinstance(item, float) and math.isnan(item)) for item in items]
    return np.where(gaps, math.nan, number_list([0 if gap else item for item, gap in zip(items, gaps, strict=True)]))


def _since(rows: Rows, name: str, kind: str) -> np.ndarray:
    if kind == "total":
        return np.zeros(len(rows.times))
    if kind != "rise":
        return rows.beginnings(counting.PERIODS[kind])
    days, unit = rows.days_with(name), calendar.days_in(rows.time_unit, otherwise=0)
    period, gap = rows.period or counting.spacing(days), counting.typical_gap(days) or 1
    if not unit or (period is None and gap < 1):
        rows.account.append(f"{name} is the rise over the {gap / (unit or 1):.4g} time units before each row.")
        return np.asarray(rows.times - gap / (unit or 1))
    rows.account.append(f"{name} is the rise over each row's {period or 'day'}. For another, set period (--period).")
    return rows.beginnings(period or "day")


def _within(
    rows: Rows,
    kinds: Mapping[str, tuple[str, str]],
    since: Mapping[str, np.ndarray],
    table: _ObservationsTable,
    model: Model,
    end: float,
) -> Observations:
    times, values = rows.times, {name: column.copy() for name, column in rows.values.items()}
    notes = [
        f"{np.sum(outside)} observed {'row' if np.sum(outside) == 1 else 'rows'} {place} left out."
        for outside, place in ((times < 0, "before t = 0"), (times > end, f"past the end, t = {end:g},"))
        if outside.any()
    ]
    is_inside = (times >= 0) & (times <= end)
    for name, column in values.items():
        column[~is_inside] = math.nan
        rows.diagnostics += mismatches(rows, model, name, *kinds[name], table.period)
        if name in since:
            notes += _without_empty_periods(rows, name, column, since[name])
        notes += _corrections(rows, name, column, table.loss)
        if np.isnan(column).all():
            raise SweepError(f"there is no value of {name} between t = 0 and the end. Check start and time.end.")
        if table.loss == "scaled" and np.nanmean(column) == 0:
            raise SweepError(f'the data for {name} have mean 0, so they cannot be scaled. Use loss = "squares".')
    order = [index for index in np.argsort(times) if is_inside[index]]
    return Observations(
        times[order],
        {name: column[order] for name, column in values.items()},
        kinds,
        {name: np.maximum(first[order], 0) for name, first in since.items()},
        table.loss,
        table.dispersion,
        rows.origin,
        tuple(rows.account),
        tuple(notes),
        tuple(rows.diagnostics),
    )


def _without_empty_periods(rows: Rows, name: str, column: np.ndarray, since: np.ndarray) -> list[str]:
    """The model has no increase from before t = 0."""
    has_value, notes = ~np.isnan(column), []
    if (early := has_value & (since < 0)).any():
        notes.append(f"{rows.where(early)}: the period of {name} begins before t = 0, so it is not compared there.")
    if (empty := has_value & (since >= rows.times)).any():
        notes.append(f"{rows.where(empty)}: {name} has had no time to rise, so it is not compared there.")
        if column[empty].max() > 0.05 * np.nanmax(column) > 0:
            rows.diagnostics.append(
                f"{name} counts from 0 at t = 0, but the data are already {column[empty].max():g} there. Start "
                "earlier (--start), or compare them with a compartment that starts at that count."
            )
    column[early | empty] = math.nan
    return notes


def _corrections(rows: Rows, name: str, column: np.ndarray, loss: str) -> list[str]:
    """Agencies take back earlier cases as a negative count. Where many values are negative, they are not counts."""
    if not (negative := column < 0).any():
        return []
    is_rare = 4 * negative.sum() <= np.isfinite(column).sum()
    if loss in COUNT_LOSSES and not is_rare:
        raise SweepError(f"the data for {name} have many negative counts. Leave them empty, or use another loss.")
    found = f"{rows.where(negative)}: {quote(rows.titles.get(name, name))} is negative, as a correction would be"
    if loss in COUNT_LOSSES:
        column[negative] = math.nan
        return [f"{found}. That is no count, so it is a gap."]
    return [f"{found}. It is compared as it stands; leave the cell empty for a gap."] if is_rare else []
