"""What generated CUDA kernels import. In numba's simulator, NumPy stands in, since Python's math raises on a NaN."""

import math
from math import inf, nan
from typing import Any

import numpy as np
from numba import config, cuda

__all__ = ["cuda", "inf", "nan"]

_device = cuda.jit(device=True, inline="always")
float32, float64 = np.float32, np.float64

if config.ENABLE_CUDASIM:
    _functions: list[Any] = [np.exp, np.log, np.sqrt, np.sin, np.cos, np.tanh, np.abs, np.power]
    _functions.append(lambda a, b, c: a * b + c)
else:
    _functions = [math.exp, math.log, math.sqrt, math.sin, math.cos, math.tanh, math.fabs, math.pow, cuda.fma]
exp, log, sqrt, sin, cos, tanh, fabs, power, fma = _functions


def _on_device(function: Any) -> Any:
    return function if config.ENABLE_CUDASIM else _device(function)


@_on_device
def where(condition: bool, a: float, b: float) -> float:
    return a if condition else b


@_on_device
def minimum(a: float, b: float) -> float:
    return a if (a < b) | (a != a) else b


@_on_device
def maximum(a: float, b: float) -> float:
    return a if (a > b) | (a != a) else b


@_on_device
def turn(flag: float, old: float, new: float) -> float:
    """`flag`, made negative if a slope went from rising to falling."""
    return new if (old >= 0) & (new < 0) else flag


@_on_device
def has_turned(flag: float) -> bool:
    return flag < 0
