"""What generated CUDA kernels import. In numba's simulator, NumPy stands in, since Python's math raises on a NaN."""

import math
from collections.abc import Callable
from math import inf, nan
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, cuda

from kernels import bits

__all__ = ["cuda", "inf", "nan"]

float32, float64 = np.float32, np.float64


def _in_line(simulated: Callable[..., Any], build: Callable[..., Any]) -> Any:
    """A function of three values with the type of the last, as instructions rather than a call."""
    if config.ENABLE_CUDASIM:
        return simulated
    from numba.cuda.extending import intrinsic

    def typed(context: Any, a: Any, b: Any, c: Any) -> Any:
        return c(a, c, c), lambda context, builder, signature, args: build(builder, *args)

    return intrinsic(typed)


def _fused(builder: Any, *args: Any) -> Any:
    kind = args[0].type
    return builder.call(builder.module.declare_intrinsic("llvm.fma", [kind], ir.FunctionType(kind, [kind] * 3)), args)


def _turned(builder: Any, flag: Any, old: Any, new: Any) -> Any:
    rising, falling = builder.fcmp_ordered(">=", old, old.type(0)), builder.fcmp_ordered("<", new, new.type(0))
    return builder.select(builder.and_(rising, falling), new, flag)


def _on_device(function: Any) -> Any:
    return function if config.ENABLE_CUDASIM else cuda.jit(device=True, inline="always")(function)


_library: Any = np if config.ENABLE_CUDASIM else math
exp, log, sqrt, sin, cos, tanh, fabs, power = (
    getattr(_library, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh", "fabs", "pow")
)
log2, log10, atan = _library.log2, _library.log10, np.arctan if config.ENABLE_CUDASIM else math.atan
fma = _in_line(lambda a, b, c: a * b + c, _fused)
where = _in_line(
    lambda condition, a, b: np.asarray(a if condition else b)[()], lambda builder, *args: builder.select(*args)
)
# The flag turns negative when a slope goes from rising to falling.
turn = _in_line(lambda flag, old, new: new if old >= 0 > new else flag, _turned)


_rough_power = _in_line(
    lambda x, exponent, _: bits.rough_power_in_python(x, exponent),
    lambda builder, x, exponent, _: bits.rough_power(builder, x, exponent),
)


@_on_device
def rough_power(x: float, exponent: float) -> float:
    return _rough_power(x, exponent, x)


def _rounded_down(builder: Any, x: Any, *_: Any) -> Any:
    return builder.call(
        builder.module.declare_intrinsic("llvm.floor", [x.type], ir.FunctionType(x.type, [x.type])), [x]
    )


_floor = _in_line(lambda x, *_: np.floor(x), _rounded_down)  # math.floor would give an integer


@_on_device
def floor(x: float) -> float:
    return _floor(x, x, x)


@_on_device
def lookup(values: Any, start: int, length: int, index: float) -> float:
    return values[start + (int(min(index, length - 1.0)) if index > 0 else 0)]


@_on_device
def has_turned(flag: float) -> bool:
    return flag < 0


@_on_device
def minimum(a: float, b: float) -> float:
    return where((a < b) | (a != a), a, b)


@_on_device
def maximum(a: float, b: float) -> float:
    return where((a > b) | (a != a), a, b)
