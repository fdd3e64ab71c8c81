"""The language in which kernels are described, for each back end to print in its own way.

A description speaks of one parameter set. A slot is a named value that the set carries from one statement to the next,
and a vector is a slot for each state. The arithmetic depends on the model alone, fused multiply-adds included. What is
swept decides only where a value is computed, so a set gives the same bits alone and in any grid.
"""

from __future__ import annotations

import dataclasses
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from scenarios.language.algebra import Terms, collect, gradients
from scenarios.language.expr import ONE, TIME, ZERO, Expr, apply, names_in, number, replace, symbol, total, walk

STEP, NOW = symbol("@h"), symbol("@now")
STOP, STOP_TIME, UNTIL, SAVED_TIME = map(symbol, ("@stop", "@stop time", "@until", "@saved time"))

EACH = -1  # the place that a loop has reached

Assignment = tuple[str, Expr]


@dataclass(frozen=True)
class Phase:
    """Assignments to slots, which all read the values from before the phase."""

    name: str
    assignments: list[Assignment]
    wide: bool = True  # in float64, rather than the working precision
    labels: Mapping[Expr, str] = field(default_factory=dict)
    only: Expr | None = None  # the condition on which it runs
    each: bool = False  # run once for each state, which `Vector.each` then stands for

    @property
    def exprs(self) -> list[Expr]:
        return [expr for _, expr in self.assignments]

    @property
    def slots(self) -> list[str]:
        return [slot for slot, _ in self.assignments]

    @property
    def names(self) -> frozenset[str]:
        """All the slots that it reads or writes."""
        return names_in(self.exprs).union(self.slots)


@dataclass(frozen=True)
class Vector:
    name: str

    @property
    def each(self) -> Expr:
        return symbol(f"@{self.name}[i]")

    def at(self, place: int) -> Expr:
        return self.each if place == EACH else symbol(f"@{self.name}[{place}]")

    def of(self, states: Iterable[str]) -> dict[Expr, Expr]:
        """Swaps that make an expression of the states one of this vector."""
        return {symbol(name): self.at(place) for place, name in enumerate(states)}


def vector_entry(slot: str) -> tuple[str, str] | None:
    """The vector and the index, if the slot is an entry of one."""
    match = re.fullmatch(r"@(\w+)\[(i|\d+)\]", slot)
    return (match[1], match[2]) if match else None


SOURCE, TARGET = Vector("source"), Vector("target")


@dataclass(frozen=True)
class Call:
    """Run a routine, a phase from SOURCE to TARGET, on two vectors. Within a condition, the target must be scratch."""

    routine: str
    source: Vector
    target: Vector


@dataclass(frozen=True)
class When:
    """Statements that run if the condition holds or, if `repeats`, for as long as it does.

    With `over`, they run once for each of those places, which `Vector.each` then stands for.
    """

    name: str
    condition: Expr
    body: Sequence[Statement]
    repeats: bool = False
    over: range | None = None


@dataclass(frozen=True)
class Save:
    """Write out the series at each stop from STOP on whose time is below UNTIL, and move STOP and STOP_TIME past them.

    The values are expressions of SAVED_TIME.
    """

    values: Phase


Statement = Phase | Call | When | Save


def assign(name: str, values: Mapping[Expr, Expr | float], only: Expr | None = None, each: bool = False) -> Phase:
    assignments = [(slot.name, x if isinstance(x, Expr) else number(x)) for slot, x in values.items()]
    return Phase(name, assignments, only=only, each=each)


def phases_in(statements: Iterable[Statement]) -> Iterator[Phase]:
    for statement in statements:
        if isinstance(statement, When):
            yield from phases_in(statement.body)
        elif not isinstance(statement, Call):
            yield statement.values if isinstance(statement, Save) else statement


def rewritten(statements: Iterable[Statement], change: Callable[[Phase], Phase]) -> list[Statement]:
    def rewrite(statement: Statement) -> Statement:
        if isinstance(statement, When):
            return dataclasses.replace(statement, body=rewritten(statement.body, change))
        if isinstance(statement, Save):
            return Save(change(statement.values))
        return change(statement) if isinstance(statement, Phase) else statement

    return list(map(rewrite, statements))


class Hoisting:
    """The largest subexpressions of some phases for which `belongs` holds, each given a slot of its own."""

    def __init__(self, phases: Iterable[Phase], prefix: str, belongs: Callable[[Expr], bool]) -> None:
        found = [node for node in walk([expr for phase in phases for expr in phase.exprs], belongs) if belongs(node)]
        self._belongs = belongs
        self._slots = {node: symbol(f"@{prefix} {node.name or count}") for count, node in enumerate(found, 1)}
        self.assignments: list[Assignment] = [(slot.name, node) for node, slot in self._slots.items()]

    def cut(self, phase: Phase) -> Phase:
        """The phase, reading the slots in place of what they hold."""
        labels = {node: label for node, label in phase.labels.items() if node.names and not self._belongs(node)}
        return dataclasses.replace(
            phase,
            assignments=list(zip(phase.slots, replace(phase.exprs, self._slots), strict=True)),
            labels=dict(zip(replace(labels, self._slots), labels.values(), strict=True)),
        )


def tables_in(exprs: Iterable[Expr]) -> dict[Expr, int]:
    """Where each table starts, when they are laid end to end."""
    tables = [node for node in walk(exprs) if node.op == "table"]
    return dict(zip(tables, itertools.accumulate((len(table.data) for table in tables), initial=0), strict=False))


def fma(a: Expr | float, b: Expr, c: Expr) -> Expr:
    """a b + c with one rounding."""
    a = a if isinstance(a, Expr) else number(a)
    return a * b + c if c is ZERO or {a, b} & {ZERO, ONE} else apply("fma", a, b, c)


def weighted(weights: Iterable[float], values: Iterable[Expr], start: Expr = ZERO) -> Expr:
    """A chain of multiply-adds that ends with the last value, which is usually the last to be ready."""
    for weight, value in zip(weights, values, strict=False):
        start = fma(weight, value, start)
    return start


def fused(exprs: Mapping[str, Expr], moving: Iterable[str]) -> dict[str, Expr]:
    """The expressions as chains of multiply-adds, with all that does not move gathered in coefficients."""
    return dict(zip(exprs, collect(list(exprs.values()), {*moving, TIME.name}, _fused_sum), strict=True))


def _fused_sum(terms: Terms) -> Expr:
    result = ZERO
    # The factors that take longest to compute go at the end of the chain.
    for factor, coefficient in sorted(terms.items(), key=lambda term: (term[0] is not ONE, bool(term[0].args))):
        if abs(coefficient.value) != 1:
            result = fma(coefficient, factor, result)
        elif factor.op == "mul":
            result = fma(factor.args[0] if coefficient is ONE else -factor.args[0], factor.args[1], result)
        else:
            result = result + factor if coefficient is ONE else result - factor
    return result


def rate_of_change(expr: Expr, slopes: Mapping[str, Expr]) -> Expr:
    """The chain rule: how fast a quantity changes when each name changes at its slope, and time at 1."""
    partials = gradients([expr], [*slopes, TIME.name])[0]
    return total(partial * slopes.get(name, ONE) for name, partial in partials.items())


def rough_power(x: Expr, exponent: float) -> Expr:
    """Within 13% of the power of a positive x, for an exponent from -1 to 1, at the cost of a few additions.

    The bits of a float, read as a whole number, are its logarithm to base 2 joined up by straight lines.
    """
    return apply("rough_power", x, exponent)
