"""What the controllers of random runs share. The state only jumps, so there is nothing to look for within a step."""

from collections.abc import Mapping, Sequence
from functools import reduce

from kernels.controllers.contract import Controller
from kernels.events.flows import fault_of_rates
from kernels.events.switches import Switches
from kernels.ir.statements import Statement, Values, assign, assign_if
from kernels.ir.variables import MOST_NEGATIVE, NOW, RETURN_CODE
from kernels.methods.contract import RightHandSide
from kernels.system import System
from scenarios.language.expr import ONE, TIME, ZERO, Expr, every, put_in, smaller, some, symbol, where


class Jumping(Controller):
    steady = ()
    is_accepted = ONE
    end_time: Expr  # of the step in hand

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.stepper = system.method.stepper(RightHandSide(system.rates, {}, sizes=system.sizes))
        self.switches = Switches({}, (), ZERO)
        self.rates = [symbol(f"@rate of flow {place + 1}") for place in range(len(system.flows))]

    def _rates_at(self, time: Expr) -> Values:
        rates = put_in((flow.possible_rate for flow in self.system.flows), {TIME.name: time})
        return dict(zip(self.rates, rates, strict=True))

    def _check_rates(self, time: Expr, is_running: Expr) -> list[Statement]:
        """The first fault stands, and the run goes on without that flow."""
        are_sound = every(self.system.sizes.lowest(rate >= 0) for rate in self.rates)
        [fault] = put_in([fault_of_rates(self.system)], {TIME.name: time})
        values = {rate: where(rate > 0, rate, 0) for rate in self.rates}
        values[RETURN_CODE] = where(every([is_running, RETURN_CODE <= 0]), fault, RETURN_CODE)
        return assign_if("A rate is negative or undefined", are_sound <= 0, values)

    @property
    def _has_rule_due(self) -> Expr:
        """Whether a jump has set off a trigger."""
        if not self.system.watched:
            return ZERO
        return some(self.system.sizes.highest(self.present(rule.condition) > 0) for rule in self.system.rules)

    def _note_negatives(self) -> Statement:
        least = (self.system.sizes.lowest(symbol(name)) for name in self.system.nonnegative)
        return assign("", {MOST_NEGATIVE: reduce(smaller, least, MOST_NEGATIVE)} if self.system.nonnegative else {})

    def jump(self, doses: Mapping[str, Expr]) -> Values:
        return {symbol(name): value for name, value in doses.items()}

    def judge(self) -> list[Statement]:
        return []

    def finish(self) -> list[Statement]:
        return []

    def reported(self, exprs: Sequence[Expr]) -> list[Expr]:
        return put_in(exprs, {TIME.name: NOW})
