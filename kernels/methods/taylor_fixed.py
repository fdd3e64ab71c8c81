"""Taylor's method on a schedule, for where knots end every step anyway.

All the points of a tile then share the step and the values of the inputs, and nothing is spent on choosing either. The
last term stands for the error, which is sound only where the rates are plain products of the states.
"""

import functools

from kernels.ir.arithmetic import fma, fused, weighted
from kernels.ir.statements import Barrier, Statement, Values, assign
from kernels.ir.variables import STEP
from kernels.methods import taylor
from kernels.methods.contract import FixedStepper, Method, RightHandSide
from kernels.methods.recurrences import Recurrences
from kernels.transforms.staging import in_stages
from scenarios.language.expr import ONE, TIME, ZERO, Expr, symbol, total

ORDERS = (4, 5, 6, 7, 8, 10, 12)


class _FixedTaylor(FixedStepper):
    has_accurate_interpolant = True

    def __init__(self, order: int, rhs: RightHandSide) -> None:
        self.order, self.rhs, self.state = order, rhs, {name: symbol(name) for name in rhs.states}
        # Those of orders 1 and up, each with its power of the step.
        self.terms = {name: [symbol(f"@term{k} {name}") for k in range(1, order + 1)] for name in rhs.states}
        self.new_state = {
            name: rhs.unless_idle(y + total(reversed(self.terms[name])), y) for name, y in self.state.items()
        }
        self.first_rates = {name: terms[0] * (1 / STEP) for name, terms in self.terms.items()}
        self.last_rates = {
            name: weighted(range(1, order + 1), terms) * (1 / STEP) for name, terms in self.terms.items()
        }

    def stages(self, alongside: Values, is_interpolated: bool) -> list[Statement]:
        rates, orders = fused(self.rhs.plain, self.rhs.states), []
        series, terms = Recurrences(rates.values(), [*rates, TIME.name]), dict(self.state)
        for k in range(self.order):
            series.extend(terms | {TIME.name: (TIME, STEP, ZERO)[min(k, 2)]})
            terms = {name: series.term(rate, k) * (STEP * (1 / (k + 1))) for name, rate in rates.items()}
            orders.append({self.terms[name][k]: term for name, term in terms.items()})
        statements: list[Statement] = []
        for stage in in_stages(orders, list(rates), taylor.STAGE_OPERATIONS):
            statements += [assign("Expand", stage.values, is_narrow=True), Barrier()]
        values = {self.state[name]: value for name, value in self.new_state.items()}
        return [*statements, assign("The new state", {**values, **alongside}, is_narrow=True)]

    def errors(self) -> tuple[list[Expr], Expr]:
        return [self.terms[name][-1] for name in self.rhs.model], ONE

    def interpolated(self, name: str, x: Expr) -> Expr:
        """Counted back from the new state, since the old one is gone."""
        terms = self.terms[name]
        return fma(x, taylor.horner(terms, x)[0], self.state[name] - total(reversed(terms)))

    def cut(self, x: Expr) -> Values:
        return {y: self.interpolated(name, x) for name, y in self.state.items()}


FIXED_TAYLOR = tuple(
    Method(
        f"fixed-taylor{order}",
        f"Taylor of order {order} from knot to knot",
        taylor.FAMILY,
        functools.partial(_FixedTaylor, order),
        is_adaptive=False,
        error_order=order + 1,
        step_cost=0,
        most_evaluations=order * (order + 3) // 2,
        suits=lambda tolerance, events: False,  # only a pilot can tell
        further_operations=functools.partial(taylor.operations, order),
    )
    for order in ORDERS
)
