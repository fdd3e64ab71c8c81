"""The highest value of each of some quantities over the whole run, and its time."""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import groupby

from kernels.controllers.adaptive import RETRY, WANTS_INTERPOLANT, ErrorControl, halve_if
from kernels.controllers.contract import Controller
from kernels.controllers.fixed import FixedSchedule
from kernels.controllers.jumping import Jumping
from kernels.controllers.step_size import TOLERANCE
from kernels.ir.arithmetic import fma, sign_bit
from kernels.ir.statements import Array, If, Statement, Values, assign, assign_if
from kernels.ir.variables import ERROR_FLOOR, NOW
from kernels.methods.bernstein import deepest_fall, greatest, may_turn_twice
from kernels.methods.contract import ANY_STATE, ARRIVAL, SeriesStepper
from kernels.outputs.contract import Output
from kernels.outputs.extrema import Followed, HermiteSearch, maximum_of_cubic, newton_search
from scenarios.language.expr import ONE, TIME, Expr, every, larger, put_in, symbol, where

_SHORTEST_LOOP = 4  # fewer peaks are no shorter as a loop
_NEGLIGIBLE_GAIN = 0.1  # of the tolerance: a peak that could rise by no more is not searched for


class Peaks(Output):
    """Those of states that stand side by side among the `looped` share one loop, which keeps a large kernel short."""

    def __init__(self, controller: Controller, exprs: Mapping[str, Expr], looped: Sequence[str] = ()) -> None:
        self.controller, self.sizes = controller, controller.system.sizes
        places = [place for place, name in enumerate(looped) if exprs.get(name) is symbol(name)]
        runs = [[place for _, place in run] for _, run in groupby(enumerate(places), lambda pair: pair[1] - pair[0])]
        runs = [run for run in runs if len(run) >= _SHORTEST_LOOP]
        in_loops = {looped[place]: place for run in runs for place in run}
        self.followed = [
            Followed(name, expr, size=self.sizes(controller.system.peaks[name]))
            for name, expr in exprs.items()
            if name not in in_loops
        ]
        self.followed += [Followed("", ANY_STATE, range(run[0], run[-1] + 1)) for run in runs]
        self.rows = [
            Array(part)[in_loops[name]] if name in in_loops else Followed(name, expr).variable(part)
            for part in ("peak", "peak_time")
            for name, expr in exprs.items()
        ]

    @staticmethod
    def of(controller: Controller) -> "Peaks":
        if isinstance(controller, ErrorControl):
            return (_OnSeries if isinstance(controller.stepper, SeriesStepper) else _OnDenseOutput)(controller)
        if isinstance(controller, Jumping):
            return _AfterJumps(controller)
        assert isinstance(controller, FixedSchedule)
        return _OnCubics(controller)

    def _each(self, comment: str, values: Callable[[Followed], Values]) -> list[Statement]:
        return [statement for each in self.followed for statement in each.looped(assign(comment, values(each)))]

    def start(self) -> list[Statement]:
        return self._each("", Followed.start)

    def observe(self) -> list[Statement]:
        present = self.controller.stepper.present
        return self._each("Show the peak the present value", lambda each: each.best_of([(present(each.expr), NOW)]))


class _AfterJumps(Peaks):
    def __init__(self, controller: Jumping) -> None:
        super().__init__(controller, controller.system.peaks)
        self.time = controller.end_time

    def accept(self) -> list[Statement]:
        def values(followed: Followed) -> Values:
            return followed.best_of([(put_in([followed.expr], {TIME.name: self.time})[0], self.time)])

        return self._each("Show the peak the new value", values)


class _OnCubics(Peaks):
    def __init__(self, controller: FixedSchedule) -> None:
        super().__init__(controller, controller.system.peaks)
        self.searches = [HermiteSearch(controller, each) for each in self.followed]

    def observe(self) -> list[Statement]:
        return [*super().observe(), *(assign("", search.forget_slope()) for search in self.searches)]

    def examine(self) -> list[Statement]:
        return [assign("", search.track()) for search in self.searches]

    def after_cut(self) -> list[Statement]:
        return [assign("", search.after_cut()) for search in self.searches]

    def refine(self) -> list[Statement]:
        statements = []
        for search in self.searches:
            ends, (x, highest) = search.ends, maximum_of_cubic(search.ends)
            is_inside, has_turned = (ends.first > 0) * (ends.last < 0) * (x > 0), sign_bit(search.followed.turned)
            if search.controller.stepper.has_accurate_interpolant:  # a dearer search, so first a look at its chances
                is_inside, (x, highest) = x > 0, search.polished(x)
                could_reach = larger(ends.before, ends.after) + abs(ends.first) + abs(ends.last)
                has_turned = every([has_turned, could_reach > search.followed.peak])
            inside = where(is_inside, highest, ends.before)
            seen = [(ends.before, TIME), (inside, TIME + x * search.length), (ends.after, TIME + search.length)]
            found = assign_if("Find the peak within the step", has_turned, search.followed.best_of(seen))
            statements += search.followed.looped(*found)
        return statements


class _OnDenseOutput(Peaks):
    controller: ErrorControl

    def __init__(self, controller: ErrorControl) -> None:
        super().__init__(controller, controller.peaks, () if controller.system.sizes else controller.states)

    def _slack(self, followed: Followed) -> Expr:
        return _NEGLIGIBLE_GAIN * TOLERANCE * abs(followed.peak)

    def _has_turned(self, followed: Followed) -> Expr:
        ends = self.controller.stepper.ends(followed.expr)
        could_reach = larger(ends.before + ends.first, ends.after - ends.last)
        return every([ends.first >= 0, ends.last < 0, could_reach > followed.peak + self._slack(followed)])

    def _may_hide(self, followed: Followed) -> Expr:
        """Whether a maximum and a minimum may both lie within the step, whose ends then show neither.

        A quarter of the way along either tangent, a cubic that only rises or only falls has not passed its other end.
        """
        ends = self.controller.stepper.ends(followed.expr)
        hidden = larger(fma(0.25, ends.first, ends.before), fma(-0.25, ends.last, ends.after))
        return every([ends.first * ends.last > 0, hidden > larger(followed.peak, ends.after) + self._noise(followed)])

    def _noise(self, followed: Followed) -> Expr:
        """What the error of a step can add."""
        return fma(10, self._slack(followed), TOLERANCE * ERROR_FLOOR)

    def _examined(self, followed: Followed, is_wanted: Expr = ONE) -> Values:
        turned = where(is_wanted, self._has_turned(followed), 0)
        retry = halve_if(self.sizes.highest(where(is_wanted, self._may_hide(followed), 0)))
        return {
            followed.turned: turned,
            WANTS_INTERPOLANT: WANTS_INTERPOLANT + self.sizes.highest(turned),
            RETRY: retry,
        }

    def examine(self) -> list[Statement]:
        return self._each("Has the quantity passed a maximum?", self._examined)

    def after_cut(self) -> list[Statement]:
        return self._each("", lambda each: {each.turned: self._has_turned(each)})

    def refine(self) -> list[Statement]:
        return [statement for each in self.followed for statement in each.looped(newton_search(self.controller, each))]

    def accept(self) -> list[Statement]:
        def values(followed: Followed) -> Values:
            value = where(self.controller.is_accepted, self.controller.stepper.on_arrival(followed.expr), -math.inf)
            return followed.best_of([(value, ARRIVAL)])

        return self._each("Show the peak the new value", values)


class _OnSeries(_OnDenseOutput):
    """The step's polynomial shows for certain what lies within it, and most steps are ruled out by a rough bound."""

    def __init__(self, controller: ErrorControl) -> None:
        super().__init__(controller)
        assert isinstance(controller.stepper, SeriesStepper)
        self.stepper = controller.stepper

    def _moves(self, followed: Followed) -> Expr:
        """A condition without which it is a number, as when it counts only over the last stretch of a run."""
        expr, changing = followed.expr, {*self.controller.states, TIME.name}
        is_gated = expr.op == "where" and not expr.args[2].names and expr.args[0].names.isdisjoint(changing)
        return self.sizes.highest(abs(expr.args[0])) if is_gated else ONE

    def _could_beat(self, followed: Followed) -> Expr:
        return self.stepper.bounds(followed.expr)[1] > followed.peak + self._slack(followed)

    def _has_turned(self, followed: Followed) -> Expr:
        ends = self.stepper.ends(followed.expr)
        return every([ends.first >= 0, ends.last < 0])

    def _may_hide(self, followed: Followed) -> Expr:
        """Even below the step's end a maximum can matter, since a switch may cut the step short."""
        points, noise = self.stepper.control_points(followed.expr), self._noise(followed)
        return every([may_turn_twice(points), greatest(points) > followed.peak + noise, deepest_fall(points) > noise])

    def examine(self) -> list[Statement]:
        statements: list[Statement] = []
        for moves, group in groupby(self.followed, self._moves):
            members = list(group)
            tests = [x for each in members for x in each.looped(assign("", {each.turned: self._could_beat(each)}))]
            at_rest = assign("", {each.turned: 0 for each in members})
            statements += tests if moves is ONE else [at_rest, If("Could the peak be beaten?", moves > 0, tests)]
        for each in self.followed:
            values = self._examined(each, each.turned > 0 if each.size > 1 else ONE)
            closer_look = assign_if("Has the quantity passed a maximum?", self.sizes.highest(each.turned) > 0, values)
            statements += closer_look if each.size > 1 else each.looped(*closer_look)
        return statements
