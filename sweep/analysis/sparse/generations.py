"""The next-generation matrix F V⁻¹ of a looped model, and its spectral radius."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import eye_array

from kernels.array_iteration import ArrayIteration
from scenarios.language.algebra import collect, directional_derivatives, factor, jacobian
from scenarios.language.arrays import Sizes, values_of
from scenarios.language.expr import ONE, ZERO, Expr, apply, dependents, every, names_in, put_in, symbol, walk
from scenarios.language.operations import ARRAY_OPERATIONS
from scenarios.language.sparse_derivatives import Jacobian
from sweep.numerics.perron import spectral_radius

Values = Mapping[str, Any]  # at one point: a number, or a column with a row for each entry

_ROUNDING = 1e-9  # of the new infections: a smaller removal is what is left of terms that cancel
_REMEMBERED = 4096  # radii, of matrices that differ by more than a factor


def along(name: str) -> Expr:
    """The part of a vector that belongs to an infected compartment."""
    return symbol(f"@along {name}")


def linearised(flows: Sequence[Expr], infected: Iterable[str]) -> list[Expr]:
    """Their Jacobian times the vector."""
    return directional_derivatives(flows, {name: along(name) for name in infected})


class SparseGenerations:
    """`new` and `moves` are F and V times the vector. `varying` has the names that differ from one call to the next."""

    def __init__(
        self,
        infected: Sequence[str],
        new: Sequence[Expr],
        moves: Sequence[Expr],
        sizes: Sizes,
        varying: Collection[str],
    ) -> None:
        self.new, self.moves, self.rows = new, moves, [sizes.named[name] for name in infected]
        self.vector = [along(name).name for name in infected]
        self.sizes = Sizes({**sizes.named, **dict(zip(self.vector, self.rows, strict=True))})
        self._F, self._V = (Jacobian(each, self.rows, self.vector, self.sizes) for each in (new, moves))
        self._images, self._scale, self._valid = self._product()
        self._decisive = sorted(names_in(self._images.values()).intersection(varying))
        self._radii: dict[bytes, float] = {}

    def _product(self) -> tuple[dict[str, Expr], Expr, Expr]:
        """F V⁻¹ times the vector, but for a factor, which follows. Then a condition under which it is non-negative.

        That needs the infected to stay where they are, so that V can be inverted entry by entry.
        """
        stays_put = not any(node.op in ARRAY_OPERATIONS for node in dependents(self.moves, self.vector))
        V = jacobian(self.moves, self.vector) if stays_put else []
        factors = factor(V, columns=1) if stays_put else None
        entered = [name for name, gain in zip(self.vector, self.new, strict=True) if gain is not ZERO]
        if factors is None or not entered:
            return {}, ONE, ZERO
        stays = factors.solve([symbol(name) if name in entered else ZERO for name in self.vector])
        gains = put_in((x for x in self.new if x is not ZERO), dict(zip(self.vector, stays, strict=True)))
        images = dict(zip(entered, collect(gains, entered), strict=True))
        signs = [
            *(pivot > 0 for pivot in factors.pivots),
            *(x <= 0 for i, row in enumerate(V) for j, x in enumerate(row) if i != j),
        ]
        scale, images = _without_common_factor(images, self.sizes)
        moving = dependents(images.values(), entered)
        if any(node.op not in ("symbol", "add", "mul", "take", "sum_by", "contract") for node in moving):
            return {}, ONE, ZERO
        signs += (x >= 0 for node in moving for x in node.args if x not in moving and x.op != "indices")
        return images, scale, every(map(self.sizes.lowest, [scale >= 0, *signs]))

    @cached_property
    def _iteration(self) -> ArrayIteration:
        return ArrayIteration(self._images, self.sizes)

    def radius(self, values: Values) -> float:
        """NaN unless F is non-negative and V is an M-matrix."""
        found = values_of([self._valid, self._scale], values)
        scale = float(np.ravel(found[self._scale])[0])
        if not (np.all(found[self._valid] == 1) and scale < np.inf):
            return self._by_factorising(values)
        key = b"".join(np.asarray(values[name], float).tobytes() for name in self._decisive)
        if scale and (radius := self._radii.get(key)) is None:
            radius = self._iteration(values)
            radius = radius if radius > 0 else self._by_factorising(values, scale)
            if len(key) <= 8 * len(self._decisive) and len(self._radii) < _REMEMBERED:
                self._radii[key] = radius
        return scale * radius if scale and radius is not None else 0.0

    def require_matrices(self) -> None:
        self._F.require_sparse()
        self._V.require_sparse()

    def matrices(self, values: Values) -> tuple[Any, Any]:
        """F and V, without what is left in V of new infections that cancel."""
        F, V = self._F(values), self._V(values)
        return F, V.multiply(abs(V) > _ROUNDING * abs(F)).tocsr()

    def _by_factorising(self, values: Values, scale: float | None = None) -> float:
        """With a `scale`, of the matrix without that factor, so that the result is the same whatever it is."""
        if scale is None:
            F, V = self.matrices(values)
        else:
            rows = [self.sizes.named[name] for name in self._images]
            F = Jacobian(list(self._images.values()), rows, list(self._images), self.sizes)(values)
            V = eye_array(F.shape[0])
        return spectral_radius(F, V) if has_right_signs(F, V) else np.nan


def has_right_signs(F: Any, V: Any) -> bool:
    moves = V.tocoo()
    is_finite = np.isfinite(F.data).all() and np.isfinite(moves.data).all()
    return bool(is_finite and (F.data >= 0).all() and (moves.data[moves.row != moves.col] <= 0).all())


def _without_common_factor(images: Mapping[str, Expr], sizes: Sizes) -> tuple[Expr, dict[str, Expr]]:
    """A map over parameters that only scale the matrix, such as β, then takes one eigenvalue."""
    parts: dict[Expr, tuple[Expr, Expr]] = {}
    moving = dependents(images.values(), images)
    for node in walk(images.values()):
        scales, rests = zip(*(parts[arg] for arg in node.args), strict=True) if node.args else ((), ())
        if sizes(node) == 1 and node not in moving and node.op != "indices":
            parts[node] = node, ONE
        elif node.op in ("mul", "div"):
            parts[node] = apply(node.op, *scales), apply(node.op, *rests)
        elif node.op in ("take", "sum_by", "contract"):
            parts[node] = scales[0] * scales[1], apply(node.op, *rests)
        elif node.op in ("add", "sub") and scales[0] is scales[1]:
            parts[node] = scales[0], apply(node.op, *rests)
        else:
            parts[node] = ONE, node
    common, *others = {parts[image][0] for image in images.values()}
    return (ONE, dict(images)) if others else (common, {name: parts[x][1] for name, x in images.items()})
