"""A tile of one point, whose lanes go across the entries of its arrays.

The arrays of a large model then take a fraction of the cache, and no lane waits for another point's step or event.
"""

from collections.abc import Sequence

from llvmlite import ir as llvm

from kernels.backends.arrays import Run
from kernels.backends.cpu.tile_lowering import TileLowering
from kernels.backends.values import DOUBLE, INTEGER, Value, spread, vector_of
from kernels.ir import statements as ir


class AcrossLowering(TileLowering):
    @property
    def entries_in_a_vector(self) -> int:
        # Saving has its stops in the lanes.
        return 1 if self.is_saving else self.layout.width

    def load(self, variable: str, indices: Sequence[Value]) -> Value:
        *others, index = indices or [None]
        if isinstance(index, Run):
            address = self.address(variable, [*others, index.first])
            return self.builder.load(address, align=8, typ=vector_of(DOUBLE, index.width))
        if not isinstance(index, list):
            return super().load(variable, indices)
        vector = vector_of(DOUBLE, len(index))(llvm.Undefined)
        for lane, each in enumerate(index):
            vector = self.builder.insert_element(vector, super().load(variable, [*others, each]), INTEGER(lane))
        return vector

    def store(self, variable: str, indices: Sequence[Value], value: Value) -> None:
        if not (indices and isinstance(run := indices[-1], Run)):
            super().store(variable, indices, value)
            return
        vector = spread(self.builder, self.cast(value, DOUBLE), run.width)
        self.store_vector(vector, self.address(variable, [*indices[:-1], run.first]))

    def statement(self, statement: ir.Statement) -> None:
        if isinstance(statement, ir.Lanes | ir.Reduce):
            body = (
                statement.body
                if isinstance(statement, ir.Lanes)
                else [ir.assign("", {statement.target: statement.value})]
            )
            with self.one_lane(INTEGER(0)):
                self.run(body)
        else:
            super().statement(statement)
