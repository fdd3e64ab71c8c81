"""The one table reader: finds the header, and tells the rows of data from what stands round them."""

import dataclasses
import re
from collections.abc import Callable, Collection, Sequence

from scenarios.errors import SweepError, nearest, quote
from scenarios.tables.cells import Cell, cell_text, date_readings, is_gap, is_withheld, number_readings
from scenarios.tables.periods import is_dated, is_period
from scenarios.tables.scanning import Condition, Scan
from scenarios.tables.sheets import Row, Sheet, read_sheets
from scenarios.tables.sources import Source, TableOptions
from scenarios.tables.table import Table, loose

_HEADER_WITHIN = 50  # rows. Titles and notes above a table are seldom longer.
_VALUES_LISTED = 2000  # of a column, among which an error looks for the one that was meant
_REMARK = re.compile(
    r"(data )?(sources?|notes?|quelle|fuente|fonte|(last )?updated|as of)\b.*|[*†‡©]+.*|(grand )?totals?:?|sum:?",
    re.IGNORECASE,
)
_SENTENCE = 4  # words


def read_table(
    source: Source,
    options: TableOptions,
    expected: Collection[str],
    has_numbers: bool = True,
    needed: Callable[[Table], list[int]] | None = None,
    may_have_dates_across: bool = False,
) -> Table:
    """The table in a source. Its header is the row, under the best delimiter, that has most of the `expected` names.

    If it `has_numbers` in every row, a last row without one is a footer. Of a large table, only the columns are kept
    that `needed` picks from its first rows.
    """
    sheet, place = _header(source, options, [*expected, *options.where], may_have_dates_across)
    header_line, titles = sheet.rows[place]
    table = Table(source, list(map(cell_text, titles)), sheet.rows[place + 1 :], sheet, options)
    table = dataclasses.replace(table, rows=[row for row in table.rows if row[1] != titles])
    conditions = [Condition(table.find(name), value) for name, value in options.where.items()]
    if sheet.is_head:
        scan = Scan(source, options, sheet, header_line, len(titles), sheet.guessed_encoding)
        table = _scanned(table, scan, conditions, needed)
    elif conditions:
        table = _meeting(table, conditions)
    if conditions:
        wording = " and ".join(
            f"{name} is {quote(each.text)}" for name, each in zip(options.where, conditions, strict=True)
        )
        table = table.noting(f"{source}: only the rows where {wording} were read.")
    return _padded(_without_remarks(table, has_numbers))


def _header(source: Source, options: TableOptions, expected: Collection[str], dates_count: bool) -> tuple[Sheet, int]:
    wanted = set(map(loose, expected))

    def likeness(cells: list[Cell]) -> tuple[int, int]:
        words = [cell for cell in cells if isinstance(cell, str) and cell and not number_readings(cell)]
        # Dates in a row of data are few, and have a header above them that is at least as good.
        is_across = dates_count and len(cells) > 2 and all(map(is_dated, cells[-3:-1]))
        named = sum(loose(word) in wanted or (dates_count and _is_time_title(word)) for word in words)
        return max(named, is_across), len(words) + is_across * sum(not isinstance(c, str | float) for c in cells)

    candidates = [
        (likeness(cells), sheet, place)
        for sheet in read_sheets(source, options, head_will_do=True)
        for place, (_, cells) in enumerate(sheet.rows[:_HEADER_WITHIN])
        # Splitting on spaces would find a header in any title that mentions a column.
        if sheet.delimiter != " " or all(len(row) == len(cells) for _, row in sheet.rows[place:])
    ]
    if not candidates:
        raise SweepError(f"{source}: the file is empty. It needs a header and at least one row.")
    # Of equally good splits, one with no row wider than its header: a single column may have decimal commas.
    best, sheet, place = max(candidates, key=lambda found: (found[0], _fits(*found[1:]) if found[0][0] else False))
    if not best[0]:
        raise SweepError(f"{source}: no header row was found. It should name columns such as {list(expected)[:8]}.")
    rivals = list(dict.fromkeys(other.name for score, other, _ in candidates if score[0] == best[0]))
    if len(rivals) > 1:
        raise SweepError(f'{source}: the sheets {rivals} all fit. Choose one with sheet = "…" (--sheet).')
    return sheet, place


def _is_time_title(word: str) -> bool:
    return bool(re.fullmatch(r"date_?[a-z]+|[a-z]+_date|week|month|year", loose(word)))


def _fits(sheet: Sheet, place: int) -> bool:
    return all(len(cells) <= len(sheet.rows[place][1]) for _, cells in sheet.rows[place : place + _HEADER_WITHIN])


def _meeting(table: Table, conditions: Sequence[Condition]) -> Table:
    rows = [row for row in table.rows if all(condition(row[1]) for condition in conditions)]
    if not rows:
        cells = [[*cells, *[""] * len(table.header)] for _, cells in table.rows]
        _refuse(table, conditions, lambda column: list(dict.fromkeys(cell_text(row[column]) for row in cells)))
    return dataclasses.replace(table, rows=rows)


def _scanned(
    head: Table, scan: Scan, conditions: Sequence[Condition], needed: Callable[[Table], list[int]] | None
) -> Table:
    every = range(len(head.header))
    columns = sorted({0, *(needed(_filled_out(head)) if needed else every), *(each.column for each in conditions)})
    header = [head.header[k] for k in columns]
    rows = [row for row in scan.rows(columns, conditions) if row[1] != header]
    if conditions and not rows:
        _refuse(head, conditions, lambda column: scan.values_in(column, _VALUES_LISTED))
    sheet = dataclasses.replace(head.sheet, guessed_encoding=scan.is_encoding_guessed)
    unread = tuple(head.header[k] for k in sorted({*every} - {*columns}))
    return dataclasses.replace(head, header=header, rows=rows, sheet=sheet, unread=unread)


def _refuse(table: Table, conditions: Sequence[Condition], values_in: Callable[[int], list[str]]) -> None:
    for condition in conditions:
        values = values_in(condition.column)
        if not any(condition([value] * len(table.header)) for value in values):
            fix = nearest(condition.text, filter(None, values))
            if table.sheet.guessed_encoding and not condition.text.isascii():
                fix += ' The file is not UTF-8: name its code page, as in encoding = "cp1250" (--encoding).'
            column = quote(table.header[condition.column])
            raise SweepError(f"{table.path}: where: no row has {quote(condition.text)} in the column {column}. {fix}")
    raise SweepError(f"{table.path}: where: each value is in some row, but no row has them all. Leave one out.")


def _width(table: Table) -> int:
    return max(place for place, title in enumerate(table.header, 1) if title)


def _without_remarks(table: Table, has_numbers: bool) -> Table:
    comments = [row for row in table.rows if _is_comment(row[1], has_numbers)]
    table = table.without(comments, "a comment", is_warning=False)
    footers: list[Row] = []
    for row in reversed(table.rows[1:] if _width(table) > 1 else []):
        if not _is_footer(row[1], has_numbers, table.sheet):
            break
        footers.insert(0, row)
    for row in footers:
        table = table.without([row], "a footer")
    return table


def _is_comment(cells: list[Cell], has_numbers: bool) -> bool:
    """Where a row need have no number, "#1" is a name."""
    is_marked = re.match("#" if has_numbers or len(cells) == 1 else r"#(?!\w)", str(cells[0]))
    return bool(is_marked) and not is_gap(cells[0]) and not any(map(number_readings, cells[1:]))


def _is_footer(cells: list[Cell], has_numbers: bool, sheet: Sheet) -> bool:
    first, *others = (cell for cell in cells if cell != "")
    if not isinstance(first, str) or number_readings(first) or is_dated(first):
        return False
    if has_numbers:
        has_data = any(number_readings(cell) or is_dated(cell) for cell in others)
        is_source = re.match(r"[\w ]+:|[*†‡©]", first)
        return not has_data or (bool(_REMARK.fullmatch(first)) and bool(is_source or not any(map(is_dated, others))))
    is_alone = len(cells) == 1 and sheet.delimiter and len(first.split()) >= _SENTENCE
    return bool(is_alone or (_REMARK.fullmatch(first) and re.fullmatch(r".*:.*|[*†‡©].*|(?i:.*totals?|sum)", first)))


def _filled_out(table: Table) -> Table:
    width = len(table.header)
    rows = [row if len(row[1]) >= width else (row[0], [*row[1], *[""] * (width - len(row[1]))]) for row in table.rows]
    return dataclasses.replace(table, rows=rows)


def _padded(table: Table) -> Table:
    width = _width(table)
    for line, cells in table.rows:
        if len(cells) > width and any(cell != "" for cell in cells[width:]):
            raise SweepError(
                f"{table.path}, line {line}: more cells than the header has. Name every column, and put quotes round "
                "a number that contains the delimiter."
            )
    if not table.rows:
        raise SweepError(f"{table.path}: there are no rows below the header. Add at least one.")
    return _filled_out(table)


def without_units(table: Table) -> Table:
    """Without a first row that has words, such as "people" or "%", over columns of numbers, and nothing of its own."""
    first, rest = table.rows[0][1], [cells for _, cells in table.rows[1:_HEADER_WITHIN]]

    def is_numeric(place: int) -> bool:
        return all(number_readings(row[place]) or is_gap(row[place]) or is_withheld(row[place]) for row in rest)

    has_value = any(number_readings(cell) or date_readings(cell) or is_period(cell) for cell in first)
    has_words = any(not is_gap(first[k]) and is_numeric(k) for k in range(len(table.header))) or all(map(is_gap, first))
    if rest and has_words and not has_value:
        return table.without(table.rows[:1], "a row of units", is_warning=False)
    return table
