"""The scratch array of a tile, and the loops and branches of the functions that run in its lanes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import inf
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from kernels.cpu_printer.simd import DOUBLE, SINGLE, Trace, Value, emit, vector_of, where

_INDEX = ir.IntType(64)
EACH_LANE = ir.FunctionType(ir.VoidType(), [ir.PointerType(), _INDEX])  # of the scratch array and a number of lanes
_AHEAD = 16  # numbers
_FOR_WRITING = (1, 2, 1)  # llvm.prefetch: a write, into the second cache, of data
_InLanes = Callable[[Any, Any], None]


class _Lanes(Trace):
    """A trace that knows its tile. `lane` is the scratch array, moved on to the first lane of the vector in hand."""

    def __init__(self, tile: Tile, builder: Any, memory: Any) -> None:
        self.tile, self.memory, self.entry = tile, memory, builder.block
        self.first = builder.append_basic_block("lanes")
        setup = ir.IRBuilder(builder.block)
        setup.position_before(builder.branch(self.first))
        builder.position_at_end(self.first)
        super().__init__(tile.width, builder, setup)
        self.lane: Any = None
        self.single: Any = None  # within `each_stop`, the place in the vector of the one lane in hand
        self.mask: Value | None = None
        self.loops: list[Any] = []
        Trace.current = self


class _LaneLoop(_Lanes):
    def __init__(self, tile: Tile, builder: Any, memory: Any, count: Any) -> None:
        super().__init__(tile, builder, memory)
        self.count, self.lane = count, builder.phi(memory.type)
        self.lane.add_incoming(memory, self.entry)

    def close(self) -> None:
        following = _moved(self.body, self.lane, _INDEX(self.width))
        self.lane.add_incoming(following, self.body.block)
        after = self.body.append_basic_block("lanes.end")
        self.body.cbranch(
            self.body.icmp_unsigned("<", following, _moved(self.setup, self.memory, self.count)), self.first, after
        )
        self.body.position_at_end(after)


def _moved(builder: Any, address: Any, numbers: Any) -> Any:
    return builder.gep(address, [numbers], source_etype=DOUBLE)


def _current() -> Any:
    return Trace.current


def next_loop() -> None:
    """End the lane loop and begin another. Values that differ between lanes pass only through rows."""
    trace = _current()
    trace.close()
    _LaneLoop(trace.tile, trace.body, trace.memory, trace.count)


@contextmanager
def only(condition: Value) -> Iterator[None]:
    """Skip the block unless the condition holds in some lane, and store only in the lanes where it does."""
    trace = _current()
    outer = trace.mask
    if outer is not None:
        condition = emit(lambda builder, *both: builder.and_(*both), outer, condition)
    if isinstance(condition.code.type, ir.VectorType):
        trace.mask = condition
    with trace.body.if_then(trace.anywhere(condition.code), likely=None if trace.loops else False):
        yield
    trace.mask = outer


@contextmanager
def unless_idle(step: Value) -> Iterator[None]:
    """Skip a block that leaves no trace in lanes with a step of 0, if those are all of them."""
    trace = _current()
    with trace.body.if_then(trace.anywhere((step > 0.0).code)):
        yield


@contextmanager
def loop() -> Iterator[None]:
    """A block that `again` goes back to the top of."""
    trace = _current()
    trace.loops.append(trace.body.append_basic_block("loop"))
    trace.body.branch(trace.loops[-1])
    trace.body.position_at_end(trace.loops[-1])
    yield
    trace.loops.pop()


def again() -> None:
    _current().body.branch(_current().loops[-1])


def each_state(start: int = 0, stop: int | None = None) -> Iterator[Any]:
    """A loop over the places in a vector."""
    trace = _current()
    with cgutils.for_range(trace.body, _INDEX(stop or trace.tile.states), _INDEX(start)) as turn:
        yield turn.index


class _Cell:
    """A place in the scratch array, `offset` numbers in: shared by the tile, or the start of a row."""

    def __init__(self, offset: Any, element: Any = DOUBLE, is_shared: bool = False) -> None:
        trace = _current()
        self.is_shared, self.builder = is_shared, trace.setup if is_shared else trace.body
        if is_shared:
            start, kind = trace.memory, element
        elif trace.single is not None:
            start, kind = _moved(trace.body, trace.lane, trace.single), element
        else:
            start, kind = trace.lane, vector_of(element, trace.width)
        if element == SINGLE and not is_shared:  # its lanes are half as far apart
            lanes = trace.body.sub(*(trace.body.ptrtoint(address, _INDEX) for address in (trace.lane, trace.memory)))
            start = _moved(trace.body, trace.memory, trace.body.lshr(lanes, _INDEX(4)))
        self.kind, self.address = kind, _moved(self.builder, start, offset)

    def load(self) -> Value:
        loaded = self.builder.load(self.address, align=4, typ=self.kind)
        return Value(loaded if self.is_shared else _current().spread(loaded, self.builder))

    def store(self, value: Value | float) -> None:
        trace = _current()
        if trace.mask is not None:
            value = where(trace.mask, value, self.load())
        code = emit(lambda builder, code: code, value).code
        self.builder.store(code if self.is_shared else trace.vector(code), self.address, align=4)


class _Rows:
    """`lane.k2`: a vector, with a row for each state."""

    def __init__(self, offset: Any) -> None:
        self.offset = offset

    def _cell(self, place: Any) -> _Cell:
        body, row = _current().body, _current().tile.row
        if not isinstance(place, int):
            return _Cell(body.add(self.offset, body.mul(place, _INDEX(row))))
        if isinstance(self.offset, ir.Constant):  # the usual case, and every instruction takes time to write
            return _Cell(_INDEX(self.offset.constant + place * row))
        return _Cell(body.add(self.offset, _INDEX(place * row)))

    def __getitem__(self, place: Any) -> Value:
        return self._cell(place).load()

    def __setitem__(self, place: Any, value: Value | float) -> None:
        self._cell(place).store(value)


class _Slots:
    """`lane.S` and `tile.beta`: reading writes a load, and assigning writes a store."""

    def __getattribute__(self, name: str) -> Value | _Rows:
        tile = _current().tile
        return _Rows(_INDEX(tile.at[name])) if name in tile.vectors else _cell(name).load()

    def __setattr__(self, name: str, value: Value | float) -> None:
        _cell(name).store(value)


def _cell(name: str) -> _Cell:
    tile = _current().tile
    return _Cell(_INDEX(tile.at[name]), SINGLE if name in tile.single else DOUBLE, name in tile.shared)


def _one(name: str) -> Any:
    """The address of a slot in the single lane in hand."""
    trace = _current()
    start = trace.memory if name in trace.tile.shared else _moved(trace.body, trace.lane, trace.single)
    return _moved(trace.body, start, _INDEX(trace.tile.at[name]))


def _load_one(name: str, kind: Any = DOUBLE) -> Any:
    return _current().body.load(_one(name), typ=kind)


def _call(name: str, result: Any, *args: Any) -> Any:
    builder, kind = _current().body, ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}"), args)


def _each_true(condition: Any) -> Iterator[Any]:
    """A loop over the places at which a vector is true. There must be one."""
    body, entry = _current().body, _current().body.block
    every = body.zext(body.bitcast(condition, ir.IntType(condition.type.count)), _INDEX)
    with loop():
        left = body.phi(_INDEX)
        left.add_incoming(every, entry)
        yield _call("cttz.i64", _INDEX, left, cgutils.true_bit)
        rest = body.and_(left, body.sub(left, _INDEX(1)))
        with body.if_then(body.icmp_unsigned("!=", rest, _INDEX(0))):
            left.add_incoming(rest, body.block)
            again()


def each_stop() -> Iterator[Value]:
    """For each lane in turn, its times to save, a vector of them at once, with every slot that lane's own.

    Lanes have very different numbers of stops in a step. This way none waits, and each writes in long runs.
    """
    trace = _current()
    body, times_type = trace.body, ir.VectorType(DOUBLE, trace.width)
    for single in _each_true(trace.mask.code):
        trace.single = single
        stops = _load_one("stops_at", DOUBLE.as_pointer())
        with loop():
            first = body.fptosi(_load_one("stop"), _INDEX)
            times = Value(body.load(body.bitcast(body.gep(stops, [first]), times_type.as_pointer()), align=8))
            trace.due = (times < _cell("until").load()).code
            last = body.extract_element(times.code, cgutils.int32_t(trace.width - 1))
            trace.has_room = body.fcmp_ordered("<", last, DOUBLE(inf))  # the stops are padded with infinities
            trace.place = body.add(_load_one("origin", _INDEX), first)
            yield times
            count = _call("ctpop.i64", _INDEX, body.zext(body.bitcast(trace.due, ir.IntType(trace.width)), _INDEX))
            following = body.add(first, count)
            body.store(body.sitofp(following, DOUBLE), _one("stop"))
            time = body.load(body.gep(stops, [following]))
            body.store(time, _one("stop_time"))
            with body.if_then(body.fcmp_ordered("<", time, _load_one("until"))):
                again()
    trace.single = None


def save(*values: Value | float) -> None:
    """Within `each_stop`, write a value of each series.

    A masked store is very slow on AMD's processors, so a whole vector is written where the set's row has room for it.
    The stops that are not due yet get their true values later.
    """
    trace = _current()
    body, kind = trace.body, ir.VectorType(DOUBLE, trace.width)
    series, plane = _load_one("series_at", DOUBLE.as_pointer()), _load_one("plane", _INDEX)
    for row, value in enumerate(values):
        start = body.gep(series, [body.add(trace.place, body.mul(plane, _INDEX(row)))])
        # Each lane writes each series somewhere else, which is more streams than the processor fetches ahead for.
        ahead = body.bitcast(body.gep(start, [_INDEX(_AHEAD)]), cgutils.voidptr_t)
        _call("prefetch.p0", ir.VoidType(), ahead, *map(cgutils.int32_t, _FOR_WRITING))
        address = body.bitcast(start, kind.as_pointer())
        vector = trace.vector(emit(lambda builder, code: code, value).code)
        with body.if_else(trace.has_room, likely=True) as (whole, masked):
            with whole:
                body.store(vector, address, align=8)
            with masked:
                _call(
                    f"masked.store.v{trace.width}f64.p0", ir.VoidType(), vector, address, cgutils.int32_t(8), trace.due
                )


class Tile:
    """The layout of a flat float64 scratch array: a cell for each shared name, then a row of lanes for the rest."""

    def __init__(
        self, lanes: int, width: int, states: int, shared: str = "", rows: str = "", vectors: str = "", single: str = ""
    ) -> None:
        self.lanes, self.width, self.states = lanes, width, states
        self.shared, self.vectors, self.single = set(shared.split()), set(vectors.split()), set(single.split())
        # Whole cache lines, and an odd number of them, so that rows spread over the cache's sets.
        self.row = 8 * (-(-lanes // 8) | 1)
        self.at = {name: place for place, name in enumerate(shared.split())}
        self.size = -(-len(self.shared) // 8) * 8
        for name in [*rows.split(), *vectors.split()]:
            self.at[name] = self.size
            self.size += self.row * (states if name in self.vectors else 1)
        self.spare, self.size = self.size, self.size + 1  # for what a loop writes and this model does not read
        self._functions: list[_InLanes] = []

    def each_lane(self, function: _InLanes) -> _InLanes:
        """Make `function(lane, tile)` a machine function that runs it in some lanes of a scratch array."""
        self._functions.append(function)
        return function

    @staticmethod
    def symbol(function: _InLanes) -> str:
        return f"each_lane.{function.__name__}"

    def llvm(self) -> str:
        module = ir.Module()
        for function in self._functions:
            compiled = ir.Function(module, EACH_LANE, self.symbol(function))
            compiled.attributes.add("nounwind")
            builder = ir.IRBuilder(compiled.append_basic_block())
            _LaneLoop(self, builder, *compiled.args)
            function(_Slots(), _Slots())
            _current().close()
            builder.ret_void()
        return str(module)

    def routine(self, function: Callable[[Any, Any, _Rows, _Rows], None]) -> Callable[..., None]:
        """Make `function(lane, tile, source, target)` a machine function of its own, not a copy at each call."""

        def call(lane: Any, tile: Any, source: _Rows, target: _Rows) -> None:
            caller = _current()
            args = [caller.memory, caller.lane, source.offset, target.offset]
            kind = ir.FunctionType(ir.VoidType(), [arg.type for arg in args])
            compiled = cgutils.get_or_insert_function(caller.body.module, kind, f"routine.{function.__name__}")
            if compiled.is_declaration:
                compiled.linkage = "internal"
                compiled.attributes.add("noinline")
                compiled.attributes.add("noduplicate")  # or LLVM compiles a copy for each pair of vectors
                trace = _Lanes(self, ir.IRBuilder(compiled.append_basic_block()), compiled.args[0])
                trace.lane, trace.setup = compiled.args[1], trace.body  # with no loop, nothing is gained by hoisting
                function(lane, tile, _Rows(compiled.args[2]), _Rows(compiled.args[3]))
                trace.body.ret_void()
                Trace.current = caller
            caller.body.call(compiled, args)

        return call
