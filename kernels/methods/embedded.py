"""What a method that estimates its own error offers, and the slots through which it is used."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from kernels.phases import NOW, SOURCE, STEP, TARGET, Call, Hoisting, Phase, Statement, Vector, assign, fma
from scenarios.language.expr import TIME, ZERO, Expr, names_in, replace, symbol

# A step goes from (NOW, STATE), where the rates are SLOPE, to (NOW + STEP, NEXT), where they are NEXT_SLOPE.
STATE, SLOPE, NEXT, NEXT_SLOPE = map(Vector, ("y", "k1", "y_next", "k_next"))
INPUT = Vector("y_stage")
WEIGHT = Vector("weight")  # 1 over the error that each state may have
ERROR = symbol("@error")  # the squared norm of the weighted error: at most 1 in a step that is good enough


@dataclass(frozen=True)
class Embedded:
    error_order: int  # the estimate shrinks as this power of the step
    routines: Mapping[str, Phase]
    attempt: list[Statement]  # gives NEXT and NEXT_SLOPE
    estimate: list[Statement]  # gives ERROR, from WEIGHT
    dense: list[Statement]  # readies `interpolant`, and adds its error to ERROR
    interpolant: Callable[[int, Expr], Expr]  # a state, by its place, at a share of the step
    first_slope: Vector  # of the interpolant, ready after `attempt`
    last_slope: Vector
    is_strained: Expr = ZERO  # after `estimate`: a fast rate, and not the solution, is what limits the step


def add_to_error(gap: Expr) -> Phase:
    """Count an error in each state."""
    weighted = gap * WEIGHT.each
    return assign("", {ERROR: fma(weighted, weighted, ERROR)}, each=True)


class Rates:
    """The right-hand side as a routine, which is compiled once however many stages call it.

    Its parts that depend on time but on no state are clocks, which are set before each call.
    """

    def __init__(self, rates: Mapping[str, Expr]) -> None:
        self.is_timed = TIME.name in names_in(rates.values())
        slopes = replace(rates.values(), SOURCE.of(rates))
        routine = Phase("", [(TARGET.at(place).name, slope) for place, slope in enumerate(slopes)])
        moving = {entry.name for entry in SOURCE.of(rates).values()}
        clocks = Hoisting([routine], "clock", lambda node: TIME.name in node.names and node.names.isdisjoint(moving))
        self.routine, self._clocks = clocks.cut(routine), clocks.assignments

    def _readings(self, share: float) -> dict[Expr, Expr]:
        values = replace([expr for _, expr in self._clocks], {TIME: fma(share, STEP, NOW)})
        return {symbol(f"{slot} at {share:.4f}"): value for (slot, _), value in zip(self._clocks, values, strict=True)}

    def ahead(self, shares: Iterable[float]) -> Phase:
        """Read the clocks at several shares of the step. Together they overlap; within the stages each would wait."""
        return assign("The forcing at each stage", {k: x for share in shares for k, x in self._readings(share).items()})

    def at(self, share: float, source: Vector, target: Vector) -> list[Statement]:
        """Evaluate the rates at a share of the step, which `ahead` has been given."""
        clocks = zip(self._clocks, self._readings(share), strict=True)
        return [Phase("", [(slot, reading) for (slot, _), reading in clocks]), Call("rates", source, target)]
