"""Finding a quantity's maximum within one step: on Hermite's cubic, or by Newton's method on a dense output."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from kernels.controllers.adaptive import ErrorControl
from kernels.controllers.fixed import FixedSchedule
from kernels.controllers.schedule import has_only_kinks
from kernels.events.roots import REACH
from kernels.ir.arithmetic import fma, note_fall
from kernels.ir.statements import EACH, Array, EachEntry, If, Statement, Values, While, assign, for_range
from kernels.ir.variables import NOW, STEP
from kernels.methods.contract import Ends
from scenarios.language.algebra import directional_derivatives, gradients
from scenarios.language.expr import (
    ONE,
    TIME,
    ZERO,
    Expr,
    apply,
    dependents,
    every,
    larger,
    replace,
    smaller,
    symbol,
    where,
)
from scenarios.language.operations import JUMPS

_X, _LOW, _HIGH, _TRIES = map(symbol, ("@search x", "@search low", "@search high", "@search tries"))
_CLOSE = 3e-4  # of a step. After a Newton step this short, the time is good to its square and the value to its cube.
_MOST_TRIES = 20  # bisection alone gets that close in 12


@dataclass(frozen=True)
class Followed:
    """A quantity, with the variables that hold its highest value so far, and whether it has turned within the step."""

    name: str
    expr: Expr
    places: range | None = None  # of the states, if it stands for each of them in turn
    size: int = 1  # of an array

    def variable(self, part: str) -> Expr:
        return Array(part).each if self.places else symbol(f"@{part} {self.name}")

    @property
    def peak(self) -> Expr:
        return self.variable("peak")

    @property
    def peak_time(self) -> Expr:
        return self.variable("peak_time")

    @property
    def turned(self) -> Expr:
        return self.variable("turned")

    def start(self) -> Values:
        return {self.peak: -math.inf, self.peak_time: 0}

    def best_of(self, candidates: Iterable[tuple[Expr, Expr]]) -> dict[Expr, Expr]:
        """The peak and its time after seeing some values with their times."""
        best, when = self.peak, self.peak_time
        for value, time in candidates:
            best, when = where(value > best, value, best), where(value > best, time, when)
        return {self.peak: best, self.peak_time: when}

    def looped(self, *body: Statement) -> list[Statement]:
        if self.size > 1 and any(isinstance(statement, If) for statement in body):
            return [EachEntry(self.size, body)]
        return [for_range(EACH, self.places.start, self.places.stop, *body)] if self.places else list(body)


def maximum_of_cubic(ends: Ends) -> tuple[Expr, Expr]:
    """Where in [0, 1] Hermite's cubic is highest, and its value there, for a slope from `first` > 0 to `last` < 0.

    The cubic y + a x + b x² + c x³ with those ends is highest at the root of a + 2 b x + 3 c x², which is written as
    a / (√(b² - 3 a c) - b) so that it holds for c = 0 too.
    """
    rise = ends.after - ends.before
    a, b, c = ends.first, 3 * rise - 2 * ends.first - ends.last, ends.first + ends.last - 2 * rise
    x = smaller(ONE, a / (apply("sqrt", larger(ZERO, b * b - 3 * a * c)) - b))
    return x, ends.before + x * (a + x * (b + x * c))


class HermiteSearch:
    """For a fixed step, which overwrites the state. The quantity's ends are kept, and a turn costs two instructions."""

    def __init__(self, controller: FixedSchedule, followed: Followed) -> None:
        self.controller, self.followed = controller, followed
        self.kept = Ends(*map(followed.variable, ("before", "slope_before", "after", "slope_after")))
        self.length = STEP * controller.reach
        self.ends = Ends(self.kept.before, self.length * self.kept.first, self.kept.after, self.length * self.kept.last)

    def forget_slope(self) -> Values:
        return {self.kept.last: 0}  # which counts as rising

    def track(self) -> Values:
        """The step's two ends, and in the sign bit of `turned` whether the quantity has begun to fall."""
        stepper, kept, expr = self.controller.stepper, self.kept, self.followed.expr
        ends = stepper.ends(expr)
        last = stepper.rhs.unless_idle(ends.last, kept.last)
        turned = note_fall(ZERO, kept.last, last)
        if has_only_kinks(self.controller.system):  # the slope may turn between two steps as well as within one
            first = stepper.rhs.unless_idle(ends.first, kept.last)
            turned = note_fall(note_fall(ZERO, kept.last, first), first, last)
        if stepper.has_accurate_interpolant:  # its steps are long enough for the slope to turn and turn back
            middle = stepper.rhs.unless_idle((ends.after - ends.before) * (3 / STEP) - ends.first - ends.last, last)
            turned = note_fall(note_fall(turned, ends.first, middle), middle, last)
        if any(node.op in {*JUMPS, "choose"} for node in dependents([expr], [*stepper.state, TIME.name])):
            # A jump can make a peak with no change of slope, so every step is looked at. The past can have jumps too.
            turned = note_fall(turned, ZERO, where(STEP > 0, -1, 0))
        values = {kept.before: ends.before, kept.first: ends.first, kept.after: ends.after, kept.last: last}
        return values | {self.followed.turned: turned}

    def after_cut(self) -> Values:
        after = self.controller.stepper.along(self.followed.expr, REACH)
        [slope] = directional_derivatives([after], {REACH.name: 1 / STEP})
        return {self.kept.after: after, self.kept.last: slope, self.followed.turned: -1}

    def polished(self, x: Expr) -> tuple[Expr, Expr]:
        """A maximum and its value on the method's own interpolant, by two of Newton's steps from the cubic's."""
        value, slope, curvature = _with_derivatives(self.controller.stepper.along(self.followed.expr, _X))
        moved = smaller(ONE, larger(ZERO, where(curvature < 0, _X - slope / curvature, _X)))
        for _ in range(2):
            [x] = replace([moved], {_X: x})
        return x, replace([value], {_X: x})[0]


def _with_derivatives(value: Expr) -> tuple[Expr, Expr, Expr]:
    slope = gradients([value], [_X.name])[0].get(_X.name, ZERO)
    return value, slope, gradients([slope], [_X.name])[0].get(_X.name, ZERO)


def newton_search(controller: ErrorControl, followed: Followed) -> Statement:
    """Where the quantity has `turned`: on its slope, from the cubic's maximum, with bisection where it would stray."""
    guess, reach = maximum_of_cubic(controller.stepper.ends(followed.expr))[0], controller.reach
    start: Values = {_X: reach * where(guess > 0, guess, 0.5), _LOW: 0, _HIGH: reach, _TRIES: _MOST_TRIES}
    value, slope, curvature = _with_derivatives(controller.stepper.along(followed.expr, _X))
    low, high, move = where(slope > 0, _X, _LOW), where(slope > 0, _HIGH, _X), -slope / curvature
    is_inside = every([curvature < 0, _X + move >= low, _X + move <= high])
    is_close = every([is_inside, abs(move) < _CLOSE])
    last_move = where(is_close, move, 0)
    highest, time = fma(0.5 * slope, last_move, value), fma(_X + last_move, STEP, NOW)
    search = {_LOW: low, _HIGH: high, _X: where(is_inside, _X + move, 0.5 * (low + high))}
    search[_TRIES] = where(is_close, 0, _TRIES - 1)
    # Only the end of the search counts, so that the time is the maximum's and not that of a value that rounds higher.
    is_over = where(is_close, 1, _TRIES <= 1)
    search |= followed.best_of([(where(is_over, highest, -math.inf), time)])
    steps = While("", _TRIES > 0, [assign("", search)])
    return If("Find the peak within the step", followed.turned > 0, [assign("", start), steps])
