"""Tables with a column for each parameter, as cases and draws come."""

from collections.abc import Callable, Mapping

import numpy as np

from scenarios.errors import SweepError, quote
from scenarios.language.fields import Texts
from scenarios.tables.cells import fraction_readings, is_gap
from scenarios.tables.sources import TableOptions
from scenarios.tables.table import Table, match_name


class ColumnsFile(TableOptions):
    ignore: Texts = []


def parameter_columns(
    table: Table, titles: Mapping[str, str], ignore: list[str], otherwise: Callable[[int], None]
) -> dict[str, np.ndarray]:
    """Each parameter's values, with NaN for an empty cell. Every other column goes to `otherwise`."""
    columns = {}
    for place, title in enumerate(table.header):
        meanings = match_name(title, titles)
        found = [name for name in meanings if titles[name] == name] or [titles[name] for name in meanings]
        if match_name(title, ignore) or all(row[place] == "" for _, row in table.rows):
            continue
        if len(found) > 1 or (found and found[0] in columns):
            raise SweepError(
                f"{table.path}: the column {quote(title)} is ambiguous. Name each parameter once, exactly."
            )
        if found:
            columns[found[0]] = _values(table, place)
        else:
            otherwise(place)
    return columns


def is_text(table: Table, place: int) -> bool:
    return not any(fraction_readings(row[place]) for _, row in table.rows)


def _values(table: Table, place: int) -> np.ndarray:
    for line, row in table.rows:
        if is_gap(row[place]) and row[place] not in ("", "-"):
            table.fail(line, place, f"{quote(row[place])} is no value. Leave it empty to keep the scenario's own.")
    return table.numbers(place, fraction_readings)
