"""Log rescaling, by which an adaptive method follows the infected through a trough of any depth.

They have relative error control. Once they are too few to affect anything their equations are linear. The state then
holds z = y / exp(log_scale), at a fixed small size, and follows z' = f(z) - shift z, where shift is their growth rate
at the start of the step. z hardly changes, so such a step is long, and a log scale of -1000 is no underflow.
"""

import math
from collections.abc import Mapping

from kernels.controllers.infected import TINY, Group, groups_of
from kernels.ir.arithmetic import fma, rare_exp, rough_power
from kernels.ir.statements import Array, Place, Statement, assign_if
from kernels.ir.variables import ERROR_FLOOR, NOW
from kernels.methods.contract import NEXT, STATE
from kernels.system import System
from scenarios.language.algebra import coefficients_of
from scenarios.language.expr import (
    ONE,
    TIME,
    ZERO,
    Expr,
    apply,
    every,
    larger,
    number,
    smaller,
    substitute,
    symbol,
    total,
    where,
)

_NEGLIGIBLE = 1e-6  # of the absolute error allowed: the size at which a group is rescaled
_LAST_RESORT = 1e-250  # the same for a group whose size matters to something however small it is
_OVERSHOOT = 3  # the growth, as a logarithm, that one step may make past the end of the rescaling


def _log_scale(group: Group) -> Expr:
    return symbol(f"@log scale {group.names[0]}")


def _shift(group: Group) -> Expr:
    return symbol(f"@shift {group.names[0]}")


class LogRescaling:
    def __init__(self, system: System, tolerance: Expr) -> None:
        self.system, self.tolerance, self.groups = system, tolerance, groups_of(system)
        self.places, self._highest = system.places, system.sizes.highest
        self.variables = [variable for group in self.groups for variable in (_log_scale(group), _shift(group))]
        self._held, self._next = STATE.entries(self.places), NEXT.entries(self.places)

    def _members(self, group: Group) -> dict[str, str]:
        """Its states and their tangents, which are as small and as linear, each with the state that it goes by."""
        tangents = {name: owner for name, owner in self.system.derivatives.items() if name in self.system.rates}
        return {name: name for name in group.names} | {name: x for name, x in tangents.items() if x in group.names}

    def _spread(self, group: Group, value: Expr) -> dict[str, Expr]:
        return {name: group.spread(owner, value) for name, owner in self._members(group).items()}

    def _size(self, group: Group) -> Expr:
        return ERROR_FLOOR * self.tolerance * _NEGLIGIBLE if group.is_negligible else number(_LAST_RESORT)

    def shifted(self, rates: Mapping[str, Expr]) -> dict[str, Expr]:
        shifts = {name: x for group in self.groups for name, x in self._spread(group, _shift(group)).items()}
        return {name: rate - shifts.get(name, ZERO) * symbol(name) for name, rate in rates.items()}

    def true_values(self, held: Mapping[str, Expr], time: Expr | None = None) -> dict[str, Expr]:
        """Of the states, from those that are `held` at a time within a step, or else between two steps."""
        scales: dict[str, Expr] = {}
        for group in self.groups:
            exponent = _log_scale(group) if time is None else fma(_shift(group), time - NOW, _log_scale(group))
            scales |= {name: rare_exp(x) for name, x in self._spread(group, exponent).items()}
        return {name: value * scales.get(name, ONE) for name, value in held.items()}

    def jump(self, doses: Mapping[str, Expr]) -> dict[Expr, Expr]:
        """A group in which a state is given a new true value is no longer rescaled."""
        held, values, doses = self._held, dict[Expr, Expr](), dict(doses)
        for group in self.groups:
            scales = self._spread(group, apply("exp", _log_scale(group)))
            if not doses.keys().isdisjoint(group.names):
                values |= {held[name]: held[name] * scale for name, scale in scales.items()}
                values |= {_log_scale(group): ZERO, _shift(group): ZERO}
            else:  # a tangent stays rescaled. Where its true value has underflowed, it is lost.
                doses |= {
                    name: where(x * self._size(group) > TINY, doses[name] / x, math.nan)
                    for name, x in scales.items()
                    if name in doses
                }
        return values | {held[name]: value for name, value in doses.items()}

    def floors(self, end: Array) -> dict[Place, Expr]:
        """By place, the error floors that follow their group down. A chain that starts empty can then fill."""
        floors, ends = {}, end.entries(self.places)
        for name in self.system.relative:  # one that has not left 0 has no size to be relative to, and so no say
            floors[self.places[name]] = where(abs(self._held[name]) + abs(ends[name]) > 0, TINY, 1 / TINY)
        for name in self.system.infected or () if self.system.delays else ():
            floors[self.places[name]] = self.floor_with_delays(end)
        for group in self.groups:
            size = larger(group.total(self._held), group.total(ends))
            floors |= {self.places[name]: group.spread(name, smaller(ERROR_FLOOR, size + TINY)) for name in group.names}
        for name, owner in self.system.derivatives.items():
            if name in self.places:
                size = larger(abs(self._held[owner]), abs(ends[owner]))
                floors[self.places[name]] = size + floors.get(self.places[owner], ERROR_FLOOR)
        return floors

    def floor_with_delays(self, end: Array) -> Expr:
        """It follows all the infected down together."""
        places = (self.places[name] for name in self.system.infected or ())
        sizes = [self._highest(larger(abs(STATE[place]), abs(end[place]))) for place in places]
        size = total(sizes) if sizes else ZERO
        return where(size > 0, smaller(ERROR_FLOOR, size + TINY), ERROR_FLOOR)

    def limited(self, step: Expr) -> Expr:
        for group in self.groups:
            room = _OVERSHOOT - _log_scale(group)
            step = self.system.sizes.lowest(
                where(_shift(group) * step > room, room * rough_power(_shift(group), -1), step)
            )
        return step

    def after_step(self, length: Expr) -> tuple[dict[Expr, Expr], Expr]:
        """The new log scales, and the condition on which `renormalise` must run."""
        scales = {_log_scale(group): fma(_shift(group), length, _log_scale(group)) for group in self.groups}
        is_due = ZERO
        for group in self.groups:
            size = group.total(self._next)
            is_due = self._highest(where(_log_scale(group) < 0, ONE, where(size < self._size(group), size > 0, is_due)))
        return scales, is_due

    def renormalise(self, rates: Mapping[str, Expr], slope: Array) -> list[Statement]:
        """Bring each small group to its fixed size, or back to its true one. `slope` is that at the last step's end."""
        statements, held, growing = [], self._held, slope.entries(self.places)
        for group in self.groups:
            present, wanted, old_scale = group.total(held), self._size(group), _log_scale(group)
            log_scale = old_scale + apply("log", present / wanted)
            members = self._members(group)
            inflows = substitute({name: rates[name] for name in members}, dict.fromkeys(members, ZERO))
            each = {name: self._imports(rate, rates) for name, rate in inflows.items()}
            imports = group.added_up(each) + total(
                self._highest(each[x]) for x in members if x not in group.names and each[x] is not ZERO
            )
            is_rescaled = every([log_scale < 0, present > 0, imports <= 0])
            growth = (
                group.added_up({name: where(held[name] < 0, -growing[name], growing[name]) for name in group.names})
                / present
            )
            factor = where(is_rescaled, wanted / present, apply("exp", old_scale))
            values = {held[name]: held[name] * x for name, x in self._spread(group, factor).items()}
            values[old_scale] = where(is_rescaled, log_scale, 0)
            values[_shift(group)] = where(is_rescaled, _shift(group) + growth, 0)
            is_small = abs(old_scale) + abs(_shift(group)) + (present < wanted) > 0
            if group.parts:  # those that are empty have nothing to rescale
                is_small = every([is_small, present + abs(old_scale) > 0])
            place = list(self.places).index(group.names[0])
            statements += assign_if(f"Rescale the group of state {place}", self._highest(is_small), values)
        return statements

    def _imports(self, inflow: Expr, rates: Mapping[str, Expr]) -> Expr:
        """Above 0 if it could be other than 0 before the next restart."""
        return total(map(abs, coefficients_of(inflow, {*rates, TIME.name})))
