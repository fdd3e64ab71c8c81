"""Derivatives, like terms and linear systems on the expression graph."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

from scenarios.language.expr import ONE, ZERO, Expr, apply, dependents, total, walk
from scenarios.language.operations import OPERATIONS

Gradient = dict[str, Expr]  # names with a zero derivative are left out
Terms = dict[Expr, Expr]  # a sum, as varying factor -> constant coefficient

_BUDGET = 20_000  # products in an elimination. Beyond this, LAPACK at each point is quicker than building a formula.
_DISTRIBUTED_TERMS = 4  # past this, a coefficient for each term costs more memory traffic than one product saves
_MULTIPLIED_POWERS = 8  # up to here, products are quicker than pow and as accurate


def gradients(roots: Sequence[Expr], names: Collection[str]) -> list[Gradient]:
    """Exact partial derivatives. Forward mode, so a branch that is not taken cannot leak a NaN."""
    return _forward(roots, {name: {name: ONE} for name in names})


def directional_derivatives(roots: Sequence[Expr], direction: Mapping[str, Expr]) -> list[Expr]:
    """The Jacobian times a vector, in about as many operations as the roots themselves."""
    return [found.get("", ZERO) for found in _forward(roots, {name: {"": x} for name, x in direction.items()})]


def _forward(roots: Sequence[Expr], seeds: Mapping[str, Gradient]) -> list[Gradient]:
    found: dict[Expr, Gradient] = {}
    for node in dependents(roots, seeds):
        if node.name:
            found[node] = seeds[node.name]
        elif chain_rule := OPERATIONS[node.op].derivative:
            inner = [found.get(arg, {}) for arg in node.args]
            # A long sum changes one derivative at a time, and the others are kept as they are.
            is_sum = node.op in ("add", "sub")
            partials = found[node] = dict(inner[0]) if is_sum else {}
            for name in dict.fromkeys(name for part in (inner[1:] if is_sum else inner) for name in part):
                partials[name] = chain_rule(node, *node.args, *(part.get(name, ZERO) for part in inner))
                if partials[name] is ZERO:
                    del partials[name]
    return [found.get(root, {}) for root in roots]


def jacobian(roots: Sequence[Expr], names: Sequence[str]) -> list[list[Expr]]:
    return [[row.get(name, ZERO) for name in names] for row in gradients(roots, names)]


def collect(
    roots: Sequence[Expr], varying: Collection[str], add_up: Callable[[Terms], Expr] | None = None
) -> list[Expr]:
    """Regroup so that everything free of the `varying` names gathers in coefficients, and like terms merge.

    `beta*S*I/N - a*S - b*S` becomes `(beta/N)*(S*I) - (a+b)*S`. `add_up` turns the terms of a sum into an expression.
    """
    add_up = add_up or _plain_sum
    moving = dependents(roots, varying)
    nodes = walk(roots, lambda node: node not in moving)
    uses = Counter([*roots, *(arg for node in nodes for arg in node.args)])
    sums: dict[Expr, Terms] = {}

    def opened(node: Expr) -> Terms:
        # A shared sum stays whole, so that it is still computed once.
        return sums[node] if len(sums[node]) <= 1 or uses[node] == 1 else {add_up(sums[node]): ONE}

    def single(node: Expr) -> tuple[Expr, Expr]:
        return next(iter(sums[node].items())) if len(sums[node]) == 1 else (add_up(sums[node]), ONE)

    def scaled(node: Expr, scale: Callable[[Expr], Expr]) -> Terms:
        terms = opened(node)
        # A difference is not multiplied out: k*(N - S) must be exactly 0 when S = N.
        if len(terms) > 1 and (len(terms) > _DISTRIBUTED_TERMS or any(map(_negated, terms.values()))):
            terms = {add_up(terms): ONE}
        return {factor: scale(coefficient) for factor, coefficient in terms.items()}

    def terms_of(node: Expr) -> Terms:
        if node not in moving:
            return {ONE: node}
        if node.name:
            return {node: ONE}
        a, b = node.args[0], node.args[-1]
        if node.op == "neg":
            return {factor: -coefficient for factor, coefficient in opened(a).items()}
        if node.op in ("add", "sub"):
            return _merge(opened(a), opened(b), subtract=node.op == "sub")
        if node.op in ("mul", "div") and b not in moving:
            return scaled(a, lambda coefficient: apply(node.op, coefficient, b))
        if node.op == "mul" and a not in moving:
            return scaled(b, lambda coefficient: a * coefficient)
        if node.op in ("mul", "div"):
            (left, left_coefficient), (right, right_coefficient) = single(a), single(b)
            return {apply(node.op, left, right): apply(node.op, left_coefficient, right_coefficient)}
        if node.op == "lookup":
            return {apply(node.op, a, add_up(sums[b])): ONE}
        return {_plain(node.op, [add_up(sums[arg]) for arg in node.args]): ONE}

    for node in nodes:
        sums[node] = terms_of(node)
    return [add_up(sums[root]) for root in roots]


def _plain_sum(terms: Terms) -> Expr:
    return total(coefficient * part for part, coefficient in terms.items())


def _negated(coefficient: Expr) -> bool:
    return coefficient.op == "neg" or coefficient.value < 0


def _merge(left: Terms, right: Terms, subtract: bool) -> Terms:
    merged = dict(left)
    for factor, coefficient in right.items():
        coefficient = -coefficient if subtract else coefficient
        if merged.get(factor) is -coefficient:
            del merged[factor]
        else:
            merged[factor] = merged.get(factor, ZERO) + coefficient
    return merged


def _plain(op: str, args: list[Expr]) -> Expr:
    """The operation, with small powers as products and roots, which vectorise."""
    base, exponent = args[0], args[-1].value
    if op == "pow" and exponent == 0.5:
        return apply("sqrt", base)
    if op == "pow" and exponent.is_integer() and 0 < abs(exponent) <= _MULTIPLIED_POWERS:
        product = base
        for _ in range(int(abs(exponent)) - 1):
            product = product * base
        return product if exponent > 0 else 1 / product
    return apply(op, *args)


def coefficients_of(root: Expr, varying: Collection[str]) -> list[Expr]:
    """What multiplies each term of a sum, free of the `varying` names. If all are 0, so is the sum."""
    sums: list[Terms] = []

    def add_up(terms: Terms) -> Expr:
        sums.append(terms)
        return _plain_sum(terms)

    collect([root], varying, add_up)
    return list(sums[-1].values())


@dataclass(frozen=True)
class Factors:
    """A matrix as L U. The rows hold the entries off the diagonal, by column. L has 1 there, and U the pivots."""

    lower: list[dict[int, Expr]]
    upper: list[dict[int, Expr]]
    inverses: list[Expr]  # of the pivots: one division each, and none in a loop where the matrix is fixed
    pivots: list[Expr]

    def solve(self, column: Sequence[Expr], less: Callable[[Expr, Expr, Expr], Expr] | None = None) -> list[Expr]:
        """`less(a, b, c)` is c - a b."""
        less = less or (lambda a, b, c: c - a * b)
        x = list(column)
        for i, row in enumerate(self.lower):
            for k, ratio in row.items():
                x[i] = less(ratio, x[k], x[i])
        for i in reversed(range(len(x))):
            for j, entry in self.upper[i].items():
                x[i] = less(entry, x[j], x[i])
            x[i] = x[i] * self.inverses[i]
        return x


def factor(matrix: Sequence[Sequence[Expr]], budget: int = _BUDGET, columns: int = 0) -> Factors | None:
    """Sparse elimination down the diagonal. Flows between compartments form M-matrices, which need no pivoting.

    The answer is None when a diagonal entry is missing, or the work with that many `columns` to solve for would pass
    `budget` products.
    """
    upper = [{j: entry for j, entry in enumerate(row) if entry is not ZERO} for row in matrix]
    lower: list[dict[int, Expr]] = [{} for _ in matrix]
    pivots = []
    for k, pivot_row in enumerate(upper):
        below = [i for i in range(k + 1, len(upper)) if k in upper[i]]
        budget -= len(pivot_row) * (columns + len(below))
        if k not in pivot_row or budget < 0:
            return None
        pivots.append(pivot_row.pop(k))
        for i in below:
            ratio = lower[i][k] = upper[i].pop(k) * (1 / pivots[k])
            upper[i].update({j: upper[i].get(j, ZERO) - ratio * entry for j, entry in pivot_row.items()})
    return Factors(lower, upper, [1 / pivot for pivot in pivots], pivots)


def solve(
    matrix: Sequence[Sequence[Expr]], columns: Sequence[Sequence[Expr]], budget: int = _BUDGET
) -> tuple[list[list[Expr]], list[Expr]] | None:
    """The solution for each right-hand column, and the pivots, or None where `factor` gives that."""
    factors = factor(matrix, budget, len(columns))
    return ([factors.solve(column) for column in columns], factors.pivots) if factors else None


def sparse_order(matrix: Sequence[Sequence[Expr]]) -> list[int]:
    """An order of the diagonal in which elimination fills in little: each time, the pivot with the fewest products."""
    rows = {i: {j for j, entry in enumerate(row) if entry is not ZERO and j != i} for i, row in enumerate(matrix)}
    order = []
    while rows:
        readers = Counter(j for row in rows.values() for j in row)
        order.append(pivot := min(rows, key=lambda i: len(rows[i]) * readers[i]))
        read = rows.pop(pivot)
        for i, row in rows.items():
            if pivot in row:
                rows[i] = (row | read) - {pivot, i}
    return order


def magnitudes(roots: Sequence[Expr]) -> list[Expr]:
    """Each expression with no cancellation between its terms: the scale on which to judge whether it is 0."""
    arithmetic = ("add", "sub", "neg", "mul", "div")
    size: dict[Expr, Expr] = {}
    for node in walk(roots, lambda node: node.op not in arithmetic):
        if node.op not in arithmetic:
            size[node] = abs(node)
        elif node.op == "mul":
            size[node] = size[node.args[0]] * size[node.args[1]]
        elif node.op == "div":
            size[node] = size[node.args[0]] / abs(node.args[1])
        else:
            size[node] = total(size[arg] for arg in node.args)
    return [size[root] for root in roots]
