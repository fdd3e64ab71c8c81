"""Moving work out of a loop: what does not change within it gets a variable of its own."""

from collections.abc import Collection, Iterable, Sequence

from kernels.ir.statements import Assign, Barrier, Statement, assign, assignments_in, rewritten, stages_of
from kernels.ir.variables import STEP
from scenarios.language.expr import TIME, Expr, dependents, names_in, replace, symbol, walk


class Hoisting:
    """The largest parts of some assignments that have only `allowed` names, and one of any that are `required`.

    With `bare`, a name by itself is hoisted too, which is worth it where that converts it to another precision.
    """

    def __init__(
        self,
        assignments: Iterable[Assign],
        prefix: str,
        allowed: Collection[str],
        required: Collection[str] | None = None,
        bare: bool = False,
    ) -> None:
        roots = [value for assignment in assignments for value in assignment.values.values()]
        moving = dependents(roots, names_in(roots).difference(allowed))
        wanted = dependents(roots, allowed if required is None else required)
        largest = [node for node in walk(roots, lambda node: node not in moving) if node not in moving]
        found = [node for node in largest if node in wanted and (bare or node.args)]
        self._variables = {node: symbol(f"@{prefix} {node.name or count}") for count, node in enumerate(found, 1)}
        self._moving = moving
        self.values: dict[Expr, Expr] = {variable: node for node, variable in self._variables.items()}

    def cut(self, assignment: Assign) -> Assign:
        """The assignment, reading the variables in place of what they hold."""
        labels = {node: label for node, label in assignment.labels.items() if node in self._moving}
        exprs = [*assignment.values.values(), *labels]
        new = dict(zip(exprs, replace(exprs, self._variables), strict=True))
        values = {target: new[value] for target, value in assignment.values.items()}
        return Assign(assignment.comment, values, assignment.is_narrow, {new[x]: label for x, label in labels.items()})

    def cut_all(self, statements: Iterable[Statement], is_narrow: bool = False) -> list[Statement]:
        """Only the assignments of one precision are cut."""

        def change(statement: Statement) -> list[Statement]:
            if isinstance(statement, Assign) and statement.is_narrow == is_narrow and self.values:
                return [self.cut(statement)]
            return [statement]

        return rewritten(statements, change)


def hoist_forcing(step: Sequence[Statement], steady: Collection[str]) -> tuple[list[Statement], list[Expr]]:
    """Before each stage, what its narrow assignments need that depends on time but on no state. Also those variables.

    They are computed in float64, and once for a whole tile unless something in them is swept.
    """
    result: list[Statement] = []
    variables: list[Expr] = []
    timed = [TIME.name, STEP.name]
    for count, stage in enumerate(stages_of(step), 1):
        forcing = Hoisting(
            assignments_in(stage, is_narrow=True), f"time{count}", [*steady, *timed], required=timed, bare=True
        )
        result += [Barrier()] if count > 1 else []
        result += [assign("", forcing.values), *forcing.cut_all(stage, is_narrow=True)] if forcing.values else stage
        variables += forcing.values
    return result, variables
