"""Reverse-mode differentiation of expressions and of assignments."""

from collections.abc import Collection, Iterable, Mapping, Sequence

from kernels.ir.arithmetic import equal, fma
from kernels.ir.statements import Assign, assign
from kernels.sensitivities.direction import by_cases
from scenarios.language.expr import ZERO, Expr, dependents, names_in, symbol, walk, where
from scenarios.language.operations import OPERATIONS

_LINEAR = "add", "sub", "neg", "where"


def adjoint_of(variable: Expr) -> Expr:
    """The derivative of the cost with respect to a variable."""
    return symbol(f"@adjoint {variable.name}")


def _plus(so_far: Expr, term: Expr) -> Expr:
    return fma(term.args[0], term.args[1], so_far) if term.op == "mul" else so_far + term


def pulled_back(seeds: Iterable[tuple[Expr, Expr]], so_far: Mapping[Expr, Expr]) -> dict[Expr, Expr]:
    """`so_far`, plus the derivative by each of its variables of a sum of expressions, each times its seed."""
    seeds = list(seeds)
    roots, adjoints = by_cases(root for root, _ in seeds), dict(so_far)
    for root, (_, seed) in zip(roots, seeds, strict=True):
        adjoints[root] = _plus(adjoints.get(root, ZERO), seed)
    active = dependents(roots, (variable.name for variable in so_far))
    # A branch that is not taken may be NaN or infinite, which its adjoint of 0 must not let through.
    guarded = {
        x for x in walk(arg for node in active if node.op == "where" for arg in node.args[1:]) if x.op not in _LINEAR
    }
    for node in reversed(active):
        adjoint = adjoints.get(node, ZERO)
        if node.name or adjoint is ZERO or not (chain_rule := OPERATIONS[node.op].derivative):
            continue
        for place, arg in enumerate(node.args):
            if arg in active:
                # A rule is linear in the derivatives of single numbers, so it is its own transpose.
                term = chain_rule(node, *node.args, *(adjoint if k == place else ZERO for k in range(len(node.args))))
                term = where(equal(adjoint, 0), 0, term) if node in guarded else term
                adjoints[arg] = _plus(adjoints.get(arg, ZERO), term)
    return {variable: adjoints[variable] for variable in so_far}


def reversed_assignment(assignment: Assign, active: Collection[Expr], zeros: Collection[Expr] = ()) -> Assign:
    """The adjoints before an assignment from those after it, which reads the values from before it.

    `zeros` are the variables whose adjoints are 0 after it, whatever is stored for them.
    """
    targets = [target for target in assignment.values if target in active]
    seeds = [(assignment.values[x], adjoint_of(x)) for x in targets if x not in zeros]
    read = names_in(root for root, _ in seeds)
    so_far = {
        x: ZERO if x in targets or x in zeros else adjoint_of(x) for x in active if x.name in read or x in targets
    }
    found = pulled_back(seeds, so_far)
    return assign(f"Back through: {assignment.comment}", {adjoint_of(x): value for x, value in found.items()})


def reversed_stages(stages: Sequence[Assign], active: Collection[Expr]) -> list[Assign]:
    """For a step whose last stage assigns the state, and whose others each assign variables of their own."""
    inner = [target for stage in stages[:-1] for target in stage.values]
    zeros, backward = set(inner), list[Assign]()
    for stage in reversed(stages):
        found = reversed_assignment(stage, dict.fromkeys([*active, *inner]), zeros).values
        is_spent = {adjoint_of(target) for target in stage.values if target in inner}
        backward.append(assign("", {target: value for target, value in found.items() if target not in is_spent}))
        zeros -= {target for target in inner if adjoint_of(target) in found}
    needed, again = names_in(value for each in backward for value in each.values.values()), list[Assign]()
    for stage in reversed(stages[:-1]):
        again.insert(0, assign(stage.comment, {x: value for x, value in stage.values.items() if x.name in needed}))
        needed |= names_in(again[0].values.values())
    return [*again, *backward]
