"""The most recent maxima of one quantity, and their times, from which the long run is judged."""

from abc import ABC, abstractmethod

from kernels.controllers.adaptive import RETRY, WANTS_INTERPOLANT, ErrorControl, halve_if
from kernels.controllers.contract import Controller
from kernels.controllers.fixed import FixedSchedule
from kernels.controllers.step_size import TOLERANCE
from kernels.ir.statements import Statement, assign, assign_if
from kernels.ir.variables import ERROR_FLOOR
from kernels.methods.bernstein import deepest_fall, may_turn_twice
from kernels.methods.contract import Ends, SeriesStepper
from kernels.outputs.contract import Output
from kernels.outputs.extrema import Followed, HermiteSearch, maximum_of_cubic, newton_search
from scenarios.language.expr import TIME, Expr, every, larger, some, symbol, where

# The latest first. That is three turns of the longest cycle that is looked for, and the times of one.
VALUES = [symbol(f"@maximum {count}") for count in range(48)]
TIMES = [symbol(f"@maximum time {count}") for count in range(17)]
COUNT = symbol("@maxima")

_RISING, _LAST = symbol("@rising"), symbol("@last value")  # at the end of the step before
_NOISE = 1e-9  # of the quantity: a turn or a drop this small is rounding
_WIGGLE = 100  # times the local tolerance: a smaller fall within a step may be its error
_LEAST = 1e-8  # of the error floor. Far below that the infected are rescaled, and what is held is not their number.


class RecentMaxima(Output, ABC):
    ends: Ends

    def __init__(self, controller: Controller, expr: Expr) -> None:
        self.controller, self.followed = controller, Followed("@followed", expr)

    @staticmethod
    def of(controller: Controller, expr: Expr) -> "RecentMaxima":
        if isinstance(controller, ErrorControl):
            return _OnDenseOutput(controller, expr)
        assert isinstance(controller, FixedSchedule)
        return _OnCubics(controller, expr)

    @abstractmethod
    def _within(self) -> tuple[Expr, Expr, Expr]:
        """Whether the step has a maximum within it, and that one's value and time."""

    def _has_turned(self) -> Expr:
        """A maximum at the very start of a step may have been counted at the end of the one before."""
        ends = self.ends
        is_new = some([_RISING > 0, ends.first > -1e-3 * ends.last])
        return every([ends.first >= 0, ends.last < 0, ends.first - ends.last > _NOISE * ends.before, is_new])

    def start(self) -> list[Statement]:
        return [assign("", dict.fromkeys([*VALUES, *TIMES, COUNT, _RISING, _LAST], 0))]

    def accept(self) -> list[Statement]:
        """A maximum can also lie between two steps, where a change turns the quantity round or makes it jump."""
        ends, counts, (is_within, value, time) = self.ends, self.controller.is_accepted, self._within()
        has_dropped = some([ends.first < -_NOISE * ends.before, ends.before < (1 - 1e3 * _NOISE) * _LAST])
        has_leapt = every([_LAST > 0, ends.before > (1 + 1e3 * _NOISE) * _LAST])
        is_between = every([some([_RISING > 0, has_leapt]), has_dropped])
        is_found = every([counts, some([is_within, is_between]), ends.before > _LEAST * ERROR_FLOOR])
        value = where(is_within, value, larger(ends.before, _LAST))
        time = where(is_within, time, self.controller.stepper.start_time)
        pushed = dict(zip(VALUES, [value, *VALUES], strict=False)) | dict(zip(TIMES, [time, *TIMES], strict=False))
        memory = {_RISING: where(counts, ends.last > 0, _RISING), _LAST: where(counts, ends.after, _LAST)}
        return [*assign_if("Note a maximum", is_found > 0, pushed | {COUNT: COUNT + 1}), assign("", memory)]


class _OnCubics(RecentMaxima):
    def __init__(self, controller: FixedSchedule, expr: Expr) -> None:
        super().__init__(controller, expr)
        self.search = HermiteSearch(controller, self.followed)
        self.ends = self.search.ends

    def start(self) -> list[Statement]:
        return [*super().start(), assign("", self.search.forget_slope())]

    def examine(self) -> list[Statement]:
        return [assign("", self.search.track())]

    def after_cut(self) -> list[Statement]:
        return [assign("", self.search.after_cut())]

    def _within(self) -> tuple[Expr, Expr, Expr]:
        x, highest = maximum_of_cubic(self.ends)
        return (
            self._has_turned(),
            where(x > 0, highest, self.ends.before),
            TIME + where(x > 0, x, 0) * self.search.length,
        )


class _OnDenseOutput(RecentMaxima):
    controller: ErrorControl

    def __init__(self, controller: ErrorControl, expr: Expr) -> None:
        super().__init__(controller, expr)
        self.ends = controller.stepper.ends(expr)

    def examine(self) -> list[Statement]:
        wanted = assign("", {WANTS_INTERPOLANT: WANTS_INTERPOLANT + self.followed.turned})
        stepper, expr = self.controller.stepper, self.followed.expr
        if not isinstance(stepper, SeriesStepper):
            return [*self.after_cut(), wanted]
        low, high = stepper.bounds(expr)
        points, noise = stepper.control_points(expr), _WIGGLE * TOLERANCE * self.ends.before
        retry = halve_if(every([may_turn_twice(points), deepest_fall(points) > noise]))
        is_moving = every([high - low > noise, high > _LEAST * ERROR_FLOOR])
        return [*self.after_cut(), wanted, *assign_if("Could it turn twice?", is_moving, {RETRY: retry})]

    def after_cut(self) -> list[Statement]:
        return [assign("", {**self.followed.start(), self.followed.turned: self._has_turned()})]

    def refine(self) -> list[Statement]:
        return [newton_search(self.controller, self.followed)]

    def _within(self) -> tuple[Expr, Expr, Expr]:
        return self.followed.turned > 0, self.followed.peak, self.followed.peak_time
