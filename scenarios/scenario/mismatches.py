"""Signs that a column holds something other than what it is compared with."""

import re
from collections.abc import Iterator

import numpy as np

from scenarios.errors import quote
from scenarios.model import Model
from scenarios.scenario import counting
from scenarios.scenario.observed_rows import Rows

_KIND_OF = {period: kind for kind, period in counting.PERIODS.items()}
_FEWEST = 8  # values, to judge a column by its shape
_RUNNING = re.compile(r"total|cum|kumul|acumul|to.?date", re.IGNORECASE)


def mismatches(rows: Rows, model: Model, name: str, kind: str, quantity: str, stated: str | None) -> Iterator[str]:
    """`stated` is the period that the user has said a row covers."""
    title, days = rows.titles.get(name, name), rows.days_with(name)
    values = rows.values[name][~np.isnan(rows.values[name])][np.argsort(days)]
    spacing = rows.period or counting.spacing(days)
    is_summed = kind not in ("", "rise") and not counting.is_stock(model, quantity)
    counts_up = counting.only_rises(model, quantity) if kind in ("", "rise") or is_summed else False
    if is_summed and counts_up:
        fix = quantity if kind == "total" else f"rise_{quantity}"
        yield f"{name} sums {quantity} over time, but {quantity} never falls, as a running total does not. Use {fix}."
    is_passing = not counts_up and (quantity in model.infected or not counting.is_stock(model, quantity))
    if kind != "total" and (kind or is_passing) and _is_running_total(values, title if rows.titles else ""):
        counted = (
            quantity
            if kind
            else next(
                (each for each, flow in model.definitions.items() if flow in model.new_infections.values()), quantity
            )
        )
        fix = quantity if counts_up else f"total_{counted}"
        yield f"the column {quote(title)} never falls, but {name} is no running total. If the column is one, use {fix}."
    elif kind == "total" and _has_fallen(values):
        fix = f"{_KIND_OF.get(spacing or 'day', 'rise')}_{quantity}"
        yield f"the column {quote(title)} falls, which a running total does not. If it has new counts, use {fix}."
    elif kind in counting.PERIODS and not stated and _contradicts(counting.PERIODS[kind], spacing, days):
        period = counting.PERIODS[kind]
        fix = f"If each row counts its {spacing}, use {_KIND_OF[spacing]}_{quantity}. " if spacing in _KIND_OF else ""
        yield (
            f"the rows of {quote(title)} are {counting.spacing_in_words(days)}, but {name} counts one {period}. "
            f'{fix}To confirm that spacing, set period = "{period}" (--period).'
        )


def _contradicts(period: str, spacing: str | None, days: np.ndarray) -> bool:
    """Single days may well be sampled every few days."""
    gap = counting.typical_gap(days)
    return spacing != period and (spacing is not None or (gap is not None and (period != "day" or gap > 7)))


def _is_running_total(values: np.ndarray, title: str) -> bool:
    """Daily counts never fall either while an epidemic grows, but then their steps grow too."""
    steps = np.diff(values)
    if len(values) < 3 or not values[-1] > values[0]:
        return False
    if _RUNNING.search(title):
        return not _has_fallen(values) and bool(np.mean(steps >= 0) >= 0.9)
    has_slowed = (steps < 0.5 * np.maximum.accumulate(steps) - 2).any()
    corrections = (steps < 0).sum() <= len(steps) // 50 and -steps.min() < 0.02 * values[-1]
    return len(values) >= _FEWEST and bool(has_slowed and corrections)


def _has_fallen(values: np.ndarray) -> bool:
    """By more than a correction would explain."""
    lost = np.maximum.accumulate(values) - values
    return len(values) > 2 and bool(lost.max() > 0.2 * np.abs(values).max() or np.mean(np.diff(values) < 0) > 0.25)
