"""A thread's program as LLVM instructions, in NVIDIA's dialect or, for numba's simulator, for this processor."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

from llvmlite import ir as llvm

from kernels.backends.cpu import elementary
from kernels.backends.cuda.thread import CARRIED, THREAD
from kernels.backends.driver import COUNT
from kernels.backends.lowering import Lowering
from kernels.backends.values import DOUBLE, INTEGER, SINGLE, TYPES, Value, call, call_intrinsic, constant
from kernels.ir import statements as ir
from kernels.ir.program import Home, Program
from scenarios.language.operations import OPERATIONS


class _LoopId(llvm.MDValue):  # type: ignore[misc]
    """The metadata of a loop begins with itself, which llvmlite has no way to say."""

    def __init__(self, module: Any, hint: Any) -> None:
        super().__init__(module, [], name=str(len(module.metadata)))
        self.operands = (self, hint)


class ThreadLowering(Lowering):
    """Each variable has a cell on the stack. The compiler moves it into registers, once it has unrolled the loops.

    Those of a looped model are rows of CARRIED instead.
    """

    def __init__(self, program: Program, builder: Any, arguments: Sequence[Value], is_on_gpu: bool = True) -> None:
        super().__init__(program, builder)
        self.is_on_gpu, self._arguments = is_on_gpu, arguments
        self._cells: dict[str, Value] = {}
        for (name, declared), value in zip(program.arguments.items(), arguments, strict=True):
            (self._cells if declared.shape else self.indices)[name] = value
        entry = builder.function.entry_basic_block
        first = builder if builder.block is entry else llvm.IRBuilder(entry)
        if first is not builder:
            first.position_at_start(entry)
        own = {name: each for name, each in program.variables.items() if not each.is_given}
        starts = itertools.accumulate((each.size for each in own.values()), initial=1)
        self._rows = dict(zip(own, map(INTEGER, starts), strict=False)) if program.sizes else {}
        for name, declared in own.items():
            if name not in self._rows:
                element = TYPES[declared.type]
                kind = llvm.ArrayType(element, declared.size) if declared.shape else element
                first.store(kind(None), cell := first.alloca(kind))  # a loop may read what only a branch sets
                self._cells[name] = first.bitcast(cell, element.as_pointer())

    def _address(self, variable: str, indices: Sequence[Value]) -> Value:
        if variable in self._rows:
            row = functools.reduce(self.builder.add, indices, self._rows[variable])
            cell = self._address(CARRIED.name, [row, self.indices[THREAD.name]])
            return self.builder.bitcast(cell, self._element(variable).as_pointer())
        cell = self._cells[variable]
        if self.program.variables[variable].home is Home.WORKSPACE:
            row = self.builder.mul(self.offset(variable, indices), self.indices[COUNT.name])
            return self.builder.gep(cell, [self.builder.add(row, self.indices[THREAD.name])], inbounds=True)
        return self.builder.gep(cell, [self.offset(variable, indices)], inbounds=True) if indices else cell

    def load(self, variable: str, indices: Sequence[Value]) -> Value:
        return self.builder.load(self._address(variable, indices))

    def store(self, variable: str, indices: Sequence[Value], value: Value) -> None:
        self.builder.store(self.cast(value, self._element(variable)), self._address(variable, indices))

    def _element(self, variable: str) -> Any:
        return DOUBLE if variable in (ir.SOURCE.name, ir.TARGET.name) else TYPES[self.program.variables[variable].type]

    def repeat(self, top: Any) -> None:
        """NVIDIA's compiler would unroll every loop over entries, and take minutes."""
        branch, module = self.builder.branch(top), self.builder.module
        if self._rows:
            branch.set_metadata("llvm.loop", _LoopId(module, module.add_metadata(["llvm.loop.unroll.disable"])))

    def statement(self, statement: ir.Statement) -> None:
        if not (self._rows and isinstance(statement, ir.Call)):
            super().statement(statement)
            return
        # A routine of loops is compiled once, and is told the rows of its two arrays.
        module, name = self.builder.module, f"routine_{statement.routine}"
        args = [self._rows[statement.source.name], self._rows[statement.target.name], *self._arguments]
        if name not in module.globals:
            function = llvm.Function(module, llvm.FunctionType(llvm.VoidType(), [arg.type for arg in args]), name)
            function.linkage = "internal"
            function.attributes.add("noinline")
            source, target, *arguments = function.args
            inner = ThreadLowering(
                self.program, llvm.IRBuilder(function.append_basic_block()), arguments, self.is_on_gpu
            )
            inner._rows |= {ir.SOURCE.name: source, ir.TARGET.name: target}
            inner.run(self.program.routines[statement.routine])
            inner.builder.ret_void()
        self.builder.call(module.globals[name], args)

    def multiply(self, a: Value, b: Value) -> Value:
        """NVIDIA's compiler would fuse a plain product with a sum, and `0.5 % 0.1` would then be -2.8e-17."""
        if not self.is_on_gpu:
            return super().multiply(a, b)
        return call(self.builder, "__nv_fmul_rn" if a.type is SINGLE else "__nv_dmul_rn", a.type, a, b)

    def function(self, op: str, args: Sequence[Value]) -> Value:
        builder, first = self.builder, args[0]
        if op == "neg":
            return builder.fsub(constant(first.type, -0.0), first)  # the dialect has no fneg
        if op == "fma":
            return call_intrinsic(builder, "fma", *args)
        if op in ("min", "max"):  # NaN if either is, unlike fmin and fmax
            is_first = builder.fcmp_ordered("<" if op == "min" else ">", *args)
            return builder.select(builder.or_(is_first, builder.fcmp_unordered("!=", first, first)), *args)
        op = "exp" if op == "rare_exp" else op
        if self.program.own_math and op in elementary.FUNCTIONS:
            return elementary.evaluate(_InDialect(self), op, args, self._library_function)
        return self._library_function(builder, op, args)

    def _library_function(self, builder: Any, op: str, args: Sequence[Value]) -> Value:
        name = OPERATIONS[op].c + ("f" if args[0].type is SINGLE else "")
        return call(builder, f"__nv_{name}" if self.is_on_gpu else name, args[0].type, *args)


class _InDialect:
    """A builder whose products and negations are written as the lowering writes them."""

    def __init__(self, lowering: ThreadLowering) -> None:
        self._builder, self.fmul = lowering.builder, lowering.multiply
        self.fneg = lambda x: lowering.function("neg", [x])

    def __getattr__(self, name: str) -> Any:
        return getattr(self._builder, name)
