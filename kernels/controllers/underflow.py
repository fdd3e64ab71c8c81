"""A fixed step has no control of its error in a trough. It notes an underflow, and a return from below the floor."""

from collections.abc import Mapping

from kernels.controllers.infected import TINY, Group, groups_of
from kernels.ir.variables import ERROR_FLOOR, RETURN_CODE
from kernels.system import ReturnCode, System
from scenarios.language.expr import TIME, Expr, every, larger, replace, smaller, symbol, where

_TINY_IN_FLOAT32 = 1e-30  # with room for a product with a rate, as TINY has
_DEEP, _RECOVERED = 0.01, 10  # a trough goes below this share of the error floor, and comes back by this factor


class UnderflowMonitor:
    def __init__(self, system: System) -> None:
        self.system = system
        groups = groups_of(system) if system.estimates_error else []
        self._least = {group: symbol(f"@least {group.names[0]}") for group in groups}

    def start(self, values: Mapping[str, Expr]) -> dict[Expr, Expr]:
        """Afresh for each group that has a state among the `values`. An empty one cannot underflow, and gets -1."""
        found = {}
        for group, least in self._least.items():
            if not values.keys().isdisjoint(group.names):
                size = _size(group, values)
                found[least] = where(size > 0, size, -1)
        return found

    def check(self, time: Expr) -> dict[Expr, Expr]:
        values, code = {}, RETURN_CODE
        tiny = TINY if self.system.precision == "float64" else _TINY_IN_FLOAT32
        for group, least in self._least.items():
            size = _size(group, {})
            values[least] = smaller(least, size)
            is_back = every([least > 0, least < _DEEP * ERROR_FLOOR, size > _RECOVERED * least])
            has_underflowed = every([size < tiny, least >= 0, replace([group.can_grow], {TIME: time})[0]])
            own = where(has_underflowed, ReturnCode.UNDERFLOW, where(is_back, ReturnCode.TROUGH, 0))
            code = larger(code, self.system.sizes.highest(own))
        return values | {RETURN_CODE: code} if values else {}


def _size(group: Group, values: Mapping[str, Expr]) -> Expr:
    return group.total({name: values.get(name, symbol(name)) for name in group.names})
