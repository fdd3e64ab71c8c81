"""Polynomials on [0, 1] in Bernstein's basis, whose coefficients are the control points of a Bézier curve.

A polynomial stays between its least and greatest control point, and has no more roots than they have changes of sign.
"""

import itertools
import math
from collections.abc import Sequence
from functools import reduce

from kernels.ir.arithmetic import note_fall, sign_bit
from scenarios.language.expr import ONE, ZERO, Expr, every, larger, smaller


def control_points(coefficients: Sequence[Expr], reach: Expr) -> list[Expr]:
    """Of Σ c_k x^k from 0 to `reach`. With c_k / C(n, k) as the differences at the first point, it is all additions."""
    degree = max((k for k, each in enumerate(coefficients) if each is not ZERO), default=0)
    powers = itertools.accumulate([reach] * degree, Expr.__mul__, initial=ONE)
    points = [coefficients[k] * (power * (1 / math.comb(degree, k))) for k, power in enumerate(powers)]
    for done in range(degree):
        points[done + 1 :] = [later + earlier for earlier, later in itertools.pairwise(points[done:])]
    return points


def least(points: Sequence[Expr]) -> Expr:
    return reduce(smaller, points)


def greatest(points: Sequence[Expr]) -> Expr:
    return reduce(larger, points)


def deepest_fall(points: Sequence[Expr]) -> Expr:
    """From any point to a later one."""
    return greatest([high - point for high, point in zip(itertools.accumulate(points, larger), points, strict=True)])


def falls_through_zero(points: Sequence[Expr]) -> Expr:
    """Whether one that is not negative is followed by one that is."""
    flag = reduce(lambda so_far, pair: note_fall(so_far, *pair), itertools.pairwise(points), ZERO)
    return ZERO if flag is ZERO else sign_bit(flag)


def rises_through_zero(points: Sequence[Expr]) -> Expr:
    return falls_through_zero(points[::-1])


def may_turn_twice(points: Sequence[Expr]) -> Expr:
    """Otherwise the polynomial has one maximum or minimum at the most, which its slopes at the two ends show."""
    slopes = [later - earlier for earlier, later in itertools.pairwise(points)]
    return every([falls_through_zero(slopes), rises_through_zero(slopes)])
