"""The classical Runge-Kutta method of order 4.

k1 = f(t, y)                   k2 = f(t + h/2, y + h/2 k1)
k3 = f(t + h/2, y + h/2 k2)    k4 = f(t + h, y + h k3)        y(t + h) = y + h/6 (k1 + 2 k2 + 2 k3 + k4)
"""

from collections.abc import Iterable

from kernels.ir.arithmetic import fma, fused
from kernels.ir.statements import Assign, Barrier, Statement, Values, assign
from kernels.ir.variables import STEP
from kernels.methods.contract import FixedStepper, Method, RightHandSide
from scenarios.language.expr import TIME, ZERO, Expr, as_expr, replace, symbol
from scenarios.scenario.timing import FIXED_FAMILY

_OFFSETS = (ZERO, STEP * 0.5, STEP * 0.5, STEP)


def _k(stage: int, name: str) -> Expr:
    return symbol(f"@k{stage} {name}")


def _compensation(name: str) -> Expr:
    """What rounding has left out of a state so far."""
    return symbol(f"@compensation {name}")


class _RK4(FixedStepper):
    def __init__(self, rhs: RightHandSide) -> None:
        self.rhs, self.state = rhs, {name: symbol(name) for name in rhs.states}
        self.rates = fused(rhs.model, rhs.states) | fused(rhs.integrals, rhs.states)
        self.k4, self.labels = self._stage(4)
        # k4 is good enough for the slope at the end of a cubic, and saves an evaluation.
        self.first_rates, self.last_rates = {name: _k(1, name) for name in rhs.states}, self.k4
        self.new_state, self.compensations = {}, {}
        for name, y in self.state.items():
            slope = fma(2, _k(2, name) + _k(3, name), _k(1, name)) + self.k4[name]
            if rhs.is_narrow:
                # Kahan summation: at 1e8 people, single precision would round away a flow of 4 people a step.
                missing = _compensation(name)
                gain = fma(STEP * (1 / 6), slope, missing)
                self.new_state[name] = rhs.unless_idle(y + gain, y)
                self.compensations[missing] = rhs.unless_idle(gain - ((y + gain) - y), missing)
            else:
                self.new_state[name] = fma(STEP * (1 / 6), slope, y)
            self.labels[self.new_state[name]] = f"{name}_next"

    def _stage(self, stage: int) -> tuple[dict[str, Expr], dict[Expr, str]]:
        """The rates at one stage, from those at the stage before, and labels for a listing."""
        offset = _OFFSETS[stage - 1]
        inputs = {y: fma(offset, _k(stage - 1, name), y) for name, y in self.state.items()}
        rates = dict(zip(self.rates, replace(self.rates.values(), inputs | {TIME: TIME + offset}), strict=True))
        labels = {value: f"{y.name}_{stage}" for y, value in inputs.items() if value is not y}
        return rates, labels | {rate: f"d{name}_{stage}" for name, rate in rates.items()}

    def start(self) -> list[Statement]:
        return [assign("", self.after_jump(self.state))]

    def after_jump(self, names: Iterable[str]) -> Values:
        return dict.fromkeys(map(_compensation, names), 0) if self.rhs.is_narrow else {}

    def stages(self, alongside: Values, is_interpolated: bool) -> list[Statement]:
        statements: list[Statement] = []
        for stage in (1, 2, 3):
            rates, labels = self._stage(stage)
            values = {_k(stage, name): rate for name, rate in rates.items()}
            statements += [Assign(f"Stage {stage}", values, is_narrow=True, labels=labels), Barrier()]
        values = {self.state[name]: value for name, value in self.new_state.items()} | self.compensations
        values |= {_k(4, name): self.k4[name] for name in (self.state if is_interpolated else self.rhs.model)}
        values |= {target: as_expr(value) for target, value in alongside.items()}
        return [*statements, Assign("Stage 4, and the new state", values, is_narrow=True, labels=self.labels)]

    def errors(self) -> tuple[list[Expr], Expr]:
        """h/6 (k4 - f(t + h, y)) is the gap to the third-order method that uses f for k4."""
        rates = replace([self.rates[name] for name in self.rhs.model], {TIME: TIME + STEP})
        return [_k(4, name) - rate for name, rate in zip(self.rhs.model, rates, strict=True)], STEP * (1 / 6)

    def interpolated(self, name: str, x: Expr) -> Expr:
        """To third order (Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, section II.6).

        The stages have the weights b1 = x - 3x²/2 + 2x³/3, b2 = b3 = x² - 2x³/3 and b4 = 2x³/3 - x²/2. The state at the
        start is gone, so these are counted back from the end, with u = 1 - x.
        """
        k1, k2, k3, k4 = (_k(stage, name) for stage in (1, 2, 3, 4))
        u, middle = 1 - x, k2 + k3
        quadratic, cubic = middle - 0.5 * k1 - 1.5 * k4, (2 / 3) * (k1 - middle + k4)
        return fma(-STEP * u, fma(u, fma(u, cubic, quadratic), k4), self.state[name])

    def cut(self, x: Expr) -> Values:
        return {y: self.interpolated(name, x) for name, y in self.state.items()}


RK4 = Method("rk4", "RK4", FIXED_FAMILY, _RK4, is_adaptive=False)
