"""Vector instructions that are more than one operation in every lane."""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir as llvm

from kernels.backends.values import SINGLE, Value, call, call_intrinsic, element_of, is_vector, spread
from scenarios.language.operations import OPERATIONS

_INTRINSICS = {"fma": "fmuladd", "min": "minimum", "max": "maximum"}
_INTRINSICS |= {op: OPERATIONS[op].c for op in ("abs", "floor", "sqrt")}  # each is one instruction
_LANE = llvm.IntType(32)


def volatile(access: Value) -> Value:
    """A load or a store that LLVM must leave as and where it is. llvmlite has no flag for that."""
    describe = access.descr

    def with_flag(parts: list[str]) -> None:
        describe(parts)
        parts[-1] = parts[-1].replace(" ", " volatile ", 1)

    access.descr = with_flag
    return access


def anywhere(builder: Any, condition: Value) -> Value:
    """Whether a condition holds in some lane."""
    if not is_vector(condition):
        return condition
    packed = builder.bitcast(condition, llvm.IntType(condition.type.count))
    return builder.icmp_unsigned("!=", packed, packed.type(0))


def unless(builder: Any, is_unusual: Value, usual: Value, otherwise: Callable[[], Value]) -> Value:
    """The usual value, or where some lane is unusual, another that is only then worked out."""
    before = builder.block
    with builder.if_then(anywhere(builder, is_unusual), likely=False):
        other, slow = otherwise(), builder.block
    merged = builder.phi(usual.type)
    merged.add_incoming(usual, before)
    merged.add_incoming(other, slow)
    return merged


def lane_by_lane(builder: Any, function: Callable[..., Value], *args: Value) -> Value:
    if not is_vector(args[0]):
        return function(*args)
    lanes = [_LANE(lane) for lane in range(args[0].type.count)]
    results = [function(*(builder.extract_element(arg, lane) for arg in args)) for lane in lanes]
    vector = llvm.VectorType(results[0].type, len(lanes))(llvm.Undefined)
    for lane, result in zip(lanes, results, strict=True):
        vector = builder.insert_element(vector, result, lane)
    return vector


def gather(builder: Any, load: Callable[[Value], Value], indices: Value) -> Value:
    """The lanes are usually at one place in a table, which then takes one load."""
    first, width = builder.extract_element(indices, _LANE(0)), indices.type.count
    are_apart = builder.icmp_signed("!=", indices, spread(builder, first, width))
    return unless(builder, are_apart, spread(builder, load(first), width), lambda: lane_by_lane(builder, load, indices))


def library_function(builder: Any, op: str, args: Sequence[Value]) -> Value:
    """An instruction if there is one, or else the system's C library in each lane."""
    if op == "neg":
        return builder.fneg(*args)
    if op in _INTRINSICS:
        return call_intrinsic(builder, _INTRINSICS[op], *args)
    real = element_of(args[0])
    name = OPERATIONS[op].c + ("f" if real is SINGLE else "")

    def in_one_lane(*numbers: Value) -> Value:
        result = call(builder, name, real, *numbers)
        result.attributes.add("readnone")  # errno is never read, so the call can be moved or dropped
        return result

    return lane_by_lane(builder, in_one_lane, *args)
