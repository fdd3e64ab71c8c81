"""The methods of random runs. Their controllers make the jumps, and the stepper only holds the state."""

from kernels.ir.arithmetic import fma
from kernels.ir.statements import Values
from kernels.ir.variables import NOW, STEP
from kernels.methods.contract import Method, RightHandSide, Stepper
from scenarios.language.expr import Expr, symbol


class _Linear(Stepper):
    """Between two jumps a count stands still, and a total grows at a constant rate."""

    start_time = NOW

    def __init__(self, rhs: RightHandSide) -> None:
        self.rhs, self.state = rhs, {name: symbol(name) for name in rhs.states}

    def interpolated(self, name: str, x: Expr) -> Expr:
        return fma(x * STEP, self.rhs.plain[name], self.state[name])

    def cut(self, x: Expr) -> Values:
        return {y: self.interpolated(name, x) for name, y in self.state.items()}


EXACT = Method("exact", "Gillespie's", "exact", _Linear)
BINOMIAL = Method("binomial", "binomial", "binomial", _Linear, is_adaptive=False)
# Binomial steps with each draw replaced by its mean, which shows their bias without their noise.
MEANS = Method("means", "means", "binomial", _Linear, is_adaptive=False)
