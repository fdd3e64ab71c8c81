"""The slots in which a kernel reports on its own work."""

from collections.abc import Iterable
from functools import reduce

from kernels.system import System
from scenarios.language.expr import ONE, ZERO, Expr, smaller, symbol, where

LOWEST, ROUGHNESS, FLOOR, TROUBLE = map(symbol, ("@lowest", "@roughness", "@floor", "@trouble"))
REPORT = [LOWEST, ROUGHNESS, FLOOR, TROUBLE]  # the last rows of the summaries


def error_floor(initial: Iterable[Expr]) -> Expr:
    """The size below which errors count as absolute: the smallest starting value that is not 0, and at most 1."""
    return reduce(smaller, (where(abs(value) > 0, abs(value), ONE) for value in initial), ONE)


def fresh_report(system: System) -> dict[Expr, Expr]:
    lowest = reduce(smaller, (system.initial[name] for name in system.nonnegative), ZERO)
    return {FLOOR: error_floor(system.initial.values()), LOWEST: lowest, ROUGHNESS: ZERO, TROUBLE: ZERO}
