"""Reading `[flows]` as reactions that keep their groups: people on their way from one compartment to another."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from scenarios.errors import SweepError, nearest, quote
from scenarios.language.fields import Entries
from scenarios.language.names import BRACKETS
from scenarios.language.scope import Group
from scenarios.model.keys import Key, written_out
from scenarios.model.vocabulary import Vocabulary

_SIDE = rf"\s*((?:[^-–→>[\s]+\s*(?:{BRACKETS})?)?)\s*"
_ARROW = re.compile(rf"{_SIDE}(?:[-–]{{1,2}}>|→){_SIDE}")


@dataclass(frozen=True)
class Reaction:
    """One line of the table, such as `"S[age] -> I[age]" = "force[age]*S[age]"`, for all the labels of its groups."""

    id: str  # its key
    stoichiometry: tuple[tuple[Key, int], ...]  # what one event adds to each compartment
    rate: Any  # the text of a syntax tree, a number, or nested lists of those with an item for each label

    @property
    def place(self) -> str:
        return f"flows.{self.id}"

    @property
    def compartments(self) -> list[Key]:
        return [key for key, _ in self.stoichiometry]

    @property
    def indices(self) -> dict[str, Group]:
        return {index: group for key in self.compartments for index, group in key.indices.items()}


def sides_of(text: str) -> tuple[str, str]:
    match = _ARROW.fullmatch(text)
    if not match or not (match[1] or match[2]):
        raise SweepError('write a flow as "S -> I", a birth as "-> S" and a death as "S ->".')
    return match[1].strip(), match[2].strip()


def read_reactions(words: Vocabulary, raw: Entries) -> list[Reaction]:
    """A table of rates in a file of its own is left unread until `with_rates`."""
    reactions = []
    for text, rate in raw.items():
        try:
            sides = zip(sides_of(str(text)), (-1, 1), strict=True)
            stoichiometry = tuple((Key.of(side, words.groups), change) for side, change in sides if side)
            for key, _ in stoichiometry:
                if key.name in words.tables:
                    raise SweepError(
                        f"{key.name} is in [{words.tables[key.name]}], so it is no compartment. Rename one."
                    )
            reactions.append(Reaction(str(text), stoichiometry, rate))
        except SweepError as error:
            words.check.add(f"flows.{text}", str(error))
    return reactions


def with_rates(words: Vocabulary, reactions: Iterable[Reaction]) -> list[Reaction]:
    """Those whose compartments could be declared, with each table of rates as nested lists."""
    found = []
    for reaction in reactions:
        if all(key.name in words.shapes for key in reaction.compartments):
            try:
                groups = list(reaction.indices.values())
                rate = written_out(words.check, reaction.place, reaction.rate, groups, words.folder)
                found.append(Reaction(reaction.id, reaction.stoichiometry, rate))
            except SweepError as error:
                words.report(reaction.place, error)
    return found


def require_known_sources(words: Vocabulary, reactions: Sequence[Reaction], used: Collection[str]) -> None:
    """A reaction declares its compartments, so a misspelt one shows only in that nothing fills it or reads it."""
    for reaction in reactions:
        for key, change in reaction.stoichiometry:
            if change < 0 and key.name not in used:
                others = (name for name, table in words.tables.items() if table == "equations" and name in used)
                message = f"unknown compartment {quote(key.name)}: nothing fills it or reads it."
                words.check.add(reaction.place, f"{message} {nearest(key.name, others)}")
