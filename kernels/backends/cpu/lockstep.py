"""The driver for a shared schedule: tiles outside, time steps next, and the lanes of a tile innermost."""

import dataclasses

import numpy as np

from kernels.backends.cpu.tile import FIRST, IN_ORDER, LANES, ROW, SWEPT, WIDTH, each_tile, lanes_if_looped
from kernels.backends.driver import COUNT, SERIES, SUMMARIES, Declared, Driver
from kernels.ir.arithmetic import equal, modulo
from kernels.ir.program import INDEX, INTEGER_ARGUMENT, Program, array_argument, own_array
from kernels.ir.statements import (
    LANE,
    Array,
    CopyLanes,
    EachLane,
    If,
    Save,
    Statement,
    While,
    assign,
    count_of,
    for_range,
    rewritten,
)
from kernels.ir.variables import STOP, STOP_COUNT
from kernels.system import System
from kernels.transforms.lanes import find_shared
from scenarios.language.expr import number, smaller, some, symbol

HELD = Array("held")  # an argument: stops are held back and written together, so that each point's go out in long runs
_SAVED, _SUMMARY = Array("saved"), Array("summary")
_SLOT, _EARLIER = symbol("@slot"), symbol("@earlier")
HELD_STOPS = symbol("@held stops")


def _held_lanes(system: System) -> int:
    return lanes_if_looped(system) if system.sizes else LANES + 8  # an odd number of cache lines spreads over the sets


def held_for(system: System, series: np.ndarray) -> np.ndarray:
    """Room for about 2 MB of a tile's stops, which the second cache can hold."""
    rows, _, stops = series.shape
    return np.empty((rows, min(stops, 8 + 3000 // (rows + 1)), _held_lanes(system)), series.dtype)


def lockstep(system: System) -> Program:
    driver = Driver(system, is_tiled=True)
    loop, summaries, saved = driver.loop, driver.step.summaries, system.series_rows
    lanes = lanes_if_looped(system) if system.sizes else LANES
    point = FIRST + smaller(LANE, WIDTH - 1)  # the last tile is filled up with its last point
    load = assign("", {symbol(name): SWEPT[row, point] for row, name in enumerate(system.swept)})
    body = rewritten(loop.body, lambda each: _save(each) if isinstance(each, Save) else [each])
    tile = each_tile(
        *([EachLane(number(lanes), [load])] if system.swept else []),
        *loop.start,
        While("", loop.running, body),
        *loop.finish,
        assign("Sum up", {_SUMMARY[row]: value for row, value in zip(system.summary_places, summaries, strict=True)}),
        for_range(ROW, 0, system.summary_rows, CopyLanes(SUMMARIES[ROW, FIRST], _SUMMARY[ROW])),
        lanes=lanes,
    )
    declared: Declared = {
        SWEPT: array_argument(0, COUNT),
        SERIES: array_argument(0, COUNT, STOP_COUNT, type=driver.precision),
        SUMMARIES: array_argument(0, COUNT),
        HELD: array_argument(0, HELD_STOPS, _held_lanes(system), type=driver.precision),
        HELD_STOPS: INTEGER_ARGUMENT,
        _SAVED: own_array(max(saved, 1), driver.precision),
        _SUMMARY: own_array(system.summary_rows),
        _SLOT: INDEX,
        **IN_ORDER,
    }
    program = dataclasses.replace(driver.program([*driver.prologue, tile], declared), lanes=lanes)
    # A state that no swept parameter reaches could be shared, but would split the loops of every stage in two.
    return find_shared(program, [*system.swept, *system.rates, *system.integrals])


def _save(save: Save) -> list[Statement]:
    rows = sum(map(count_of, save.rows))
    copy = assign("", {SERIES[ROW, FIRST + LANE, STOP - _SLOT + _EARLIER]: HELD[ROW, _EARLIER, LANE]})
    write_out = for_range(ROW, 0, rows, EachLane(WIDTH, [for_range(_EARLIER, 0, _SLOT + 1, copy)]))
    return [
        assign(
            "Save",
            {
                _SLOT: modulo(STOP, HELD_STOPS),
                **{_SAVED[row]: x for row, x in zip(save.rows, save.values, strict=True)},
            },
        ),
        for_range(ROW, 0, rows, CopyLanes(HELD[ROW, _SLOT, 0], _SAVED[ROW])),
        If("", some([equal(_SLOT + 1, HELD_STOPS), equal(STOP + 1, STOP_COUNT)]), [write_out]),
    ]
