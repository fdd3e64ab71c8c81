"""Expressions whose value is an array, so that a name with groups stays one name however many labels they have.

An array is flat, with the last group changing fastest. Every ordinary operation works entry by entry, and a single
number stands for any array. Only these go from one entry to another:

    take(x, places)                  y[k] = x[places[k]]
    sum_by(x, starts)                y[k] = Σ x[starts[k] : starts[k + 1]], and likewise min_by and max_by
    contract(A, x, starts, columns)  y[l, i, r] = Σ A[p] x[l, columns[p], r], over p from starts[i] to starts[i + 1]

A name does not know its own size, so substitution and derivatives need not either. `Sizes` works them out.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from scenarios.language.array_numerics import with_rows
from scenarios.language.expr import ZERO, Expr, apply, data_leaf, number, walk, where
from scenarios.language.operations import ARRAY_OPERATIONS, OPERATIONS

REDUCTIONS = {"sum": "sum_by", "min": "min_by", "max": "max_by"}


def constant(values: Any) -> Expr:
    values = np.asarray(values, float).ravel()
    return number(values[0]) if (values == values[0]).all() else data_leaf("array", values)


def indices(values: Any) -> Expr:
    return data_leaf("indices", np.asarray(values, np.int64))


def take(x: Expr, places: np.ndarray, size: int) -> Expr:
    """`size` is that of x."""
    if x.op == "take":
        return take(x.args[0], x.args[1].data[places], 0)
    if x.op == "array":
        return constant(x.data[places])
    if size == 1 or (len(places) == size and (places == np.arange(size)).all()):
        return x
    return apply("take", x, indices(places))


def placed(x: Expr, places: np.ndarray, size: int, otherwise: Expr = ZERO) -> Expr:
    """An array of that `size` with the entries of x at some distinct places."""
    sources = np.full(size, -1)
    sources[places] = np.arange(len(places))
    return taken_or(x, sources, len(places), otherwise)


def taken_or(x: Expr, sources: np.ndarray, size: int, otherwise: Expr = ZERO) -> Expr:
    """Like `take`, with a source of -1 for an entry that has none."""
    is_given = sources >= 0
    return where(constant(is_given), take(x, np.maximum(sources, 0), size), otherwise) if is_given.any() else otherwise


def reduced(function: str, x: Expr, starts: np.ndarray) -> Expr:
    return x if (np.diff(starts) == 1).all() else apply(REDUCTIONS[function], x, indices(starts))


def added_up(x: Expr, places: np.ndarray, size: int) -> Expr:
    """An array of that `size`, in which each entry of x is added to that at its place."""
    counts = np.bincount(places, minlength=size)
    if counts.max(initial=0) <= 1:
        return placed(x, places, size)
    return reduced("sum", take(x, np.argsort(places, kind="stable"), len(places)), np.cumsum([0, *counts]))


def contract(matrix: Expr, x: Expr, starts: np.ndarray, columns: np.ndarray | None, shape: Sequence[int]) -> Expr:
    """`shape` is that of x. A matrix without `columns` is dense."""
    return apply("contract", matrix, x, indices(starts), indices([] if columns is None else columns), indices(shape))


def over(function: str, x: Expr, size: int) -> Expr:
    """The sum, min or max of all its entries."""
    return x if size == 1 else reduced(function, x, np.array([0, size]))


def mixes_entries(roots: Iterable[Expr]) -> bool:
    return any(node.op in ARRAY_OPERATIONS for node in walk(roots))


def size_from(node: Expr, operands: Sequence[int]) -> int:
    """Of anything but a name, given the sizes of its operands."""
    if node.op == "array":
        return len(node.data)
    if node.op == "take":
        return len(node.args[1].data)
    if node.op == "contract":
        before, _, after = node.args[4].data
        return int(before * (len(node.args[2].data) - 1) * after)
    if node.op in ARRAY_OPERATIONS:
        return len(node.args[1].data) - 1 if node.op in REDUCTIONS.values() else 1
    if node.op == "range":  # of a kernel's indices
        return int(node.args[1].value)
    size = max(operands, default=1)
    assert all(each in (1, size) for each in operands), f"{node.op} of arrays of the sizes {operands}"
    return size


def terms_in(node: Expr, size: int) -> int:
    """How often a node's arithmetic is done, given its own size."""
    if node.op == "contract":
        return int(node.args[2].data[-1]) * size // (len(node.args[2].data) - 1)
    return int(node.args[1].data[-1]) if node.op in REDUCTIONS.values() else size


class Sizes:
    """Of expressions, from those of their names. With none named, everything is a single number."""

    def __init__(self, named: Mapping[str, int]) -> None:
        self.named = named
        self._known: dict[Expr, int] = {}

    def __bool__(self) -> bool:
        return bool(self.named)

    def __call__(self, root: Expr) -> int:
        if not self.named:
            return 1
        known = self._known
        for node in () if root in known else walk([root], known.__contains__):
            if node not in known:
                operands = [known[arg] for arg in node.args]
                known[node] = self.named.get(node.name, 1) if node.name else size_from(node, operands)
        return known[root]

    def lowest(self, x: Expr) -> Expr:
        """This and `highest` are for a kernel's tests, whose variables have no sizes yet. They have no derivative."""
        return apply("lowest", x) if self else x

    def highest(self, x: Expr) -> Expr:
        return apply("highest", x) if self else x

    def operations(self, nodes: Iterable[Expr]) -> int:
        """One for each node and each entry, and two for each product of a contraction."""
        if not self:
            return sum(1 for _ in nodes)
        return sum(terms_in(node, self(node)) * (2 if node.op == "contract" else 1) for node in nodes)


UNROLLED = Sizes({})


def inferred(named: Mapping[str, int], assignments: Sequence[tuple[str, Expr]]) -> Sizes:
    """With each variable as large as anything that is assigned to it."""
    named, has_grown = dict(named), bool(named)
    while has_grown:
        sizes, has_grown = Sizes(named), False
        for name, value in assignments:
            if sizes(value) > named.get(name, 1):
                named[name], has_grown = sizes(value), True
    return Sizes(named)


def values_of(roots: Iterable[Expr], values: Mapping[str, Any]) -> dict[Expr, Any]:
    """Of every node. An array has a row for each entry and a column for each point, or one for them all."""
    found: dict[Expr, Any] = {}
    with np.errstate(all="ignore"):
        for node in walk(roots):
            if node.args:
                found[node] = OPERATIONS[node.op].numpy(*(found[arg] for arg in node.args))
            elif node.name:
                found[node] = values[node.name]
            else:
                found[node] = {"number": node.value, "array": node.data[:, None]}.get(node.op, node.data)
    return found


def evaluated(root: Expr, values: Mapping[str, Any], size: int | None = None) -> np.ndarray:
    value = values_of([root], values)[root]
    return np.atleast_2d(value) if size is None else with_rows(value, size)


def as_column(value: Any) -> Any:
    """The entries of a parameter as `values_of` takes them."""
    return value[:, None] if isinstance(value, np.ndarray) else value


def folded(x: Expr) -> Expr:
    """As a constant, if it has no names."""
    return x if x.names or not x.args else constant(evaluated(x, {}))
