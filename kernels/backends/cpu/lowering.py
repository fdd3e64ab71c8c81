"""A program for a tile as an LLVM module."""

from __future__ import annotations

import platform
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir as llvm

from kernels.backends.cpu.across import AcrossLowering
from kernels.backends.cpu.tile_lowering import POINTER, Layout, TileLowering, moved, new_function
from kernels.backends.values import INTEGER, call
from kernels.ir.program import Program

ENTRY, SCRATCH_SIZE = "run", "scratch_size"  # the functions of a module

_FLUSH_TO_ZERO = 0x8040  # the FTZ and DAZ bits of x86's MXCSR


def lowered(program: Program, flushes_denormals: bool) -> str:
    """A module whose ENTRY takes a zeroed scratch array that starts on a cache line, and then the arguments."""
    module, layout = llvm.Module(), Layout(program)
    kinds = [POINTER if each.shape else INTEGER for each in program.arguments.values()]
    body, builder = new_function(module, "body", [POINTER, POINTER, *kinds])
    body.args[0].add_attribute("noalias")
    body.args[1].add_attribute("noalias")
    (AcrossLowering if program.lanes == 1 else TileLowering)(layout, builder, *body.args).run(program.body)
    builder.ret_void()

    entry, builder = new_function(module, ENTRY, [POINTER, *kinds], is_internal=False)
    scratch, *arguments = entry.args
    with _denormals_flushed(builder, flushes_denormals):
        builder.call(body, [scratch, moved(builder, scratch, INTEGER(layout.shared_size)), *arguments])
    builder.ret_void()

    size = llvm.Function(module, llvm.FunctionType(INTEGER, []), SCRATCH_SIZE)
    llvm.IRBuilder(size.append_basic_block()).ret(INTEGER(layout.size))
    return str(module)


@contextmanager
def _denormals_flushed(builder: Any, is_wanted: bool) -> Iterator[None]:
    """A dying epidemic would crawl through denormals. Processors other than x86 handle them at or near full speed."""
    if not is_wanted or platform.machine().lower() not in ("x86_64", "amd64"):
        yield
        return
    word = llvm.IntType(32)
    before, flushing = builder.alloca(word), builder.alloca(word)
    call(builder, "llvm.x86.sse.stmxcsr", llvm.VoidType(), before)
    builder.store(builder.or_(builder.load(before), word(_FLUSH_TO_ZERO)), flushing)
    call(builder, "llvm.x86.sse.ldmxcsr", llvm.VoidType(), flushing)
    yield
    call(builder, "llvm.x86.sse.ldmxcsr", llvm.VoidType(), before)
