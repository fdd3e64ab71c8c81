"""The operations of an expression, with all that is known of each in one row.

A new function needs only a row here. The parser, NumPy, derivatives, both back ends and SBML read it.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from enum import Flag, auto
from functools import partial
from typing import Any

import numpy as np

from scenarios.language import array_numerics


class Trait(Flag):
    """What an integrator or an analysis must know of an operation."""

    NONE = 0
    COMPARISON = auto()  # its value is 1 or 0
    JUMP = auto()
    KINK = auto()  # continuous, with a jump in its slope
    SINGULAR = auto()  # undefined, or infinitely steep, where its first operand is 0 or less
    WAVE = auto()  # it has the period 2π
    STEEP = auto()  # it changes over a few units of its operand and is flat beyond, so it can make a brief pulse
    ARRAY = auto()  # it goes from one entry of an array to another. See `arrays.py`.


@dataclass(frozen=True)
class Operation:
    """`derivative` takes the result, the operands and their derivatives, all as expressions. Without one it is 0."""

    arity: int
    numpy: Callable[..., Any]
    derivative: Callable[..., Any] | None
    traits: Trait = Trait.NONE
    sign: str = ""  # between its operands. Otherwise it is written as a function, under its own name.
    scalar: Callable[..., Any] | None = None  # the same bits on single numbers, without the cost of calling NumPy
    c: str = ""  # its name in C's library, and after __nv_ in CUDA's. A back end may have faster code of its own.
    mathml: str = ""  # without one, SBML cannot hold it


def _divide(a: float, b: float) -> Any:
    return a / b if b else np.divide(a, b)


def _erf(x: Any) -> Any:
    from scipy.special import erf  # slow to import, and seldom needed

    return erf(x)


def _comparison(sign: str, test: Callable[[Any, Any], Any], mathml: str) -> Operation:
    def value(a: Any, b: Any) -> Any:
        return test(a, b) * 1.0

    return Operation(2, value, None, Trait.COMPARISON | Trait.JUMP, sign, mathml=mathml)


def _power_rule(y: Any, a: Any, b: Any, da: Any, db: Any) -> Any:
    by_exponent = y.apply("eq", 0).apply("where", 0, y * a.apply("log"))  # 0^b is 0 whatever b is
    return da * b * a.apply("pow", b - 1) + db * by_exponent


# At a tie, take the slope on the side where the variable grows: max(0, I) has slope 1 at I = 0.
def _min_rule(y: Any, a: Any, b: Any, da: Any, db: Any) -> Any:
    return (a < b).apply("where", da, (b < a).apply("where", db, da.apply("min", db)))


def _max_rule(y: Any, a: Any, b: Any, da: Any, db: Any) -> Any:
    return (a < b).apply("where", db, (b < a).apply("where", da, da.apply("max", db)))


def _extreme(op: str, combine: np.ufunc, of_none: float) -> Operation:
    def rule(y: Any, x: Any, starts: Any, dx: Any, _: Any) -> Any:
        is_extreme = x.apply("eq", y.apply("repeat_by", starts))
        return is_extreme.apply("where", dx, of_none).apply(op, starts)

    return Operation(2, partial(array_numerics.reduce_by, combine, of_none), rule, Trait.ARRAY)


def _contraction_rule(y: Any, a: Any, x: Any, *others: Any) -> Any:
    *pattern, da, dx = others[:5]
    return da.apply("contract", x, *pattern) + a.apply("contract", dx, *pattern)


# fmt: off
OPERATIONS: dict[str, Operation] = {
    "add": Operation(2, np.add, lambda y, a, b, da, db: da + db, sign="+", scalar=operator.add, mathml="plus"),
    "sub": Operation(2, np.subtract, lambda y, a, b, da, db: da - db, sign="-", scalar=operator.sub, mathml="minus"),
    "neg": Operation(1, np.negative, lambda y, a, da: -da, sign="-", scalar=operator.neg, mathml="minus"),
    "mul": Operation(2, np.multiply, lambda y, a, b, da, db: da * b + a * db,
                     sign="*", scalar=operator.mul, mathml="times"),
    "div": Operation(2, np.divide, lambda y, a, b, da, db: (da - y * db) / b,
                     sign="/", scalar=_divide, mathml="divide"),
    "fma": Operation(3, lambda a, b, c: a * b + c, lambda y, a, b, c, da, db, dc: da * b + a * db + dc),
    "lt": _comparison("<", operator.lt, "lt"),
    "le": _comparison("<=", operator.le, "leq"),
    "eq": _comparison("==", operator.eq, "eq"),
    "where": Operation(3, np.where, lambda y, c, a, b, dc, da, db: c.apply("where", da, db),
                       scalar=lambda condition, a, b: a if condition else b, mathml="piecewise"),
    # By the sign of its first operand, between two values that join smoothly. No step is cut for it.
    "choose": Operation(3, lambda x, a, b: np.where(x > 0, a, b),
                        lambda y, x, a, b, dx, da, db: x.apply("choose", da, db)),
    # A quantity, a delay and t. Its value here is that at rest, which is all that a check of a model needs.
    "lag": Operation(3, lambda x, delay, t: x, lambda y, x, delay, t, dx, *_: dx),
    "lookup": Operation(2, lambda table, index: table.take(np.nan_to_num(index).astype(int), mode="clip"), None),
    "pow": Operation(2, np.power, _power_rule, Trait.SINGULAR, sign="^", c="pow", mathml="power"),
    "sqrt": Operation(1, np.sqrt, lambda y, a, da: da / (2 * y), Trait.SINGULAR, c="sqrt", mathml="root"),
    "exp": Operation(1, np.exp, lambda y, a, da: y * da, Trait.STEEP, c="exp", mathml="exp"),
    "log": Operation(1, np.log, lambda y, a, da: da / a, Trait.SINGULAR, c="log", mathml="ln"),
    "log2": Operation(1, np.log2, lambda y, a, da: da / a / math.log(2), Trait.SINGULAR,
                      c="log2", mathml="log"),
    "log10": Operation(1, np.log10, lambda y, a, da: da / a / math.log(10), Trait.SINGULAR,
                       c="log10", mathml="log"),
    "sin": Operation(1, np.sin, lambda y, a, da: a.apply("cos") * da, Trait.WAVE, c="sin", mathml="sin"),
    "cos": Operation(1, np.cos, lambda y, a, da: -(a.apply("sin") * da), Trait.WAVE,
                     c="cos", mathml="cos"),
    "tanh": Operation(1, np.tanh, lambda y, a, da: (1 - y * y) * da, Trait.STEEP,
                      c="tanh", mathml="tanh"),
    "atan": Operation(1, np.arctan, lambda y, a, da: da / (1 + a * a), c="atan", mathml="arctan"),
    "erf": Operation(1, _erf, lambda y, a, da: 2 / math.sqrt(math.pi) * (-(a * a)).apply("exp") * da, Trait.STEEP,
                     c="erf"),
    "abs": Operation(1, np.abs, lambda y, a, da: (a < 0).apply("where", -da, da), Trait.KINK,
                     scalar=abs, c="fabs", mathml="abs"),
    "min": Operation(2, np.minimum, _min_rule, Trait.KINK, mathml="min"),
    "max": Operation(2, np.maximum, _max_rule, Trait.KINK, mathml="max"),
    "floor": Operation(1, np.floor, None, Trait.JUMP, c="floor", mathml="floor"),
    "take": Operation(2, array_numerics.take, lambda y, x, places, dx, _: dx.apply("take", places), Trait.ARRAY),
    "sum_by": Operation(2, partial(array_numerics.reduce_by, np.add, 0.0),
                        lambda y, x, starts, dx, _: dx.apply("sum_by", starts), Trait.ARRAY),
    "min_by": _extreme("min_by", np.minimum, math.inf),
    "max_by": _extreme("max_by", np.maximum, -math.inf),
    "lowest": Operation(1, lambda x: np.atleast_2d(x).min(axis=0), None, Trait.ARRAY),  # of an array of any size
    "highest": Operation(1, lambda x: np.atleast_2d(x).max(axis=0), None, Trait.ARRAY),
    "contract": Operation(5, array_numerics.contract, _contraction_rule, Trait.ARRAY),
}
# fmt: on


def having(trait: Trait) -> frozenset[str]:
    return frozenset(name for name, operation in OPERATIONS.items() if trait & operation.traits)


COMPARISONS, JUMPS, KINKS = having(Trait.COMPARISON), having(Trait.JUMP), having(Trait.KINK)
ARRAY_OPERATIONS, EXTREMES = having(Trait.ARRAY), frozenset({"min_by", "max_by"})
