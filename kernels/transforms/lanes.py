"""From the statements of one point to those of a tile: what all points share is computed once, outside the lanes.

This is the uniformity analysis of compilers such as ispc. It is why a fixed step costs one `cos(t)` for a tile.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Iterable, Sequence

from kernels.ir import statements as ir
from kernels.ir.program import Home, Program, Variable
from scenarios.language.expr import Expr, names_in, symbol, walk
from scenarios.language.operations import OPERATIONS

_CALLS = {name for name, operation in OPERATIONS.items() if operation.c} - {"abs", "floor"}


def find_shared(program: Program, varying: Iterable[str]) -> Program:
    """A variable becomes the tile's unless it depends on a `varying` one, by its value or by when it is assigned."""
    feeds: dict[object, set[object]] = defaultdict(set)  # from names and statements to those that depend on them
    own = {name: each for name, each in program.variables.items() if each.is_per_point}
    waiting: list[object] = [*varying, ir.LANE.name, *(name for name, each in own.items() if each.shape)]

    def scan(statements: Iterable[ir.Statement], outer: ir.Statement | None) -> None:
        for statement in statements:
            if isinstance(statement, ir.Assign):
                for target, value in statement.values.items():
                    for cause in (*value.names, outer):
                        feeds[cause].add(ir.variable_of(target))
            elif isinstance(statement, ir.Block):
                for cause in (*names_in(ir.read_by(statement)), outer):
                    feeds[cause].add(statement)
                if isinstance(statement, ir.EachLane):
                    waiting.append(statement)
                scan(statement.body, statement)

    scan(program.body, None)
    found: set[object] = set()
    while waiting:
        cause = waiting.pop()
        if cause not in found and (not isinstance(cause, str) or cause in own):
            found.add(cause)
            waiting += feeds[cause]
    return program.with_home(Home.TILE, own.keys() - found)


def in_lanes(program: Program) -> Program:
    """With each run of statements that differ between points in a `Lanes` loop."""
    grouping = _Grouping(program)
    body = grouping.grouped(program.body)
    added = dict.fromkeys(grouping.added, Variable(home=Home.TILE))
    return dataclasses.replace(program, body=body, variables={**program.variables, **added})


class _Grouping:
    def __init__(self, program: Program) -> None:
        self.own = {name for name, each in program.variables.items() if each.is_per_point}
        self.shared = {name for name, each in program.variables.items() if each.home is Home.TILE}
        self.added: list[str] = []
        self.sizes = program.sizes

    def _is_shared(self, target: Expr) -> bool:
        """An element of an argument is a point's own if its index is."""
        return target.names.isdisjoint(self.own)

    def _is_for_the_tile(self, statement: ir.Statement) -> bool:
        """Whether it has a part that cannot stand within a loop over the lanes."""
        return any(
            isinstance(each, ir.Reduce | ir.EachLane | ir.CopyLanes) or any(map(self._is_shared, ir.written_by(each)))
            for each in ir.nested([statement])
        )

    def _has_stages(self, statement: ir.Statement) -> bool:
        return any(isinstance(each, ir.Barrier) for each in ir.nested([statement])) and self._is_uniform(statement)

    def _is_uniform(self, statement: ir.Statement) -> bool:
        return names_in(ir.read_by(statement)).isdisjoint(self.own)

    def _parts(self, statement: ir.Statement) -> list[ir.Statement]:
        """An assignment as two: the tile's part and the points' own, in an order in which both read the old values."""
        if not isinstance(statement, ir.Assign):
            return [statement]
        shared = {target: value for target, value in statement.values.items() if self._is_shared(target)}
        own = {target: value for target, value in statement.values.items() if target not in shared}
        first = [dataclasses.replace(statement, values=shared)] if shared else []
        second = self._with_shared_calls(dataclasses.replace(statement, values=own)) if own else []
        is_in_order = not shared or names_in(own.values()).isdisjoint(map(ir.variable_of, shared))
        return [*first, *second] if is_in_order else [*second, *first]

    def _with_shared_calls(self, statement: ir.Assign) -> list[ir.Assign]:
        """In `beta*cos(t)` the cosine is the tile's, though beta is swept. LLVM moves plain arithmetic itself."""
        calls = [node for node in walk(statement.values.values()) if node.op in _CALLS and node.names <= self.shared]
        calls = [node for node in calls if self.sizes(node) == 1]
        if not calls or statement.is_narrow:
            return [statement]
        variables = {node: symbol(f"@{node.op} {count}") for count, node in enumerate(calls, len(self.added) + 1)}
        self.added += (variable.name for variable in variables.values())
        [reading] = ir.substituted([statement], variables)
        assert isinstance(reading, ir.Assign)
        return [ir.assign("", {variable: node for node, variable in variables.items()}), reading]

    def grouped(self, statements: Sequence[ir.Statement]) -> list[ir.Statement]:
        result: list[ir.Statement] = []
        loop: list[ir.Statement] = []  # the statements of the one that is open
        for statement in (part for each in [*statements, ir.Barrier()] for part in self._parts(each)):
            if not (self._is_for_the_tile(statement) or self._has_stages(statement)):
                loop.append(statement)
                continue
            result += [ir.Lanes(loop)] if loop else []
            loop = []
            if isinstance(statement, ir.If | ir.While | ir.For | ir.EachEntry):
                if not self._is_uniform(statement):
                    raise TypeError("the points of a tile would each give a shared variable a value of their own")
                result.append(ir.with_body(statement, self.grouped(statement.body)))
            elif not isinstance(statement, ir.Barrier):
                result.append(statement)
        return result


def with_barriers(statements: Iterable[ir.Statement]) -> list[ir.Statement]:
    """A loop over the lanes for each stage of an adaptive step, and for each branch that does more than assign."""
    result: list[ir.Statement] = []
    for statement in statements:
        is_long = isinstance(statement, ir.Block) and len(list(ir.nested(statement.body))) > 1
        result += [ir.Barrier(), statement, ir.Barrier()] if is_long else [statement]
        result += [ir.Barrier()] if isinstance(statement, ir.Call) else []
    return result
