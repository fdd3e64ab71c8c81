"""Error control: each point has its own time and step, and a step that fails is tried again."""

from collections.abc import Mapping, Sequence
from functools import reduce

from kernels.controllers import step_size
from kernels.controllers.contract import Controller, Step, TimeLoop
from kernels.controllers.forcing import pulse_speed, steps_per_time
from kernels.controllers.rescaling import LogRescaling
from kernels.controllers.step_size import ACCEPTED, ACTIVE, END, N_STEPS, PROPOSED, SETTINGS, TOLERANCE
from kernels.events.roots import REACH, false_position, newton
from kernels.events.switches import CROSSED, FLIPPED, Switches
from kernels.ir.arithmetic import fma, rough_power
from kernels.ir.statements import Array, If, Statement, Values, assign
from kernels.ir.variables import ERROR_FLOOR, MOST_NEGATIVE, NEXT_EVENT, NOW, RETURN_CODE, STEP
from kernels.methods.contract import (
    ARRIVAL,
    ERROR,
    NEXT,
    NEXT_RATE,
    RATE,
    STATE,
    WEIGHT,
    AdaptiveStepper,
    RightHandSide,
    SeriesStepper,
)
from kernels.system import ReturnCode, System
from scenarios.language.expr import (
    ONE,
    TIME,
    ZERO,
    Expr,
    every,
    larger,
    names_in,
    number,
    put_in,
    smaller,
    some,
    symbol,
    total,
    where,
)

# What outputs may say as they examine a step: the share of it to try instead, and whether they need its interpolant.
RETRY, WANTS_INTERPOLANT = symbol("@retry"), symbol("@wants interpolant")

_RESTART, _HAS_INTERPOLANT, _STALLS = map(symbol, ("@restart", "@has interpolant", "@stalls"))
_GRAZES, _GRAZED = symbol("@grazes"), symbol("@grazed")  # in this step, and in any so far
_IS_NEAR, _FLOORS = symbol("@is near"), Array("floors")
_MOST_STALLS, _NO_TIME = 100, 1e-9  # switches in a row, with less than this share of the run between them
_FEWEST_STEPS = 16  # where the equations depend on time, lest a long step pass over all that happens


def halve_if(condition: Expr) -> Expr:
    """The new value of RETRY."""
    return where(condition, smaller(RETRY, number(0.5)), RETRY)


class ErrorControl(Controller):
    stepper: AdaptiveStepper
    is_accepted = ACCEPTED > 0

    def __init__(self, system: System) -> None:
        super().__init__(system)
        system = self.system
        rates = {**system.rates, **system.integrals}
        watched = [*system.peaks.values(), *system.watched, *self.history.quantities]
        self.switches = Switches(rates, watched, TOLERANCE, sizes=system.sizes)
        self.rescaling = LogRescaling(system, TOLERANCE)
        self.steady = [*self.switches.variables, *self.rescaling.variables]
        self._frozen_rates = self.switches.frozen(rates)
        self.peaks = self.switches.frozen(system.peaks)
        followed = [*self.switches.margins, *self.peaks.values(), *filter(None, [system.maxima_of])]
        stepper = system.method.stepper(
            RightHandSide(self.rescaling.shifted(self._frozen_rates), {}, followed=followed, sizes=system.sizes)
        )
        assert isinstance(stepper, AdaptiveStepper)
        self.stepper, self.states = stepper, list(rates)
        self._can_graze = bool(self.switches.modes) and not names_in(system.watched).isdisjoint(rates)

    def start(self) -> list[Statement]:
        values = {**step_size.start(self.stepper), **dict.fromkeys([_STALLS, _GRAZED, *self.steady], 0), _RESTART: 1}
        return [assign("", values), self.stepper.each("", {_FLOORS.each: ERROR_FLOOR})]

    def present(self, expr: Expr) -> Expr:
        held = {name: self.stepper.state[name] for name in expr.names if name in self.stepper.state}
        return put_in([expr], self.rescaling.true_values(held) | {TIME.name: NOW})[0]

    def jump(self, doses: Mapping[str, Expr]) -> Values:
        return self.rescaling.jump(doses)

    def after_rules(self) -> list[Statement]:
        return [assign("", {ACTIVE: ACTIVE * (RETURN_CODE <= 0)})]

    def renormalise(self) -> list[Statement]:
        return self.rescaling.renormalise(self._frozen_rates, self.stepper.last_slope)

    def attempt(self, examine: list[Statement]) -> list[Statement]:
        stepper = self.stepper
        return [
            *self._aim(),
            *self.history.aim(),
            *stepper.attempt(),
            *self._weigh_on_arrival(),
            *stepper.estimate(),
            assign("", {RETRY: 1, WANTS_INTERPOLANT: bool(self.history)}),
            *examine,
        ]

    def _aim(self) -> list[Statement]:
        stepper, horizon = self.stepper, smaller(END, NEXT_EVENT) if self.system.has_events else END
        if isinstance(stepper, SeriesStepper):
            pace = stepper.present(pulse_speed(self.system))
            aim = step_size.aim(horizon, pace, self.rescaling.limited(stepper.longest_step))
            return [*self._weigh(STATE), *stepper.expand(PROPOSED), aim]
        pace = stepper.present(steps_per_time(self.system))
        pace = larger(_FEWEST_STEPS / END, pace) if stepper.rhs.is_timed or pace is not ZERO else ZERO
        aim = step_size.aim(horizon, pace, self.rescaling.limited(PROPOSED))
        if stepper.iterates:  # Euler's step gives a size to what starts from 0
            return [aim, stepper.each("", {NEXT.each: fma(STEP, RATE.each, STATE.each)}), *self._weigh(NEXT)]
        return [aim]

    def _weigh_on_arrival(self) -> list[Statement]:
        """A series has been weighed already, which will do unless it failed, as where a state leaps from near 0."""
        if isinstance(self.stepper, SeriesStepper) and not self.system.relative:
            return [If("", some([self.stepper.is_step_a_guess, ACCEPTED <= 0]), self._weigh(NEXT))]
        return self._weigh(NEXT)

    def _weigh(self, end: Array) -> list[Statement]:
        """By the larger of each state's sizes at the start of the step and at its `end`."""
        floors = {_FLOORS[place]: floor for place, floor in self.rescaling.floors(end).items()}
        size = larger(abs(STATE.each), abs(end.each)) + _FLOORS.each
        return [
            assign("Weigh the errors", floors),
            self.stepper.each("", {WEIGHT.each: rough_power(TOLERANCE * size, -1)}),
        ]

    def judge(self) -> list[Statement]:
        stepper, statements = self.stepper, self._detect_switches() if self.switches.modes else []
        if stepper.is_unresolved is not ZERO or isinstance(stepper, SeriesStepper):
            retry = where(STEP > _NO_TIME * END, halve_if(stepper.is_unresolved), 1)
            statements.append(assign("Could it hide something?", {RETRY: retry}))
        if self.switches.modes or self.history or self.system.series or self.system.peaks or self.system.maxima_of:
            statements.append(assign("", {_HAS_INTERPOLANT: every([ACTIVE > 0, ERROR <= 1, WANTS_INTERPOLANT > 0])}))
            if preparation := [*stepper.prepare_interpolant(), *self._check_the_history()]:
                statements.append(If("Make the interpolant", _HAS_INTERPOLANT > 0, preparation))
        return [*statements, step_size.accept_or_reject(stepper, RETRY)]

    def _fit(self, reach: Expr) -> list[Statement]:
        quantities = self.frozen({str(place): x for place, x in enumerate(self.history.quantities)})
        return self.history.fit(self.stepper.along, quantities, reach)

    def _check_the_history(self) -> list[Statement]:
        if not self.history:
            return []
        errors = [error / TOLERANCE for error in self.history.errors(ARRIVAL, self.rescaling.floor_with_delays(NEXT))]
        return [*self._fit(ONE), assign("", {ERROR: ERROR + total(error * error for error in errors)})]

    def _detect_switches(self) -> list[Statement]:
        stepper = self.stepper
        detect, retry = self.switches.detect(stepper.ends, stepper.present)
        values = {WANTS_INTERPOLANT: WANTS_INTERPOLANT + CROSSED}
        if self._can_graze:
            values[_GRAZES] = self.switches.grazes(
                self.system.watched, stepper.ends, stepper.present, stepper.on_arrival
            )
        if not isinstance(stepper, SeriesStepper):
            return [detect, assign("", values | {REACH: ONE, FLIPPED: CROSSED, RETRY: smaller(RETRY, retry)})]
        values[RETRY] = halve_if(self.switches.may_return(stepper.control_points))
        is_near = self.switches.may_be_near(lambda margin: stepper.bounds(margin)[0], stepper.present)
        system = self.system
        others = [*system.rates.values(), *system.integrals.values(), *system.peaks.values(), *system.series.values()]
        # A dose at the step's end could turn the trigger true again before its fall had been seen.
        defer = self.switches.defer_falls(system.watched, others, ARRIVAL < NEXT_EVENT)
        return [
            assign("Could a switch be near?", {_IS_NEAR: is_near, REACH: 1, CROSSED: 0, FLIPPED: 0, _GRAZES: 0}),
            If("", _IS_NEAR > 0, [detect, assign("", values), defer]),
        ]

    def look_within(self, after_cut: list[Statement], refine: list[Statement]) -> list[Statement]:
        body = list(refine)
        if self.switches.modes:
            shortened = {ARRIVAL: smaller(ARRIVAL, fma(REACH, STEP, NOW)), **self.stepper.cut(REACH)}
            search = newton if isinstance(self.stepper, SeriesStepper) and not self.system.sizes else false_position
            cut = [
                *self.switches.locate(self.stepper.along, search),
                assign("", shortened),
                *after_cut,
                *self._fit(REACH),
            ]
            body.insert(0, If("Cut the step at the switch", CROSSED > 0, cut))
        return [If("Look within the step", ACCEPTED * _HAS_INTERPOLANT > 0, body)] if body else []

    def advance(self) -> list[Statement]:
        scales, restarts = self.rescaling.after_step(ARRIVAL - NOW)
        if self.system.has_events:
            restarts = where(NEXT_EVENT <= ARRIVAL, 1, restarts)
        nonnegative = (self.system.sizes.lowest(NEXT[self.stepper.places[name]]) for name in self.system.nonnegative)
        values = {NOW: ARRIVAL, MOST_NEGATIVE: reduce(smaller, nonnegative, MOST_NEGATIVE), **scales}
        code = RETURN_CODE
        if self.switches.modes:
            restarts = where(FLIPPED, 1, restarts)
            values[_STALLS] = where(every([CROSSED, ARRIVAL - NOW < _NO_TIME * END]), _STALLS + 1, 0)
            code = where(_STALLS > _MOST_STALLS, ReturnCode.CHATTER, code)
        values[_RESTART] = restarts
        if self._can_graze:
            values[_GRAZED] = larger(_GRAZED, _GRAZES)
        code = where(NOW < END, code, 0)
        return [
            *self.history.record(self.is_accepted, NOW, ARRIVAL, FLIPPED if self.switches.modes else ZERO),
            assign("Advance", self._if_accepted(values)),
            self.stepper.each("", self._if_accepted({STATE.each: NEXT.each, RATE.each: NEXT_RATE.each})),
            assign("", {ACTIVE: every([ACTIVE > 0, NOW < END, code <= 0]), RETURN_CODE: code}),
        ]

    def _if_accepted(self, values: Mapping[Expr, Expr]) -> Values:
        return {target: where(self.is_accepted, value, target) for target, value in values.items()}

    def finish(self) -> list[Statement]:
        return [assign("", {RETURN_CODE: larger(RETURN_CODE, _GRAZED * ReturnCode.GRAZE)})] if self._can_graze else []

    def frozen(self, exprs: Mapping[str, Expr]) -> list[Expr]:
        return list(self.switches.frozen(exprs).values())

    def reported(self, exprs: Sequence[Expr]) -> list[Expr]:
        return self.true_values(exprs, STATE.entries(self.system.places), NOW)

    def true_values(self, exprs: Sequence[Expr], held: Mapping[str, Expr], time: Expr) -> list[Expr]:
        return put_in(exprs, self.rescaling.true_values(held, time) | {TIME.name: time})

    def time_loop(self, step: Step, is_tiled: bool) -> TimeLoop:
        restart = If("Restart", _RESTART * ACTIVE > 0, [*step.restart, *step.observe, assign("", {_RESTART: 0})])
        return TimeLoop(
            step.start, ACTIVE > 0, [restart, *step.step], [*step.pass_event, *step.finish], N_STEPS, SETTINGS
        )
