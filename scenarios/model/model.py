"""A compartment model."""

from __future__ import annotations

import copy
import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from scenarios import library
from scenarios.errors import SweepError, quote, recorded_warnings, warned
from scenarios.language.expr import Expr, replace, symbol
from scenarios.language.names import base_of
from scenarios.language.scope import Group, Scope, Shape
from scenarios.model import display
from scenarios.model.chains import Chain, is_hidden
from scenarios.model.changes import Change
from scenarios.model.flows import Flow, sum_flows
from scenarios.model.inputs import Input
from scenarios.model.parameters import Parameter
from scenarios.model.reactions import Reaction
from scenarios.model.reading import Variable, looped_flows_by_event, read_model
from scenarios.model.sbml.document import is_sbml, read_sbml
from scenarios.model.vocabulary import Declaration
from scenarios.tables.text import read_toml


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Model:
    """A checked model. `Model(equations=…, parameters=…)` takes the keys of a model file; `Model.load` reads one.

    `declarations` and `reactions` keep their groups. The rest is unrolled from them, so each entry of a name with
    groups is a name of its own, such as `I[65+]`. Those expressions have the definitions written out, and so name only
    parameters, inputs, compartments and `t`. A model that is too large to unroll `is_looped`: its names stay whole, and
    their values are arrays.
    """

    source: str
    title: str
    description: str
    time_unit: str
    infected: tuple[str, ...]
    period: Expr | None
    allow_negative: tuple[str, ...]
    parameters: Mapping[str, Parameter]
    definitions: Mapping[str, Expr]
    equations: Mapping[str, Expr]
    initial: Mapping[str, Expr]
    history: Mapping[str, Expr]  # of compartments and definitions, before t = 0
    chains: tuple[Chain, ...]  # whose stages are hidden compartments
    new_infections: Mapping[str, Expr]
    disease_free: Mapping[str, Expr]
    strains: Mapping[str, tuple[str, ...]]
    variables: Mapping[str, Variable]
    groups: Mapping[str, Group]
    shapes: Mapping[str, Shape]  # the groups of each name
    listed: Mapping[str, np.ndarray]  # of each sparse name, the places of the entries that it has
    is_looped: bool
    inputs: Mapping[str, Input]
    changes: tuple[Change, ...]
    declarations: Mapping[str, tuple[Declaration, ...]]  # by table: definitions, equations and new_infections
    reactions: tuple[Reaction, ...]
    flows: tuple[Flow, ...]
    flows_are_events: bool  # or else they are right only as rates, such as those of concentrations
    own_equations: Mapping[str, Expr]  # without the flows, and still naming definitions
    # Only in the form that analyses take: what flows into each delay, and the length of each that is constant.
    inflows: Mapping[str, Expr]
    lengths: Mapping[str, Expr]
    warnings: tuple[str, ...]  # that were given as it was read
    _document: dict[str, Any]

    def __init__(self, source: str = "model", folder: Path = Path(), /, **document: Any) -> None:
        with recorded_warnings() as given:
            vars(self).update(read_model(source, document, folder))
        vars(self).update(warnings=tuple(given))

    @classmethod
    def load(cls, model: ModelLike, folder: Path = Path()) -> Model:
        """The model given by a built-in's name, a path, or a dict shaped like the file."""
        if isinstance(model, Model):
            return model
        if isinstance(model, Mapping):
            return cls("model", folder, **{str(key): value for key, value in model.items()})
        if not isinstance(model, str | os.PathLike):
            raise SweepError(f"{quote(model)} is not a model. Give a built-in's name, a path or a dict.")
        path = library.locate(model, ("models",), folder)
        with recorded_warnings() as given:
            loaded = cls(library.shown(path), path.parent, **read_document(path))
        vars(loaded).update(warnings=tuple(given))
        return loaded

    @property
    def compartments(self) -> tuple[str, ...]:
        return tuple(self.equations)

    @property
    def visible(self) -> tuple[str, ...]:
        """The compartments, without the stages of any `delayed()`."""
        return tuple(name for name in self.equations if not is_hidden(name))

    @cached_property
    def scope(self) -> Scope:
        return Scope(self.groups, self.shapes, self.listed)

    @property
    def size(self) -> int:
        """The number of compartments, counting each entry."""
        return sum(map(self.scope.size, self.equations))

    @cached_property
    def looped(self) -> Model:
        """The same model with its groups kept as loops."""
        if self.is_looped:
            return self
        twin = object.__new__(Model)
        with recorded_warnings(silent=True):
            vars(twin).update(read_model(self.source, self._document, Path(), may_unroll=False), warnings=self.warnings)
        return twin

    @cached_property
    def flows_by_event(self) -> tuple[Flow, ...]:
        """With a rate for each single kind of event, where a looped model's own flows may have only their sums."""
        if not self.is_looped:
            return self.flows
        return tuple(flow for flow in looped_flows_by_event(self.source, self._document, self.chains) if flow.size)

    def has_compartment(self, name: str) -> bool:
        """Whether it names a single one."""
        return base_of(name) in map(base_of, self.equations) and (
            self.scope.place_of(name) is not None if "[" in name else not self.scope.shape(name)
        )

    def quantity(self, name: str) -> Expr:
        """A compartment or a definition, or one entry of it."""
        whole = name if name in self.variables else base_of(name)
        value = self.definitions.get(whole, symbol(whole))
        return value if whole == name else self.scope.entry_of(value, name)

    @property
    def infers_infections(self) -> bool:
        """Whether its new infections come from its flows, and so were not written with an R0 in mind."""
        return not self._document["new_infections"]

    def to_dict(self) -> dict[str, Any]:
        """The model as a file would hold it."""
        return copy.deepcopy(self._document)

    def shown(self) -> tuple[list[display.Equation], list[str]]:
        """The definitions and equations with any flows written in, and lines on what they do not show."""
        rates = self.as_written(sum_flows(self.flows, self.own_equations))
        remarks = display.remarks(self._document, self.flows, self.infected)
        return display.equations(self._document, rates, self.is_looped), remarks

    def equation_lines(self) -> list[str]:
        """The same as a person reads them."""
        equations, remarks = self.shown()
        return [*map(str, equations), *remarks]

    def as_written(self, rates: Mapping[str, Expr]) -> dict[str, Expr]:
        """Those of the visible compartments, with each chain as the call that made it."""
        calls = {chain.outflow: chain.call for chain in self.chains}
        return dict(zip(self.visible, replace((rates[name] for name in self.visible), calls), strict=True))

    def __repr__(self) -> str:
        return display.model_text(self._document, self.equation_lines())

    def _repr_html_(self) -> str:
        return display.model_html(self._document, *self.shown())


ModelLike = Model | str | os.PathLike[str] | Mapping[str, Any]


def read_document(path: Path) -> dict[str, Any]:
    """The keys of a model or scenario file, or of the model that an SBML file describes."""
    if not is_sbml(path):
        return read_toml(path)
    imported = read_sbml(path)
    warned(f"{path}: {note}" for note in imported.notes if "was given" in note)
    return imported.document
