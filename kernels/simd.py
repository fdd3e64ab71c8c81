"""What generated CPU kernels import: straight-line Python turned into explicit vector instructions.

A function under `Tile.each_lane` becomes a numba intrinsic. When numba compiles its caller, the function is run once
on `Value`s, whose operators write LLVM instructions. That spares numba's type inference thousands of statements, and
vectorisation is certain rather than left to a cost model. A value that is the same in all lanes stays scalar and is
computed before the lane loop, so `cos(t)` costs one call a step.
"""

from __future__ import annotations

import platform
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import inf, nan
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

__all__ = ["inf", "nan"]

_DOUBLE, _SINGLE, _INDEX = ir.DoubleType(), ir.FloatType(), ir.IntType(64)
_X86 = platform.machine().lower() in ("x86_64", "amd64")
_FLUSH_TO_ZERO = 0x8040  # the FTZ and DAZ bits of MXCSR


class _Trace:
    """The lane loop being written. numba compiles under a global lock, so there is one at a time."""

    current: _Trace

    def __init__(self, tile: Tile, builder: Any, memory: Any, lanes: Any) -> None:
        self.tile, self.memory, self.body, self.lanes = tile, memory, builder, lanes
        self.loop = builder.append_basic_block("lanes")
        self.setup = ir.IRBuilder(builder.block)
        self.setup.position_before(builder.branch(self.loop))
        builder.position_at_end(self.loop)
        self.lane = builder.phi(_INDEX)
        self.lane.add_incoming(_INDEX(0), self.setup.block)
        self.mask: Value | None = None
        self._splats: dict[int, Any] = {}

    def close(self) -> None:
        following = self.body.add(self.lane, _INDEX(self.tile.width))
        self.lane.add_incoming(following, self.body.block)
        after = self.body.append_basic_block("lanes.end")
        self.body.cbranch(self.body.icmp_unsigned("<", following, self.lanes), self.loop, after)
        self.body.position_at_end(after)

    def vector(self, value: Any) -> Any:
        if isinstance(value.type, ir.VectorType):
            return value
        if id(value) not in self._splats:
            blank = ir.VectorType(value.type, self.tile.width)(ir.Undefined)
            first = self.setup.insert_element(blank, value, cgutils.int32_t(0))
            zeros = ir.VectorType(cgutils.int32_t, self.tile.width)(None)
            self._splats[id(value)] = value, self.setup.shuffle_vector(first, blank, zeros)
        return self._splats[id(value)][1]


def _emit(build: Callable[..., Any], *operands: Value | float) -> Value:
    trace = _Trace.current
    args = [operand.code if isinstance(operand, Value) else _DOUBLE(float(operand)) for operand in operands]
    if any(isinstance(arg.type, ir.VectorType) for arg in args):
        return Value(build(trace.body, *map(trace.vector, args)))
    return Value(build(trace.setup, *args))


def _element(kind: Any) -> Any:
    return getattr(kind, "element", kind)


def _shaped(element: Any, like: Any) -> Any:
    return ir.VectorType(element, like.count) if isinstance(like, ir.VectorType) else element


def _operator(instruction: str, *predicate: str, reflected: bool = False) -> Any:
    def method(*operands: Value | float) -> Value:
        ordered = operands[::-1] if reflected else operands
        return _emit(lambda builder, *args: getattr(builder, instruction)(*predicate, *args), *ordered)

    return method


class Value:
    """A number in every lane."""

    def __init__(self, code: Any) -> None:
        self.code = code

    __add__, __radd__ = _operator("fadd"), _operator("fadd", reflected=True)
    __sub__, __rsub__ = _operator("fsub"), _operator("fsub", reflected=True)
    __mul__, __rmul__ = _operator("fmul"), _operator("fmul", reflected=True)
    __truediv__, __rtruediv__ = _operator("fdiv"), _operator("fdiv", reflected=True)
    __lt__, __gt__ = _operator("fcmp_ordered", "<"), _operator("fcmp_ordered", ">")
    __le__, __ge__ = _operator("fcmp_ordered", "<="), _operator("fcmp_ordered", ">=")
    __eq__, __ne__ = _operator("fcmp_ordered", "=="), _operator("fcmp_unordered", "!=")
    __neg__ = _operator("fneg")


def _llvm(name: str) -> Callable[..., Value]:
    def build(builder: Any, *args: Any) -> Any:
        kind = args[0].type
        suffix = (f"v{kind.count}" if isinstance(kind, ir.VectorType) else "") + _element(kind).intrinsic_name
        signature = ir.FunctionType(kind, [kind] * len(args))
        return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}"), args)

    return lambda *operands: _emit(build, *operands)


exp, log, sqrt, sin, cos, tanh, fabs = map(_llvm, ("exp", "log", "sqrt", "sin", "cos", "tanh", "fabs"))
power, minimum, maximum, fma = map(_llvm, ("pow", "minimum", "maximum", "fmuladd"))
where = _operator("select")


def _converter(element: Any) -> Callable[[Value | float], Value]:
    def build(builder: Any, value: Any) -> Any:
        if _element(value.type) == element:
            return value
        resize = builder.fpext if element == _DOUBLE else builder.fptrunc
        convert = builder.uitofp if isinstance(_element(value.type), ir.IntType) else resize
        return convert(value, _shaped(element, value.type))

    return lambda value: _emit(build, value)


float32, float64 = _converter(_SINGLE), _converter(_DOUBLE)


def _bits(builder: Any, value: Any) -> Any:
    return builder.bitcast(value, _shaped(ir.IntType(64 if _element(value.type) == _DOUBLE else 32), value.type))


def turn(flag: Value, old: Value, new: Value) -> Value:
    """`flag`, with its sign bit set if a slope went from rising to falling."""

    def build(builder: Any, *args: Any) -> Any:
        flag, old, new = (_bits(builder, arg) for arg in args)
        return builder.bitcast(builder.or_(flag, builder.and_(builder.not_(old), new)), args[0].type)

    return _emit(build, flag, old, new)


def has_turned(flag: Value) -> Value:
    def build(builder: Any, flag: Any) -> Any:
        bits = _bits(builder, flag)
        return builder.icmp_signed("<", bits, bits.type(None))

    return _emit(build, flag)


def next_loop() -> None:
    """End the lane loop and begin another. Values that differ between lanes pass only through rows."""
    trace = _Trace.current
    trace.close()
    _Trace.current = _Trace(trace.tile, trace.body, trace.memory, trace.lanes)


@contextmanager
def only(condition: Value) -> Iterator[None]:
    """Skip the block unless the condition holds in some lane, and store only in the lanes where it does."""
    trace = _Trace.current
    anywhere = condition.code
    if isinstance(anywhere.type, ir.VectorType):
        trace.mask = condition
        packed = trace.body.bitcast(anywhere, ir.IntType(trace.tile.width))
        anywhere = trace.body.icmp_unsigned("!=", packed, packed.type(0))
    with trace.body.if_then(anywhere, likely=False):
        yield
    trace.mask = None


class _Slots:
    """`lane.S` and `tile.beta`: reading writes a load, and assigning writes a store."""

    def __getattribute__(self, name: str) -> Value:
        builder, address = _address(name)
        return Value(builder.load(address, align=4))

    def __setattr__(self, name: str, value: Value | float) -> None:
        trace = _Trace.current
        if trace.mask is not None:
            value = where(trace.mask, value, getattr(self, name))
        code = _emit(lambda builder, code: code, value).code
        builder, address = _address(name)
        builder.store(trace.vector(code) if builder is trace.body else code, address, align=4)


def _address(name: str) -> tuple[Any, Any]:
    trace = _Trace.current
    tile, element = trace.tile, _SINGLE if name in trace.tile.single else _DOUBLE
    start = trace.setup.bitcast(trace.setup.gep(trace.memory, [_INDEX(tile.at[name])]), element.as_pointer())
    if name in tile.shared:
        return trace.setup, start
    vector = ir.VectorType(element, tile.width)
    return trace.body, trace.body.bitcast(trace.body.gep(start, [trace.lane]), vector.as_pointer())


class Tile:
    """The layout of one flat float64 scratch array: a cell for each shared name, then a row of lanes for the others."""

    def __init__(self, lanes: int, width: int, shared: str = "", rows: str = "", single: str = "") -> None:
        self.lanes, self.width = lanes, width
        self.shared, self.single = set(shared.split()), set(single.split())
        self.row = lanes + 8  # whole cache lines, but no power of two, so that rows spread over the cache's sets
        first_row = -(-len(self.shared) // 8) * 8
        self.at = {name: place for place, name in enumerate(shared.split())}
        self.at |= {name: first_row + place * self.row for place, name in enumerate(rows.split())}
        self.size = first_row + len(rows.split()) * self.row

    def each_lane(self, function: Callable[[Any, Any], None]) -> Any:
        """An intrinsic that takes the scratch array and a number of lanes, and runs `function(lane, tile)` in them."""

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            memory = context.make_array(signature.args[0])(context, builder, args[0]).data
            _Trace.current = _Trace(self, builder, memory, args[1])
            function(_Slots(), _Slots())
            _Trace.current.close()
            return context.get_dummy_value()

        def typed(context: Any, work: Any, lanes: Any) -> Any:
            return types.void(work, types.int64), generate

        return intrinsic(typed)


def _control_register(builder: Any, instruction: str, value: Any) -> Any:
    if not _X86:
        return value  # other processors handle denormals at or near full speed
    cell = cgutils.alloca_once_value(builder, value)
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{instruction}")
    builder.call(function, [builder.bitcast(cell, cgutils.voidptr_t)])
    return builder.load(cell)


@intrinsic
def flush_denormals(context: Any) -> Any:
    """Make underflow give 0 on this thread, and return the old mode. A dying epidemic would crawl through denormals."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        mode = _control_register(builder, "stmxcsr", cgutils.int32_t(0))
        _control_register(builder, "ldmxcsr", builder.or_(mode, mode.type(_FLUSH_TO_ZERO)))
        return mode

    return types.int32(), generate


@intrinsic
def restore_denormals(context: Any, mode: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _control_register(builder, "ldmxcsr", args[0])

    return types.int32(types.int32), generate
