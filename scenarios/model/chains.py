"""The pass that writes each `delayed(X, mean, stages)` as a chain of hidden compartments, which start empty.

Each stage passes its content on at the rate stages/mean, so what comes out is X after a gamma-distributed delay.
"""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import TypeVar

from scenarios import limits
from scenarios.language.arrays import Sizes
from scenarios.language.expr import Expr, replace, symbol, walk
from scenarios.language.scope import Group, Scope, Shape
from scenarios.model.flows import Flow
from scenarios.model.vocabulary import Vocabulary

_Value = TypeVar("_Value")
_HIDDEN = "@"  # which no user's name begins with


def is_hidden(name: str) -> bool:
    return name.startswith(_HIDDEN)


def visible(table: Mapping[str, _Value]) -> dict[str, _Value]:
    return {name: value for name, value in table.items() if not is_hidden(name)}


def hidden_shape(size: int) -> Shape:
    """Of an array whose entries need not be those of any groups."""
    return (Group(f"{_HIDDEN}{size} entries", tuple(range(size))),) if size > 1 else ()


def size_of(expr: Expr, scope: Scope, is_looped: bool) -> int:
    return Sizes({name: scope.size(name) for name in expr.names})(expr) if is_looped and expr.names else 1


@dataclasses.dataclass(frozen=True)
class Chain:
    """Its expressions may name definitions."""

    call: Expr
    stages: tuple[str, ...]
    inflow: Expr
    mean: Expr

    @property
    def outflow(self) -> Expr:
        return self._leaving(self.stages[-1])

    @property
    def equations(self) -> dict[str, Expr]:
        flows = [self.inflow, *map(self._leaving, self.stages)]
        return {name: gain - loss for name, gain, loss in zip(self.stages, flows, flows[1:], strict=False)}

    def _leaving(self, stage: str) -> Expr:
        return len(self.stages) / self.mean * symbol(stage)


class Chains:
    """Declares each chain as it is met."""

    def __init__(self, words: Vocabulary) -> None:
        self.words, self.found = words, list[Chain]()

    def in_table(self, exprs: Mapping[str, Expr]) -> dict[str, Expr]:
        return dict(zip(exprs, self.written_out(exprs.values()), strict=True))

    def in_flow(self, flow: Flow) -> Flow:
        rate, *by_end = self.written_out([flow.rate, *flow.by_end])
        return dataclasses.replace(flow, rate=rate, by_end=tuple(by_end))

    def written_out(self, exprs: Iterable[Expr]) -> list[Expr]:
        exprs = list(exprs)
        if not (calls := [node for node in walk(exprs) if node.op == "delayed"]):
            return exprs
        outflows = {chain.call: chain.outflow for chain in self.found}
        for call in (call for call in calls if call not in outflows):
            outflows[call] = self._declared(call, *replace(call.args[:2], outflows)).outflow
        return replace(exprs, outflows)

    def _declared(self, call: Expr, inflow: Expr, mean: Expr) -> Chain:
        words, count = self.words, int(call.args[2].value)
        stages = tuple(f"{_HIDDEN}delayed {len(self.found) + 1} stage {stage + 1}" for stage in range(count))
        self.found.append(chain := Chain(call, stages, inflow, mean))
        words.shapes |= dict.fromkeys(stages, hidden_shape(size_of(call, words.scope, words.is_looped)))
        most = limits.COMPARTMENTS if words.is_looped else limits.UNROLLED["equations"]
        if sum(words.scope.size(name) for each in self.found for name in each.stages) > most:
            words.check.refuse_size("delayed", f"its stages pass the limit of {most:,} compartments. Use fewer.")
        return chain
