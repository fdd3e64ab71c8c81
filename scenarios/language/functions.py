"""The functions of the language, most of them written with the few operations that kernels know."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce

from scenarios import limits
from scenarios.errors import SweepError
from scenarios.language.algebra import gradients
from scenarios.language.expr import ONE, TIME, ZERO, Expr, apply, dependents, floor, put_in, remainder, where
from scenarios.language.operations import COMPARISONS, EXTREMES, JUMPS, OPERATIONS

exp, log, sqrt, sin, cos, tanh, atan = (
    partial(apply, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh", "atan")
)


def finite(value: float) -> float:
    if not math.isfinite(value):
        raise SweepError(f"part of it comes to {value}, which is not a finite number.")
    return value


def truth(x: Expr) -> Expr:
    """1 where x is not 0, and 0 elsewhere."""
    return x if is_logical(x) else 1 - apply("eq", x, 0)


def is_logical(x: Expr) -> bool:
    """Whether its form shows that x is 0 or 1."""
    waiting = [x]
    while waiting:
        node = waiting.pop()
        if node.op == "mul" or (node.op == "sub" and node.args[0] is ONE):
            waiting += node.args
        elif node.op == "where":
            waiting += node.args[1:]
        elif node.op in ("take", *EXTREMES):
            waiting.append(node.args[0])
        elif node.op == "array" and ((node.data == 0) | (node.data == 1)).all():
            continue
        elif node.op not in COMPARISONS and node not in (ZERO, ONE):
            return False
    return True


def _cosh(x: Expr) -> Expr:
    return 0.5 * (exp(x) + exp(-x))


def _asin(x: Expr) -> Expr:
    return 2 * atan(x / (1 + sqrt((1 - x) * (1 + x))))


_OF_ONE: dict[str, Callable[[Expr], Expr]] = {
    **{name: partial(apply, name) for name, operation in OPERATIONS.items() if operation.c and operation.arity == 1},
    "ln": log,
    "ceil": lambda x: -floor(-x),
    "round": lambda x: floor(x + 0.5),
    "sign": lambda x: (x > 0) - (x < 0),
    "tan": lambda x: sin(x) / cos(x),
    "asin": _asin,
    "acos": lambda x: math.pi / 2 - _asin(x),
    "asinh": lambda x: where(x < 0, -log(sqrt(x * x + 1) - x), log(sqrt(x * x + 1) + x)),
    "acosh": lambda x: log(x + sqrt((x - 1) * (x + 1))),
    "atanh": lambda x: 0.5 * log((1 + x) / (1 - x)),
    "cosh": _cosh,
    "sinh": lambda x: tanh(x) * _cosh(x),  # a difference of exponentials would lose its digits near 0
}
_OF_TWO: dict[str, Callable[[Expr, Expr], Expr]] = {"pow": partial(apply, "pow"), "mod": remainder}
_OF_MANY = ("min", "max")
FUNCTIONS = (*_OF_ONE, *_OF_TWO, *_OF_MANY)


def require_count(function: str, count: int) -> None:
    if function in _OF_MANY:
        if count < 2:
            raise SweepError(f"{function} takes two or more arguments.")
    elif count != 1 + (function in _OF_TWO):
        raise SweepError(f"{function} takes {'two arguments' if function in _OF_TWO else 'one argument'}.")


def _lag(x: Expr, time: Expr) -> Expr:
    if gradients([time], [TIME.name])[0].get(TIME.name) is not ONE or any(
        node.op in JUMPS for node in dependents([time], [TIME.name])
    ):
        raise SweepError("a delay must be constant. Write it as X(t - delay), with parameters in the delay.")
    delay = -put_in([time], {TIME.name: ZERO})[0]
    return x if delay is ZERO else apply("lag", x, delay, TIME)


def _delayed(x: Expr, mean: Expr, stages: Expr, time: Expr) -> Expr:
    if not (stages.value.is_integer() and 1 <= stages.value <= limits.STAGES):
        raise SweepError(f"the stages of delayed() must be written as a whole number, from 1 to {limits.STAGES:,}.")
    return apply("delayed", x, mean, stages, time)


def call(function: str, args: Sequence[Expr]) -> Expr:
    if function in ("lag", "delayed"):
        return _lag(*args) if function == "lag" else _delayed(*args)
    if function in _OF_MANY:
        return reduce(partial(apply, function), args)
    return _OF_ONE[function](*args) if function in _OF_ONE else _OF_TWO[function](*args)
