"""The driver for points that each have their own time. A lane takes the next point when its own has ended."""

import dataclasses
import itertools

from kernels.backends.cpu.machine import register_bytes
from kernels.backends.cpu.tile import POINT, ROW, SWEPT, WIDTH, lanes_if_looped
from kernels.backends.driver import COUNT, SERIES, SUMMARIES, Declared, Driver
from kernels.ir.arithmetic import equal
from kernels.ir.program import INDEX, Home, Program, Type, Variable, array_argument, own_array
from kernels.ir.statements import (
    Array,
    Assign,
    EachLane,
    If,
    Reduce,
    Statement,
    While,
    assign,
    for_range,
    nested,
    read_by,
    written_by,
)
from kernels.ir.variables import STOP_COUNT
from kernels.system import System
from kernels.transforms.lanes import with_barriers
from scenarios.language.expr import Expr, every, number, smaller, some, symbol, walk

_SUMMARY = Array("summary")
_HAS_POINT, _IS_FRESH = symbol("@has point"), symbol("@is fresh")
_HANDED_OUT, _OCCUPIED, _BUSY, _WASTED = map(symbol, ("@handed out", "@occupied", "@busy", "@wasted"))
_CACHE_BYTES = 28_000  # of the fastest cache, for the arrays of a step
_MOST_LANES = 32  # more would stand idle for longer at the end of a block


def refilled(system: System) -> Program:
    driver = Driver(system, is_tiled=True)
    loop, summaries = driver.loop, driver.step.summaries
    lanes, rows = lanes_if_looped(system) if system.sizes else _lanes(driver), system.summary_rows
    has_ended = every([_HAS_POINT > 0, 1 - loop.running])
    sum_up = assign(
        "Sum up", {_SUMMARY[row]: value for row, value in zip(system.summary_places, summaries, strict=True)}
    )
    hand_in = [for_range(ROW, 0, rows, assign("", {SUMMARIES[ROW, POINT]: _SUMMARY[ROW]}))]
    take_next = {symbol(name): SWEPT[row, _HANDED_OUT] for row, name in enumerate(system.swept)}
    take_next |= {POINT: _HANDED_OUT, _HANDED_OUT: _HANDED_OUT + 1, _HAS_POINT: number(1), _IS_FRESH: number(1)}
    exchange: list[Statement] = [
        If("", has_ended, [*hand_in, assign("", {_HAS_POINT: 0})]),
        If("Take the next point", every([_HAS_POINT <= 0, _HANDED_OUT < COUNT]), [assign("", take_next)]),
    ]
    count_busy = Reduce(_BUSY, "sum", loop.running)
    # Refilling costs about as much as a step of the tile, so it waits until idle lanes have wasted that much.
    is_worth_going_on = every([_BUSY > 0, some([lanes > _WASTED, equal(_HANDED_OUT, COUNT)])])
    steps = [*with_barriers(loop.body), count_busy, assign("", {_WASTED: _WASTED + (WIDTH - _BUSY)})]
    one_round: list[Statement] = [
        If("", has_ended, [*loop.finish, sum_up]),
        EachLane(WIDTH, exchange),
        If("", _IS_FRESH > 0, [*loop.start, assign("", {_IS_FRESH: 0})]),
        Reduce(_OCCUPIED, "sum", _HAS_POINT),
        assign("", {_BUSY: _OCCUPIED, _WASTED: 0}),
        While("", is_worth_going_on, steps),
    ]
    begin = assign("", {WIDTH: smaller(number(lanes), COUNT), _HANDED_OUT: 0, _OCCUPIED: 1})
    declared: Declared = {
        SWEPT: array_argument(0, COUNT),
        SERIES: array_argument(0, COUNT, STOP_COUNT),
        SUMMARIES: array_argument(0, COUNT),
        _SUMMARY: own_array(rows),
        POINT: Variable(Type.INTEGER),
        **dict.fromkeys([WIDTH, _HANDED_OUT], INDEX),
        **dict.fromkeys([_OCCUPIED, _BUSY, _WASTED], Variable(home=Home.TILE)),
    }
    program = driver.program([*driver.prologue, begin, While("", _OCCUPIED > 0, one_round)], declared)
    prologue = itertools.takewhile(lambda each: isinstance(each, Assign), program.body)
    constants = [target.name for each in prologue for target in written_by(each)]
    return dataclasses.replace(program.with_home(Home.TILE, constants), lanes=lanes)


def _lanes(driver: Driver) -> int:
    """As many as keep a step's arrays in the fastest cache, but enough vectors in flight to hide their latency."""
    always = [each for each in driver.loop.body if not isinstance(each, If)]
    exprs: list[Expr] = [x for each in nested(always) for x in (*read_by(each), *written_by(each))]
    arrays = {node.args[0] for node in walk(exprs) if node.op == "element"}
    states, width = driver.system.state_count, register_bytes() // 8
    fitting = _CACHE_BYTES // (8 * (len(arrays) * states + 16))  # and some single variables
    return min(_MOST_LANES, max(2 * width, fitting // width * width))
