"""Assignments of arrays, split until each is one loop over entries that can store as it goes.

Whatever goes from one entry to another gets its operand, or its result, in a variable of its own first. So a sum that
many entries read is computed once.
"""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence

from kernels.ir import statements as ir
from scenarios.language.arrays import Sizes, inferred
from scenarios.language.expr import Expr, dependents, replace, symbol, walk
from scenarios.language.operations import ARRAY_OPERATIONS


def as_loops(
    parts: Sequence[Sequence[ir.Statement]], known: Mapping[str, int], shared: int = 0
) -> tuple[list[Sequence[ir.Statement]], dict[str, int]]:
    """A body and its routines, and the length of each variable, given those that are `known`.

    The first `shared` statements of the body get variables of their own, since a tile may share them.
    """
    outside = ir.rewritten(itertools.chain(*parts), lambda each: [] if isinstance(each, ir.EachEntry) else [each])
    assignments = (each for each in ir.nested(outside) if isinstance(each, ir.Assign))
    sizes = inferred(
        known, [(target.name, x) for each in assignments for target, x in each.values.items() if target.name]
    )
    first, others = _Loops(sizes, "constant"), _Loops(sizes, "array")
    body = [*first.of(parts[0][:shared]), *others.of(parts[0][shared:])]
    return [body, *map(others.of, parts[1:])], {**sizes.named, **first.lengths, **others.lengths}


class _Loops:
    """`lengths` has those of the variables that it adds. Statements share them, which keeps them in the cache."""

    def __init__(self, sizes: Sizes, pool: str) -> None:
        self.sizes, self.pool = sizes, pool
        self.lengths: dict[str, int] = {}

    def of(self, statements: Iterable[ir.Statement]) -> list[ir.Statement]:
        result: list[ir.Statement] = []
        for statement in statements:
            if isinstance(statement, ir.Assign):
                result += self.split(statement)
            elif isinstance(statement, ir.EachEntry):
                result += self._before_each_entry(statement)
            elif isinstance(statement, ir.Block):
                result.append(ir.with_body(statement, self.of(statement.body)))
            else:
                result.append(statement)
        return result

    def _before_each_entry(self, block: ir.EachEntry) -> list[ir.Statement]:
        """What its body does not change is worked out beforehand, for all the entries."""
        within = list(ir.nested(block.body))
        roots = [expr for each in within for expr in ir.read_by(each)]
        changing = dependents(roots, (ir.variable_of(target) for each in within for target in ir.written_by(each)))

        def is_shared(node: Expr) -> bool:
            return node.op in ARRAY_OPERATIONS and node not in changing

        variables = self._variables(filter(is_shared, walk(roots, is_shared)), "shared")
        before = ir.assign("", {variable: node for node, variable in variables.items()})
        return [*self.split(before), *ir.substituted([block], variables)]

    def _variables(self, nodes: Iterable[Expr], kind: str) -> dict[Expr, Expr]:
        variables, counts = {}, Counter[int]()
        for node in nodes:
            counts[size := self.sizes(node)] += 1
            variables[node] = symbol(f"@{self.pool} {kind} {counts[size]} of {size}")
            self.lengths[variables[node].name] = size
        return variables

    def _size(self, target: Expr) -> int:
        return self.lengths.get(target.name) or self.sizes(target)

    def split(self, statement: ir.Assign) -> list[ir.Assign]:
        values = {target: value for target, value in statement.values.items() if value is not target}
        nodes = walk(values.values())
        kept, read = self._kept(nodes, values), set(nodes)
        # A target that nothing here reads can hold its value from the first.
        direct = {
            x: target
            for target, x in values.items()
            if x in kept and target not in read and self._size(target) == self.sizes(x)
        }
        variables = direct | self._variables((node for node in kept if node not in direct), "part")
        levels: dict[Expr, int] = {}
        loops: dict[tuple[int, object], dict[Expr, Expr]] = defaultdict(dict)
        for node in nodes:
            levels[node] = max((levels[arg] + (arg in kept) for arg in node.args), default=0)
            if node in kept:
                loop = node if node.op in ARRAY_OPERATIONS - {"take"} else self.sizes(node)
                operands = {other: variable for other, variable in variables.items() if other is not node}
                [loops[levels[node], loop][variables[node]]] = replace([node], operands)
        parts = [loops[key] for key in sorted(loops, key=lambda key: key[0])]
        by_size: dict[int, dict[Expr, Expr]] = defaultdict(dict)
        for target, value in zip(values, replace(values.values(), variables), strict=True):
            by_size[self._size(target)] |= {} if value is target else {target: value}
        # Single numbers come last, since the arrays read their old values.
        parts += filter(None, (by_size[size] for size in sorted(by_size, reverse=True)))
        comments = [statement.comment, *[""] * len(parts)]
        return [ir.Assign(comment, part, statement.is_narrow) for comment, part in zip(comments, parts, strict=False)]

    def _kept(self, nodes: Sequence[Expr], targets: Iterable[Expr]) -> dict[Expr, None]:
        """The nodes that need a variable."""
        targets, kept = set(targets), dict[Expr, None]()
        reads_a_target: set[Expr] = set()
        for node in nodes:
            if node in targets or any(arg in reads_a_target for arg in node.args):
                reads_a_target.add(node)
            if node.op == "take":
                # A few entries of a long array are worked out where they are needed.
                operands = node.args[:1] if 2 * self.sizes(node) > self.sizes(node.args[0]) else ()
                is_kept = node in reads_a_target
            else:
                operands = node.args[:2] if node.op == "contract" else ()
                is_kept = node.op in ARRAY_OPERATIONS
            kept |= dict.fromkeys(x for x in operands if x.args and not ir.is_stretch(x) and self.sizes(x) > 1)
            kept |= {node: None} if is_kept else {}
        return kept
