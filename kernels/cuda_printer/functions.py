"""What generated CUDA kernels import, for numba's simulator. It is NumPy's, since Python's math raises on a NaN."""

from math import inf, nan
from typing import Any

import numpy as np

from kernels import bits

__all__ = ["inf", "nan"]

float32, float64, local_array = np.float32, np.float64, np.zeros
exp, log, log2, log10, sqrt, power = np.exp, np.log, np.log2, np.log10, np.sqrt, np.power
sin, cos, tanh, atan, fabs, floor = np.sin, np.cos, np.tanh, np.arctan, np.fabs, np.floor
rough_power = bits.rough_power_in_python


def fma(a: float, b: float, c: float) -> float:
    return a * b + c


def where(condition: bool, a: float, b: float) -> Any:
    chosen = a if condition else b
    return np.float64(chosen) if type(chosen) is float else chosen  # which may then be divided by 0


def turn(flag: float, old: float, new: float) -> float:
    """The flag turns negative when a slope goes from rising to falling."""
    return new if old >= 0 > new else flag


def has_turned(flag: float) -> bool:
    return flag < 0


def lookup(values: Any, start: int, length: int, index: float) -> Any:
    return values[start + (int(min(index, length - 1.0)) if index > 0 else 0)]


def minimum(a: float, b: float) -> Any:
    return where((a < b) | (a != a), a, b)


def maximum(a: float, b: float) -> Any:
    return where((a > b) | (a != a), a, b)
