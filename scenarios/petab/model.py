"""The SBML model of a PEtab problem, in which all that the tables give a value is a parameter."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from scenarios.errors import SweepError
from scenarios.language.expr import Expr, put_in
from scenarios.model import Model
from scenarios.model.parameters import formulas_of
from scenarios.model.sbml.document import imported
from scenarios.model.sbml.importing import Importer, written
from scenarios.model.sbml.loading import inspected, loaded, text_of_file
from scenarios.model.sbml.mathml import NOUGHT, Text
from scenarios.model.sbml.quantities import Quantity


class _Importer(Importer):
    """A state whose start is `given` gets a parameter for that, so that initial assignments which use it follow it."""

    def __init__(self, model: Any, given: Collection[str]) -> None:
        self.given, self.starts, self.valueless = given, dict[str, str](), set[str]()
        super().__init__(model)

    def is_unit(self, each: Quantity) -> bool:
        return each.id not in self.given and super().is_unit(each)

    def _first_value(self, each: Quantity) -> Text:
        if each.id not in self.given or each.assigned is not None:
            return super()._first_value(each)
        if each.initial is None and (each.value is None or each.value != each.value):
            self.valueless.add(each.id)
        own = NOUGHT if each.id in self.valueless else super()._first_value(each)
        if not (each.is_state or each.amount):
            return own
        if each.id not in self.starts:
            self.starts[each.id] = self.names.fresh(f"{each.id}_at_start")
            is_formula = isinstance(written(own), str)
            self.parameters[self.starts[each.id]] = {"value": written(own)} | ({"frozen": True} if is_formula else {})
        return Text(self.starts[each.id])

    def first_held(self, each: Quantity) -> Text:
        if each.id in self.given and each.amount and each.volume:
            return Text(f"{self._first_value(each).text}*({self._starting(each.volume.id).text})")
        return super().first_held(each)


class SbmlModel:
    """`given` has the ids to which the tables give values. Those that are not the model's are ignored."""

    def __init__(self, path: Path, given: Collection[str]) -> None:
        text = text_of_file(path)
        try:
            document = loaded(text, inspected(text))  # which owns the model's memory
            importer = _Importer(document.getModel(), given)
            found = imported(importer, ())
        except SweepError as error:
            raise SweepError(f"{path}: {error}") from None
        self.model, self.notes = Model(str(path), path.parent, **found.document), found.notes
        quantities, self.fresh_name = importer.quantities, importer.names.fresh
        self.names = {id: each.name for id, each in quantities.items()}
        # By id: the parameter that sets it, which it has not if a rule does, and the state that holds it.
        self.levers = {
            id: importer.starts.get(id, each.held) for id, each in quantities.items() if each.assigned is None
        }
        self.states = {id: each.held for id, each in quantities.items() if each.is_state}
        self.species = {id for id, each in quantities.items() if each.is_species}
        self.valueless = importer.valueless

    def parameters_under(self, given: Mapping[str, Expr]) -> dict[str, Expr]:
        """Each of the model's, when some ids have those values."""
        parameters, stated = self.model.parameters, {self.levers[id]: x for id, x in given.items() if id in self.levers}
        values = {name: each.constant for name, each in parameters.items()} | stated
        for name, formula in formulas_of(parameters).items():
            values[name] = stated.get(name) or put_in([formula], values)[0]
        return values

    def is_constant(self, name: str) -> bool:
        """Whether a name is a parameter that has one value throughout a run."""
        parameters, changed = self.model.parameters, {x for change in self.model.changes for x in change.values}
        if name not in parameters or name in changed:
            return False
        formula = parameters[name].formula
        return formula is None or parameters[name].frozen or all(map(self.is_constant, formula.names))
