"""Derivatives, like terms and linear systems on the expression graph."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence

from scenarios.expr import COMPARISONS, ONE, ZERO, Expr, apply, total, walk, where

Gradient = dict[str, Expr]  # names with a zero derivative are left out
Terms = dict[Expr, Expr]  # a sum, as varying factor -> constant coefficient

_DISTRIBUTED_TERMS = 4  # past this, a coefficient for each term costs more memory traffic than one product saves
_MULTIPLIED_POWERS = 8


def gradients(roots: Sequence[Expr], names: Collection[str]) -> list[Gradient]:
    """Exact partial derivatives. Forward mode, so a branch that is not taken cannot leak a NaN."""
    wanted = frozenset(names)
    found: dict[Expr, Gradient] = {}
    for node in walk(roots, lambda node: wanted.isdisjoint(node.names)):
        if wanted.isdisjoint(node.names) or node.op in COMPARISONS:
            found[node] = {}
        elif node.name:
            found[node] = {node.name: ONE}
        else:
            inner = [found[arg] for arg in node.args]
            slopes = {
                name: _chain(node, [part.get(name, ZERO) for part in inner])
                for name in dict.fromkeys(name for part in inner for name in part)
            }
            found[node] = {name: slope for name, slope in slopes.items() if slope is not ZERO}
    return [found[root] for root in roots]


def _chain(node: Expr, slopes: list[Expr]) -> Expr:
    a, b, da, db = node.args[0], node.args[-1], slopes[0], slopes[-1]
    rules: dict[str, Callable[[], Expr]] = {
        "add": lambda: da + db,
        "sub": lambda: da - db,
        "neg": lambda: -da,
        "mul": lambda: da * b + a * db,
        "div": lambda: (da - node * db) / b,
        "pow": lambda: da * b * apply("pow", a, b - 1) + db * where(apply("eq", node, 0), 0, node * apply("log", a)),
        "where": lambda: where(a, slopes[1], db),
        "exp": lambda: node * da,
        "log": lambda: da / a,
        "sqrt": lambda: da / (2 * node),
        "sin": lambda: apply("cos", a) * da,
        "cos": lambda: -(apply("sin", a) * da),
        "tanh": lambda: (1 - node * node) * da,
        "abs": lambda: where(a < 0, -da, da),
        # At a tie, take the slope on the side where the variable grows: max(0, I) has slope 1 at I = 0.
        "min": lambda: where(a < b, da, where(b < a, db, apply("min", da, db))),
        "max": lambda: where(a < b, db, where(b < a, da, apply("max", da, db))),
    }
    return rules[node.op]()


def jacobian(roots: Sequence[Expr], names: Sequence[str]) -> list[list[Expr]]:
    return [[row.get(name, ZERO) for name in names] for row in gradients(roots, names)]


def collect(
    roots: Sequence[Expr], varying: Collection[str], add_up: Callable[[Terms], Expr] | None = None
) -> list[Expr]:
    """Regroup so that everything free of the `varying` names gathers in coefficients, and like terms merge.

    `beta*S*I/N - a*S - b*S` becomes `(beta/N)*(S*I) - (a+b)*S`. `add_up` turns the terms of a sum into an expression.
    """
    add_up = add_up or (lambda terms: total(coefficient * factor for factor, coefficient in terms.items()))
    names = frozenset(varying)
    nodes = walk(roots, lambda node: names.isdisjoint(node.names))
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
        if names.isdisjoint(node.names):
            return {ONE: node}
        if node.name:
            return {node: ONE}
        a, b = node.args[0], node.args[-1]
        if node.op == "neg":
            return {factor: -coefficient for factor, coefficient in opened(a).items()}
        if node.op in ("add", "sub"):
            return _merge(opened(a), opened(b), subtract=node.op == "sub")
        if node.op in ("mul", "div") and names.isdisjoint(b.names):
            return scaled(a, lambda coefficient: apply(node.op, coefficient, b))
        if node.op == "mul" and names.isdisjoint(a.names):
            return scaled(b, lambda coefficient: a * coefficient)
        if node.op in ("mul", "div"):
            (left, left_coefficient), (right, right_coefficient) = single(a), single(b)
            return {apply(node.op, left, right): apply(node.op, left_coefficient, right_coefficient)}
        return {_plain(node.op, [add_up(sums[arg]) for arg in node.args]): ONE}

    for node in nodes:
        sums[node] = terms_of(node)
    return [add_up(sums[root]) for root in roots]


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


def solve(
    matrix: Sequence[Sequence[Expr]], columns: Sequence[Sequence[Expr]], budget: int
) -> tuple[list[list[Expr]], list[Expr]] | None:
    """The solution for each right-hand column, and the pivots, by sparse elimination down the diagonal.

    Flows between compartments form M-matrices, which need no pivoting. The answer is None when a diagonal entry is
    missing or the work would pass `budget` products.
    """
    size = len(matrix)
    rows = [
        {j: entry for j, entry in enumerate([*row, *(column[i] for column in columns)]) if entry is not ZERO}
        for i, row in enumerate(matrix)
    ]
    for k, pivot_row in enumerate(rows):
        if k not in pivot_row:
            return None
        budget -= len(pivot_row) * (len(columns) + sum(k in row for row in rows[k + 1 :]))
        if budget < 0:
            return None
        for row in rows[k + 1 :]:
            if k in row:
                ratio = row.pop(k) * (1 / pivot_row[k])  # one division a pivot, and none in a loop where it is fixed
                row.update({j: row.get(j, ZERO) - ratio * entry for j, entry in pivot_row.items() if j != k})
    solutions = []
    for column in range(size, size + len(columns)):
        x = [ZERO] * size
        for k in reversed(range(size)):
            known = total(entry * x[j] for j, entry in rows[k].items() if k < j < size)
            x[k] = (rows[k].get(column, ZERO) - known) * (1 / rows[k][k])
        solutions.append(x)
    return solutions, [row[k] for k, row in enumerate(rows)]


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
