"""The infected between two epidemics, when they are far fewer than any absolute error would notice.

The next epidemic comes when they have grown back, so its time depends on the logarithm of their number. This module
finds the groups of compartments that can pass through such a trough.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce

import numpy as np

from kernels.system import System
from scenarios.language.algebra import directional_derivatives, factor, gradients
from scenarios.language.arrays import added_up, take
from scenarios.language.expr import (
    ONE,
    TIME,
    ZERO,
    Expr,
    larger,
    names_in,
    put_in,
    substitute,
    symbol,
    total,
    walk,
)
from scenarios.language.operations import Trait, having
from scenarios.model.event_times import SINCE

TINY = 1e-290  # leaves room for a product with a rate before it underflows
_PIVOT_BUDGET = 300  # products. The test of growth runs within a kernel, so it must stay short.


@dataclass(frozen=True)
class Group:
    """Compartments that pass an infection round among themselves, at rates that can change."""

    names: tuple[str, ...]
    is_negligible: bool  # once small, it makes no difference to anything else how small
    jacobian: Sequence[Sequence[Expr]] = field(compare=False)  # of their rates, while they are few
    # In a looped model it stands for several, with no links between them. This says which each entry belongs to.
    parts: Mapping[str, np.ndarray] = field(default_factory=dict, compare=False)

    @cached_property
    def _count(self) -> int:
        return 1 + max((int(own.max()) for own in self.parts.values()), default=0)

    def added_up(self, values: Mapping[str, Expr]) -> Expr:
        return total(
            added_up(values[name], self.parts[name], self._count) if self.parts else values[name] for name in self.names
        )

    def total(self, values: Mapping[str, Expr]) -> Expr:
        return self.added_up({name: abs(values[name]) for name in self.names})

    def spread(self, name: str, value: Expr) -> Expr:
        """For each entry of a member, the value of its own part."""
        return take(value, self.parts[name], self._count) if self.parts else value

    @property
    def can_grow(self) -> Expr:
        """A few die out exactly when every pivot of their matrix is negative. Its column sums give a cheaper bound."""
        if self.parts:
            return ONE
        factors = factor(self.jacobian, _PIVOT_BUDGET)
        signs = factors.pivots if factors else map(total, zip(*self.jacobian, strict=True))
        return reduce(larger, signs) > 0


def groups_of(system: System) -> list[Group]:
    """The cycles of the equations near the disease-free states."""
    if system.infected is None or system.delays:  # whose past cannot be rescaled
        return []
    if system.derivatives:  # which follow their own states
        system = replace(system, rates={name: x for name, x in system.rates.items() if name not in system.derivatives})
    groups = _cycles(system, list(system.infected)) if system.infected else _guessed(system)
    return [_in_parts(system, groups)] if system.sizes and groups else groups


def _in_parts(system: System, cycles: Sequence[Group]) -> Group:
    """All the arrays as one group. Entries that feed each other, by whatever route, are one part of it."""
    from scenarios.language.sparse_derivatives import Jacobian  # scipy is slow to import

    members = tuple(name for group in cycles for name in group.names)
    names = list(dict.fromkeys([*members, *(system.infected or ())]))
    rows = [system.lengths[name] for name in names]
    rates = _linearised(system, names, names)
    labels = np.split(Jacobian(rates, rows, names, system.sizes).components(), np.cumsum(rows))
    used = np.unique(np.concatenate(labels[: len(members)]))
    parts = {name: np.searchsorted(used, own) for name, own in zip(members, labels, strict=False)}
    return Group(members, all(group.is_negligible for group in cycles), [], parts)


def _linearised(system: System, names: Sequence[str], moved: Sequence[str]) -> list[Expr]:
    """The rates of some names while they are few, as far as they come from those that are `moved`."""
    few = {name: symbol(f"@few {name}") for name in moved}
    rates = put_in(directional_derivatives([system.rates[name] for name in names], few), dict.fromkeys(names, ZERO))
    return put_in(rates, {each.name: symbol(name) for name, each in few.items()})


def _guessed(system: System) -> list[Group]:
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
    if system.sizes:  # only which entries are 0, and what the others depend on, is of use
        columns = (put_in(_linearised(system, names, [name]), {name: ONE}) for name in names)
        jacobian = [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]
    else:
        jacobian = [substitute(row, nobody) for row in gradients([system.rates[name] for name in names], names)]
    fed_by = np.array([[row.get(name, ZERO) is not ZERO for name in names] for row in jacobian])
    np.fill_diagonal(fed_by, True)
    for _ in range(len(names).bit_length()):
        fed_by = fed_by.astype(float) @ fed_by > 0
    cycles = dict.fromkeys(tuple(np.flatnonzero(row).tolist()) for row in fed_by & fed_by.T)
    varying = [
        cycle
        for cycle in cycles
        if not names_in(jacobian[i].get(names[j], ZERO) for i in cycle for j in cycle).isdisjoint(moving)
    ]
    magnified = _magnified(system, nobody) | names_in(system.watched).union(system.magnified)
    groups = []
    for cycle in varying:
        members = tuple(names[i] for i in cycle)
        seeds_another = any(fed_by[other[0], cycle[0]] for other in varying if other != cycle)
        matrix = [[jacobian[i].get(name, ZERO) for name in members] for i in cycle]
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
