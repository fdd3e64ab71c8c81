"""The time of each row of a table."""

from datetime import datetime

import numpy as np

from scenarios.errors import SweepError
from scenarios.tables.cells import number_readings
from scenarios.tables.table import Table, match_name

TIME_COLUMNS = ("t", "time", "day", "date")


def time_column(table: Table, name: str | None = None) -> int:
    name = name or next((name for name in ("date", *TIME_COLUMNS) if match_name(name, table.header)), None)
    if name is None:
        raise SweepError(f"{table.path}: no column gives the time. Call one of them date, t, time or day.")
    return table.find(name)


def is_in_days(table: Table, place: int) -> bool:
    return bool(match_name("day", [table.header[place]]))


def moments(table: Table, place: int) -> list[datetime] | np.ndarray:
    """Dates, or numbers with NaN for a gap."""
    is_dated = match_name("date", [table.header[place]]) or not number_readings(table.rows[0][1][place])
    return table.dates(place) if is_dated else table.numbers(place)
