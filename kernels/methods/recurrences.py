"""The Taylor coefficients of every part of some expressions, order by order, from those of the states.

See Griewank and Walther, Evaluating Derivatives, chapter 13. Products and quotients have their own rules. All others
follow from the derivative in the table of operations: if y' = g a', then k y_k = Σ j a_j g_(k-j), with a series for g.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence

from kernels.ir.arithmetic import equal, fma
from scenarios.language.expr import ONE, ZERO, Expr, apply, dependents, replace, smaller, total, where
from scenarios.language.operations import EXTREMES, KINKS, OPERATIONS

# In 1/(1 + exp(x)) the exponential may overflow harmlessly, but its coefficients would make NaN of the quotient's. So
# from here on, where its square is still finite, it is taken for a constant. The step's defect shows if that matters.
_SATURATED = 345.0
# A corner at the very start of a step is judged this share of the step later, so that rounding cannot choose its side.
_JUST_AFTER = 1e-9
_PIECEWISE_LINEAR = {"add", "sub", "neg", "where", "take", "sum_by", *EXTREMES, *KINKS}


def is_linear(node: Expr, moving: Collection[Expr]) -> bool:
    """Whether each of its coefficients needs only that of the same order of each operand."""
    if node.op in ("mul", "fma", "contract"):
        return not (node.args[0] in moving and node.args[1] in moving)
    if node.op == "div":
        return node.args[1] not in moving
    return node.op in _PIECEWISE_LINEAR or not node.args or not OPERATIONS[node.op].derivative


class Recurrences:
    """`terms[node][k]` is the coefficient of order k. A caller may swap one for a variable in which it has kept it."""

    def __init__(self, roots: Iterable[Expr], names: Collection[str]) -> None:
        self.moving = dependents(roots, names)
        self.terms: dict[Expr, list[Expr]] = defaultdict(list)
        self.inverses: dict[Expr, Expr] = {}  # of each denominator at the start of the step, or 0 if it has none
        self._partials: dict[Expr, dict[Expr, Expr]] = {}  # of a function, by each of its moving operands
        waiting = list(self.moving)
        for node in waiting:  # which grows: the derivative of sin brings in cos
            if not is_linear(node, self.moving) and node.op not in ("mul", "fma", "div", "contract"):
                self._partials[node] = self._partials_of(node)
                added = [x for x in dependents(self._partials[node].values(), names) if x not in self.moving]
                self.moving |= dict.fromkeys(added)
                waiting += added

    def _partials_of(self, node: Expr) -> dict[Expr, Expr]:
        rule, partials = OPERATIONS[node.op].derivative, {}
        assert rule
        # The derivative of a power has another power, and so on without end.
        swaps = {apply("pow", node.args[0], node.args[1] - 1): node / node.args[0]} if node.op == "pow" else {}
        for operand in (each for each in node.args if each in self.moving):
            direction = (ONE if each is operand else ZERO for each in node.args)
            [partials[operand]] = replace([rule(node, *node.args, *direction)], swaps)
        return partials

    def term(self, node: Expr, order: int) -> Expr:
        if node in self.moving:
            return self.terms[node][order]
        return ZERO if order else node

    def extend(self, leaves: Mapping[str, Expr]) -> None:
        """Add the next order, given that of each name."""
        for node in self.moving:
            order = len(self.terms[node])
            if node.name:
                self.terms[node].append(leaves[node.name])
            else:
                self.terms[node].append(self._coefficient(node, order) if order else self._value(node))

    def _value(self, node: Expr) -> Expr:
        args = [self.term(arg, 0) for arg in node.args]
        if node.op == "div":
            self.inverses[node.args[1]] = where(equal(args[1], 0), 0, 1 / args[1])
            return args[0] * self.inverses[node.args[1]]
        return apply(node.op, smaller(args[0], ZERO + _SATURATED)) if node.op == "exp" else apply(node.op, *args)

    def _coefficient(self, node: Expr, k: int) -> Expr:
        args, rule = node.args, OPERATIONS[node.op].derivative
        if not rule:
            return ZERO
        if node.op in ("mul", "fma"):
            return self._product(args[0], args[1], k, self.term(args[2], k) if node.op == "fma" else ZERO)
        if node.op == "contract":
            return total(
                apply(node.op, self.term(args[0], j), self.term(args[1], k - j), *args[2:]) for j in range(k + 1)
            )
        if node.op == "div":  # from a = y b
            known = [(-self.term(node, j), self.term(args[1], k - j)) for j in _oldest_first(k) if j < k]
            return _sum_of_products(known, self.term(args[0], k)) * self.inverses[args[1]]
        if node.op in _PIECEWISE_LINEAR:
            values = [fma(_JUST_AFTER * (node.op in KINKS), self.term(x, 1), self.term(x, 0)) for x in args]
            coefficient: Expr = rule(self.term(node, 0), *values, *(self.term(arg, k) for arg in args))
            return coefficient
        products = [
            (j * self.term(operand, j), self.term(partial, k - j))
            for j in _oldest_first(k)
            for operand, partial in self._partials[node].items()
            if j
        ]
        coefficient = _sum_of_products(products, ZERO) * (1 / k)
        return where(self.term(args[0], 0) > _SATURATED, 0, coefficient) if node.op == "exp" else coefficient

    def _product(self, a: Expr, b: Expr, k: int, addend: Expr) -> Expr:
        if a is not b:
            return _sum_of_products([(self.term(a, j), self.term(b, k - j)) for j in _oldest_first(k)], addend)
        half = _sum_of_products([(self.term(a, j), self.term(a, k - j)) for j in _oldest_first(k) if 2 * j < k], ZERO)
        middle = ZERO if k % 2 else self.term(a, k // 2)
        return fma(2, half, fma(middle, middle, addend))


def _oldest_first(k: int) -> list[int]:
    """The places j of a convolution of order k, with those last whose factors j and k - j are the last to be ready."""
    return sorted(range(k + 1), key=lambda j: max(j, k - j))


def _sum_of_products(pairs: Sequence[tuple[Expr, Expr]], addend: Expr) -> Expr:
    """The addend is of the newest order, so it joins the chain only just before the last product."""
    pairs = [pair for pair in pairs if ZERO not in pair]
    result = ZERO
    for a, b in pairs[:-1]:
        result = fma(a, b, result)
    return fma(*pairs[-1], result + addend) if pairs else addend
