"""R0 as a formula, with a term for each route of infection, and its sensitivity indices."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from scenarios.language.algebra import solve
from scenarios.language.expr import ONE, ZERO, Expr, apply, total
from scenarios.model.chains import is_hidden
from sweep.analysis.equilibria.splitting import Matrix
from sweep.analysis.structure.dynamics import flat, stacked
from sweep.analysis.structure.rational import NoFormulaError, TooLongError
from sweep.analysis.symbolic.sums import Sums, size_of


@dataclass(frozen=True)
class Root:
    """The larger root of x² = direct·x + cyclic. Those are in the routes' names. A maximum has no `direct`."""

    name: Expr
    whole: Expr  # without the routes' names
    routes: dict[str, Expr]  # by what they pass through
    direct: Expr | None
    cyclic: Expr = ZERO


def next_generation(sums: Sums, F: Matrix, V: Matrix) -> tuple[list[int], Matrix]:
    """V⁻¹ F on the infectious compartments, and their places. It has the eigenvalues of F V⁻¹ that are not 0."""
    size = len(F)
    entered = [i for i in range(size) if any(x is not ZERO for x in F[i])]
    infectious = [j for j in range(size) if any(row[j] is not ZERO for row in F)]
    if not (solved := solve(V, [[ONE if i == entry else ZERO for i in range(size)] for entry in entered])):
        raise NoFormulaError("V could not be inverted")
    stays = [{j: sums.tidy(column[j]) for j in infectious} for column in solved[0]]
    matrix = [
        [sums.tidy(total(own[j] * F[i][k] for i, own in zip(entered, stays, strict=True))) for k in infectious]
        for j in infectious
    ]
    return infectious, matrix


def largest_root(sums: Sums, matrix: Matrix, names: Sequence[str], points: Mapping[str, Any]) -> Root:
    """Parts that do not infect each other both ways, as two strains do not, each have their own."""
    values = stacked(sums.values(flat(matrix), points), len(matrix)) if matrix else np.empty((0, 0, 0))
    values = values[np.isfinite(values).all(axis=(1, 2))]
    shown = [f"delay {k + 1}" if is_hidden(name) else name for k, name in enumerate(names)]
    is_linked = np.array([x is not ZERO for x in flat(matrix)], bool).reshape(len(matrix), len(matrix))
    parts = [_Part(sums, matrix, shown, places, values) for places in _cycles(is_linked)]
    routes = {key: x for part in parts for key, x in part.routes.items()}
    if len(routes) <= 1 and not any(part.pairs for part in parts):
        whole = next(iter(routes.values()), ZERO)
        name = sums.define(whole, "R0")
        return Root(name, whole, {}, name)
    labels = {key: f"R_{key}" if key.isidentifier() else f"R_{k}" for k, key in enumerate(routes, 1)}
    named = {key: sums.define(x, labels[key]) for key, x in routes.items()}
    roots, wholes = [part.root(named) for part in parts], [part.whole() for part in parts]
    while len(roots) > 1:
        roots[:2], wholes[:2] = [apply("max", *roots[:2])], [apply("max", *wholes[:2])]
    terms = parts[0].terms(named) if len(parts) == 1 else (None, ZERO)
    return Root(sums.define(roots[0], "R0"), wholes[0], named, *terms)


def require_closed_form(F: np.ndarray, V: np.ndarray) -> None:
    """From their numbers at one point, which can spare the algebra."""
    infectious = np.flatnonzero(F.any(axis=0))
    matrix = np.linalg.solve(V, F)[np.ix_(infectious, infectious)]
    for places in _cycles(np.abs(matrix) > 1e-13 * np.abs(matrix).max(axis=0, initial=0)):
        _is_trace(matrix[np.ix_(places, places)][None])


def _is_trace(matrices: np.ndarray) -> bool:
    """Whether their largest eigenvalues are. If not, those must be the roots of quadratics."""
    radius, trace = np.abs(np.linalg.eigvals(matrices)).max(axis=1), np.trace(matrices, axis1=1, axis2=2)
    if np.allclose(trace, radius, rtol=1e-8, atol=0):
        return True
    with np.errstate(invalid="ignore"):
        second = (trace + np.sqrt(2 * np.einsum("pij,pji->p", matrices, matrices) - trace**2)) / 2
    if not np.allclose(second, radius, rtol=1e-8, atol=0):
        size = matrices.shape[1]
        raise NoFormulaError(f"it is the largest eigenvalue of a matrix of {size} by {size}")
    return False


def _cycles(is_linked: np.ndarray) -> list[list[int]]:
    reach = is_linked.copy()
    for k in range(len(reach)):
        reach |= np.outer(reach[:, k], reach[k])
    both = reach & reach.T
    return [list(places) for places in dict.fromkeys(tuple(np.flatnonzero(row).tolist()) for row in both) if places]


class _Part:
    """With one eigenvalue that is not 0, that is the trace. With two, the products of its pairs of entries come in."""

    def __init__(self, sums: Sums, matrix: Matrix, names: Sequence[str], places: list[int], values: np.ndarray) -> None:
        self.sums, self.pairs = sums, dict[str, Expr]()
        self.singles = {names[j]: matrix[j][j] for j in places if matrix[j][j] is not ZERO}
        self.is_two_by_two = len(places) == len(self.singles) == 2
        if _is_trace(values[:, places][:, :, places]):
            return
        for j, k in itertools.combinations(places, 2):
            product = matrix[j][k] * matrix[k][j] - (ZERO if self.is_two_by_two else matrix[j][j] * matrix[k][k])
            if (product := sums.tidy(product)) is not ZERO:
                self.pairs[f"{names[j]} and {names[k]} in turn"] = product

    @property
    def routes(self) -> dict[str, Expr]:
        return self.singles | self.pairs

    def terms(self, values: Mapping[str, Expr]) -> tuple[Expr, Expr]:
        singles, cyclic = [values[key] for key in self.singles], total(values[key] for key in self.pairs)
        return total(singles), cyclic - singles[0] * singles[1] if self.is_two_by_two and self.pairs else cyclic

    def root(self, values: Mapping[str, Expr]) -> Expr:
        singles = [values[key] for key in self.singles]
        return self._root(singles, total(singles), total(values[key] for key in self.pairs))

    def _root(self, singles: Sequence[Expr], direct: Expr, cyclic: Expr) -> Expr:
        if not self.pairs or not singles:
            return apply("sqrt", cyclic) if self.pairs else direct
        gap = singles[0] - singles[1] if self.is_two_by_two else direct
        return (direct + apply("sqrt", apply("pow", gap, 2) + 4 * cyclic)) / 2

    def whole(self) -> Expr:
        """With each sum of routes as one fraction, if that is shorter."""
        direct, cyclic = (together(self.sums, total(each.values())) for each in (self.singles, self.pairs))
        return self._root(list(self.singles.values()), direct, cyclic)


def together(sums: Sums, expr: Expr, known: Collection[str] = ()) -> Expr:
    try:
        return sums.shortest([sums.tidy(expr), expr], known)
    except TooLongError:
        return expr


def index_of(sums: Sums, root: Root, parameter: Expr, known: Collection[str]) -> Expr:
    """(dR0/dp)(p/R0). It is a sum over the factors of R0 where that has only one power of it."""
    assert root.direct is not None
    if root.direct is ZERO or root.cyclic is ZERO:
        inner = root.whole.args[0] if root.direct is ZERO else root.whole
        return _index(sums, sums.tidy(inner), parameter, 2 if root.direct is ZERO else 1, known)
    # By differentiating its quadratic.
    direct, cyclic = (sums.tidy(parameter * sums.derivative(x, parameter.name)) for x in (root.direct, root.cyclic))
    return (direct * root.name + cyclic) / (root.name * (2 * root.name - root.direct))


def _index(sums: Sums, expr: Expr, parameter: Expr, power: int, known: Collection[str]) -> Expr:
    ring, terms = sums.ring(expr), []
    for polynomial, count in ring.factored(expr)[1]:
        factor = ring.written(polynomial)
        terms.append(sums.tidy(count * parameter * sums.derivative(factor, parameter.name) / (power * factor)))
    result = ZERO
    for term in sorted(terms, key=lambda x: (x.op == "neg" or x.value < 0, size_of(x))):
        result = result - (-term) if term.op == "neg" or term.value < 0 else result + term
    return together(sums, result, known)


def shared_index(sums: Sums, matrix: Matrix, parameter: Expr, known: Collection[str]) -> Expr | None:
    """That which every entry of the matrix has, and so its eigenvalues too."""
    indices = set[Expr]()
    for entry in (entry for entry in flat(matrix) if entry is not ZERO):
        indices.add(_index(sums, entry, parameter, 1, known))
        if len(indices) > 1:
            return None
    return next(iter(indices), None)
