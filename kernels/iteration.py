"""The spectral radius of a non-negative matrix at many points, from its product with a vector.

For z > 0, the radius lies between the least and the largest of (K z)ᵢ / zᵢ (Collatz and Wielandt). Repeating z ← K z
closes that gap unless the matrix falls into parts or cycles, so an answer is never given without its proof.
"""

import math
from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np

from kernels.formulas import RESULT, PointKernel
from kernels.ir.arithmetic import fused
from kernels.ir.statements import Assign, Statement, While, assign
from kernels.transforms.hoisting import Hoisting
from scenarios.language.expr import ZERO, Expr, every, larger, names_in, number, smaller, symbol, total, where

_RADIUS, _TRIES = RESULT[0], symbol("@tries")
_GAP = 1e-13  # a few hundred roundings
_MOST_TRIES = 2000  # enough where the next eigenvalue is 1.5% smaller


class PowerIteration:
    """`images` has (K z)ᵢ under the name of zᵢ. The radius is NaN where `valid` fails or the gap stays open."""

    def __init__(self, images: Mapping[str, Expr], valid: Expr, fixed: Mapping[str, float], varying: Sequence[str]):
        used = names_in([valid, *images.values()])
        multiply = assign("Multiply", {symbol(f"{name} image"): x for name, x in fused(images, images).items()})
        own = Hoisting([multiply], "k", used - images.keys(), required=varying)
        start = dict.fromkeys(map(symbol, images), number(1)) | {_TRIES: valid * _MOST_TRIES, _RADIUS: number(math.nan)}
        statements: list[Statement] = [assign("Coefficients", own.values), assign("Start", start)]
        statements.append(While("", _TRIES > 0, [own.cut(multiply), _judge(list(images))]))
        self._fixed = {name: value for name, value in fixed.items() if name in used}
        self._kernel = PointKernel(statements, 1, list(self._fixed), varying)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(self._kernel(self._fixed.values(), points)[0])


def _judge(names: Sequence[str]) -> Assign:
    """An entry that has become 0 stays so, and its ratio is NaN, which `smaller` and `larger` drop."""
    images = {symbol(name): symbol(f"{name} image") for name in names}
    ratios = [image / z for z, image in images.items()]
    low, high = reduce(smaller, ratios, number(math.inf)), reduce(larger, ratios, ZERO)
    everything = total(images.values())  # NaN if any is
    is_closed = every([high - low <= _GAP * high, high < math.inf, everything >= 0])
    verdict = {_RADIUS: where(is_closed, high, _RADIUS), _TRIES: where(is_closed, 0, _TRIES - 1)}
    return assign("Compare, and scale", {z: image * (1 / high) for z, image in images.items()} | verdict)
