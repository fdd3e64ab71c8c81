"""Steps on a shared schedule, in which each flow has a binomial number of events (Bretó, He, Ionides and King 2009).

With the rates held over the step, each person leaves a compartment with the chance 1 - exp(-h), where h is the step
times the outflow for each person, and the exits share the leavers by their rates. That multinomial draw is made one
flow at a time, among those who are left. A birth is Poisson. A flow with several sources is drawn among as many
events as the scarcest allows, and states that have equations take a step of RK4.
"""

import dataclasses
import math
from collections.abc import Iterator
from functools import reduce

from kernels.controllers.contract import Step, TimeLoop
from kernels.controllers.jumping import Jumping
from kernels.controllers.schedule import TAKEN, on_schedule
from kernels.events.flows import after_events
from kernels.events.switches import CROSSED
from kernels.ir.arithmetic import equal, fma, rare_exp, to_integer
from kernels.ir.program import own_array
from kernels.ir.statements import Array, Barrier, Statement, assign, count_of, end_to_end, for_range
from kernels.ir.variables import DIFFICULTY, NEXT_EVENT, NOW, STEP
from kernels.methods import FIXED_STEP, MEANS
from kernels.methods.contract import FixedStepper, RightHandSide
from kernels.methods.variates import DRAW, binomial_quantile, polynomial, uniform
from kernels.system import System
from scenarios.language.arrays import added_up, over, take
from scenarios.language.expr import ONE, TIME, ZERO, Expr, floor, smaller, substitute, symbol, total, where

_EVENTS = Array("flow events")  # of each flow in this step: first their mean, and then their number
# Of each count: at the start of the step, after the flows drawn so far, and the mean of that.
_BEFORE, _LEFT, _MEAN_LEFT = map(Array, ("count before", "count left", "mean count left"))
_FLOW, _U, _TRIALS, _IS_LIKELY = map(symbol, ("@flow", "@uniform", "@trials", "@is likely"))
_PIECE, _PIECE_OF = symbol("@piece"), symbol("@piece of")  # of a step that events have cut, and that step's number
_MIDDLE = fma(0.5, STEP, TIME)
_SMALL, _TERMS = 0.25, 12  # below the first, so many terms of the series of exp have all its digits


class BinomialSteps(Jumping):
    end_time = TIME + STEP

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.places = end_to_end(flow.size for flow in system.flows)
        self.events = [_EVENTS[place] for place in self.places]

    def start(self) -> list[Statement]:
        return [assign("", {_PIECE: 0, _PIECE_OF: 0} if self.system.has_events else {})]

    def attempt(self, examine: list[Statement]) -> list[Statement]:
        after = self.jump(substitute(after_events(self.system, self.events), {TIME.name: _MIDDLE}))
        events = total(over("sum", x, count_of(place)) for x, place in zip(self.events, self.places, strict=True))
        return [
            assign("The rates", self._rates_at(_MIDDLE), is_narrow=True),
            *self._check_rates(_MIDDLE, STEP > 0),
            assign("The mean number of events", dict(zip(self.events, self._means(), strict=True))),
            *([] if self.system.method is MEANS else self._draws()),
            *self._equations(),
            assign("The events come", {**after, DIFFICULTY: DIFFICULTY + events}),
        ]

    def _means(self) -> Iterator[Expr]:
        """What the rates alone would give, less those of the people who have left already."""
        flows, sizes, outflows = self.system.flows, self.system.sizes, dict[str, Expr]()
        for flow, rate in zip(flows, self.rates, strict=True):
            for source in flow.sources:
                own = added_up(source.multiple * rate, source.entries.data, source.size)
                outflows[source.name] = outflows.get(source.name, ZERO) + own
        present = {name: _share_present(STEP * outflow / symbol(name)) for name, outflow in outflows.items()}
        for flow, rate in zip(flows, self.rates, strict=True):
            shares = [take(present[x.name], x.entries.data, sizes(symbol(x.name))) for x in flow.sources]
            yield where(STEP * rate > 0, STEP * rate * reduce(smaller, shares or [ONE]), 0)

    def _draws(self) -> list[Statement]:
        """One loop serves all the flows, so the code for a draw is compiled once."""
        system, mean = self.system, _EVENTS[_FLOW]
        counts = {system.places[name]: symbol(name) for name in system.source_names} | {system.state_count: math.inf}
        sources = [(to_integer(row), multiple) for row, multiple in system.sources_of(_FLOW)]
        arrays = [_LEFT, _MEAN_LEFT, *([_BEFORE] if any(multiple is not ONE for _, multiple in sources) else [])]
        trials = reduce(smaller, (floor(_LEFT[row] / m) if m is not ONE else _LEFT[row] for row, m in sources))
        chance = smaller(ONE, mean / reduce(smaller, (_mean_trials(row, multiple) for row, multiple in sources)))
        is_likely = chance > 0.5  # then those who stay are drawn
        lesser = where(mean > 0, where(is_likely, 1 - chance, chance), 0)
        events = smaller(where(_IS_LIKELY, _TRIALS - DRAW, DRAW), _TRIALS)
        one_flow = [
            assign("", {_U: uniform(_FLOW + 1, TAKEN, _PIECE if system.has_events else 0)}),
            Barrier(),
            assign("", {_TRIALS: trials, _IS_LIKELY: (mean > 0) * is_likely}),
            *binomial_quantile(where(trials < math.inf, trials * lesser, mean), lesser, where(is_likely, 1 - _U, _U)),
            *(
                assign("", {_LEFT[row]: _LEFT[row] - m * events, _MEAN_LEFT[row]: _MEAN_LEFT[row] - m * mean})
                for row, m in sources
            ),
            assign("", {mean: events}),
        ]
        return [
            *self._number_the_piece(),
            assign("", {array[place]: count for array in arrays for place, count in counts.items()}),
            for_range(_FLOW, 0, system.flow_count, *one_flow),
        ]

    def _number_the_piece(self) -> list[Statement]:
        """So the steps after a change have the same luck whenever it came."""
        values = {_PIECE: where(equal(_PIECE_OF, TAKEN), _PIECE + 1, 0), _PIECE_OF: TAKEN}
        moved = {target: where(STEP > 0, value, target) for target, value in values.items()}
        return [assign("", moved)] if self.system.has_events else []

    def _equations(self) -> list[Statement]:
        if not self.system.continuous:
            return []
        stepper = FIXED_STEP.stepper(RightHandSide(self.system.continuous, {}, sizes=self.system.sizes))
        assert isinstance(stepper, FixedStepper)
        return [Barrier(), *stepper.stages({}, is_interpolated=False)]

    def look_within(self, after_cut: list[Statement], refine: list[Statement]) -> list[Statement]:
        return []

    def advance(self) -> list[Statement]:
        trigger = {NEXT_EVENT: where(self._has_rule_due, NOW, NEXT_EVENT), CROSSED: ZERO}
        return [self._note_negatives(), assign("", trigger if self.system.watched else {})]

    def time_loop(self, step: Step, is_tiled: bool) -> TimeLoop:
        loop = on_schedule(self.system, step, is_tiled, cuts_steps=bool(self.system.watched))
        declared = {**loop.declared, _EVENTS: own_array(self.system.flow_count)}
        declared |= dict.fromkeys([_BEFORE, _LEFT, _MEAN_LEFT], own_array(self.system.state_count + 1))
        return dataclasses.replace(loop, declared=declared)


def _share_present(h: Expr) -> Expr:
    """(1 - exp(-h))/h: of those who began the step, the mean share who are still there in its course."""
    series = polynomial([(-1) ** k / math.factorial(k + 1) for k in range(_TERMS)], h)
    is_small = 1 - (h >= _SMALL)  # or undefined, where there is nobody
    return where(is_small, series, (1 - rare_exp(where(is_small, 0, -h))) / h)


def _mean_trials(row: Expr, multiple: Expr) -> Expr:
    """How many events a source has room for at the start of the step, less the share that earlier flows take."""
    if multiple is ONE:
        return abs(_MEAN_LEFT[row])
    whole = floor(_BEFORE[row] / multiple) / _BEFORE[row]
    return where(_BEFORE[row] < math.inf, abs(_MEAN_LEFT[row]) * whole, math.inf)
