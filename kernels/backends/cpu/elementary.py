"""exp, log, pow, sin, cos and tanh in vector instructions, to a few units in the last place.

Each reduces its argument to a short interval and sums a Taylor series there. Arguments outside the usual range go to
the system's library, lane by lane, so infinities, NaN and negative bases mean what they always do. float32 is computed
in float64 and rounded.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from kernels.backends.cpu.vectors import library_function, unless
from kernels.backends.values import DOUBLE, INTEGER, alike, call_intrinsic, cast, constant, element_of, shaped

_ROUNDER = 1.5 * 2**52  # adding this rounds to a whole number, and leaves it in the low bits
# In parts whose leading ones end in zeros, so that their products with a whole number are exact.
_LN2 = (0.6931471803691238, 1.9082149292705877e-10)
_PI = (3.1415926534682512, 1.2154201012607932e-10, 4.044532497422333e-21, 1.6956855320737799e-31)
# Of the usual range: exp is finite, the parts of π are enough, and log has all its bits.
_LARGEST_EXPONENT, _LARGEST_ANGLE, _SMALLEST_NORMAL = 708, 1e6, 2.2250738585072014e-308
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD  # those of the float64 nearest to √½


def emit(build: Callable[..., Any], *operands: Value | float) -> Value:
    """`build(builder, *values)` is given LLVM values of one shape."""
    builder = next(operand.builder for operand in operands if isinstance(operand, Value))
    values = (x.code if isinstance(x, Value) else constant(DOUBLE, float(x)) for x in operands)
    return Value(builder, build(builder, *alike(builder, *values)))


def _instruction(name: str, *predicate: str, is_reflected: bool = False) -> Any:
    def method(*operands: Value | float) -> Value:
        ordered = operands[::-1] if is_reflected else operands
        return emit(lambda builder, *values: getattr(builder, name)(*predicate, *values), *ordered)

    return method


def _intrinsic(name: str) -> Callable[..., Value]:
    return lambda *operands: emit(lambda builder, *values: call_intrinsic(builder, name, *values), *operands)


@dataclass(frozen=True, eq=False)
class Value:
    """A float64 or a condition in every lane, whose operators write instructions."""

    builder: Any
    code: Any

    __add__, __radd__ = _instruction("fadd"), _instruction("fadd", is_reflected=True)
    __sub__, __rsub__ = _instruction("fsub"), _instruction("fsub", is_reflected=True)
    __mul__, __rmul__ = _instruction("fmul"), _instruction("fmul", is_reflected=True)
    __truediv__, __rtruediv__ = _instruction("fdiv"), _instruction("fdiv", is_reflected=True)
    __lt__, __gt__, __ge__ = (_instruction("fcmp_ordered", sign) for sign in ("<", ">", ">="))
    __neg__, __and__ = _instruction("fneg"), _instruction("and_")


# Where the arguments are in the usual range, if not everywhere, and the value there.
InRange = tuple[Value | None, Value]

where = _instruction("select")
fma, _exact_fma = _intrinsic("fmuladd"), _intrinsic("fma")  # the first rounds twice on a processor that has no other


def _on_bits(build: Callable[..., Any], *values: Value) -> Value:
    """`build(builder, integer, *bits)` works on the values as int64, and `integer` makes a constant of those."""

    def instructions(builder: Any, *args: Any) -> Any:
        kind = shaped(INTEGER, args[0])
        result = build(builder, lambda x: constant(kind, x), *(builder.bitcast(arg, kind) for arg in args))
        return builder.bitcast(result, args[0].type)

    return emit(instructions, *values)


def fabs(x: Value) -> Value:
    """By its bits, since NVIDIA's dialect has no such intrinsic."""
    return _on_bits(lambda b, integer, x: b.and_(x, integer(2**63 - 1)), x)


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """Lowest power first. Even and odd powers are summed apart, which halves the chain of dependent operations."""
    square = x * x

    def horner(terms: Sequence[float]) -> Value:
        total = fma(terms[-1], square, terms[-2])
        for term in reversed(terms[:-2]):
            total = fma(total, square, term)
        return total

    return fma(horner(coefficients[1::2]), x, horner(coefficients[::2]))


def _exponential(x: Value, tail: Value | None = None) -> tuple[Value, Value]:
    """2^k and exp(r) - 1, where x + tail = k ln 2 + r and |r| ≤ ln 2 / 2."""
    rounded = fma(x, 1 / math.log(2), _ROUNDER)
    k = rounded - _ROUNDER
    r = fma(k, -_LN2[0], x)
    r = fma(k, -_LN2[1], r) if tail is None else r + fma(k, -_LN2[1], tail)
    scale = _on_bits(lambda b, integer, k: b.add(b.shl(k, integer(52)), integer(0x3FF << 52)), rounded)
    return scale, fma(r * r, _polynomial(r, [1 / math.factorial(n) for n in range(2, 14)]), r)


def _exp_with_tail(x: Value, tail: Value | None = None) -> Value:
    scale, rest = _exponential(x, tail)
    return where(x < -_LARGEST_EXPONENT, 0.0, fma(scale, rest, scale))


def _exp(x: Value) -> InRange:
    return x < _LARGEST_EXPONENT, _exp_with_tail(x)


def _tanh(x: Value) -> InRange:
    """m / (m + 2) for m = exp(2|x|) - 1, which keeps its digits near 0."""
    scale, rest = _exponential(2.0 * where(fabs(x) > 20.0, 20.0, fabs(x)))
    grown = fma(scale, rest, scale - 1.0)
    size = grown / (grown + 2.0)
    return None, where(x < 0.0, -size, size)


def _logarithm(x: Value) -> tuple[Value, Value]:
    """log x as a sum of two numbers, good to about 60 bits.

    With x = 2^k m and m within a factor √2 of 1, log m = 2 atanh(s) = 2s + 2s³/3 + … for s = (m - 1)/(m + 1).
    """

    def exponent(builder: Any, integer: Any, x: Any) -> Any:
        return builder.lshr(builder.add(x, integer((0x3FF << 52) - _SQRT_HALF_BITS)), integer(52))

    k = _on_bits(lambda b, integer, x: b.or_(exponent(b, integer, x), integer(0x433 << 52)), x) - (2.0**52 + 0x3FF)
    f = (
        _on_bits(lambda b, integer, x: b.sub(x, b.shl(b.sub(exponent(b, integer, x), integer(0x3FF)), integer(52))), x)
        - 1.0
    )
    inverse = 1.0 / (f + 2.0)
    s = f * inverse
    s_error = _exact_fma(-s, f, fma(s, -2.0, f)) * inverse  # what s (2 + f) leaves of f
    square = s * s
    series = (s * square) * _polynomial(square, [2 / n for n in range(3, 23, 2)])
    high = fma(k, _LN2[0], s + s)
    remainder = fma(k, _LN2[0], -high) + (s + s)
    return high, series + fma(k, _LN2[1], fma(s_error + s_error, 1.0 + square, remainder))


def _is_normal(x: Value) -> Value:
    return (x >= _SMALLEST_NORMAL) & (x < math.inf)


def _log(x: Value) -> InRange:
    high, low = _logarithm(x)
    return _is_normal(x), high + low


def _in_base(x: Value, inverse: tuple[float, float]) -> InRange:
    """With 1 / log(base) in two parts, a power of the base gives a whole number exactly."""
    high, low = _logarithm(x)
    value = _exact_fma(high, inverse[0], fma(high, inverse[1], low * inverse[0]))
    return _is_normal(x), value


def _log2(x: Value) -> InRange:
    return _in_base(x, (1.4426950408889634, 2.0355273740931033e-17))


def _log10(x: Value) -> InRange:
    return _in_base(x, (0.4342944819032518, 1.098319650216765e-17))


def _power(x: Value, y: Value) -> InRange:
    """exp(y log x). The product is kept in two parts, since exp turns its absolute error into a relative one."""
    high, low = _logarithm(x)
    logarithm = high + low
    product = y * logarithm
    tail = fma(y, (high - logarithm) + low, _exact_fma(y, logarithm, -product))
    is_usual = _is_normal(x) & (product < _LARGEST_EXPONENT)
    return is_usual, _exp_with_tail(product, tail)


def _sine(x: Value, rounded: Value, turns: Value) -> Value:
    """sin(x - turns π), with its sign changed where the whole number in `rounded` is odd."""
    for part in _PI:
        x = fma(turns, -part, x)
    square = x * x
    series = _polynomial(square, [(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 11)])
    return _on_bits(lambda b, integer, x, k: b.xor(x, b.shl(k, integer(63))), fma(x * square, series, x), rounded)


def _sin(x: Value) -> InRange:
    rounded = fma(x, 1 / math.pi, _ROUNDER)
    return fabs(x) < _LARGEST_ANGLE, _sine(x, rounded, rounded - _ROUNDER)


def _cos(x: Value) -> InRange:
    """cos x = ±sin(x - (k - 1/2) π), with the sign of (-1)^k."""
    rounded = fma(x, 1 / math.pi, 0.5) + _ROUNDER
    return fabs(x) < _LARGEST_ANGLE, _sine(x, rounded, (rounded - _ROUNDER) - 0.5)


FUNCTIONS: dict[str, Callable[..., InRange]] = {
    "exp": _exp,
    "log": _log,
    "log2": _log2,
    "log10": _log10,
    "pow": _power,
    "sin": _sin,
    "cos": _cos,
    "tanh": _tanh,
}


def evaluate(builder: Any, op: str, args: Sequence[Any], library: Callable[..., Any] = library_function) -> Any:
    wide = [cast(builder, arg, DOUBLE) for arg in args]
    is_usual, value = FUNCTIONS[op](*(Value(builder, arg) for arg in wide))
    result = value.code
    if is_usual is not None:
        usual = is_usual.code
        result = unless(
            builder,
            builder.not_(usual),
            result,
            lambda: builder.select(usual, value.code, library(builder, op, wide)),
        )
    return cast(builder, result, element_of(args[0]))
