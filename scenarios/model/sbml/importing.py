"""An SBML model as the document of a model file. A species' name stands for what it does in SBML's own formulas."""

import contextlib
import dataclasses
import re
from collections.abc import Collection, Iterator
from typing import Any

from scenarios import limits
from scenarios.errors import SweepError
from scenarios.model.sbml import wording
from scenarios.model.sbml.mathml import (
    CHOICE,
    NOUGHT,
    PRODUCT,
    SUM,
    UNIT,
    Meaning,
    Text,
    Translator,
    numeral,
    product,
    quotient,
    signed_sum,
)
from scenarios.model.sbml.quantities import Quantity, read_quantities, references_of


@contextlib.contextmanager
def within(place: str) -> Iterator[None]:
    try:
        yield
    except SweepError as error:
        raise (error if str(error).startswith("in the ") else SweepError(f"in the {place}: {error}")) from None
    except RecursionError:
        raise SweepError(f"in the {place}: its values are defined in a circle, or too deeply.") from None


def names_in_text(text: str) -> set[str]:
    return set(re.findall(r"(?<![\w.])[A-Za-z_]\w*\b(?:(?=\(t - )|(?!\())", text))


def written(text: Text) -> Any:
    """A number where it is one."""
    with contextlib.suppress(ValueError):
        if not text.text.lstrip("-").isalpha():  # a name such as inf is no number
            return int(text.text) if text.text.lstrip("-").isdigit() and len(text.text) < 16 else float(text.text)
    return text.text


class Importer:
    def __init__(self, model: Any) -> None:
        self.model, self.notes = model, list[str]()
        self.quantities, self.names = read_quantities(model, self.notes)
        self.reactions = {reaction.getId(): reaction for reaction in model.getListOfReactions()}
        self.translate = Translator(model)
        self.parameters: dict[str, Any] = {}
        self.definitions: dict[str, Text] = {}
        self.flows_are_events = True  # until a reaction gives flows that are right only as rates
        self._locals: dict[tuple[str, str], str] = {}
        self._derivatives: dict[str, str] = {}
        self._delayed: dict[Text, str] = {}
        self._moves: dict[str, bool] = {}
        self.now = Meaning(self._current, self._slope, earlier=self._earlier)
        self.at_start = Meaning(self._starting, lambda id: self.rate_of(id, self.at_start), NOUGHT)
        for each in self.quantities.values():
            # A concentration changes with its volume, and so it is the amount that reactions add to.
            if each.volume and each.assigned is None and each.rate is None and self.moves(each.volume.id):
                each.amount = self.names.fresh(f"{each.name}_amount")

    def moves(self, id: str) -> bool:
        """Whether its value can be other than that at the start."""
        if id not in self._moves:
            each = self.quantities.get(id)
            self._moves[id] = True  # in a circle, which is reported later
            if each and each.assigned is None:
                self._moves[id] = (
                    each.is_state or each.is_set_by_event or bool(each.volume and self.moves(each.volume.id))
                )
            elif each:
                t = Text("t")
                marks = Meaning(lambda name: t if self.moves(name) else UNIT, lambda name: t, t, lambda *_: t)
                with within(f"rule for {id}"):
                    self._moves[id] = "t" in names_in_text(self.translate(each.assigned, marks).text)
        return self._moves[id]

    def _known(self, id: str) -> Quantity:
        if id not in self.quantities:
            raise SweepError(f"the name {id!r} is not declared.")
        return self.quantities[id]

    def _current(self, id: str) -> Text:
        if id not in self.reactions:
            return Text(self._known(id).name)
        name = self.names.of(id)
        if name not in self.definitions:
            self.definitions[name] = NOUGHT
            self.definitions[name] = self.law(id, self.now)
        return Text(name)

    def _starting(self, id: str) -> Text:
        """In terms of parameters, so that it follows those that it comes from."""
        if id in self.reactions:
            return self.law(id, self.at_start)
        each = self._known(id)
        if self.is_unit(each):
            return UNIT
        if not each.is_state and not each.amount and not (each.assigned is not None and self.moves(id)):
            return Text(each.name)
        return self._first_value(each)

    def _first_value(self, each: Quantity) -> Text:
        formula = each.assigned if each.assigned is not None else each.initial
        if formula is not None:
            with within(f"initial value of {each.id}"):
                return self.translate(formula, self.at_start)
        if each.value is None or each.value != each.value:
            raise SweepError(f"{each.id} has no value. Give it one.")
        with within(f"value of {each.id}"):
            value = numeral(each.value)
        if each.compartment and each.value_is_amount == bool(each.volume) and value != NOUGHT:
            size = self._starting(each.compartment.id)
            return quotient(value, size) if each.volume else product([value, size])
        return value

    def first_held(self, each: Quantity) -> Text:
        if not each.amount or each.volume is None:
            return self._first_value(each)
        if each.initial is None and each.value_is_amount and each.value is not None:
            return numeral(each.value)
        return product([self._first_value(each), self._starting(each.volume.id)])

    def is_unit(self, each: Quantity) -> bool:
        """A compartment of size 1 is a definition, so that it stays out of formulas such as that of R0."""
        return (
            each.is_volume
            and each.value == 1
            and each.initial is None
            and each.assigned is None
            and not self.moves(each.id)
        )

    def law(self, id: str, meaning: Meaning) -> Text:
        reaction = self.reactions[id]
        law = reaction.getKineticLaw()
        if reaction.isSetFast() and reaction.getFast():
            raise SweepError(f"the reaction {id} is fast, which is not supported. Give it a rate of its own.")
        if law is None or not law.isSetMath():
            raise SweepError(f"the reaction {id} has no kinetic law, so there is no rate to integrate.")
        own = {
            each.getId(): each
            for each in (law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters())
        }
        local = Meaning(
            lambda name: self._local(id, own[name]) if name in own else meaning.name(name),
            lambda name: NOUGHT if name in own else meaning.rate_of(name),
            meaning.time,
            meaning.earlier,
        )
        with within(f"reaction {id}"):
            return self.translate(law.getMath(), local)

    def _local(self, reaction: str, parameter: Any) -> Text:
        if (key := (reaction, parameter.getId())) not in self._locals:
            if not parameter.isSetValue():
                raise SweepError(f"{key[1]} has no value. Give it one.")
            laws = (each.getKineticLaw() for each in self.reactions.values() if each.isSetKineticLaw())
            uses = sum(law.getParameter(key[1]) is not None for law in laws) + (key[1] in self.quantities)
            name = self._locals[key] = self.names.fresh(key[1] if uses == 1 else "_".join(key))
            self.parameters[name] = written(numeral(parameter.getValue()))
        return Text(self._locals[key])

    def shares(self, id: str, meaning: Meaning) -> dict[str, tuple[int, Text]]:
        """For each species that a reaction changes, the sign and the size of its net stoichiometry."""
        terms: dict[str, list[tuple[int, Text]]] = {}
        for sign, reference in references_of(self.reactions[id]):
            if self.quantities[reference.getSpecies()].reacts:
                if reference.isSetStoichiometryMath():
                    size = self.translate(reference.getStoichiometryMath().getMath(), meaning)
                elif reference.isSetId():
                    size = meaning.name(reference.getId())
                elif reference.isSetStoichiometry() or reference.getLevel() < 3:
                    size = numeral(reference.getStoichiometry() / reference.getDenominator())
                else:
                    size = UNIT
                    self.notes.append(f"{reference.getSpecies()} has no stoichiometry in {id}, and was given 1.")
                terms.setdefault(reference.getSpecies(), []).append((sign, size))
        return {species: net for species, parts in terms.items() if (net := _net(parts))[1] != NOUGHT}

    def effect(self, each: Quantity, size: Text, law: Text, meaning: Meaning) -> Text:
        """Of one reaction, on what holds a species."""
        change = product([size, *([meaning.name(each.conversion)] if each.conversion else []), law])
        return quotient(change, meaning.name(each.volume.id)) if each.volume and not each.amount else change

    def rate_of(self, id: str, meaning: Meaning) -> Text:
        each = self._known(id)
        if each.assigned is not None:
            raise SweepError(f"rateOf({id}) is not defined, as {id} has an assignment rule.")
        if each.rate is not None:
            with within(f"rate rule for {id}"):
                return self.translate(each.rate, meaning)
        shares = {key: self.shares(key, meaning).get(id) for key in self.reactions if each.reacts}
        terms = [(x[0], self.effect(each, x[1], self.law(key, meaning), meaning)) for key, x in shares.items() if x]
        if not each.amount or each.volume is None:
            return signed_sum(terms)
        dilution = product([meaning.name(id), meaning.rate_of(each.volume.id)])
        return quotient(signed_sum([*terms, (-1, dilution)]), meaning.name(each.volume.id))

    def _slope(self, id: str) -> Text:
        if id not in self._derivatives:
            name = self._derivatives[id] = self.names.fresh(f"rate_of_{id}")
            self.definitions[name] = self.rate_of(id, self.now)
        return Text(self._derivatives[id])

    def _earlier(self, value: Text, delay: Text) -> Text:
        """Only a name can stand before a time."""
        if (name := self._delayed.get(value)) is None:
            is_state = any(each.is_state and each.held == value.text for each in self.quantities.values())
            name = self._delayed[value] = value.text if is_state else self.names.fresh("before_delay")
            self.definitions |= {} if is_state else {name: value}
        return Text(f"{name}(t - {delay.within(PRODUCT)})")

    def history(self) -> dict[str, Any]:
        """An initial assignment holds at all times before the start, so one that has the time in it is a history."""
        before, found = dataclasses.replace(self.at_start, time=Text("t")), {}
        for each in (each for each in self.quantities.values() if self._delayed and each.initial is not None):
            if "t" in names_in_text((value := self.translate(each.initial, before)).text):
                if not each.is_state or each.amount or self._derivatives:
                    raise SweepError(f"with a delay, the initial assignment of {each.id} may not depend on the time.")
                found[each.held] = value.text
        for name in self._derivatives.values() if self._delayed else ():  # nothing moves before the start
            self.definitions[name] = Text(f"{self.definitions[name].within(SUM)} if t >= 0 else 0", CHOICE)
        return found

    def tables(self) -> dict[str, Any]:
        """All but the flows and the events."""
        equations, initial, variables = dict[str, Any](), {}, {}
        for each in self.quantities.values():
            if each.amount and each.volume:
                self.definitions[each.name] = Text(f"{each.amount}/{each.volume.name}")
            if self.is_unit(each):
                self.definitions[each.name] = UNIT
            elif each.assigned is not None and self.moves(each.id):
                with within(f"rule for {each.id}"):
                    self.definitions[each.name] = self.translate(each.assigned, self.now)
            elif each.is_state:
                initial[each.held] = written(self.first_held(each))
                equations |= {each.name: written(self.rate_of(each.id, self.now))} if each.rate is not None else {}
            else:
                self._add_parameter(each)
            if each.label and each.name not in self.parameters:
                variables[each.name] = each.label
        return {"equations": equations, "initial": initial, "variables": variables}

    def _add_parameter(self, each: Quantity) -> None:
        value = written(self.first_held(each))
        constants = set() if self.translate.has_own_pi else {"pi"}
        is_frozen = isinstance(value, str) and each.assigned is None and bool(names_in_text(value) - constants)
        more = ({"label": each.label} if each.label else {}) | ({"frozen": True} if is_frozen else {})
        self.parameters[each.held] = {"value": value, **more} if more else value

    def flows(self) -> dict[str, Text]:
        """Reactions with the same changes are one flow, since their events cannot be told apart."""
        terms: dict[tuple[str, str], list[tuple[int, Text]]] = {}
        for id in self.reactions:
            for sides, rate in self._flows_of(id):
                terms.setdefault(sides, []).append((1, rate))
        return {" -> ".join(sides).strip(): signed_sum(parts) for sides, parts in terms.items()}

    def _flows_of(self, id: str) -> list[tuple[tuple[str, str], Text]]:
        """One, if it changes its species by whole multiples of the same amount. Otherwise one for each species."""
        law, shares = self.law(id, self.now), self.shares(id, self.now)
        changes = [(sign, self.quantities[species], size) for species, (sign, size) in sorted(shares.items())]
        are_counts = all(map(self._is_count, (each for _, each, _ in changes)))
        rates = [self.effect(each, UNIT, law, self.now) for _, each, _ in changes]
        multiples = [self._multiple(size) for *_, size in changes]
        is_one = (are_counts or len(set(rates)) == 1) and all(multiples) and len(changes) <= limits.FLOW_TERMS
        self.flows_are_events &= is_one and are_counts
        if is_one and changes:
            terms = [(sign, each.held, n) for (sign, each, _), n in zip(changes, multiples, strict=True)]
            left, right = (
                " + ".join(name if n == 1 else f"{n}*{name}" for sign, name, n in terms if sign == side)
                for side in (-1, 1)
            )
            return [((left, right), rates[0])]
        return [
            ((each.held, "") if sign < 0 else ("", each.held), self.effect(each, size, law, self.now))
            for sign, each, size in changes
        ]

    def _is_count(self, each: Quantity) -> bool:
        """Whether what holds a species is the amount that reactions count."""
        return not each.conversion and (not each.volume or bool(each.amount) or self.is_unit(each.volume))

    def _multiple(self, size: Text) -> int:
        """0 unless it is a whole number as it stands."""
        value = written(size)
        return value if isinstance(value, int) and 0 < value <= limits.MULTIPLE else 0

    def reads(self, text: str, among: Collection[str]) -> bool:
        """Whether a formula depends on one of some names, by way of definitions too."""
        seen, waiting = set[str](), names_in_text(text)
        while waiting:
            seen.add(name := waiting.pop())
            waiting |= names_in_text(self.definitions[name].text) - seen if name in self.definitions else set()
        return not seen.isdisjoint(among)

    def heading(self) -> dict[str, Any]:
        if self.model.getNumConstraints():
            self.notes.append("Its constraints are not checked. They do not change the result.")
        return wording.heading(self.model)


def _net(parts: list[tuple[int, Text]]) -> tuple[int, Text]:
    values = [written(size) for _, size in parts]
    if any(isinstance(value, str) for value in values):
        return parts[0] if len(parts) == 1 else (1, signed_sum(parts))
    net = sum(sign * value for (sign, _), value in zip(parts, values, strict=True))
    return 1 if net > 0 else -1, numeral(float(abs(net)))
