"""An expression multiplied out into a sum of products, for telling its terms apart."""

from collections import defaultdict
from collections.abc import Collection, Iterable

from scenarios.language.expr import ONE, ZERO, Expr, total, walk
from scenarios.language.printing import text_of

_MOST_TERMS = 64  # of one product

Term = tuple[tuple[Expr, ...], tuple[Expr, ...]]  # the factors above and below the line
Sum = dict[Term, float]


def added(sums: Iterable[Sum]) -> Sum:
    result: Sum = defaultdict(float)
    for terms in sums:
        for term, amount in terms.items():
            result[term] += amount
    return {term: amount for term, amount in result.items() if abs(amount) > 1e-300}


def multiplied_out(root: Expr, moving: Collection[str] | None = None) -> Sum:
    """With the `moving` names given, a share such as 1 - p stays one factor."""
    sums: dict[Expr, Sum] = {}
    for node in walk([root]):
        whole: Sum = {((node,), ()): 1.0}
        a, b = (sums[arg] for arg in (node.args[0], node.args[-1])) if node.args else (whole, whole)
        if node.op == "number":
            sums[node] = {((), ()): node.value} if node is not ZERO else {}
        elif node.op == "sub" and node.args[0] is ONE and moving is not None and node.names.isdisjoint(moving):
            sums[node] = whole
        elif node.op in ("add", "sub", "neg"):
            last = b if node.op == "add" else {term: -amount for term, amount in b.items()}
            sums[node] = last if node.op == "neg" else added([a, last])
        elif node.op == "div":
            sums[node] = _product(a, {((), (node.args[1],)): 1.0})
        else:
            sums[node] = _product(a, b) if node.op == "mul" and len(a) * len(b) <= _MOST_TERMS else whole
    return sums[root]


def _product(a: Sum, b: Sum) -> Sum:
    def times(first: Term, second: Term) -> Term:
        return tuple(sorted((*first[0], *second[0]), key=_rank)), tuple(sorted((*first[1], *second[1]), key=_rank))

    return added({times(first, second): x * y} for first, x in a.items() for second, y in b.items())


def _rank(factor: Expr) -> tuple[bool, bool, str]:
    """Shares are written first, then parameters, which are usually in lower case."""
    return not factor.args, (text := text_of(factor))[0].isupper(), text


def expression(terms: Sum) -> Expr:
    products = []
    for (above, below), amount in terms.items():
        expr = ONE * amount
        for factor in above:
            expr = expr * factor
        for factor in below:
            expr = expr / factor
        products.append(expr)
    return total(products)
