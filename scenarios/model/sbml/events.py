"""SBML's events as changes. An event reads current values, which for a parameter is `now(k)`."""

import itertools
import math
import re
from typing import Any, NoReturn

from scenarios.errors import SweepError
from scenarios.language.fields import to_number
from scenarios.model.sbml.importing import Importer, names_in_text, within, written
from scenarios.model.sbml.mathml import COMPARED, NOUGHT, OR, Meaning, Text, product, quotient
from scenarios.model.sbml.quantities import Quantity

Event = tuple[Any, str, dict[str, Text]]  # libsbml's own, its condition, and its values


def changes_of(importer: Importer) -> list[dict[str, Any]]:
    found = []
    for count, event in enumerate(importer.model.getListOfEvents(), 1):
        with within(f"event {event.getId() or count}"):
            _require_supported(importer, event)
            if event.isSetTrigger() and event.getTrigger().isSetMath() and (values := _values(importer, event)):
                found.append((event, _condition(importer, event.getTrigger()), values))
    changes = []
    for event, condition, values in _in_order(importer, found):
        others = {name for other, _, assigned in found if other is not event for name in assigned}
        change: dict[str, Any] = {"when": condition}
        is_later = re.fullmatch(r"t >=? [0-9.]*[1-9][0-9.]*", condition)
        if (event.getLevel() < 3 or event.getTrigger().getInitialValue()) and not is_later:
            change["at_start"] = False
        # These two matter only where another event can come at the same moment and change what this one reads.
        if event.getUseValuesFromTriggerTime() and any(importer.reads(x.text, others) for x in values.values()):
            change["early_values"] = True
        if event.getLevel() > 2 and not event.getTrigger().getPersistent() and importer.reads(condition, others):
            change["persistent"] = False
        changes.append(change | {"set": {name: written(value) for name, value in values.items()}})
    return changes


def _in_order(importer: Importer, events: list[Event]) -> list[Event]:
    """Changes of one moment come in the order of the list, so that must be the order of the priorities."""
    if len(events) < 2:
        return events
    ordered: list[Event] = []
    for each in events:  # a rising x reaches a level before it passes it
        strict = re.sub("([<>])=", r"\1", each[1])
        twins = (place for place, (_, other, _) in enumerate(ordered) if other == strict != each[1])
        ordered.insert(next(twins, len(ordered)), each)
    ranks = {id(event): _priority(importer, event) for event, _, _ in ordered}
    for first, second in itertools.combinations(ordered, 2):
        if ranks[id(first[0])] == ranks[id(second[0])] > -math.inf and _interfere(importer, first, second):
            if first[1] == second[1]:
                raise SweepError(
                    "two events share a trigger and a priority, so their order is random, which is not supported. "
                    "Give them different priorities."
                )
            importer.notes.append("Events of equal priority come in the file's order, where SBML would draw lots.")
    return sorted(ordered, key=lambda each: -ranks[id(each[0])])


def _priority(importer: Importer, event: Any) -> float:
    """An event without one comes last."""
    if not (event.isSetPriority() and event.getPriority().isSetMath()):
        return -math.inf

    def refuse(name: str) -> NoReturn:
        raise SweepError(f"a priority that changes with {name} is not supported. Make it a constant.")

    def value_of(name: str) -> Text:
        if name not in importer.quantities or importer.moves(name):
            refuse(name)
        each = importer.quantities[name]
        importer.notes.append(f"The order of the events is that of their priorities at this value of {each.name}.")
        formula = each.assigned if each.assigned is not None else each.initial
        return importer.first_held(each) if formula is None else importer.translate(formula, constant)

    constant = Meaning(value_of, refuse)
    with within(f"event {event.getId()}".strip()):
        text = importer.translate(event.getPriority().getMath(), constant).text
        return refuse("time") if "t" in names_in_text(text) else to_number(text)


def _interfere(importer: Importer, first: Event, second: Event) -> bool:
    """Whether their order can matter: both set one name, or one reads what the other sets."""
    for (_, condition, values), (_, _, others) in ((first, second), (second, first)):
        texts = [condition, *(value.text for value in values.values())]
        if values.keys() & others.keys() or any(importer.reads(text, others) for text in texts):
            return True
    return False


def _require_supported(importer: Importer, event: Any) -> None:
    delay = event.getDelay().getMath() if event.isSetDelay() else None
    if delay is not None and importer.translate(delay, importer.now) != NOUGHT:
        raise SweepError("a delay is not supported. Use a second event at the later time.")


def _condition(importer: Importer, trigger: Any) -> str:
    text = importer.translate(trigger.getMath(), importer.now)
    return text.text if OR <= text.strength <= COMPARED else f"abs({text.text}) > 0"


def _values(importer: Importer, event: Any) -> dict[str, Text]:
    changed = {each.held for each in importer.quantities.values() if each.is_set_by_event and not each.is_state}

    def current(name: Text) -> Text:
        return Text(f"now({name.text})") if importer.reads(name.text, changed) else name

    meaning = Meaning(lambda id: current(importer.now.name(id)), lambda id: current(importer.now.rate_of(id)))
    assignments = (each for each in event.getListOfEventAssignments() if each.isSetMath())
    new = {each.getVariable(): importer.translate(each.getMath(), meaning) for each in assignments}

    def resized(each: Quantity) -> Text:
        """The volume after the event."""
        if each.id in new or each.assigned is None:
            return new.get(each.id) or meaning.name(each.id)
        after = Meaning(
            lambda id: resized(importer.quantities[id]) if id in importer.quantities else meaning.name(id),
            meaning.rate_of,
        )
        return (
            importer.translate(each.assigned, after) if importer.reads(each.name, assigned) else meaning.name(each.id)
        )

    values, assigned = {}, {importer.quantities[id].held for id in new}
    for id, each in importer.quantities.items():
        if id in new and each.assigned is not None:
            raise SweepError(f"not valid SBML: {id} has an assignment rule too.")
        value, before = new.get(id), each.volume and meaning.name(each.volume.id)
        if each.volume and before and each.amount and value:
            values[each.amount] = product([value, before])
        elif each.volume and before and each.rate is not None and resized(each.volume) != before:
            # The amount stays as the volume changes.
            values[each.name] = quotient(product([value or meaning.name(id), before]), resized(each.volume))
        elif value:
            values[each.name] = value
    return values
