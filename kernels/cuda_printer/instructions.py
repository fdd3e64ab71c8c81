"""The functions of a generated CUDA kernel, as LLVM instructions. `functions.py` has the same ones in Python."""

from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir

from kernels import bits

BOOLEAN, WHOLE, SINGLE, DOUBLE = _BY_WIDTH = ir.IntType(1), ir.IntType(64), ir.FloatType(), ir.DoubleType()


def is_real(value: Any) -> bool:
    return not isinstance(value.type, ir.IntType)


def widest(kinds: Iterable[Any]) -> Any:
    return max(kinds, key=_BY_WIDTH.index)


def cast(builder: Any, value: Any, kind: Any) -> Any:
    if value.type == kind:
        return value
    if not is_real(value):
        return (builder.zext if kind == WHOLE else builder.uitofp)(value, kind)
    return {WHOLE: builder.fptosi, SINGLE: builder.fptrunc, DOUBLE: builder.fpext}[kind](value, kind)


def alike(builder: Any, *values: Any) -> list[Any]:
    kind = widest(value.type for value in values)
    return [cast(builder, value, kind) for value in values]


def compared(builder: Any, sign: str, a: Any, b: Any) -> Any:
    if not is_real(a):
        return builder.icmp_signed(sign, a, b)
    return (builder.fcmp_unordered if sign == "!=" else builder.fcmp_ordered)(sign, a, b)


def _external(single: str, double: str) -> Callable[..., Any]:
    def call(builder: Any, *operands: Any) -> Any:
        args = alike(builder, *operands)
        name, signature = {SINGLE: single, DOUBLE: double}[args[0].type], [arg.type for arg in args]
        known = builder.module.globals.get(name)
        return builder.call(known or ir.Function(builder.module, ir.FunctionType(args[0].type, signature), name), args)

    return call


def _libdevice(name: str) -> Callable[..., Any]:
    return _external(f"__nv_{name}f", f"__nv_{name}")


def _where(builder: Any, condition: Any, *choices: Any) -> Any:
    return builder.select(condition, *alike(builder, *choices))


def _extreme(sign: str) -> Callable[..., Any]:
    """NaN if either is."""

    def chosen(builder: Any, *operands: Any) -> Any:
        a, b = alike(builder, *operands)
        return builder.select(builder.or_(compared(builder, sign, a, b), compared(builder, "!=", a, a)), a, b)

    return chosen


def _turn(builder: Any, flag: Any, old: Any, new: Any) -> Any:
    rising, falling = compared(builder, ">=", old, old.type(0)), compared(builder, "<", new, new.type(0))
    return _where(builder, builder.and_(rising, falling), new, flag)


def _lookup(builder: Any, values: Any, start: Any, length: Any, index: Any) -> Any:
    last = cast(builder, builder.sub(length, WHOLE(1)), DOUBLE)
    capped = builder.select(compared(builder, "<", index, last), index, last)
    place = builder.select(compared(builder, ">", index, DOUBLE(0)), capped, DOUBLE(0))
    return builder.load(builder.gep(values.data, [builder.add(start, cast(builder, place, WHOLE))]))


FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{
        name: _libdevice(name) for name in ("exp", "log", "log2", "log10", "sqrt", "sin", "cos", "tanh", "atan", "fabs")
    },
    **{name: _external(f"llvm.{name}.f32", f"llvm.{name}.f64") for name in ("fma", "floor")},
    "power": _libdevice("pow"),
    "rough_power": bits.rough_power,
    "min": _libdevice("fmin"),  # of times
    "max": _extreme(">"),  # of counts
    "minimum": _extreme("<"),
    "maximum": _extreme(">"),
    "where": _where,
    "turn": _turn,
    "has_turned": lambda builder, flag: compared(builder, "<", flag, flag.type(0)),
    "lookup": _lookup,
    "len": lambda builder, array: array.shape[0],
    "int": lambda builder, value: cast(builder, value, WHOLE),
    "float32": lambda builder, value: cast(builder, value, SINGLE),
    "float64": lambda builder, value: cast(builder, value, DOUBLE),
}
