"""Choosing each point's own steps from the method's error estimate."""

import math

from kernels.ir.arithmetic import rough_power
from kernels.ir.statements import Assign, Values, assign
from kernels.ir.variables import DIFFICULTY, NOW, RETURN_CODE, STEP
from kernels.methods.contract import ARRIVAL, ERROR, AdaptiveStepper, SeriesStepper
from kernels.system import ReturnCode
from scenarios.language.expr import ONE, ZERO, Expr, every, larger, number, smaller, symbol, where

SETTINGS = tuple(map(symbol, ("@tolerance", "@end", "@most steps", "@patience")))
TOLERANCE, END, MOST_STEPS, _PATIENCE = SETTINGS
ACTIVE, ACCEPTED, PROPOSED = map(symbol, ("@active", "@accepted", "@proposed"))
N_STEPS = DIFFICULTY

_LAST_ERROR, _LANDS, _STIFFNESS = map(symbol, ("@last error", "@lands", "@stiffness"))
_FIRST_STEP = 1 / 256  # of the run. Too long a start costs a rejection or two; too short a one, many steps.
_FIRST_TRIAL = 1 / 8  # the same for a series, where too long a one costs nothing
_SAFETY, _SHRINK, _GROW = 0.85, 0.1, 3.0  # the usual bounds on a change of step (Hairer, Nørsett and Wanner, II.4)
_STIFF_AFTER = 15  # more steps limited by stability than not, as in Hairer and Wanner's codes
_STRETCH = 1.05  # a step this much longer than proposed is taken if that reaches an event or the end


def start(stepper: AdaptiveStepper) -> Values:
    first = _FIRST_TRIAL if isinstance(stepper, SeriesStepper) else _FIRST_STEP
    return {ACTIVE: 1, ACCEPTED: 1, PROPOSED: END * first, _LAST_ERROR: 0, _STIFFNESS: 0}


def aim(horizon: Expr, steps_per_time: Expr, limited: Expr) -> Assign:
    """Set the step and the time of its end, which is exactly the `horizon` if it gets there."""
    length = limited if steps_per_time is ZERO else smaller(limited, 1 / steps_per_time)
    lands = NOW + _STRETCH * length >= horizon
    arrival = where(lands, horizon, NOW + length)
    return assign("Aim", {STEP: arrival - NOW, ARRIVAL: arrival, _LANDS: lands})


def accept_or_reject(stepper: AdaptiveStepper, retry: Expr) -> Assign:
    """Also propose the next step. With `retry` below 1, this one is tried again at that share.

    The error goes as C hᵖ, so the step that would just pass is h / error^(1/p). An estimate can be small by accident,
    where its leading term changes sign, so the step grows only as far as the estimate before it also allows.
    """
    passes = ERROR <= 1  # which NaN does not
    accepted = every([ACTIVE > 0, passes, retry >= 1])
    failed = where(math.inf > ERROR, ERROR, 1e300)
    if isinstance(stepper, SeriesStepper):  # its terms choose the next step, and the proposal is only a bound
        factor, expected = where(passes, _GROW, _factor(stepper, failed)), stepper.longest_step
    else:
        factor, expected = _factor(stepper, where(passes, larger(ERROR, _LAST_ERROR), failed)), PROPOSED
    length = STEP * where(retry < 1, smaller(factor, retry), factor)
    length = where(every([accepted, _LANDS > 0]), larger(length, PROPOSED), length)  # a short landing says little
    stiffness = larger(ZERO, _STIFFNESS + where(accepted, where(stepper.is_stability_limited, 1, -1), 0))
    values = {ACCEPTED: accepted, PROPOSED: length, _LAST_ERROR: where(passes, ERROR, 1), _STIFFNESS: stiffness}
    # A point that has ended goes through the motions until its lane is refilled, and must report nothing more.
    report = {N_STEPS: N_STEPS + ACTIVE, RETURN_CODE: where(ACTIVE > 0, _return_code(length, expected), RETURN_CODE)}
    return assign("Accept the step or not", values | report)


def _factor(stepper: AdaptiveStepper, error: Expr) -> Expr:
    ideal = _SAFETY * rough_power(error, -0.5 / stepper.error_order)
    return smaller(number(_GROW), larger(number(_SHRINK), ideal))


def _return_code(next_step: Expr, usual_step: Expr) -> Expr:
    # Time no longer moves at a step of a few roundings. That happens only where the solution or its slope blows up.
    is_stuck = next_step < larger(1e-15 * NOW, 1e-30 * END)
    is_stiff, is_exhausted = _STIFFNESS > _STIFF_AFTER, N_STEPS >= MOST_STEPS
    gives_up = where(is_exhausted, ONE, every([is_stiff, _PATIENCE * usual_step < END - NOW]))
    reason = where(is_stiff, ReturnCode.STIFF, ReturnCode.EXHAUSTED)
    return where(is_stuck, ReturnCode.STUCK, where(gives_up, reason, 0))
