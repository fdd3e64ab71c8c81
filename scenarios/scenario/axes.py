"""Reading `[sweep]`: ranges and lists, as the decimals a person would type."""

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any, Literal

import numpy as np
from pydantic import Field

from scenarios import limits
from scenarios.errors import SweepError, quote
from scenarios.language.fields import Checker, Entries, Number, Schema, Whole, to_number
from scenarios.model.parameters import Parameter
from scenarios.scenario.grid import Axis


class Interval(Schema):
    start: Number | None = Field(None, alias="from")
    to: Number | None = None
    scale: Literal["linear", "log"] = "linear"

    def ends(self) -> tuple[float, float]:
        if self.start is None or self.to is None:
            raise SweepError("needs both ends, as in { from = 0, to = 1 }.")
        if self.scale == "log" and min(self.start, self.to) <= 0:
            raise SweepError("a log scale needs both ends above 0. Raise the lower one.")
        if not math.isfinite(self.to - self.start):
            raise SweepError("the range is too wide to represent. Narrow it.")
        return self.start, self.to


class _Range(Interval):
    count: Whole | None = None
    step: Number | None = None


def ranged(entry: Any, keys: tuple[str, ...] = ("from", "to")) -> Any:
    """A range written as on the command line, "0.1:0.5:10", as the table that a file would have. Else the entry."""
    if not isinstance(entry, str) or ":" not in entry:
        return entry
    parts = entry.strip().removesuffix(":log").split(":")
    if len(parts) != len(keys):
        raise SweepError(f"{quote(entry)}: write the range as {':'.join(keys).upper()}.")
    return dict(zip(keys, parts, strict=True)) | ({"scale": "log"} if entry.strip().endswith(":log") else {})


def require_pair(name: str, ends: Any) -> dict[str, Any]:
    """A range as a file writes it, from that, from a pair or from "FROM:TO"."""
    if isinstance(ends := ranged(ends), Mapping):
        return dict(ends)
    if np.ndim(ends) != 1 or len(ends) != 2:
        raise SweepError(f"{name}: write the range as FROM:TO, or in Python also as (from, to).")
    return {"from": ends[0], "to": ends[1]}


def read_sweep(check: Checker, raw: Entries, parameters: Mapping[str, Parameter]) -> tuple[list[Axis], dict[str, Any]]:
    """The axes, and the table to keep in the scenario's document."""
    axes, document = [], {}
    for name, entry in check.named("sweep", raw, parameters, "parameter").items():
        key, before = f"sweep.{name}", check.count
        try:
            entry = ranged(entry, ("from", "to", "count"))
            spec = check.table(key, _Range, entry) if isinstance(entry, Mapping) else None
            if check.count > before:
                continue
            values = _spread(spec) if spec else _listed(entry)
            if _has_repeats(values):
                raise SweepError("has the same value twice, which no lookup could tell apart. Remove the repeat.")
            if objection := parameters[name].objection(values):
                raise SweepError(objection)
        except SweepError as error:
            check.add(key, str(error))
            continue
        axes.append(Axis(name, {name: values}, log=bool(spec and spec.scale == "log")))
        document[name] = spec.model_dump(by_alias=True, exclude_defaults=True) if spec else values.tolist()
    return axes, document


def _has_repeats(values: np.ndarray) -> bool:
    ordered = np.sort(values)
    return bool((ordered[1:] == ordered[:-1]).any())


def exact(value: float) -> Fraction:
    """The decimal that was typed, rather than the nearest binary number."""
    return Fraction(repr(float(value)))


def progression(first: Fraction, step: Fraction, count: int) -> np.ndarray:
    """`first + i*step` with a single rounding, so that the third value from 0.1 by 0.1 is 0.3."""
    denominator = math.lcm(first.denominator, step.denominator)
    start, stride = int(first * denominator), int(step * denominator)
    if max(denominator, abs(start) + abs(stride) * count) < 2**53:
        return (start + stride * np.arange(count)) / denominator
    return np.fromiter(((start + stride * index) / denominator for index in range(count)), float, count)


def _spread(spec: _Range) -> np.ndarray:
    first, last = map(exact, spec.ends())
    if (spec.count is None) == (spec.step is None):
        raise SweepError("needs either count or step, as in { from = 0, to = 1, count = 21 }.")
    if spec.step is not None:
        if spec.step == 0 or (spec.step < 0 and last > first) or spec.scale == "log":
            raise SweepError("step must lead from `from` to `to` on a linear scale. Change it, or give a count.")
        step = abs(exact(spec.step)) * (1 if last >= first else -1)
        return progression(first, step, _checked_count((last - first) // step + 1))
    count = _checked_count(spec.count or 0)
    if count == 1 and first != last:
        raise SweepError("count = 1 cannot reach both ends. Raise it, or give the one value as a list.")
    if spec.scale == "linear":
        return progression(first, (last - first) / max(count - 1, 1), count)
    with np.errstate(all="ignore"):
        values = _typed(np.geomspace(float(first), float(last), count), 1e-14)
    values[[0, -1]] = spec.ends()
    return values


def _checked_count(count: int) -> int:
    if not 1 <= count <= limits.AXIS_VALUES:
        raise SweepError(f"an axis needs from 1 to {limits.AXIS_VALUES:,} values, not {quote(count)}. Change it.")
    return count


def number_list(entry: Any) -> np.ndarray:
    """A list or array of finite numbers."""
    if isinstance(entry, range):
        _checked_count(len(entry[: limits.AXIS_VALUES + 1]))
    elif not isinstance(entry, list | tuple):
        entry = np.atleast_1d(entry) if hasattr(entry, "__array__") else [entry]
    _checked_count(len(entry))
    if isinstance(entry, np.ndarray) and entry.ndim == 1 and entry.dtype.kind in "fiu" and np.isfinite(entry).all():
        # Through text, single precision 0.3 becomes 0.3 and not 0.30000001.
        return (entry.astype(str) if entry.dtype == np.float32 else entry).astype(float)
    values = np.empty(len(entry))
    for index, item in enumerate(entry):
        try:
            values[index] = to_number(item)
        except SweepError as error:
            raise SweepError(f"{quote(item)} {error} Give a list of numbers.") from None
    return values


def _listed(entry: Any) -> np.ndarray:
    return _typed(number_list(entry), 5e-16)


def _typed(values: np.ndarray, noise: float) -> np.ndarray:
    """Values within `noise` of a short decimal become that decimal: linspace's 0.30000000000000004 is 0.3."""
    short = np.fromiter((float(f"{value:.12g}") for value in values.tolist()), float, len(values))
    snapped = np.where(np.abs(short - values) <= noise * np.abs(values), short, values)
    return values if _has_repeats(snapped) else snapped
