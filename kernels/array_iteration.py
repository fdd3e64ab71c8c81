"""The spectral radius of a large non-negative matrix from its product with a vector.

This is the power method with the momentum of Chebyshev's iteration, for eigenvalues near a stretch of the real line
(Saad, Numerical Methods for Large Eigenvalue Problems, chapter 7). From a positive start it can only converge on the
largest. But where infection flows one way, a small residual may be far from any eigenvalue. So it goes on with the
entries that matter alone, until K z ≥ s z proves that the radius is at least s (Collatz and Wielandt).
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from kernels.backends.cpu.cache import Kernel
from kernels.backends.driver import ARRAY_DATA, Declared, with_elements
from kernels.ir.arithmetic import fma, fused
from kernels.ir.program import Program, array_argument
from kernels.ir.statements import (
    LANE,
    Array,
    If,
    Statement,
    While,
    assign,
    assign_if,
    end_to_end,
    for_range,
    substituted,
)
from kernels.ir.variables import FIXED
from kernels.transforms.hoisting import Hoisting
from kernels.transforms.loops import as_loops
from kernels.transforms.tables import Tables
from scenarios.language.arrays import Sizes, over
from scenarios.language.expr import ZERO, Expr, apply, every, names_in, number, some, symbol, total, where

_RADIUS, _ESTIMATE, _TRIES, _IS_PROVING, _LARGEST, _RESIDUAL, _LEAST_RATIO, _TURN = (
    symbol(f"@{name}")
    for name in ("radius", "estimate", "tries", "is proving", "largest", "residual", "least ratio", "turn")
)
_DUE, _SECOND, _GAP = symbol("@due"), symbol("@second"), symbol("@gap")
_INPUT, _RESULTS = Array("input"), Array("results")
_LOW, _HIGH = -0.5, 0.995  # the ends of that stretch, as shares of the radius
_CENTRE, _REACH = (_HIGH + _LOW) / 2, (_HIGH - _LOW) / 2
_GAIN = (1 - _CENTRE + math.sqrt((1 - _CENTRE) ** 2 - _REACH**2)) / 2  # of the radius's own vector in one turn
_TURNS, _MOST_TRIES = 8, 400  # between two looks at the residual, and the looks
_DEFLATING = 12  # looks, after which little is left of all but the eigenvalues beyond the stretch
_SETTLING = 40  # looks, for the entries beside a cut to find their new values
_CONVERGED, _PROVEN = 1e-12, 1e-10  # of the radius
_MATTERS, _FAINT = 1e-7, 1e-3  # of the largest entry


class ArrayIteration:
    """`images` has K z under the names of z. The radius is NaN where it could not be proven."""

    def __init__(self, images: Mapping[str, Expr], sizes: Sizes) -> None:
        self.inputs = sorted(names_in(images.values()) - images.keys())
        self._sizes, self._vector = sizes, list(map(symbol, images))
        multiply = assign("Multiply", {_of(symbol(name), "image"): x for name, x in fused(images, images).items()})
        coefficients, tables = Hoisting([multiply], "k", self.inputs), Tables(images.values())
        places = end_to_end(sizes(symbol(name)) for name in self.inputs)
        given = {symbol(name): _INPUT[place] for name, place in zip(self.inputs, places, strict=True)}
        multiply = coefficients.cut(multiply)
        start = {x: 1 for z in self._vector for x in (z, _of(z, "matters"))} | {_of(z, "last"): 0 for z in self._vector}
        turns = for_range(_TURN, 0, _TURNS, self._advance(), multiply)
        is_due = every([_IS_PROVING <= 0, _TRIES > 0, _TRIES <= _DUE])
        deflate = If("Part two that nearly tie", is_due, self._deflate(multiply))
        body: list[Statement] = [
            assign("Coefficients", coefficients.values),
            assign("Start", {**start, _TRIES: _MOST_TRIES, _IS_PROVING: 0, _RADIUS: math.nan}),
            assign("", {_DUE: _MOST_TRIES - _DEFLATING}),
            multiply,
            *self._measure(),
            While("", _TRIES > 0, [turns, *self._measure(), *self._judge(), deflate]),
            assign("", {_RESULTS[LANE]: _RADIUS}),
        ]
        [loops], lengths = as_loops([with_elements(substituted(body, given), tables)], sizes.named)
        declared: Declared = {**dict.fromkeys([FIXED, _INPUT, _RESULTS], array_argument(0)), **ARRAY_DATA}
        program = Program.of(loops, declared).with_lengths(lengths)
        self._kernel, self._tables = Kernel(program, flushes_denormals=True), np.append(tables.values, 0)

    def _advance(self) -> Statement:
        """The vector stays of one size, since the estimate is divided out."""
        values: dict[Expr, Expr] = {}
        for z in self._vector:
            lagging = fma(-_CENTRE / _GAIN, z, -((_REACH / (2 * _GAIN)) ** 2) * _of(z, "last"))
            values |= {z: _of(z, "matters") * fma((1 / _GAIN) / _ESTIMATE, _of(z, "image"), lagging), _of(z, "last"): z}
        return assign("Advance", values)

    def _dot(self, part: str, other: str) -> Expr:
        return total(over("sum", _of(z, part) * _of(z, other), self._sizes(z)) for z in self._vector)

    def _deflate(self, multiply: Statement) -> list[Statement]:
        """Multiply by K - s, where s is the smaller eigenvalue of K in the plane of the vector and its residual.

        Whatever is larger than the other one gains by it, so the largest cannot be lost.
        """
        residual = {z: fma(-_ESTIMATE, z, _of(z, "image")) for z in self._vector}
        # There K is the matrix [[estimate, above], [1, below]].
        above, below = (
            self._dot("last", "image") / self._dot("last", "last"),
            self._dot("", "image") / self._dot("", ""),
        )
        half_gap = apply("sqrt", (_ESTIMATE - below) * (_ESTIMATE - below) / 4 + above)
        is_close = every([_GAP > 0, _SECOND < _ESTIMATE, _SECOND > 0.9 * _ESTIMATE])
        parted = {
            z: where(is_close, fma(_ESTIMATE - _SECOND, _of(z, "last"), z) / _GAP, _of(z, "last")) for z in self._vector
        }
        return [
            assign("", residual | {_of(z, "last"): z for z in self._vector}),
            multiply,
            assign("", {_SECOND: (_ESTIMATE + below) / 2 - half_gap, _GAP: 2 * half_gap}),
            assign("", {**parted, **{_of(z, "last"): 0 for z in self._vector}, _DUE: _TRIES - _DEFLATING}),
            multiply,
        ]

    def _measure(self) -> Sequence[Statement]:
        sizes, pairs = self._sizes, [(z, _of(z, "image")) for z in self._vector]
        along, squares = self._dot("", "image"), self._dot("", "")
        largest, residual, least = ZERO, ZERO, number(math.inf)
        for z, image in pairs:
            largest = apply("max", largest, sizes.highest(abs(z)))
            residual = apply("max", residual, sizes.highest(abs(fma(-_ESTIMATE, z, image))))
            least = apply(
                "min", least, sizes.lowest(where(_of(z, "matters") > 0, where(z > 0, image / z, 0), math.inf))
            )
        return [
            assign("Estimate the radius", {_ESTIMATE: where(_IS_PROVING > 0, _ESTIMATE, along / squares)}),
            assign("", {_LARGEST: largest, _RESIDUAL: residual, _LEAST_RATIO: least}),
        ]

    def _judge(self) -> Sequence[Statement]:
        least = (1 - _PROVEN) * _ESTIMATE
        is_proven = every([_IS_PROVING > 0, _LARGEST > 0, least <= _LEAST_RATIO])
        is_lost = 1 - every([_ESTIMATE > 0, math.inf > _LARGEST])
        verdict = {_RADIUS: where(is_proven, _ESTIMATE, _RADIUS), _TRIES: where(is_proven + is_lost, 0, _TRIES - 1)}
        has_converged = every([_IS_PROVING <= 0, _RESIDUAL <= _CONVERGED * _ESTIMATE * _LARGEST])
        cut = {_of(z, "matters"): z > _MATTERS * _LARGEST for z in self._vector}
        # The cut may have left a second outbreak with nothing to feed it. Any z will do for a proof, so that goes too.
        is_fed = {z: some([z > _FAINT * _LARGEST, _of(z, "image") >= least * z]) for z in self._vector}
        recut = {_of(z, "matters"): _of(z, "matters") * is_fed[z] for z in self._vector}
        later = {_DUE: _TRIES - _SETTLING}
        return [
            assign("Is it proven?", verdict),
            *assign_if("Keep what matters", has_converged, {**cut, **later, _IS_PROVING: 1}),
            *assign_if("Drop what is not fed", every([_IS_PROVING > 0, _TRIES <= _DUE]), recut | later),
        ]

    def __call__(self, values: Mapping[str, np.ndarray]) -> float:
        inputs, result = np.hstack([[], *(np.ravel(values[name]) for name in self.inputs), 0]), np.empty(1)
        self._kernel({FIXED: self._tables, _INPUT: inputs, _RESULTS: result})
        return float(result[0])


def _of(vector: Expr, part: str) -> Expr:
    return symbol(f"{vector.name} {part}") if part else vector
