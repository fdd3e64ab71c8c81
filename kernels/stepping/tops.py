"""The last few tops of one quantity, and their times, from which the long run is judged."""

from kernels.methods import rk4
from kernels.phases import STEP, Phase, assign
from kernels.stepping.checks import FLOOR
from kernels.stepping.peaks import Ends, FixedStepPeak
from scenarios.language.expr import TIME, ZERO, Expr, every, larger, some, symbol, where

HEIGHTS = [symbol(f"@top {count}") for count in range(48)]  # the latest first
TIMES = [symbol(f"@top time {count}") for count in range(17)]
COUNT = symbol("@tops")
NAME = "@followed"

_RISING, _LAST = symbol("@rising"), symbol("@last height")  # at the end of the step before
_NOISE = 1e-9  # of the quantity: a turn or a drop this small is rounding
_LOWEST = 1e-8  # of the error floor. Far below that the infected sleep, and what is held is not their number.


def start() -> dict[Expr, Expr]:
    return dict.fromkeys([*HEIGHTS, *TIMES, COUNT, _RISING, _LAST], ZERO)


def is_within(ends: Ends) -> Expr:
    """A top at the very start of a step may have been counted at the end of the one before."""
    is_new = some([_RISING > 0, ends.first > -1e-3 * ends.last])
    return every([ends.first >= 0, ends.last < 0, ends.first - ends.last > _NOISE * ends.before, is_new])


def noted(ends: Ends, counts: Expr, within: Expr, inner: tuple[Expr, Expr], began: Expr) -> list[Phase]:
    """After a step that `counts`. `inner` is the height and time of a top `within` it.

    A top can also lie between two steps, where a change turns the quantity round or makes it jump.
    """
    has_dropped = some([ends.first < -_NOISE * ends.before, ends.before < (1 - 1e3 * _NOISE) * _LAST])
    has_leapt = every([_LAST > 0, ends.before > (1 + 1e3 * _NOISE) * _LAST])
    is_between = every([some([_RISING > 0, has_leapt]), has_dropped])
    is_top = every([counts, some([within, is_between]), ends.before > _LOWEST * FLOOR])
    height, time = where(within, inner[0], larger(ends.before, _LAST)), where(within, inner[1], began)
    pushed = dict(zip(HEIGHTS, [height, *HEIGHTS], strict=False)) | dict(zip(TIMES, [time, *TIMES], strict=False))
    memory = {_RISING: where(counts, ends.last > 0, _RISING), _LAST: where(counts, ends.after, _LAST)}
    return [assign("Note a top", pushed | {COUNT: COUNT + 1}, only=is_top > 0), assign("", memory)]


def after_rk4(followed: FixedStepPeak, length: Expr) -> list[Phase]:
    ends = Ends(followed.before, length * followed.slope_before, followed.after, length * followed.slope_after)
    x, top = rk4.top_of_cubic(ends.before, ends.after - ends.before, ends.first, ends.last)
    inner = where(x > 0, top, ends.before), TIME + where(x > 0, x, 0) * length
    return noted(ends, STEP > 0, is_within(ends), inner, TIME)
