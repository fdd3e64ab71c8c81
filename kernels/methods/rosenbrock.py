"""Rodas5P, a Rosenbrock method of order 5 for stiff models (Steinebach 2023, BIT Numerical Mathematics 63, 27).

With the exact Jacobian J, each stage solves a linear system with the one matrix W = I/(γ h) - J:

    W u_s = f(t + α_s h, y + Σ a_sj u_j) + Σ c_sj u_j / h + γ_s h ∂f/∂t

The method is stiffly accurate: the input of the last stage is the embedded solution of order 4, and adding that stage's
u gives the new state. So the last u is the error estimate.
"""

from collections.abc import Mapping, Sequence

from kernels.methods.embedded import ERROR, INPUT, NEXT, NEXT_SLOPE, SLOPE, STATE, Embedded, Rates, add_to_error
from kernels.methods.tableaus import RODAS5P
from kernels.phases import NOW, SOURCE, STEP, TARGET, Call, Phase, Statement, Vector, assign, fma, weighted
from scenarios.language.algebra import Factors, factor, jacobian, sparse_order
from scenarios.language.expr import TIME, ZERO, Expr, replace, symbol, walk

_RIGHT, _DRIFT, _DEFECT, _FIRST, _LAST = map(Vector, ("right", "df_dt", "defect", "first_slope", "last_slope"))
_TERMS = [Vector(f"dense{place}") for place in range(4)]
_PER_STEP = symbol("@per step")
_ELIMINATION_BUDGET = 60_000
_CHECKED_AT = 0.4  # of the step. The middle could be a zero of the interpolant's error.


def linear_operations(rates: Mapping[str, Expr]) -> int | None:
    """The arithmetic of a step's linear algebra, or None if W fills in too much for straight-line code."""
    if not (found := _factorised(jacobian(list(rates.values()), list(rates)))):
        return None
    entries = [entry for row in (*found[0].lower, *found[0].upper) for entry in row.values()]
    return len(walk([*entries, *found[0].inverses])) + len(RODAS5P.times) * (len(entries) + len(rates))


def _factorised(slopes: Sequence[Sequence[Expr]]) -> tuple[Factors, list[int]] | None:
    order, diagonal = sparse_order(slopes), _PER_STEP * (1 / RODAS5P.gamma)
    matrix = [[diagonal - slopes[i][j] if i == j else -slopes[i][j] for j in order] for i in order]
    factors = factor(matrix, _ELIMINATION_BUDGET)
    return (factors, order) if factors else None


def rosenbrock(rates: Rates, plain_rates: Mapping[str, Expr]) -> Embedded:
    """`plain_rates` are the same without fused operations."""
    stages = [Vector(f"u{number}") for number in range(1, len(RODAS5P.times) + 1)]
    factorise, solve = _linear_algebra(plain_rates, rates.is_timed)
    attempt: list[Statement] = [assign("", {_PER_STEP: 1 / STEP}), factorise]
    attempt.append(rates.ahead(RODAS5P.times[1:]))
    for place, stage in enumerate(stages):
        earlier, slope = [u.each for u in stages[:place]], SLOPE
        if place:
            state = weighted(RODAS5P.states[place - 1], earlier, STATE.each)
            attempt += [assign(f"Stage {place + 1}", {INPUT.each: state}, each=True)]
            attempt += rates.at(RODAS5P.times[place], INPUT, slope := _RIGHT)
        right = fma(_PER_STEP, weighted(RODAS5P.couplings[place - 1], earlier), slope.each)
        right = fma(STEP * RODAS5P.drifts[place], _DRIFT.each, right) if rates.is_timed else right
        attempt += [assign("", {_RIGHT.each: right}, each=True), Call("solve", _RIGHT, stage)]
    attempt += [assign("The new state", {NEXT.each: INPUT.each + stages[-1].each}, each=True)]
    attempt += rates.at(1, NEXT, NEXT_SLOPE)
    # The rates at the ends would do for slopes, but a fast rate magnifies the state's error in them.
    terms = [NEXT.each - STATE.each, *(weighted(row, (u.each for u in stages)) for row in RODAS5P.dense)]
    ends = {_FIRST.each: _slope(terms, 0.0), _LAST.each: _slope(terms, 1.0)}
    attempt += [assign("The interpolant", dict(zip((d.each for d in _TERMS), terms, strict=True)) | ends, each=True)]
    estimate: list[Statement] = [assign("Estimate the error", {ERROR: 0}), add_to_error(stages[-1].each)]

    def interpolant(place: int, x: Expr) -> Expr:
        return _value(STATE.at(place), [term.at(place) for term in _TERMS], x)

    routines = {"rates": rates.routine, "solve": solve}
    return Embedded(5, routines, attempt, estimate, _interpolation_error(rates), interpolant, _FIRST, _LAST)


def _value(start: Expr, terms: list[Expr], x: Expr) -> Expr:
    """The interpolant of order 4: y + x (d0 + (1 - x) (d1 + x (d2 + x d3)))."""
    return fma(x, fma(1 - x, fma(x, fma(x, terms[3], terms[2]), terms[1]), terms[0]), start)


def _slope(terms: list[Expr], x: float) -> Expr:
    return weighted([1, 1 - 2 * x, x * (2 - 3 * x), x * x * (3 - 4 * x)], terms) * _PER_STEP


def _interpolation_error(rates: Rates) -> list[Statement]:
    """W⁻¹ (f(p) - p') for the interpolant p. That is γ h times the defect in a slow state, and p's error in a fast one.

    A fast state is put right at the end of every step however long, so the step's own estimate says nothing of it.
    """
    terms = [term.each for term in _TERMS]
    return [
        assign("Check the interpolant", {INPUT.each: _value(STATE.each, terms, ZERO + _CHECKED_AT)}, each=True),
        rates.ahead([_CHECKED_AT]),
        *rates.at(_CHECKED_AT, INPUT, _RIGHT),
        assign("", {_RIGHT.each: _RIGHT.each - _slope(terms, _CHECKED_AT)}, each=True),
        Call("solve", _RIGHT, _DEFECT),
        add_to_error(_DEFECT.each),
    ]


def _linear_algebra(rates: Mapping[str, Expr], is_timed: bool) -> tuple[Phase, Phase]:
    """A phase that factorises W into slots, and the routine that solves with them.

    There is no pivoting. A pivot near 0 spoils the step, which is then tried shorter, with a larger diagonal.
    """
    names, here = list(rates), STATE.of(rates) | {TIME: NOW}
    slopes = [replace(row, here) for row in jacobian(list(rates.values()), [*names, TIME.name])]
    found = _factorised([row[:-1] for row in slopes])
    assert found, "`linear_operations` says whether there is a stiff kernel"
    factors, order = found
    slots: dict[Expr, Expr] = {}

    def kept(value: Expr) -> Expr:
        is_moving = any(
            name.startswith(f"@{STATE.name}[") or name in (NOW.name, _PER_STEP.name) for name in value.names
        )
        return slots.setdefault(value, symbol(f"@lu {len(slots)}")) if is_moving else value

    stored = Factors(
        [{j: kept(x) for j, x in row.items()} for row in factors.lower],
        [{j: kept(x) for j, x in row.items()} for row in factors.upper],
        list(map(kept, factors.inverses)),
        factors.pivots,
    )
    solution = stored.solve([SOURCE.at(i) for i in order], lambda a, b, c: fma(-a, b, c))
    drifts = {_DRIFT.at(i): row[-1] for i, row in enumerate(slopes) if is_timed}
    return (
        assign("Factorise W", {slot: value for value, slot in slots.items()} | drifts),
        assign("", {TARGET.at(i): x for i, x in zip(order, solution, strict=True)}),
    )
