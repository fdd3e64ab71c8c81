"""RK4 on a schedule that all sets share, with its peaks, events and checks."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

from kernels.methods import rk4
from kernels.phases import NOW, STEP, Assignment, Hoisting, Phase, Statement, assign, fused, phases_in
from kernels.stepping import tops
from kernels.stepping.checks import FLOOR, LOWEST, REPORT, ROUGHNESS, TROUBLE, fresh_report
from kernels.stepping.events import NEXT_EVENT, apply_rules, coefficients, is_steady
from kernels.stepping.forcing import wave_speed
from kernels.stepping.peaks import FixedStepPeak
from kernels.stepping.triggers import Triggers
from kernels.stepping.troughs import Watch
from kernels.system import System, Trouble
from scenarios import limits
from scenarios.language.expr import TIME, ZERO, Expr, apply, larger, names_in, replace, smaller, symbol, total, where
from scenarios.model.clock import SINCE

AUDIT_DUE, AUDIT_EVERY = symbol("@audit"), 8
# Growing back from a trough that matters takes many more steps than this.
WATCH_DUE, WATCH_EVERY = symbol("@watch"), 32
_DIPPED, _EVENTS = symbol("@dipped"), symbol("@events")
_MOST_EVENTS = 4 * limits.REPEATS


@dataclass(frozen=True)
class FixedProgram:
    """The phases, from the least often run to the most."""

    constants: Phase  # once
    start: list[Statement]  # once a set
    event: list[Statement]  # when a set reaches NEXT_EVENT
    epoch: Phase  # the part of `start` and `event` that depends on SINCE, and on nothing that is swept
    stages: Sequence[Sequence[Statement]]  # RK4's four, from t by STEP
    record: Phase  # at every stop, at time NOW
    finish: list[Phase]  # the last of them gives the rows of the summaries
    narrow: frozenset[str]  # the slots kept in the working precision
    transient: frozenset[str]  # the slots that do not outlive their stage
    cuts_steps: bool  # a step can end early, with CROSSED set and NOW moved back


def describe(system: System) -> FixedProgram:
    states = [*system.rates, *system.integrals]
    rates = fused(system.rates, states) | fused(system.integrals, states)
    peaks, watch = [FixedStepPeak(name, expr) for name, expr in system.peaks.items()], Watch(system)
    followed = [] if system.tops is None else [FixedStepPeak(tops.NAME, system.tops)]
    triggers, early = Triggers(system, [*peaks, *followed]), [rk4.early_stage(stage, rates) for stage in (1, 2, 3)]
    closing = [
        _last_stage(system, rates, [*peaks, *followed], bool(triggers)),
        _audit(system, rates),
        _look_at_troughs(watch),
    ]
    hoisted = _Hoisted(system, [*([stage] for stage in early), closing])
    *early_stages, (last_clock, last_stage, audit, look) = hoisted.stages
    refinements = [peak.refine(triggers.length) for peak in peaks]
    refinements += [phase for each in followed for phase in tops.after_rk4(each, triggers.length)]
    rare = [audit, *triggers.after_step(), *refinements, _note_dip(system), look]
    touch = assign("Show the peaks the present values", {k: x for peak in peaks for k, x in peak.touch().items()})
    rules = apply_rules(system, lambda x: replace([x], {TIME: NOW})[0], lambda doses: _dosed(system, watch, doses))
    steady, epoch, moving = _by_pace(system, hoisted.coefficients)
    renewal = [*rules, *triggers.settle(), epoch, moving]
    around = [] if _has_only_kinks(system) else [touch]
    lasting = {
        *states,
        *(peak.slope_after.name for peak in (*peaks, *followed)),
        *(rk4.carry_slot(name).name for name in states),
    }
    lasting |= {slot for phase in phases_in(triggers.after_step()) for slot in phase.slots}
    passing = {*last_stage.slots, *(slot for clock, *_ in hoisted.stages for slot in clock.slots)}
    return FixedProgram(
        constants=hoisted.constants,
        start=[_start(system, peaks, watch), assign("", triggers.start()), steady, *renewal, touch],
        event=[*around, assign("Pass the event", {SINCE: NOW}), *renewal, *around, _count_event(system)],
        epoch=epoch,
        stages=[*early_stages, [last_clock, last_stage, *rare]],
        record=_outputs("saved", replace(system.series.values(), {TIME: NOW})),
        finish=[touch, assign("Look for an underflow", watch.look(NOW)), _summaries(system, peaks)],
        narrow=frozenset({FLOOR.name, LOWEST.name, *hoisted.narrow}),
        transient=frozenset(passing - lasting),
        cuts_steps=bool(triggers),
    )


def _has_only_kinks(system: System) -> bool:
    """Inputs have an event in nearly every step. Where no quantity can jump at one, the peaks need not be shown it."""
    return bool(system.tables) and not system.rules and SINCE.name not in names_in(system.peaks.values())


def _by_pace(system: System, coefficients: Phase) -> tuple[Phase, Phase, Phase]:
    """Those that no event changes, those that events change alike in all sets, and the rest."""
    paces: list[list[Assignment]] = [[], [], []]
    for slot, expr in coefficients.assignments:
        is_lasting = slot != NEXT_EVENT.name and expr.names.isdisjoint({SINCE.name, *system.registers})
        is_shared = slot != NEXT_EVENT.name and expr.names <= {*system.fixed, SINCE.name}
        paces[0 if is_lasting else 1 if is_shared else 2].append((slot, expr))
    return (
        Phase("Coefficients", paces[0]),
        Phase("Shared until the next event", paces[1]),
        Phase("Until then", paces[2]),
    )


def _count_event(system: System) -> Phase:
    """Events that repeat could come without end. A set that has had too many is given no more."""
    is_over = _EVENTS > _MOST_EVENTS
    verdict = {TROUBLE: where(is_over, Trouble.EXHAUSTED, TROUBLE), NEXT_EVENT: where(is_over, math.inf, NEXT_EVENT)}
    return assign("", {_EVENTS: _EVENTS + 1, **verdict} if system.repeats else {})


def _dosed(system: System, watch: Watch, doses: Mapping[str, Expr]) -> dict[Expr, Expr]:
    carries = map(rk4.carry_slot, doses if system.precision != "float64" else ())
    return {symbol(name): value for name, value in doses.items()} | dict.fromkeys(carries, ZERO) | watch.dosed(doses)


class _Hoisted:
    """The stages without what changes less often than the state.

    What depends on time alone goes in a clock before each stage, and what depends on parameters alone in constants
    and coefficients. Both are computed in float64, and handed to the stages in the working precision.
    """

    def __init__(self, system: System, stages: list[list[Phase]]) -> None:
        parameters, timed = {*system.fixed, *system.swept, *system.registers, SINCE.name}, {TIME.name, STEP.name}

        def is_known_ahead(node: Expr) -> bool:
            return bool(node.names & timed) and node.names <= parameters | timed

        times = [Hoisting(phases, f"time{count}", is_known_ahead) for count, phases in enumerate(stages, 1)]
        stages = [list(map(time.cut, phases)) for time, phases in zip(times, stages, strict=True)]
        clocks = [Phase("", time.assignments) for time in times]
        for_stages = Hoisting((p for phases in stages for p in phases), "c", lambda node: is_steady(node, parameters))
        for_clocks = Hoisting(clocks, "w", lambda node: bool(node.args) and is_steady(node, parameters))
        self.stages = [
            [for_clocks.cut(clock), *map(for_stages.cut, phases)] for clock, phases in zip(clocks, stages, strict=True)
        ]
        self.constants, self.coefficients = coefficients(system, for_stages.assignments + for_clocks.assignments)
        self.narrow = {slot for phases in self.stages for phase in phases for slot in phase.slots}
        self.narrow |= {slot for slot, _ in for_stages.assignments}


def _outputs(kind: str, exprs: Iterable[Expr]) -> Phase:
    return Phase("", [(f"@{kind}{row}", expr) for row, expr in enumerate(exprs)])


def _summaries(system: System, peaks: list[FixedStepPeak]) -> Phase:
    finals = [*map(symbol, system.rates), *replace(system.finals.values(), {TIME: NOW})]
    tops_and_times = [*(peak.peak for peak in peaks), *(peak.peak_time for peak in peaks)]
    return _outputs("summary", [*finals, *tops_and_times, *replace(system.notes, {TIME: NOW}), *REPORT])


def _start(system: System, peaks: list[FixedStepPeak], watch: Watch) -> Phase:
    states = {**system.initial, **dict.fromkeys(system.integrals, ZERO)}
    values = {symbol(name): value for name, value in states.items()} | fresh_report(system) | watch.start()
    if system.precision != "float64":
        values |= dict.fromkeys(map(rk4.carry_slot, states), ZERO)
    if system.has_events:
        values |= {SINCE: ZERO, NOW: ZERO} | {symbol(name): value for name, value in system.registers.items()}
    values |= {_EVENTS: ZERO} if system.repeats else {}
    if system.tops is not None:
        values |= tops.start() | {FixedStepPeak(tops.NAME, system.tops).slope_after: ZERO}
    for peak in peaks:
        values |= peak.start()
    return assign("Start", values)


def _last_stage(system: System, rates: Mapping[str, Expr], peaks: list[FixedStepPeak], is_dense: bool) -> Phase:
    """The fourth stage, the new state, and what the peaks and the checks need to know of the step."""

    def unless_idle(new: Expr, old: Expr) -> Expr:
        # While other sets step to their events, this one takes steps of length 0, which must leave no trace.
        return where(STEP > 0, new, old) if system.has_events else new

    ending = rk4.ending(rates, system.precision != "float64", unless_idle)
    values = {symbol(slot): value for slot, value in ending.updates.items()}
    kept = rates if is_dense else system.rates
    values |= {rk4.slope_slot(4, name): k4 for name, k4 in zip(kept, ending.last_slopes, strict=False)}
    for peak in peaks:
        values |= peak.track(rates, ending, unless_idle, _has_only_kinks(system))
    values[_DIPPED] = ZERO
    for name in system.nonnegative:
        values[_DIPPED] = apply("turn", values[_DIPPED], ZERO, ending.updates[name])
    assignments = [(slot.name, value) for slot, value in values.items()]
    return Phase("Stage 4, and the new state", assignments, wide=False, labels=ending.labels)


def _audit(system: System, rates: Mapping[str, Expr]) -> Phase:
    slopes = rk4.error_slopes({name: rates[name] for name in system.rates})
    gaps = [abs(slope) / (abs(symbol(name)) + FLOOR) for name, slope in zip(system.rates, slopes, strict=True)]
    error = reduce(larger, gaps) * (STEP * (1 / 6))
    # With fewer than two steps to a cycle the estimate can see a constant, so the error is taken to be total.
    error = where(wave_speed(system) * STEP > math.pi, 1, error)
    everyone = total(map(symbol, system.rates))
    poison = everyone - everyone  # NaN once any state is not finite, which lets a lost set be dropped early
    assignments = [(ROUGHNESS.name, larger(ROUGHNESS, error) + poison)] if system.audited else []
    return Phase("Estimate the local error", assignments, wide=False, only=AUDIT_DUE > 0)


def _look_at_troughs(watch: Watch) -> Phase:
    assignments = [(slot.name, value) for slot, value in watch.look(TIME + STEP).items()]
    return Phase("Look for a trough", assignments, wide=False, only=WATCH_DUE > 0)


def _note_dip(system: System) -> Phase:
    lowest = reduce(smaller, map(symbol, system.nonnegative), LOWEST)
    assignments = [(LOWEST.name, lowest)] if system.nonnegative else []
    return Phase("A compartment is below 0", assignments, wide=False, only=apply("has_turned", _DIPPED))
