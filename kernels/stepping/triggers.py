"""Triggers under RK4. A step in which a condition flips is cut there, and the rest is taken after the rules.

The crossing is found on an interpolant of order 3. That is one error of order 4 for each, so the order is kept.
"""

from collections.abc import Sequence

from kernels.methods import rk4
from kernels.phases import NOW, STEP, Statement, When, assign, fma
from kernels.stepping.checks import TROUBLE
from kernels.stepping.events import NEXT_EVENT
from kernels.stepping.peaks import Ends, FixedStepPeak
from kernels.stepping.switches import CROSSED, REACH, Switches
from kernels.system import System, Trouble
from scenarios.language.algebra import directional_derivatives
from scenarios.language.expr import ONE, TIME, ZERO, Expr, every, replace, symbol, where

_CUTS = symbol("@cuts")  # since the last step that was not cut
_MOST_CUTS = 100


class Triggers:
    def __init__(self, system: System, peaks: Sequence[FixedStepPeak]) -> None:
        self.system, self.peaks, self.states = system, peaks, [*system.rates, *system.integrals]
        self.switches = Switches(dict.fromkeys(self.states, ZERO), system.watched, ZERO, system.precision)

    def __bool__(self) -> bool:
        return bool(self.switches.modes)

    @property
    def length(self) -> Expr:
        """Of the part of the step that counts."""
        return STEP * REACH if self else STEP

    def start(self) -> dict[Expr, Expr]:
        return {_CUTS: ZERO} if self else {}

    def settle(self) -> list[Statement]:
        return list(self.switches.settle(lambda expr: replace([expr], {TIME: NOW})[0]))

    def _along(self, expr: Expr, x: Expr) -> Expr:
        values = {symbol(name): rk4.interpolant(name, x) for name in self.states if name in expr.names}
        return replace([expr], values | {TIME: fma(x, STEP, TIME)})[0]

    def after_step(self) -> list[Statement]:
        if not self:
            return []

        def at_end(expr: Expr) -> Expr:
            return replace([expr], {TIME: TIME + STEP})[0]

        detect, _ = self.switches.detect(lambda margin: Ends(ZERO, ZERO, at_end(margin), ZERO), at_end)
        is_cut = every([CROSSED, STEP > 0, TROUBLE < Trouble.STUCK])
        cuts = where(STEP > 0, is_cut * (_CUTS + 1), _CUTS)
        verdict = {
            CROSSED: is_cut,
            REACH: ONE,
            _CUTS: cuts,
            TROUBLE: where(cuts > _MOST_CUTS, Trouble.CHATTER, TROUBLE),
        }
        cut = [*self.switches.locate(self._along), assign("", self._cut())]
        return [detect, assign("", verdict), When("Cut the step at the trigger", CROSSED > 0, cut)]

    def _cut(self) -> dict[Expr, Expr]:
        values = {symbol(name): rk4.interpolant(name, REACH) for name in self.states}
        values |= dict.fromkeys((NOW, NEXT_EVENT), fma(REACH, STEP, TIME))
        for peak in self.peaks:
            after = self._along(peak.expr, REACH)
            slope = directional_derivatives([after], {REACH.name: 1 / STEP})[0]
            values |= {peak.after: after, peak.slope_after: slope, peak.turned: -ONE}
        return values
