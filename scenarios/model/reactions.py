"""Reading `[flows]` as reactions that keep their groups: people on their way from one compartment to another."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from scenarios import limits
from scenarios.errors import SweepError, nearest, quote
from scenarios.language.fields import Entries
from scenarios.language.names import BRACKETS, parts
from scenarios.language.scope import Group
from scenarios.model.keys import Key, written_out
from scenarios.model.vocabulary import Vocabulary

_SIDE = rf"((?:[^-–→>[]|{BRACKETS})*)"
_ARROW = re.compile(rf"{_SIDE}(?:[-–]{{1,2}}>|→){_SIDE}")
_TERM = re.compile(rf"(?:([0-9]{{1,20}})\s*[*·×]?\s*)?([^0-9.*·×[\s][^*×[\s]*\s*(?:{BRACKETS})?)")
_HOW_TO_WRITE = (
    'write a flow as "S -> I", a birth as "-> S", a death as "S ->", and whole multiples as in "S + I -> 2*I".'
)

LEADS_NOWHERE = "leads nowhere: its ends are the same, or out of range. Name two compartments."


@dataclass(frozen=True)
class Reaction:
    """One line of the table, such as `"S[age] -> I[age]" = "force[age]*S[age]"`, for all the labels of its groups."""

    id: str  # its key
    terms: tuple[tuple[Key, int], ...]  # with negative multiples for the left side, which comes first
    indices: dict[str, Group]  # in the order in which they are written, which is that of a table of rates
    rate: Any  # the text of a syntax tree, a number, or nested lists of those with an item for each label

    @property
    def place(self) -> str:
        return f"flows.{self.id}"

    @property
    def compartments(self) -> list[Key]:
        return [key for key, _ in self.terms]

    @cached_property
    def stoichiometry(self) -> tuple[tuple[Key, int], ...]:
        """What one event adds to each compartment that it changes, with the losses first."""
        net: dict[tuple[str, tuple[str, ...]], tuple[Key, int]] = {}
        for key, multiple in self.terms:
            first, change = net.get((key.name, key.subscripts), (key, 0))
            net[key.name, key.subscripts] = first, change + multiple
        return tuple(sorted((term for term in net.values() if term[1]), key=lambda term: term[1] > 0))

    @cached_property
    def is_travel(self) -> bool:
        """Whether it only moves someone between the entries of one name."""
        names, changes = {key.name for key, _ in self.stoichiometry}, [change for _, change in self.stoichiometry]
        return len(names) == 1 and changes == [-1, 1]


def sides_of(text: str) -> tuple[str, str]:
    match = _ARROW.fullmatch(text)
    if not match or not (match[1] + match[2]).strip():
        raise SweepError(_HOW_TO_WRITE)
    return match[1].strip(), match[2].strip()


def terms_of(side: str) -> list[tuple[str, int]]:
    """Each compartment as it is written, with its multiple."""
    terms = []
    for text in parts(side, "+") if side else ():
        if not (match := _TERM.fullmatch(text.strip())):
            raise SweepError(_HOW_TO_WRITE)
        if not 0 < (multiple := int(match[1] or 1)) <= limits.MULTIPLE:
            raise SweepError(f"a multiple must be from 1 to {limits.MULTIPLE:,}. Change {multiple}.")
        terms.append((match[2], multiple))
    if len(terms) > limits.FLOW_TERMS:
        raise SweepError(f"a side has more than the limit of {limits.FLOW_TERMS} compartments. Split the flow.")
    return terms


def read_reactions(words: Vocabulary, raw: Entries) -> list[Reaction]:
    """A table of rates in a file of its own is left unread until `with_rates`."""
    reactions = []
    for text, rate in raw.items():
        try:
            sides = zip(sides_of(str(text)), (-1, 1), strict=True)
            terms = [(Key.of(name, words.groups), sign * n) for side, sign in sides for name, n in terms_of(side)]
            indices = {index: group for key, _ in terms for index, group in key.indices.items()}
            terms.sort(key=lambda term: (term[1] > 0, term[0].name))  # "S + I" and "I + S" are the same
            for key, _ in terms:
                if key.name in words.tables:
                    raise SweepError(
                        f"{key.name} is in [{words.tables[key.name]}], so it is no compartment. Rename one."
                    )
            reactions.append(Reaction(str(text), tuple(terms), indices, rate))
        except SweepError as error:
            words.check.add(f"flows.{text}", str(error))
    return reactions


def with_rates(words: Vocabulary, reactions: Iterable[Reaction]) -> list[Reaction]:
    """Those whose compartments could be declared, with each table of rates as nested lists."""
    found = []
    for reaction in reactions:
        if all(key.name in words.shapes for key in reaction.compartments):
            try:
                _require_clear_changes(reaction)
                groups = list(reaction.indices.values())
                rate = written_out(words.check, reaction.place, reaction.rate, groups, words.folder)
                found.append(replace(reaction, rate=rate))
            except SweepError as error:
                words.report(reaction.place, error)
    return found


def _require_clear_changes(reaction: Reaction) -> None:
    """Two entries of a name are the same one at some labels, and the flow would then be of another kind."""
    names = [key.name for key, _ in reaction.stoichiometry]
    if not names:
        raise SweepError(LEADS_NOWHERE)
    if len(set(names)) < len(names) and not reaction.is_travel:
        raise SweepError(
            f"changes several entries of {max(names, key=names.count)} at once, which only a move from one to "
            "another may do. Split it into flows of their own."
        )


def require_known_sources(words: Vocabulary, reactions: Sequence[Reaction], used: Collection[str]) -> None:
    """A reaction declares its compartments, so a misspelt one shows only in that nothing fills it or reads it."""
    for reaction in reactions:
        for key, change in reaction.terms:
            if change < 0 and key.name not in used:
                others = (name for name, table in words.tables.items() if table == "equations" and name in used)
                message = f"unknown compartment {quote(key.name)}: nothing fills it or reads it."
                words.check.add(reaction.place, f"{message} {nearest(key.name, others)}")
