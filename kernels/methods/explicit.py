"""Dormand and Prince's explicit pairs of orders 5 and 8, with their dense output.

Stage s is k_s = f(t + c_s h, y + h Σ a_sj k_j). The last row of a holds the weights of the new state, so its stage is
the slope there and the first stage of the next step. See Hairer, Nørsett and Wanner, Solving Ordinary Differential
Equations I, sections II.5, II.6 and II.10.
"""

import math
from collections.abc import Sequence

from kernels.methods.embedded import ERROR, INPUT, NEXT, NEXT_SLOPE, SLOPE, STATE, WEIGHT, Embedded, Rates, add_to_error
from kernels.methods.tableaus import Pair, Rows
from kernels.phases import STEP, Statement, Vector, assign, fma, rate_of_change, rough_power, weighted
from scenarios.language.expr import ONE, Expr, number, replace, symbol

_LOW_ERROR, _X = symbol("@low error"), symbol("@x")
# The last stage and the new state are at the same time, so the gap between their slopes over the gap between their
# states is the fastest rate (Hairer and Wanner, volume II, section IV.2). These hold the squares of the two gaps.
_SLOPE_GAP, _STATE_GAP = symbol("@slope gap"), symbol("@state gap")
_STRAINED = 0.4  # of the longest stable step. One that follows an active rate accurately is far shorter.
_RISE, _DEFECT = Vector("rise"), Vector("defect")
# The pair's estimate speaks only for the end of the step. In between, the interpolant p has an error e that is 0 at
# both ends, with e' close to the defect p' - h f(p). Such a bump is at most about a sixth of its steepest slope.
_CHECKED_AT, _DEFECT_SHARE = (0.25, 0.7), 1 / 6


def explicit(pair: Pair, rates: Rates) -> Embedded:
    count = len(pair.stages)
    slopes = [SLOPE, *(Vector(f"k{s}") for s in range(2, count + 1)), NEXT_SLOPE]
    slopes += [Vector(f"k{s}") for s in range(count + 2, count + 2 + len(pair.dense_stages))]

    def stages(rows: Rows, first: int) -> list[Statement]:
        shares = [math.fsum(row) if abs(sum(row) - 1) > 1e-9 else 1.0 for row in rows]
        statements: list[Statement] = [rates.ahead(shares)]
        for stage, (row, share) in enumerate(zip(rows, shares, strict=True), first):
            state, name = (NEXT, "The new state") if stage == count + 1 else (INPUT, f"Stage {stage}")
            value = fma(STEP, weighted(row, (k.each for k in slopes)), STATE.each)
            statements += [assign(name, {state.each: value}, each=True), *rates.at(share, state, slopes[stage - 1])]
        return statements

    terms = [Vector(f"dense{place}") for place in range(3 + len(pair.dense))]
    attempt, dense = stages(pair.stages, 2), stages(pair.dense_stages, count + 2)
    dense.append(assign("The interpolant's terms", _terms(pair, slopes, terms), each=True))

    for x in _CHECKED_AT:
        value = _value([term.each for term in (STATE, *terms)], _X)
        value, slope = replace([value, rate_of_change(value, {_X.name: ONE})], {_X: number(x)})
        dense += [rates.ahead([x]), assign("Check the interpolant", {INPUT.each: value, _RISE.each: slope}, each=True)]
        dense += [*rates.at(x, INPUT, _DEFECT), add_to_error(_DEFECT_SHARE * fma(STEP, _DEFECT.each, -_RISE.each))]

    def interpolant(place: int, x: Expr) -> Expr:
        return _value([term.at(place) for term in (STATE, *terms)], x)

    return Embedded(
        error_order=pair.error_order,
        routines={"rates": rates.routine},
        attempt=attempt,
        estimate=_estimate(pair, slopes),
        dense=dense,
        interpolant=interpolant,
        first_slope=SLOPE,
        last_slope=NEXT_SLOPE,
        is_strained=(_STRAINED * pair.stability) ** 2 * _STATE_GAP < STEP * STEP * _SLOPE_GAP,
    )


def _value(terms: Sequence[Expr], x: Expr) -> Expr:
    """y + x (d0 + (1 - x) (d1 + x (d2 + (1 - x) (d3 + …)))), in which d0 to d2 alone are Hermite's cubic."""
    value = terms[-1]
    for depth, term in reversed(list(enumerate(terms[:-1]))):
        value = fma(1 - x if depth % 2 else x, value, term)
    return value


def _terms(pair: Pair, slopes: Sequence[Vector], terms: Sequence[Vector]) -> dict[Expr, Expr]:
    rise = NEXT.each - STATE.each
    bend = fma(STEP, SLOPE.each, -rise)
    values = [rise, bend, fma(-STEP, NEXT_SLOPE.each, rise) - bend]
    values += [STEP * weighted(row, (k.each for k in slopes)) for row in pair.dense]
    return {term.each: value for term, value in zip(terms, values, strict=True)}


def _estimate(pair: Pair, slopes: Sequence[Vector]) -> list[Statement]:
    """The gap to the embedded method or, with two of them, e5² / √(e5² + e3²/100), which shrinks as h⁸."""
    sums = dict(zip((ERROR, _LOW_ERROR), pair.errors, strict=False))
    gaps = {slot: weighted(row, (k.each for k in slopes)) * (STEP * WEIGHT.each) for slot, row in sums.items()}
    gaps[_SLOPE_GAP] = (NEXT_SLOPE.each - slopes[len(pair.stages) - 1].each) * WEIGHT.each
    gaps[_STATE_GAP] = (NEXT.each - INPUT.each) * WEIGHT.each
    statements: list[Statement] = [
        assign("Estimate the error", dict.fromkeys(gaps, 0)),
        assign("", {slot: fma(gap, gap, slot) for slot, gap in gaps.items()}, each=True),
    ]
    if _LOW_ERROR in sums:
        # The rough inverse of an overflow has the wrong sign, and a negative error would pass.
        statements.append(assign("", {ERROR: abs(ERROR * (ERROR * rough_power(fma(0.01, _LOW_ERROR, ERROR), -1)))}))
    return statements
