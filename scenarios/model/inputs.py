"""Reading `[inputs]`: rates that are given over time, and their values as expressions."""

from __future__ import annotations

import dataclasses
import itertools
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np

from scenarios import limits
from scenarios.errors import SweepError, quote, warn
from scenarios.language.arrays import constant, folded
from scenarios.language.expr import (
    ONE,
    ZERO,
    Expr,
    floor,
    larger,
    lookup,
    number,
    put_in,
    smaller,
    total,
    where,
)
from scenarios.language.fields import Entries, to_number
from scenarios.language.names import base_of
from scenarios.language.scope import Group
from scenarios.model import calendar
from scenarios.model.keys import Key, is_many, written_out
from scenarios.model.looped import ArrayEntry
from scenarios.model.vocabulary import Vocabulary
from scenarios.tables import periods
from scenarios.tables.labels import Matcher
from scenarios.tables.series import read_series, require_one_place
from scenarios.tables.table import Table, match_name
from scenarios.tables.time_column import SeriesOptions, TimeColumn, read_times

Times = Sequence[float] | Sequence[datetime]


class _InputTable(SeriesOptions):
    column: str | None = None
    between: Literal["linear", "steps"] = "linear"
    dated: Literal["start", "end"] | None = None
    times: Any = None
    values: Any = None


@dataclass(frozen=True)
class Input:
    """Values at rising times, which are day numbers if it `is_dated`. The first and the last hold beyond them."""

    times: tuple[float, ...]
    values: tuple[Any, ...]  # a number or a formula for each time or, in a looped model, those of each entry
    between: str
    is_dated: bool = False

    def from_day(self, start: float, days_in_unit: float) -> Input:
        times = tuple((day - start) / days_in_unit for day in self.times)
        return dataclasses.replace(self, times=times, is_dated=False)

    @cached_property
    def formulas(self) -> list[Expr]:
        """The values that are expressions of parameters."""
        rows = self.values if isinstance(self.values[0], tuple) else [self.values]
        return list(dict.fromkeys(value for row in rows for value in row if isinstance(value, Expr)))

    def _mapped(self, new: Callable[[Any], Any]) -> tuple[Any, ...]:
        return tuple(tuple(map(new, x)) if isinstance(x, tuple) else new(x) for x in self.values)

    def substituted(self, values: Mapping[str, Expr]) -> Input:
        new = dict(zip(self.formulas, put_in(self.formulas, values), strict=True))
        return dataclasses.replace(self, values=self._mapped(lambda x: new.get(x, x))) if new else self

    @cached_property
    def _tables(self) -> dict[Expr, np.ndarray]:
        """The values as a sum of tables, each times a factor, with a row for each entry."""
        numbers = self._mapped(lambda x: 0.0 if isinstance(x, Expr) else x) if self.formulas else self.values
        tables = {ONE: np.atleast_2d(numbers)}
        for formula in self.formulas:
            tables[formula] = tables.get(formula, 0) + np.atleast_2d(self._mapped(partial(operator.is_, formula))) * 1.0
        return tables

    @cached_property
    def knots(self) -> np.ndarray:
        """The times at which the value jumps or bends."""
        times, values = np.array(self.times), np.vstack(list(self._tables.values()))
        if self.between == "steps":
            return np.asarray(times[np.diff(values, prepend=values[:, :1]).any(axis=0)])
        return np.asarray(times[np.diff(np.diff(values) / np.diff(times), prepend=0, append=0).any(axis=0)])

    def _passed(self, since: Expr) -> Expr:
        """How many of the times are not after `since`."""
        times, count = np.append(self.times, np.inf), len(self.times)
        spacing = (times[-2] - times[0]) / max(count - 1, 1)
        if count > 4 and np.abs(times[:-1] - times[0] - spacing * np.arange(count)).max() < spacing / 4:
            nearest = smaller(number(count - 1), larger(ZERO, floor((since - times[0]) * (1 / spacing) + 0.5)))
            return nearest + (lookup(times, nearest) <= since)
        passed = ZERO
        for stride in reversed([2**power for power in range(count.bit_length())]):  # a binary search
            passed = where(lookup(times, passed + (stride - 1)) <= since, passed + stride, passed)
        return passed

    def value(self, since: Expr, time: Expr) -> Expr:
        """At a time with no knot between `since` and it."""
        times, tables = np.array(self.times), self._tables
        if not len(self.knots):
            return total(factor * constant(values[:, 0]) for factor, values in tables.items())
        passed = self._passed(since)
        place = passed + constant(np.arange(len(tables[ONE])) * (len(times) + 1))  # each entry has its own stretch

        def looked_up(column: Callable[[np.ndarray], np.ndarray]) -> Expr:
            return folded(total(factor * lookup(column(values).ravel(), place) for factor, values in tables.items()))

        level = looked_up(lambda values: np.hstack([values[:, :1], values]))
        if self.between == "steps":
            return level
        slope = looked_up(lambda values: np.pad(np.diff(values) / np.diff(times), [(0, 0), (1, 1)]))
        return folded(level + slope * (time - lookup(np.append(times[0], times), passed)))

    def next_knot(self, since: Expr) -> Expr:
        following = np.append(self.knots, np.inf)[np.searchsorted(self.knots, np.append(self.times, np.inf))]
        return lookup(following, self._passed(since))


def read_inputs(
    words: Vocabulary, raw: Entries, names: Sequence[str], time_unit: str
) -> tuple[dict[str, Input], dict[str, Any]]:
    """The inputs of the declared `names`, and the table as a document keeps it: with any file written in."""
    check, before = words.check, words.check.count
    series, document = {}, {}
    for (place, key), (text, entry) in zip(words.keys("inputs", raw), raw.items(), strict=False):
        problems, table = check.count, check.table(place, _InputTable, entry)
        try:
            if check.count == problems:
                times, values = _read(words, place, key, table, time_unit)
                series[text] = _inputs(times, _parsed(words, place, values), table.between, len(key.indices))
                stamps = [calendar.written(time) if isinstance(time, datetime) else time for time in times]
                document[text] = {"times": stamps, "values": values, "between": table.between}
        except SweepError as error:
            check.add(place, str(error))
    entries = words.entries("inputs", series, names)[0]
    if check.count == before:
        words.require_all("inputs", entries, names)
    found = {name: _joined(words, x) if isinstance(x, ArrayEntry) else x.value for name, x in entries.items()}
    return found, document


def _joined(words: Vocabulary, entry: ArrayEntry) -> Input:
    """One input for all the entries of a name, at all their times."""
    each = np.full(len(entry.is_given), np.ravel(entry.value)[0])
    for piece in entry.pieces:
        is_shared = isinstance(piece.line.value, Input)
        each[piece.places] = piece.line.value if is_shared else np.ravel(piece.line.value)[piece.domain.numbers]
    first, times = each[0], sorted({time for own in {id(x.times): x.times for x in each}.values() for time in own})
    if all(series is first for series in each):
        return first  # type: ignore[no-any-return]
    if len({(series.between, series.is_dated) for series in each}) > 1:
        words.check.add(entry.key, "in a model this large, its lines need the same `between`, and all dates or none.")
    if any(series.formulas and len(series.times) < len(times) for series in each):
        words.check.add(entry.key, "in a model this large, lines with formulas need all the times of the others.")
        return first  # type: ignore[no-any-return]
    if len(each) * len(times) > limits.INPUT_VALUES:
        words.check.refuse_size(entry.key, f"more than the limit of {limits.INPUT_VALUES:,} values. Thin it out.")
    rows = (
        x.values
        if len(x.times) == len(times)
        else values_at(dict(zip(x.times, x.values, strict=True)), times, x.between)
        for x in each
    )
    return dataclasses.replace(first, times=tuple(times), values=tuple(map(tuple, rows)))


def _inputs(times: Times, values: list[Any], between: str, depth: int) -> Any:
    """An input for each series in nested lists."""
    if depth and isinstance(values[0], list):
        return [_inputs(times, row, between, depth - 1) for row in values]
    numbers = tuple(calendar.day_number(time) if isinstance(time, datetime) else time for time in times)
    return Input(numbers, tuple(values), between, isinstance(times[0], datetime))


def _read(words: Vocabulary, place: str, key: Key, table: _InputTable, time_unit: str) -> tuple[Times, list[Any]]:
    if (table.file is None) == (table.times is None) or (table.times is None) != (table.values is None):
        raise SweepError('needs file = "data.csv" and column = "name", or else times = […] and values = […].')
    groups = list(key.indices.values())
    if table.file is not None:
        return _from_file(words, key.name, table, groups, time_unit)
    times = [calendar.as_date(time) or _number("times", time) for time in _listed("times", table.times)]
    if len({type(time) for time in times}) > 1:
        raise SweepError("times has both dates and numbers. Use one kind.")
    if fault := _disorder(times):  # type: ignore[arg-type]
        raise SweepError(f"times: {fault[1]}")
    is_shared = not isinstance(table.values, Mapping) and not any(is_many(x) for x in _listed("values", table.values))
    steps = [] if is_shared else groups
    ticks = Group("times", tuple(range(1, len(times) + 1)))
    try:
        values = written_out(
            words.check,
            place,
            table.values if steps else _listed("values", table.values),
            [*steps, ticks],
            words.folder,
        )
    except SweepError as error:
        raise SweepError(f"values {error}".replace("labels. Give", "entries. Give")) from None
    return _beginnings(times) if table.dated == "end" else times, _numbers(values)  # type: ignore[return-value]


def _beginnings(ends: list[Any]) -> list[Any]:
    """Of the periods that end at some rising times."""
    if isinstance(ends[0], datetime):
        return periods.first_days(ends)
    length = min((later - earlier for earlier, later in itertools.pairwise(ends)), default=0)
    return [end - length for end in ends]


def _listed(key: str, items: Any) -> list[Any]:
    if not isinstance(items, list | tuple | range) and not (hasattr(items, "__array__") and np.ndim(items)):
        raise SweepError(f"{key} must be a list, not {quote(items)}.")
    if not 1 <= len(items) <= limits.KNOTS:
        raise SweepError(f"{key} needs from 1 to the limit of {limits.KNOTS:,} entries.")
    return list(items)


def _number(key: str, item: Any) -> float:
    try:
        return to_number(item)
    except SweepError as error:
        raise SweepError(f"{key}: {quote(item)} {error}") from None


def _numbers(values: Any) -> Any:
    """Text with a name in it is kept, as a formula."""
    if isinstance(values, list):
        return list(map(_numbers, values))
    try:
        return _number("values", values)
    except SweepError:
        if isinstance(values, str) and re.search(r"[^\W\d]", values):
            return values
        raise


def _parsed(words: Vocabulary, place: str, values: list[Any]) -> list[Any]:
    texts = dict.fromkeys(x for x in np.array(values, object).flat if isinstance(x, str))
    if len(texts) > limits.FORMULA_KNOTS:
        raise SweepError(f"more than the limit of {limits.FORMULA_KNOTS} different formulas. Use fewer times.")
    formulas = {text: _formula(words, f"{place}.values", text) for text in texts}

    def swapped(item: Any) -> Any:
        return list(map(swapped, item)) if isinstance(item, list) else formulas.get(item, item)

    return list(map(swapped, values)) if formulas else values


def _formula(words: Vocabulary, place: str, text: str) -> Expr:
    formula = words.check.expression(place, text, words.scope)
    if others := sorted(name for name in formula.names if words.tables.get(base_of(name)) != "parameters"):
        raise SweepError(f"values: {quote(text)} may use only parameters, and {others[0]} is none.")
    return put_in([formula], words.scope.from_arrays(formula.names))[0] if words.is_looped else formula


def _disorder(times: Sequence[Any]) -> tuple[int, str] | None:
    for place, (earlier, later) in enumerate(itertools.pairwise(times), 1):
        if not earlier < later:
            a, b = (calendar.written(x) if isinstance(x, datetime) else f"{x:g}" for x in (earlier, later))
            if earlier == later:
                return place, f'the time {b} is repeated. Keep one; for a jump, use between = "steps".'
            return place, f"the time {b} comes after {a}. Sort the times into rising order."
    return None


def _from_file(
    words: Vocabulary, name: str, options: _InputTable, groups: Sequence[Group], time_unit: str
) -> tuple[Times, list[Any]]:
    """With a group, the file has a column for each label, or one of labels, or one series for them all."""
    labels = [str(label) for group in groups for label in (group.name, *group.labels)]
    labels += [f"{options.column or name}[{label}]" for group in groups for label in group.labels]
    others = labels if options.column or labels else None
    table, time_column = read_series(options.source(words.folder), options, [options.column or name], others)
    if len(groups) > 1:
        raise SweepError("a file can give an input with one group. Give values = […] for more.")
    parts = _parts_by_label(table, groups[0], time_column, options.column or name) if groups else []
    series = [
        _series(part, time_column, column, options, time_unit)
        for part, column in parts or [(table, _column(table, time_column, options, name))]
    ]
    times = sorted({time for each in series for time in each})
    if len(times) > limits.KNOTS:
        raise SweepError(f"{table.path}: more than the limit of {limits.KNOTS:,} times. Thin it out.")
    values = [values_at(each, times, options.between) for each in series]
    return times, values if parts else values[0]


def _column(table: Table, time_column: TimeColumn, options: _InputTable, name: str) -> int:
    others = [place for place, title in enumerate(table.header) if title and place not in time_column.columns]
    return others[0] if len(others) == 1 and options.column is None else table.find(options.column or name)


def _parts_by_label(table: Table, group: Group, time_column: TimeColumn, column: str) -> list[tuple[Table, int]]:
    """For each label, its rows and its column. Empty if the table does not name the labels."""
    matcher, size = Matcher(group), len(group.labels)
    if match_name(group.name, table.header):
        place = table.find(group.name)
        rows: list[list[Any]] = [[] for _ in range(size)]
        for line, cells in table.rows:
            if (found := matcher(cells[place])) is None:
                table.fail(line, place, f"{quote(cells[place])} is not a label of {group.name}. Correct it.")
            rows[found].append((line, cells))
        others = [k for k, title in enumerate(table.header) if title and k not in (*time_column.columns, place)]
        values = others[0] if len(others) == 1 else table.find(column)
        parts = {k: (dataclasses.replace(table, rows=own), values) for k, own in enumerate(rows) if own}
    else:
        entries = {k: x[len(column) + 1 : -1] for k, x in enumerate(table.header) if x.startswith(f"{column}[")}
        titles = entries or dict(enumerate(table.header))
        parts = {found: (table, k) for k, title in titles.items() if (found := matcher(title)) is not None}
    if parts and (missing := [label for place, label in enumerate(group.labels) if place not in parts]):
        raise SweepError(f"{table.path}: there are no values for {group.name} {quote(missing[0])}. Add them.")
    return [parts[place] for place in sorted(parts)]


def _series(
    table: Table, time_column: TimeColumn, column: int, options: _InputTable, time_unit: str
) -> dict[Any, float]:
    """The values by time, without the gaps. That of a whole week or month stands at its first day."""
    times, values = read_times(table, time_column, options), table.numbers(column)
    found: Any = times.values
    if isinstance(found, np.ndarray):
        for line, _ in itertools.compress(table.rows, np.isnan(found)):
            table.fail(line, time_column.column, "the time is missing. Give each row its own.")
        found = calendar.converted(found, times.unit, time_unit).tolist()
    require_one_place(table, time_column, found, [column])
    is_newest_first = len(found) > 2 and not _disorder(found[::-1])
    if not is_newest_first and (fault := _disorder(found)):
        table.fail(table.rows[fault[0]][0], time_column.column, fault[1])
    ends = sorted(found)
    moved = dict(zip(ends, _beginnings(ends), strict=True))
    if options.dated == "end" and not times.period:
        found = [moved[time] for time in found]
    elif times.dated == "end" and not options.dated and options.between == "steps" and moved[ends[0]] != ends[0]:
        warn(
            f"{table.path}: {times.wording} seems to give the last day of each period, but each value is taken to hold "
            'from its date on. For it to hold up to its date, set dated = "end"; dated = "start" keeps it as it is.'
        )
    if (gaps := np.isnan(values)).all():
        table.fail(table.rows[0][0], column, "the column has no values. Choose another.")
    if gaps.any():
        first = f"{table.path}, line {table.rows[int(gaps.argmax())][0]}, column {quote(table.header[column])}"
        message = f"{first}: {gaps.sum()} of the values are missing, and are filled in from those beside them."
        warn(message)
    return dict(sorted((time, value) for time, value, gap in zip(found, values.tolist(), gaps, strict=True) if not gap))


def values_at(series: Mapping[Any, float], times: Sequence[Any], between: str) -> list[float]:
    """A series at further times, where another label has values."""
    own, wanted = ([calendar.day_number(x) if isinstance(x, datetime) else x for x in each] for each in (series, times))
    values = np.array(list(series.values()))
    if between == "steps":
        return list(values[np.maximum(np.searchsorted(own, wanted, "right") - 1, 0)].tolist())
    return list(np.interp(wanted, own, values).tolist())
