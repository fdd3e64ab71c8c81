"""Switches on `t`, rewritten so that they flip only at times known ahead.

They become expressions of `SINCE`, the time of the latest event that a scenario has passed. It is constant between
events, so an integrator that stops at each event never steps across a jump.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from scenarios.language.algebra import gradients
from scenarios.language.expr import TIME, ZERO, Expr, floor, replace, symbol, walk, where
from scenarios.language.operations import JUMPS, KINKS

SINCE = symbol("@since")

_PLACES = 1e9  # nine decimals: more than anyone types


@dataclass(frozen=True)
class TimedSwitches:
    exprs: dict[str, Expr]
    events: tuple[Expr, ...]  # one that repeats is an expression of SINCE, and gives its next time
    repeats: bool
    hidden_switch: bool  # a switch on t whose time has no formula


def as_typed(time: Expr) -> Expr:
    """The short decimal that a time is within rounding of, if any. The third of 0.1 then meets the saved time 0.3."""
    decimal = floor(time * _PLACES + 0.5) / _PLACES
    return where(abs(decimal - time) <= 1e-15 * abs(time), decimal, time)


def with_event_times(
    exprs: Mapping[str, Expr], states: Collection[str], repeating: bool = True, is_instant: Expr = ZERO
) -> TimedSwitches:
    """Each switch has the value that it takes just after SINCE or, where `is_instant` holds, at that very time.

    Without `repeating`, `floor` and `%` of the time are left as they are.
    """
    events = []
    swaps: dict[Expr, Expr] = {}
    hidden = repeats = False
    for node in walk(exprs.values()):
        if node.op not in JUMPS | KINKS or TIME.name not in node.names or not node.names.isdisjoint(states):
            continue
        [gap] = replace([node.args[1] - node.args[0] if len(node.args) == 2 else node.args[0]], swaps)
        if TIME.name not in gap.names:  # it is made of switches that are dealt with already
            continue
        slope = gradients([gap], [TIME.name])[0].get(TIME.name, ZERO)
        smooth = all(part.op in ("add", "sub", "mul", "div", "neg") for part in walk([gap]) if _moves(part))
        is_linear = smooth and slope is not ZERO and TIME.name not in slope.names
        if node.op == "eq" or not is_linear or (node.op == "floor" and not repeating):
            hidden |= node.op not in KINKS
            continue
        [start] = replace([gap], {TIME: ZERO})
        if node.op == "floor":
            swaps[node], following = _staircase(start, slope)
            events.append(following)
            repeats = True
            continue
        events.append(crossing := -start / slope)
        if node.op not in KINKS:
            always = replace([node], swaps | {TIME: ZERO})[0]
            turned_on, still_on = crossing <= SINCE, crossing > SINCE
            if node.op == "lt":
                turned_on = where(is_instant, crossing < SINCE, turned_on)
            else:
                still_on = where(is_instant, crossing >= SINCE, still_on)
            swaps[node] = where(slope > 0, turned_on, where(slope < 0, still_on, always))
    rewritten = dict(zip(exprs, replace(exprs.values(), swaps), strict=True))
    return TimedSwitches(rewritten, tuple(dict.fromkeys(events)), repeats, hidden)


def _moves(node: Expr) -> bool:
    return TIME.name in node.names and node is not TIME


def _staircase(start: Expr, slope: Expr) -> tuple[Expr, Expr]:
    """floor(start + slope t) just after SINCE, and the time of its next step.

    Whether a step has been passed is judged by its time as that is computed for the event, so rounding cannot disagree.
    """

    def time_of(whole: Expr) -> Expr:
        return as_typed((whole - start) / slope)

    nearest = floor(start + slope * SINCE + 0.5)
    is_passed = time_of(nearest) <= SINCE
    value = where(slope > 0, nearest - 1 + is_passed, where(slope < 0, nearest - is_passed, floor(start)))
    return value, time_of(value + (slope > 0))
