"""The .yaml file of a PEtab problem, and the rows of its tables."""

import csv
import io
import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

from scenarios import limits
from scenarios.errors import SweepError, nearest, quote
from scenarios.tables.text import decode, read_bytes

ENDINGS = ".yaml", ".yml"
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf(inity)?)", re.IGNORECASE | re.ASCII)
_OPTIONAL = (
    "preequilibrationConditionId",
    "observableTransformation",
    "noiseDistribution",
    "objectivePriorType",
    "objectivePriorParameters",
)
_UNSUPPORTED = {"extensions": "an extension", "mapping_files": "a mapping table", "model_files": "a model but SBML"}


def as_number(text: str) -> float | None:
    return float(text) if _NUMBER.fullmatch(text) else None


@dataclass(frozen=True)
class Row:
    """A cell that is empty or NaN is left out."""

    path: Path
    line: int
    cells: dict[str, str]

    def fail(self, column: str, message: str) -> NoReturn:
        raise SweepError(f"{self.path}, line {self.line}, column {quote(column)}: {message}")

    def text(self, column: str) -> str:
        return self.cells.get(column) or self.fail(column, "it has no value. Fill it in.")

    def number(self, column: str, otherwise: float | None = None) -> float:
        if otherwise is not None and column not in self.cells:
            return otherwise
        if (value := as_number(self.text(column))) is None:
            self.fail(column, f"{quote(self.cells[column])} is not a number. Write it as 0.5 or 5e-1.")
        return value

    def finite(self, column: str) -> float:
        value = self.number(column)
        return value if math.isfinite(value) else self.fail(column, "it must be finite.")

    def choice(self, column: str, allowed: Sequence[str]) -> str:
        """The first is the default."""
        if (text := self.cells.get(column, allowed[0])) not in allowed:
            self.fail(column, f"{quote(text)} is not supported. {nearest(text, allowed)}")
        return text


@dataclass(frozen=True)
class Files:
    model: Path
    parameters: dict[str, Row]
    conditions: dict[str, Row]
    observables: dict[str, Row]
    measurements: list[Row]


def read_files(path: Path) -> Files:
    document = _yaml(path)
    version = str(document.get("format_version", "none"))
    if version.split(".")[0] != "1":
        raise SweepError(f"{path}: format_version: {quote(version)} is not supported, only version 1 of PEtab.")
    problems = document.get("problems")
    if not isinstance(problems, list) or len(problems) != 1 or not isinstance(problems[0], dict):
        raise SweepError(f"{path}: problems: it must list one problem. Several in one file are not supported.")
    keys = {**document, **problems[0]}
    for key in (key for key in _UNSUPPORTED if keys.get(key)):
        raise SweepError(f"{path}: {key}: {_UNSUPPORTED[key]} is not supported.")

    def rows(key: str, *required: str) -> list[Row]:
        return [row for each in _paths(path, keys, key) for row in _rows(each, required)]

    model, *others = _paths(path, keys, "sbml_files")
    if others:
        raise SweepError(f"{path}: sbml_files: several models in one problem are not supported.")
    return Files(
        model,
        _by_id(rows("parameter_file", "parameterId", "parameterScale", "estimate"), "parameterId"),
        _by_id(rows("condition_files", "conditionId"), "conditionId"),
        _by_id(rows("observable_files", "observableId", "observableFormula", "noiseFormula"), "observableId"),
        rows("measurement_files", "observableId", "simulationConditionId", "measurement", "time"),
    )


def _text(path: Path, limit: int) -> str:
    return decode(read_bytes(path, limit), str(path))[0]


def _yaml(path: Path) -> dict[str, Any]:
    import yaml

    try:
        document = yaml.safe_load(_text(path, limits.FILE_BYTES))
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        if isinstance(error, SweepError):
            raise
        raise SweepError(f"{path}: not valid YAML: {' '.join(str(error).split())[:200]}") from None
    if not isinstance(document, dict):
        raise SweepError(f"{path}: this is no PEtab problem. It needs format_version, parameter_file and problems.")
    return document


def _paths(path: Path, keys: dict[str, Any], key: str) -> list[Path]:
    names: Any = keys.get(key) if isinstance(keys.get(key), list) else [keys.get(key)]
    if not names or not all(isinstance(name, str) for name in names):
        raise SweepError(f"{path}: {key}: it must name a file.")
    for name in (name for name in names if "://" in name):
        raise SweepError(
            f"{path}: {key}: {quote(name)} is an address, which is never fetched. Download it, and name that."
        )
    return [path.parent / name for name in names]


def _rows(path: Path, required: Collection[str]) -> list[Row]:
    reader = csv.reader(io.StringIO(_text(path, limits.TABLE_BYTES), newline=None), delimiter="\t", strict=True)
    try:
        lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader if any(map(str.strip, cells))]
    except csv.Error as error:
        raise SweepError(f"{path}, line {reader.line_num}: it cannot be read ({error}). Check its quotes.") from None
    header = lines[0][1] if lines else []
    for column in (column for column in required if column not in header):
        raise SweepError(
            f"{path}: there is no column {quote(column)}. Its first line must name the columns, with tabs between."
        )
    for title in (title for place, title in enumerate(header) if title and title in header[:place]):
        raise SweepError(f"{path}: the column {quote(title)} comes twice. Keep one.")
    for title in (title for title in header if title not in _OPTIONAL):
        if meant := [x for x in _OPTIONAL if x.lower() in (title.lower(), f"objective{title.lower()}")]:
            raise SweepError(f"{path}: the column {quote(title)} would be ignored. Call it {quote(meant[0])}.")
    rows = []
    for line, cells in lines[1:]:
        if any(cell and not title for title, cell in zip([*header, *[""] * len(cells)], cells, strict=False)):
            raise SweepError(f"{path}, line {line}: a value stands under no title. Check its tabs.")
        pairs = zip(header, cells, strict=False)
        rows.append(Row(path, line, {title: cell for title, cell in pairs if cell.lower() not in ("", "nan")}))
    return rows


def _by_id(rows: list[Row], column: str) -> dict[str, Row]:
    found: dict[str, Row] = {}
    for row in rows:
        if found.setdefault(row.text(column), row) is not row:
            row.fail(column, f"{quote(row.text(column))} comes twice. Keep one.")
    return found
