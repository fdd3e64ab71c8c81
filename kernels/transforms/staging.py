"""One long assignment as several short ones, between which values are kept in variables."""

from collections.abc import Collection, Mapping, Sequence

from kernels.ir.statements import Assign, assign
from scenarios.language.expr import Expr, dependents, replace, symbol, walk


def in_stages(parts: Sequence[Mapping[Expr, Expr]], inputs: Collection[str], operations: int) -> list[Assign]:
    """The parts in their order, joined up until they have that many operations. None may read what another assigns.

    What depends on none of the `inputs` is left where it is used, to be hoisted.
    """
    moving = dependents((value for part in parts for value in part.values()), inputs)
    stages: list[dict[Expr, Expr]] = [{}]
    home: dict[Expr, int] = {}  # the stage that computes a node
    kept_in: dict[Expr, Expr] = {}
    size = 0

    def is_leaf(node: Expr) -> bool:
        return node not in moving or not node.args or node.op == "element"

    for part in parts:
        if size > operations:
            stages, size = [*stages, {}], 0
        current = len(stages) - 1
        for node in walk(part.values(), lambda node: is_leaf(node) or node in home):
            if is_leaf(node) or node.op == "neg":  # which costs nothing within a multiply-add
                continue
            size += node not in home
            if home.setdefault(node, current) < current and node not in kept_in:
                kept_in[node] = symbol(f"@kept {len(kept_in)}")
                stages[home[node]][kept_in[node]] = node
        stages[current] |= part
        kept_in |= {value: target for target, value in part.items() if value in home and value not in kept_in}

    def assigned(place: int, values: Mapping[Expr, Expr]) -> Assign:
        earlier = {node: variable for node, variable in kept_in.items() if home[node] < place}
        return assign("", dict(zip(values, replace(values.values(), earlier), strict=True)))

    return [assigned(place, values) for place, values in enumerate(stages)]
