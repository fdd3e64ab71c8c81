"""A tile is the points that one thread has in hand, one in each lane."""

from kernels.backends.cpu.machine import register_bytes
from kernels.backends.driver import COUNT, Declared
from kernels.ir.arithmetic import quotient
from kernels.ir.program import INDEX
from kernels.ir.statements import Array, Statement, assign, for_range
from kernels.methods import BINOMIAL
from kernels.system import System
from scenarios.language.expr import number, smaller, symbol

LANES = 64  # the most: enough to spread the cost of what they share, and few enough for the fastest cache
ACROSS_FROM = 320  # states, from which the terms of a vector of points crowd the second cache
WIDTH = symbol("@width")  # the lanes in use
FIRST = symbol("@first")  # the point in the first lane, where they take the points in order
POINT = symbol("@point")  # a lane's own, where they do not
SWEPT = Array("swept")  # an argument, with a row for each swept parameter and a column for each point
ROW = symbol("@row")

IN_ORDER: Declared = {WIDTH: INDEX, FIRST: INDEX}  # for `each_tile`
_TILE = symbol("@tile number")


def lanes_if_looped(system: System) -> int:
    """One vector of points, since the loops over entries keep the processor busy. With 1, the lanes go across those."""
    is_single = system.precision == "float32"
    is_drawn_in_turn = system.method is BINOMIAL  # one flow after another
    goes_across = system.state_count >= ACROSS_FROM and not is_single and not is_drawn_in_turn
    return 1 if goes_across else register_bytes() // (4 if is_single else 8)


def each_tile(*body: Statement, lanes: int = LANES) -> Statement:
    bounds = assign("", {FIRST: _TILE * lanes, WIDTH: smaller(number(lanes), COUNT - _TILE * lanes)})
    return for_range(_TILE, 0, quotient(COUNT + (lanes - 1), lanes), bounds, *body)
