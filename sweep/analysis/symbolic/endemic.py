"""The endemic state in closed form, or in terms of the root of one polynomial."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from scenarios.language.algebra import jacobian
from scenarios.language.expr import ONE, ZERO, Expr, apply, put_in, symbol, total
from sweep.analysis.equilibria.endemic import Endemic
from sweep.analysis.structure.dynamics import flat
from sweep.analysis.structure.rational import NoFormulaError, TooLongError, product_of
from sweep.analysis.symbolic.elimination import Elimination
from sweep.analysis.symbolic.r0 import Root
from sweep.analysis.symbolic.sums import Sums, size_of
from sweep.numerics.linear import null_space

_TRIED = 3  # unknowns, as the one to keep
_SAMPLED = 12  # states, between which the slopes of a linear equation do not change


@dataclass(frozen=True)
class EndemicFormulas:
    variable: str
    polynomial: list[Expr]  # from the highest power
    state: dict[str, Expr]  # in terms of the variable, unless the polynomial is of degree 1


def linear_combinations(endemic: Endemic) -> list[Expr]:
    """Sums of the equations in which the infections cancel, as in that of a whole population."""
    equations, generic = endemic.balance.equations, endemic.dynamics.moved("all")
    size, matrix = len(equations), jacobian(equations, endemic.states)
    shares = np.random.default_rng(0).uniform(0.05, 0.3, (size, _SAMPLED))
    states = endemic.dynamics.population(endemic.dynamics.probe[:, :1]) * shares
    points = np.repeat(generic.probe[:, :1], _SAMPLED, axis=1)
    slopes = generic.formulas(flat(matrix), endemic.states, 0)(points, states)
    changes = slopes - slopes[:, :1]
    changes = np.where(np.abs(changes) > 1e-12 * np.abs(slopes), changes, 0).reshape(size, -1)
    found = [total(w * x for w, x in zip(weights, equations, strict=True)) for weights in _whole_weights(changes)]
    # Two compartments that share out the same infections do so in a ratio of parameters.
    for i, j in itertools.combinations(np.flatnonzero(changes.any(axis=1)), 2):
        place = np.abs(changes[i]).argmax()
        ratio = changes[j, place] / changes[i, place]
        if ratio and np.allclose(changes[j], ratio * changes[i], rtol=1e-8, atol=0):
            first, second = jacobian([matrix[i][place // _SAMPLED], matrix[j][place // _SAMPLED]], endemic.states)
            if bends := [(a, b) for a, b in zip(first, second, strict=True) if a is not ZERO and b is not ZERO]:
                found.append(equations[j] - bends[0][1] / bends[0][0] * equations[i])
    return found


def _whole_weights(changes: np.ndarray) -> list[list[float]]:
    """Of the sums of rows that are 0."""
    basis = null_space(changes.T)
    for row in range(len(basis)):  # to reduced echelon form, in which the weights are whole
        column = int(np.abs(basis[row]).argmax())
        basis[row] /= basis[row, column]
        basis -= np.outer(basis[:, column] * (np.arange(len(basis)) != row), basis[row])
    is_whole = np.isclose(basis, np.rint(basis), atol=1e-6).all(axis=1) & (np.abs(basis).sum(axis=1) > 1.5)
    return list(np.rint(basis[is_whole]).tolist())


def derive(
    sums: Sums,
    equations: Sequence[Expr],
    unknowns: Sequence[str],
    candidates: Sequence[str],
    witness: Mapping[str, float],
    root: Root | None,
) -> EndemicFormulas:
    """Of the `candidates`, that one is kept whose polynomial has the lowest degree."""
    found, failure = [], NoFormulaError("no infected compartment is left")
    for name in candidates[:_TRIED]:
        try:
            solving = Elimination(sums, equations, unknowns, witness)
            while solving.substitute_linear(name):
                pass
            found.append((_lowest(sums, solving.last_equation(name), name, witness), name, solving))
        except NoFormulaError as error:
            failure = error
        if found and (len(found[-1][0]) == 2 or len(found) > 1):
            break
    if not found:
        raise failure
    coefficients, name, solving = min(found, key=lambda each: len(each[0]))
    showing = _Threshold(sums, root)
    state = solving.solution(
        {name: sums.tidy(-coefficients[1] / coefficients[0]) if len(coefficients) == 2 else symbol(name)}
    )
    cofactor = showing.cofactor(coefficients[-1])
    sign = -1 if sums.values([cofactor or coefficients[0]], witness)[0] < 0 else 1
    polynomial = [sums.tidy(sign * x) for x in coefficients]
    if cofactor:
        polynomial[-1] = _times(sums.tidy(sign * cofactor), showing.deficit)
    return EndemicFormulas(name, polynomial, {key: showing.shown(x) for key, x in state.items()})


def polynomial_in(name: str, coefficients: Sequence[Expr]) -> Expr:
    return total(x * apply("pow", symbol(name), power) for power, x in enumerate(reversed(coefficients)))


def _lowest(sums: Sums, coefficients: list[Expr], name: str, witness: Mapping[str, float]) -> list[Expr]:
    """Without any factor that the names of the sums have hidden."""
    if len(coefficients) > 2:
        try:
            ring = sums.ring(opened := sums.opened([polynomial_in(name, coefficients)])[0], most=2000)
            degree = max(ring.variables_in(x).get(symbol(name), 0) for x, _ in ring.factored(opened)[1])
            if degree < len(coefficients) - 1:
                coefficients = Elimination(sums, [opened], [name], witness).last_equation(name)
        except TooLongError:
            pass
    named = [sums.tidy(x) for x in coefficients]
    ring = sums.ring(whole := polynomial_in(name, named))
    above, below = ring.ratio(whole)
    shared = ring.written(above.term_content()) / ring.written(below)
    return [sums.tidy(x / shared) for x in named]


def _times(expr: Expr, factor: Expr) -> Expr:
    """With the factor above the line."""
    if expr.op in ("neg", "div"):
        return apply(expr.op, _times(expr.args[0], factor), *expr.args[1:])
    return product_of(Fraction(1), {expr: 1, factor: 1})


class _Threshold:
    """Finding, among the factors of a formula, the one that is 0 where R0 is 1."""

    def __init__(self, sums: Sums, root: Root | None) -> None:
        self.sums, self._plain, self.deficit, self._excesses = sums, None, ZERO, list[tuple[Expr, Expr]]()
        if root is None or root.direct is None:
            return
        routes = {name.name: sums.definitions[name.name] for name in [root.name, *root.routes.values()]}
        try:
            self._plain = sums.tidy(put_in([1 - root.direct - root.cyclic], routes)[0])
        except TooLongError:
            return
        if root.direct is not ZERO and root.cyclic is not ZERO:
            further = 1 + root.name - root.direct
            self.deficit, self._excesses = (1 - root.name) * further, [((root.name - 1) * further, ONE)]
        else:
            power = root.name if root.cyclic is ZERO else apply("pow", root.name, 2)
            self.deficit, self._excesses = 1 - power, [(power - 1, ONE), (1 - 1 / power, 1 - self._plain)]

    def cofactor(self, expr: Expr) -> Expr | None:
        """What it is besides the deficit, if that divides it."""
        if self._plain is None or expr is ZERO:
            return None
        critical = max(self._factors(self._plain), key=lambda x: size_of(self.sums.opened([x])[0]), default=ONE)
        for factor in self._factors(expr) if critical is not ONE else ():
            try:
                ring = self.sums.ring(*(pair := self.sums.opened([factor, critical])))
                (above, below), (divisor, scale) = map(ring.ratio, pair)
                quotient, remainder = divmod(above, divisor)
                if remainder.is_zero():
                    multiple = self.sums.tidy(ring.written(quotient * scale) / ring.written(below))
                    return self.sums.tidy(expr / factor * multiple * critical / self._plain)
            except TooLongError:
                continue
        return None

    def _factors(self, expr: Expr) -> list[Expr]:
        """Those above the line."""
        ring = self.sums.ring(expr)
        return [ring.written(x) for x, power in ring.factored(expr)[1] if power > 0]

    def shown(self, expr: Expr) -> Expr:
        """As a multiple of R0 - 1 or of 1 - 1/R0, whichever is shorter."""
        if (cofactor := self.cofactor(expr)) is None:
            return expr
        forms = [(self.sums.tidy(-cofactor * self.sums.tidy(scale)), excess) for excess, scale in self._excesses]
        return _times(*min(forms, key=lambda form: size_of(form[0])))
