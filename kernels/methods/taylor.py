"""Taylor's method: a step is the solution's own series, cut off at some order (Jorba and Zou 2005).

The series comes first, and its last two terms then show how long a step the tolerance allows. That trusts the
terms to go on as they began, which those of y' = t^20 do not. So the error estimate is the defect f(p) - p' of the
polynomial p at the end of the step, which is the next term where all is well, and far larger where it is not.

The terms are kept for a trial step H, as y^(k) H^k / k!, so that none underflows before its state does.
"""

import functools
from collections.abc import Mapping, Sequence

from kernels.ir.arithmetic import fma, fused, rough_power
from kernels.ir.statements import Array, Barrier, Statement, Values, assign
from kernels.ir.variables import NOW, STEP
from kernels.methods import bernstein
from kernels.methods.contract import (
    ANY_STATE,
    ERROR,
    NEXT,
    NEXT_RATE,
    RATE,
    STATE,
    WEIGHT,
    Method,
    RightHandSide,
    SeriesStepper,
)
from kernels.methods.recurrences import Recurrences, is_linear
from kernels.transforms.staging import in_stages
from scenarios.language.algebra import directional_derivatives
from scenarios.language.arrays import UNROLLED, Sizes
from scenarios.language.expr import ONE, TIME, ZERO, Expr, dependents, larger, number, smaller, some, symbol, total

FAMILY = "taylor"
ORDERS = (4, 6, 8, 10, 12, 16, 20, 24)  # near the best order, the work hardly depends on it
MOST_OPERATIONS = 20_000  # in a step. They are all written out, and this many take several seconds to compile.

_TRIAL, _RATIO = symbol("@trial step"), symbol("@ratio")  # H, and the step's length as a share of it
_LAST, _LAST_BUT_ONE = symbol("@last term"), symbol("@last term but one")  # their squared weighted norms
_END_SLOPE = Array("end_slope")
_LEAST_RATIO = 1e-4  # terms that call for less may have overflowed, so the trial step is to shrink first
# Of the tolerance: the aim for the first term that is left out, and since that is only a guess, the most for the last
# but one.
_NEXT_SHARE, _EXCESS = 0.1, 100
STAGE_OPERATIONS = 40  # so few that the processor overlaps the stage of one vector with that of the next
_NEAR_INSTABILITY = 0.8  # of the longest stable step
# The series of a quantity that is not linear in the states must be good to this share of its change over the step.
_CONVERGED, _ROUNDING = 1e-3, 1e-12


class _Taylor(SeriesStepper):
    def __init__(self, order: int, rhs: RightHandSide) -> None:
        super().__init__(rhs)
        self.order, self.error_order, self.names = order, order + 1, [*rhs.states, TIME.name]
        self.arrays = [STATE, *(Array(f"term{k}") for k in range(1, order + 1))]
        self.rates_of_states = fused(rhs.plain, rhs.states)
        followed = list(dict.fromkeys([*rhs.followed, *(each.expr for each in self.pulses)]))
        forms = fused({str(place): expr for place, expr in enumerate(followed)}, rhs.states).values()
        self.followed = dict(zip(followed, forms, strict=True))
        self.terms = {symbol(name): [array[place] for array in self.arrays] for name, place in self.places.items()}
        self._orders = self._terms_by_order()
        self.terms |= self._linear_terms([expr for expr in self.followed if expr not in self.terms])
        self.is_step_a_guess = self.longest_step <= _LEAST_RATIO * _TRIAL
        # On y' = λ y a term is the one before times λ h / order, and the method is stable to about |λ| h = reach.
        reach = _NEAR_INSTABILITY * (1.4 + 0.37 * order)
        self.is_stability_limited = (reach / order) ** 2 * _LAST_BUT_ONE < _LAST * (_RATIO * _RATIO)

    def _terms_by_order(self) -> list[dict[Expr, Expr]]:
        """What to assign for each order. This also says in `terms` where those of each followed quantity are."""
        others = [expr for expr in self.followed if not self._is_linear(expr)]
        self.terms |= {expr: [] for expr in others}
        series = Recurrences([*self.rates_of_states.values(), *(self.followed[expr] for expr in others)], self.names)
        states, orders = {name: self.state[name] for name in self.rhs.states}, []
        for k in range(self.order + 1):
            series.extend(states | {TIME.name: _time_term(k)})
            values = {self.arrays[k][self.places[name]]: term for name, term in states.items() if k}
            for place, expr in enumerate(others):
                term = series.term(self.followed[expr], k)
                self.terms[expr].append(ZERO if term is ZERO else symbol(f"@term{k} {place}"))
                values |= {} if term is ZERO else {self.terms[expr][k]: term}
            orders.append(values)
            rates = {name: series.term(rate, k) for name, rate in self.rates_of_states.items()}
            rates = rates if k else RATE.entries(self.rhs.places)  # the step before has left them
            states = {name: rate * (_TRIAL * (1 / (k + 1))) for name, rate in rates.items()}
        return orders

    def _linear_terms(self, exprs: Sequence[Expr]) -> dict[Expr, list[Expr]]:
        """These are not kept, since they follow from those of the states at little cost."""
        series = Recurrences([self.followed[expr] for expr in exprs], self.names)
        for k, array in enumerate(self.arrays):
            series.extend(array.entries(self.rhs.places) | {TIME.name: _time_term(k)})
        return {expr: [series.term(self.followed[expr], k) for k in range(self.order + 1)] for expr in exprs}

    def expand(self, trial: Expr) -> list[Statement]:
        statements: list[Statement] = [assign("Expand", {_TRIAL: trial})]
        for stage in in_stages(
            self._orders, [STATE.name, RATE.name, NOW.name, _TRIAL.name], 0 if self.rhs.sizes else STAGE_OPERATIONS
        ):
            statements += [stage, Barrier()]
        norms = {_LAST: self.arrays[-1].each * WEIGHT.each, _LAST_BUT_ONE: self.arrays[-2].each * WEIGHT.each}
        return [
            *statements,
            assign("Measure the last terms", dict.fromkeys(norms, 0)),
            self.rhs.add_squares(norms),
            assign("", {self.longest_step: _TRIAL * larger(number(_LEAST_RATIO), smaller(ONE, self._safe_ratio()))}),
        ]

    def _safe_ratio(self) -> Expr:
        """That which keeps the last two terms within the tolerance, or a longer one if they fall fast enough."""

        def reach(squared_norm: Expr, order: int) -> Expr:
            return rough_power(squared_norm, -0.5 / order)

        p, next_term = self.order, _LAST * (_LAST * rough_power(_LAST_BUT_ONE, -1))
        cautious = smaller(reach(_LAST, p), reach(_LAST_BUT_ONE, p - 1))
        bold = smaller(reach(next_term * _NEXT_SHARE**-2, p + 1), reach(_LAST_BUT_ONE * _EXCESS**-2, p - 1))
        return larger(cautious, bold)

    def attempt(self) -> list[Statement]:
        value, slope = horner(self.terms[ANY_STATE], _RATIO)
        return [
            assign("", {_RATIO: STEP / _TRIAL}),
            Barrier(),
            self.each("The new state", {NEXT.each: value, _END_SLOPE.each: slope}),
            self.forcing([1]),
            *self.rates(1, NEXT, NEXT_RATE),
        ]

    def estimate(self) -> list[Statement]:
        defect = fma(STEP, NEXT_RATE.each, -(_RATIO * _END_SLOPE.each))
        return [
            assign("Estimate the error", {ERROR: 0}),
            self.add_to_error(defect),
            assign("", {ERROR: ERROR * (1 / (self.order + 1) ** 2)}),
        ]

    def interpolated(self, name: str, x: Expr) -> Expr:
        return horner(self.terms[symbol(name)], x * _RATIO)[0]

    def cut(self, x: Expr) -> Values:
        values = {}
        for name, place in self.rhs.places.items():
            values[NEXT[place]], slope = horner(self.terms[symbol(name)], x * _RATIO)
            values[self.last_slope[place]] = slope * (1 / _TRIAL)
        return values

    def bounds(self, expr: Expr) -> tuple[Expr, Expr]:
        first, *others = self.terms[expr]
        low, high = ([first, *(clipped(ZERO, term) for term in others)] for clipped in (smaller, larger))
        return horner(low, _RATIO)[0], horner(high, _RATIO)[0]

    def control_points(self, expr: Expr, level: Expr = ZERO) -> list[Expr]:
        first, *others = self.terms[expr]
        return bernstein.control_points([first - level, *others], _RATIO)

    @property
    def is_unresolved(self) -> Expr:
        nonlinear = (expr for expr in self.followed if not self._is_linear(expr))
        return some([super().is_unresolved, *(self.rhs.sizes.highest(self._diverges(expr)) for expr in nonlinear)])

    def _is_linear(self, expr: Expr) -> bool:
        moving = dependents([self.followed[expr]], self.names)
        return all(is_linear(node, moving) for node in moving)

    def _diverges(self, expr: Expr) -> Expr:
        """Such as the series of sin(t) in a trigger, of which the states' own terms know nothing."""
        terms, end = self.terms[expr], self.on_arrival(expr)
        change = abs(end - terms[0]) + abs(terms[1] * _RATIO)
        # At an equilibrium a difference of flows is all rounding, which goes by the flows and not by what is left.
        parts = (directional_derivatives([expr], {name: symbol(name)})[0] for name in self.names if name in expr.names)
        size = abs(end) + self.on_arrival(total(map(abs, parts)))
        return abs(horner(terms, _RATIO)[0] - end) > _CONVERGED * change + _ROUNDING * size


def _time_term(k: int) -> Expr:
    return (NOW, _TRIAL, ZERO)[min(k, 2)]


def horner(terms: Sequence[Expr], x: Expr) -> tuple[Expr, Expr]:
    """A polynomial's value and slope."""
    value, slope = terms[-1], ZERO
    for term in reversed(terms[:-1]):
        value, slope = fma(x, value, term), fma(x, slope, value)
    return value, slope


def operations(order: int, rates: Mapping[str, Expr], sizes: Sizes) -> int | None:
    """Counted as `System.operations` does, where a multiply-add is two."""
    nodes, convolutions = _counted(tuple(rates.items()))

    def count(sizes: Sizes) -> int:
        # Each term of a state is also scaled, and summed for the value and for the slope.
        linear = sizes.operations(nodes) + 3 * sum(sizes(symbol(name)) for name in rates)
        return 2 * order * linear + sizes.operations(convolutions) * order * (order - 1)

    return count(sizes) if count(UNROLLED) <= MOST_OPERATIONS else None


@functools.lru_cache(1)  # since each order asks in turn
def _counted(named_rates: tuple[tuple[str, Expr], ...]) -> tuple[list[Expr], list[Expr]]:
    """The operations that have a series, and those of them that take a convolution."""
    rates = dict(named_rates)
    moving = Recurrences(fused(rates, rates).values(), [*rates, TIME.name]).moving
    nodes = [node for node in moving if node.args and node.op != "neg"]
    ramps = {TIME}  # linear in time, so that a product with one, or a function of one, takes two terms of it
    for node in nodes:
        if is_linear(node, moving) and all(operand in ramps or operand not in moving for operand in node.args):
            ramps.add(node)
    return nodes, [node for node in nodes if not is_linear(node, moving) and ramps.isdisjoint(node.args[:2])]


TAYLOR = tuple(
    Method(
        f"taylor{order}",
        f"Taylor of order {order}",
        FAMILY,
        functools.partial(_Taylor, order),
        error_order=order + 1,
        step_cost=0.3,
        most_evaluations=4 + order * (order + 3) // 2,
        further_operations=functools.partial(operations, order),
    )
    for order in ORDERS
)
