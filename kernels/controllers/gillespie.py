"""One event at a time, for rates that change only at events: Gillespie's process, by the next reaction method."""

from functools import reduce

from kernels.controllers.contract import Step, TimeLoop
from kernels.controllers.jumping import Jumping
from kernels.controllers.step_size import ACTIVE, END, MOST_STEPS, N_STEPS, SETTINGS
from kernels.events.flows import PoissonProcesses
from kernels.ir.arithmetic import fma
from kernels.ir.statements import Barrier, If, Statement, assign
from kernels.ir.variables import NEXT_EVENT, NOW, RETURN_CODE, STEP, STOP_TIME
from kernels.methods.contract import ARRIVAL
from kernels.system import ReturnCode, System
from scenarios.language.expr import ONE, TIME, ZERO, every, larger, number, smaller, some, substitute, symbol, where

_CHOSEN, _RESTART = symbol("@chosen flow"), symbol("@restart")
_LEAST_GAP = 1e-300  # in place of 0, so that a flow whose rate is 0 waits for ever


class NextReaction(Jumping):
    end_time = ARRIVAL

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.processes = PoissonProcesses(system)
        # What each flow's integrated rate has still to gain before its next event.
        self.gaps = [symbol(f"@gap of flow {place + 1}") for place in range(len(system.flows))]

    def start(self) -> list[Statement]:
        gaps = dict(zip(self.gaps, self.processes.first_gaps, strict=True))
        return [assign("", {**gaps, **dict.fromkeys(self.processes.counts, 0), ACTIVE: 1, _RESTART: 1})]

    def attempt(self, examine: list[Statement]) -> list[Statement]:
        horizon = smaller(END, NEXT_EVENT) if self.system.has_events else END
        waits = [gap / abs(rate) for gap, rate in zip(self.gaps, self.rates, strict=True)]  # a rate may be -0
        wait = reduce(smaller, map(self.system.sizes.lowest, waits))
        is_running = every([ACTIVE > 0, RETURN_CODE <= 0])
        fires = every([is_running, NOW + wait < horizon])
        arrival = where(fires, NOW + wait, where(is_running, horizon, NOW))
        chosen = where(fires, self.processes.chosen([each <= wait for each in waits]), 0)
        return [
            assign("The rates", self._rates_at(NOW)),
            *self._check_rates(NOW, ACTIVE > 0),
            assign("The next event", {_CHOSEN: chosen, ARRIVAL: arrival, STEP: where(fires, wait, arrival - NOW)}),
        ]

    def look_within(self, after_cut: list[Statement], refine: list[Statement]) -> list[Statement]:
        processes = self.processes
        save = [If("Save", every([ACTIVE > 0, STOP_TIME < ARRIVAL]), refine)] if refine else [Barrier()]
        gaps = {
            gap: where(fires, processes.next_gap(_CHOSEN), larger(number(_LEAST_GAP), fma(-STEP, rate, gap)))
            for gap, rate, fires in zip(self.gaps, self.rates, processes.firing(_CHOSEN), strict=True)
        }
        totals = {symbol(name): self.stepper.interpolated(name, ONE) for name in self.system.continuous}
        after = self.jump(substitute(processes.after(_CHOSEN), {TIME.name: ARRIVAL}))
        return [*save, assign("Go on to it", totals), assign("It comes", {**after, **gaps, NOW: ARRIVAL})]

    def advance(self) -> list[Statement]:
        is_exhausted = every([ACTIVE > 0, N_STEPS >= MOST_STEPS])
        code = where(is_exhausted, ReturnCode.EXHAUSTED, RETURN_CODE)
        values = {N_STEPS: N_STEPS + ACTIVE, RETURN_CODE: code, ACTIVE: every([ACTIVE > 0, NOW < END, code <= 0])}
        values[_RESTART] = some([NEXT_EVENT <= NOW, self._has_rule_due]) if self.system.has_events else ZERO
        return [self._note_negatives(), assign("", values)]

    def time_loop(self, step: Step, is_tiled: bool) -> TimeLoop:
        restart = [*step.restart, *step.observe]
        finish = [*step.pass_event, *step.finish]
        if not self.system.has_events:
            return TimeLoop([*step.start, *restart], ACTIVE > 0, step.step, finish, N_STEPS, SETTINGS)
        body = [If("Restart", _RESTART * ACTIVE > 0, restart), *step.step]
        return TimeLoop(step.start, ACTIVE > 0, body, finish, N_STEPS, SETTINGS)
