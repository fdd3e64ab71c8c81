"""Arithmetic on the bits of a float64, as LLVM instructions for numbers and vectors alike."""

from typing import Any

import numpy as np
from llvmlite import ir

_WHOLE = 2.0**52  # from here to twice this, a float's low bits are its value less this
_ONE = _WHOLE + (0x3FF << 40)  # the top 52 bits of 1.0, read in that way


def shaped(element: Any, like: Any) -> Any:
    return ir.VectorType(element, like.count) if isinstance(like, ir.VectorType) else element


def constant(kind: Any, value: float) -> Any:
    return kind([value] * kind.count) if isinstance(kind, ir.VectorType) else kind(value)


def rough_power(builder: Any, x: Any, exponent: Any) -> Any:
    real, whole = x.type, shaped(ir.IntType(64), x.type)
    top = builder.lshr(builder.bitcast(x, whole), constant(whole, 12))
    logarithm = builder.fsub(
        builder.bitcast(builder.or_(top, constant(whole, 0x433 << 52)), real), constant(real, _ONE)
    )
    scaled = builder.fadd(builder.fmul(logarithm, exponent), constant(real, _ONE))
    return builder.bitcast(builder.shl(builder.bitcast(scaled, whole), constant(whole, 12)), real)


def rough_power_in_python(x: float, exponent: float) -> float:
    logarithm = _WHOLE + (int(np.float64(x).view(np.uint64)) >> 12) - _ONE
    scaled = np.float64(logarithm * exponent + _ONE)
    return np.uint64((int(scaled.view(np.uint64)) << 12) % 2**64).view(np.float64)
