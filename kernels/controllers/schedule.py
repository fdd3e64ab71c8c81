"""The loop over time on a shared schedule: so many equal steps to each stop, cut into pieces at each point's events."""

import math

from kernels.controllers.contract import Step, TimeLoop
from kernels.events.switches import CROSSED
from kernels.ir.arithmetic import equal, modulo
from kernels.ir.program import INDEX, INTEGER_ARGUMENT, Type, Variable, array_argument
from kernels.ir.statements import (
    Array,
    Barrier,
    If,
    Reduce,
    Statement,
    While,
    assign,
    for_range,
    stages_of,
    substituted,
)
from kernels.ir.variables import DIFFICULTY, NEXT_EVENT, NOW, RETURN_CODE, STEP, STOP, STOP_COUNT, STOPS
from kernels.system import ReturnCode, System
from scenarios import limits
from scenarios.language.expr import ONE, TIME, Expr, every, names_in, smaller, some, symbol, where
from scenarios.model.event_times import SINCE

STEPS, PARTS = Array("steps"), symbol("@parts")  # arguments: those of a `Schedule`, with a last entry of 0 steps
ESTIMATED = symbol("@estimated")  # an argument: the number of first steps that all estimate their error
ERROR_DUE, UNDERFLOW_DUE = symbol("@error due"), symbol("@underflow due")

# An estimate of the error costs a quarter of a step. The first few have one each, since a start is often abrupt.
_ESTIMATE_EVERY, FIRST_ESTIMATES = 8, 4
_UNDERFLOW_EVERY = 32  # growing back from a trough that matters takes many more steps than this
_GIVE_UP_EVERY = 256  # a look at whether any point of the tile is still finite
_MOST_EVENTS = 4 * limits.REPEATS  # a repeat can begin and end, and a run can have several

# The stretch since the last stop: its start, its steps, those done, and their length.
_LAST_STOP, _COUNT, _DONE, _LENGTH = map(symbol, ("@last stop", "@count", "@done", "@length"))
TAKEN, _PIECES, _ALL_FAILED, _EVENTS = map(symbol, ("@taken", "@pieces", "@all failed", "@events"))
_FROM, _TO, _IS_DUE = map(symbol, ("@from", "@to", "@is due"))  # of the step in hand
_PART, _PIECE_START, _SLOWEST, _EARLIEST, _IS_CLEAR = map(
    symbol, ("@part", "@piece start", "@slowest", "@earliest event", "@is clear")
)


def on_schedule(system: System, step: Step, is_tiled: bool, cuts_steps: bool) -> TimeLoop:
    """A turn of the loop is one step, and what is due at a stop if that has been reached."""
    declared: dict[Expr | Array, Variable] = {STEPS: array_argument(0, type=Type.INTEGER), PARTS: INTEGER_ARGUMENT}
    declared[ESTIMATED] = INTEGER_ARGUMENT
    declared |= dict.fromkeys([STOP, _COUNT, _DONE, TAKEN, _PIECES], INDEX)
    counters = dict.fromkeys([STOP, _COUNT, _DONE, TAKEN, _PIECES, _LAST_STOP, _ALL_FAILED], 0)
    start = [assign("", counters | ({_EVENTS: 0} if system.repeats else {})), *step.start, *step.restart, *step.observe]
    if not system.has_events:
        take_step = [assign("", {TIME: _FROM, STEP: _LENGTH, ERROR_DUE: _IS_DUE}), *step.step]
    elif is_tiled and not (cuts_steps or system.shares_events or system.delays):
        take_step, renamed = _together_if_clear(system, step)
        start.append(Reduce(_EARLIEST, "least", NEXT_EVENT))
        declared |= {new: Variable(Type(system.precision)) for old, new in renamed.items() if old.name in step.narrow}
    else:
        pieces = _to_next_event(step, _parts(system), cuts_steps, can_idle=is_tiled and not system.shares_events)
        take_step = _until_all_arrive([*pieces, _event(system, step)])

    is_due = some([TAKEN < ESTIMATED, equal(modulo(TAKEN, _ESTIMATE_EVERY), 0)])
    next_step = {_FROM: _LAST_STOP + _DONE * _LENGTH, _IS_DUE: is_due, _DONE: _DONE + 1, TAKEN: TAKEN + 1}
    next_step[UNDERFLOW_DUE] = equal(modulo(TAKEN, _UNDERFLOW_EVERY), 0)
    give_up = Reduce(_ALL_FAILED, "least", where(DIFFICULTY >= 0, 0, 1))
    has_steps_left = every([_DONE < _COUNT, _ALL_FAILED <= 0])
    one_step = [assign("", next_step), *take_step, If("", equal(modulo(TAKEN, _GIVE_UP_EVERY), 0), [give_up])]
    body: list[Statement] = [If("Take a step", has_steps_left, one_step)]
    body.append(If("Reach a stop", has_steps_left <= 0, _reach_stop(system, step)))
    return TimeLoop(start, STOP < STOP_COUNT, body, step.finish, _PIECES if system.has_events else TAKEN, (), declared)


def _parts(system: System) -> Expr:
    """With events each piece of a step is taken in parts. Otherwise there are simply more steps.

    That goes for delays too, whose pieces reach back over only a few parts, and so would shrink without end.
    """
    return PARTS if system.has_events and not system.delays else ONE


def _reach_stop(system: System, step: Step) -> list[Statement]:
    count = STEPS[STOP + 1] * PARTS if _parts(system) is ONE else STEPS[STOP + 1]
    stretch = {_LAST_STOP: STOPS[STOP], _LENGTH: (STOPS[STOP + 1] - STOPS[STOP]) / count, _COUNT: count}
    arrive = [] if system.has_events else [assign("", {NOW: STOPS[STOP]})]
    return [*arrive, *step.at_stop, assign("", {**stretch, _DONE: 0, STOP: STOP + 1})]


def _until_all_arrive(body: list[Statement]) -> list[Statement]:
    end = where(equal(_DONE, _COUNT), STOPS[STOP], _LAST_STOP + _DONE * _LENGTH)
    return [assign("", {_TO: end, _SLOWEST: -math.inf}), While("", _SLOWEST < _TO, body)]


def _to_next_event(step: Step, parts: Expr, cuts_steps: bool, can_idle: bool) -> list[Statement]:
    """Each point goes as far as its next event or the end of the step. Those that are there already stand still."""
    target = smaller(NEXT_EVENT, _TO)
    is_uncut = equal(NOW, _FROM) * equal(target, _TO)
    # Where a step is cut, its error is estimated: before an event that was known ahead, or after a trigger.
    is_cut = -math.inf < _SLOWEST if cuts_steps else target < _TO
    aim = {_PIECE_START: NOW, STEP: where(is_uncut, _LENGTH, target - NOW) / parts, NOW: target}
    aim |= {ERROR_DUE: some([_IS_DUE, is_cut]), _PIECES: _PIECES + parts}
    part: list[Statement] = [assign("", {TIME: _PIECE_START + _PART * STEP})]
    for count, stage in enumerate(stages_of(step.step)):
        part += [Barrier()] if count else []
        part += [If("", STEP > 0, stage, is_shortcut=True)] if can_idle or cuts_steps else stage
    if cuts_steps:
        part.append(assign("", {STEP: where(CROSSED, 0, STEP)}))  # the other parts are not taken
    return [assign("Aim at the next event", aim), for_range(_PART, 0, parts, *part), Reduce(_SLOWEST, "least", NOW)]


def _together_if_clear(system: System, step: Step) -> tuple[list[Statement], dict[Expr, Expr]]:
    """A second copy of the step, for when no point has an event within it. The tile then shares its time and forcing.

    Also the variables that the copy has of its own.
    """
    own = {each: symbol(f"{each.name} of all") for each in (TIME, STEP, ERROR_DUE, *step.forcing)}
    together = [assign("", {TIME: _FROM, STEP: _LENGTH, ERROR_DUE: _IS_DUE}), *step.step]
    together = [*substituted(together, own), assign("", {NOW: _TO}), assign("", {_SLOWEST: _TO})]
    body: list[Statement] = [
        assign("", {_IS_CLEAR: every([-math.inf >= _SLOWEST, _EARLIEST >= _TO, equal(PARTS, 1)])}),
        If("No point has an event within the step", _IS_CLEAR > 0, together),
        If("", _IS_CLEAR <= 0, _to_next_event(step, PARTS, cuts_steps=False, can_idle=True)),
        If("", _EARLIEST <= _TO, [_event(system, step), Reduce(_EARLIEST, "least", NEXT_EVENT)]),
    ]
    return _until_all_arrive(body), own


def has_only_kinks(system: System) -> bool:
    """Inputs have an event in nearly every step. Where no quantity can jump at one, outputs need not be shown it."""
    can_jump = system.rules or system.delays or SINCE.name in names_in(system.peaks.values())
    return bool(system.tables) and not can_jump


def _event(system: System, step: Step) -> Statement:
    observe = [] if has_only_kinks(system) else step.observe
    body = [*observe, *step.restart, *observe]
    if system.repeats:  # they could come without end, so a point that has had too many is given no more
        is_over = _EVENTS > _MOST_EVENTS
        verdict = {RETURN_CODE: where(is_over, ReturnCode.EXHAUSTED, RETURN_CODE)}
        body.append(assign("", {_EVENTS: _EVENTS + 1, NEXT_EVENT: where(is_over, math.inf, NEXT_EVENT), **verdict}))
    return If("An event has come", NEXT_EVENT <= NOW, body)
