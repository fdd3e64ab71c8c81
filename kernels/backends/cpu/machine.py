"""LLVM code turned into machine code for this processor, under numba's settings, and loaded into the process."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import llvmlite
import llvmlite.binding as llvm
from numba import config
from numba.core.codegen import get_host_cpu_features

_engines: list[Any] = []  # which own the loaded code


def chosen_level() -> int:
    """Of optimisation: 3, unless NUMBA_OPT says otherwise."""
    return int(config.OPT)


@cache
def register_bytes() -> int:
    features = llvm.get_host_cpu_features()
    return 64 if features.get("avx512f") else 32 if features.get("avx") else 16


def description() -> tuple[object, ...]:
    """Of the processor that code is made for, and of the compiler."""
    return llvm.get_process_triple(), *_processor(), register_bytes(), llvm.llvm_version_info, llvmlite.__version__


def _processor() -> tuple[str, str]:
    name = llvm.get_host_cpu_name() if config.CPU_NAME is None else config.CPU_NAME
    return name, get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES


def _target(level: int) -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(
        *_processor(),
        opt=level,
        reloc="static" if target.name.startswith("x86") else "pic" if target.name.startswith("ppc") else "default",
        jit=True,
    )


target = cache(_target)


def optimised(code: str, level: int = 3) -> Any:
    module = llvm.parse_assembly(code, llvm.create_context())
    module.triple, module.data_layout = llvm.get_process_triple(), str(target(level).target_data)
    module.verify()
    if level:
        options = llvm.create_pipeline_tuning_options(speed_level=level)
        options.loop_vectorization = options.slp_vectorization = False  # the vectors are written out already
        passes = llvm.create_pass_builder(target(level), options)
        passes.getModulePassManager().run(module, passes)
    return module


def object_code(code: str, level: int = 3) -> bytes:
    return bytes(target(level).emit_object(optimised(code, level)))


def addresses(code: bytes, functions: Sequence[str]) -> list[int]:
    """Where the functions of some object code start. They stay loaded for as long as the process lives."""
    empty = llvm.parse_assembly("")
    empty.triple = llvm.get_process_triple()
    # An engine takes its target for its own.
    engine = llvm.create_mcjit_compiler(empty, _target(0), use_lmm=config.USE_LLVMLITE_MEMORY_MANAGER)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _engines.append(engine)
    return [engine.get_function_address(name) for name in functions]
