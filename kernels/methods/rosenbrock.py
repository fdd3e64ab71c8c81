"""Rodas5P, a Rosenbrock method of order 5 for stiff models (Steinebach 2023, BIT Numerical Mathematics 63, 27).

With the exact Jacobian J, each stage solves a linear system with the one matrix W = I/(γ h) - J:

    W u_s = f(t + α_s h, y + Σ a_sj u_j) + Σ c_sj u_j / h + γ_s h ∂f/∂t

The method is stiffly accurate: the input of the last stage is the embedded solution of order 4, and adding that stage's
u gives the new state. So the last u is the error estimate.
"""

from collections.abc import Mapping

from kernels.ir.arithmetic import fma, weighted
from kernels.ir.statements import SOURCE, TARGET, Array, Assign, Call, Statement, assign
from kernels.ir.variables import NOW, STEP
from kernels.krylov import PRECONDITIONER, PRODUCT, UNSOLVED, BiCGStab
from kernels.linear import SparseLU
from kernels.methods.contract import (
    ERROR,
    NEXT,
    NEXT_RATE,
    RATE,
    STAGE_STATE,
    STATE,
    WEIGHT,
    AdaptiveStepper,
    Method,
    RightHandSide,
)
from kernels.transforms.hoisting import Hoisting
from scenarios.language.algebra import directional_derivatives, jacobian
from scenarios.language.arrays import Sizes
from scenarios.language.expr import TIME, ZERO, Expr, names_in, number, replace, symbol, walk, where
from scenarios.language.operations import ARRAY_OPERATIONS

# fmt: off
_LAST = (-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256, 0.030198172008377946)
_GAMMA = 0.21193756319429014
_TIMES = (0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1, 1, 1)
_DRIFTS = (0.21193756319429014, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069,
           0, 0, 0)
_STATES = (
    (3,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    _LAST,
    (*_LAST, 1),
    (*_LAST, 1, 1),
)
_COUPLINGS = (
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125, -0.6610691825249471),
    (30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783, -19.097331116725623,
     -28.087943162872662),
    (37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047, -40.06618937091002,
     -54.66780262877968, -9.48861652309627),
)
_DENSE = (
    (25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204, 0.524948541321073,
     1.1241088310450404, 0.4272876194431874, -0.17202221070155493),
    (-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796, 20.176138334709044,
     15.98066361424651, -6.789040303419874, -6.710236069923372),
    (11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643, -52.072871366152654,
     -59.78993625266729, -0.15582684282751913, 4.883087185713722),
)
# fmt: on

_RIGHT, _DRIFT, _DEFECT = map(Array, ("right", "df_dt", "defect"))
_STAGES = [Array(f"u{stage}") for stage in range(1, len(_TIMES) + 1)]
_TERMS = [Array(f"dense{place}") for place in range(4)]
_PER_STEP = symbol("@per step")
_CHECKED_AT = 0.4  # of the step. The middle could be a zero of the interpolant's error.


_DIAGONAL = _PER_STEP * (1 / _GAMMA)
_USUAL_PRODUCTS = 6  # in a solve by iteration
_FAILED = 1e6  # the squared error of a step whose iteration failed, which makes the next a quarter as long


def _factorised(rates: Mapping[str, Expr], sizes: Sizes, present: Mapping[Expr, Expr]) -> SparseLU | None:
    """Of a looped model, only the part of W that lies within each entry."""
    across = [
        node for node in walk(rates.values(), lambda node: node.op in ARRAY_OPERATIONS) if node.op in ARRAY_OPERATIONS
    ]
    held = {node: symbol(f"@held {count}") for count, node in enumerate(across)}
    restored = dict(zip(held.values(), replace(held, present), strict=True)) | dict(present)
    lengths = [sizes(symbol(name)) for name in rates]
    rows = [
        [x if lengths[i] == lengths[j] else ZERO for j, x in enumerate(replace(row, restored) if restored else row)]
        for i, row in enumerate(jacobian(replace(rates.values(), held), list(rates)))
    ]
    return SparseLU.of([[_DIAGONAL - x if i == j else -x for j, x in enumerate(row)] for i, row in enumerate(rows)])


def _linear_operations(rates: Mapping[str, Expr], sizes: Sizes) -> int | None:
    solver = _factorised(rates, sizes, {})
    if solver and sizes:
        return len(_STAGES) * _USUAL_PRODUCTS * 3 * sizes.operations(walk(rates.values()))
    return solver.operations(len(_STAGES)) if solver else None


class _Rodas(AdaptiveStepper):
    error_order = 5
    # The rates at the ends would do for those of the interpolant, but a fast rate magnifies the state's error in them.
    first_slope, last_slope = Array("first_slope"), Array("last_slope")

    def __init__(self, rhs: RightHandSide) -> None:
        super().__init__(rhs)
        present = {symbol(name): entry for name, entry in self.state.items()} | {TIME: NOW}
        solver = _factorised(rhs.plain, rhs.sizes, present)
        assert solver, "`further_operations` says whether there is a stiff kernel"
        moving = [STATE.name, NOW.name, _PER_STEP.name]
        factors, solve = solver.statements(moving, list(rhs.places.values()))
        by_time = replace((row[0] for row in jacobian(list(rhs.plain.values()), [TIME.name])), present)
        kept = {**factors, **{_DRIFT[i]: x for i, x in zip(rhs.places.values(), by_time, strict=True) if rhs.is_timed}}
        self.routines, self.iterates = {**self.routines, PRECONDITIONER: solve}, bool(rhs.sizes)
        if self.iterates:
            product = self._product(present)
            coefficients = Hoisting([product], "jacobian", names_in(product.values.values()) - {SOURCE.name}, moving)
            self.routines = {**self.routines, PRODUCT: coefficients.cut(product)}
            kept |= {**coefficients.values, UNSOLVED: ZERO}
        self._factorise = assign("Factorise W", kept)

    def _product(self, present: Mapping[Expr, Expr]) -> Assign:
        """W times a vector."""
        vector = SOURCE.entries(self.rhs.places)
        images = replace(directional_derivatives(list(self.rhs.plain.values()), vector), present)
        rows = zip(self.rhs.places.items(), images, strict=True)
        return assign("", {TARGET[place]: fma(_DIAGONAL, vector[name], -image) for (name, place), image in rows})

    def _solve(self, solution: Array) -> list[Statement]:
        if not self.iterates:
            return [Call(PRECONDITIONER, _RIGHT, solution)]
        # Where the rates only damp, W⁻¹ is at most γ h.
        return BiCGStab(self.each, self.rhs.whole, WEIGHT[self.rhs.whole] * (_GAMMA * STEP)).solve(_RIGHT, solution)

    def attempt(self) -> list[Statement]:
        statements: list[Statement] = [assign("", {_PER_STEP: 1 / STEP}), self._factorise, self.forcing(_TIMES[1:])]
        for place, stage in enumerate(_STAGES):
            earlier, rate = [u.each for u in _STAGES[:place]], RATE
            if place:
                state = weighted(_STATES[place - 1], earlier, STATE.each)
                statements += [self.each(f"Stage {place + 1}", {STAGE_STATE.each: state})]
                statements += self.rates(_TIMES[place], STAGE_STATE, rate := _RIGHT)
            right = fma(_PER_STEP, weighted(_COUPLINGS[place - 1], earlier), rate.each)
            right = fma(STEP * _DRIFTS[place], _DRIFT.each, right) if self.rhs.is_timed else right
            statements += [self.each("", {_RIGHT.each: right}), *self._solve(stage)]
        statements += [self.each("The new state", {NEXT.each: STAGE_STATE.each + _STAGES[-1].each})]
        statements += self.rates(1, NEXT, NEXT_RATE)
        terms = [NEXT.each - STATE.each, *(weighted(row, (u.each for u in _STAGES)) for row in _DENSE)]
        values = {array.each: term for array, term in zip(_TERMS, terms, strict=True)}
        values |= {self.first_slope.each: _slope(terms, 0.0), self.last_slope.each: _slope(terms, 1.0)}
        return [*statements, self.each("The interpolant", values)]

    def estimate(self) -> list[Statement]:
        return [
            assign("Estimate the error", {ERROR: 0}),
            self.add_to_error(_STAGES[-1].each),
            *self._fail_if_unsolved(),
        ]

    def prepare_interpolant(self) -> list[Statement]:
        """Add W⁻¹ (f(p) - p') for the interpolant p: γ h times the defect in a slow state, and p's error in a fast one.

        A fast state is put right at the end of every step however long, so the step's own estimate says nothing of it.
        """
        terms = [array.each for array in _TERMS]
        return [
            self.each("Check the interpolant", {STAGE_STATE.each: _polynomial(STATE.each, terms, number(_CHECKED_AT))}),
            self.forcing([_CHECKED_AT]),
            *self.rates(_CHECKED_AT, STAGE_STATE, _RIGHT),
            self.each("", {_RIGHT.each: _RIGHT.each - _slope(terms, _CHECKED_AT)}),
            *self._solve(_DEFECT),
            self.add_to_error(_DEFECT.each),
            *self._fail_if_unsolved(),
        ]

    def _fail_if_unsolved(self) -> list[Statement]:
        return [assign("", {ERROR: where(UNSOLVED > 0, _FAILED, ERROR)})] if self.iterates else []

    def interpolated(self, name: str, x: Expr) -> Expr:
        return _polynomial(self.state[name], [array[self.places[name]] for array in _TERMS], x)


def _polynomial(start: Expr, terms: list[Expr], x: Expr) -> Expr:
    """The interpolant of order 4: y + x (d0 + (1 - x) (d1 + x (d2 + x d3)))."""
    return fma(x, fma(1 - x, fma(x, fma(x, terms[3], terms[2]), terms[1]), terms[0]), start)


def _slope(terms: list[Expr], x: float) -> Expr:
    return weighted([1, 1 - 2 * x, x * (2 - 3 * x), x * x * (3 - 4 * x)], terms) * _PER_STEP


RODAS5P = Method(
    "rodas5p",
    "Rodas5P",
    "stiff",
    _Rodas,
    is_implicit=True,
    step_cost=5.0,
    most_evaluations=30,
    further_operations=_linear_operations,
)
