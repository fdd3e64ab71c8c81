"""One RK4 step and its bookkeeping, as assignments that every back end prints in its own way.

A slot is a named value that a parameter set carries from one phase to the next. The arithmetic depends on the model
alone, fused multiply-adds included. What is swept decides only where a value is computed, so a parameter set gives
the same bits alone and in any grid.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

from kernels.system import System
from scenarios.algebra import Terms, collect, gradients
from scenarios.changes import SINCE
from scenarios.expr import (
    COMPARISONS,
    ONE,
    TIME,
    ZERO,
    Expr,
    apply,
    larger,
    number,
    replace,
    smaller,
    symbol,
    total,
    walk,
    where,
)

STEP, NOW, NEXT_EVENT, AUDIT_DUE = map(symbol, ("@h", "@now", "@next_event", "@audit"))
DIPPED, LOWEST, ROUGHNESS, FLOOR = map(symbol, ("@dipped", "@lowest", "@roughness", "@floor"))
AUDIT_EVERY = 8

Assignment = tuple[str, Expr]


@dataclass(frozen=True)
class Phase:
    """Assignments to slots, which all read the values from before the phase."""

    name: str
    assignments: list[Assignment]
    wide: bool = True  # in float64, rather than the working precision
    labels: Mapping[Expr, str] = field(default_factory=dict)
    only: Expr | None = None  # the condition on which it runs

    @property
    def exprs(self) -> list[Expr]:
        return [expr for _, expr in self.assignments]

    @property
    def slots(self) -> list[str]:
        return [slot for slot, _ in self.assignments]


@dataclass(frozen=True)
class Step:
    """The phases, from the least often run to the most."""

    constants: Phase  # once
    start: list[Phase]  # once a set
    event: list[Phase]  # when a set reaches NEXT_EVENT
    stages: list[list[Phase]]  # RK4's four, from t by STEP
    record: Phase  # at every stop, at time NOW
    finish: list[Phase]  # the last of them gives the rows of the summaries
    narrow: frozenset[str]  # the slots kept in the working precision
    transient: frozenset[str]  # the slots that do not outlive their stage


class _Peak(NamedTuple):
    """The slots that follow one quantity's peak."""

    before: Expr
    slope_before: Expr
    after: Expr
    slope_after: Expr
    turned: Expr
    peak: Expr
    peak_time: Expr

    @classmethod
    def of(cls, name: str) -> _Peak:
        return cls(*(symbol(f"@{part} {name}") for part in cls._fields))


def describe(system: System) -> Step:
    moving = {*system.rates, *system.integrals}
    rates = _fused(system.rates, moving) | _fused(system.integrals, moving)
    peaks = [_Peak.of(name) for name in system.peaks]
    parameters, timed = {*system.fixed, *system.swept, SINCE.name}, {TIME.name, STEP.name}
    known_ahead = parameters | timed
    groups = [
        *([_stage(count, rates)] for count in (1, 2, 3)),
        [_last_stage(system, rates, peaks), _audit(system, rates)],
    ]
    fast, clocks = [], []
    for count, group in enumerate(groups, 1):
        phases, clock = hoist(
            group, f"time{count}", lambda node: bool(node.names & timed) and node.names <= known_ahead
        )
        fast += phases
        clocks.append(Phase("", clock))
    fast, static = hoist(fast, "c", lambda node: bool(node.names) and node.names <= parameters)
    narrow = {FLOOR.name, LOWEST.name}.union(*(phase.slots for phase in (*fast, *clocks, Phase("", static))))
    clocks, for_clocks = hoist(clocks, "w", lambda node: bool(node.args) and node.names <= parameters)
    static += for_clocks
    constants: list[Assignment] = [(slot, expr) for slot, expr in static if expr.names.issubset(system.fixed)]
    varying = [(slot, expr) for slot, expr in static if not expr.names.issubset(system.fixed)]
    if system.events:
        upcoming = (where(event > SINCE, event, math.inf) for event in system.events)
        varying.append((NEXT_EVENT.name, reduce(smaller, upcoming)))
    coefficients, touch = Phase("", varying), _touch(system, peaks)
    summaries = [*map(symbol, system.rates), *_at_now(system.finals.values())]
    summaries += [*(peak.peak for peak in peaks), *(peak.peak_time for peak in peaks), LOWEST, ROUGHNESS, FLOOR]
    stages = [list(pair) for pair in zip(clocks, fast, strict=False)]
    stages[-1] += [phase for phase in (*map(_refine, peaks), _note_dip(system), fast[-1]) if phase.assignments]
    lasting = {*moving, *(peak.slope_after.name for peak in peaks), *(f"@lost {y}" for y in moving)}
    return Step(
        constants=Phase("", constants),
        start=[_start(system, peaks), coefficients, touch],
        event=[touch, Phase("", [(SINCE.name, NOW)]), coefficients, touch],
        stages=stages,
        record=_outputs("saved", _at_now(system.series.values())),
        finish=[touch, _outputs("summary", summaries)],
        narrow=frozenset(narrow),
        transient=frozenset(set().union(*(phase.slots for phase in (*clocks, fast[3]))) - lasting),
    )


def _outputs(kind: str, exprs: list[Expr]) -> Phase:
    return Phase("", [(f"@{kind}{row}", expr) for row, expr in enumerate(exprs)])


def hoist(phases: list[Phase], prefix: str, belongs: Callable[[Expr], bool]) -> tuple[list[Phase], list[Assignment]]:
    """Cut the largest subexpressions for which `belongs` holds out of the phases, into slots of their own."""
    found = [node for node in walk([expr for phase in phases for expr in phase.exprs], belongs) if belongs(node)]
    slots = {node: symbol(f"@{prefix} {node.name or count}") for count, node in enumerate(found, 1)}
    cut = []
    for phase in phases:
        labels = {node: label for node, label in phase.labels.items() if node.names and not belongs(node)}
        assignments = [
            (slot, new) for (slot, _), new in zip(phase.assignments, replace(phase.exprs, slots), strict=True)
        ]
        labels = dict(zip(replace(labels, slots), labels.values(), strict=True))
        cut.append(dataclasses.replace(phase, assignments=assignments, labels=labels))
    return cut, [(slot.name, node) for node, slot in slots.items()]


def _fused(exprs: Mapping[str, Expr], moving: Iterable[str]) -> dict[str, Expr]:
    return dict(zip(exprs, collect(list(exprs.values()), {*moving, TIME.name}, _fused_sum), strict=True))


def _fused_sum(terms: Terms) -> Expr:
    """A chain of multiply-adds, with the factors that take longest to compute at its end."""
    result = ZERO
    for factor, coefficient in sorted(terms.items(), key=lambda term: (term[0] is not ONE, bool(term[0].args))):
        if abs(coefficient.value) != 1:
            result = _fma(coefficient, factor, result)
        elif factor.op == "mul":
            result = _fma(factor.args[0] if coefficient is ONE else -factor.args[0], factor.args[1], result)
        else:
            result = result + factor if coefficient is ONE else result - factor
    return result


def _fma(a: Expr, b: Expr, c: Expr) -> Expr:
    return a * b + c if c is ZERO or {a, b} & {ZERO, ONE} else apply("fma", a, b, c)


def _at_now(exprs: Iterable[Expr]) -> list[Expr]:
    return replace(exprs, {TIME: NOW})


def _slopes(count: int, rates: Mapping[str, Expr]) -> tuple[list[Expr], dict[Expr, str]]:
    """The rates at one of RK4's four stages, from the slots of the stage before, and labels for the source."""
    reach = (ZERO, STEP * 0.5, STEP * 0.5, STEP)[count - 1]
    inputs = {symbol(name): _fma(reach, _k(count - 1, name), symbol(name)) for name in rates}
    slopes = replace(rates.values(), inputs | {TIME: TIME + reach})
    labels = {value: f"{y.name}_{count}" for y, value in inputs.items()}
    return slopes, labels | {slope: f"d{name}_{count}" for name, slope in zip(rates, slopes, strict=True)}


def _k(count: int, name: str) -> Expr:
    return symbol(f"@k{count} {name}")


def _stage(count: int, rates: Mapping[str, Expr]) -> Phase:
    slopes, labels = _slopes(count, rates)
    assignments: list[Assignment] = [(_k(count, name).name, slope) for name, slope in zip(rates, slopes, strict=True)]
    return Phase("", assignments, wide=False, labels=labels)


def _last_stage(system: System, rates: Mapping[str, Expr], peaks: list[_Peak]) -> Phase:
    """The fourth stage, the new state, and what the peaks and the checks need to know of the step."""
    states, first_slopes = list(map(symbol, rates)), [_k(1, name) for name in rates]
    last_slopes, labels = _slopes(4, rates)
    weighted = [_fma(number(2), _k(2, y) + _k(3, y), _k(1, y)) + k4 for y, k4 in zip(rates, last_slopes, strict=True)]

    def unless_idle(new: Expr, old: Expr) -> Expr:
        # While other sets step to their events, this one takes steps of length 0, which must leave no trace.
        return where(STEP > 0, new, old) if system.events else new

    sets: dict[str, Expr] = {}
    for name, y, slope in zip(rates, states, weighted, strict=True):
        if system.precision == "float64":
            sets[name] = _fma(STEP * (1 / 6), slope, y)
        else:
            # Kahan summation: at 1e8 people, single precision would round away a flow of 4 people a step.
            lost = symbol(f"@lost {name}")
            gain = _fma(STEP * (1 / 6), slope, lost)
            sets |= {name: unless_idle(y + gain, y), lost.name: unless_idle(gain - ((y + gain) - y), lost)}
        labels[sets[name]] = f"{name}_next"
    sets |= {f"@k4 {name}": k for name, k in zip(system.rates, last_slopes, strict=False)}
    at_end = {y: sets[y.name] for y in states} | {TIME: TIME + STEP}
    for expr, peak in zip(system.peaks.values(), peaks, strict=True):
        first = _fused({"": expr} | gradients([expr], [*rates, TIME.name])[0], rates)
        last = dict(zip(first, replace(first.values(), at_end), strict=True))
        slope_after = unless_idle(_slope(last, rates, last_slopes), peak.slope_after)
        sets |= {peak.before.name: first[""], peak.slope_before.name: _slope(first, rates, first_slopes)}
        sets |= {peak.after.name: last[""], peak.slope_after.name: slope_after}
        turned = apply("turn", ZERO, peak.slope_after, slope_after)
        if any(node.op in COMPARISONS and not node.names.isdisjoint({*rates, TIME.name}) for node in walk([expr])):
            # A jump can make a peak with no change of slope, so every step is looked at.
            turned = apply("turn", turned, ZERO, where(STEP > 0, -1, 0))
        sets[peak.turned.name] = turned
    sets[DIPPED.name] = reduce(lambda flag, name: apply("turn", flag, ZERO, sets[name]), system.nonnegative, ZERO)
    return Phase("", list(sets.items()), wide=False, labels=labels)


def _slope(partials: Mapping[str, Expr], names: Iterable[str], rates: list[Expr]) -> Expr:
    """The chain rule: a quantity's rate of change along the solution."""
    moving = (partials.get(name, ZERO) * rate for name, rate in zip(names, rates, strict=True))
    return total(moving) + partials.get(TIME.name, ZERO)


def _audit(system: System, rates: Mapping[str, Expr]) -> Phase:
    """h/6 (k4 - f(y)) is the gap between RK4 and the third-order method embedded in it."""
    slopes = replace([rates[name] for name in system.rates], {TIME: TIME + STEP})
    gaps = [
        abs(symbol(f"@k4 {name}") - slope) / (abs(symbol(name)) + FLOOR)
        for name, slope in zip(system.rates, slopes, strict=True)
    ]
    everyone = total(map(symbol, system.rates))
    poison = everyone - everyone  # NaN once any state is not finite, which lets a lost set be dropped early
    roughness = larger(ROUGHNESS, reduce(larger, gaps) * (STEP * (1 / 6))) + poison
    assignments: list[Assignment] = [(ROUGHNESS.name, roughness)] if system.audited else []
    return Phase("Estimate the local error", assignments, wide=False, only=AUDIT_DUE > 0)


def error_floor(initial: Iterable[Expr]) -> Expr:
    """The size below which errors count as absolute: the smallest starting value that is not 0, and at most 1."""
    return reduce(smaller, (where(abs(value) > 0, abs(value), ONE) for value in initial), ONE)


def _start(system: System, peaks: list[_Peak]) -> Phase:
    sets = {**system.initial, **dict.fromkeys(system.integrals, ZERO)}
    if system.precision != "float64":
        sets |= {f"@lost {name}": ZERO for name in sets}
    sets[FLOOR.name] = error_floor(system.initial.values())
    sets[LOWEST.name] = reduce(smaller, (system.initial[name] for name in system.nonnegative), ZERO)
    sets[ROUGHNESS.name] = ZERO
    if system.events:
        sets |= {SINCE.name: ZERO, NOW.name: ZERO}
    for peak in peaks:
        sets |= {peak.peak.name: number(-math.inf), peak.peak_time.name: ZERO}
    return Phase("", list(sets.items()))


def _best(peak: _Peak, candidates: Iterable[tuple[Expr, Expr]]) -> list[Assignment]:
    best, when = peak.peak, peak.peak_time
    for value, time in candidates:
        best, when = where(value > best, value, best), where(value > best, time, when)
    return [(peak.peak.name, best), (peak.peak_time.name, when)]


def _touch(system: System, peaks: list[_Peak]) -> Phase:
    """Show the peaks the present value, where it need not be a turning point: at the start, the end and events."""
    assignments = []
    for value, peak in zip(_at_now(system.peaks.values()), peaks, strict=True):
        assignments += [*_best(peak, [(value, NOW)]), (peak.slope_after.name, ZERO)]  # 0 counts as rising
    return Phase("", assignments)


def _note_dip(system: System) -> Phase:
    lowest = reduce(smaller, map(symbol, system.nonnegative), LOWEST)
    assignments = [(LOWEST.name, lowest)] if system.nonnegative else []
    return Phase("A compartment is below 0", assignments, wide=False, only=apply("has_turned", DIPPED))


def _refine(peak: _Peak) -> Phase:
    """The top of RK4's own cubic interpolant, before + a x + b x² + c x³ for x from 0 to 1."""
    a, end, rise = STEP * peak.slope_before, STEP * peak.slope_after, peak.after - peak.before
    b, c = 3 * rise - 2 * a - end, a + end - 2 * rise
    x = smaller(ONE, a / (apply("sqrt", larger(ZERO, b * b - 3 * a * c)) - b))
    inside = where((a > 0) * (end < 0) * (x > 0), peak.before + x * (a + x * (b + x * c)), peak.before)
    assignments = _best(peak, [(peak.before, TIME), (inside, TIME + x * STEP), (peak.after, TIME + STEP)])
    return Phase("Find the peak within the step", assignments, only=apply("has_turned", peak.turned))
