"""LLVM's types and values: single numbers, vectors of them, and conversions."""

import functools
from typing import Any

from llvmlite import ir as llvm

from kernels.ir.program import Type

BOOLEAN, INTEGER, SINGLE, DOUBLE = llvm.IntType(1), llvm.IntType(64), llvm.FloatType(), llvm.DoubleType()
TYPES = {Type.FLOAT64: DOUBLE, Type.FLOAT32: SINGLE, Type.INTEGER: INTEGER}

# An LLVM value, or a number that has no type until it meets one.
Value = Any

# llvmlite keeps the text of a type or a constant with the object, so using one again spares writing it again.
vector_of = functools.cache(llvm.VectorType)


def is_vector(value: Value) -> bool:
    return isinstance(getattr(value, "type", None), llvm.VectorType)


def element_of(value: Value) -> Any:
    """The type of the value, or of each of its lanes. A bare number has None."""
    kind = getattr(value, "type", None)
    return getattr(kind, "element", kind)


def shaped(element: Any, like: Value) -> Any:
    return vector_of(element, like.type.count) if is_vector(like) else element


@functools.lru_cache(4096)
def _constant(kind: Any, value: float, text: str) -> Value:
    return kind([kind.element(value)] * kind.count) if isinstance(kind, llvm.VectorType) else kind(value)


def constant(kind: Any, value: float) -> Value:
    return _constant(kind, value, repr(value))  # by its text too, since 0 and -0 are equal


def call(builder: Any, name: str, result: Any, *args: Value) -> Value:
    known = builder.module.globals.get(name)
    function = known or llvm.Function(builder.module, llvm.FunctionType(result, [arg.type for arg in args]), name)
    return builder.call(function, args)


def call_intrinsic(builder: Any, name: str, *args: Value) -> Value:
    """One of LLVM's own functions, whose result has the type of its arguments."""
    lanes = f"v{args[0].type.count}" if is_vector(args[0]) else ""
    return call(builder, f"llvm.{name}.{lanes}{element_of(args[0]).intrinsic_name}", args[0].type, *args)


def spread(builder: Any, value: Value, width: int) -> Value:
    """The value in every lane."""
    if is_vector(value):
        return value
    if isinstance(value, llvm.Constant):
        return constant(vector_of(value.type, width), value.constant)
    blank, index = vector_of(value.type, width)(llvm.Undefined), llvm.IntType(32)
    return builder.shuffle_vector(builder.insert_element(blank, value, index(0)), blank, vector_of(index, width)(None))


def alike(builder: Any, *values: Value) -> list[Value]:
    """As vectors, if any of them is one."""
    width = next((value.type.count for value in values if is_vector(value)), 0)
    return [spread(builder, value, width) for value in values] if width else list(values)


def cast(builder: Any, value: Value, element: Any) -> Value:
    """A real is never taken for an integer: that needs `to_integer`."""
    have = element_of(value)
    if have is element:
        return value
    if have is None and element is not INTEGER:
        return constant(element, value)
    if have is None and float(value).is_integer():
        return constant(INTEGER, int(value))
    if have is BOOLEAN:
        return (builder.zext if element is INTEGER else builder.uitofp)(value, shaped(element, value))
    if element is INTEGER:
        raise TypeError(f"an integer is needed, and {value} is a real")
    convert = builder.sitofp if have is INTEGER else builder.fpext if element is DOUBLE else builder.fptrunc
    return convert(value, shaped(element, value))
