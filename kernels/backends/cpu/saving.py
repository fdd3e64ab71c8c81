"""Saving from an interpolant: for each lane in turn, a whole vector of its stops at once.

Lanes have very different numbers of stops in a step. This way none waits, and each writes in long runs.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from llvmlite import ir as llvm

from kernels.backends.arrays import Arrays
from kernels.backends.cpu.tile import POINT
from kernels.backends.driver import SERIES, STOPS_PADDING
from kernels.backends.values import BOOLEAN, DOUBLE, INTEGER, Value, call, spread, vector_of
from kernels.ir.statements import LANE, SaveUntil, count_of
from kernels.ir.variables import SAVED_TIME, STOP, STOP_TIME, STOPS

_WORD = llvm.IntType(32)
# The coefficients of so many series do not fit the fastest cache, so each that is fetched is made to serve more stops.
_MANY_SERIES, _WIDE = 32, STOPS_PADDING
_AHEAD = 16  # numbers: two cache lines
_FOR_WRITING = (1, 2, 1)  # llvm.prefetch: a write, into the second cache, of data


def save_until(tile: Any, statement: SaveUntil) -> None:
    """`tile` is the lowering in hand, within a mask unless it has only one lane."""
    is_wide = statement.expects_many and sum(map(count_of, statement.rows)) >= _MANY_SERIES
    builder, width = tile.builder, _WIDE if is_wide else tile.layout.width
    lanes, tile.is_saving = nullcontext(INTEGER(0)) if tile.is_single else _each_true(tile, tile.mask), True
    with lanes as place, tile.one_lane(builder.add(tile.indices[LANE.name], place)):
        top = tile.begin_loop()
        until, first = tile.cast(tile.evaluator(DOUBLE)(statement.until), DOUBLE), tile.integer(STOP)
        times = builder.load(tile.address(STOPS.name, [first]), align=8, typ=vector_of(DOUBLE, width))
        are_due = builder.fcmp_ordered("<", times, spread(builder, until, width))
        has_room = builder.fcmp_ordered("<", builder.extract_element(times, _WORD(width - 1)), DOUBLE(math.inf))
        tile.indices[SAVED_TIME.name], point = times, tile.integer(POINT)
        for row, value in _values(tile, statement):
            vector = spread(builder, tile.cast(value, DOUBLE), width)
            _write(builder, vector, tile.address(SERIES.name, [row, point, first]), has_room, are_due)
        following = builder.add(first, call(builder, "llvm.ctpop.i64", INTEGER, _as_bits(builder, are_due)))
        time = tile.load(STOPS.name, [following])
        tile.store(STOP.name, [], following)
        tile.store(STOP_TIME.name, [], time)
        with builder.if_then(builder.fcmp_ordered("<", time, until)):
            builder.branch(top)
    tile.is_saving = False


def _values(tile: Any, statement: SaveUntil) -> Iterator[tuple[Value, Value]]:
    """Each row with its value. An array gives the body of a loop."""
    evaluate, arrays = tile.evaluator(DOUBLE), Arrays(tile, DOUBLE)
    for rows, expr in zip(statement.rows, statement.values, strict=True):
        if isinstance(rows, range):
            arrays.prepare([expr])
            for entry in arrays.entries(len(rows)):
                yield tile.builder.add(entry, INTEGER(rows.start)), arrays.at(entry)(expr)
        else:
            with tile.short_loop():
                value = evaluate(expr)
            yield INTEGER(rows), value


def _as_bits(builder: Any, condition: Value) -> Value:
    return builder.zext(builder.bitcast(condition, llvm.IntType(condition.type.count)), INTEGER)


@contextmanager
def _each_true(tile: Any, condition: Value) -> Iterator[Value]:
    """A loop over the places at which a vector is true. There must be one."""
    builder = tile.builder
    every, before, top = _as_bits(builder, condition), builder.block, tile.begin_loop()
    left = builder.phi(INTEGER)
    left.add_incoming(every, before)
    yield call(builder, "llvm.cttz.i64", INTEGER, left, BOOLEAN(1))
    rest = builder.and_(left, builder.sub(left, INTEGER(1)))
    with builder.if_then(builder.icmp_unsigned("!=", rest, INTEGER(0))):
        left.add_incoming(rest, builder.block)
        builder.branch(top)


def _write(builder: Any, vector: Value, address: Value, has_room: Value, are_due: Value) -> None:
    """A masked store is very slow on AMD's processors, so a whole vector is written where the point's row has room.

    The stops that are not due yet get their true values later.
    """
    # Each lane writes each series somewhere else, which is more streams than the processor fetches ahead for.
    ahead = builder.gep(address, [INTEGER(_AHEAD)], source_etype=DOUBLE)
    call(builder, "llvm.prefetch.p0", llvm.VoidType(), ahead, *map(_WORD, _FOR_WRITING))
    with builder.if_else(has_room, likely=True) as (in_full, masked):
        with in_full:
            builder.store(vector, address, align=8)
        with masked:
            name = f"llvm.masked.store.v{vector.type.count}f64.p0"
            call(builder, name, llvm.VoidType(), vector, address, _WORD(8), are_due)
