"""Parts of the rates that could make a pulse between the two ends of a step, and leave no trace at either.

Far from such a pulse its terms are too small to shorten the step. What does show it coming is the operand of the
function that makes it, so that is followed as a series, and may only change by so much in one step.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

from kernels.methods.bernstein import greatest, least
from kernels.methods.recurrences import is_linear
from scenarios.language.expr import TIME, Expr, dependents, larger, number, where
from scenarios.language.operations import Trait, having

_STEEP = having(Trait.STEEP)
# A steep function's operand may change by this much, or by this share of itself, which closes in on 0 geometrically.
_CHANGE, _SHARE = 6, 0.75
_DIP = 1 / 16  # to which a denominator may fall, as a share of its start
_RISE = 16  # of the logarithm of a power: from below the usual tolerance to 1
_HIGH_POWER = 8  # a lower one cannot rise by that much while its base's series holds


@dataclass(frozen=True)
class PulseSource:
    expr: Expr
    may_hide_pulse: Callable[[Sequence[Expr]], Expr]  # given its control points over the step


def pulse_sources(roots: Iterable[Expr], states: Iterable[str]) -> list[PulseSource]:
    moving = dependents(roots, [*states, TIME.name])

    def can_dip(denominator: Expr) -> bool:
        """A sum of states cannot unless they do, and a steep function is seen to already."""
        parts = [node for node in dependents([denominator], [*states, TIME.name]) if not is_linear(node, moving)]
        return bool(parts) and not any(node.op in _STEEP for node in parts)

    sources = []
    for node in moving:
        if node.op in _STEEP or node.op == "atan":
            sources.append(PulseSource(node.args[0], _nears_zero))
        elif node.op == "div" and can_dip(node.args[1]):
            sources.append(PulseSource(node.args[1], _dips))
        elif node.op == "pow" and node.args[0] in moving:
            base, exponent = node.args
            if (exponent.op != "number" or exponent.value < 0) and can_dip(base):
                sources.append(PulseSource(base, _dips))
            if exponent not in moving and (exponent.op != "number" or exponent.value > _HIGH_POWER):
                sources.append(PulseSource(base, partial(_soars, exponent)))
    return sources


def is_sharp(exprs: Iterable[Expr], states: Collection[str]) -> bool:
    """Whether any can change abruptly with the states, and so at another time in each scenario."""
    return any(not each.expr.names.isdisjoint(states) for each in pulse_sources(exprs, states))


def _nears_zero(points: Sequence[Expr]) -> Expr:
    start = points[0]
    approach = where(start < 0, greatest(points) - start, start - least(points))
    return approach > larger(number(_CHANGE), _SHARE * abs(start))


def _dips(points: Sequence[Expr]) -> Expr:
    start = points[0]
    return where(start < 0, -greatest(points), least(points)) < _DIP * abs(start)


def _soars(exponent: Expr, points: Sequence[Expr]) -> Expr:
    """Above both ends. A rise to the end shows in the step's defect."""
    ends = larger(abs(points[0]), abs(points[-1]))
    return (larger(greatest(points), -least(points)) - ends) * exponent > _RISE * ends
