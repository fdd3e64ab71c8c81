"""The infected between two epidemics, when they are far fewer than any absolute error would notice.

The next epidemic comes when they have grown back, so its time depends on the logarithm of their number. They therefore
get relative error control. Once they are too few to affect anything their equations are linear, and they go to sleep:
the state holds z = y / exp(depth), at a fixed small size, and follows z' = f(z) - shift z, where shift is their growth
rate at the start of the step. z hardly changes, so a sleeping step is long, and a depth of -1000 is no underflow.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from kernels.phases import NOW, Phase, Vector, assign, fma
from kernels.stepping.checks import FLOOR, TROUBLE
from kernels.system import System, Trouble
from scenarios.language.algebra import coefficients_of, factor, gradients
from scenarios.language.expr import (
    ONE,
    TIME,
    ZERO,
    Expr,
    apply,
    every,
    larger,
    names_in,
    number,
    replace,
    smaller,
    substitute,
    symbol,
    total,
    walk,
    where,
)
from scenarios.language.operations import Trait, having
from scenarios.model.clock import SINCE

TINY = 1e-290
_NEGLIGIBLE = 1e-6  # of the absolute error allowed: the size at which a group sleeps
_LAST_RESORT = 1e-250  # the same for a group whose size matters to something however small it is
_PIVOT_BUDGET = 300
_OVERSHOOT = 3  # the growth, as a logarithm, that one step may make past waking


@dataclass(frozen=True)
class Group:
    """Compartments that pass an infection round among themselves, at rates that can change."""

    names: tuple[str, ...]
    is_negligible: bool  # once small, it makes no difference to anything else how small
    slopes: Sequence[Sequence[Expr]] = field(compare=False)  # of their rates, while they are few

    @property
    def depth(self) -> Expr:
        return symbol(f"@depth {self.names[0]}")

    @property
    def shift(self) -> Expr:
        return symbol(f"@shift {self.names[0]}")

    def load(self, values: Mapping[str, Expr]) -> Expr:
        return total(abs(values[name]) for name in self.names)

    @property
    def can_grow(self) -> Expr:
        """A few die out exactly when every pivot of their matrix is negative. Its column sums give a cheaper bound."""
        factors = factor(self.slopes, _PIVOT_BUDGET)
        signs = factors.pivots if factors else map(total, zip(*self.slopes, strict=True))
        return reduce(larger, signs) > 0


def groups_of(system: System) -> list[Group]:
    """The cycles of the equations near the disease-free states."""
    if system.infected:
        return _cycles(system, list(system.infected))
    # Without a list, look at what stays empty once it is empty.
    alone = [name for name, rate in system.rates.items() if substitute({name: rate}, {name: ZERO})[name] is ZERO]
    found = [group for name in alone for group in _cycles(system, [name])]
    rest = [name for name in system.rates if name not in alone]
    while rest:
        at_zero = substitute({name: system.rates[name] for name in rest}, dict.fromkeys(rest, ZERO))
        empty = [name for name in rest if at_zero[name] is ZERO]
        if empty == rest and (cycles := _cycles(system, rest)):
            return found + cycles
        rest = empty if empty != rest else rest[1:]  # the susceptible are usually written first
    return found


def _cycles(system: System, names: list[str]) -> list[Group]:
    nobody, moving = dict.fromkeys(names, ZERO), {*system.rates, *system.registers, TIME.name, SINCE.name}
    slopes = [substitute(row, nobody) for row in gradients([system.rates[name] for name in names], names)]
    fed_by = np.array([[row.get(name, ZERO) is not ZERO for name in names] for row in slopes])
    np.fill_diagonal(fed_by, True)
    for _ in range(len(names).bit_length()):
        fed_by = fed_by.astype(float) @ fed_by > 0
    cycles = dict.fromkeys(tuple(np.flatnonzero(row).tolist()) for row in fed_by & fed_by.T)
    varying = [
        cycle
        for cycle in cycles
        if not names_in(slopes[i].get(names[j], ZERO) for i in cycle for j in cycle).isdisjoint(moving)
    ]
    magnified = _magnified(system, nobody) | names_in(system.watched)
    groups = []
    for cycle in varying:
        members = tuple(names[i] for i in cycle)
        seeds_another = any(fed_by[other[0], cycle[0]] for other in varying if other != cycle)
        matrix = [[slopes[i].get(name, ZERO) for name in members] for i in cycle]
        groups.append(Group(members, not seeds_another and magnified.isdisjoint(members), matrix))
    return groups


def _magnified(system: System, nobody: Mapping[str, Expr]) -> frozenset[str]:
    """The names in whatever is 0 without disease and has a root, a logarithm or an inverse taken."""
    nodes = walk([*system.rates.values(), *system.integrals.values(), *system.peaks.values()])
    operands = [
        node.args[-1 if node.op == "div" else 0] for node in nodes if node.op in {"div", *having(Trait.SINGULAR)}
    ]
    at_zero = substitute({str(place): operand for place, operand in enumerate(operands)}, nobody)
    return names_in(operand for operand, value in zip(operands, at_zero.values(), strict=True) if value is ZERO)


class Sleep:
    """What an adaptive method does for the groups. `states` are the names of its vectors' entries."""

    def __init__(self, system: System, states: Sequence[str], tolerance: Expr) -> None:
        self.system, self.states, self.tolerance = system, states, tolerance
        self.groups = groups_of(system) if system.infected is not None else []
        self.slots = [slot for group in self.groups for slot in (group.depth, group.shift)]

    def _entries(self, vector: Vector) -> dict[str, Expr]:
        return {name: vector.at(place) for place, name in enumerate(self.states)}

    def _size(self, group: Group) -> Expr:
        return FLOOR * self.tolerance * _NEGLIGIBLE if group.is_negligible else number(_LAST_RESORT)

    def shifted(self, rates: Mapping[str, Expr]) -> dict[str, Expr]:
        shifts = {name: group.shift for group in self.groups for name in group.names}
        return {name: rate - shifts.get(name, ZERO) * symbol(name) for name, rate in rates.items()}

    def awake(self, values: Mapping[str, Expr], time: Expr) -> dict[str, Expr]:
        """The true values of the states at a time within the step, from those that are held."""
        scales = {
            name: apply("exp", fma(group.shift, time - NOW, group.depth))
            for group in self.groups
            for name in group.names
        }
        return {name: value * scales.get(name, ONE) for name, value in values.items()}

    def dosed(self, doses: Mapping[str, Expr], state: Vector) -> dict[Expr, Expr]:
        """The slots to set for some states to have new true values. A group that one of them is in wakes."""
        held, updates = self._entries(state), dict[Expr, Expr]()
        for group in (group for group in self.groups if not doses.keys().isdisjoint(group.names)):
            updates |= {held[name]: held[name] * apply("exp", group.depth) for name in group.names}
            updates |= {group.depth: ZERO, group.shift: ZERO}
        return updates | {held[name]: value for name, value in doses.items()}

    def true_values(self, state: Vector) -> dict[Expr, Expr]:
        """Swaps that make an expression of the states one of a vector, between two steps."""
        scales = {name: apply("exp", group.depth) for group in self.groups for name in group.names}
        return {symbol(name): value * scales.get(name, ONE) for name, value in self._entries(state).items()}

    def floors(self, first: Vector, last: Vector) -> dict[int, Expr]:
        """By place, the error floors that follow their group down. A chain that starts empty can then fill."""
        floors = {self.states.index(name): number(TINY) for name in self.system.relative}
        for group in self.groups:
            load = larger(group.load(self._entries(first)), group.load(self._entries(last)))
            floors |= dict.fromkeys(map(self.states.index, group.names), smaller(FLOOR, load + TINY))
        return floors

    def limited(self, step: Expr) -> Expr:
        for group in self.groups:
            room = _OVERSHOOT - group.depth
            step = where(group.shift * step > room, 0.5 * step, step)
        return step

    def after_step(self, state: Vector, length: Expr) -> tuple[dict[Expr, Expr], Expr]:
        """The new depths, and the condition on which `settle` must run."""
        depths = {group.depth: fma(group.shift, length, group.depth) for group in self.groups}
        due = ZERO
        for group in self.groups:
            load = group.load(self._entries(state))
            due = where(group.depth < 0, ONE, where(load < self._size(group), load > 0, due))
        return depths, due

    def settle(self, rates: Mapping[str, Expr], state: Vector, slope: Vector) -> list[Phase]:
        """Put each group to sleep, or back to its sleeping size, or wake it. `slope` is that of the last step's end."""
        phases, values, slopes = [], self._entries(state), self._entries(slope)
        for group in self.groups:
            load, size = group.load(values), self._size(group)
            depth = group.depth + apply("log", load / size)
            inflows = substitute({name: rates[name] for name in group.names}, dict.fromkeys(group.names, ZERO))
            imports = total(abs(x) for rate in inflows.values() for x in coefficients_of(rate, {*rates, TIME.name}))
            sleeps = every([depth < 0, load > 0, imports <= 0])
            growth = total(where(values[name] < 0, -slopes[name], slopes[name]) for name in group.names) / load
            scale = where(sleeps, size / load, apply("exp", group.depth))
            updates = {values[name]: values[name] * scale for name in group.names}
            updates |= {group.depth: where(sleeps, depth, 0), group.shift: where(sleeps, group.shift + growth, 0)}
            is_low = abs(group.depth) + abs(group.shift) + (load < size) > 0
            phases.append(
                assign(f"Sleep or wake: the group of state {self.states.index(group.names[0])}", updates, is_low)
            )
        return phases


class Watch:
    """What RK4 does instead, with no control of its error: it notes an underflow, and a return from below the floor."""

    def __init__(self, system: System) -> None:
        self.system = system
        groups = groups_of(system) if system.infected is not None and system.audited else []
        self.deepest = {group: symbol(f"@deepest {group.names[0]}") for group in groups}

    def start(self) -> dict[Expr, Expr]:
        """A group that starts empty has nothing to lose, and is marked by -1."""
        loads = {slot: group.load(self.system.initial) for group, slot in self.deepest.items()}
        return {slot: where(load > 0, load, -1) for slot, load in loads.items()}

    def dosed(self, doses: Mapping[str, Expr]) -> dict[Expr, Expr]:
        """A group that a dose fills or empties starts afresh."""
        dosed = {group: slot for group, slot in self.deepest.items() if not doses.keys().isdisjoint(group.names)}
        loads = {slot: g.load({name: doses.get(name, symbol(name)) for name in g.names}) for g, slot in dosed.items()}
        return {slot: where(load > 0, load, -1) for slot, load in loads.items()}

    def look(self, time: Expr) -> dict[Expr, Expr]:
        updates, trouble = {}, TROUBLE
        tiny = TINY if self.system.precision == "float64" else 1e-30
        for group, deepest in self.deepest.items():
            load = group.load({name: symbol(name) for name in group.names})
            updates[deepest] = smaller(deepest, load)
            is_back = every([deepest > 0, deepest < 0.01 * FLOOR, load > 10 * deepest])
            is_lost = every([load < tiny, deepest >= 0, replace([group.can_grow], {TIME: time})[0]])
            seen = where(is_lost, Trouble.UNDERFLOW, where(is_back, Trouble.TROUGH, 0))
            trouble = larger(trouble, seen)
        return updates | {TROUBLE: trouble} if updates else {}
