"""What generated CPU kernels import. Each function is an instruction or two in line, so lane loops have no calls."""

import platform
from collections.abc import Callable
from math import cos, exp, fabs, inf, log, nan, sin, sqrt, tanh
from math import pow as power
from typing import Any

from llvmlite import ir
from numba import float32, float64, types
from numba.core import cgutils
from numba.extending import intrinsic

__all__ = [
    *("cos", "exp", "fabs", "float32", "float64", "inf", "log", "nan", "power", "sin", "sqrt", "tanh"),
    *("flush_denormals", "fma", "has_turned", "maximum", "minimum", "restore_denormals", "turn", "where"),
]

_X86 = platform.machine().lower() in ("x86_64", "amd64")
_FLUSH_TO_ZERO = 0x8040  # the FTZ and DAZ bits of MXCSR


def _typed(signature: Any, build: Callable[..., Any]) -> tuple[Any, Any]:
    return signature, lambda context, builder, signature, args: build(builder, *args)


def _llvm(name: str) -> Callable[..., Any]:
    def build(builder: Any, *args: Any) -> Any:
        kind = args[0].type
        function = builder.module.declare_intrinsic(name, [kind], ir.FunctionType(kind, [kind] * len(args)))
        return builder.call(function, args)

    return build


def _bits(builder: Any, value: Any) -> Any:
    return builder.bitcast(value, ir.IntType(32 if isinstance(value.type, ir.FloatType) else 64))


@intrinsic
def fma(context: Any, a: Any, b: Any, c: Any) -> Any:
    """a*b + c, fused wherever the processor can."""
    return _typed(a(a, a, a), _llvm("llvm.fmuladd"))


@intrinsic
def minimum(context: Any, a: Any, b: Any) -> Any:
    return _typed(a(a, a), _llvm("llvm.minimum"))


@intrinsic
def maximum(context: Any, a: Any, b: Any) -> Any:
    return _typed(a(a, a), _llvm("llvm.maximum"))


@intrinsic
def where(context: Any, condition: Any, a: Any, b: Any) -> Any:
    return _typed(a(types.boolean, a, a), lambda builder, *args: builder.select(*args))


@intrinsic
def turn(context: Any, flag: Any, old: Any, new: Any) -> Any:
    """`flag`, with its sign bit set if a slope went from rising to falling."""

    def build(builder: Any, *args: Any) -> Any:
        flag, old, new = (_bits(builder, arg) for arg in args)
        return builder.bitcast(builder.or_(flag, builder.and_(builder.not_(old), new)), args[0].type)

    return _typed(flag(flag, flag, flag), build)


@intrinsic
def has_turned(context: Any, flag: Any) -> Any:
    def build(builder: Any, flag: Any) -> Any:
        bits = _bits(builder, flag)
        return builder.icmp_signed("<", bits, bits.type(0))

    return _typed(types.boolean(flag), build)


def _control_register(builder: Any, instruction: str, value: Any) -> Any:
    if not _X86:
        return value  # other processors handle denormals at or near full speed
    cell = cgutils.alloca_once_value(builder, value)
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{instruction}")
    builder.call(function, [builder.bitcast(cell, cgutils.voidptr_t)])
    return builder.load(cell)


@intrinsic
def flush_denormals(context: Any) -> Any:
    """Make underflow give 0 on this thread, and return the old mode. A dying epidemic would crawl through denormals."""

    def build(builder: Any) -> Any:
        mode = _control_register(builder, "stmxcsr", cgutils.int32_t(0))
        _control_register(builder, "ldmxcsr", builder.or_(mode, mode.type(_FLUSH_TO_ZERO)))
        return mode

    return _typed(types.int32(), build)


@intrinsic
def restore_denormals(context: Any, mode: Any) -> Any:
    return _typed(types.int32(types.int32), lambda builder, mode: _control_register(builder, "ldmxcsr", mode))
