"""The numba kernel that runs a generated function in each thread."""

from collections.abc import Callable
from typing import Any

from numba import config, cuda

from kernels.cuda_printer.lowering import Array, lower


def kernel(source: str, function: Callable[..., None]) -> Any:
    """`function` is what `source` defines, which the simulator runs as it is."""
    run = (lambda thread, arguments: function(thread, *arguments)) if config.ENABLE_CUDASIM else _in_line(source)

    def integrate(
        fixed: Any, table: Any, layout: Any, stops: Any, steps: Any, parts: int, first: int, launch: int, budget: int,
        request: Any, carried: Any, series: Any, summaries: Any,
    ) -> None:  # fmt: skip
        run(
            cuda.grid(1),
            (fixed, table, layout, stops, steps, parts, first, launch, budget, request, carried, series, summaries),
        )

    return cuda.jit(integrate)


def _in_line(source: str) -> Any:
    from numba.cuda import types
    from numba.cuda.extending import intrinsic

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def unpacked(place: int, kind: Any) -> Any:
            value = builder.extract_value(args[1], place)
            if not isinstance(kind, types.Array):
                return context.cast(builder, value, kind, types.int64)
            assert kind.layout == "C"
            array = context.make_array(kind)(context, builder, value)
            return Array(array.data, [builder.extract_value(array.shape, axis) for axis in range(kind.ndim)])

        lower(source, builder, [args[0], *(unpacked(place, kind) for place, kind in enumerate(signature.args[1]))])
        return context.get_dummy_value()

    def typed(context: Any, thread: Any, arguments: Any) -> Any:
        return types.void(types.int64, arguments), generate

    return intrinsic(typed)
