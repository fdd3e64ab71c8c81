"""A compartment model, and the checks that turn a file into one."""

from __future__ import annotations

import copy
import graphlib
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from scenarios import library, limits
from scenarios.errors import SweepError, quote
from scenarios.language.expr import ZERO, Expr, substitute, walk
from scenarios.language.fields import Checker, Entries, Schema, Texts, plain
from scenarios.model import display
from scenarios.model.parameters import Parameter, read_parameters
from scenarios.tables.text import read_toml


class Variable(Schema):
    """How a compartment or definition is worded in results."""

    label: str = ""
    unit: str = ""


class _ModelFile(Schema):
    title: str = ""
    description: str = ""
    time_unit: str = "day"
    unit: str = ""
    infected: Texts = []
    period: Any = None
    allow_negative: bool | Texts = False
    parameters: Entries = {}
    definitions: Entries = {}
    equations: Entries = {}
    initial: Entries = {}
    new_infections: Entries = {}
    disease_free: Entries = {}
    variables: Entries = {}


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Model:
    """A checked model. `Model(equations=…, parameters=…)` takes the keys of a model file; `Model.load` reads one.

    Its expressions have the definitions written out, so they name only parameters, compartments and `t`.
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
    new_infections: Mapping[str, Expr]
    disease_free: Mapping[str, Expr]
    variables: Mapping[str, Variable]
    _document: dict[str, Any]

    def __init__(self, source: str = "model", /, **document: Any) -> None:
        vars(self).update(_read(Checker(source), document))

    @classmethod
    def load(cls, model: ModelLike, folder: Path = Path()) -> Model:
        """The model given by a built-in's name, a path, or a dict shaped like the file."""
        if isinstance(model, Model):
            return model
        if isinstance(model, Mapping):
            return cls(**{str(key): value for key, value in model.items()})
        if not isinstance(model, str | os.PathLike):
            raise SweepError(f"{quote(model)} is not a model. Give a built-in's name, a path or a dict.")
        path = library.locate(model, ("models",), folder)
        return cls(library.shown(path), **read_toml(path))

    @property
    def compartments(self) -> tuple[str, ...]:
        return tuple(self.equations)

    def to_dict(self) -> dict[str, Any]:
        """The model as a file would hold it."""
        return copy.deepcopy(self._document)

    def __repr__(self) -> str:
        return display.model_text(self._document)

    def _repr_html_(self) -> str:
        return display.model_html(self._document)


ModelLike = Model | str | os.PathLike[str] | Mapping[str, Any]


def _read(check: Checker, document: dict[str, Any]) -> dict[str, Any]:
    file = check.table("", _ModelFile, document)
    _check_size(check, file)
    parameters = read_parameters(check, file.parameters)
    written = {table: check.named(table, getattr(file, table)) for table in ("definitions", "equations")}
    states = written["equations"]
    if not file.equations:
        check.add("equations", 'a model needs at least one. Add [equations] with lines such as S = "-beta*S*I/N".')
    known: dict[str, str] = {}
    for table, entries in {"parameters": parameters, **written}.items():
        for name in entries:
            if known.setdefault(name, table) != table:
                check.add(f"{table}.{name}", f"the name is already used in [{known[name]}]. Rename one of them.")

    def parsed(table: str) -> dict[str, Expr]:
        return {name: check.expression(f"{table}.{name}", raw, known) for name, raw in written[table].items()}

    def constants(table: str) -> dict[str, Expr]:
        entries = written[table].items()
        return {name: check.constant(f"{table}.{name}", raw, known, definitions, parameters) for name, raw in entries}

    definitions = _write_out(check, parsed("definitions"))
    infected = check.listed("infected", file.infected, states, "compartment")
    for table in ("initial", "new_infections", "disease_free"):
        written[table] = check.named(table, getattr(file, table), states, "compartment")
    for name in written["new_infections"]:
        if name not in infected:
            check.add(f"new_infections.{name}", f"{name} is not infected. Add it to infected = [...] at the top.")
    signed = list(states) if file.allow_negative is True else file.allow_negative or []
    period = None if file.period is None else check.constant("period", file.period, known, definitions, parameters)
    fields: dict[str, Any] = {
        "period": period,
        "source": check.source,
        "title": file.title or Path(check.source).stem,
        "description": file.description,
        "time_unit": file.time_unit,
        "infected": infected,
        "allow_negative": check.listed("allow_negative", signed, states, "compartment"),
        "parameters": parameters,
        "definitions": definitions,
        "equations": substitute(parsed("equations"), definitions),
        "new_infections": substitute(parsed("new_infections"), definitions),
        "initial": dict.fromkeys(states, ZERO) | constants("initial"),
        "disease_free": constants("disease_free"),
        "variables": _read_variables(check, file, states, definitions),
    }
    for name in infected:
        if fields["disease_free"].pop(name, ZERO) is not ZERO:
            check.add(f"disease_free.{name}", "an infected compartment is 0 without disease. Remove the line.")
    if len(walk([*fields["equations"].values(), *definitions.values()])) > limits.OPERATIONS:
        check.add("equations", f"the model has more than {limits.OPERATIONS:,} operations. Make it smaller.")
    check.raise_any()
    normal = {key: fields[key] for key in ("title", "time_unit", "infected", "allow_negative")}
    normal["parameters"] = {name: parameter.to_dict() for name, parameter in parameters.items()}
    return fields | {"_document": plain(document | written | normal)}


def _check_size(check: Checker, file: _ModelFile) -> None:
    sizes = {"equations": limits.COMPARTMENTS, "parameters": limits.PARAMETERS, "definitions": limits.DEFINITIONS}
    text = [*file.equations.values(), *file.definitions.values(), *file.new_infections.values()]
    for table, limit in sizes.items():
        if len(getattr(file, table)) > limit:
            check.add(table, f"more than the limit of {limit:,} entries. Make the model smaller.")
            check.raise_any()
    if sum(len(entry) for entry in text if isinstance(entry, str)) > 10 * limits.OPERATIONS:
        check.add("equations", f"more than the limit of {10 * limits.OPERATIONS:,} characters. Make the model smaller.")
        check.raise_any()


def _write_out(check: Checker, definitions: dict[str, Expr]) -> dict[str, Expr]:
    """Each definition in terms of parameters, compartments and time alone."""
    needs = {name: sorted(expr.names & definitions.keys()) for name, expr in definitions.items()}
    try:
        order = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1]
        check.add(f"definitions.{cycle[0]}", f"defined in a circle: {' → '.join(reversed(cycle))}. Break the circle.")
        return dict.fromkeys(definitions, ZERO)
    done: dict[str, Expr] = {}
    for name in order:
        done |= substitute({name: definitions[name]}, {need: done[need] for need in needs[name]})
    return {name: done[name] for name in definitions}


def _read_variables(check: Checker, file: _ModelFile, states: Entries, definitions: Entries) -> dict[str, Variable]:
    known = [*states, *definitions]
    given = check.named("variables", file.variables, known, "compartment or definition")
    variables = {}
    for name in known:
        entry = given.get(name, {})
        wording = check.table(f"variables.{name}", Variable, {"label": entry} if isinstance(entry, str) else entry)
        variables[name] = Variable(label=wording.label, unit=wording.unit or (file.unit if name in states else ""))
    return variables
