"""The pass that keeps counts whole where a change sets them, as by moving a share of one compartment to another.

The parts that are not whole are laid end to end, and a count is rounded up if a comb at a random offset has a tooth in
its part. That is right on average, and keeps any total that the change keeps, for each label too.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Collection, Mapping

import numpy as np

from kernels.ir.variables import RETURN_CODE
from kernels.methods.variates import uniform
from kernels.system import ReturnCode, System
from scenarios.language.arrays import Sizes, over, taken_or
from scenarios.language.expr import ZERO, Expr, floor, some, symbol, total, where
from scenarios.model.rules import Rule

_DOSES = symbol("@doses")  # so far
_STREAM = 0  # which no flow has


def with_whole_counts(system: System) -> System:
    rules = tuple(_rounded(rule, system.counts, system.sizes) for rule in system.rules)
    registers = {**system.registers, _DOSES.name: ZERO} if rules else system.registers
    initial = {name: floor(x + 0.5) if name in system.counts else x for name, x in system.initial.items()}
    return dataclasses.replace(system, rules=rules, registers=registers, initial=initial)


def _rounded(rule: Rule, counts: Collection[str], sizes: Sizes) -> Rule:
    by_label: dict[tuple[str, int], dict[str, Expr]] = defaultdict(dict)
    for name in (name for name in rule.values if name in counts):
        by_label[name.partition("[")[2], sizes(symbol(name))][name] = rule.values[name]
    if not by_label:
        return rule
    offset, whole = uniform(_STREAM, _DOSES), dict[str, Expr]()
    for (_, size), values in by_label.items():
        parts = total(x - floor(x) for x in values.values())
        whole |= _combed(values, offset + _sums_before(parts, size, sizes))
        offset = offset + (over("sum", parts, size) if sizes(parts) > 1 else size * parts)
    is_negative = some(sizes.highest(x < 0) for x in whole.values())
    code = where(is_negative, ReturnCode.NEGATIVE_COUNT, RETURN_CODE)
    return Rule(rule.condition, {**rule.values, **whole, _DOSES.name: _DOSES + 1, RETURN_CODE.name: code})


def _combed(values: Mapping[str, Expr], start: Expr) -> dict[str, Expr]:
    whole = {}
    for name, x in values.items():
        end = start + (x - floor(x))
        whole[name], start = floor(x) + (floor(end) - floor(start)), end
    return whole


def _sums_before(x: Expr, size: int, sizes: Sizes) -> Expr:
    """For each entry, that of all the earlier ones, by doubling how far back it reaches."""

    def shifted(x: Expr, by: int) -> Expr:
        return taken_or(x, np.arange(size) - by, sizes(x))

    sums = shifted(x, 1)
    for doubling in range((size - 1).bit_length()):
        sums = sums + shifted(sums, 2**doubling)
    return sums
