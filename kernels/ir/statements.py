"""The statements of a kernel, and ways of going through them.

Statements speak of one point of the grid. A variable is a symbol, and an entry of an array is an `element` node. The
arithmetic depends on the model alone, fused multiply-adds included. What is swept decides only where a value is kept
and how often it is computed, so a point gives the same bits alone and in any grid.

In a looped model a variable may be a whole array, as may a stretch of elements. See `scenarios/language/arrays.py`.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

from scenarios.language.expr import Expr, apply, as_expr, replace, symbol

Values = Mapping[Expr, Expr | float]
Place = int | range  # of a single number, or of the entries of an array, among others


@dataclass(frozen=True)
class Array:
    """`array[i]` is an expression. Unless it is declared otherwise, an array has an entry for each state."""

    label: str

    @cached_property
    def name(self) -> str:
        return f"@{self.label}"

    @property
    def symbol(self) -> Expr:
        return symbol(self.name)

    @property
    def each(self) -> Expr:
        """The entry that a loop over the states has reached."""
        return self[EACH]

    def __getitem__(self, indices: Expr | Place | tuple[Expr | Place, ...]) -> Expr:
        each = indices if isinstance(indices, tuple) else (indices,)
        return apply("element", self.symbol, *(stretch(x) if isinstance(x, range) else x for x in each))

    def entries(self, places: Mapping[str, Place]) -> dict[str, Expr]:
        return {name: self[place] for name, place in places.items()}


def stretch(places: range) -> Expr:
    return apply("range", places.start, len(places))


def is_stretch(node: Expr) -> bool:
    return node.op == "element" and any(index.op == "range" for index in node.args)


def end_to_end(sizes: Iterable[int], start: int = 0) -> list[Place]:
    ends = itertools.accumulate(sizes, initial=start)
    return [first if last == first + 1 else range(first, last) for first, last in itertools.pairwise(ends)]


def count_of(place: Place) -> int:
    return len(place) if isinstance(place, range) else 1


EACH = symbol("@i")
LANE = symbol("@lane")  # the place of the point in its tile
SOURCE, TARGET = Array("source"), Array("target")  # of a routine


@dataclass(frozen=True, eq=False)
class Assign:
    """New values for variables and elements, which all read the values from before the statement."""

    comment: str
    values: Mapping[Expr, Expr]
    is_narrow: bool = False  # computed in the working precision, rather than in float64
    labels: Mapping[Expr, str] = field(default_factory=dict)  # names for parts of it, in a listing


@dataclass(frozen=True, eq=False)
class If:
    comment: str
    condition: Expr
    body: Sequence[Statement]
    is_shortcut: bool = False  # the body does no harm where the condition fails, so it needs no mask


@dataclass(frozen=True, eq=False)
class While:
    comment: str
    condition: Expr
    body: Sequence[Statement]


@dataclass(frozen=True, eq=False)
class For:
    """With an integer index from `start` up to but not including `stop`, which all the points of a tile share."""

    index: Expr
    start: Expr
    stop: Expr
    body: Sequence[Statement]


@dataclass(frozen=True, eq=False)
class EachEntry:
    """For each entry of some arrays in turn. Within it they stand for that entry, and may be conditions."""

    count: int
    body: Sequence[Statement]


@dataclass(frozen=True, eq=False)
class Call:
    """Run a routine, which assigns to TARGET from SOURCE. Within a condition, the target must be scratch."""

    routine: str
    source: Array
    target: Array


@dataclass(frozen=True, eq=False)
class Save:
    """Write a value of each series, at the stop that the run has reached."""

    values: Sequence[Expr]
    rows: Sequence[Place]


@dataclass(frozen=True, eq=False)
class SaveUntil:
    """Write the series, as expressions of SAVED_TIME, at each stop from STOP on that lies before `until`."""

    values: Sequence[Expr]
    rows: Sequence[Place]
    until: Expr
    expects_many: bool = False  # stops


@dataclass(frozen=True, eq=False)
class Reduce:
    """The least or the sum of a value over the points of a tile. A GPU thread is a tile of one point."""

    target: Expr
    reduction: Literal["least", "sum"]
    value: Expr


@dataclass(frozen=True, eq=False)
class Barrier:
    """The CPU runs what stands before this in all the lanes, and only then what follows.

    A whole step is one long chain of dependent operations that spills from the registers. A stage is short enough for
    the processor to overlap the chains of several vectors.
    """


@dataclass(frozen=True, eq=False)
class Lanes:
    """The CPU's loop over the points of a tile, a vector of them at a time. A transform puts it in."""

    body: Sequence[Statement]


@dataclass(frozen=True, eq=False)
class EachLane:
    """The CPU's loop over the first `count` lanes, one after another, for moving points in and out."""

    count: Expr
    body: Sequence[Statement]


@dataclass(frozen=True, eq=False)
class CopyLanes:
    """On the CPU, a value of every point of a tile, to or from the elements of an argument that begin at one given."""

    target: Expr
    source: Expr


Block = If | While | For | EachEntry | Lanes | EachLane
Statement = Block | Assign | Call | Save | SaveUntil | Reduce | Barrier | CopyLanes


def assign(comment: str, values: Values, is_narrow: bool = False) -> Assign:
    return Assign(comment, {target: as_expr(value) for target, value in values.items()}, is_narrow)


def assign_if(comment: str, condition: Expr, values: Values, is_narrow: bool = False) -> list[Statement]:
    return [If(comment, condition, [assign("", values, is_narrow)])] if values else []


def for_range(index: Expr, start: Expr | int, stop: Expr | int, *body: Statement) -> For:
    return For(index, as_expr(start), as_expr(stop), body)


def with_body(block: Block, body: Sequence[Statement]) -> Statement:
    return dataclasses.replace(block, body=body)


def nested(statements: Iterable[Statement]) -> Iterator[Statement]:
    """Every statement, each before those within it."""
    for statement in statements:
        yield statement
        if isinstance(statement, Block):
            yield from nested(statement.body)


def assignments_in(statements: Iterable[Statement], is_narrow: bool = False) -> list[Assign]:
    """Those of one precision."""
    return [each for each in nested(statements) if isinstance(each, Assign) and each.is_narrow == is_narrow]


def stages_of(statements: Iterable[Statement]) -> list[list[Statement]]:
    """The runs between barriers."""
    runs = itertools.groupby(statements, lambda statement: isinstance(statement, Barrier))
    return [list(run) for is_barrier, run in runs if not is_barrier]


def read_by(statement: Statement) -> list[Expr]:
    """The expressions that it works out itself, without those of a body or a routine."""
    match statement:
        case Assign(values=values):
            return [*values.values(), *(index for target in values for index in target.args[1:])]
        case If(condition=condition) | While(condition=condition):
            return [condition]
        case For(start=start, stop=stop):
            return [start, stop]
        case Save(values):
            return list(values)
        case SaveUntil(values, _, until):
            return [*values, until]
        case Reduce(value=value) | EachLane(count=value):
            return [value]
        case CopyLanes(target, source):
            return [source, *target.args[1:]]
    return []


def written_by(statement: Statement) -> list[Expr]:
    match statement:
        case Assign(values=values):
            return list(values)
        case Reduce(target=target) | CopyLanes(target=target):
            return [target]
        case Call(target=array):
            return [array.each]
    return []


def variable_of(target: Expr) -> str:
    """The name of a variable, or of the array that an element belongs to."""
    return target.name or target.args[0].name


def rewritten(statements: Iterable[Statement], change: Callable[[Statement], Iterable[Statement]]) -> list[Statement]:
    """With `change` made to each statement, from the innermost outward."""
    result: list[Statement] = []
    for statement in statements:
        if isinstance(statement, Block):
            statement = with_body(statement, rewritten(statement.body, change))
        result += change(statement)
    return result


def substituted(statements: Iterable[Statement], swaps: Mapping[Expr, Expr]) -> list[Statement]:
    """With every node that is a key of `swaps` replaced, where it is assigned to as well."""
    return rewritten(statements, lambda statement: [_substituted(statement, swaps)])


def _substituted(statement: Statement, swaps: Mapping[Expr, Expr]) -> Statement:
    if isinstance(statement, Assign):
        exprs = [*statement.values, *statement.values.values(), *statement.labels]
        new = dict(zip(exprs, replace(exprs, swaps), strict=True))
        values = {new[target]: new[value] for target, value in statement.values.items()}
        labels = {new[node]: label for node, label in statement.labels.items()}
        return Assign(statement.comment, values, statement.is_narrow, labels)
    fields = {name: replace([value], swaps)[0] for name, value in vars(statement).items() if isinstance(value, Expr)}
    if isinstance(statement, Save | SaveUntil):
        statement = dataclasses.replace(statement, values=replace(statement.values, swaps))
    return dataclasses.replace(statement, **fields)  # type: ignore[arg-type]
