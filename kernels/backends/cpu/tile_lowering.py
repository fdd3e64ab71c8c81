"""A program for a tile as explicit vector instructions, so that it cannot fall back to scalar code.

The variables are in one scratch array: a cell for each that the tile shares, and then a row of lanes for each of the
rest. A branch is taken if any lane wants it, and stores only in those that do.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from llvmlite import ir as llvm

from kernels.backends.cpu import elementary
from kernels.backends.cpu.machine import register_bytes
from kernels.backends.cpu.saving import save_until
from kernels.backends.cpu.tile import WIDTH
from kernels.backends.cpu.vectors import anywhere, gather, library_function, unless, volatile
from kernels.backends.lowering import Lowering
from kernels.backends.values import DOUBLE, INTEGER, SINGLE, TYPES, Value, call, constant, is_vector, spread, vector_of
from kernels.ir import statements as ir
from kernels.ir.program import CONSTANTS, INDICES, Home, Program, Type
from kernels.transforms.liveness import temporaries
from scenarios.language.expr import Expr, names_in, walk

POINTER = llvm.PointerType()

_INLINED_OPERATIONS = 40  # a longer routine is called, since a dozen copies would take long to compile


def new_function(module: Any, name: str, kinds: Sequence[Any], is_internal: bool = True) -> tuple[Any, Any]:
    function = llvm.Function(module, llvm.FunctionType(llvm.VoidType(), kinds), name)
    function.attributes.add("nounwind")
    if is_internal:
        function.linkage = "internal"
        function.attributes.alignstack = 64  # or vectors that spill from the registers would straddle cache lines
        function.attributes.add("noinline")
        function.attributes.add("noduplicate")  # or LLVM compiles a copy of a routine for each pair of arrays
    return function, llvm.IRBuilder(function.append_basic_block())


def moved(builder: Any, address: Value, count: Value, element: Any = DOUBLE) -> Value:
    return builder.gep(address, [count], inbounds=True, source_etype=element)


class Layout:
    """Where each variable starts, in float64s from the start of the shared cells or of the rows."""

    def __init__(self, program: Program) -> None:
        self.program, self.temporaries = program, temporaries(program) - {ir.LANE.name}
        self.width = register_bytes() // (4 if program.precision is Type.FLOAT32 else 8)
        # Whole cache lines, and an odd number of them, so that rows spread over the cache's sets. In a looped model
        # it is the arrays that must.
        self.row = program.lanes if program.sizes else _odd_lines(program.lanes)
        self.start, self.size = dict[str, int](), 0
        for name, each in program.variables.items():
            if each.home is Home.TILE:
                self.start[name], self.size = self.size, self.size + each.size
        self.size = self.shared_size = -(-self.size // 8) * 8
        # In the order of their first use, so that what a loop touches lies together.
        used = (x for each in ir.nested(program.body) for x in map(ir.variable_of, ir.written_by(each)))
        for name in dict.fromkeys([*used, *program.variables]):
            if program.variables[name].home is Home.POINT and name not in self.temporaries:
                self.start[name], size = self.size - self.shared_size, self.row * program.variables[name].size
                self.size += _odd_lines(size) if program.sizes else size


def _odd_lines(numbers: int) -> int:
    return 8 * (-(-numbers // 8) | 1)


class TileLowering(Lowering):
    def __init__(self, layout: Layout, builder: Any, shared: Value, rows: Value, *arguments: Value) -> None:
        super().__init__(layout.program, builder)
        self.layout, self.shared, self.rows = layout, shared, rows
        self.arguments = dict(zip(self.program.arguments, arguments, strict=True))
        self.indices = {name: value for name, value in self.arguments.items() if value.type is INTEGER}
        self.temporaries: dict[str, Value] = {}
        self.given: dict[str, Value] = {}  # where the arrays start that a routine is called with
        self.lane: Value = None  # within a loop over the lanes, the rows moved on to the one in hand
        self.is_single = False  # that is one lane, and not the first of a vector
        self.mask: Value = None
        # Before a loop LLVM copies each single number in it to a vector on the stack, which a few turns do not repay.
        self.is_in_short_loop = False
        self.is_saving = False
        self._while_depth = 0

    def address(self, variable: str, indices: Sequence[Value] = ()) -> Value:
        builder, declared = self.builder, self.program.variables.get(variable)
        if declared and declared.home is Home.ARGUMENT:
            return moved(builder, self.arguments[variable], self.offset(variable, indices), TYPES[declared.type])
        if declared and declared.home is Home.WORKSPACE:
            return self._in_workspace(variable, 0, indices)
        if declared and declared.home is Home.TILE:
            cell = moved(builder, self.shared, INTEGER(self.layout.start[variable]))
            return moved(builder, cell, *indices) if indices else cell
        start = self.given.get(variable) or INTEGER(self.layout.start[variable])
        for index in indices:
            if isinstance(index, llvm.Constant) and isinstance(start, llvm.Constant):  # usual, and quicker to write
                start = INTEGER(start.constant + index.constant * self.layout.row)
            else:
                start = builder.add(start, builder.mul(index, INTEGER(self.layout.row)))
        if self._element(variable) is SINGLE:  # its lanes are half as far apart
            return moved(builder, moved(builder, self.rows, self.indices[ir.LANE.name], SINGLE), start)
        return moved(builder, self.lane, start)

    def _in_workspace(self, variable: str, lane: int, indices: Sequence[Value]) -> Value:
        """Of one lane of the vector in hand. A table's rows may differ from lane to lane, but not its columns."""
        builder, (rows, columns) = self.builder, map(self.integer, self.program.variables[variable].shape)
        row = builder.extract_element(indices[0], INTEGER(lane)) if is_vector(indices[0]) else indices[0]
        row = builder.add(builder.mul(builder.add(self.indices[ir.LANE.name], INTEGER(lane)), rows), row)
        return moved(builder, moved(builder, self.arguments[variable], builder.mul(row, columns)), indices[1])

    def _scattered(self, variable: str, indices: Sequence[Value]) -> list[Value]:
        """The address in each lane, if they do not lie side by side."""
        declared = self.program.variables.get(variable)
        is_scattered = declared and declared.home is Home.WORKSPACE and not self.is_single
        return [self._in_workspace(variable, lane, indices) for lane in range(self.layout.width if is_scattered else 0)]

    def _element(self, variable: str) -> Any:
        return DOUBLE if variable in self.given else TYPES[self.program.variables[variable].type]

    def _is_vector(self, variable: str) -> bool:
        is_own = variable in self.given or self.program.variables[variable].is_per_point
        return is_own and not self.is_single

    def load(self, variable: str, indices: Sequence[Value]) -> Value:
        if variable in self.layout.temporaries:
            return self.temporaries[variable]
        element = self._element(variable)
        if addresses := self._scattered(variable, indices):
            vector = vector_of(element, len(addresses))(llvm.Undefined)
            for lane, address in enumerate(addresses):
                vector = self.builder.insert_element(vector, self.builder.load(address, typ=element), INTEGER(lane))
            return vector
        if any(map(is_vector, indices)):
            return gather(self.builder, lambda index: self.load(variable, [index]), *indices)
        kind = vector_of(element, self.layout.width) if self._is_vector(variable) else element
        load = self.builder.load(self.address(variable, indices), align=4, typ=kind)
        return volatile(load) if self.is_in_short_loop and kind is element and element is not INTEGER else load

    def store(self, variable: str, indices: Sequence[Value], value: Value) -> None:
        value = self.cast(value, self._element(variable))
        if variable in self.layout.temporaries:
            self.temporaries[variable] = value
            return
        if self._is_vector(variable):
            value = spread(self.builder, value, self.layout.width)
            if self.mask is not None:
                value = self.builder.select(self.mask, value, self.load(variable, indices))
        elif is_vector(value) or self.mask is not None:
            raise TypeError(f"the points of a tile share {variable}, and would each give it a value of their own")
        addresses = self._scattered(variable, indices)
        for lane, address in enumerate(addresses):
            self.builder.store(self.builder.extract_element(value, INTEGER(lane)), address)
        if not addresses:
            self.store_vector(value, self.address(variable, indices))

    def store_vector(self, value: Value, address: Value) -> None:
        store = self.builder.store(value, address, align=4)
        # LLVM would make a masked store of one that may keep the old value, and AMD's AVX2 is very slow at those.
        if is_vector(value) and register_bytes() < 64 and getattr(value, "opname", "") == "select":
            volatile(store)

    def function(self, op: str, args: Sequence[Value]) -> Value:
        if op == "rare_exp":
            is_needed = self.builder.fcmp_unordered("!=", args[0], constant(args[0].type, 0.0))
            return unless(self.builder, is_needed, constant(args[0].type, 1.0), lambda: self.function("exp", args))
        if op in elementary.FUNCTIONS and not self.program.system_math:
            return elementary.evaluate(self.builder, op, args)
        return library_function(self.builder, op, args)

    @contextmanager
    def branch(self, condition: Value, statement: ir.If | ir.While) -> Iterator[None]:
        outer, depth = self.mask, self._while_depth
        is_shortcut = isinstance(statement, ir.If) and statement.is_shortcut
        if is_vector(condition) and not is_shortcut:
            condition = self.mask = condition if outer is None else self.builder.and_(outer, condition)
        is_in_lanes = self.lane is not None and not self.is_single
        self._while_depth += is_in_lanes and isinstance(statement, ir.While)
        # Most branches within a step are for something rare, and are best laid out of its way.
        is_rare = is_in_lanes and not is_shortcut and not self._while_depth
        with self.builder.if_then(anywhere(self.builder, condition), likely=False if is_rare else None):
            yield
        self.mask, self._while_depth = outer, depth

    def statement(self, statement: ir.Statement) -> None:
        match statement:
            case ir.Lanes(body):
                with self._vectors(), self.short_loop(self.program.lanes <= 2 * self.layout.width):
                    self.run(body)
            case ir.EachLane(count, body):
                with self.counting(INTEGER(0), self.integer(count)) as lane, self.one_lane(lane):
                    self.run(body)
            case ir.Reduce():
                self._reduce(statement)
            case ir.CopyLanes(target, source):
                self._copy(target, source)
            case ir.SaveUntil():
                save_until(self, statement)
            case ir.Call(routine) if (
                self.program.sizes or _operations(self.program.routines[routine]) > _INLINED_OPERATIONS
            ):
                self._call(statement)
            case _:
                super().statement(statement)

    @contextmanager
    def _vectors(self) -> Iterator[None]:
        """A loop over the vectors that have any of the tile's points. There is always one."""
        builder, end = self.builder, moved(self.builder, self.rows, self.integer(WIDTH))
        before, top = builder.block, self.begin_loop()
        self.lane, index = builder.phi(POINTER), builder.phi(INTEGER)
        self.indices[ir.LANE.name] = index
        yield
        width = INTEGER(self.layout.width)
        following = moved(builder, self.lane, width)
        for phi, first, later in ((self.lane, self.rows, following), (index, INTEGER(0), builder.add(index, width))):
            phi.add_incoming(first, before)
            phi.add_incoming(later, builder.block)
        after = builder.append_basic_block("lanes.end")
        builder.cbranch(builder.icmp_unsigned("<", following, end), top, after)
        builder.position_at_end(after)
        self.lane = None

    @contextmanager
    def short_loop(self, is_short: bool = True) -> Iterator[None]:
        outer, self.is_in_short_loop = self.is_in_short_loop, is_short and not self.program.sizes
        yield
        self.is_in_short_loop = outer

    @contextmanager
    def one_lane(self, index: Value) -> Iterator[None]:
        """In which a point's own variables are single numbers."""
        outer = self.lane, self.indices.get(ir.LANE.name), self.is_single, self.mask
        self.lane, self.indices[ir.LANE.name] = moved(self.builder, self.rows, index), index
        self.is_single, self.mask = True, None
        yield
        self.lane, self.indices[ir.LANE.name], self.is_single, self.mask = outer

    def _reduce(self, statement: ir.Reduce) -> None:
        """The lanes that fill up the last vector count too, so a driver makes them copies or leaves them idle."""
        builder, kind = self.builder, vector_of(DOUBLE, self.layout.width)
        is_least, before = statement.reduction == "least", builder.block
        with self._vectors():
            so_far = builder.phi(kind)
            value = spread(builder, self.cast(self.evaluator(DOUBLE)(statement.value), DOUBLE), kind.count)
            if is_least:
                result = builder.select(builder.fcmp_ordered("<", value, so_far), value, so_far)
            else:
                result = builder.fadd(so_far, value)
            so_far.add_incoming(constant(kind, math.inf if is_least else 0.0), before)
            so_far.add_incoming(result, builder.block)
        if is_least:
            reduced = call(builder, f"llvm.vector.reduce.fmin.v{kind.count}f64", DOUBLE, result)
        else:
            reduced = call(builder, f"llvm.vector.reduce.fadd.v{kind.count}f64", DOUBLE, DOUBLE(-0.0), result)
        reduced.fastmath.update(["nnan", "reassoc"])  # it has no NaN, and its sums are counts
        self.store(statement.target.name, [], reduced)

    def _copy(self, target: Expr, source: Expr) -> None:
        size = INTEGER(4 if self._element(ir.variable_of(target)) is SINGLE else 8)
        with self.one_lane(INTEGER(0)):
            ends = [self.address(ir.variable_of(x), [*map(self.integer, x.args[1:])]) for x in (target, source)]
        count = self.builder.mul(self.integer(WIDTH), size)
        call(self.builder, "llvm.memcpy.p0.p0.i64", llvm.VoidType(), *ends, count, llvm.IntType(1)(0))

    def _call(self, statement: ir.Call) -> None:
        """A routine is in float64, and writes in all the lanes of its vector."""
        module, name, routine = (
            self.builder.module,
            f"routine.{statement.routine}",
            self.program.routines[statement.routine],
        )
        read = names_in(value for each in routine for value in each.values.values())
        used = sorted(read.union([CONSTANTS.name, INDICES.name]) & self.arguments.keys())
        args = [INTEGER(self.layout.start[array.name]) for array in (statement.source, statement.target)]
        args += [self.shared, self.lane, *(self.arguments[each] for each in used)]
        if name not in module.globals:
            function, builder = new_function(module, name, [arg.type for arg in args])
            source, target, shared, lane, *arguments = function.args
            inner = type(self)(self.layout, builder, shared, None, *self.arguments.values())
            inner.lane, inner.arguments = lane, dict(zip(used, arguments, strict=True))
            inner.indices = {name: value for name, value in inner.arguments.items() if value.type is INTEGER}
            inner.given = {ir.SOURCE.name: source, ir.TARGET.name: target}
            inner.is_single = self.is_single
            inner.run(routine)
            builder.ret_void()
        self.builder.call(module.globals[name], args)


def _operations(routine: Sequence[ir.Assign]) -> int:
    return len(walk((value for each in routine for value in each.values.values()), lambda node: node.op == "element"))
