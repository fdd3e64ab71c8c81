"""A model as SBML Level 3 Version 2, with its groups expanded and its own document in an annotation."""

import json
import re
from collections.abc import Mapping
from xml.etree.ElementTree import Element, indent, tostring

import numpy as np

from scenarios.errors import SweepError
from scenarios.language.expr import ONE, TIME, ZERO, Expr, evaluator, floor, larger, put_in, replace, symbol, where
from scenarios.language.names import NOW
from scenarios.model.chains import is_hidden
from scenarios.model.changes import Change
from scenarios.model.events import Events
from scenarios.model.flows import Flow
from scenarios.model.inputs import Input
from scenarios.model.model import Model
from scenarios.model.sbml.formulas import Formulas, applied, element, math, numeral, piecewise
from scenarios.model.sbml.loading import OURS, inspected
from scenarios.model.sbml.wording import seconds_in

_CORE, _XHTML = "http://www.sbml.org/sbml/level3/version2/core", "http://www.w3.org/1999/xhtml"
_LISTS = (
    "UnitDefinitions",
    "Compartments",
    "Species",
    "Parameters",
    "InitialAssignments",
    "Rules",
    "Reactions",
    "Events",
)


def to_sbml(model: Model, events: Events) -> str:
    """`events` has the model's changes and inputs with their dates turned into times."""
    if model.history:
        raise SweepError(f"{model.source}: history: SBML cannot hold it. Remove it, or convert the model to TOML.")
    writer = _Writer(model, events)
    try:
        root = writer.document()
    except RecursionError:
        raise SweepError(f"{model.source}: an expression is too long for SBML. Split it into [definitions].") from None
    writer.annotation.set("digest", inspected(_text(root)).digest.hexdigest())
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{_text(root)}\n'


def _text(root: Element) -> str:
    indent(root)
    return tostring(root, encoding="unicode")


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() or letter == "\n" else " " for letter in text)


class _Writer:
    def __init__(self, model: Model, events: Events) -> None:
        self.model, self.events = model, events
        self.lists: dict[str, list[Element]] = {name: [] for name in _LISTS}
        self.ids: dict[str, str] = {}
        names = [*model.compartments, *model.parameters, *model.inputs, *model.definitions]
        self._taken = {name for name in names if name.isascii() and name.isidentifier()}
        self.ids |= {name: name if name in self._taken else self._fresh(name) for name in names}
        self.formulas = Formulas(self.ids)
        self.changed = {name for change in events.changes for name in change.values}
        self.named = {expr: symbol(name) for name, expr in reversed(list(model.definitions.items())) if expr.args}
        self.annotation = element("episweep", text=json.dumps(model.to_dict()), xmlns=OURS)

    def _fresh(self, wanted: str) -> str:
        name = base = re.sub(
            r"^(?![A-Za-z])", "x", re.sub(r"[^A-Za-z0-9]+", "_", wanted.replace("+", "plus")).strip("_")
        )
        count = 1
        while name in self._taken:
            name = f"{base}_{(count := count + 1)}"
        self._taken.add(name)
        return name

    def _math(self, expr: Expr) -> Element:
        return math(self.formulas.number(expr))

    def _naming(self, expr: Expr) -> Expr:
        """With its parts that are definitions under their names."""
        return replace([expr], {part: name for part, name in self.named.items() if part is not expr})[0]

    def _start(self, name: str, value: Expr, attribute: str) -> dict[str, str]:
        if value.names:
            self.lists["InitialAssignments"].append(
                element("initialAssignment", self._math(value), symbol=self.ids[name])
            )
        return {} if value.names else {attribute: repr(value.value)}

    def _parameter(self, name: str, start: Expr | None, is_constant: bool = False, label: str = "") -> Expr:
        self.ids[name] = self.ids.get(name) or self._fresh(name)
        value = {} if start is None else self._start(name, start, "value")
        attributes = {"id": self.ids[name], "name": _printable(label or name), "constant": str(is_constant).lower()}
        self.lists["Parameters"].append(element("parameter", **attributes | value))
        return symbol(name)

    def _rule(self, kind: str, name: str, content: Element) -> None:
        self.lists["Rules"].append(element(kind, content, variable=self.ids[name]))

    def document(self) -> Element:
        model = self.model
        self._add_parameters()
        for name, series in self.events.inputs.items():
            self._parameter(name, None)
            self._rule("assignmentRule", name, math(self._input(series)))
        for name, expr in model.definitions.items():
            self._parameter(name, None, label=model.variables[name].label)
            self._rule("assignmentRule", name, self._math(self._naming(expr)))
        self._add_compartments()
        turns = sorted(self.events.changes, key=self._turn)
        for place, change in enumerate(turns):
            self._add_change(change, priority=len(turns) - place)
        attributes = {"id": self._fresh("model"), "name": _printable(model.title)} | self._time_unit()
        notes = element("notes", element("p", text=_printable(model.description), xmlns=_XHTML))
        lists = (element(f"listOf{name}", *items) for name, items in self.lists.items() if items)
        content = element(
            "model",
            *([notes] if model.description else []),
            element("annotation", self.annotation),
            *lists,
            **attributes,
        )
        return element("sbml", content, xmlns=_CORE, level="3", version="2")

    def _time_unit(self) -> dict[str, str]:
        if (seconds := seconds_in(self.model.time_unit)) is None:
            return {}
        unit = element("unit", kind="second", exponent="1", scale="0", multiplier=repr(float(seconds)))
        self.lists["UnitDefinitions"].append(element("unitDefinition", element("listOfUnits", unit), id="unit_of_time"))
        return {"timeUnits": "unit_of_time"}

    def _add_parameters(self) -> None:
        for name, each in self.model.parameters.items():
            if each.formula is None or each.frozen:
                self._parameter(name, each.formula or ONE * each.value, name not in self.changed, each.label)
                continue
            self._parameter(name, None, label=each.label)
            value = each.formula
            if name in self.changed:  # a rule allows no event, so those set a value that overrules the formula
                is_set, held = (self._parameter(f"{name} {part}", ZERO) for part in ("is set", "as set"))
                value = where(is_set > 0.5, held, value)
            self._rule("assignmentRule", name, self._math(value))

    def _assigning(self, values: Mapping[str, Expr], is_undone: bool = False) -> dict[str, Expr]:
        found = {}
        for name, value in values.items():
            if f"{name} is set" not in self.ids:
                found[name] = self._as_sbml_reads(value)
            elif is_undone:
                found[f"{name} is set"] = ZERO
            else:
                found |= {f"{name} is set": ONE, f"{name} as set": self._as_sbml_reads(value)}
        return found

    def _turn(self, change: Change) -> tuple[bool, float]:
        """Of changes at one moment, those that are overdue at t = 0 come first, by their times, and triggers last."""
        if change.at is None:
            return True, 0
        values = {name: each.value for name, each in self.model.parameters.items()}
        return False, min(float(evaluator([change.at])(values)[0]), 0) if change.every is None else 0

    def _input(self, series: Input) -> Element:
        times, values = np.array(series.times), np.array(series.values, object if series.formulas else float)
        gradients = np.diff(values) / np.diff(times) * float(series.between == "linear")
        levels = [
            ONE * values[0],
            *(v + s * (TIME - t) for t, v, s in zip(times.tolist(), values.tolist(), gradients.tolist(), strict=False)),
        ]
        pieces = [
            (self.formulas.number(x), self.formulas.condition(end > TIME))
            for x, end in zip(levels, series.times, strict=True)
        ]
        return piecewise(pieces, self.formulas.number(ONE * values[-1]) if series.formulas else numeral(values[-1]))

    def _add_compartments(self) -> None:
        model, place = self.model, self._fresh("population")
        self.lists["Compartments"].append(
            element("compartment", id=place, size="1", spatialDimensions="3", constant="true")
        )
        flowing = {name for flow in model.flows for name, _ in flow.stoichiometry}
        for name, rate in model.own_equations.items():
            start = self._start(name, model.initial[name], "initialAmount")
            fixed = {
                "compartment": place,
                "hasOnlySubstanceUnits": "true",
                "boundaryCondition": "false",
                "constant": "false",
            }
            own = "" if is_hidden(name) else model.variables[name].label
            label = _printable(f"{own} {name}".strip() if "[" in name else own or name)
            self.lists["Species"].append(element("species", id=self.ids[name], name=label, **fixed | start))
            if name not in flowing:
                self._rule("rateRule", name, self._math(rate))
            elif rate is not ZERO:
                self._reaction(Flow(f"-> {name}", ((name, 1),), rate))
        for flow in model.flows:
            self._reaction(flow)

    def _reaction(self, flow: Flow) -> None:
        changes, sources, targets, rate = dict(flow.stoichiometry), flow.sources, flow.targets, flow.rate

        def reference(name: str) -> Element:
            size = str(abs(changes[name]))
            return element("speciesReference", species=self.ids[name], stoichiometry=size, constant="true")

        sides = {"listOfReactants": sources, "listOfProducts": targets}
        parts = [element(side, *map(reference, names)) for side, names in sides.items() if names]
        if others := [name for name in self.model.compartments if name in rate.names and name not in changes]:
            parts.append(
                element("listOfModifiers", *(element("modifierSpeciesReference", species=self.ids[n]) for n in others))
            )
        name = self._fresh(f"{'_'.join(sources) or 'birth'}_to_{'_'.join(targets) or 'death'}")
        self.lists["Reactions"].append(
            element("reaction", *parts, element("kineticLaw", self._math(rate)), id=name, reversible="true")
        )

    def _as_sbml_reads(self, expr: Expr, are_original: bool = True) -> Expr:
        """There a parameter has its current value, so its original one needs a constant of its own."""
        swaps = {name: symbol(name.removeprefix(NOW)) for name in expr.names if name.startswith(NOW)}
        for name in sorted(expr.names & self.changed) if are_original else ():
            if f"{name} original" not in self.ids:
                self._parameter(f"{name} original", symbol(name), is_constant=True)
            swaps[name] = symbol(f"{name} original")
        return put_in([expr], swaps)[0]

    def _add_change(self, change: Change, priority: int) -> None:
        values = self._assigning({**change.values, **change.doses})
        times = {key: self._as_sbml_reads(x, key != "when") for key, x in change.timings.items()}
        key = f"change {len(self.lists['Events']) + 1}"
        moment, conditions = TIME, [times["when"]] if "when" in times else []
        if "every" in times:
            before = -times["at"] / times["every"]
            first = larger(ZERO, -floor(1e-9 - before) if change.doses else floor(before + 1e-9))
            moment = self._parameter(f"{key} due", times["at"] + first * times["every"])
            values[moment.name] = moment + times["every"]
        elif "at" in times:
            moment = times["at"]
        conditions += [] if "when" in times else [moment <= TIME]
        conditions += [moment <= times["until"]] if "until" in times else []
        if change.once:
            conditions.append(self._parameter(f"{key} spent", ZERO) < 0.5)
            values[f"{key} spent"] = ONE
        undone = self._undoing(change, key, moment + times["lasts"], values) if "lasts" in times else {}
        self._event(applied("and", *map(self.formulas.condition, conditions)), values, change, priority)
        if undone:  # before any change of the same moment, which may be its own next turn
            is_over = self.formulas.condition(symbol(f"{key} ends") <= TIME)
            self._event(is_over, undone, Change({}, {}), priority + len(self.events.changes))

    def _undoing(self, change: Change, key: str, end: Expr, values: dict[str, Expr]) -> dict[str, Expr]:
        for name in change.values:
            if sum(name in other.values for other in self.events.changes) > 1:
                raise SweepError(
                    f"{self.model.source}: {change.key}.lasts: SBML cannot undo a change of {name} that may overlap "
                    "another. Give each change a parameter of its own."
                )
        values[self._parameter(f"{key} ends", ONE * 1e300).name] = end
        originals = self._assigning({name: symbol(name) for name in change.values}, is_undone=True)
        return originals | {f"{key} ends": ONE * 1e300}

    def _event(self, condition: Element, values: Mapping[str, Expr], change: Change, priority: int) -> None:
        flags = {"initialValue": not change.at_start, "persistent": change.persistent}
        trigger = element("trigger", math(condition), **{key: str(flag).lower() for key, flag in flags.items()})
        assignments = (element("eventAssignment", self._math(x), variable=self.ids[name]) for name, x in values.items())
        parts = [trigger, element("priority", math(numeral(priority))), element("listOfEventAssignments", *assignments)]
        early = str(change.early_values).lower()
        self.lists["Events"].append(element("event", *parts, id=self._fresh("change"), useValuesFromTriggerTime=early))
