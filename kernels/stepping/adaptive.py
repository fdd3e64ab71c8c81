"""An embedded method with each set at its own time and step, and the peaks, events, switches and checks round it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce

from kernels.methods.embedded import ERROR, INPUT, NEXT, NEXT_SLOPE, SLOPE, STATE, WEIGHT, Embedded, Rates
from kernels.methods.explicit import explicit
from kernels.methods.rosenbrock import rosenbrock
from kernels.methods.tableaus import DOP853, DOPRI5
from kernels.phases import (
    EACH,
    NOW,
    SAVED_TIME,
    STEP,
    STOP,
    STOP_TIME,
    UNTIL,
    Hoisting,
    Phase,
    Save,
    Statement,
    Vector,
    When,
    assign,
    fma,
    fused,
    phases_in,
    rate_of_change,
    rewritten,
    rough_power,
)
from kernels.stepping import control, tops
from kernels.stepping.checks import FLOOR, LOWEST, REPORT, TROUBLE, fresh_report
from kernels.stepping.control import ACCEPTED, ACTIVE, ARRIVAL, END, TOLERANCE
from kernels.stepping.events import NEXT_EVENT, apply_rules, coefficients, is_steady
from kernels.stepping.forcing import steps_per_time
from kernels.stepping.peaks import ANY_STATE, DensePeak, DensePeaks, Ends
from kernels.stepping.switches import CROSSED, REACH, Switches
from kernels.stepping.troughs import Sleep
from kernels.system import System, Trouble
from scenarios.language.expr import (
    ONE,
    TIME,
    ZERO,
    Expr,
    every,
    larger,
    names_in,
    put_in,
    replace,
    smaller,
    symbol,
    total,
    where,
)
from scenarios.model.clock import SINCE

_RESTART, _WITHIN, _STALLS, _PER_STEP = map(symbol, ("@restart", "@within", "@stalls", "@per step"))
_GRAZES, _GRAZED = symbol("@grazes"), symbol("@grazed")  # in this step, and in any so far
_RETRY, _TURNED = symbol("@retry"), symbol("@any turned")
_FLOORS = Vector("floors")
_MOST_STALLS = 100  # switches in a row with next to no time between them
_FEWEST_STEPS = 16  # where the equations depend on time


@dataclass(frozen=True)
class AdaptiveProgram:
    states: list[str]  # the entries of every vector
    constants: Phase  # once
    routines: dict[str, Phase]
    start: list[Statement]  # once a set
    step: list[Statement]  # while the set is ACTIVE
    finish: list[Statement]
    summaries: list[str]  # the slots that `finish` leaves the rows in


def describe(system: System) -> AdaptiveProgram:
    run = _Run(system)
    step = [*run.attempt(), *run.examine(), *run.use_interpolant(), *run.advance()]
    steady = {*system.fixed, *system.swept, *system.registers, SINCE.name, *(slot.name for slot in run.steady_slots)}
    hoisting = Hoisting(
        [*phases_in(step), *run.method.routines.values()], "c", lambda node: bool(node.args) and is_steady(node, steady)
    )
    constants, own = coefficients(system, hoisting.assignments)
    finish, summaries = run.finish()
    return AdaptiveProgram(
        states=run.states,
        constants=constants,
        routines={name: hoisting.cut(routine) for name, routine in run.method.routines.items()},
        start=run.start(),
        step=[run.restart(own), *rewritten(step, hoisting.cut)],
        finish=finish,
        summaries=summaries,
    )


class _Run:
    """The parts of a set's run, in the order in which they happen."""

    def __init__(self, system: System) -> None:
        self.system, self.states = system, [*system.rates, *system.integrals]
        rates = {**system.rates, **system.integrals}
        self.switches = Switches(rates, [*system.peaks.values(), *system.watched], TOLERANCE)
        self.sleep = Sleep(system, self.states, TOLERANCE)
        self.steady_slots = [*self.switches.slots, *self.sleep.slots]  # they change only at a restart
        self.frozen_rates = self.switches.frozen(rates)
        self.peaks = DensePeaks(self.switches.frozen(system.peaks), self.states)
        self.followed = [] if system.tops is None else [DensePeak(tops.NAME, system.tops)]
        self.series = list(self.switches.frozen(system.series).values())
        shifted = self.sleep.shifted(self.frozen_rates)
        self.rates = Rates(fused(shifted, self.states))
        self.method = self._method(shifted)
        self.reach = REACH if self.switches.modes else ONE
        self._can_graze = bool(self.switches.modes) and not names_in(system.watched).isdisjoint(rates)

    def _method(self, rates: Mapping[str, Expr]) -> Embedded:
        if self.system.method == "rodas5p":
            return rosenbrock(self.rates, rates)
        return explicit({"dopri5": DOPRI5, "dop853": DOP853}[self.system.method], self.rates)

    def _at(self, expr: Expr, state: Vector, time: Expr) -> Expr:
        entries = {name: state.at(place) for name, place in self._places_in(expr).items()}
        return put_in([expr], entries | {TIME.name: time})[0]

    def _places_in(self, expr: Expr) -> dict[str, int]:
        places = {name: place for place, name in enumerate(self.states) if name in expr.names}
        return {ANY_STATE.name: EACH} if expr is ANY_STATE else places

    def _here(self, expr: Expr) -> Expr:
        return self._at(expr, STATE, NOW)

    def _interpolated(self, x: Expr) -> dict[str, Expr]:
        return {name: self.method.interpolant(place, x) for place, name in enumerate(self.states)}

    def _along(self, expr: Expr, x: Expr) -> Expr:
        values = {symbol(name): self.method.interpolant(place, x) for name, place in self._places_in(expr).items()}
        return replace([expr], values | {TIME: fma(x, STEP, NOW)})[0]

    def _ends(self, expr: Expr) -> Ends:
        def change(slope: Vector) -> Expr:
            rate = rate_of_change(expr, {name: slope.at(place) for name, place in self._places_in(expr).items()})
            return STEP * rate

        first, last = self._here(change(self.method.first_slope)), change(self.method.last_slope)
        return Ends(self._here(expr), first, self._at(expr, NEXT, ARRIVAL), self._at(last, NEXT, ARRIVAL))

    def _touch(self) -> list[Statement]:
        return self.peaks.assign(
            "Show the peaks the present values", lambda peak: peak.best_of([(self._here(peak.expr), NOW)])
        )

    def start(self) -> list[Statement]:
        initial = [self.system.initial.get(name, ZERO) for name in self.states]
        values = {STATE.at(place): value for place, value in enumerate(initial)} | fresh_report(self.system)
        values |= control.start() | dict.fromkeys([SINCE, STOP, _STALLS, *self.steady_slots], ZERO)
        values |= {_RESTART: ONE, NEXT_EVENT: ZERO + math.inf, STOP_TIME: ZERO}
        values |= {symbol(name): value for name, value in self.system.registers.items()}
        values |= {_GRAZED: ZERO} if self._can_graze else {}
        values |= tops.start() if self.followed else {}
        blank = assign("", {_FLOORS.each: FLOOR, self.method.last_slope.each: 0}, each=True)
        return [assign("Start", values), blank, *self.peaks.assign("", DensePeak.start)]

    def _new_modes(self) -> list[Statement]:
        system = self.system
        since = NOW if system.rules else where(NEXT_EVENT <= NOW, NOW, SINCE)
        statements: list[Statement] = [assign("Pass the event", {SINCE: since})] if system.has_events else []
        if system.rules:
            present = self.sleep.true_values(STATE) | {TIME: NOW}
            rules = apply_rules(
                system, lambda x: replace([x], present)[0], lambda doses: self.sleep.dosed(doses, STATE)
            )
            statements += [*rules, assign("", {ACTIVE: ACTIVE * (TROUBLE <= 0)})]
        return [*statements, *self.switches.settle(self._here)]

    def restart(self, own_coefficients: Phase) -> Statement:
        """The equations have changed, or the set is new: nothing carries over from the last step but the state."""
        body = [*self._new_modes(), *self.sleep.settle(self.frozen_rates, STATE, self.method.last_slope)]
        body += [own_coefficients, self.rates.ahead([0]), *self.rates.at(0, STATE, INPUT)]
        body += [assign("", {SLOPE.each: INPUT.each}, each=True)]
        return When("Restart", _RESTART * ACTIVE > 0, [*body, *self._touch(), assign("", {_RESTART: 0})])

    def attempt(self) -> list[Statement]:
        horizon = smaller(END, NEXT_EVENT) if self.system.has_events else END
        pace = self._here(steps_per_time(self.system))
        pace = larger(_FEWEST_STEPS / END, pace) if self.rates.is_timed or pace is not ZERO else ZERO
        floors = {_FLOORS.at(place): floor for place, floor in self.sleep.floors(STATE, NEXT).items()}
        size = larger(abs(STATE.each), abs(NEXT.each)) + _FLOORS.each
        return [
            control.aim(horizon, pace, self.sleep.limited(control.proposed())),
            *self.method.attempt,
            assign("Weigh the errors", floors),
            assign("", {WEIGHT.each: rough_power(TOLERANCE * size, -1)}, each=True),
            *self.method.estimate,
        ]

    def _slack(self, peak: DensePeak) -> Expr:
        return 0.1 * TOLERANCE * abs(peak.peak)

    def _turns(self) -> list[Statement]:
        followed = [
            assign("", each.start() | {each.turned: tops.is_within(self._ends(each.expr))}) for each in self.followed
        ]
        turning = self.peaks.assign(
            "Has a quantity passed a top?",
            lambda peak: {peak.turned: peak.has_turned(self._ends(peak.expr), self._slack(peak))},
        )
        return [*turning, *followed]

    def _halving(self, retry: Expr, peak: DensePeak) -> Expr:
        hides = peak.may_hide(self._ends(peak.expr), fma(10, self._slack(peak), TOLERANCE * FLOOR))
        return where(hides, smaller(retry, ZERO + 0.5), retry)

    def examine(self) -> list[Statement]:
        """Look at the two ends of the step for anything that happened within it, and then judge it."""
        statements, retry = self._turns(), ONE
        if self.switches.modes:
            detect, retry = self.switches.detect(self._ends, self._here)
            grazes = self.switches.grazes(
                self.system.watched, self._ends, self._here, lambda x: self._at(x, NEXT, ARRIVAL)
            )
            statements += [detect, assign("", {REACH: ONE} | ({_GRAZES: grazes} if self._can_graze else {}))]
        hiding, retry = self.peaks.fold(_RETRY, retry, self._halving)
        turning, turned = self.peaks.fold(_TURNED, ZERO, lambda count, peak: count + peak.turned)
        statements += [*hiding, *turning]
        reasons = [*[turned] * bool(self.peaks), *[CROSSED] * bool(self.switches.modes)]
        reasons += [each.turned for each in self.followed]
        reasons += [STOP_TIME < ARRIVAL] if self.series else []
        if reasons:
            statements.append(assign("", {_WITHIN: every([ACTIVE > 0, ERROR <= 1, total(reasons) > 0])}))
            statements.append(When("Make the interpolant", _WITHIN > 0, self.method.dense))
        return [*statements, control.judge(self.method, retry)]

    def use_interpolant(self) -> list[Statement]:
        body: list[Statement] = []
        if self.switches.modes:
            body.append(When("Cut the step at the switch", CROSSED > 0, self._cut()))
        body += self.peaks.statements(lambda peak: peak.refine(self._ends(peak.expr), self.reach, self._along))
        body += [each.refine(self._ends(each.expr), self.reach, self._along) for each in self.followed]
        if self.series:
            held = self._interpolated((SAVED_TIME - NOW) * _PER_STEP)
            body += [assign("Save", {_PER_STEP: 1 / STEP, UNTIL: ARRIVAL}), self._save(held, SAVED_TIME)]
        return [When("Look within the step", ACCEPTED * _WITHIN > 0, body)] if body else []

    def _cut(self) -> list[Statement]:
        values: dict[Expr, Expr] = {ARRIVAL: smaller(ARRIVAL, fma(REACH, STEP, NOW))}
        for place, value in enumerate(self._interpolated(REACH).values()):
            values[NEXT.at(place)] = value
            values[self.method.last_slope.at(place)] = rate_of_change(value, {REACH.name: 1 / STEP})
        return [*self.switches.locate(self._along), assign("", values), *self._turns()]

    def _save(self, held: Mapping[str, Expr], time: Expr) -> Save:
        values = self._outputs(self.series, held, time)
        return Save(Phase("", [(f"@saved{row}", value) for row, value in enumerate(values)]))

    def _outputs(self, exprs: list[Expr], held: Mapping[str, Expr], time: Expr) -> list[Expr]:
        states = {symbol(name): value for name, value in self.sleep.awake(held, time).items()}
        return replace(exprs, states | {TIME: time})

    def advance(self) -> list[Statement]:
        is_accepted = ACCEPTED > 0
        depths, restarts = self.sleep.after_step(NEXT, ARRIVAL - NOW)
        if self.system.has_events:
            restarts = where(NEXT_EVENT <= ARRIVAL, 1, restarts)
        nonnegative = (NEXT.at(self.states.index(name)) for name in self.system.nonnegative)
        values = {NOW: ARRIVAL, LOWEST: reduce(smaller, nonnegative, LOWEST), **depths}
        trouble = TROUBLE
        if self.switches.modes:
            restarts = where(CROSSED, 1, restarts)
            values[_STALLS] = where(every([CROSSED, ARRIVAL - NOW < 1e-9 * END]), _STALLS + 1, 0)
            trouble = where(_STALLS > _MOST_STALLS, Trouble.CHATTER, trouble)
        values[_RESTART] = restarts
        values |= {_GRAZED: larger(_GRAZED, _GRAZES)} if self._can_graze else {}
        moves = {STATE.each: NEXT.each, SLOPE.each: NEXT_SLOPE.each}
        trouble = where(NOW < END, trouble, 0)

        def at_arrival(peak: DensePeak) -> dict[Expr, Expr]:
            return peak.best_of([(where(is_accepted, self._at(peak.expr, NEXT, ARRIVAL), -math.inf), ARRIVAL)])

        noting = [
            tops.noted(self._ends(each.expr), is_accepted, each.turned > 0, (each.peak, each.peak_time), NOW)
            for each in self.followed
        ]
        return [
            *(phase for phases in noting for phase in phases),
            *self.peaks.assign("Show the peaks the new values", at_arrival),
            assign("Advance", {slot: where(is_accepted, value, slot) for slot, value in values.items()}),
            assign("", {slot: where(is_accepted, value, slot) for slot, value in moves.items()}, each=True),
            assign("", {ACTIVE: every([ACTIVE > 0, NOW < END, trouble <= 0]), TROUBLE: trouble}),
        ]

    def finish(self) -> tuple[list[Statement], list[str]]:
        held = {name: STATE.at(place) for place, name in enumerate(self.states)}
        finals = [*map(symbol, self.system.rates), *self.switches.frozen(self.system.finals).values()]
        rows = [*self._outputs(finals, held, NOW), *self.peaks.rows]
        rows += self._outputs(list(self.system.notes), held, NOW)
        summaries = {symbol(f"@summary{row}"): value for row, value in enumerate([*rows, *REPORT])}
        last_stop: list[Statement] = [assign("Save", {UNTIL: math.inf}), self._save(held, NOW)] if self.series else []
        verdict = {TROUBLE: larger(TROUBLE, _GRAZED * Trouble.GRAZE)} if self._can_graze else {}
        statements = [*self._new_modes(), *self._touch(), *last_stop, assign("", verdict), assign("Sum up", summaries)]
        return statements, [slot.name for slot in summaries]
