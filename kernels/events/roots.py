"""Finding where a function of the share of a step, not below 0 at its start and below 0 at its end, passes 0.

Each search leaves REACH just past that place.
"""

from collections.abc import Callable

from kernels.ir.arithmetic import fma
from kernels.ir.statements import Statement, Values, While, assign
from scenarios.language.algebra import gradients
from scenarios.language.expr import ONE, ZERO, Expr, every, larger, number, smaller, some, symbol, where

REACH = symbol("@reach")  # the share of the step that counts

_LOW, _AT_LOW, _AT_HIGH, _SIDE, _TRIES, _X, _PUSH = (
    symbol(f"@root {part}") for part in ("low", "at low", "at high", "side", "tries", "x", "push")
)
_MOST_TRIES = 200  # every fourth at least is a bisection, and 50 of those reach rounding
_NEWTON_TRIES = 16  # after which only bisection is trusted


def false_position(function: Callable[[Expr], Expr]) -> list[Statement]:
    """With the Illinois rule and some bisection."""
    width = REACH - _LOW
    share = _AT_LOW / (_AT_LOW - _AT_HIGH)
    # Each try stays off the ends, and a side that has won three times running gets a bisection.
    share = where(every([abs(_SIDE) < 3, share >= 0]), smaller(number(1 - 1e-6), larger(number(1e-6), share)), 0.5)
    x = fma(share, width, _LOW)
    value = function(x)
    is_past = value < 0
    # False position soon has the crossing to rounding, long before the two ends meet.
    is_close = every([is_past, value * width > 1e-13 * (_AT_HIGH - _AT_LOW)])
    search = {
        _LOW: where(is_past, _LOW, x),
        REACH: where(is_past, x, REACH),
        _AT_LOW: where(is_past, where(_SIDE > 0, 0.5 * _AT_LOW, _AT_LOW), value),
        _AT_HIGH: where(is_past, value, where(_SIDE < 0, 0.5 * _AT_HIGH, _AT_HIGH)),
        _SIDE: where(is_past, larger(ZERO, _SIDE) + 1, smaller(ZERO, _SIDE) - 1),
        _TRIES: where(every([width > 1e-15, 1 - is_close]), _TRIES - 1, 0),
    }
    start = {_LOW: ZERO, _AT_LOW: function(ZERO), _AT_HIGH: function(ONE), _SIDE: ZERO, _TRIES: number(_MOST_TRIES)}
    return [assign("", start), While("", _TRIES > 0, [assign("", search)])]


def newton(function: Callable[[Expr], Expr]) -> list[Statement]:
    """It takes half as many tries over the long steps of a series, whose slope costs no waiting."""
    value = function(_X)
    move = -value / gradients([value], [_X.name])[0].get(_X.name, ZERO)
    is_past = value < 0
    low, high = where(is_past, _LOW, _X), where(is_past, _X, REACH)
    # Each try aims a little past the root, and further if rounding has kept the last one short of it.
    aim = _X + (move + _PUSH)
    is_trusted = every([aim > low, aim < high, _TRIES > _MOST_TRIES - _NEWTON_TRIES])
    is_over = some([every([is_past, abs(move) < 4 * _PUSH]), high - low < 1e-15])
    search = {
        _LOW: low,
        REACH: high,
        _X: where(is_trusted, aim, 0.5 * (low + high)),
        _PUSH: where(every([value >= 0, abs(move) < _PUSH]), 4 * _PUSH, _PUSH),
        _TRIES: where(is_over, 0, _TRIES - 1),
    }
    share = function(ZERO) / (function(ZERO) - function(ONE))
    start: Values = {_LOW: 0, _X: where(every([share > 0, share < 1]), share, 0.5), _PUSH: 3e-14, _TRIES: _MOST_TRIES}
    return [assign("", start), While("", _TRIES > 0, [assign("", search)])]
