"""Reading `[flows]`: people on their way from one compartment to another."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from scenarios import limits
from scenarios.errors import SweepError, nearest, quote
from scenarios.language.expr import ZERO, Expr
from scenarios.language.fields import Entries
from scenarios.language.names import BRACKETS, base_of
from scenarios.language.scope import Group, OutOfRangeError, Scope
from scenarios.model.keys import Key, written_out
from scenarios.model.vocabulary import Vocabulary, picked

_SIDE = rf"\s*((?:[^-–→>[\s]+\s*(?:{BRACKETS})?)?)\s*"
_ARROW = re.compile(rf"{_SIDE}(?:[-–]{{1,2}}>|→){_SIDE}")


@dataclass(frozen=True)
class Flow:
    """A birth has no source, and a death no target. The rate still names definitions."""

    source: str | None
    target: str | None
    rate: Expr

    def infects(self, infected: Collection[str]) -> bool:
        return self.source is not None and self.source not in infected and self.target in infected


@dataclass(frozen=True)
class Arrow:
    """One key of the table."""

    text: str
    source: Key | None
    target: Key | None

    @property
    def place(self) -> str:
        return f"flows.{self.text}"

    @property
    def ends(self) -> list[Key]:
        return [key for key in (self.source, self.target) if key]

    @property
    def indices(self) -> dict[str, Group]:
        return {index: group for key in self.ends for index, group in key.indices.items()}


def sides_of(text: str) -> tuple[str, str]:
    match = _ARROW.fullmatch(text)
    if not match or not (match[1] or match[2]):
        raise SweepError('write a flow as "S -> I", a birth as "-> S" and a death as "S ->".')
    return match[1].strip(), match[2].strip()


def read_arrows(words: Vocabulary, raw: Entries) -> list[Arrow]:
    arrows = []
    for text in map(str, raw):
        try:
            arrow = Arrow(text, *(Key.of(side, words.groups) if side else None for side in sides_of(text)))
            for key in arrow.ends:
                if key.name in words.tables:
                    raise SweepError(
                        f"{key.name} is in [{words.tables[key.name]}], so it is no compartment. Rename one."
                    )
            arrows.append(arrow)
        except SweepError as error:
            words.check.add(f"flows.{text}", str(error))
    return arrows


def read_flows(words: Vocabulary, arrows: Sequence[Arrow], raw: Entries) -> tuple[list[Flow], dict[str, Any]]:
    """The flows between entries, and the table as a document keeps it. The narrower of two keys wins."""
    found: dict[tuple[str | None, str | None], tuple[int, Arrow, Any, Scope]] = {}
    document, values = {}, {str(text): value for text, value in raw.items()}
    for arrow in arrows:
        try:
            value = written_out(
                words.check, arrow.place, values[arrow.text], list(arrow.indices.values()), words.folder
            )
            document[arrow.text], pairs = value, dict(_pairs(words.scope, arrow))
            if not pairs:
                raise SweepError("leads nowhere: its ends are the same, or out of range. Name two compartments.")
        except SweepError as error:
            words.report(arrow.place, error)
            continue
        for pair, scope in pairs.items():
            if pair in found and found[pair][0] == len(pairs):
                words.check.add(arrow.place, f"is given twice, here and in {found[pair][1].place}. Add up the two.")
                break
            if pair not in found or len(pairs) < found[pair][0]:
                found[pair] = len(pairs), arrow, picked(value, arrow.indices, scope), scope
        if len(found) > limits.FLOWS:
            words.check.add("flows", f"more than the limit of {limits.FLOWS:,} flows. Make the model smaller.")
            words.check.raise_any()
    flows = [
        Flow(*pair, words.check.expression(arrow.place, value, scope))
        for pair, (_, arrow, value, scope) in found.items()
    ]
    return flows, document


def _pairs(outer: Scope, arrow: Arrow) -> Iterator[tuple[tuple[str | None, str | None], Scope]]:
    for scope in outer.each(arrow.indices):
        try:
            source, target = (
                scope.entry(key.name, key.subscripts) if key else None for key in (arrow.source, arrow.target)
            )
        except OutOfRangeError:  # the oldest grow no older, and the last stage has no next
            continue
        if source != target:
            yield (source, target), scope


def require_known_sources(
    words: Vocabulary, arrows: Sequence[Arrow], flows: Sequence[Flow], filled: Collection[str]
) -> None:
    """A flow declares its compartments, so a misspelt one shows only by having nobody in it, and no say in the rate."""
    known = {*filled, *(base_of(flow.target) for flow in flows if flow.target)}
    read = {base_of(name) for flow in flows for name in words.expanded(flow.rate).names}
    for arrow in arrows:
        if arrow.source and arrow.source.name not in known | read:
            name, others = arrow.source.name, [n for n, table in words.tables.items() if table == "equations"]
            hint = nearest(name, (other for other in others if other in known | read))
            words.check.add(arrow.place, f"unknown compartment {quote(name)}: nothing fills it or reads it. {hint}")


def rates_of(flows: Sequence[Flow], equations: Mapping[str, Expr]) -> dict[str, Expr]:
    """The equations with the flows added, gains before losses."""
    rates = dict(equations)
    for flow in flows:
        if flow.target:
            rates[flow.target] = rates[flow.target] + flow.rate
    for flow in flows:
        if flow.source:
            rates[flow.source] = rates[flow.source] - flow.rate
    return rates


def infections_in(flows: Sequence[Flow], infected: Collection[str]) -> dict[str, Expr]:
    """What flows from the uninfected into each infected compartment."""
    found: dict[str, Expr] = {}
    for flow in flows:
        if flow.target and flow.infects(infected):
            found[flow.target] = found.get(flow.target, ZERO) + flow.rate
    return found
