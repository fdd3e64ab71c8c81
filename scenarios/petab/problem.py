"""A PEtab problem as runs of one model and formulas over them, all in terms of the estimated parameters."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from scenarios import limits
from scenarios.errors import SweepError, nearest, quote
from scenarios.language.expr import TIME, Expr, names_in, number, put_in, symbol
from scenarios.language.fields import to_number
from scenarios.language.unroll import expr_of
from scenarios.petab.files import Row, as_number, read_files
from scenarios.petab.model import SbmlModel
from scenarios.petab.parameters import SCALES, Estimated, in_scale, is_estimated, read_estimated
from scenarios.scenario import Draft

_NAME = re.compile(r"(?<![\w.])[A-Za-z_]\w*\b(?!\s*\()", re.ASCII)
_PLACEHOLDERS = {"observableParameter": "observableParameters", "noiseParameter": "noiseParameters"}
_LABELS = "conditionId", "conditionName"
_BEFORE, _DURING = "preequilibrationConditionId", "simulationConditionId"


@dataclass(frozen=True)
class Experiment:
    """A condition, perhaps after another has come to rest. Its inputs are the model's parameters and starts."""

    label: str
    inputs: Mapping[str, Expr]
    before: str | None  # the id of that other
    carried: Mapping[str, str]  # the inputs that are instead the steady value of a state


@dataclass(frozen=True, eq=False)
class Measured:
    """The measurements that share an observable, an experiment and their formulas.

    Those name estimated parameters, the model's quantities, t, and the `numbers` that differ from row to row.
    """

    observable: str
    experiment: int
    times: np.ndarray
    values: np.ndarray
    scale: str
    is_laplace: bool
    mean: Expr  # in that scale
    noise: Expr
    numbers: Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Problem:
    source: str
    draft: Draft  # without the inputs
    estimated: list[Estimated]
    experiments: list[Experiment]
    preequilibrations: dict[str, Mapping[str, Expr]]  # the inputs of each, by its id
    measured: list[Measured]
    recorded: list[str]  # the model's quantities that the formulas name
    notes: list[str]


def read_problem(path: Path, held: Mapping[str, Any]) -> Problem:
    """`held` has values for some rows of the parameter table, which are then not estimated."""
    reader = _Reader(path, held)
    rows: dict[tuple[Any, ...], list[Row]] = {}
    for row in reader.files.measurements:
        rows.setdefault(reader.kind_of(row), []).append(row)
    if not rows:
        raise SweepError(f"{path}: the measurement table has no rows.")
    pairs = list(dict.fromkeys(kind[:2] for kind in rows))
    if len(pairs) > limits.EXPERIMENTS or len(reader.estimated) > limits.GRADIENTS:
        raise SweepError(
            f"{path}: its {len(pairs):,} experiments and {len(reader.estimated):,} unknowns pass the limits "
            f"of {limits.EXPERIMENTS:,} and {limits.GRADIENTS}. Hold some parameters with --set, or split it."
        )
    measured = [reader.measured(own, pairs.index(kind[:2]), reader.given_in(*kind[:2])) for kind, own in rows.items()]
    model, starts = reader.sbml.model, dict[str, str]()
    if befores := list(dict.fromkeys(before for before, _ in pairs if before)):
        if model.changes:
            raise SweepError(f"{path}: pre-equilibration of a model with events is not supported.")
        starts = {state: reader.sbml.fresh_name(f"{state}_from") for state in model.compartments}
    experiments = [reader.experiment(before, during, starts) for before, during in pairs]
    preequilibrations = {before: reader.experiment(None, before, starts).inputs for before in befores}
    named = names_in(expr for each in measured for expr in (each.mean, each.noise))
    recorded = [name for name in (*model.variables, *model.parameters) if name in named]
    document = {"model": model, "parameters": dict.fromkeys(starts.values(), 0), "initial": starts}
    draft = Draft(document | {"outputs": {"trajectories": [], "summaries": []}}, str(path))
    return Problem(str(path), draft, reader.estimated, experiments, preequilibrations, measured, recorded, reader.notes)


class _Reader:
    def __init__(self, path: Path, held: Mapping[str, Any]) -> None:
        self.files = files = read_files(path)
        self.columns = list(
            dict.fromkeys(x for row in files.conditions.values() for x in row.cells if x not in _LABELS)
        )
        self.sbml = SbmlModel(files.model, {*files.parameters, *self.columns})
        self.estimated, self.table, self.notes = list[Estimated](), dict[str, Expr](), list(self.sbml.notes)
        for id in (id for id in held if id not in files.parameters):
            raise SweepError(f"{path}: set: {quote(id)} is not in the parameter table. {nearest(id, files.parameters)}")
        for id, row in files.parameters.items():
            self._require_settable(row, "parameterId", id)
            if id in self.columns:
                row.fail("parameterId", f"{id} is a column of the condition table too. Keep one.")
            self.table[id] = self._parameter(row, held.get(id))
        formulas = " ".join(x for row in files.observables.values() for x in row.cells.values())
        for row in files.conditions.values():
            for id in (id for id in row.cells if id not in _LABELS):
                self._require_settable(row, id, id)
                if id not in self.sbml.names and id not in _NAME.findall(formulas):
                    row.fail(id, f"neither the model nor a formula has that id. {nearest(id, self.sbml.names)}")
        if any("initializationPriorType" in row.cells for row in files.parameters.values()):
            self.notes.append("The initialization priors are not used: the starts cover all that the bounds allow.")

    def _require_settable(self, row: Row, column: str, id: str) -> None:
        if id in self.sbml.names and id not in self.sbml.levers:
            row.fail(column, f"an assignment rule of the model gives {id} its value, so a table cannot. Remove one.")

    def _parameter(self, row: Row, held: Any) -> Expr:
        if held is not None:
            try:
                return number(to_number(held))
            except SweepError as error:
                raise SweepError(f"set: {row.text('parameterId')}: {quote(held)} {error}") from None
        if not is_estimated(row):
            return number(row.finite("nominalValue"))
        if (each := read_estimated(row)).low == each.high:
            return number(each.low)
        self.estimated.append(each)
        return each.symbol

    def _value(self, row: Row, column: str, text: str) -> Expr:
        """A number, or the id of a row of the parameter table."""
        if (value := as_number(text)) is not None and math.isfinite(value):
            return number(value)
        if text in self.table:
            return self.table[text]
        if not self.sbml.is_constant(name := self.sbml.names.get(text, "")) or text in self.columns:
            row.fail(column, f"{quote(text)} is no number, and not in the parameter table. {nearest(text, self.table)}")
        return self.sbml.parameters_under(self.table)[name]

    def kind_of(self, row: Row) -> tuple[Any, ...]:
        """What the measurements have in common that share their formulas."""
        known = {_BEFORE: self.files.conditions, _DURING: self.files.conditions, "observableId": self.files.observables}
        for column, ids in known.items():
            if (column != _BEFORE or column in row.cells) and row.text(column) not in ids:
                row.fail(column, f"{quote(row.text(column))} is not in its table. {nearest(row.text(column), ids)}")
        overrides = (
            tuple(x if as_number(x) is None else "" for x in _parts(row, key)) for key in _PLACEHOLDERS.values()
        )
        return row.cells.get(_BEFORE), row.text(_DURING), row.text("observableId"), *overrides

    def _stated(self, condition: str | None) -> dict[str, Expr]:
        row = self.files.conditions.get(condition or "")
        return {id: self._value(row, id, x) for id, x in row.cells.items() if id not in _LABELS} if row else {}

    def given_in(self, before: str | None, during: str) -> dict[str, Expr]:
        """By id. A species that nothing changes keeps the value that it was given before."""
        constant = self.sbml.species - self.sbml.states.keys()
        given = self.table | {id: x for id, x in self._stated(before).items() if id in constant} | self._stated(during)
        carried = self.sbml.states if before else {}
        for id in sorted(self.sbml.valueless - given.keys() - carried.keys()):
            self.files.conditions[during].fail(id, f"the model gives {id} no value either. Fill it in.")
        return given

    def experiment(self, before: str | None, during: str, starts: Mapping[str, str]) -> Experiment:
        """`starts` has the parameter that each state starts at, if any condition follows another."""
        sbml, given = self.sbml, self.given_in(before, during)
        values = sbml.parameters_under(given)
        inputs = {sbml.levers[id]: values[sbml.levers[id]] for id in (*self.table, *self.columns) if id in sbml.levers}
        inputs |= {name: put_in([sbml.model.initial[state]], values)[0] for state, name in starts.items()}
        reset = {sbml.states.get(id) for id in self._stated(during)}
        carried = {name: state for state, name in starts.items() if before and state not in reset}
        return Experiment(f"{during} after {before}" if before else during, inputs, before, carried)

    def measured(self, rows: list[Row], experiment: int, given: Mapping[str, Expr]) -> Measured:
        id = rows[0].text("observableId")
        observable, numbers, placeholders = self.files.observables[id], {}, {}
        formulas = f"{observable.text('observableFormula')} {observable.text('noiseFormula')}"
        for prefix, column in _PLACEHOLDERS.items():
            used = re.findall(rf"\b{prefix}(\d+)_{re.escape(id)}\b", formulas)
            if len(texts := _parts(rows[0], column)) != max(map(int, used), default=0):
                rows[0].fail(
                    column,
                    f"it has {len(texts)} values, for {len(set(used))} placeholders in {id}. Match them.",
                )
            for place, text in enumerate(texts):
                name = f"{prefix}{place + 1}_{id}"
                if as_number(text) is None:
                    placeholders[name] = self._value(rows[0], column, text)
                else:
                    numbers[f"@{name}"] = np.array([float(_parts(row, column)[place]) for row in rows])
                    placeholders[name] = symbol(f"@{name}")
        meaning = self._meaning(given, placeholders)
        mean = _formula(observable, "observableFormula", meaning)
        noise = _formula(observable, "noiseFormula", lambda name: mean if name == id else meaning(name))
        scale = observable.choice("observableTransformation", SCALES)
        for row in rows:
            if row.number("time") < 0:
                row.fail("time", "a time before 0 is not supported.")
            if row.finite("measurement") <= 0 and scale != "lin":
                row.fail("measurement", f"it must be above 0, since {id} is compared in a {scale} scale.")
        times, values = (np.array([row.number(column) for row in rows]) for column in ("time", "measurement"))
        is_laplace = observable.choice("noiseDistribution", ("normal", "laplace")) == "laplace"
        return Measured(id, experiment, times, values, scale, is_laplace, in_scale(scale, mean), noise, numbers)

    def _meaning(self, given: Mapping[str, Expr], placeholders: Mapping[str, Expr]) -> Callable[[str], Expr]:
        sbml, values = self.sbml, self.sbml.parameters_under(given)
        others = {"time": TIME, "t": TIME, "pi": number(math.pi), **given, **placeholders}

        def meaning(id: str) -> Expr:
            if (name := sbml.names.get(id)) is not None:
                return values[name] if sbml.is_constant(name) else symbol(name)
            if id not in others:
                raise SweepError(
                    f"{quote(id)} is in neither the model nor a table. {nearest(id, [*sbml.names, *others])}"
                )
            return others[id]

        return meaning


def _parts(row: Row, column: str) -> list[str]:
    return [part.strip() for part in row.cells[column].split(";")] if column in row.cells else []


def _formula(row: Row, column: str, meaning: Callable[[str], Expr]) -> Expr:
    """An id may be a word of our own language, so each is read under another name."""
    text = row.text(column)
    ids: Iterable[str] = dict.fromkeys(_NAME.findall(text))
    aliases = {id: f"x{place}" for place, id in enumerate(ids)}
    try:
        expr = expr_of(_NAME.sub(lambda match: aliases[match[0]], text))
        if not expr.names <= set(aliases.values()):
            raise SweepError("an id may have only ASCII letters, digits and underscores.")
        return put_in([expr], {alias: meaning(id) for id, alias in aliases.items()})[0]
    except SweepError as error:
        row.fail(column, f"{quote(text)}: {error}")
