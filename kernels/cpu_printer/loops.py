"""What the numba loops import: a call of a model's function, and what numba has no instruction for."""

import platform
from math import inf
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from kernels.cpu_printer.lanes import EACH_LANE
from kernels.cpu_printer.simd import DOUBLE, Trace

_INDEX = ir.IntType(64)
_X86 = platform.machine().lower() in ("x86_64", "amd64")
_FLUSH_TO_ZERO = 0x8040  # the FTZ and DAZ bits of MXCSR


@intrinsic
def call(context: Any, address: Any, work: Any, lanes: Any) -> Any:
    """Run the function at an address in the first `lanes` lanes of the scratch array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        memory = context.make_array(signature.args[1])(context, builder, args[1]).data
        builder.call(builder.inttoptr(args[0], EACH_LANE.as_pointer()), [memory, args[2]])
        return context.get_dummy_value()

    return types.void(types.uint64, work, types.int64), generate


@intrinsic
def address(context: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ptrtoint(context.make_array(signature.args[0])(context, builder, args[0]).data, _INDEX)

    return types.int64(array), generate


@intrinsic
def least(context: Any, work: Any, start: Any, count: Any) -> Any:
    """The smallest of `count` numbers in a row of whole vectors, none of them NaN."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, places = ir.VectorType(DOUBLE, 8), ir.VectorType(_INDEX, 8)
        row = builder.gep(context.make_array(signature.args[0])(context, builder, args[0]).data, [args[1]])
        spread, best = Trace(8, builder, builder).spread, cgutils.alloca_once_value(builder, kind([inf] * 8))
        with cgutils.for_range_slice(builder, _INDEX(0), args[2], _INDEX(8)) as (first, _):
            values = builder.load(builder.bitcast(builder.gep(row, [first]), kind.as_pointer()), align=8)
            counts = builder.icmp_signed("<", places(list(range(8))), spread(builder.sub(args[2], first), builder))
            is_less = builder.and_(counts, builder.fcmp_ordered("<", values, builder.load(best)))
            builder.store(builder.select(is_less, values, builder.load(best)), best)
        reduce = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(DOUBLE, [kind]), "llvm.vector.reduce.fmin.v8f64"
        )
        return builder.call(reduce, [builder.load(best)])

    return types.float64(work, types.int64, types.int64), generate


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

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        mode = _control_register(builder, "stmxcsr", cgutils.int32_t(0))
        _control_register(builder, "ldmxcsr", builder.or_(mode, mode.type(_FLUSH_TO_ZERO)))
        return mode

    return types.int32(), generate


@intrinsic
def restore_denormals(context: Any, mode: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _control_register(builder, "ldmxcsr", args[0])

    return types.int32(types.int32), generate
