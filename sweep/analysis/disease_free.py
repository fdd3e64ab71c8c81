"""The disease-free equilibrium: stated, solved in closed form, or found by Newton's method at each point."""

import numpy as np

from scenarios.algebra import collect, jacobian, magnitudes, solve
from scenarios.errors import SweepError
from scenarios.expr import ONE, ZERO, Expr, every, names_in, substitute, symbol, total
from sweep.analysis.dynamics import Dynamics, NoR0Error, flat, stacked
from sweep.analysis.linear import null_space
from sweep.analysis.newton import Newton, distinct
from sweep.analysis.stability import Stability

_ELIMINATION_BUDGET = 20_000
_RESIDUAL = 1e-9
_STARTS = (
    1e4,
    1,
    1e9,
    1e15,
    1e-4,
)  # times the population. From above, Newton reaches a carrying capacity rather than 0.


class DiseaseFree:
    """`state` has an expression for each compartment. Those in `numeric` stay symbols, which `solve` finds."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        known = dict.fromkeys(dynamics.scenario.model.infected, ZERO) | dynamics.stated
        rates = substitute(dynamics.rates, known)
        if dynamics.stated:  # beside S = "N", an R that starts empty and stays as it is needs no line of its own
            known = {name: ZERO for name in rates if rates[name] is dynamics.initial[name] is ZERO} | known
            rates = substitute(dynamics.rates, known)
        unknowns = [name for name in dynamics.rates if name not in known]
        self._require_balance(
            {name: rates[name] for name in dynamics.infected if rates[name].names.isdisjoint(unknowns)}
        )
        self.equations = collect([rates[name] for name in unknowns], unknowns)
        self.jacobian = jacobian(self.equations, unknowns)
        self._require_determined(unknowns, move_parameters=True)
        solved = self._closed_form(unknowns)
        self.numeric = [] if solved is not None else unknowns
        values = known | (solved or {name: symbol(name) for name in unknowns})
        self.state = {name: values[name] for name in dynamics.rates}
        if self.numeric:
            self._newton = Newton(dynamics, self.equations, unknowns)
            self._stability = Stability(dynamics, self.jacobian, unknowns)
        self.probed = dict(zip(self.numeric, self.solve(dynamics.probe), strict=True))
        if not np.isfinite(dynamics.at_probes(list(self.state.values()), self.probed)).all(axis=0).any():
            self._require_determined(unknowns, move_parameters=False)
            raise NoR0Error(
                f"{dynamics.source}: no stable disease-free equilibrium was found. State it in [disease_free]."
            )
        balanced = self._require_balance({name: dynamics.rates[name] for name in rates if name in known}, self.state)
        self.valid = every([self._require_nonnegative(), balanced])
        self._values = dynamics.formulas([self.valid, *self.state.values()], self.numeric)

    def _closed_form(self, unknowns: list[str]) -> dict[str, Expr] | None:
        if not names_in(flat(self.jacobian)).isdisjoint(unknowns):
            return None
        inflows = substitute(dict(zip(unknowns, self.equations, strict=True)), dict.fromkeys(unknowns, ZERO))
        outflows = [[-entry for entry in row] for row in self.jacobian]
        solved = solve(outflows, [list(inflows.values())], _ELIMINATION_BUDGET)
        return solved and dict(zip(unknowns, solved[0][0], strict=True))

    def _require_determined(self, unknowns: list[str], move_parameters: bool) -> None:
        dynamics, size = self.dynamics, len(unknowns)
        values = dynamics.at_random([*self.equations, *flat(self.jacobian)], 4, move_parameters)
        matrices = stacked(values[size:], size)
        spaces = [null_space(matrix) for matrix in matrices]
        if not spaces or not all(map(len, spaces)):
            return
        undetermined = [name for name, column in zip(unknowns, spaces[0].T, strict=True) if column.any()]
        if len(null_space(np.column_stack([matrices[0], values[:size, 0]]))) == len(spaces[0]):
            raise NoR0Error(
                f"{dynamics.source}: there is no disease-free equilibrium, and so no R0: without disease, "
                f"{', '.join(undetermined)} would change for ever."
            )
        *starts, everyone = dynamics.at_probes(
            [*map(dynamics.initial.__getitem__, undetermined), total(dynamics.initial.values())]
        )[:, 0]
        starts[int(np.argmax(starts))] += everyone - sum(starts)
        lines = "".join(f"\n  {name} = {value:.10g}" for name, value in zip(undetermined, starts, strict=True))
        # Open only at these values, as with births switched off, is no fault of the file, and trajectories go on.
        raise (SweepError if move_parameters else NoR0Error)(
            f"{dynamics.source}: disease_free: the equations leave {', '.join(undetermined)} open when there is no "
            f'disease, as in a closed population. Add these lines, with numbers or expressions such as "N":\n'
            f"  [disease_free]{lines}"
        )

    def _require_balance(self, rates: dict[str, Expr], state: dict[str, Expr] | None = None) -> Expr:
        """The condition that the rates are 0. It is an error if that holds at no probed point."""
        dynamics, condition = self.dynamics, ONE
        sizes = substitute(dict(zip(rates, magnitudes(list(rates.values())), strict=True)), state or {})
        for name, rate in substitute(rates, state or {}).items():
            if rate is ZERO:
                continue
            holds = abs(rate) <= _RESIDUAL * sizes[name]
            held, value = dynamics.at_probes([holds, rate], self.probed if state else None)
            if not held.any():
                found = f"d{name}/dt is {value[0]:g}{dynamics.first_probe([rate])}"
                if name in dynamics.infected:
                    reason = f"there is no disease-free equilibrium, and so no R0: with nobody infected, {found}"
                    raise NoR0Error(f"{dynamics.source}: {reason}, so infections are imported.")
                raise NoR0Error(
                    f"{dynamics.source}: disease_free.{name}: there is no disease-free equilibrium at the stated "
                    f"values, and so no R0: {found}, not 0. Correct the line or the parameters."
                )
            condition = condition * holds
        return condition

    def _require_nonnegative(self) -> Expr:
        dynamics = self.dynamics
        checked = [x for name, x in self.state.items() if name not in dynamics.scenario.model.allow_negative]
        condition = every([*(x >= 0 for x in checked), total(checked) < np.inf])
        if not dynamics.at_probes([condition], self.probed).any():
            found = dynamics.first_probe(checked)
            raise NoR0Error(f"{dynamics.source}: the disease-free equilibrium is negative{found}, so there is no R0.")
        return condition

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """The `numeric` compartments: the first stable root found, or NaN."""
        roots = np.full((len(self.numeric), columns.shape[1]), np.nan)
        for pivoting, size in [(way, size) for way in (False, True) for size in _STARTS if self.numeric]:
            points = np.flatnonzero(np.isnan(roots[0]))
            if len(points):
                some = columns[:, points]
                found = self._newton(
                    some, np.repeat(size * self.dynamics.population(some), len(roots), axis=0), pivoting
                )
                roots[:, points] = np.where(self._stability(some, found), found, np.nan)
        return roots

    def __call__(self, columns: np.ndarray) -> np.ndarray:
        """A row for each compartment, with NaN where there is no disease-free equilibrium."""
        return self._complete(columns, self.solve(columns))

    def _complete(self, columns: np.ndarray, roots: np.ndarray) -> np.ndarray:
        values = self._values(columns, roots)
        return np.where(values[0] == 1, values[1:], np.nan)

    def every(self, column: np.ndarray) -> np.ndarray:
        """The usual state at one point, then any others that nonlinear equations allow, such as extinction."""
        roots = self.solve(column)
        if self.numeric:
            sizes = 10 ** (np.linspace(-9, 3, 64) + np.random.default_rng(0).uniform(-2, 0, (len(roots), 64)))
            others = self._newton(
                np.repeat(column, 64, axis=1), sizes * self.dynamics.population(column), pivoting=True
            )
            roots = np.hstack([roots, others])
        return distinct(self._complete(np.repeat(column, roots.shape[1], axis=1), roots))
