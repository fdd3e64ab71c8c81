"""Expressions of arrays as loops over their entries, for any back end.

An entry is an integer or, where the lanes go across the entries, several at once: a `Run`, or a list of integers.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

from llvmlite import ir as llvm

from kernels.backends.values import INTEGER, Value, alike, constant, shaped, spread
from kernels.ir import statements as ir
from kernels.ir.program import CONSTANTS, INDICES, progression
from scenarios.language.expr import Expr, walk
from scenarios.language.operations import ARRAY_OPERATIONS

_ACCUMULATORS = 12  # vectors of a product that are summed side by side. With its operands they fill 16 registers.
_SIDE_BY_SIDE = 8  # partial sums of a total across the lanes, on any processor, so that its rounding is the same
_LONG_ROW = 32  # columns, from which the lanes had better go along the rows of a matrix than down them
_OF_NONE = {"sum_by": 0.0, "min_by": math.inf, "max_by": -math.inf, "lowest": math.inf, "highest": -math.inf}


@dataclass(frozen=True)
class Run:
    first: Value
    width: int


Entry = Value | Run | list[Value]
Evaluate = Callable[[Expr], Value]


class Arrays:
    """Evaluates one statement for a `Lowering`. `single` gives the values that are the same for all the entries."""

    def __init__(self, lowering: Any, real: Any) -> None:
        self.lowering, self.builder, self.real = lowering, lowering.builder, real
        self.sizes, self.width = lowering.program.sizes, lowering.entries_in_a_vector
        self._singles: dict[Expr, Value] = {}

    def single(self, root: Expr) -> Value:
        return self._evaluate(root, INTEGER(0), self._singles)

    def at(self, entry: Entry) -> Evaluate:
        known: dict[Expr, Value] = {}
        return lambda root: self.single(root) if self.sizes(root) == 1 else self._evaluate(root, entry, known)

    def prepare(self, roots: Iterable[Expr]) -> None:
        """Before a loop, work out all that is the same throughout."""
        for node in walk(roots, lambda node: self.sizes(node) == 1):
            if self.sizes(node) == 1 and node.op != "indices":
                self.single(node)

    def _evaluate(self, root: Expr, entry: Entry, known: dict[Expr, Value]) -> Value:
        def is_elsewhere(node: Expr) -> bool:
            return known is not self._singles and self.sizes(node) == 1

        def is_whole(node: Expr) -> bool:
            return node.op in ARRAY_OPERATIONS or ir.is_stretch(node)

        for node in walk([root], lambda node: node in known or is_elsewhere(node) or is_whole(node)):
            if node in known:
                continue
            if is_elsewhere(node):
                known[node] = self.single(node)
            elif node.op in ARRAY_OPERATIONS:
                known[node] = self._across(node, entry)
            elif self.sizes(node) > 1 and (is_whole(node) or not node.args):
                known[node] = self.lowering.cast(self.lowering.load(*self.location(node, entry)), self.real)
            else:
                known[node] = self.lowering.node(node, [known[arg] for arg in node.args], self.real)
        return known[root]

    def location(self, node: Expr, entry: Entry) -> tuple[str, list[Entry]]:
        """The variable that holds an entry, and its indices there."""
        if node.op == "array":
            return CONSTANTS.name, [self._moved(entry, self._offset(node))]
        name = ir.variable_of(node)
        name = self.lowering.arrays.get(name, name)
        if node.name:
            return name, [entry] if self.sizes(node) > 1 else []
        return name, [
            self._moved(entry, int(x.args[0].value)) if x.op == "range" else self.lowering.cast(self.single(x), INTEGER)
            for x in node.args[1:]
        ]

    def _offset(self, leaf: Expr) -> int:
        return int(self.lowering.program.offsets[leaf])

    def _moved(self, entry: Entry, by: int) -> Entry:
        if isinstance(entry, Run):
            return Run(self._moved(entry.first, by), entry.width)
        if isinstance(entry, list):
            return [self._moved(each, by) for each in entry]
        return self._affine(entry, 1, by)

    def _affine(self, index: Value, step: int, first: Value | int) -> Value:
        first = INTEGER(first) if isinstance(first, int) else first
        scaled = index if step == 1 else self.builder.mul(index, INTEGER(step), flags=["nsw"])
        return self.builder.add(scaled, first, flags=["nsw"])

    def _listed(self, entry: Entry) -> list[Value]:
        return [self._moved(entry.first, k) for k in range(entry.width)] if isinstance(entry, Run) else entry

    def _looked_up(self, table: Expr, entry: Entry) -> Entry:
        regular = progression(table)
        if regular and regular[1] == 1:
            return self._moved(entry, regular[0])
        if isinstance(entry, Run | list):
            return [self._looked_up(table, each) for each in self._listed(entry)]
        if regular:
            return self._affine(entry, regular[1], regular[0])
        return self.lowering.load(INDICES.name, [self._moved(entry, self._offset(table))])

    def _across(self, node: Expr, entry: Entry) -> Value:
        if node.op == "take":
            return self.at(self._looked_up(node.args[1], entry))(node.args[0])
        self.prepare(node.args)
        if node.op == "contract":
            return self._one_product(node, entry)
        operand = node.args[0]
        if self.sizes(node) > 1:
            start, stop = (self._looked_up(node.args[1], each) for each in (entry, self._moved(entry, 1)))
            return self._reduced(node.op, start, stop, lambda k: self.at(k)(operand))
        count = int(node.args[1].data[-1]) if node.op == "sum_by" else self.sizes(operand)
        # Only a condition has such a loop left within it, whose length differs from one entry to the next.
        if any(part.op in ARRAY_OPERATIONS - {"take"} and self.sizes(part) > 1 for part in walk([operand])):
            return self._reduced(node.op, INTEGER(0), INTEGER(count), lambda k: self.at(k)(operand))
        return self._reduced_in_runs(node.op, count, lambda k: self.at(k)(operand))

    def entries(self, count: int, width: int | None = None) -> Iterator[Entry]:
        """The body of a loop over whole vectors, and then that of one over the rest."""
        width = width or self.width
        whole = count // width if width > 1 else 0
        if whole:
            with self.lowering.counting(INTEGER(0), INTEGER(whole)) as index:
                yield Run(self._affine(index, width, 0), width)
        if whole * width < count:
            with self.lowering.counting(INTEGER(whole * width), INTEGER(count)) as index:
                yield index

    def _blocks(self, count: int, size: int) -> Iterator[tuple[Value, int]]:
        """The body of a loop over whole blocks, and then a shorter block: the first place of each, and its size."""
        if count >= size:
            with self.lowering.counting(INTEGER(0), INTEGER(count // size)) as index:
                yield self._affine(index, size, 0), size
        if count % size:
            yield INTEGER(count - count % size), count % size

    def assign(self, statement: ir.Assign) -> None:
        """Its targets have one size, and no entry reads another's."""
        (target, value), *others = statement.values.items()
        self.prepare([*statement.values.values(), *(index for each in statement.values for index in each.args[1:])])
        if value.op == "contract" and not others and self.sizes(value) > 1:
            self._product(target, value)
            return
        has_inner_loop = value.op in ARRAY_OPERATIONS - {"take"}
        for entry in self.entries(self.sizes(target), 1 if has_inner_loop else None):
            self.assign_at(entry, statement)

    def assign_at(self, entry: Entry, statement: ir.Assign) -> None:
        evaluate = self.at(entry)
        values = {target: evaluate(value) for target, value in statement.values.items()}
        for target, value in values.items():
            self.lowering.store(*self.location(target, entry), value)

    def _fold(
        self,
        start: Value,
        stop: Value,
        terms: Callable[[Value], Sequence[Sequence[Value]]],
        combine: Callable[..., Value],
        of_none: float = 0.0,
    ) -> list[Value]:
        """Several running values, each combined with its own operands at every index. They stay in registers."""
        builder, before = self.builder, self.builder.block
        with self.lowering.counting(start, stop) as index:
            operands = [alike(builder, *each) for each in terms(index)]
            last = builder.block
            builder.position_at_start(index.parent)
            running = [builder.phi(each[0].type) for each in operands]
            builder.position_at_end(last)
            for phi, each in zip(running, operands, strict=True):
                phi.add_incoming(constant(phi.type, of_none), before)
                phi.add_incoming(combine(phi, *each), builder.block)
        return running

    def _combine(self, op: str, so_far: Value, x: Value) -> Value:
        builder = self.builder
        so_far, x = alike(builder, so_far, x)
        if op == "sum_by":
            return builder.fadd(so_far, x)
        is_beyond = builder.fcmp_ordered("<" if _OF_NONE[op] > 0 else ">", x, so_far)
        # With the test for NaN apart, each is one instruction that waits for the one before.
        kind = shaped(llvm.IntType(64 if str(self.real) == "double" else 32), x)
        is_nan = builder.sext(builder.fcmp_unordered("uno", x, so_far), kind)
        return builder.bitcast(builder.or_(builder.bitcast(builder.select(is_beyond, x, so_far), kind), is_nan), x.type)

    def _reduced(self, op: str, start: Value, stop: Value, term: Callable[[Entry], Value]) -> Value:
        def terms(index: Value) -> list[list[Value]]:
            return [[self.lowering.cast(term(index), self.real)]]

        return self._fold(start, stop, terms, lambda so_far, x: self._combine(op, so_far, x), _OF_NONE[op])[0]

    def _reduced_in_runs(self, op: str, count: int, term: Callable[[Entry], Value]) -> Value:
        whole, parts = count // _SIDE_BY_SIDE if self.width > 1 else 0, list[Value]()
        if whole:

            def run(index: Value) -> Value:
                value = self.lowering.cast(term(Run(self._affine(index, _SIDE_BY_SIDE, 0), _SIDE_BY_SIDE)), self.real)
                return spread(self.builder, value, _SIDE_BY_SIDE)

            vector = self._reduced(op, INTEGER(0), INTEGER(whole), run)
            parts += (self.builder.extract_element(vector, INTEGER(lane)) for lane in range(_SIDE_BY_SIDE))
        if whole * _SIDE_BY_SIDE < count:
            parts.append(self._reduced(op, INTEGER(whole * _SIDE_BY_SIDE), INTEGER(count), term))
        return reduce(lambda so_far, x: self._combine(op, so_far, x), parts)

    def _sums_of_products(self, start: Value, stop: Value, pairs: Callable[[Value], list[list[Value]]]) -> list[Value]:
        def terms(index: Value) -> list[list[Value]]:
            return [[self.lowering.cast(x, self.real) for x in pair] for pair in pairs(index)]

        return self._fold(start, stop, terms, lambda so_far, a, b: self.lowering.function("fma", [a, b, so_far]))

    def _one_product(self, node: Expr, entry: Value) -> Value:
        matrix, x, starts, columns, shape = node.args
        (_, width, after), rows, builder = shape.data.tolist(), len(starts.data) - 1, self.builder
        place, line = builder.urem(entry, INTEGER(after)), builder.udiv(entry, INTEGER(after))
        row, corner = (
            builder.urem(line, INTEGER(rows)),
            self._affine(builder.udiv(line, INTEGER(rows)), width * after, place),
        )
        first, last = (self._looked_up(starts, each) for each in (row, self._moved(row, 1)))

        def pair(link: Value) -> list[list[Value]]:
            column = self._looked_up(columns, link) if len(columns.data) else builder.sub(link, first)
            return [[self.at(link)(matrix), self.at(self._affine(column, after, corner))(x)]]

        return self._sums_of_products(first, last, pair)[0]

    def _product(self, target: Expr, node: Expr) -> None:
        """A block of the result at a time, so that each number that is loaded serves several sums."""
        (before, width, after), rows, is_dense = (
            node.args[4].data.tolist(),
            len(node.args[2].data) - 1,
            not len(node.args[3].data),
        )
        wide = min(after, _SIDE_BY_SIDE if self.width > 1 else 4)
        vectors = -(-wide // self.width)
        tall = min(rows, _ACCUMULATORS // vectors, 8) if is_dense else 1
        with self.lowering.counting(INTEGER(0), INTEGER(before)) as outer:
            for row, count in self._blocks(rows, tall):
                for place, side in self._blocks(after, wide):
                    corner = self._affine(outer, width * after, place)
                    first = self._affine(self._affine(outer, rows, row), after, place)
                    for entry, value in self._block(node, row, count, corner, side, first):
                        self.lowering.store(*self.location(target, entry), value)

    def _block(
        self, node: Expr, row: Value, count: int, corner: Value, side: int, first: Value
    ) -> list[tuple[Entry, Value]]:
        """Of `count` rows and `side` entries beside each other, whose first is at `corner` in x and at `first` in y."""
        matrix, x, starts, columns, shape = node.args
        (_, width, after), is_dense = shape.data.tolist(), not len(columns.data)
        start, stop = (self._looked_up(starts, each) for each in (row, self._moved(row, 1)))
        if self.width > 1 and is_dense and after == 1 and count > 1:
            return self._block_of_a_vector(node, start, count, corner, first)

        def beside(entry: Value) -> list[Entry]:
            return [Run(entry, side)] if self.width > 1 and side > 1 else [self._moved(entry, k) for k in range(side)]

        def pairs(link: Value) -> list[list[Value]]:
            column = self.builder.sub(link, start) if is_dense else self._looked_up(columns, link)
            values = [self.at(entry)(x) for entry in beside(self._affine(column, after, corner))]
            weights = [self.at(self._moved(link, k * width))(matrix) for k in range(count)]
            return [[weight, value] for weight in weights for value in values]

        entries = [entry for k in range(count) for entry in beside(self._moved(first, k * after))]
        return list(zip(entries, self._sums_of_products(start, stop, pairs), strict=True))

    def _block_of_a_vector(
        self, node: Expr, start: Value, count: int, corner: Value, first: Value
    ) -> list[tuple[Entry, Value]]:
        """With nothing side by side in x, the lanes go down the rows of a small matrix, or along a large one's."""
        matrix, x, width = node.args[0], node.args[1], int(node.args[4].data[1])

        def pairs(column: Value, lanes: int = 1) -> list[list[Value]]:
            link, entry = (self._affine(column, lanes, origin) for origin in (start, corner))
            links = [self._moved(link, k * width) for k in range(count)]
            if lanes > 1:
                value = spread(self.builder, self.lowering.cast(self.at(Run(entry, lanes))(x), self.real), lanes)
                return [[self.at(Run(each, lanes))(matrix), value] for each in links]
            return [[self.at(each)(matrix), self.at(entry)(x)] for each in (links if width >= _LONG_ROW else [links])]

        if width < _LONG_ROW:
            return [(Run(first, count), self._sums_of_products(INTEGER(0), INTEGER(width), pairs)[0])]
        lanes = _SIDE_BY_SIDE // 2
        vectors = self._sums_of_products(INTEGER(0), INTEGER(width // lanes), lambda column: pairs(column, lanes))
        sums = self._sums_of_products(INTEGER(width - width % lanes), INTEGER(width), pairs)
        for lane in range(lanes):
            sums = [
                self.builder.fadd(a, self.builder.extract_element(b, INTEGER(lane)))
                for a, b in zip(sums, vectors, strict=True)
            ]
        return [(self._moved(first, k), value) for k, value in enumerate(sums)]
