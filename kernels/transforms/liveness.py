"""Which values must outlast the statements that compute them."""

from collections.abc import Iterable, Iterator, Sequence

from kernels.ir import statements as ir
from kernels.ir.program import Home, Program
from kernels.ir.variables import STOP, STOP_TIME
from scenarios.language.expr import Expr, names_in, replace, walk


def carried(program: Program, body: Sequence[ir.Statement], after: Sequence[ir.Statement]) -> list[Expr]:
    """What a loop's body writes, and its next turn or what comes after may read before it is written again."""
    liveness = _Liveness(program)
    liveness.scan(body, set(), range(0))
    written = dict(liveness.written)
    liveness.scan(after, set(), range(0))
    return [target for target in written if target in liveness.live]


class _Liveness:
    """It tells the entries of an array apart where the index is a number, or that of a loop over the states."""

    def __init__(self, program: Program) -> None:
        self.program, self.live = program, set[Expr]()
        self.written: dict[Expr, None] = {}

    def _places(self, nodes: Iterable[Expr], each: range) -> Iterator[Expr]:
        for node in nodes:
            if not node.name and node.op != "element":
                continue
            variable = self.program.variables[ir.variable_of(node)]
            if variable.is_given or (node.name and variable.shape):
                continue
            if node.name or not node.args[1].names:
                yield node
            else:
                places = each if node.args[1] is ir.EACH else range(variable.size)
                yield from (node.args[0].apply("element", place) for place in places)

    def scan(self, statements: Iterable[ir.Statement], known: set[Expr], each: range) -> None:
        """`known` has what is sure to have been written."""
        for statement in statements:
            read, written = ir.read_by(statement), ir.written_by(statement)
            if isinstance(statement, ir.Call):
                [routine] = self.program.routines[statement.routine]
                arrays = {ir.SOURCE.symbol: statement.source.symbol, ir.TARGET.symbol: statement.target.symbol}
                read, written = replace(ir.read_by(routine), arrays), replace(routine.values, arrays)
            self.live.update(set(self._places(walk(read), each)) - known)
            self.written |= dict.fromkeys(targets := list(self._places(written, each)))
            known.update(targets)
            if isinstance(statement, ir.For) and statement.index is ir.EACH:
                self.scan(statement.body, known, range(int(statement.start.value), int(statement.stop.value)))
            elif isinstance(statement, ir.Block):
                self.scan(statement.body, set(known), each)


def temporaries(program: Program) -> set[str]:
    """The variables of a point that need no memory: each read follows a write in the same loop over the lanes.

    That write must be in the block of the read or in one round it, so that its value is known without a mask.
    """
    needed = set(names_in(x for routine in program.routines.values() for each in routine for x in ir.read_by(each)))
    needed |= {STOP.name, STOP_TIME.name}  # which SaveUntil moves on

    def scan(statements: Iterable[ir.Statement], known: set[str], is_in_lanes: bool) -> None:
        for statement in statements:
            within = ir.nested(statement.body) if isinstance(statement, ir.Block) else ()
            changed = {ir.variable_of(target) for each in within for target in ir.written_by(each)}
            if isinstance(statement, ir.While | ir.For | ir.EachEntry):
                known -= changed
            # SaveUntil takes one lane at a time, and so reads from memory.
            at_hand = set() if isinstance(statement, ir.SaveUntil) else known
            needed.update(names_in(ir.read_by(statement)) - at_hand)
            if isinstance(statement, ir.Block):
                scan(statement.body, set(known), is_in_lanes or isinstance(statement, ir.Lanes))
                known -= changed
            written = set(map(ir.variable_of, ir.written_by(statement)))
            (known if is_in_lanes else needed).update(written)

    scan(program.body, set(), is_in_lanes=False)
    own = (
        name
        for name, each in program.variables.items()
        if each.home is Home.POINT and not each.shape and each.size == 1
    )
    return set(own) - needed
