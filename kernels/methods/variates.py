"""Random draws by inversion: each is the quantile of one uniform number.

So it takes no rejection loop for the lanes to wait for, and two policies with the same luck get draws that are as
close as their distributions allow.
"""

import math
from collections.abc import Sequence

from kernels.ir.arithmetic import fma
from kernels.ir.statements import Barrier, If, Statement, While, assign
from kernels.ir.variables import RUN, SEED
from scenarios.language.expr import (
    ZERO,
    Expr,
    apply,
    as_expr,
    every,
    floor,
    larger,
    number,
    smaller,
    some,
    symbol,
    where,
)
from scenarios.language.functions import exp, log, sqrt

DRAW = symbol("@draw")
_MEAN, _CHANCE, _U, _IS_OPEN = (symbol(f"@draw {part}") for part in ("mean", "chance", "uniform", "is open"))
_MASS, _TOTAL = symbol("@draw mass"), symbol("@draw total")
_W, _IS_CENTRAL = symbol("@draw normal"), abs(_U - 0.5) <= 0.425
_LARGEST_MEAN = 2.0**53  # past which a float64 holds no whole count
_REACH = 9  # times the root of the mean: the chance of a draw further below that is under 1e-17
_NEARLY_NORMAL = 2  # the least mean for which the bound on the approximation holds

# Wichura's algorithm AS 241 (Applied Statistics 1988, 37:477): above and below the line, lowest power first.
# fmt: off
CENTRE = (
    (3.3871328727963665, 133.14166789178438, 1971.5909503065513, 13731.69376550946,
     45921.95393154987, 67265.7709270087, 33430.57558358813, 2509.0809287301227),
    (1.0, 42.31333070160091, 687.1870074920579, 5394.196021424751,
     21213.794301586597, 39307.89580009271, 28729.085735721943, 5226.495278852854),
)
TAIL = (
    (1.4234371107496835, 4.630337846156546, 5.769497221460691, 3.6478483247632045,
     1.2704582524523684, 0.2417807251774506, 0.022723844989269184, 0.0007745450142783414),
    (1.0, 2.053191626637759, 1.6763848301838038, 0.6897673349851,
     0.14810397642748008, 0.015198666563616457, 0.0005475938084995345, 1.0507500716444169e-09),
)
# fmt: on
_END_OF_TAIL = 6.6  # standard deviations, up to which that has all its digits


def uniform(stream: Expr | float, index: Expr | float, part: Expr | float = 0) -> Expr:
    """Strictly between 0 and 1. It depends on these three whole numbers, the seed and the run, and on nothing else."""
    return apply("uniform", SEED, index, part, stream, RUN)


def exponential(stream: Expr, index: Expr | float) -> Expr:
    return -log(uniform(stream, index))


def polynomial(coefficients: Sequence[float], x: Expr) -> Expr:
    value = number(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        value = fma(value, x, as_expr(coefficient))
    return value


def binomial_quantile(mean: Expr, chance: Expr, u: Expr) -> list[Statement]:
    """Set DRAW, for a chance of at most 1/2. A chance of 0 gives the Poisson distribution with that mean."""
    mean = where(mean < _LARGEST_MEAN, mean, math.nan)
    # The chance of none is at least 1 - mean.
    start = {_MEAN: mean, _CHANCE: chance, _U: u, DRAW: mean - mean, _IS_OPEN: u > 1 - mean}
    is_nearly_normal = _MEAN >= _NEARLY_NORMAL
    stages: list[Statement] = [
        assign("Draw", start),
        If("In a tail", every([is_nearly_normal, 1 - _IS_CENTRAL]), [assign("", {_W: -log(smaller(_U, 1 - _U))})]),
        If("The normal quantile", is_nearly_normal, [assign("", {_W: _normal_quantile()})]),
        If("", is_nearly_normal, [_from_the_normal()]),
        *_by_search(),
    ]
    return [statement for stage in stages for statement in (stage, Barrier())]


def _normal_quantile() -> Expr:
    offset, is_central = _U - 0.5, _IS_CENTRAL
    inner, outer = fma(-offset, offset, number(0.180625)), sqrt(abs(_W)) - 1.6
    above, below = (
        where(is_central, polynomial(central, inner), polynomial(tail, outer))
        for central, tail in zip(CENTRE, TAIL, strict=True)
    )
    return where(is_central, offset, where(offset < 0, -1, 1)) * above / below


def _from_the_normal() -> Statement:
    """The whole part of the Cornish-Fisher expansion, unless its error could reach past a whole number.

    See Giles 2016 (ACM Transactions on Mathematical Software 42:7) for the Poisson case. The bound is twice his,
    which covers every binomial too. It leaves about one draw in ten times the variance to the search.
    """
    w, p = _W, _CHANCE
    square, pq, deviation = w * w, p * (1 - p), sqrt(_MEAN * (1 - p))
    inverse, whole = 1 / deviation, floor(_MEAN)
    skew = fma(1 - 2 * p, square, 2 + 2 * p) * (1 / 6)
    kurtosis = fma(-1 - 2 * pq, square, 14 * pq - 2) * (1 / 72) * inverse
    beyond = fma(w, deviation + kurtosis, skew + (_MEAN - whole))  # without the mean, which would cost it digits
    error = polynomial((4 / 80, 2 / 80, 1 / 80), square) * (inverse * inverse)
    is_unsure = some([floor(beyond - error) < floor(beyond + error), abs(w) > _END_OF_TAIL])
    return assign("", {DRAW: larger(ZERO, whole + floor(beyond)), _IS_OPEN: is_unsure})


def _by_search() -> list[Statement]:
    """From 0 or, for a large mean, from where the chances below are less than rounding."""
    q = 1 - _CHANCE
    # log(q)/p, in a form in which the rounding of q cancels.
    none = exp(_MEAN * where(q < 1, log(q) / (1 - q), -1))
    reach = _REACH * sqrt(_MEAN)
    first = floor(_MEAN - reach)
    following = {_MASS: _MASS * (fma(-_CHANCE, DRAW, _MEAN) / fma(q, DRAW, q)), DRAW: DRAW + 1}
    normalise: list[Statement] = [
        assign("", {DRAW: first, _MASS: 1, _TOTAL: 0}),
        While("", _MEAN + reach + 30 > DRAW, [assign("", {**following, _TOTAL: _TOTAL + _MASS})]),
        assign("", {DRAW: first, _MASS: 1 / _TOTAL}),
    ]
    # Rounding may leave the sum of all the chances short of a uniform number next to 1.
    goes_on = every([_IS_OPEN > 0, _U > _MASS, some([DRAW < _MEAN, _MASS > 1e-20])])
    return [
        If("The chance of none", _IS_OPEN > 0, [assign("", {DRAW: 0, _MASS: none})]),
        If("Find the first chance from the sum of all", every([_IS_OPEN > 0, _MEAN > _REACH**2]), normalise),
        While("Add up the chances", goes_on, [assign("", {**following, _U: _U - _MASS})]),
    ]
