"""Choosing each set's own steps from the method's error estimate."""

import math

from kernels.methods.embedded import ERROR, Embedded
from kernels.phases import NOW, STEP, Phase, assign, rough_power
from kernels.stepping.checks import ROUGHNESS, TROUBLE
from kernels.system import Trouble
from scenarios.language.expr import ONE, ZERO, Expr, every, larger, number, smaller, symbol, where

SETTINGS = tuple(map(symbol, ("@tolerance", "@end", "@most steps", "@patience")))
TOLERANCE, END, _MOST_STEPS, _PATIENCE = SETTINGS
ACTIVE, ACCEPTED, ARRIVAL = map(symbol, ("@active", "@accepted", "@arrival"))
ATTEMPTS = ROUGHNESS  # what a set reports of its effort is the number of steps that it tried
_PROPOSED, _LAST_ERROR, _LANDS, _STRAIN = map(symbol, ("@proposed", "@last error", "@lands", "@strain"))

_FIRST_STEP = 1 / 256  # of the run. Too long a start costs a rejection or two; too short a one, many steps.
_SAFETY, _SHRINK, _GROW = 0.85, 0.1, 3.0
_STIFF_AFTER = 15  # more strained steps than easy ones
_STRETCH = 1.05  # a step this much longer than proposed is taken if that reaches an event or the end


def start() -> dict[Expr, Expr]:
    return {NOW: ZERO, ACTIVE: ONE, _PROPOSED: END * _FIRST_STEP, _LAST_ERROR: ZERO, _STRAIN: ZERO}


def aim(horizon: Expr, steps_per_time: Expr, limited: Expr) -> Phase:
    """Set the step and the time of its end, which is exactly the `horizon` if it gets there."""
    length = limited if steps_per_time is ZERO else smaller(limited, 1 / steps_per_time)
    lands = NOW + _STRETCH * length >= horizon
    arrival = where(lands, horizon, NOW + length)
    return assign("Aim", {STEP: arrival - NOW, ARRIVAL: arrival, _LANDS: lands})


def proposed() -> Expr:
    return _PROPOSED


def judge(method: Embedded, retry: Expr) -> Phase:
    """Accept the step or not, and propose the next. With `retry` below 1, it is tried again at that share.

    The error goes as C hᵖ, so the step that would just pass is h / error^(1/p). An estimate can be small by accident,
    where its leading term changes sign, so the step grows only as far as the estimate before it also allows.
    """
    passes = ERROR <= 1  # which NaN does not
    accepted = every([ACTIVE > 0, passes, retry >= 1])
    trusted = where(passes, larger(ERROR, _LAST_ERROR), where(math.inf > ERROR, ERROR, 1e300))
    ideal = _SAFETY * rough_power(trusted, -0.5 / method.error_order)
    factor = smaller(number(_GROW), larger(number(_SHRINK), ideal))
    length = STEP * where(retry < 1, smaller(factor, retry), factor)
    length = where(every([accepted, _LANDS > 0]), larger(length, _PROPOSED), length)  # a short landing says little
    strain = larger(ZERO, _STRAIN + where(accepted, where(method.is_strained, 1, -1), 0))
    values = {ACCEPTED: accepted, _PROPOSED: length, _LAST_ERROR: where(passes, ERROR, 1), _STRAIN: strain}
    # A set that has ended goes through the motions until its lane is refilled, and must report nothing more.
    report = {ATTEMPTS: ATTEMPTS + ACTIVE, TROUBLE: where(ACTIVE > 0, _trouble(length), TROUBLE)}
    return assign("Accept the step or not", values | report)


def _trouble(next_step: Expr) -> Expr:
    # Time no longer moves at a step of a few roundings. That happens only where the solution or its slope is lost.
    is_stuck = next_step < larger(1e-15 * NOW, 1e-30 * END)
    is_stiff, is_exhausted = _STRAIN > _STIFF_AFTER, ATTEMPTS >= _MOST_STEPS
    gives_up = where(is_exhausted, ONE, every([is_stiff, END - NOW > _PATIENCE * _PROPOSED]))
    return where(is_stuck, Trouble.STUCK, where(gives_up, where(is_stiff, Trouble.STIFF, Trouble.EXHAUSTED), 0))
