"""A direction in which the parameters move, and the derivative of any expression along it."""

from collections.abc import Iterable, Mapping

from kernels.events.switches import as_choice
from kernels.system import System
from scenarios.language.algebra import directional_derivatives
from scenarios.language.expr import TIME, ZERO, Expr, apply, replace, symbol, walk
from scenarios.language.operations import KINKS
from scenarios.model.event_times import as_typed


def by_cases(exprs: Iterable[Expr]) -> list[Expr]:
    """With each corner as a comparison, and times no longer rounded, since rounding has a derivative of 0."""
    exprs, new = list(exprs), dict[Expr, Expr]()
    for node in walk(exprs):
        args = [new[arg] for arg in node.args]
        if node.op == "where" and node.args[0].op == "le" and as_typed(node.args[2]) is node:
            new[node] = args[2]
        elif node.op in KINKS:
            new[node] = as_choice(node.op, *args)
        else:
            new[node] = apply(node.op, *args) if args else node
    return [new[expr] for expr in exprs]


class Direction:
    """`seeds` has how fast each parameter moves. With a `size`, they are arrays, for that many directions at once."""

    def __init__(self, label: str, seeds: Mapping[str, Expr], system: System, size: int = 1) -> None:
        self.label, self.size = label, size
        self.shift = self.variable("time of the event")  # its derivative, while the rules are being tried
        self.tangents = {**seeds, **{name: self.variable(name) for name in system.rates}}
        self.registers: list[str] = []  # those that move
        given = [*system.registers.items(), *(item for rule in system.rules for item in rule.values.items())]
        while True:
            others = [(name, value) for name, value in given if name not in self.tangents]
            slopes = self.of((value for _, value in others), {TIME.name: self.shift})
            if not (found := dict.fromkeys(name for (name, _), x in zip(others, slopes, strict=True) if x is not ZERO)):
                break
            self.registers += found
            self.tangents |= {name: self.variable(name) for name in found}

    def name(self, quantity: str) -> str:
        return f"@d{self.label} {quantity}"

    def variable(self, quantity: str) -> Expr:
        return symbol(self.name(quantity))

    def of(self, exprs: Iterable[Expr], others: Mapping[str, Expr] | None = None) -> list[Expr]:
        """At a fixed time, unless `others` has tangents that say otherwise."""
        return directional_derivatives(by_cases(exprs), {**self.tangents, **(others or {})})

    def of_each(self, named: Mapping[str, Expr], others: Mapping[str, Expr] | None = None) -> dict[str, Expr]:
        return dict(zip(map(self.name, named), self.of(named.values(), others), strict=True))

    def anywhere(self, condition: Expr) -> Expr:
        return apply("highest", condition) if self.size > 1 else condition


def swapped(named: Mapping[str, Expr], swaps: Mapping[Expr, Expr]) -> dict[str, Expr]:
    return dict(zip(named, replace(named.values(), swaps), strict=True))
