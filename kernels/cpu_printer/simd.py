"""Straight-line Python turned into explicit vector instructions.

A function under `Tile.each_lane` is run once on `Value`s, whose operators write LLVM instructions. That spares numba's
type inference thousands of statements, and vectorisation is certain rather than left to a cost model.
A value that is the same in all lanes stays scalar and is
computed before the lane loop, so `cos(t)` costs one call a step.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, lru_cache
from math import inf, nan
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from kernels import bits

__all__ = ["inf", "nan"]

DOUBLE, SINGLE = ir.DoubleType(), ir.FloatType()


# llvmlite keeps the text of a type or a constant with the object, so using one again spares writing it again.
vector_of = cache(ir.VectorType)


@lru_cache(4096)
def _in_every_lane(constant: Any, width: int) -> Any:
    return vector_of(constant.type, width)([constant] * width)


class Trace:
    """Where instructions are being written. Compiling takes a lock, so there is one at a time.

    `body` is within the lane loop, and `setup` before it.
    """

    current: Trace

    def __init__(self, width: int, body: Any, setup: Any) -> None:
        self.width, self.body, self.setup = width, body, setup
        self._splats: dict[int, Any] = {}

    def spread(self, value: Any, builder: Any) -> Any:
        if isinstance(value.type, ir.VectorType):
            return value
        if isinstance(value, ir.Constant):
            return _in_every_lane(value, self.width)
        blank = vector_of(value.type, self.width)(ir.Undefined)
        first = builder.insert_element(blank, value, cgutils.int32_t(0))
        return builder.shuffle_vector(first, blank, vector_of(cgutils.int32_t, self.width)(None))

    def vector(self, value: Any) -> Any:
        """The value in every lane. One that all lanes share is spread before the loop, once."""
        if id(value) not in self._splats:
            self._splats[id(value)] = value, self.spread(value, self.setup)
        return self._splats[id(value)][1]

    def anywhere(self, condition: Any) -> Any:
        """Whether a condition holds in some lane."""
        if not isinstance(condition.type, ir.VectorType):
            return condition
        packed = self.body.bitcast(condition, ir.IntType(self.width))
        return self.body.icmp_unsigned("!=", packed, packed.type(0))


def emit(build: Callable[..., Any], *operands: Value | float) -> Value:
    trace = Trace.current
    args = [operand.code if isinstance(operand, Value) else DOUBLE(float(operand)) for operand in operands]
    if any(isinstance(arg.type, ir.VectorType) for arg in args):
        return Value(build(trace.body, *map(trace.vector, args)))
    return Value(build(trace.setup, *args))


def element_of(kind: Any) -> Any:
    return getattr(kind, "element", kind)


def _operator(instruction: str, *predicate: str, reflected: bool = False) -> Any:
    def method(*operands: Value | float) -> Value:
        ordered = operands[::-1] if reflected else operands
        return emit(lambda builder, *args: getattr(builder, instruction)(*predicate, *args), *ordered)

    return method


class Value:
    """A number in every lane."""

    def __init__(self, code: Any) -> None:
        self.code = code

    __add__, __radd__ = _operator("fadd"), _operator("fadd", reflected=True)
    __sub__, __rsub__ = _operator("fsub"), _operator("fsub", reflected=True)
    __mul__, __rmul__ = _operator("fmul"), _operator("fmul", reflected=True)
    __truediv__, __rtruediv__ = _operator("fdiv"), _operator("fdiv", reflected=True)
    __lt__, __gt__ = _operator("fcmp_ordered", "<"), _operator("fcmp_ordered", ">")
    __le__, __ge__ = _operator("fcmp_ordered", "<="), _operator("fcmp_ordered", ">=")
    __eq__, __ne__ = _operator("fcmp_ordered", "=="), _operator("fcmp_unordered", "!=")
    __neg__ = _operator("fneg")


@cache
def _overload(name: str, kind: Any, arguments: int) -> tuple[str, Any]:
    suffix = (f"v{kind.count}" if isinstance(kind, ir.VectorType) else "") + element_of(kind).intrinsic_name
    return f"llvm.{name}.{suffix}", ir.FunctionType(kind, [kind] * arguments)


def llvm_function(name: str) -> Callable[..., Value]:
    def build(builder: Any, *args: Any) -> Any:
        full_name, signature = _overload(name, args[0].type, len(args))
        return builder.call(cgutils.get_or_insert_function(builder.module, signature, full_name), args)

    return lambda *operands: emit(build, *operands)


exp, log, sqrt, sin, cos, tanh, fabs = map(llvm_function, ("exp", "log", "sqrt", "sin", "cos", "tanh", "fabs"))
power, minimum, maximum, fma = map(llvm_function, ("pow", "minimum", "maximum", "fmuladd"))
floor, atan, log2, log10 = map(llvm_function, ("floor", "atan", "log2", "log10"))
where = _operator("select")


def lookup(address: Value, start: int, length: int, index: Value) -> Value:
    """From the table that begins `start` numbers past an address. Lanes are usually at one place in it."""

    def loaded(builder: Any, place: Any) -> Any:
        base = builder.inttoptr(builder.bitcast(address.code, ir.IntType(64)), DOUBLE.as_pointer())
        return builder.load(
            builder.gep(base, [builder.add(builder.fptosi(place, ir.IntType(64)), ir.IntType(64)(start))])
        )

    def build(builder: Any, places: Any) -> Any:
        if not isinstance(places.type, ir.VectorType):
            return loaded(builder, places)
        trace, lanes = Trace.current, [cgutils.int32_t(lane) for lane in range(places.type.count)]
        first = builder.extract_element(places, lanes[0])
        same, before = trace.spread(loaded(builder, first), builder), builder.block
        with builder.if_then(trace.anywhere(builder.fcmp_ordered("!=", places, trace.spread(first, builder))), False):
            apart = same
            for lane in lanes[1:]:
                apart = builder.insert_element(apart, loaded(builder, builder.extract_element(places, lane)), lane)
            gathered = builder.block
        merged = builder.phi(places.type)
        merged.add_incoming(same, before)
        merged.add_incoming(apart, gathered)
        return merged

    return emit(build, where(index > 0.0, where(index < length - 1.0, index, length - 1.0), 0.0))


def _converter(element: Any) -> Callable[[Value | float], Value]:
    def build(builder: Any, value: Any) -> Any:
        if element_of(value.type) == element:
            return value
        resize = builder.fpext if element == DOUBLE else builder.fptrunc
        convert = builder.uitofp if isinstance(element_of(value.type), ir.IntType) else resize
        return convert(value, bits.shaped(element, value.type))

    return lambda value: emit(build, value)


float32, float64 = _converter(SINGLE), _converter(DOUBLE)


def _bits(builder: Any, value: Any) -> Any:
    return builder.bitcast(value, bits.shaped(ir.IntType(64 if element_of(value.type) == DOUBLE else 32), value.type))


def turn(flag: Value, old: Value, new: Value) -> Value:
    """`flag`, with its sign bit set if a slope went from rising to falling."""

    def build(builder: Any, *args: Any) -> Any:
        flag, old, new = (_bits(builder, arg) for arg in args)
        return builder.bitcast(builder.or_(flag, builder.and_(builder.not_(old), new)), args[0].type)

    return emit(build, flag, old, new)


def has_turned(flag: Value) -> Value:
    def build(builder: Any, flag: Any) -> Any:
        signed = _bits(builder, flag)
        return builder.icmp_signed("<", signed, signed.type(None))

    return emit(build, flag)


def rough_power(x: Value, exponent: float) -> Value:
    return emit(bits.rough_power, x, exponent)
