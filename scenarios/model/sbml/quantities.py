"""The quantities of an SBML model: what decides the value of each, and what it is called here."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from scenarios import limits
from scenarios.errors import SweepError
from scenarios.language.names import objection

# Ids that are renamed. The lists never grow, since a model keeps its names from one release to the next.
_RESULTS = ("time", "status", "case", "sample", "misfit")
_PREFIXES = ("peak_time_", "peak_", "final_", "total_", "first_time_", "endemic_")


@dataclass
class Quantity:
    """A compartment, species, parameter or stoichiometry."""

    id: str
    name: str
    label: str
    value: float | None
    is_species: bool = False
    is_volume: bool = False
    # Of a species.
    volume: Quantity | None = None  # its compartment, if its name stands for a concentration
    compartment: Quantity | None = None
    value_is_amount: bool = False
    conversion: str = ""
    can_react: bool = False
    # What moves it. The formulas are libsbml's.
    initial: Any = None
    assigned: Any = None
    rate: Any = None
    reacts: bool = False
    is_set_by_event: bool = False
    amount: str = ""  # the name of its amount, where that is the state because its volume moves

    @property
    def is_state(self) -> bool:
        return self.assigned is None and (self.rate is not None or self.reacts)

    @property
    def held(self) -> str:
        """The name of the state or parameter that holds it."""
        return self.amount or self.name


class Names:
    """Our names for ids. An id stays as it is, unless the language or the results have a use for it."""

    def __init__(self, ids: list[str]) -> None:
        self._ids, self._taken = set(ids), set(ids)
        self.renamed: dict[str, str] = {}

    def of(self, id: str) -> str:
        is_result = id in _RESULTS or any(id.startswith(p) and id.removeprefix(p) in self._ids for p in _PREFIXES)
        if not objection(id) and not is_result:
            return id
        return self.renamed.get(id) or self.renamed.setdefault(id, self.fresh(f"{id}_"))

    def fresh(self, wanted: str) -> str:
        name = base = wanted.lstrip("_")[: limits.NAME_LENGTH - 8]
        name = base = base if base.isidentifier() else f"x{base}"
        count = 1
        while name in self._taken or objection(name) or name in (*_RESULTS, "pi"):
            name = f"{base}_{(count := count + 1)}"
        self._taken.add(name)
        return name


def references_of(reaction: Any) -> list[tuple[int, Any]]:
    """Its reactants and products, each with its sign."""
    return [(-1, each) for each in reaction.getListOfReactants()] + [(1, each) for each in reaction.getListOfProducts()]


def read_quantities(model: Any, notes: list[str]) -> tuple[dict[str, Quantity], Names]:
    references = [
        each for reaction in model.getListOfReactions() for _, each in references_of(reaction) if each.isSetId()
    ]
    lists = (model.getListOfCompartments(), model.getListOfSpecies(), model.getListOfParameters(), references)
    ids = [each.getId() for items in (*lists, model.getListOfReactions()) for each in items]
    if len(set(ids)) < len(ids) or not all(id.isidentifier() and id.isascii() for id in ids):
        raise SweepError("not valid SBML: an id is missing, malformed or used twice.")
    names, found = Names(ids), {}

    def add(element: Any, value: float | None, **more: Any) -> None:
        label = element.getName() if element.getName() != element.getId() else ""
        found[element.getId()] = Quantity(element.getId(), names.of(element.getId()), label, value, **more)

    for each in model.getListOfCompartments():
        add(each, each.getSize() if each.isSetSize() else None, is_volume=True)
    for each in model.getListOfParameters():
        add(each, each.getValue() if each.isSetValue() else None)
    for each in references:
        add(each, each.getStoichiometry() if each.isSetStoichiometry() or model.getLevel() < 3 else None)
    for each in model.getListOfSpecies():
        if (compartment := model.getCompartment(each.getCompartment())) is None:
            raise SweepError(f"not valid SBML: the species {each.getId()} is in no compartment.")
        is_amount = each.getHasOnlySubstanceUnits() or compartment.getSpatialDimensionsAsDouble() == 0
        concentration = each.getInitialConcentration() if each.isSetInitialConcentration() else None
        add(
            each,
            each.getInitialAmount() if each.isSetInitialAmount() else concentration,
            is_species=True,
            compartment=found[compartment.getId()],
            volume=None if is_amount else found[compartment.getId()],
            value_is_amount=each.isSetInitialAmount(),
            conversion=each.getConversionFactor() or model.getConversionFactor(),
            can_react=not (each.getBoundaryCondition() or each.getConstant()),
        )
    _note_what_moves(model, found)
    for each in found.values():
        if each.is_volume and each.value is None and each.initial is None and each.assigned is None:
            each.value = 1.0
            notes.append(f"The compartment {each.id} has no size, and was given 1.")
    notes += [f"{id} is called {name} here, as its own name has another use." for id, name in names.renamed.items()]
    return found, names


def _note_what_moves(model: Any, found: dict[str, Quantity]) -> None:
    def quantity(id: str) -> Quantity:
        if id not in found:
            raise SweepError(f"not valid SBML: {id!r} is given a value or reacts, but is not declared.")
        return found[id]

    for rule in model.getListOfRules():
        if rule.isAlgebraic():
            raise SweepError("an algebraic rule is not supported, only ordinary differential equations.")
        target = quantity(rule.getVariable())
        if target.assigned is not None or target.rate is not None:
            raise SweepError(f"not valid SBML: {target.id} has two rules.")
        setattr(target, "rate" if rule.isRate() else "assigned", rule.getMath())
    for assignment in model.getListOfInitialAssignments():
        quantity(assignment.getSymbol()).initial = assignment.getMath()
    for reaction in model.getListOfReactions():
        for _, reference in references_of(reaction):
            species = quantity(reference.getSpecies())
            species.reacts = species.can_react
            if species.reacts and (species.assigned is not None or species.rate is not None):
                raise SweepError(f"not valid SBML: {species.id} is changed both by a rule and by reactions.")
    for event in model.getListOfEvents():
        for assignment in event.getListOfEventAssignments():
            quantity(assignment.getVariable()).is_set_by_event |= assignment.isSetMath()
