"""One RK4 step and its bookkeeping, as assignments that every back end prints in its own way.

A slot is a named value that a parameter set carries from one phase to the next. The arithmetic depends on the model
alone, fused multiply-adds included. What is swept decides only where a value is computed, so a parameter set gives
the same bits alone and in any grid.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import reduce

from kernels.system import System
from scenarios.algebra import Terms, collect, gradients
from scenarios.changes import SINCE
from scenarios.expr import COMPARISONS, ONE, TIME, ZERO, Expr, apply, number, replace, symbol, total, walk, where

STEP, NOW, NEXT_EVENT = symbol("@h"), symbol("@now"), symbol("@next_event")
TURNED, LOWEST, ROUGHNESS, FLOOR = symbol("@turned"), symbol("@lowest"), symbol("@roughness"), symbol("@floor")
PEAK_PARTS = ("before", "slope_before", "after", "slope_after", "peak", "peak_time")
AUDIT_EVERY = 8

Assignment = tuple[str | None, Expr]


@dataclass(frozen=True)
class Phase:
    """Assignments to slots, which all read the values from before the phase. A slot of None only orders the work."""

    name: str
    assignments: list[Assignment]
    wide: bool = True  # in float64, rather than the working precision
    labels: Mapping[Expr, str] = field(default_factory=dict)

    @property
    def exprs(self) -> list[Expr]:
        return [expr for _, expr in self.assignments]


@dataclass(frozen=True)
class Step:
    """The phases, from the least often run to the most."""

    constants: Phase  # once
    start: Phase  # once a set
    coefficients: Phase  # once a set, and at each of its events
    touch: Phase  # lets the peaks see the present value: at the start, the end and each event
    clock: Phase  # once a step: what depends on time but not on the state
    advance: Phase
    refine: Phase  # one peak, over a step in which TURNED was set; its slots are PEAK_PARTS
    audit: Phase  # every AUDIT_EVERY steps
    series: list[Expr]
    summaries: list[Expr]
    peak_slots: list[tuple[str, ...]]  # each peak's PEAK_PARTS
    narrow: frozenset[str]  # the slots kept in the working precision


def describe(system: System) -> Step:
    moving = {*system.rates, *system.integrals}
    rates = _fused(system.rates, moving) | _fused(system.integrals, moving)
    peak_slots = [_peak_slots(name, expr) for name, expr in system.peaks.items()]
    fast = [_advance(system, rates, peak_slots), _audit(system, rates)]
    timed = {TIME.name, STEP.name}
    fast, clock = _hoist(fast, "timed", lambda node: bool(node.names & timed) and not _carried(node, system))
    parameters = {*system.fixed, *system.swept, SINCE.name}
    fast, static = _hoist(fast, "c", lambda node: bool(node.names) and node.names <= parameters)
    constants: list[Assignment] = [(slot, expr) for slot, expr in static if expr.names <= set(system.fixed)]
    coefficients = [pair for pair in static if pair not in constants]
    if system.events:
        upcoming = (where(event > SINCE, event, math.inf) for event in system.events)
        coefficients.append((NEXT_EVENT.name, reduce(_smaller, upcoming)))
    narrow = {slot for phase in fast for slot, _ in phase.assignments} | {slot for slot, _ in (*static, *clock)}
    peaks = [symbol(slots[part]) for part in (-2, -1) for slots in peak_slots]
    return Step(
        constants=Phase("constant", constants),
        start=_start(system, peak_slots),
        coefficients=Phase("set", coefficients),
        touch=_touch(system, peak_slots),
        clock=Phase("clock", clock),
        advance=fast[0],
        refine=_refine(),
        audit=fast[1],
        series=_at_now(system.series.values()),
        summaries=[*map(symbol, system.rates), *_at_now(system.finals.values()), *peaks, LOWEST, ROUGHNESS, FLOOR],
        peak_slots=peak_slots,
        narrow=frozenset(slot for slot in (*narrow, FLOOR.name) if slot),
    )


def _carried(node: Expr, system: System) -> bool:
    """Whether the node reads anything but parameters and time."""
    return not node.names <= {*system.fixed, *system.swept, SINCE.name, TIME.name, STEP.name}


def _hoist(phases: list[Phase], prefix: str, belongs: Callable[[Expr], bool]) -> tuple[list[Phase], list[Assignment]]:
    """Cut the largest subexpressions for which `belongs` holds out of the phases, into slots of their own."""
    found = [node for node in walk([expr for phase in phases for expr in phase.exprs], belongs) if belongs(node)]
    slots = {node: symbol(f"@{prefix}{count}") for count, node in enumerate(found, 1)}
    cut = []
    for phase in phases:
        labels = {node: label for node, label in phase.labels.items() if node.names and not belongs(node)}
        exprs = replace([*phase.exprs, *labels], slots)
        assignments = [(slot, expr) for (slot, _), expr in zip(phase.assignments, exprs, strict=False)]
        cut.append(Phase(phase.name, assignments, phase.wide, dict(zip(exprs[len(assignments) :], labels.values(), strict=True))))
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


# Unlike min and max, these need not pass a NaN on, so each is one instruction.
def _smaller(a: Expr, b: Expr) -> Expr:
    return where(b < a, b, a)


def _larger(a: Expr, b: Expr) -> Expr:
    return where(b > a, b, a)


def _at_now(exprs: Iterable[Expr]) -> list[Expr]:
    return replace(exprs, {TIME: NOW})


def _peak_slots(name: str, expr: Expr) -> tuple[str, ...]:
    slots = {part: f"@{part}_{name}" for part in PEAK_PARTS}
    if expr is symbol(name):
        slots |= {"after": name, "slope_after": f"@k4_{name}"}  # a state has these already
    return tuple(slots.values())


def _advance(system: System, rates: Mapping[str, Expr], peak_slots: list[tuple[str, ...]]) -> Phase:
    states = [symbol(name) for name in rates]
    order: list[Assignment] = []
    labels: dict[Expr, str] = {}
    stages: list[list[Expr]] = []
    weighted = [ZERO] * len(states)
    for count, (reach, weight) in enumerate([(ZERO, 1), (STEP * 0.5, 2), (STEP * 0.5, 2), (STEP, 1)], 1):
        inputs = [_fma(reach, k, y) for k, y in zip(stages[-1], states, strict=True)] if stages else states
        stages.append(replace(rates.values(), {**dict(zip(states, inputs, strict=True)), TIME: TIME + reach}))
        weighted = [_fma(number(weight), k, so_far) for k, so_far in zip(stages[-1], weighted, strict=True)]
        for name, y, k, so_far in zip(rates, inputs, stages[-1], weighted, strict=True):
            labels |= {so_far: f"sum{name}_{count}", y: f"{name}_{count}", k: f"d{name}_{count}"}
            order += [(None, k), (None, so_far)]

    def unless_idle(new: Expr, old: Expr) -> Expr:
        # While other sets step to their events, this one takes steps of length 0, which must leave no trace.
        return where(STEP > 0, new, old) if system.events else new

    sets: dict[str, Expr] = {}
    for name, y, slope in zip(rates, states, weighted, strict=True):
        if system.precision == "float64":
            sets[name] = _fma(STEP * (1 / 6), slope, y)
        else:
            # Kahan summation: at 1e8 people, single precision would round away a flow of 4 people a step.
            lost = symbol(f"@lost_{name}")
            gain = _fma(STEP * (1 / 6), slope, lost)
            sets |= {name: unless_idle(y + gain, y), lost.name: unless_idle(gain - ((y + gain) - y), lost)}
    if system.audited:
        sets |= {f"@k4_{name}": k for name, k in zip(system.rates, stages[-1], strict=False)}
    at_end = {y: sets[y.name] for y in states} | {TIME: TIME + STEP}
    turned = ZERO
    early: list[Assignment] = []
    for expr, (before, slope_before, after, slope_after, *_) in zip(system.peaks.values(), peak_slots, strict=True):
        partials = {"": expr} | gradients([expr], [*rates, TIME.name])[0]
        first = _fused(partials, rates)
        last = dict(zip(first, replace(first.values(), at_end), strict=True))
        early += [(before, first[""]), (slope_before, _slope(first, rates, stages[0]))]
        sets |= {after: last[""], slope_after: unless_idle(_slope(last, rates, stages[-1]), symbol(slope_after))}
        turned = apply("turn", turned, symbol(slope_after), sets[slope_after])
        if any(node.op in COMPARISONS and not node.names.isdisjoint({*rates, TIME.name}) for node in walk([expr])):
            # A jump can make a peak with no change of slope, so every step is looked at.
            turned = apply("turn", turned, ZERO, where(STEP > 0, -1, 0))
    if system.peaks:
        sets[TURNED.name] = turned
    sets[LOWEST.name] = reduce(_smaller, [*(sets[name] for name in system.nonnegative), LOWEST])
    return Phase("", [*early, *order, *sets.items()], wide=False, labels=labels)


def _slope(partials: Mapping[str, Expr], names: Iterable[str], rates: list[Expr]) -> Expr:
    """The chain rule: a quantity's rate of change along the solution."""
    moving = (partials.get(name, ZERO) * rate for name, rate in zip(names, rates, strict=True))
    return total(moving) + partials.get(TIME.name, ZERO)


def _audit(system: System, rates: Mapping[str, Expr]) -> Phase:
    """h/6 (k4 - f(y)) is the gap between RK4 and the third-order method embedded in it."""
    if not system.audited:
        return Phase("audit", [(ROUGHNESS.name, ZERO)], wide=False)
    slopes = replace([rates[name] for name in system.rates], {TIME: TIME + STEP})
    gaps = [
        abs(symbol(f"@k4_{name}") - slope) / (abs(symbol(name)) + FLOOR)
        for name, slope in zip(system.rates, slopes, strict=True)
    ]
    everyone = total(map(symbol, system.rates))
    poison = everyone - everyone  # NaN once any state is not finite, which lets a lost set be dropped early
    roughness = _larger(ROUGHNESS, reduce(_larger, gaps) * (STEP * (1 / 6))) + poison
    return Phase("audit", [(ROUGHNESS.name, roughness)], wide=False)


def _start(system: System, peak_slots: list[tuple[str, ...]]) -> Phase:
    sets = {**system.initial, **dict.fromkeys(system.integrals, ZERO)}
    if system.precision != "float64":
        sets |= {f"@lost_{name}": ZERO for name in sets}
    sizes = (where(abs(value) > 0, abs(value), ONE) for value in system.initial.values())
    sets[FLOOR.name] = reduce(_smaller, sizes, ONE)
    sets[LOWEST.name] = reduce(_smaller, (system.initial[name] for name in system.nonnegative), ZERO)
    sets[ROUGHNESS.name] = ZERO
    if system.events:
        sets |= {SINCE.name: ZERO, NOW.name: ZERO}
    for *_, peak, peak_time in peak_slots:
        sets |= {peak: number(-math.inf), peak_time: ZERO}
    return Phase("start", list(sets.items()))


def _touch(system: System, peak_slots: list[tuple[str, ...]]) -> Phase:
    sets: dict[str, Expr] = {}
    for value, (*_, slope_after, peak, peak_time) in zip(_at_now(system.peaks.values()), peak_slots, strict=True):
        higher = value > symbol(peak)
        sets |= {peak: where(higher, value, symbol(peak)), peak_time: where(higher, NOW, symbol(peak_time))}
        sets[slope_after] = ZERO  # counts as rising, so the next fall is looked at
    return Phase("touch", list(sets.items()))


def _refine() -> Phase:
    """The top of RK4's own cubic interpolant, before + a x + b x² + c x³ for x from 0 to 1."""
    before, slope_before, after, slope_after, peak, peak_time = (symbol(f"@{part}") for part in PEAK_PARTS)
    a, end, rise = STEP * slope_before, STEP * slope_after, after - before
    b, c = 3 * rise - 2 * a - end, a + end - 2 * rise
    x = _smaller(ONE, a / (apply("sqrt", _larger(ZERO, b * b - 3 * a * c)) - b))
    inside = where((a > 0) * (end < 0) * (x > 0), before + x * (a + x * (b + x * c)), before)
    best, when = peak, peak_time
    for value, place in ((before, ZERO), (inside, x), (after, ONE)):
        best, when = where(value > best, value, best), where(value > best, TIME + place * STEP, when)
    return Phase("turn", [("@peak", best), ("@peak_time", when)], labels={x: "x", a: "a", b: "b", c: "c"})
