"""A scenario: a model, the grid to sweep it over, and what to keep."""

from __future__ import annotations

import copy
import dataclasses
import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from scenarios import library, limits
from scenarios.errors import SweepError, quote
from scenarios.language.expr import Expr, names_in
from scenarios.language.fields import Checker, Entries, Schema, plain
from scenarios.language.names import canonical
from scenarios.model import display
from scenarios.model.changes import Change, read_changes
from scenarios.model.model import Model
from scenarios.model.parameters import Parameter, read_parameters, read_values
from scenarios.scenario.axes import read_sweep
from scenarios.scenario.cases import read_cases
from scenarios.scenario.grid import Axis, Grid
from scenarios.scenario.observations import Observations, read_observations
from scenarios.scenario.outputs import Outputs, OutputsTable, read_outputs
from scenarios.scenario.sampling import Sample, read_sample
from scenarios.scenario.sanity import check_numbers
from scenarios.scenario.timing import Time, read_time
from scenarios.tables.text import read_toml


class _ScenarioFile(Schema):
    title: str = ""
    description: str = ""
    model: Any = None
    parameters: Entries = {}
    set: Entries = {}
    initial: Entries = {}
    sweep: Entries = {}
    sample: Entries = {}
    cases: Entries = {}
    change: Any = ()
    time: Any = None
    outputs: Any = {}
    observations: Entries = {}


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Scenario:
    """A checked scenario. `Scenario(model=…, sweep=…)` takes the keys of a scenario file; `Scenario.load` reads one."""

    source: str
    title: str
    model: Model
    parameters: Mapping[str, Parameter]  # the model's and the scenario's own, with [set] applied
    initial: Mapping[str, Expr]
    grid: Grid
    sample: Sample | None
    changes: tuple[Change, ...]
    time: Time | None
    outputs: Outputs
    observations: Observations | None
    _document: dict[str, Any]

    def __init__(self, source: str = "scenario", folder: Path = Path(), /, **document: Any) -> None:
        check = Checker(source)
        vars(self).update(_read(check, document, folder))
        check_numbers(check, self)
        check.raise_any()

    @classmethod
    def load(cls, scenario: ScenarioLike) -> Scenario:
        """The scenario given by a built-in's name, a path or a dict. A model counts as a scenario of one point."""
        return Draft.of(scenario).checked() if not isinstance(scenario, Scenario) else scenario

    @property
    def fixed(self) -> dict[str, float]:
        """The values of the parameters that do not vary over the grid."""
        varying = self.grid.values
        return {name: parameter.value for name, parameter in self.parameters.items() if name not in varying}

    @property
    def changes_with_time(self) -> bool:
        return bool(self.changes) or "t" in names_in(self.model.equations.values())

    def values_at(self, columns: np.ndarray) -> dict[str, Any]:
        """Every parameter's value at some points of the grid."""
        return self.fixed | dict(zip(self.grid.values, columns, strict=True))

    def to_dict(self) -> dict[str, Any]:
        """The scenario as a file would hold it, with its model and tables written in."""
        return copy.deepcopy(self._document) | {"model": self.model.to_dict()}

    def _facts(self) -> list[str]:
        lines = [f"Model: {self.model.title}"]
        lines += [f"Set: {name} = {value:.10g}" for name, value in self._document["set"].items()]
        for axis in self.grid.axes:
            spans = (f"{name} from {values.min():g} to {values.max():g}" for name, values in axis.values.items())
            lines.append(f"Dimension {axis.name}: {axis.size:,} values, {', '.join(spans)}")
        lines += display.change_lines(self._document)
        if self.time:
            how = "" if self.time.step or self.time.method == "auto" else f", method {self.time.method}"
            lines.append(f"Time: 0 to {self.time.end:g}, step {self.time.step or 'auto'}{how}")
            lines.append(f"Trajectories: {', '.join(self.outputs.trajectories) or 'none'}")
            lines.append(f"Summaries: {', '.join(self.outputs.summaries) or 'none'}")
        return lines

    def __repr__(self) -> str:
        parts = (self.title, self._document.get("description", "").strip(), "\n".join(self._facts()))
        return "\n\n".join(filter(None, parts))

    def _repr_html_(self) -> str:
        return display.html_section(self.title, display.html_lines(self._facts()))


ScenarioLike = Scenario | Model | str | os.PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True)
class Draft:
    """A scenario's document before it is checked, so that flags and arguments can amend it first."""

    document: Mapping[str, Any]
    source: str = "scenario"
    folder: Path = Path()

    @classmethod
    def of(cls, scenario: ScenarioLike) -> Draft:
        if isinstance(scenario, Scenario):
            return cls(scenario.to_dict() | {"model": scenario.model}, scenario.source)
        if isinstance(scenario, Model):
            return cls({"model": scenario}, scenario.source)
        if isinstance(scenario, Mapping):
            draft = cls({str(key): value for key, value in scenario.items()})
        elif isinstance(scenario, str | os.PathLike):
            path = library.locate(scenario, ("models", "scenarios"))
            draft = cls(read_toml(path), library.shown(path), path.parent)
        else:
            raise SweepError(f"{quote(scenario)} is not a scenario. Give a built-in's name, a path or a dict.")
        if "model" not in draft.document and draft.document.keys() & {"equations", "infected", "definitions"}:
            return cls.of(Model("model" if draft.source == "scenario" else draft.source, **draft.document))
        return draft

    def table(self, key: str) -> dict[str, Any]:
        entries = self.document.get(key) or {}
        if not isinstance(entries, Mapping):
            raise SweepError(f"{self.source}: {key}: must be a table, not {quote(entries)}.")
        return dict(entries)

    def replacing(self, **tables: Any) -> Draft:
        """With whole tables replaced, or removed by None."""
        return dataclasses.replace(self, document={**self.document, **tables})

    def amended(self, key: str, entries: Mapping[str, Any] | None) -> Draft:
        """With entries added to one table. A parameter that is set, swept or sampled leaves the other two tables."""
        if not entries:
            return self
        if not isinstance(entries, Mapping):
            raise SweepError(f"{key}: {quote(entries)} must be a dict from names to values.")
        added = {canonical(str(name)): value for name, value in entries.items()}
        tables = {}
        for other in ("set", "sweep", "sample") if key in ("set", "sweep", "sample") else (key,):
            table = {canonical(str(name)): value for name, value in self.table(other).items()}
            tables[other] = table | added if other == key else {n: v for n, v in table.items() if n not in added}
        if not any(isinstance(entry, Mapping) for entry in tables.get("sample", {"": {}}).values()):
            tables["sample"] = {}
        return self.replacing(**tables)

    def checked(self) -> Scenario:
        return Scenario(self.source, self.folder, **self.document)


def _read(check: Checker, document: dict[str, Any], folder: Path) -> dict[str, Any]:
    file = check.table("", _ScenarioFile, document)
    wanted = check.table("outputs", OutputsTable, file.outputs)
    time = None if file.time is None else read_time(check, file.time, saving=wanted.trajectories != [])
    model = _read_model(check, file.model, folder)
    own = read_parameters(check, file.parameters)
    for name in own:
        if name in model.parameters or name in model.variables:
            check.add(f"parameters.{name}", "the model already has this name. Use [set] or [initial], or rename it.")
    parameters = {**model.parameters, **own}
    values = read_values(check, "set", file.set, parameters)
    parameters |= {name: dataclasses.replace(parameters[name], value=value) for name, value in values.items()}

    def constant(key: str, raw: Any) -> Expr:
        return check.constant(key, raw, [*parameters, *model.variables], model.definitions, parameters)

    starts = check.named("initial", file.initial, model.compartments, "compartment")
    axes, swept = read_sweep(check, file.sweep, parameters)
    sample = read_sample(check, file.sample, parameters) if file.sample else None
    cases = read_cases(check, file.cases, parameters, folder)
    grid = Grid((*axes, *([sample.axis()] if sample else []), *([_case_axis(cases, parameters)] if cases else [])))
    outputs = read_outputs(check, wanted, model, parameters, timed=file.time is not None)
    _check_grid(check, grid, values, outputs)
    if file.observations and file.time is None:
        check.add("observations", "needs a time span. Add [time] with end = 365.")
    observations, observed = (
        read_observations(check, file.observations, model, time.end, folder)
        if time and file.observations
        else (None, {})
    )
    fields = {
        "source": check.source,
        "title": file.title or model.title,
        "model": model,
        "parameters": parameters,
        "initial": {**model.initial, **{name: constant(f"initial.{name}", raw) for name, raw in starts.items()}},
        "grid": grid,
        "sample": sample,
        "changes": read_changes(check, file.change, parameters, constant),
        "time": time,
        "outputs": outputs,
        "observations": observations,
    }
    check.raise_any()
    normal: dict[str, Any] = {
        "model": None,
        "parameters": {name: entry.to_dict() for name, entry in own.items()},
        "set": values,
    }
    normal |= {"initial": starts, "sweep": swept, "sample": sample and sample.to_dict(), "cases": cases}
    return fields | {"_document": plain(document | normal | {"observations": observed})}


def _read_model(check: Checker, reference: Any, folder: Path) -> Model:
    try:
        if reference is None:
            raise SweepError('is missing. Add model = "sir", or the path of a model file.')
        return Model.load(reference, folder)
    except SweepError as error:
        check.add("model", str(error).replace("\n", "\n  "))
        check.raise_any()
        raise


def _case_axis(cases: Mapping[str, Mapping[str, float]], parameters: Mapping[str, Parameter]) -> Axis:
    names = dict.fromkeys(name for row in cases.values() for name in row)
    values = {name: np.array([row.get(name, parameters[name].value) for row in cases.values()]) for name in names}
    return Axis("case", values, tuple(cases))


def _check_grid(check: Checker, grid: Grid, values: Mapping[str, float], outputs: Outputs) -> None:
    varied = Counter(name for axis in grid.axes for name in axis.values)
    for axis in grid.axes:
        table = {"case": "cases", "sample": "sample"}[axis.name] if axis.name not in axis.values else "sweep"
        for name in axis.values:
            if varied[name] > 1 or (name in values and table != "cases"):
                check.add(f"{table}.{name}", "is given in two of [set], [sweep], [sample] and [cases]. Keep one.")
            if name in outputs.thresholds:
                check.add(f"outputs.thresholds.{name}", f"is solved for, so it cannot be in [{table}]. Remove one.")
    if grid.size > limits.SCENARIOS or len(grid.axes) > limits.DIMENSIONS:
        check.add(
            "sweep",
            f"{grid.size:,} scenarios in {len(grid.axes)} dimensions pass the limit of {limits.SCENARIOS:,} in "
            f"{limits.DIMENSIONS}. Use fewer values, or [sample].",
        )
