"""A scenario: a model, the grid to sweep it over, and what to keep."""

from __future__ import annotations

import copy
import dataclasses
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from scenarios import library, limits
from scenarios.errors import SweepError, quote, recorded_warnings, warned
from scenarios.language.arrays import as_column
from scenarios.language.expr import Expr, names_in, symbol
from scenarios.language.fields import Checker
from scenarios.language.names import base_of, canonical, shortened
from scenarios.language.scope import Scope, Shape
from scenarios.model import Model, calendar, display
from scenarios.model.changes import Change
from scenarios.model.delays import lags_in
from scenarios.model.events import SCALE, Events
from scenarios.model.model import read_document
from scenarios.model.parameters import Parameter
from scenarios.scenario.delays import WITH_STAGES, check_delays, check_outputs
from scenarios.scenario.fit_record import FROM_FIT
from scenarios.scenario.grid import Grid
from scenarios.scenario.observations import Observations
from scenarios.scenario.outputs import Outputs
from scenarios.scenario.randomness import Random, check_counts
from scenarios.scenario.reading import read_scenario, with_frames_as_files
from scenarios.scenario.sampling import SETTINGS, Sample
from scenarios.scenario.sanity import check_changes, check_start
from scenarios.scenario.timing import Time

_PROBED_IF_LOOPED = 8  # points. Each takes the memory of a whole model.
_MODEL_KEYS = {"equations", "flows", "infected", "definitions", "groups"}


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Scenario:
    """A checked scenario. `Scenario(model=…, sweep=…)` takes the keys of a scenario file; `Scenario.load` reads one."""

    source: str
    title: str
    model: Model
    parameters: Mapping[str, Parameter]  # the model's and the scenario's own, with [set] applied
    initial: Mapping[str, Expr]
    history: Mapping[str, Expr]  # the model's, and then its own
    grid: Grid
    sample: Sample | None
    shapes: Mapping[str, Shape]  # the groups of each name
    scope: Scope  # those, with the entries that the sparse ones have
    events: Events  # the model's changes and inputs, then the scenario's
    strains: Mapping[str, tuple[str, ...]]  # its own, or else the model's
    start: datetime | None  # the date of t = 0
    time: Time | None
    random: Random | None
    outputs: Outputs
    observations: Observations | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...]  # that were given as it and its model were read
    _document: dict[str, Any]

    def __init__(self, source: str = "scenario", folder: Path = Path(), /, **document: Any) -> None:
        check = Checker(source)
        with recorded_warnings() as given:
            vars(self).update(read_scenario(check, document, folder))
        self._keep([*self.model.warnings, *given])
        probed = self.values_at(self.probe)
        check_start(check, self.model, self.events, probed)
        check_delays(check, self.model, self.events, self.lags, probed)
        if self.lags:
            check_outputs(check, self.outputs, bool(self.random))
        elif self.history:
            check.add("history", "is for delays such as I(t - tau), and the model has none. Remove it.")
        if self.random and not check.count:
            check_counts(check, self.model, self.initial, probed)
        check_changes(check, self.events, {**self.model.parameters, **self.parameters}, probed, self._span)
        check.raise_any()

    def _keep(self, warnings: Iterable[str]) -> None:
        vars(self).update(warnings=tuple(dict.fromkeys(warnings)))

    @classmethod
    def load(cls, scenario: ScenarioLike) -> Scenario:
        """The scenario given by a built-in's name, a path or a dict. A model counts as a scenario of one point."""
        return Draft.of(scenario).checked() if not isinstance(scenario, Scenario) else scenario

    @cached_property
    def lags(self) -> list[Expr]:
        """Its constant delays, as `lags_in` gives them."""
        tables = (self.model.equations, self.model.definitions, self.model.new_infections)
        changes = (expr for change in self.changes for expr in change.exprs)
        return lags_in([*(expr for table in tables for expr in table.values()), *changes])

    def require_no_delay(self, what: str) -> None:
        if self.lags:
            raise SweepError(
                f"{self.source}: {what} cannot be had with a constant delay, as in X(t - delay). {WITH_STAGES}"
            )

    @property
    def probe(self) -> np.ndarray:
        """A few points that stand for the grid."""
        return self.grid.probe(_PROBED_IF_LOOPED)[:, :_PROBED_IF_LOOPED] if self.model.is_looped else self.grid.probe()

    @cached_property
    def looped(self) -> Scenario | None:
        """The same scenario with its groups kept as loops, if it can be read in that way."""
        if self.model.is_looped or not self.model.groups:
            return self if self.model.is_looped else None
        try:
            with recorded_warnings(silent=True):
                return Scenario(self.source, **self._document | {"model": self.model.looped})
        except SweepError:
            return None

    @cached_property
    def sizes(self) -> dict[str, int]:
        """Of each name in a looped scenario. An unrolled one has none."""
        sizes = {name: self.scope.size(name) for name in (*self.shapes, *self.parameters) if self.model.is_looped}
        return sizes | {SCALE + name: size for name, size in sizes.items() if name in self.events.derived}

    def require_unrolled(self, what: str) -> None:
        if self.model.is_looped:
            most = limits.UNROLLED
            raise SweepError(
                f"{self.source}: {what} is for models of at most {most['equations']:,} compartments "
                f"({limits.UNROLLED_IF_SPARSE} with a sparse table) and {most['parameters']:,} values of parameters. "
                f"This one has {self.model.size:,} compartments. Use fewer labels."
            )

    @property
    def _span(self) -> float:
        """A fit does not know its end until it has read the data."""
        is_fit = self.observations and not (
            self.outputs.trajectories or self.outputs.summaries or self.outputs.long_run
        )
        return float(self.observations.times[-1]) if self.observations and is_fit else self.time.end if self.time else 0

    @property
    def changes(self) -> tuple[Change, ...]:
        return self.events.changes

    @property
    def fixed(self) -> dict[str, Any]:
        """The values of the parameters that do not vary over the grid: numbers, and in a looped model arrays too."""
        varying, derived = self.grid.values, self.events.derived
        values = {
            name: each.numbers for name, each in self.parameters.items() if name not in varying and name not in derived
        }
        scaled = {name: self.parameters[name].entries for name in derived if name in self.outputs.levers}
        return values | {self.lever(name): 1.0 if x is None else np.ones(len(x)) for name, x in scaled.items()}

    def quantity(self, name: str) -> Expr:
        """A compartment, definition, parameter or input, or one entry of it."""
        if name in self.model.variables or base_of(name) in self.model.variables:
            return self.model.quantity(name)
        is_entry = self.model.is_looped and name != base_of(name)
        return self.scope.entry_of(symbol(base_of(name)), name) if is_entry else symbol(name)

    def lever(self, name: str) -> str:
        """The name whose sensitivity index is that of a parameter."""
        return SCALE + name if name in self.events.derived else name

    @property
    def changes_with_time(self) -> bool:
        return bool(self.events) or "t" in names_in(self.model.equations.values())

    def values_at(self, columns: np.ndarray) -> dict[str, Any]:
        """Every parameter's value at some points of the grid."""
        return {name: as_column(value) for name, value in self.fixed.items()} | dict(
            zip(self.grid.values, columns, strict=True)
        )

    def to_dict(self) -> dict[str, Any]:
        """The scenario as a file would hold it, with its model and tables written in."""
        return copy.deepcopy(self._document) | {"model": self.model.to_dict()}

    def _facts(self) -> list[str]:
        lines = [f"Model: {self.model.title}"]
        lines += [f"Set: {name} = {value:.10g}" for name, value in self._document["set"].items()]
        for axis in self.grid.axes:
            spans = (f"{name} from {values.min():g} to {values.max():g}" for name, values in axis.values.items())
            lines.append(f"Dimension {axis.name}: {axis.size:,} values, {', '.join(spans)}".removesuffix(", "))
        lines += display.change_lines(self._document)
        if self.time:
            how = "" if self.time.step or self.time.method == "auto" else f", method {self.time.method}"
            since = f" from {calendar.written(self.start)}" if self.start else ""
            lines.append(f"Time: 0 to {self.time.end:g}{since}, step {self.time.step or 'auto'}{how}")
            lines += [self.random.in_words] if self.random else []
            kinds = {"", *(f"{kind}_" for kind, _ in self.outputs.increases.values())}
            possible = (kind + name for kind in kinds for name in self.model.variables)
            lines.append(f"Trajectories: {', '.join(shortened(self.outputs.trajectories, possible)) or 'none'}")
            lines.append(f"Summaries: {', '.join(self.outputs.summary_names) or 'none'}")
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
    warnings: tuple[str, ...] = ()  # about files that have been read into the document

    @classmethod
    def of(cls, scenario: ScenarioLike) -> Draft:
        if isinstance(scenario, Scenario):
            return cls(scenario.to_dict() | {"model": scenario.model}, scenario.source, warnings=scenario.warnings)
        if isinstance(scenario, Model):
            return cls({"model": scenario}, scenario.source)
        if isinstance(scenario, Mapping):
            draft = cls(with_frames_as_files({str(key): value for key, value in scenario.items()}))
        elif isinstance(scenario, str | os.PathLike):
            path = library.locate(scenario, ("models", "scenarios"))
            with recorded_warnings() as given:
                document = read_document(path)
            draft = cls(document, library.shown(path), path.parent, tuple(given))
        else:
            raise SweepError(f"{quote(scenario)} is not a scenario. Give a built-in's name, a path or a dict.")
        if "model" not in draft.document and draft.document.keys() & _MODEL_KEYS:
            model = Model("model" if draft.source == "scenario" else draft.source, draft.folder, **draft.document)
            return dataclasses.replace(cls.of(model), warnings=draft.warnings)
        return draft

    def table(self, key: str) -> dict[str, Any]:
        entries = self.document.get(key) or {}
        if not isinstance(entries, Mapping):
            raise SweepError(f"{self.source}: {key}: must be a table, not {quote(entries)}.")
        return dict(entries)

    def replacing(self, **tables: Any) -> Draft:
        """With whole tables replaced, or removed by None."""
        return dataclasses.replace(self, document={**self.document, **tables})

    def timeless(self) -> Draft:
        """Without a time span, random runs, or data to compare with. Dates keep their meaning."""
        start = self.table("time").get("start")
        return self.replacing(time=start and {"start": start}, observations=None, random=None)

    def without_runs(self, study: str) -> Draft:
        """For a study of the equations, which then says so."""
        if self.document.get("random") is None:
            return self
        said = warned([f"{self.source}: [random] is not used, as {study} is of the equations."])
        return dataclasses.replace(self.replacing(random=None), warnings=(*self.warnings, *said))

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
        sample = tables.get("sample", {})
        entries_left = (name for name in sample if name != FROM_FIT)
        is_varied = any(name not in SETTINGS - {"file"} or isinstance(sample[name], Mapping) for name in entries_left)
        if sample and not is_varied:
            tables["sample"] = {}
        return self.replacing(**tables)

    def checked(self) -> Scenario:
        scenario = Scenario(self.source, self.folder, **self.document)
        scenario._keep([*self.warnings, *scenario.warnings])
        return scenario
