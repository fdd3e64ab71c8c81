"""Expressions as a graph in which equal subexpressions are one node.

Sharing makes common subexpressions free, and every algorithm here is one pass over `walk`, so nothing recurses and
nothing can hang. The only rewriting on construction is folding constants and dropping zeros and ones.
"""

from __future__ import annotations

import functools
import hashlib
import threading
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from scenarios.language.operations import ARRAY_OPERATIONS, OPERATIONS

_ON_ARRAYS = {name: operation.numpy for name, operation in OPERATIONS.items()}
_ON_NUMBERS = {name: operation.scalar or operation.numpy for name, operation in OPERATIONS.items()}
_FOLDED = OPERATIONS.keys() - ARRAY_OPERATIONS
# A node keeps its names only if they are this few. At every node of a long sum, they would take quadratic memory.
_KEPT_NAMES = 64
_NO_DATA = np.empty(0)


class Expr:
    """A number, a name, a table, or an operation on other expressions. Comparisons have the value 1 or 0."""

    __slots__ = ("__weakref__", "args", "data", "few_names", "name", "op", "value")
    op: str
    args: tuple[Expr, ...]
    name: str
    value: float
    data: np.ndarray  # of a table, a constant array, or the indices of an operation on arrays
    few_names: frozenset[str] | None  # None if they are many

    @property
    def names(self) -> frozenset[str]:
        """All that it depends on. To ask this of every node of a graph, use `dependents`."""
        return _many_names(self) if self.few_names is None else self.few_names

    def apply(self, op: str, *others: Expr | float) -> Expr:
        return apply(op, self, *others)

    def __add__(self, other: Expr | float) -> Expr:
        return apply("add", self, other)

    def __radd__(self, other: float) -> Expr:
        return apply("add", other, self)

    def __sub__(self, other: Expr | float) -> Expr:
        return apply("sub", self, other)

    def __rsub__(self, other: float) -> Expr:
        return apply("sub", other, self)

    def __mul__(self, other: Expr | float) -> Expr:
        return apply("mul", self, other)

    def __rmul__(self, other: float) -> Expr:
        return apply("mul", other, self)

    def __truediv__(self, other: Expr | float) -> Expr:
        return apply("div", self, other)

    def __rtruediv__(self, other: float) -> Expr:
        return apply("div", other, self)

    def __neg__(self) -> Expr:
        return apply("neg", self)

    def __abs__(self) -> Expr:
        return apply("abs", self)

    def __lt__(self, other: Expr | float) -> Expr:
        return apply("lt", self, other)

    def __le__(self, other: Expr | float) -> Expr:
        return apply("le", self, other)

    def __gt__(self, other: Expr | float) -> Expr:
        return apply("lt", other, self)

    def __ge__(self, other: Expr | float) -> Expr:
        return apply("le", other, self)

    def __reduce__(self) -> tuple[Any, ...]:
        # Flat, because pickle would recurse down a long sum.
        place = {node: index for index, node in enumerate(walk([self]))}
        rows = [(node.op, [place[arg] for arg in node.args], node.name, node.value, node.data) for node in place]
        return _unflatten, (rows,)


_nodes: weakref.WeakValueDictionary[tuple[Any, ...], Expr] = weakref.WeakValueDictionary()
_nodes_lock = threading.Lock()


def _node(
    op: str, args: tuple[Expr, ...] = (), name: str = "", value: float = 0.0, data: np.ndarray = _NO_DATA
) -> Expr:
    key = (op, *map(id, args)) if args else (op, name, value.hex(), len(data) and hashlib.sha256(data.data).digest())
    with _nodes_lock:
        node = _nodes.get(key)
        if node is None:
            node = _nodes[key] = Expr()
            node.op, node.args, node.name, node.value, node.data = op, args, name, value, data
            node.few_names = _few_names(args) if args else frozenset([name] if name else [])
        return node


def _few_names(args: tuple[Expr, ...]) -> frozenset[str] | None:
    names: frozenset[str] = frozenset()
    for arg in args:
        if arg.few_names is None:
            return None
        if not arg.few_names <= names:  # a set is shared where it can be
            names = arg.few_names if names <= arg.few_names else names | arg.few_names
    return names if len(names) <= _KEPT_NAMES else None


@functools.lru_cache(32)  # the same few are often asked for in a row
def _many_names(root: Expr) -> frozenset[str]:
    return names_in([root])


def _unflatten(rows: list[tuple[str, list[int], str, float, np.ndarray]]) -> Expr:
    nodes: list[Expr] = []
    for op, args, *leaf in rows:
        nodes.append(_node(op, tuple(nodes[index] for index in args), *leaf))  # type: ignore[arg-type]
    return nodes[-1]


def number(value: float) -> Expr:
    return _node("number", value=float(value) + 0.0)  # adding zero turns -0 into 0


def as_expr(value: Expr | float) -> Expr:
    return value if isinstance(value, Expr) else number(value)


def symbol(name: str) -> Expr:
    return _node("symbol", name=name)


def data_leaf(op: str, data: np.ndarray) -> Expr:
    shared = np.ascontiguousarray(data).view()
    shared.flags.writeable = False  # every model with the same table has this node
    return _node(op, data=shared)


def lookup(values: np.ndarray, index: Expr) -> Expr:
    """The value at a whole-numbered place, counted from 0. A table is one node, however long it is."""
    if index.op == "number":
        return number(_ON_ARRAYS["lookup"](values, index.value))
    return _node("lookup", (data_leaf("table", np.array(values, float)), index))


ZERO, ONE, TIME = number(0), number(1), symbol("t")


def apply(op: str, *operands: Expr | float) -> Expr:
    args = tuple([operand if isinstance(operand, Expr) else number(operand) for operand in operands])
    if args[0].op == "number" and all(arg.op == "number" for arg in args) and op in _FOLDED:
        if op in ("add", "mul") and args[0] is ZERO and args[1] is ZERO:  # most of a sparse matrix
            return ZERO
        with np.errstate(all="ignore"):
            return number(_ON_ARRAYS[op](*(arg.value for arg in args)))
    return _shortcut(op, args) or _node(op, args)


def _shortcut(op: str, args: tuple[Expr, ...]) -> Expr | None:
    first, last = args[0], args[-1]
    if op in ("add", "sub") and last is ZERO:
        return first
    if op in ("add", "sub") and first is ZERO:
        return last if op == "add" else -last
    if op in ("mul", "div") and (first is ZERO or last is ONE):
        return first
    if op == "mul" and (last is ZERO or first is ONE):
        return last
    if op == "neg" and first.op == "neg":
        return first.args[0]
    if op == "pow" and last in (ZERO, ONE):
        return ONE if last is ZERO else first
    if op == "lookup":
        return lookup(first.data, last)
    if op == "repeat_by":  # each entry as often as a reduction had terms for it
        counts = np.diff(last.data)
        return apply("take", first, data_leaf("indices", np.repeat(np.arange(len(counts)), counts)))
    if op in ARRAY_OPERATIONS:
        is_same = first.op == "number" and op not in ("sum_by", "contract")
        return first if is_same else ZERO if ZERO in args[:2] else None
    if op == "choose" and args[1] is last:
        return last
    if op == "where" and (first.op == "number" or args[1] is last):
        return last if first is ZERO else args[1]
    return None


def where(condition: Expr, if_true: Expr | float, if_false: Expr | float) -> Expr:
    return apply("where", condition, if_true, if_false)


def total(terms: Iterable[Expr]) -> Expr:
    return sum(terms, ZERO)


def every(conditions: Iterable[Expr]) -> Expr:
    """1 where all the conditions hold. As selections rather than products, it compiles to bitwise ands."""
    result = ONE
    for condition in conditions:
        result = where(condition, result, ZERO)
    return result


def some(conditions: Iterable[Expr]) -> Expr:
    """1 where any of the conditions holds."""
    result = ZERO
    for condition in conditions:
        result = where(condition, ONE, result)
    return result


def floor(x: Expr) -> Expr:
    return apply("floor", x)


def remainder(a: Expr, b: Expr) -> Expr:
    """With the sign of b, as in Python."""
    return a - b * floor(a / b)


def smaller(a: Expr, b: Expr) -> Expr:
    """Like min, but one instruction: a NaN in `b` is dropped."""
    return where(b < a, b, a)


def larger(a: Expr, b: Expr) -> Expr:
    return a if a is b else where(b > a, b, a)


def walk(roots: Iterable[Expr], stop: Callable[[Expr], bool] | None = None) -> list[Expr]:
    """Every node once, operands before their users. Nothing below a node for which `stop` holds is visited."""
    order: dict[Expr, None] = {}
    opened: set[Expr] = set()
    stack = list(roots)[::-1]
    while stack:
        node = stack.pop()
        if node in order:
            continue
        if not node.args or node in opened or (stop and stop(node)):
            order[node] = None
        else:
            opened.add(node)
            stack.append(node)
            stack += node.args[::-1]
    return list(order)


def names_in(roots: Iterable[Expr]) -> frozenset[str]:
    names: set[str] = set()
    seen = set(roots)
    waiting = list(seen)
    while waiting:
        node = waiting.pop()
        if node.few_names is not None:
            names |= node.few_names
            continue
        waiting += (arg for arg in node.args if arg not in seen)
        seen.update(node.args)
    return frozenset(names)


def dependents(roots: Iterable[Expr], names: Iterable[str]) -> dict[Expr, None]:
    """The nodes that depend on any of the names, operands before their users, in time linear in the graph."""
    wanted = frozenset(names)

    def is_free(node: Expr) -> bool:
        return node.few_names is not None and node.few_names.isdisjoint(wanted)

    found: dict[Expr, None] = {}
    for node in walk(roots, is_free):
        if any(arg in found for arg in node.args) or node.name in wanted:
            found[node] = None
    return found


def replace(roots: Iterable[Expr], swaps: Mapping[Expr, Expr]) -> list[Expr]:
    """The roots with every node that is a key of `swaps` replaced, all at once."""
    roots = list(roots)
    new: dict[Expr, Expr] = {}
    for node in walk(roots, swaps.__contains__):
        if node in swaps:
            new[node] = swaps[node]
        else:
            args = tuple(new[arg] for arg in node.args)
            new[node] = node if args == node.args else apply(node.op, *args)
    return [new[root] for root in roots]


def substitute(exprs: Mapping[str, Expr], values: Mapping[str, Expr]) -> dict[str, Expr]:
    """The named expressions with names replaced by `values`."""
    return dict(zip(exprs, put_in(exprs.values(), values), strict=True))


def put_in(roots: Iterable[Expr], values: Mapping[str, Expr]) -> list[Expr]:
    """The roots with names replaced by `values`. What has none of those names is not visited."""
    roots = list(roots)
    new: dict[Expr, Expr] = {}
    for node in dependents(roots, values):
        new[node] = values[node.name] if node.name else apply(node.op, *(new.get(arg, arg) for arg in node.args))
    return [new.get(root, root) for root in roots]


def evaluator(roots: Sequence[Expr]) -> Callable[[Mapping[str, Any]], np.ndarray]:
    """A function from the names' values (numbers or arrays) to an array with one row for each root."""
    nodes = walk(roots)
    place = {node: index for index, node in enumerate(nodes)}
    inputs = [(place[node], node.name) for node in nodes if node.name]
    program = [(place[node], node.op, [place[arg] for arg in node.args]) for node in nodes if node.args]
    constants = [node.data if node.op == "table" else node.value for node in nodes]
    outputs = [place[root] for root in roots]

    def evaluate(values: Mapping[str, Any]) -> np.ndarray:
        slots: list[Any] = constants.copy()
        for index, name in inputs:
            slots[index] = values[name]
        operations = _ON_NUMBERS if all(isinstance(slots[index], float) for index, _ in inputs) else _ON_ARRAYS
        with np.errstate(all="ignore"):
            for index, op, args in program:
                if len(args) == 2:  # most are, and need no list
                    slots[index] = operations[op](slots[args[0]], slots[args[1]])
                else:
                    slots[index] = operations[op](*[slots[arg] for arg in args])
        shape = np.broadcast_shapes(*{getattr(value, "shape", ()) for value in values.values()})
        if not shape:
            return np.array([slots[index] for index in outputs], float)
        result = np.empty((len(outputs), *shape))
        for row, index in enumerate(outputs):
            result[row] = slots[index]
        return result

    return evaluate
