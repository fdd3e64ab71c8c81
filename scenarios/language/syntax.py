"""An expression as it is written, with its indices and its sums over groups. `unroll` and `vectorise` read it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Label:
    """In quotes, to compare an index with."""

    text: str


@dataclass(frozen=True)
class Name:
    """A parameter, compartment, definition or index. A subscript is a label, an index, or one such as `stage + 1`."""

    name: str
    subscripts: tuple[str, ...] = ()
    is_current: bool = False  # written as now(name)


@dataclass(frozen=True)
class Arithmetic:
    """Worked out from left to right. It is flat, so that a long sum is not a deep tree."""

    first: Node
    rest: tuple[tuple[str, Node], ...]  # each with its sign


@dataclass(frozen=True)
class Comparison:
    """A chain such as a < b <= c."""

    first: Node
    rest: tuple[tuple[str, Node], ...]


@dataclass(frozen=True)
class Logic:
    """Alternatives, joined by `or`, of terms that are joined by `and`. Each term says whether it is negated."""

    alternatives: tuple[tuple[tuple[bool, Node], ...], ...]


@dataclass(frozen=True)
class Conditional:
    condition: Node
    if_true: Node
    if_false: Node


@dataclass(frozen=True)
class Call:
    function: str
    arguments: tuple[Node, ...]


@dataclass(frozen=True)
class Reduction:
    """sum, min or max of a term `for index in group`."""

    function: str
    term: Node
    loops: tuple[tuple[str, str], ...]  # each index with its group


@dataclass(frozen=True)
class ImpliedSum:
    """sum(I), which runs over the groups of the names that stand bare in it, and over those that have no label yet."""

    term: Node


Node = Number | Label | Name | Arithmetic | Comparison | Logic | Conditional | Call | Reduction | ImpliedSum


def children(node: Node) -> tuple[Node, ...]:
    """In the order in which they are written."""
    match node:
        case Arithmetic(first, rest) | Comparison(first, rest):
            return first, *(operand for _, operand in rest)
        case Logic(alternatives):
            return tuple(term for terms in alternatives for _, term in terms)
        case Conditional(condition, if_true, if_false):
            return if_true, condition, if_false
        case Call(_, arguments):
            return arguments
        case Reduction(term=term) | ImpliedSum(term):
            return (term,)
    return ()


def with_children(node: Node, change: Callable[[Node], Node]) -> Node:
    """Of anything but a sum over groups."""
    match node:
        case Arithmetic(first, rest) | Comparison(first, rest):
            return type(node)(change(first), tuple((sign, change(operand)) for sign, operand in rest))
        case Logic(alternatives):
            return Logic(tuple(tuple((is_negated, change(x)) for is_negated, x in terms) for terms in alternatives))
        case Conditional(condition, if_true, if_false):
            return Conditional(change(condition), change(if_true), change(if_false))
        case Call(function, arguments):
            return Call(function, tuple(map(change, arguments)))
    return node


def free_names(node: Node, indices: frozenset[str] = frozenset()) -> Iterator[str]:
    """Every name but the indices of its own sums. `0 * x` unrolls to 0, and x must still exist."""
    if isinstance(node, Name) and (node.subscripts or node.name not in indices):
        yield node.name
    if isinstance(node, Reduction):
        indices = indices.union(index for index, _ in node.loops)
    for child in children(node):
        yield from free_names(child, indices)


def called_names(node: Node) -> Iterator[str]:
    """Those that stand before a time in brackets."""
    if isinstance(node, Call) and node.function == "lag":
        yield from free_names(node.arguments[0])
    for child in children(node):
        yield from called_names(child)
