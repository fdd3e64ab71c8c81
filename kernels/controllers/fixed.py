"""A schedule that all points share. Nothing is tried again, so the step only reports how well it went.

A step in which a trigger flips is cut there, and the rest is taken after the rules. The crossing is found on the
method's interpolant. One order less there is one error of the method's order for each trigger, so the order is kept.
"""

import math
from collections.abc import Mapping, Sequence
from functools import reduce

from kernels.controllers.contract import Controller, Step, TimeLoop
from kernels.controllers.forcing import wave_speed
from kernels.controllers.schedule import ERROR_DUE, UNDERFLOW_DUE, on_schedule
from kernels.controllers.underflow import UnderflowMonitor
from kernels.events.roots import REACH
from kernels.events.switches import CROSSED, Switches
from kernels.ir.arithmetic import fma, note_fall, sign_bit
from kernels.ir.statements import If, Statement, Values, assign, assign_if, assignments_in
from kernels.ir.variables import DIFFICULTY, ERROR_FLOOR, MOST_NEGATIVE, NEXT_EVENT, NOW, RETURN_CODE, STEP
from kernels.methods.contract import Ends, FixedStepper, RightHandSide
from kernels.system import ReturnCode, System
from scenarios.language.arrays import over
from scenarios.language.expr import ONE, TIME, ZERO, Expr, every, larger, replace, smaller, symbol, total, where

_MAX_LOCAL_ERROR = DIFFICULTY
_DIPPED = symbol("@dipped")  # its sign bit says that a compartment is below 0
_CUTS = symbol("@cuts")  # since the last step that was not cut
_MOST_CUTS = 100  # more within one step is chatter


class FixedSchedule(Controller):
    stepper: FixedStepper
    steady = ()
    is_accepted = STEP > 0

    def __init__(self, system: System) -> None:
        super().__init__(system)
        system = self.system
        rhs = RightHandSide(
            system.rates, system.integrals, system.precision != "float64", system.has_events, sizes=system.sizes
        )
        stepper = system.method.stepper(rhs)
        assert isinstance(stepper, FixedStepper)
        self.stepper, self.underflow = stepper, UnderflowMonitor(system)
        # Switches in the rates are not followed, only the triggers.
        self.switches = Switches(dict.fromkeys(rhs.states, ZERO), system.watched, ZERO, system.precision, system.sizes)

    def start(self) -> list[Statement]:
        return [
            assign("", {**self.underflow.start(self.system.initial), **({_CUTS: 0} if self.switches.modes else {})})
        ]

    def jump(self, doses: Mapping[str, Expr]) -> Values:
        states = {self.stepper.state[name]: value for name, value in doses.items()}
        return {**states, **self.stepper.after_jump(doses), **self.underflow.start(doses)}

    def attempt(self, examine: list[Statement]) -> list[Statement]:
        alongside = {target: value for each in assignments_in(examine) for target, value in each.values.items()}
        for name in () if self.system.sizes else self.system.nonnegative:
            alongside[_DIPPED] = note_fall(alongside.get(_DIPPED, ZERO), ZERO, self.stepper.new_state[name])
        stages = self.stepper.stages(alongside, is_interpolated=bool(self.switches.modes or self.history))
        stages = [*self.history.aim(), *stages, *self._fit(ONE)]
        return [*stages, *self._estimate_error()] if self.system.estimates_error else stages

    def _fit(self, reach: Expr) -> list[Statement]:
        return self.history.fit(self.stepper.along, self.history.quantities, reach)

    def _estimate_error(self) -> list[Statement]:
        states = [self.stepper.state[name] for name in self.system.rates]
        errors, factor = self.stepper.errors()
        sizes, owners = self.system.sizes, self.system.derivatives
        scales = (
            abs(y) + abs(self.stepper.state[owners[name]]) if name in owners else abs(y)
            for name, y in zip(self.system.rates, states, strict=True)
        )
        shares = (abs(x) / (scale + ERROR_FLOOR) for x, scale in zip(errors, scales, strict=True))
        error = reduce(larger, map(sizes.highest, shares)) * factor
        # With fewer than two steps to a cycle the estimate can see a constant, so the error is taken to be total.
        error = where(wave_speed(self.system) * STEP > math.pi, 1, error)
        everyone = total(over("sum", y, sizes(y)) for y in states)
        poison = everyone - everyone  # NaN once any state is not finite, which lets the run end early
        values = {_MAX_LOCAL_ERROR: larger(_MAX_LOCAL_ERROR, error) + poison}
        return assign_if("Estimate the local error", ERROR_DUE > 0, values, is_narrow=True)

    def judge(self) -> list[Statement]:
        if not self.switches.modes:
            return []

        def at_end(expr: Expr) -> Expr:
            return replace([expr], {TIME: TIME + STEP})[0]

        detect, _ = self.switches.detect(lambda margin: Ends(ZERO, ZERO, at_end(margin), ZERO), at_end)
        is_cut = every([CROSSED, self.is_accepted, RETURN_CODE < ReturnCode.STUCK])
        cuts = where(self.is_accepted, is_cut * (_CUTS + 1), _CUTS)
        code = where(cuts > _MOST_CUTS, ReturnCode.CHATTER, RETURN_CODE)
        return [detect, assign("", {CROSSED: is_cut, REACH: 1, _CUTS: cuts, RETURN_CODE: code})]

    def look_within(self, after_cut: list[Statement], refine: list[Statement]) -> list[Statement]:
        if not self.switches.modes:
            return refine
        # The interpolant is counted back from the new state, so the outputs have it before that is overwritten.
        shortened = {**self.stepper.cut(REACH), **dict.fromkeys((NOW, NEXT_EVENT), fma(REACH, STEP, TIME))}
        cut = [*self.switches.locate(self.stepper.along), *after_cut, *self._fit(REACH), assign("", shortened)]
        return [If("Cut the step at the trigger", CROSSED > 0, cut), *refine]

    def advance(self) -> list[Statement]:
        least = reduce(
            smaller,
            (self.system.sizes.lowest(self.stepper.state[name]) for name in self.system.nonnegative),
            MOST_NEGATIVE,
        )
        dip = {MOST_NEGATIVE: least} if self.system.nonnegative else {}
        return [
            *self.history.record(self.is_accepted, TIME, NOW, CROSSED if self.switches.modes else ZERO),
            *assign_if(
                "A compartment is below 0", ONE if self.system.sizes else sign_bit(_DIPPED), dip, is_narrow=True
            ),
            *assign_if("Look for an underflow", UNDERFLOW_DUE > 0, self.underflow.check(TIME + STEP), is_narrow=True),
        ]

    def finish(self) -> list[Statement]:
        return [assign("Look for an underflow", self.underflow.check(NOW))]

    def reported(self, exprs: Sequence[Expr]) -> list[Expr]:
        return replace(exprs, {TIME: NOW})

    def time_loop(self, step: Step, is_tiled: bool) -> TimeLoop:
        return on_schedule(self.system, step, is_tiled, cuts_steps=bool(self.switches.modes))
