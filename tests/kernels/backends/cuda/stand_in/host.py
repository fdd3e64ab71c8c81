"""The LLVM code that numba-cuda hands to NVIDIA's compiler, compiled for this processor instead."""

import ctypes
import re
import threading

import llvmlite.binding as llvm
from numba.cuda.codegen import CUDACodeLibrary

_REGISTERS = ("tid", "ctaid", "ntid")
_GRID = """
@tid = global i32 0
@ctaid = global i32 0
@ntid = global i32 0
{readers}
declare void @"{name}"({types})
define void @grid(i32 %blocks, i32 %size, ptr %arguments) {{
start:
  store i32 %size, ptr @ntid
  %count = mul i32 %blocks, %size
  {loads}
  br label %thread
thread:
  %index = phi i32 [0, %start], [%next, %thread]
  %block = udiv i32 %index, %size
  %place = urem i32 %index, %size
  store i32 %block, ptr @ctaid
  store i32 %place, ptr @tid
  call void @"{name}"({values})
  %next = add i32 %index, 1
  %more = icmp ult i32 %next, %count
  br i1 %more, label %thread, label %end
end:
  ret void
}}
"""

libraries = {}  # by the kernel's name
_engines, _one_at_a_time = {}, threading.Lock()


def watch_the_compiler():
    original = CUDACodeLibrary.get_cubin

    def get_cubin(library, cc=None):
        libraries[library._entry_name] = library
        return original(library, cc)

    CUDACodeLibrary.get_cubin = get_cubin


def _for_the_host(code):
    code = re.sub(r'^(target |!nvvm\.|@"?llvm\.used).*', "", code, flags=re.MULTILINE)
    code = re.sub(r"llvm\.nvvm\.read\.ptx\.sreg\.(\w+)\.x", r"read_\1", code)
    code = re.sub(r"declare .*__nv_[df]mul_rn.*", "", code)
    code = re.sub(r'call (\w+) @"?__nv_[df]mul_rn"?\(\w+ (.*), \w+ (.*)\)', r"fmul \1 \2, \3", code)
    return llvm.parse_assembly(code.replace("__nv_", ""))  # libdevice's functions have the C library's names


def _compiled(name):
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    module, *others = map(_for_the_host, libraries[name].llvm_strs)
    for other in others:
        module.link_in(other)
    types = [str(argument.type) for argument in module.get_function(name).arguments]
    loads = (
        f"%slot{k} = getelementptr ptr, ptr %arguments, i64 {k}\n"
        f"%address{k} = load ptr, ptr %slot{k}\n%value{k} = load {kind}, ptr %address{k}"
        for k, kind in enumerate(types)
    )
    readers = (f"define i32 @read_{x}() {{\n%x = load i32, ptr @{x}\nret i32 %x\n}}" for x in _REGISTERS)
    values = ", ".join(f"{kind} %value{k}" for k, kind in enumerate(types))
    parts = {"readers": "\n".join(readers), "types": ", ".join(types), "loads": "\n".join(loads), "values": values}
    module.link_in(llvm.parse_assembly(_GRID.format(name=name, **parts)))
    features = llvm.get_host_cpu_features().flatten()
    machine = llvm.Target.from_default_triple().create_target_machine(llvm.get_host_cpu_name(), features, opt=0)
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return engine


def launch(name, blocks, size, arguments):
    with _one_at_a_time:
        if name not in _engines:
            _engines[name] = _compiled(name)
        kind = ctypes.CFUNCTYPE(None, ctypes.c_int, ctypes.c_int, ctypes.c_void_p)
        kind(_engines[name].get_function_address("grid"))(blocks, size, arguments)
