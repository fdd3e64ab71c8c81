"""The parameters that a scenario can vary although nobody declared them: starting values and the knots of inputs."""

from collections.abc import Mapping
from typing import Any

from scenarios.language.fields import Entries
from scenarios.language.names import canonical
from scenarios.model import Model
from scenarios.model.inputs import Input
from scenarios.model.parameters import Parameter
from scenarios.model.vocabulary import Vocabulary
from scenarios.scenario.knots import KNOT, Knots
from scenarios.scenario.starts import START, Starts


class Offers:
    def __init__(self, words: Vocabulary, model: Model, inputs: Mapping[str, Input]) -> None:
        self.starts, self.knots = Starts(words.shapes, model), Knots(words.shapes, inputs, model.parameters)
        self.offered = self.starts.offered | self.knots.offered
        # Only the tables of the grid know these names, so no equation can come to depend on one.
        self.words = type(words)(words.check, words.groups, words.folder)
        self.words.listed_places |= words.listed_places
        self.words.shapes |= words.shapes
        self.words.know("parameters", self.starts.shapes | self.knots.shapes)

    def parameter_of(self, key: Any) -> Any:
        knot = KNOT + canonical(str(key))
        return knot if knot in self.knots.offered else self.starts.parameter_of(key)

    def renamed(self, table: Entries) -> dict[str, Any]:
        return {self.parameter_of(key): entry for key, entry in table.items()}

    def written_as(self, name: str) -> str:
        """What a user calls a parameter."""
        return name if name not in self.offered else name.removeprefix(KNOT if name in self.knots.offered else START)

    def titles(self, parameters: Mapping[str, Parameter]) -> dict[str, str]:
        """The parameter that each possible title of a column means."""
        return {self.written_as(x): x for x in self.offered} | {name: name for name in (*self.offered, *parameters)}
