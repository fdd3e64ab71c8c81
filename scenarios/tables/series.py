"""Tables of values over time, as agencies lay them out: long or wide, with units, totals and several places."""

import dataclasses
import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any, NoReturn

from scenarios.errors import SweepError, quote
from scenarios.tables.cells import Cell, cell_text, is_gap, names_a_total, number_readings
from scenarios.tables.periods import is_dated
from scenarios.tables.reading import read_table, without_units
from scenarios.tables.sheets import Row
from scenarios.tables.sources import Source
from scenarios.tables.table import Table, loose, match_name
from scenarios.tables.time_column import (
    TIME_COLUMNS,
    SeriesOptions,
    TimeColumn,
    find_time_column,
    is_time,
    is_titled,
    may_give_time,
)

_PLACE = re.compile(r"location|countr|region|state|province|county|area|district|city|place|territor|entity|geo")
_CODE = re.compile(r"code|(?<![a-z])(id|iso|fips)|id$")
_FEWEST_ACROSS = 3  # dates in the header, from which the table is taken to run across. Two could be a range.
_TEXT_COLUMNS = 6  # kept of a large table, to name its places by
_SHOWN = 24  # names in a message, which must stay readable


def read_series(
    source: Source, options: SeriesOptions, wanted: Sequence[str], also_expected: Collection[str] | None = ()
) -> tuple[Table, TimeColumn]:
    """A row for each time. `also_expected` names other columns in use, or is None if any column may be."""
    expected = [*wanted, *(also_expected or ()), *filter(None, [options.time]), *TIME_COLUMNS]

    def needed(head: Table) -> list[int]:
        named = [k for k, title in enumerate(head.header) if match_name(title, expected) or is_dated(title)]
        return [*named, *may_give_time(head, options), *_text_columns(head)[:_TEXT_COLUMNS]]

    table = read_table(source, options, expected, True, None if also_expected is None else needed, True)
    if sum(map(is_dated, table.header)) >= _FEWEST_ACROSS and not options.time:
        table = _transposed(table, wanted)
    table = without_units(table)
    if (time_column := find_time_column(table, options)) is None:
        raise SweepError(
            f"{table.path}: no column gives the time. Call one of them date, t, time or day, or name it with "
            'time = "…" (--time). Weeks and months need a year, unless they count from t = 0.' + table.sheet.advice
        )
    return _only_timed(table, time_column), time_column


def _is_text(cell: Cell) -> bool:
    return not (is_gap(cell) or number_readings(cell) or is_dated(cell))


def _text_columns(table: Table) -> list[int]:
    """Those that most likely name a place first."""
    places = [
        place
        for place, title in enumerate(table.header)
        if not is_dated(title)
        and (_PLACE.search(loose(title)) or any(_is_text(row[place]) for _, row in table.rows[:50]))
    ]
    return sorted(places, key=lambda place: _unlikeness(table.header[place]))


def _unlikeness(title: str) -> tuple[bool, bool]:
    return bool(_CODE.search(loose(title))), not _PLACE.search(loose(title))


def _only_timed(table: Table, time_column: TimeColumn) -> Table:
    """Without totals and notes. Any other row that has no time is an error when the times are read."""
    untimed = [row for row in table.rows if not is_time(time_column, row[1])]
    if len(untimed) == len(table.rows):
        return table
    totals = [row for row in untimed if any(map(names_a_total, row[1]))]
    is_note = [row for row in untimed if not any(map(number_readings, row[1])) and not any(map(names_a_total, row[1]))]
    return table.without(totals, "a total").without(is_note, "having neither a time nor a value")


def _transposed(table: Table, wanted: Sequence[str]) -> Table:
    """Dates across the columns. A row goes by any of its words, and the only row by any name."""
    across = [place for place, title in enumerate(table.header) if is_dated(title)]
    rows = [row for row in table.rows if not any(map(names_a_total, row[1]))] or table.rows
    chosen: dict[str, Row] = {}
    for name in wanted:
        named = [row for row in table.rows if match_name(name, [cell for cell in row[1] if isinstance(cell, str)])]
        candidates = named or rows
        if len(candidates) > 1:
            refuse_places(table, candidates, "the dates run across the columns, and there are several rows")
        if not named and len(set(wanted)) > 1:
            raise SweepError(f"{table.path}: the dates run across the columns, and no row is called {quote(name)}.")
        line, cells = chosen[name] = candidates[0]
        words = ", ".join(map(cell_text, filter(_is_text, cells[: across[0]])))
        table = table.noting(
            f"{table.path}: the dates run across the columns, and {quote(name)} is line {line} ({words})."
        )
    line = next(iter(chosen.values()))[0]
    corners = (text for text in table.header if not is_dated(text) and text not in chosen)
    otherwise = "week" if any("week" in loose(title) for title in table.header) else "date"
    title = next((text for text in corners if any(is_titled(text, word) for word in ("week", "mmwr"))), otherwise)
    body = [(line, [table.header[place], *(cells[place] for _, cells in chosen.values())]) for place in across]
    return dataclasses.replace(table, header=[title, *chosen], rows=body)  # type: ignore[arg-type]


def require_one_place(table: Table, time_column: TimeColumn, times: Sequence[Any], values: Collection[int]) -> None:
    """Refuse rows that share a time, if some column tells them apart."""
    time, count = Counter(times).most_common(1)[0]
    if count > 1:
        sharing = [row for row, own in zip(table.rows, times, strict=True) if own == time]
        when = quote(" ".join(cell_text(sharing[0][1][place]) for place in time_column.columns))
        if _telling_apart(table, sharing, {*time_column.columns, *values}):
            refuse_places(table, sharing, f"there are {count:,} rows for {when}", {*time_column.columns, *values})


def mixed_places(table: Table) -> str | None:
    """A warning about rows that have different times, but are not of one place."""
    for place in (place for place, title in enumerate(table.header) if _PLACE.search(loose(title))):
        names = list(dict.fromkeys(cell_text(row[place]) for _, row in table.rows if _is_text(row[place])))
        if len(names) > 1:
            mixed = f"rows of several values of {quote(table.header[place])} were read as one series"
            return f"{table.path}: {mixed}: {_listed(names)}. To keep one, use {_where(table.header[place], names[0])}."
    return None


def _telling_apart(table: Table, rows: Sequence[Row], others: Collection[int] = ()) -> list[int]:
    """The columns in which the rows differ, the best for choosing among them first."""
    texts = _text_columns(table)
    counts = {place: len({cells[place] for _, cells in rows}) for place in range(len(table.header))}
    keys = [k for k, count in counts.items() if count > 1 and k not in others and not is_dated(table.header[k])]
    keys = [
        place
        for place in keys
        if place in texts or re.search(r"age|sex|group|code|id$|fips", loose(table.header[place]))
    ]

    def has_blanks(place: int) -> bool:
        return any(cells[place] == "" for _, cells in rows)

    return sorted(keys, key=lambda k: (_unlikeness(table.header[k]), has_blanks(k), -counts[k]))


def refuse_places(table: Table, rows: Sequence[Row], cause: str, others: Collection[int] = ()) -> NoReturn:
    if not (keys := _telling_apart(table, rows, others)):
        raise SweepError(f"{table.path}: {cause}, which no column tells apart. Keep one.")
    title, names = table.header[keys[0]], list(dict.fromkeys(cell_text(cells[keys[0]]) for _, cells in table.rows))
    raise SweepError(
        f"{table.path}: {cause}, for several places or groups. The column {quote(title)} has {_listed(names)}. "
        f"Choose one, as with {_where(title, names[0])}."
    )


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(quote, names[:_SHOWN])) + (f" and {len(names) - _SHOWN:,} more" if len(names) > _SHOWN else "")


def _where(title: str, name: str) -> str:
    key = title if re.fullmatch(r"[\w-]+", title, re.ASCII) else quote(title)
    flag = f"{title}={name}"
    is_plain = re.fullmatch(r"[\w/=.+-]+", flag)
    return f"where = {{ {key} = {quote(name)} }} (--where {flag if is_plain else quote(flag, 200)})"
