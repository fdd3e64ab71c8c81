"""Solving equations by substitution, as one does by hand.

A numerical solution, the witness, says which factor of an equation is the one that is 0, and which root is meant.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

from scenarios.language.algebra import magnitudes
from scenarios.language.expr import ZERO, Expr, apply, put_in, symbol
from sweep.analysis.structure.rational import NoFormulaError, product_of
from sweep.analysis.symbolic.sums import Sums, size_of

_VANISHES = 1e-7  # of its terms, at the witness


@dataclass(frozen=True)
class _Equation:
    expr: Expr
    degrees: Mapping[str, float]  # by unknown. One within a function has no degree, and counts as infinite.


class Elimination:
    def __init__(self, sums: Sums, equations: Sequence[Expr], unknowns: Sequence[str], witness: Mapping[str, float]):
        self.sums, self.unknowns, self.witness = sums, list(unknowns), witness
        self.equations = [each for expr in equations if (each := self._essential(expr))]
        self._solved: dict[str, Expr] = {}
        self._may_name = True

    def _essential(self, expr: Expr, may_name: bool = True) -> _Equation | None:
        """The factor that is 0. Naming the coefficients can show further factors, and the reverse."""
        found = self._vanishing_factor(expr)
        return self._vanishing_factor(self.sums.tidy(found.expr)) if found and may_name else found

    def _vanishing_factor(self, expr: Expr) -> _Equation | None:
        ring = self.sums.ring(expr)
        factors = {ring.written(x): x for x, _ in ring.factors(ring.ratio(expr)[0])[1]}
        residuals = {x: self._residual(x) for x in factors if not x.names.isdisjoint(self.unknowns)}
        if not residuals or residuals[factor := min(residuals, key=residuals.__getitem__)] > _VANISHES:
            return None
        powers = ring.variables_in(factors[factor])
        degrees: dict[str, float] = {x.name: power for x, power in powers.items() if x.name in self.unknowns}
        degrees |= {name: float("inf") for x in powers if x.args for name in x.names.intersection(self.unknowns)}
        return _Equation(factor, degrees)

    def _residual(self, expr: Expr) -> float:
        value, size = self.sums.values([expr, *magnitudes([expr])], self.witness)
        return float(abs(value) / size) if size else 0.0

    def coefficients(self, equation: _Equation, name: str) -> list[Expr]:
        """From the highest power."""
        ring, x = self.sums.ring(equation.expr), symbol(name)
        above, below = ring.ratio(equation.expr)
        parts = {key: ring.written(each) / ring.written(below) for key, each in ring.coefficients(above, [x]).items()}
        powers = (product_of(Fraction(1), {x: power}) for power in range(int(equation.degrees[name]), -1, -1))
        return [parts.get(power, ZERO) for power in powers]

    def substitute_linear(self, kept: str = "") -> bool:
        """Solve the simplest equation that is linear in some unknown, if there is one."""
        choices = []
        for equation in self.equations:
            for name in (name for name, degree in equation.degrees.items() if degree == 1 and name != kept):
                slope, rest = self.coefficients(equation, name)
                if self._residual(slope) > _VANISHES and self.sums.values([slope], self.witness)[0]:
                    others = len(equation.degrees.keys() - {name, kept})
                    is_tangled = not slope.names.isdisjoint(set(self.unknowns) - {kept})
                    choices.append(((others > 0, is_tangled, others), equation, name, -rest / slope))
        if choices:
            least = min(choice[0] for choice in choices)
            tied = (choice[1:] for choice in choices if choice[0] == least)
            equation, name, value = min(tied, key=lambda choice: size_of(self.sums.arranged(choice[2])))
            self._take(equation, name, self.sums.tidy(value))
        return bool(choices)

    def substitute_quadratic(self) -> bool:
        """The same for a quadratic in one unknown alone. Its root gets a name."""
        for equation in (each for each in self.equations if list(each.degrees.values()) == [2]):
            [name] = equation.degrees
            a, b, c = self.coefficients(equation, name)
            if self.sums.values([a], self.witness)[0] < 0:
                a, b, c = -a, -b, -c
            a, minus_b, minus_c = map(self.sums.tidy, (a, -b, -c))
            root = apply("sqrt", apply("pow", minus_b, 2) + self.sums.arranged(4 * a * minus_c))
            roots = [apply(op, minus_b, root) / (2 * a) for op in ("add", "sub")]
            nearer = abs(self.sums.values(roots, self.witness) - self.witness[name]).argmin()
            base, bracket, labels = name.partition("[")
            self._take(equation, name, self.sums.define(roots[nearer], f"{base}0{bracket}{labels}"))
            return True
        return False

    def _take(self, used: _Equation, name: str, value: Expr) -> None:
        self._solved[name] = value
        self.unknowns.remove(name)
        # Once an unknown is below the line, equations share factors, which names for their coefficients would hide.
        ring = self.sums.ring(value)
        self._may_name &= ring.written(ring.ratio(value)[1]).names.isdisjoint(self.unknowns)
        changed = (
            self._essential(put_in([each.expr], {name: value})[0], self._may_name) if name in each.degrees else each
            for each in self.equations
            if each is not used
        )
        self.equations = list({each.expr: each for each in changed if each}.values())

    def last_equation(self, name: str) -> list[Expr]:
        """The coefficients of the polynomial that is left in one unknown."""
        left = [each for each in self.equations if each.degrees.keys() == {name}]
        if self.unknowns != [name] or not left:
            raise NoFormulaError("no order of substitution leaves one equation in one unknown")
        if (equation := min(left, key=lambda each: each.degrees[name])).degrees[name] == float("inf"):
            raise NoFormulaError(f"its last equation is no polynomial in {name}")
        return self.coefficients(equation, name)

    def solution(self, known: Mapping[str, Expr]) -> dict[str, Expr]:
        """With the `known` values of the unknowns that are left."""
        values = dict(known)
        for name, expr in reversed(self._solved.items()):
            values[name] = self.sums.tidy(put_in([expr], values)[0])
        return values
