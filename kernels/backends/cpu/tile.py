"""A tile is the points that one thread has in hand, one in each lane."""

from kernels.backends.driver import COUNT, Declared
from kernels.ir.arithmetic import quotient
from kernels.ir.program import INDEX
from kernels.ir.statements import Array, Statement, assign, for_range
from scenarios.language.expr import number, smaller, symbol

LANES = 64  # the most: enough to spread the cost of what they share, and few enough for the fastest cache
WIDTH = symbol("@width")  # the lanes in use
FIRST = symbol("@first")  # the point in the first lane, where they take the points in order
POINT = symbol("@point")  # a lane's own, where they do not
SWEPT = Array("swept")  # an argument, with a row for each swept parameter and a column for each point
ROW = symbol("@row")

IN_ORDER: Declared = {WIDTH: INDEX, FIRST: INDEX}  # for `each_tile`
_TILE = symbol("@tile number")


def each_tile(*body: Statement) -> Statement:
    bounds = assign("", {FIRST: _TILE * LANES, WIDTH: smaller(number(LANES), COUNT - _TILE * LANES)})
    return for_range(_TILE, 0, quotient(COUNT + (LANES - 1), LANES), bounds, *body)
