"""A generated CUDA function as LLVM instructions.

numba would take up to a minute over its thousands of lines, mostly to infer types. The printers cast wherever a type
changes, so one pass is enough here: a variable has the type of its first value. Only the Python that they write is
known, and anything else is an error. Whole numbers and indices are never negative.
"""

import ast
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from math import inf, nan
from typing import Any

from llvmlite import ir

from kernels.cuda_printer.instructions import BOOLEAN, DOUBLE, FUNCTIONS, WHOLE, alike, cast, compared, is_real, widest

_CONSTANTS = {"inf": DOUBLE(inf), "nan": DOUBLE(nan)}
_LITERALS = {bool: BOOLEAN, int: WHOLE, float: DOUBLE}
_REAL = {ast.Add: "fadd", ast.Sub: "fsub", ast.Mult: "fmul", ast.Div: "fdiv"}
_INTEGRAL = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.FloorDiv: "udiv", ast.Mod: "urem", ast.BitOr: "or_"}
_SIGNS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}


@dataclass(frozen=True)
class Array:
    """In C order."""

    data: Any
    shape: Sequence[Any]


def lower(source: str, builder: Any, arguments: Sequence[Any]) -> None:
    """Write the body of the one function in `source`. Each argument is a number or an `Array`."""
    [function] = (node for node in ast.parse(source).body if isinstance(node, ast.FunctionDef))
    body = _Body(builder)
    for parameter, value in zip(function.args.args, arguments, strict=True):
        body.assign(ast.Name(parameter.arg), value)
    body.run(function.body)
    builder.branch(body.end)
    builder.position_at_end(body.end)


class _Body:
    def __init__(self, builder: Any) -> None:
        self.builder, self.end = builder, builder.append_basic_block("end")
        self._cells: dict[str, Any] = {}
        self._arrays: dict[str, Array] = {}
        self._loop_ends: list[Any] = []

    def run(self, statements: Sequence[ast.stmt]) -> None:
        for statement in statements:
            self._statement(statement)

    def _statement(self, node: ast.stmt) -> None:
        match node:
            case ast.Assign([ast.Tuple(targets)], ast.Tuple(parts)):
                for target, value in zip(targets, [self._value(part) for part in parts], strict=True):
                    self.assign(target, value)
            case ast.Assign(targets, expression):
                value = self._value(expression)
                for target in targets:
                    self.assign(target, value)
            case ast.AugAssign(target, operator, operand):
                self.assign(target, self._value(ast.BinOp(target, operator, operand)))
            case ast.If(test, body, []):
                with self.builder.if_then(self._truth(test)):
                    self.run(body)
            case ast.While(test, body, []):
                self._loop(test, body)
            case ast.For(ast.Name() as index, ast.Call(ast.Name("range"), [*start, stop]), body, []):
                self.assign(index, self._value(start[0]) if start else WHOLE(0))
                following = ast.AugAssign(index, ast.Add(), ast.Constant(1))
                self._loop(ast.Compare(index, [ast.Lt()], [stop]), [*body, following])
            case ast.Break():
                self._leave_for(self._loop_ends[-1])
            case ast.Return(None):
                self._leave_for(self.end)
            case ast.Pass():
                pass
            case _:
                raise NotImplementedError(ast.unparse(node))

    def _loop(self, test: ast.expr, body: Sequence[ast.stmt]) -> None:
        top, inside, after = map(self.builder.append_basic_block, ("loop", "loop.body", "loop.end"))
        self.builder.branch(top)
        self.builder.position_at_end(top)
        self.builder.cbranch(self._truth(test), inside, after)
        self.builder.position_at_end(inside)
        self._loop_ends.append(after)
        self.run(body)
        self._loop_ends.pop()
        self.builder.branch(top)
        self.builder.position_at_end(after)

    def _leave_for(self, block: Any) -> None:
        self.builder.branch(block)
        self.builder.position_at_end(self.builder.append_basic_block("unreached"))

    def assign(self, target: ast.expr, value: Any) -> None:
        match target:
            case ast.Name(name) if isinstance(value, Array):
                self._arrays[name] = value
            case ast.Name(name):
                if name not in self._cells:
                    self._cells[name] = self._zeroed(value.type)
                kind = self._cells[name].type.pointee
                if widest([kind, value.type]) != kind:
                    raise TypeError(f"{name} is a {kind}, and would lose digits of a {value.type}")
                self.builder.store(cast(self.builder, value, kind), self._cells[name])
            case _:
                address = self._element(target)
                self.builder.store(cast(self.builder, value, address.type.pointee), address)

    def _zeroed(self, kind: Any) -> Any:
        """A cell in the function's first block, from where the compiler moves it into registers."""
        entry = self.builder.function.entry_basic_block
        is_within = self.builder.block is entry
        first = self.builder if is_within else ir.IRBuilder(entry)
        if not is_within:
            first.position_at_start(entry)
        cell = first.alloca(kind)
        first.store(kind(None), cell)
        return cell

    def _element(self, node: ast.expr) -> Any:
        match node:
            case ast.Subscript(ast.Name(name), place):
                array, indices = self._arrays[name], place.elts if isinstance(place, ast.Tuple) else [place]
                offset = self._value(indices[0])
                for size, index in zip(array.shape[1:], indices[1:], strict=True):
                    offset = self.builder.add(self.builder.mul(offset, size), self._value(index))
                return self.builder.gep(array.data, [offset], inbounds=True)
        raise NotImplementedError(ast.unparse(node))

    def _truth(self, node: ast.expr) -> Any:
        value = self._value(node)
        return value if value.type == BOOLEAN else compared(self.builder, "!=", value, value.type(0))

    def _value(self, node: ast.expr) -> Any:
        builder = self.builder
        match node:
            case ast.Constant(value):
                return _LITERALS[type(value)](value)
            case ast.Name(name) if name in self._cells:
                return builder.load(self._cells[name])
            case ast.Name(name):
                return self._arrays.get(name) or _CONSTANTS[name]
            case ast.BinOp(left, operator, right):
                operands = alike(builder, self._value(left), self._value(right))
                return getattr(builder, (_REAL if is_real(operands[0]) else _INTEGRAL)[type(operator)])(*operands)
            case ast.UnaryOp(ast.USub(), operand):
                real = self._value(operand)
                return builder.fsub(real.type(-0.0), real)  # NVIDIA's dialect has no fneg
            case ast.UnaryOp(ast.Not(), operand):
                return builder.not_(self._truth(operand))
            case ast.Compare(left, [sign], [right]):
                return compared(builder, _SIGNS[type(sign)], *alike(builder, self._value(left), self._value(right)))
            case ast.BoolOp(operator, [first, *rest]):
                others = partial(self._truth, ast.BoolOp(operator, rest) if rest[1:] else rest[0])
                if isinstance(operator, ast.And):
                    return self._either(first, others, lambda: BOOLEAN(False))
                return self._either(first, lambda: BOOLEAN(True), others)
            case ast.IfExp(test, then, otherwise):
                return self._either(test, partial(self._value, then), partial(self._value, otherwise))
            case ast.Subscript(ast.Attribute(ast.Name(name), "shape"), ast.Constant(int(axis))):
                return self._arrays[name].shape[axis]
            case ast.Subscript():
                return builder.load(self._element(node))
            case ast.Call(ast.Name("local_array"), [ast.Constant(int(size))]):
                cell = self._zeroed(ir.ArrayType(DOUBLE, size))
                return Array(builder.bitcast(cell, DOUBLE.as_pointer()), [WHOLE(size)])
            case ast.Call(ast.Name(name), arguments, []):
                return FUNCTIONS[name](builder, *map(self._value, arguments))
        raise NotImplementedError(ast.unparse(node))

    def _either(self, test: ast.expr, *choices: Callable[[], Any]) -> Any:
        """Only the one that is chosen is worked out, since the other may read past the end of an array."""
        found = []
        with self.builder.if_else(self._truth(test)) as branches:
            for branch, choice in zip(branches, choices, strict=True):
                with branch:
                    found.append((choice(), self.builder.block))
        merged = self.builder.phi(found[0][0].type)
        for value, block in found:
            merged.add_incoming(value, block)
        return merged
