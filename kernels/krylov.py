"""A linear solver for implicit methods that needs no matrix: BiCGStab (van der Vorst 1992), for a looped model.

It is preconditioned on the right by the exact solution within each entry, so fast rates within a place cost one
iteration, and only those between places cost more.
"""

from collections.abc import Callable

from kernels.ir.arithmetic import fma
from kernels.ir.statements import Array, Call, Statement, Values, While, assign
from scenarios.language.arrays import over
from scenarios.language.expr import Expr, every, symbol, where

PRODUCT, PRECONDITIONER = "product", "solve"  # the routines that it calls
UNSOLVED = symbol("@unsolved")  # the systems since this was set to 0 whose iteration did not converge

_RESIDUAL, _SHADOW, _DIRECTION, _IMAGE, _SECOND_IMAGE, _STEP = map(
    Array, ("residual", "shadow", "direction", "image", "second_image", "correction")
)
_RHO, _ALPHA, _OMEGA, _BETA, _NORM, _LEFT = (
    symbol(f"@krylov {part}") for part in ("rho", "alpha", "omega", "beta", "norm", "iterations left")
)
_SMALL = 1e-4  # of the error that a step may make. The stages magnify what is left by up to a few hundred.
_MOST_ITERATIONS = 100  # past which a shorter step is less work


class BiCGStab:
    """`each` assigns for every state. A residual times `scale` bounds an error, as a share of what is allowed."""

    def __init__(self, each: Callable[[str, Values], Statement], whole: range, scale: Expr) -> None:
        self.each, self.whole, self.scale = each, whole, scale

    def _dot(self, a: Array, b: Array) -> Expr:
        return over("sum", (a[self.whole] * self.scale) * (b[self.whole] * self.scale), len(self.whole))

    def _correct(self, solution: Array, share: Expr, image: Array) -> Statement:
        moved = {solution.each: fma(share, _STEP.each, solution.each)}
        return self.each("", moved | {_RESIDUAL.each: fma(-share, image.each, _RESIDUAL.each)})

    def solve(self, right: Array, solution: Array) -> list[Statement]:
        def ratio(a: Expr, b: Expr) -> Expr:
            return where(abs(b) > 0, a / b, 0)

        rho, bent = self._dot(_SHADOW, _RESIDUAL), fma(-_OMEGA, _IMAGE.each, _DIRECTION.each)
        iteration: list[Statement] = [
            Call(PRECONDITIONER, _DIRECTION, _STEP),
            Call(PRODUCT, _STEP, _IMAGE),
            assign("", {_ALPHA: ratio(_RHO, self._dot(_SHADOW, _IMAGE))}),
            self._correct(solution, _ALPHA, _IMAGE),
            Call(PRECONDITIONER, _RESIDUAL, _STEP),
            Call(PRODUCT, _STEP, _SECOND_IMAGE),
            assign("", {_OMEGA: ratio(self._dot(_SECOND_IMAGE, _RESIDUAL), self._dot(_SECOND_IMAGE, _SECOND_IMAGE))}),
            self._correct(solution, _OMEGA, _SECOND_IMAGE),
            assign(
                "",
                {
                    _BETA: ratio(rho * _ALPHA, _RHO * _OMEGA),
                    _RHO: rho,
                    _NORM: self._dot(_RESIDUAL, _RESIDUAL),
                    _LEFT: _LEFT - 1,
                },
            ),
            self.each("", {_DIRECTION.each: fma(_BETA, bent, _RESIDUAL.each)}),
        ]
        start: Values = {
            solution.each: 0,
            **dict.fromkeys((x.each for x in (_RESIDUAL, _SHADOW, _DIRECTION)), right.each),
        }
        return [
            self.each("Solve by iteration", start),
            assign("", {**dict.fromkeys([_RHO, _NORM], self._dot(right, right)), _LEFT: _MOST_ITERATIONS}),
            While("", every([_NORM > _SMALL**2, _LEFT > 0, UNSOLVED <= 0]), iteration),
            assign("", {UNSOLVED: UNSOLVED + (1 - (_NORM <= _SMALL**2))}),
        ]
