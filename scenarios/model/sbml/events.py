"""SBML's events as changes. An event reads current values, which for a parameter is `now(k)`."""

import re
from typing import Any

from scenarios.errors import SweepError
from scenarios.model.sbml.importing import Importer, within, written
from scenarios.model.sbml.mathml import COMPARED, NOUGHT, OR, Meaning, Text, product, quotient
from scenarios.model.sbml.quantities import Quantity


def changes_of(importer: Importer) -> list[dict[str, Any]]:
    found = []
    for count, event in enumerate(importer.model.getListOfEvents(), 1):
        with within(f"event {event.getId() or count}"):
            _require_supported(importer, event)
            if event.isSetTrigger() and event.getTrigger().isSetMath() and (values := _values(importer, event)):
                found.append((event, _condition(importer, event.getTrigger()), values))
    changes = []
    for event, condition, values in found:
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


def _require_supported(importer: Importer, event: Any) -> None:
    if event.isSetPriority() and event.getPriority().isSetMath() and importer.model.getNumEvents() > 1:
        raise SweepError("a priority is not supported. Without it, events of one moment come in the file's order.")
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
