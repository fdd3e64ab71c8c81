"""The disease-free equilibrium: stated, solved in closed form, or found by Newton's method at each point."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from kernels.formulas import Formulas
from scenarios.language.algebra import collect, jacobian, magnitudes, solve
from scenarios.language.expr import ZERO, Expr, every, names_in, put_in, substitute, symbol, total, where
from sweep.analysis.equilibria.conservation import Law, amount, jacobian_within, laws_of, left_open, pivot_rows
from sweep.analysis.equilibria.roots import RootFinder, distinct
from sweep.analysis.equilibria.stability import Stability
from sweep.analysis.structure.dynamics import Dynamics, NoR0Error, flat, picked
from sweep.numerics.linear import null_space

_RESIDUAL = 1e-9  # of the terms in a rate: enough for a stated value that was typed to ten digits
_ROUNDING = 1e-13  # of the terms in a compartment's formula: how far below 0 an empty one may come out
# Times the population. From above, Newton reaches a carrying capacity rather than 0.
_STARTS = (1e4, 1, 1e9, 1e15, 1e-4)

Total = tuple[Law, Expr]


class OpenError(NoR0Error):
    """The equations, the totals and the stated lines leave the `names` open."""

    def __init__(self, names: Sequence[str]) -> None:
        super().__init__(f"the equations leave {', '.join(names)} open when there is no disease")
        self.names = list(names)


def without_disease(
    dynamics: Dynamics, stated: Mapping[str, Expr], rates: Mapping[str, Expr] | None = None
) -> dict[str, Expr]:
    """The equations of the uninfected compartments that are not stated, from other `rates` if those are given."""
    known, rates = dict.fromkeys(dynamics.scenario.model.infected, ZERO) | dict(stated), rates or dynamics.rates
    return substitute({name: rates[name] for name in dynamics.uninfected if name not in stated}, known)


class DiseaseFree:
    """`state` has an expression for each compartment. Those in `numeric` stay symbols, which `solve` finds.

    Stated lines are taken as they are, and the rest solves the equations. Where those leave a compartment open, one
    of the `totals` takes the place of its equation.
    """

    def __init__(self, dynamics: Dynamics, stated: Mapping[str, Expr], totals: Sequence[Total]) -> None:
        self.dynamics = dynamics
        self.stated = self._with_empty_ones(stated) if stated else {}
        known = dict.fromkeys(dynamics.infected, ZERO) | self.stated
        self._rates = without_disease(dynamics, self.stated)
        self.open = left_open(dynamics, self._rates)
        equations = self._closed(totals, known)
        solved = self._closed_form(equations)
        self.numeric = [name for name in equations if name not in solved]
        self.equations = list(substitute({name: equations[name] for name in self.numeric}, solved).values())
        values = known | solved | {name: symbol(name) for name in self.numeric}
        self.state = {name: values[name] for name in dynamics.rates}
        # Everything else holds by construction.
        assumed = [name for name in dynamics.rates if name in known or name in self.open]
        self._residuals = self._residuals_of(assumed)
        self.balanced = every(holds for holds, _ in self._residuals.values())
        self.valid = every([self._is_nonnegative(), self.balanced])

    def _with_empty_ones(self, stated: Mapping[str, Expr]) -> dict[str, Expr]:
        """Beside S = "N", an R that starts empty and that nobody enters without disease needs no line of its own."""
        rates = without_disease(self.dynamics, stated)
        laws = laws_of(self.dynamics, rates).values() if left_open(self.dynamics, rates) else []
        empty = [law for law in laws if all(self.dynamics.initial[name] is ZERO for name in law)]
        return {name: ZERO for law in empty for name in law} | dict(stated)

    def _closed(self, totals: Sequence[Total], known: Mapping[str, Expr]) -> dict[str, Expr]:
        """An equation for each unknown, in an order that can be eliminated down the diagonal."""
        unknowns = [*(name for name in self._rates if name not in self.open), *self.open]
        rates = dict(zip(unknowns, collect([self._rates[name] for name in unknowns], unknowns), strict=True))
        if not self.open:
            return rates
        state = {name: symbol(name) for name in unknowns} | dict(known)
        usable = [value - amount(law, state) for law, value in totals if law.keys() <= state.keys()]
        # An open compartment's own equation comes last: it adds something only if the rates are no mere flows.
        determined = [rates[name] for name in unknowns if name not in self.open]
        rows = [*determined, *usable, *(rates[name] for name in self.open)]
        matrix = self._sampled(jacobian(rows, unknowns))
        picks = pivot_rows(matrix)
        if None in picks:
            self._require_rest(rates)
            loose = picked(unknowns, null_space(matrix).any(axis=0))
            raise OpenError([name for name in self._rates if name in loose] or self.open)
        return {name: rows[pick] for name, pick in zip(unknowns, picks, strict=True) if pick is not None}

    def _sampled(self, matrix: list[list[Expr]]) -> np.ndarray:
        """The matrix at a random state, with entries that are only rounding set to 0."""
        sampled = self.dynamics.at_random([*flat(matrix), *magnitudes(flat(matrix))], 8)
        if not sampled.size:
            raise NoR0Error(f"{self.dynamics.source}: there is no R0: without disease, the equations are undefined.")
        values, sizes = np.split(sampled[:, 0], 2)
        return np.where(np.abs(values) > 1e-13 * sizes, values, 0).reshape(len(matrix), -1)

    def _require_rest(self, rates: Mapping[str, Expr]) -> None:
        """Without a total to stop at, an open compartment with an inflow only grows."""
        derivatives = jacobian(list(rates.values()), list(rates))
        matrix = self._sampled([[*row, rate] for row, rate in zip(derivatives, rates.values(), strict=True)])
        if len(null_space(matrix)) == len(null_space(matrix[:, :-1])):
            raise NoR0Error(
                f"{self.dynamics.source}: there is no disease-free equilibrium, and so no R0: without disease, "
                f"{', '.join(self.open)} would change for ever."
            )

    def _closed_form(self, equations: dict[str, Expr]) -> dict[str, Expr]:
        """The unknowns whose equations are linear, and involve no unknown whose equation is not."""
        derivatives = dict(zip(equations, jacobian(list(equations.values()), list(equations)), strict=True))
        hard = {name for name, row in derivatives.items() if not names_in(row).isdisjoint(equations)}
        while more := {name for name in equations.keys() - hard if not equations[name].names.isdisjoint(hard)}:
            hard |= more
        linear = {name: equation for name, equation in equations.items() if name not in hard}
        inflows = substitute(linear, dict.fromkeys(linear, ZERO))
        outflows = [[-entry for entry in row] for row in jacobian(list(linear.values()), list(linear))]
        solved = solve(outflows, [list(inflows.values())])
        return dict(zip(linear, solved[0][0], strict=True)) if solved else {}

    def _residuals_of(self, names: Sequence[str]) -> dict[str, tuple[Expr, Expr]]:
        """For each compartment, the condition that it stays as it is, and its rate."""
        rates = [self.dynamics.rates[name] for name in names]
        found = zip(names, put_in(rates, self.state), put_in(magnitudes(rates), self.state), strict=True)
        return {name: (abs(rate) <= (ZERO if rate is ZERO else _RESIDUAL * size), rate) for name, rate, size in found}

    def _unsigned(self) -> dict[str, Expr]:
        return {name: x for name, x in self.state.items() if name not in self.dynamics.scenario.model.allow_negative}

    def _is_nonnegative(self) -> Expr:
        values = list(self._unsigned().values())
        # What is left of a total is a difference, so only then can an empty compartment round to below 0.
        margins = [-_ROUNDING * size for size in magnitudes(values)] if self.open else [ZERO] * len(values)
        return every([*(x >= margin for x, margin in zip(values, margins, strict=True)), total(values) < np.inf])

    @cached_property
    def probed(self) -> dict[str, np.ndarray]:
        """The `numeric` compartments at the probed points."""
        return dict(zip(self.numeric, self.solve(self.dynamics.probe), strict=True))

    @cached_property
    def empty(self) -> list[str]:
        """The compartments that are 0 at every probed point."""
        return picked(self.state, ~np.nan_to_num(self.at_probes(list(self.state.values()))).any(axis=1))

    def at_probes(self, exprs: Sequence[Expr]) -> np.ndarray:
        """Expressions of the parameters and compartments, in this state."""
        return self.dynamics.at_probes(put_in(exprs, self.state), self.probed)

    def require_equilibrium(self) -> None:
        """Say what is wrong, if it is wrong at every probed point. Other such points are only flagged."""
        dynamics = self.dynamics
        if not np.isfinite(self.at_probes(list(self.state.values()))).all(axis=0).any():
            raise NoR0Error(
                f"{dynamics.source}: no stable disease-free equilibrium was found. State it in [disease_free]."
            )
        for name, (holds, rate) in self._residuals.items():
            held, value = self.at_probes([holds, rate])
            if not held.any():
                raise NoR0Error(self._imbalance(name, f"d{name}/dt is {value[0]:g}{dynamics.named_probe([rate])}"))

    def _imbalance(self, name: str, found: str) -> str:
        source, none = self.dynamics.source, "there is no disease-free equilibrium"
        if name in self.dynamics.infected:
            return f"{source}: {none}, and so no R0: with nobody infected, {found}, so infections are imported."
        if not self.stated:
            return f"{source}: {none}, and so no R0: without disease, {name} would change for ever, as {found}."
        return (
            f"{source}: disease_free.{name}: {none} at the stated values, and so no R0: {found}, not 0. "
            "Correct the line or the parameters."
        )

    def require_nonnegative(self) -> None:
        if not self.at_probes([self._is_nonnegative()]).any():
            found = self.dynamics.named_probe(list(self._unsigned().values()))
            raise NoR0Error(
                f"{self.dynamics.source}: the disease-free equilibrium is negative{found}, so there is no R0."
            )

    @cached_property
    def _newton(self) -> RootFinder:
        return RootFinder(self.dynamics, self.equations, self.numeric)

    @cached_property
    def _stability(self) -> Stability:
        solved = {name: value for name, value in self.state.items() if name not in self.numeric}
        rates = substitute({name: self._rates[name] for name in self.numeric}, solved)
        laws = laws_of(self.dynamics, rates) if self.open else {}
        return Stability(self.dynamics, jacobian_within(rates, laws), self.numeric)

    def solve(self, parameters: np.ndarray) -> np.ndarray:
        """The `numeric` compartments: the first stable root found, or NaN."""
        roots = np.full((len(self.numeric), parameters.shape[1]), np.nan)
        for pivoting, size in [(way, size) for way in (False, True) for size in _STARTS if self.numeric]:
            points = np.flatnonzero(np.isnan(roots[0]))
            if len(points):
                some = parameters[:, points]
                starts = np.repeat(size * self.dynamics.population(some), len(roots), axis=0)
                found = self._newton(some, starts, pivoting)
                roots[:, points] = np.where(self._stability(some, found), found, np.nan)
        return roots

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """A row for each compartment, with NaN where there is no disease-free equilibrium."""
        return self._complete(points, self.solve(points))

    def _complete(self, points: np.ndarray, roots: np.ndarray) -> np.ndarray:
        values = self._values(points, roots)
        return np.where(values[0] == 1, values[1:] + 0.0, np.nan)

    @cached_property
    def _values(self) -> Formulas:
        clipped = {name: where(x < 0, 0, x) for name, x in self._unsigned().items() if self.open}
        return self.dynamics.formulas([self.valid, *(self.state | clipped).values()], self.numeric)

    def every(self, point: np.ndarray) -> np.ndarray:
        """The usual state at one point, then any others that nonlinear equations allow, such as extinction."""
        roots = self.solve(point)
        if self.numeric:
            sizes = 10 ** (np.linspace(-9, 3, 64) + np.random.default_rng(0).uniform(-2, 0, (len(roots), 64)))
            starts = sizes * self.dynamics.population(point)
            roots = np.hstack([roots, self._newton(np.repeat(point, 64, axis=1), starts, pivoting=True)])
        return distinct(self._complete(np.repeat(point, roots.shape[1], axis=1), roots))
