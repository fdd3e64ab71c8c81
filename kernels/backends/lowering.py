"""Statements and expressions as LLVM instructions: the part that is the same for numbers and for vectors of them.

numba's type inference would take up to a minute over the thousands of statements of a kernel, whose types are known.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from llvmlite import ir as llvm

from kernels.backends import philox
from kernels.backends.arrays import Arrays
from kernels.backends.values import (
    BOOLEAN,
    DOUBLE,
    INTEGER,
    TYPES,
    Value,
    alike,
    cast,
    constant,
    element_of,
    is_vector,
    shaped,
)
from kernels.ir import statements as ir
from kernels.ir.program import Program
from scenarios.language.expr import Expr, walk
from scenarios.language.operations import COMPARISONS, OPERATIONS

_ON_INTEGERS = {"add": "add", "sub": "sub", "mul": "mul", "quotient": "udiv", "modulo": "urem"}
_ON_REALS = {"add": "fadd", "sub": "fsub", "div": "fdiv"}
_ON_BITS = {"note_fall", "sign_bit", "rough_power", "rough_inverse"}
_TWO_TO_52 = 2.0**52  # from here to twice this, a float's low bits are its value less this
_ONE = _TWO_TO_52 + (0x3FF << 40)  # the top 52 bits of 1.0, read in that way


class Lowering(ABC):
    """A back end says where variables are kept, how conditions branch, and which code computes a function."""

    def __init__(self, program: Program, builder: Any) -> None:
        self.program, self.builder = program, builder
        self.indices: dict[str, Value] = {}  # of the loops that are running, and the integer arguments
        self.arrays: dict[str, str] = {}  # those that the routine in hand has been given
        self.entry: Value = None  # within EachEntry

    @property
    def entries_in_a_vector(self) -> int:
        return 1

    @abstractmethod
    def load(self, variable: str, indices: Sequence[Value]) -> Value: ...

    @abstractmethod
    def store(self, variable: str, indices: Sequence[Value], value: Value) -> None: ...

    @abstractmethod
    def function(self, op: str, args: Sequence[Value]) -> Value:
        """One that is not plain arithmetic, on reals of one type and shape."""

    def multiply(self, a: Value, b: Value) -> Value:
        return self.builder.fmul(a, b)

    @contextmanager
    def branch(self, condition: Value, statement: ir.If | ir.While) -> Iterator[None]:
        with self.builder.if_then(condition):
            yield

    def run(self, statements: Sequence[ir.Statement]) -> None:
        for statement in statements:
            self.statement(statement)

    def statement(self, statement: ir.Statement) -> None:
        match statement:
            case ir.Assign():
                self.assign(statement)
            case ir.If(_, condition, body):
                with self.branch(self.condition(condition), statement):
                    self.run(body)
            case ir.While(_, condition, body):
                top = self.begin_loop()
                with self.branch(self.condition(condition), statement):
                    self.run(body)
                    self.builder.branch(top)
            case ir.For(index, start, stop, body):
                with self.counting(self.integer(start), self.integer(stop)) as self.indices[index.name]:
                    self.run(body)
            case ir.Call(routine, source, target):
                self.arrays = {ir.SOURCE.name: source.name, ir.TARGET.name: target.name}
                self.run(self.program.routines[routine])
            case ir.EachEntry(count, body):
                with self.counting(INTEGER(0), INTEGER(count)) as self.entry:
                    self.run(body)
                self.entry = None
            case ir.Barrier():
                pass
            case _:
                raise TypeError(f"this back end's driver should have replaced {type(statement).__name__}")

    def begin_loop(self) -> Any:
        """A new block, to branch back to."""
        top = self.builder.append_basic_block("loop")
        self.builder.branch(top)
        self.builder.position_at_end(top)
        return top

    @contextmanager
    def counting(self, start: Value, stop: Value) -> Iterator[Value]:
        builder, before = self.builder, self.builder.block
        top = self.begin_loop()
        index = builder.phi(INTEGER)
        index.add_incoming(start, before)
        with builder.if_then(builder.icmp_signed("<", index, stop)):
            yield index
            index.add_incoming(builder.add(index, INTEGER(1), flags=["nsw"]), builder.block)
            self.repeat(top)

    def repeat(self, top: Any) -> None:
        self.builder.branch(top)

    def assign(self, statement: ir.Assign) -> None:
        real = TYPES[self.program.precision] if statement.is_narrow else DOUBLE
        if self.entry is not None:
            Arrays(self, real).assign_at(self.entry, statement)
        elif any(self.program.sizes(target) > 1 for target in statement.values):
            Arrays(self, real).assign(statement)
        else:
            self._assign_numbers(statement, real)

    def _assign_numbers(self, statement: ir.Assign, real: Any) -> None:
        """Each value is stored as soon as it is known, which keeps few in the registers."""
        evaluate = self.evaluator(real)
        read = set(walk(ir.read_by(statement)))
        places = {target: [self.cast(evaluate(x), INTEGER) for x in target.args[1:]] for target in statement.values}
        for target, expr in statement.values.items():
            if expr is not target:
                value, variable = evaluate(expr), ir.variable_of(target)
                if target in read:
                    evaluate(target)  # before it is overwritten
                self.store(self.arrays.get(variable, variable), places[target], value)

    def evaluator(self, real: Any) -> Callable[[Expr], Value]:
        """For expressions in one precision, with no branch between them. What they share is computed once."""
        if self.program.sizes:
            arrays = Arrays(self, real)
            return arrays.single if self.entry is None else arrays.at(self.entry)
        known: dict[Expr, Value] = {}

        def evaluate(root: Expr) -> Value:
            for node in () if root in known else walk([root], known.__contains__):
                if node not in known:
                    known[node] = self.node(node, [known[arg] for arg in node.args], real)
            return known[root]

        return evaluate

    def cast(self, value: Value, element: Any) -> Value:
        return cast(self.builder, value, element)

    def integer(self, expr: Expr) -> Value:
        return self.cast(self.evaluator(DOUBLE)(expr), INTEGER)

    def condition(self, expr: Expr) -> Value:
        real = TYPES[self.program.precision] if expr.op == "sign_bit" else DOUBLE  # a sign needs no widening
        return self._truth(self.evaluator(real)(expr))

    def offset(self, variable: str, indices: Sequence[Value]) -> Value:
        """Of an element of an argument."""
        offset = indices[0]
        for length, index in zip(self.program.variables[variable].shape[1:], indices[1:], strict=True):
            offset = self.builder.add(self.builder.mul(offset, self.integer(length)), index)
        return offset

    def node(self, node: Expr, args: list[Value], real: Any) -> Value:
        if node.op == "number":
            return node.value
        if node.op == "element":
            value = self.load(args[0], [self.cast(index, INTEGER) for index in args[1:]])
        elif not node.name:
            return self._operation(node.op, args, real)
        elif node.name in self.indices:
            return self.indices[node.name]
        elif node.name not in self.program.variables or self.program.variables[node.name].shape:
            return self.arrays.get(node.name, node.name)  # an array, which only `element` takes
        else:
            value = self.load(node.name, [])
        return value if element_of(value) is INTEGER else self.cast(value, real)

    def _truth(self, value: Value) -> Value:
        if element_of(value) is None:
            return BOOLEAN(value != 0)
        if element_of(value) is BOOLEAN:
            return value
        compare = self.builder.icmp_signed if element_of(value) is INTEGER else self.builder.fcmp_unordered
        return compare("!=", value, constant(value.type, 0))

    def _operation(self, op: str, args: list[Value], real: Any) -> Value:
        builder, condition = self.builder, [self._truth(args.pop(0))] if op == "where" else []
        are_integers = (op in _ON_INTEGERS or op in COMPARISONS or op == "where") and _are_integers(args)
        args = alike(builder, *condition, *(self.cast(arg, INTEGER if are_integers else real) for arg in args))
        if op == "where":
            return builder.select(*args)
        if op in COMPARISONS:
            return (builder.icmp_signed if are_integers else builder.fcmp_ordered)(OPERATIONS[op].sign, *args)
        if are_integers or op in _ON_REALS:
            return getattr(builder, (_ON_INTEGERS if are_integers else _ON_REALS)[op])(*args)
        if op == "mul":
            return self.multiply(*args)
        if op == "to_integer":
            return self._to_integer(args[0])
        if op == "choose":
            return builder.select(builder.fcmp_ordered(">", args[0], constant(args[0].type, 0.0)), *args[1:])
        if op == "uniform":
            return philox.uniform(builder, *args)
        return self._on_bits(op, args) if op in _ON_BITS else self.function(op, args)

    def _to_integer(self, x: Value) -> Value:
        builder, kind = self.builder, shaped(INTEGER, x)
        if not is_vector(x) or element_of(x) is not DOUBLE:
            return builder.fptosi(x, kind)
        # Before AVX-512 there is no instruction for a vector.
        shifted = builder.fadd(self.function("floor", [x]), constant(x.type, _TWO_TO_52))
        return builder.and_(builder.bitcast(shifted, kind), constant(kind, 2**52 - 1))

    def _on_bits(self, op: str, args: Sequence[Value]) -> Value:
        builder, real = self.builder, args[0].type
        kind = shaped(llvm.IntType(64 if element_of(args[0]) is DOUBLE else 32), args[0])
        first = builder.bitcast(args[0], kind)
        if op == "sign_bit":
            return builder.icmp_signed("<", first, constant(kind, 0))
        if op == "note_fall":
            old, new = (builder.bitcast(arg, kind) for arg in args[1:])
            return builder.bitcast(builder.or_(first, builder.and_(builder.not_(old), new)), real)
        if op == "rough_inverse":
            return builder.bitcast(builder.sub(constant(kind, 0x7FE << 52), first), real)
        top = builder.or_(builder.lshr(first, constant(kind, 12)), constant(kind, 0x433 << 52))
        logarithm = builder.fsub(builder.bitcast(top, real), constant(real, _ONE))
        scaled = builder.fadd(self.multiply(logarithm, args[1]), constant(real, _ONE))
        return builder.bitcast(builder.shl(builder.bitcast(scaled, kind), constant(kind, 12)), real)


def _are_integers(values: Sequence[Value]) -> bool:
    """At least one is, and the rest can be."""
    kinds = [element_of(value) for value in values]
    can_be = (kind is INTEGER or (kind is None and x.is_integer()) for kind, x in zip(kinds, values, strict=True))
    return any(kind is INTEGER for kind in kinds) and all(can_be)
