"""Explicit Runge-Kutta pairs with dense output, from their tableaus.

Stage s is k_s = f(t + c_s h, y + h Σ a_sj k_j). The last row of a holds the weights of the new state, so its stage is
the rate there and the first stage of the next step. See Hairer, Nørsett and Wanner, Solving Ordinary Differential
Equations I, sections II.5, II.6 and II.10.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from kernels.ir.arithmetic import fma, rate_of_change, rough_power, weighted
from kernels.ir.statements import Array, Statement, assign
from kernels.ir.variables import STEP
from kernels.methods.contract import (
    ERROR,
    NEXT,
    NEXT_RATE,
    RATE,
    STAGE_STATE,
    STATE,
    WEIGHT,
    AdaptiveStepper,
    RightHandSide,
)
from scenarios.language.expr import ONE, Expr, number, replace, symbol

Rows = tuple[tuple[float, ...], ...]

_LOW_ERROR, _X = symbol("@low error"), symbol("@x")
# The last stage and the new state are at the same time, so the gap between their rates over the gap between their
# states is the fastest rate (Hairer and Wanner, volume II, section IV.2). These hold the squares of the two gaps.
_RATE_GAP, _STATE_GAP = symbol("@rate gap"), symbol("@state gap")
_NEAR_INSTABILITY = 0.4  # of the longest stable step. One that follows an active rate accurately is far shorter.
_RISE, _DEFECT = Array("rise"), Array("defect")

# The pair's estimate speaks only for the end of the step. In between, the interpolant p has an error e that is 0 at
# both ends, with e' close to the defect p' - h f(p). Such a bump is at most about a sixth of its steepest slope.
_CHECKED_AT, _DEFECT_SHARE = (0.25, 0.7), 1 / 6


@dataclass(frozen=True)
class Pair:
    """Each row has a weight for each stage, from the first."""

    error_order: int
    stability: float  # the step times a rate of decay, past which the method is unstable
    stages: Rows  # from the second, and last the new state
    errors: Rows  # the gap to each embedded method
    dense_stages: Rows = ()  # needed only for the interpolant
    dense: Rows = ()  # its terms beyond Hermite's cubic

    def stepper(self, rhs: RightHandSide) -> AdaptiveStepper:
        return _ExplicitStepper(self, rhs)


class _ExplicitStepper(AdaptiveStepper):
    def __init__(self, pair: Pair, rhs: RightHandSide) -> None:
        super().__init__(rhs)
        self.pair, self.error_order, count = pair, pair.error_order, len(pair.stages)
        self.k = [RATE, *(Array(f"k{s}") for s in range(2, count + 1)), NEXT_RATE]
        self.k += [Array(f"k{s}") for s in range(count + 2, count + 2 + len(pair.dense_stages))]
        self.terms = [Array(f"dense{place}") for place in range(3 + len(pair.dense))]
        self.is_stability_limited = (_NEAR_INSTABILITY * pair.stability) ** 2 * _STATE_GAP < STEP * STEP * _RATE_GAP

    def _weighted(self, row: Sequence[float]) -> Expr:
        return weighted(row, (k.each for k in self.k))

    def _stages(self, rows: Rows, first: int) -> list[Statement]:
        shares = [math.fsum(row) if abs(sum(row) - 1) > 1e-9 else 1.0 for row in rows]  # the end is met exactly
        statements: list[Statement] = [self.forcing(shares)]
        for stage, (row, share) in enumerate(zip(rows, shares, strict=True), first):
            k = self.k[stage - 1]
            state, comment = (NEXT, "The new state") if k == NEXT_RATE else (STAGE_STATE, f"Stage {stage}")
            statements += [self.each(comment, {state.each: fma(STEP, self._weighted(row), STATE.each)})]
            statements += self.rates(share, state, k)
        return statements

    def attempt(self) -> list[Statement]:
        return self._stages(self.pair.stages, 2)

    def estimate(self) -> list[Statement]:
        """The gap to the embedded method or, with two of them, e5² / √(e5² + e3²/100), which shrinks as h⁸."""
        sums = dict(zip((ERROR, _LOW_ERROR), self.pair.errors, strict=False))
        gaps = {norm: self._weighted(row) * (STEP * WEIGHT.each) for norm, row in sums.items()}
        gaps[_RATE_GAP] = (NEXT_RATE.each - self.k[len(self.pair.stages) - 1].each) * WEIGHT.each
        gaps[_STATE_GAP] = (NEXT.each - STAGE_STATE.each) * WEIGHT.each
        statements: list[Statement] = [assign("Estimate the error", dict.fromkeys(gaps, 0))]
        statements.append(self.rhs.add_squares(gaps))
        if _LOW_ERROR in sums:
            # The rough inverse of an overflow has the wrong sign, and a negative error would pass.
            inverse = rough_power(fma(0.01, _LOW_ERROR, ERROR), -1)
            statements.append(assign("", {ERROR: abs(ERROR * (ERROR * inverse))}))
        return statements

    def prepare_interpolant(self) -> list[Statement]:
        rise = NEXT.each - STATE.each
        bend = fma(STEP, RATE.each, -rise)
        terms = [rise, bend, fma(-STEP, NEXT_RATE.each, rise) - bend]
        terms += [STEP * self._weighted(row) for row in self.pair.dense]
        statements = self._stages(self.pair.dense_stages, len(self.pair.stages) + 2)
        values = {array.each: term for array, term in zip(self.terms, terms, strict=True)}
        statements.append(self.each("The interpolant's terms", values))
        polynomial = _polynomial([array.each for array in (STATE, *self.terms)], _X)
        for x in _CHECKED_AT:
            value, slope = replace([polynomial, rate_of_change(polynomial, {_X.name: ONE})], {_X: number(x)})
            statements += [
                self.forcing([x]),
                self.each("Check the interpolant", {STAGE_STATE.each: value, _RISE.each: slope}),
                *self.rates(x, STAGE_STATE, _DEFECT),
                self.add_to_error(_DEFECT_SHARE * fma(STEP, _DEFECT.each, -_RISE.each)),
            ]
        return statements

    def interpolated(self, name: str, x: Expr) -> Expr:
        return _polynomial([array[self.places[name]] for array in (STATE, *self.terms)], x)


def _polynomial(terms: Sequence[Expr], x: Expr) -> Expr:
    """y + x (d0 + (1 - x) (d1 + x (d2 + (1 - x) (d3 + …)))), in which d0 to d2 alone are Hermite's cubic."""
    value = terms[-1]
    for depth, term in reversed(list(enumerate(terms[:-1]))):
        value = fma(1 - x if depth % 2 else x, value, term)
    return value
