"""The numba kernel that runs a program in each thread."""

import ctypes
from collections.abc import Callable
from typing import Any

from llvmlite import ir as llvm
from numba import config, cuda

from kernels.backends.cpu import machine
from kernels.backends.cuda.lowering import ThreadLowering
from kernels.backends.cuda.thread import THREAD
from kernels.backends.values import INTEGER, TYPES
from kernels.ir.program import Program


def argument_names(program: Program) -> list[str]:
    """Of the one tuple that the kernel takes."""
    return [name for name in program.arguments if name != THREAD.name]


def kernel(program: Program) -> Any:
    """Compiled at once, for the current GPU. Its arrays are flat, since the program knows their shapes."""
    run = _on_this_processor(program) if config.ENABLE_CUDASIM else _in_line(program)

    def integrate(arguments: Any) -> None:
        run(cuda.grid(1), arguments)

    if config.ENABLE_CUDASIM:
        return cuda.jit(integrate)
    from numba.cuda import types

    declared = [program.variables[name] for name in argument_names(program)]
    kinds = [getattr(types, each.type.value)[::1] if each.shape else types.int64 for each in declared]
    return cuda.jit(types.void(types.Tuple(kinds)))(integrate)


def _in_order(program: Program, thread: Any, others: list[Any]) -> list[Any]:
    named = dict(zip(argument_names(program), others, strict=True)) | {THREAD.name: thread}
    return [named[name] for name in program.arguments]


def _in_line(program: Program) -> Any:
    from numba.cuda import types
    from numba.cuda.extending import intrinsic

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def unpacked(place: int, kind: Any) -> Any:
            value = builder.extract_value(args[1], place)
            return context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value

        others = [unpacked(place, kind) for place, kind in enumerate(signature.args[1])]
        ThreadLowering(program, builder, _in_order(program, args[0], others)).run(program.body)
        return context.get_dummy_value()

    def typed(context: Any, thread: Any, arguments: Any) -> Any:
        return types.void(types.int64, arguments), generate

    return intrinsic(typed)


def _on_this_processor(program: Program) -> Callable[[int, Any], None]:
    """The simulator's device arrays are NumPy's, so its threads can run the same instructions here."""
    module = llvm.Module()
    kinds = [TYPES[each.type].as_pointer() if each.shape else INTEGER for each in program.arguments.values()]
    function = llvm.Function(module, llvm.FunctionType(llvm.VoidType(), kinds), "thread")
    builder = llvm.IRBuilder(function.append_basic_block())
    ThreadLowering(program, builder, function.args, is_on_gpu=False).run(program.body)
    builder.ret_void()
    [address] = machine.addresses(machine.object_code(str(module), level=0), ["thread"])
    compiled = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * len(kinds))(address)

    def run(thread: int, arguments: Any) -> None:
        others = [each if isinstance(each, int) else each.ctypes.data for each in arguments]
        compiled(*_in_order(program, thread, others))

    return run
