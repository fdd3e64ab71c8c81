"""exp, log, pow, sin, cos and tanh in vector instructions, to a few units in the last place.

Each reduces its argument to a short interval and sums a Taylor series there. Arguments outside the usual range go to
the system's library, lane by lane, so infinities, NaN and negative bases mean what they always do. float32 is computed
in float64 and rounded.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir

from kernels.bits import constant, shaped
from kernels.cpu_printer import simd
from kernels.cpu_printer.simd import Trace, Value, emit, fabs, fma, where

_ROUNDER = 1.5 * 2**52  # adding this rounds to a whole number, and leaves it in the low bits
# In parts whose leading ones end in zeros, so that their products with a whole number are exact.
_LN2 = (0.6931471803691238, 1.9082149292705877e-10)
_PI = (3.1415926534682512, 1.2154201012607932e-10, 4.044532497422333e-21, 1.6956855320737799e-31)
_LARGEST_EXPONENT, _LARGEST_ANGLE, _SMALLEST_NORMAL = 708, 1e6, 2.2250738585072014e-308
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD

_exact_fma = simd.llvm_function("fma")


def _on_bits(build: Callable[..., Any], *values: Value) -> Value:
    """`build(builder, whole, *bits)` works on the values as 64-bit integers, and `whole` makes a constant of those."""

    def instructions(builder: Any, *args: Any) -> Any:
        kind = shaped(ir.IntType(64), args[0].type)
        result = build(builder, lambda x: constant(kind, x), *(builder.bitcast(arg, kind) for arg in args))
        return builder.bitcast(result, args[0].type)

    return emit(instructions, *values)


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """Lowest power first. Even and odd powers are summed apart, which halves the chain of dependent operations."""
    square = x * x

    def horner(terms: Sequence[float]) -> Value:
        total = fma(terms[-1], square, terms[-2])
        for term in reversed(terms[:-2]):
            total = fma(total, square, term)
        return total

    return fma(horner(coefficients[1::2]), x, horner(coefficients[::2]))


def _unless(is_usual: Value, value: Value, library: Callable[[], Value]) -> Value:
    trace = Trace.current
    if not isinstance(is_usual.code.type, ir.VectorType):
        return where(is_usual, value, library())
    before = trace.body.block
    with trace.body.if_then(trace.anywhere(trace.body.not_(is_usual.code)), likely=False):
        mended, slow = where(is_usual, value, library()), trace.body.block
    merged = trace.body.phi(value.code.type)
    merged.add_incoming(value.code, before)
    merged.add_incoming(mended.code, slow)
    return Value(merged)


def _in_float64(function: Callable[..., Value]) -> Callable[..., Value]:
    @functools.wraps(function)
    def widened(*args: Value | float) -> Value:
        is_single = any(isinstance(x, Value) and simd.element_of(x.code.type) == simd.SINGLE for x in args)
        result = function(*map(simd.float64, args))
        return simd.float32(result) if is_single else result

    return widened


def _exponential(x: Value, tail: Value | None = None) -> tuple[Value, Value]:
    """2^k and exp(r) - 1, where x + tail = k ln 2 + r and |r| ≤ ln 2 / 2."""
    rounded = fma(x, 1 / math.log(2), _ROUNDER)
    k = rounded - _ROUNDER
    r = fma(k, -_LN2[0], x)
    r = fma(k, -_LN2[1], r) if tail is None else r + fma(k, -_LN2[1], tail)
    scale = _on_bits(lambda b, whole, k: b.add(b.shl(k, whole(52)), whole(0x3FF << 52)), rounded)
    return scale, fma(r * r, _polynomial(r, [1 / math.factorial(n) for n in range(2, 14)]), r)


def _exp(x: Value, tail: Value | None = None) -> Value:
    scale, rest = _exponential(x, tail)
    return where(x < -_LARGEST_EXPONENT, 0.0, fma(scale, rest, scale))


@_in_float64
def exp(x: Value) -> Value:
    return _unless(x < _LARGEST_EXPONENT, _exp(x), lambda: simd.exp(x))


@_in_float64
def tanh(x: Value) -> Value:
    """m / (m + 2) for m = exp(2|x|) - 1, which keeps its digits near 0."""
    scale, rest = _exponential(2.0 * where(fabs(x) > 20.0, 20.0, fabs(x)))
    grown = fma(scale, rest, scale - 1.0)
    size = grown / (grown + 2.0)
    return where(x < 0.0, -size, size)


def _logarithm(x: Value) -> tuple[Value, Value]:
    """log x as a sum of two numbers, good to about 60 bits.

    With x = 2^k m and m within a factor √2 of 1, log m = 2 atanh(s) = 2s + 2s³/3 + … for s = (m - 1)/(m + 1).
    """

    def exponent(builder: Any, whole: Any, x: Any) -> Any:
        return builder.lshr(builder.add(x, whole((0x3FF << 52) - _SQRT_HALF_BITS)), whole(52))

    k = _on_bits(lambda b, whole, x: b.or_(exponent(b, whole, x), whole(0x433 << 52)), x) - (2.0**52 + 0x3FF)
    f = _on_bits(lambda b, whole, x: b.sub(x, b.shl(b.sub(exponent(b, whole, x), whole(0x3FF)), whole(52))), x) - 1.0
    inverse = 1.0 / (f + 2.0)
    s = f * inverse
    s_error = _exact_fma(-s, f, fma(s, -2.0, f)) * inverse  # what s (2 + f) leaves of f
    square = s * s
    series = (s * square) * _polynomial(square, [2 / n for n in range(3, 23, 2)])
    high = fma(k, _LN2[0], s + s)
    lost = fma(k, _LN2[0], -high) + (s + s)
    return high, series + fma(k, _LN2[1], fma(s_error + s_error, 1.0 + square, lost))


def _both(first: Value, second: Value) -> Value:
    return emit(lambda builder, *conditions: builder.and_(*conditions), first, second)


def _is_normal(x: Value) -> Value:
    return _both(x >= _SMALLEST_NORMAL, x < math.inf)


@_in_float64
def log(x: Value) -> Value:
    high, low = _logarithm(x)
    return _unless(_is_normal(x), high + low, lambda: simd.log(x))


def _in_base(x: Value, inverse: tuple[float, float], library: Callable[[Value], Value]) -> Value:
    """With 1 / log(base) in two parts, a power of the base gives a whole number exactly."""
    high, low = _logarithm(x)
    value = _exact_fma(high, inverse[0], fma(high, inverse[1], low * inverse[0]))
    return _unless(_is_normal(x), value, lambda: library(x))


@_in_float64
def log2(x: Value) -> Value:
    return _in_base(x, (1.4426950408889634, 2.0355273740931033e-17), simd.log2)


@_in_float64
def log10(x: Value) -> Value:
    return _in_base(x, (0.4342944819032518, 1.098319650216765e-17), simd.log10)


@_in_float64
def power(x: Value, y: Value) -> Value:
    """exp(y log x). The product is kept in two parts, since exp turns its absolute error into a relative one."""
    high, low = _logarithm(x)
    whole = high + low
    product = y * whole
    tail = fma(y, (high - whole) + low, _exact_fma(y, whole, -product))
    is_usual = _both(_is_normal(x), product < _LARGEST_EXPONENT)
    return _unless(is_usual, _exp(product, tail), lambda: simd.power(x, y))


def _sine(x: Value, rounded: Value, turns: Value) -> Value:
    """sin(x - turns π), with its sign changed where the whole number in `rounded` is odd."""
    for part in _PI:
        x = fma(turns, -part, x)
    square = x * x
    series = _polynomial(square, [(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 11)])
    return _on_bits(lambda b, whole, x, k: b.xor(x, b.shl(k, whole(63))), fma(x * square, series, x), rounded)


@_in_float64
def sin(x: Value) -> Value:
    rounded = fma(x, 1 / math.pi, _ROUNDER)
    return _unless(fabs(x) < _LARGEST_ANGLE, _sine(x, rounded, rounded - _ROUNDER), lambda: simd.sin(x))


@_in_float64
def cos(x: Value) -> Value:
    """cos x = ±sin(x - (k - 1/2) π), with the sign of (-1)^k."""
    rounded = fma(x, 1 / math.pi, 0.5) + _ROUNDER
    return _unless(fabs(x) < _LARGEST_ANGLE, _sine(x, rounded, (rounded - _ROUNDER) - 0.5), lambda: simd.cos(x))
