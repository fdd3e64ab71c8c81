"""R0 over a grid, with its sensitivity indices and the check against the disease-free state's stability."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from kernels.formulas import Formulas
from scenarios.errors import SweepError
from scenarios.language.algebra import jacobian
from scenarios.language.expr import ZERO, Expr, names_in, symbol, total
from scenarios.model.sbml.document import is_sbml
from scenarios.scenario import Scenario
from sweep.analysis.equilibria.splitting import Splitting, at_state, require_all_infected_listed, spread
from sweep.analysis.equilibria.state_space import Places, Regime, StateSpace
from sweep.analysis.reproduction.almost_periodic import NO_COMMON_PERIOD, AlmostPeriodic
from sweep.analysis.reproduction.generations import Generations
from sweep.analysis.reproduction.periodic import Periodic
from sweep.analysis.structure.dynamics import NoR0Error, flat, stacked
from sweep.analysis.structure.guessing import how_to_get_r0
from sweep.numerics.differences import finite_differences
from sweep.numerics.linear import batches, eigenvalues_each, solve_each

if TYPE_CHECKING:
    from sweep.analysis.sparse.r0 import SparseReproduction

_DIFFERENCE = 1e-3  # in the logarithm of a parameter. Five-point differences then have an error near 1e-12.
_KINK = 1e-4  # how far the derivatives on the two sides may differ for an index to exist
_CLEAR = 1e-6  # how far from 1 an R0 must be to contradict anything
_GROWING = 1e-9  # of the largest eigenvalue


def sparse_reproduction(looped: Scenario, free: dict[str, tuple[float, float]] | None = None) -> SparseReproduction:
    from sweep.analysis.sparse.r0 import SparseReproduction  # scipy is slow to import

    return SparseReproduction(looped, free)


class Reproduction:
    """R0 at any points of a state space. It is NaN where there is none."""

    def __init__(self, space: StateSpace) -> None:
        dynamics = space.dynamics
        if not dynamics.new_infections or not dynamics.infected:
            fix = (
                how_to_get_r0(dynamics.scenario)
                if is_sbml(Path(dynamics.source))
                else "Add [new_infections] to give it one."
            )
            raise NoR0Error(f"{dynamics.source}: the model has no R0. {fix}")
        self.space = space

    def check(self) -> list[str]:
        """Raise the reason if no regime has an R0, or if the file is at fault. Otherwise, return any warnings."""
        diagnostics, obstacles = [], []
        for regime in self.space.regimes:
            try:
                diagnostics += [*regime.check(), *regime.part(RegimeR0).check()]
            except SweepError as error:
                if regime is self.space.usual and not isinstance(error, NoR0Error):
                    raise
                obstacles.append(error)
        if len(obstacles) == len(self.space.regimes):
            raise obstacles[0]
        partial = [f"{error} That holds in part of the grid, which is flagged." for error in obstacles[:1]]
        return (
            list({diagnostic.partition(" is ")[0]: diagnostic for diagnostic in reversed(diagnostics)}.values())[::-1]
            + partial
        )

    def _gathered(self, points: np.ndarray, rows: int, compute: Callable[[RegimeR0, Places], np.ndarray]) -> np.ndarray:
        def in_regime(regime: Regime, places: Places) -> np.ndarray:
            if regime.disease_free is None or not regime.dynamics.infected:
                return np.full((rows, points[:, places].shape[1]), np.nan)
            return np.atleast_2d(compute(regime.part(RegimeR0), places))

        return self.space.gathered(points, in_regime, rows)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self._gathered(points, 1, lambda own, at: own(points[:, at]))[0]

    def of_average_rates(self, points: np.ndarray) -> np.ndarray:
        return self._gathered(points, 1, lambda own, at: own.of_average_rates(points[:, at]))[0]

    def sensitivity(self, points: np.ndarray, radius: np.ndarray, parameters: Sequence[str]) -> np.ndarray:
        """(dR0/dp)(p/R0) for each parameter, with the disease-free state moving too."""
        return self._gathered(
            points, len(parameters), lambda own, at: own.sensitivity(points[:, at], radius[at], parameters)
        )

    def is_unknown(self, points: np.ndarray) -> np.ndarray:
        """Where it is NaN only for want of a common period, which is no fault of the scenario."""
        if len(self.space.dynamics.forcing.waves) < 2:
            return np.zeros(points.shape[1], bool)
        return np.asarray(self._gathered(points, 1, lambda own, at: own.is_unknown(points[:, at]))[0] == 1)

    def misleads(self, points: np.ndarray, radius: np.ndarray) -> np.ndarray:
        """Where the disease-free state is unstable although R0 is below 1, or stable although it is above."""
        return np.asarray(self._gathered(points, 1, lambda own, at: own.misleads(points[:, at], radius[at]))[0] == 1)


class RegimeR0:
    """R0 within one regime: the spectral radius of F V⁻¹ or, for rates with a period, its periodic counterpart."""

    def __init__(self, regime: Regime) -> None:
        if regime.disease_free is None or not regime.dynamics.infected:
            raise NoR0Error(f"{regime.dynamics.source}: there is no R0: the infected affect nothing.")
        self.regime, self.dynamics, self.free = regime, regime.dynamics, regime.disease_free
        self.splitting = Splitting(self.free)
        F, V = self.splitting.F, self.splitting.V
        product = spread(self.dynamics.infected, self.dynamics.new_infections, self.free.state)
        self.generations = Generations(self.dynamics, F, V, self.free.numeric, product, self.splitting.valid)
        self.periodic: Periodic | None = None
        if waves := self.dynamics.forcing.waves:
            self.periodic = AlmostPeriodic(self.free) if len(waves) > 1 else Periodic(self.free, self.dynamics.forcing)
        self.formula = None if self.periodic else self.generations.formula
        self._derivatives: dict[tuple[str, ...], Formulas] = {}
        self._freed: dict[tuple[str, ...], RegimeR0] = {}

    def check(self) -> list[str]:
        require_all_infected_listed(self.free)
        self.splitting.require_sound()
        dynamics, diagnostics = self.dynamics, self.splitting.diagnostics()
        if np.isnan(self.of_average_rates(dynamics.probe)).all():
            raise NoR0Error(
                f"{dynamics.source}: R0 is not finite{dynamics.named_probe(flat(self.splitting.V))}. Every infected "
                "compartment needs a way out, and [new_infections] must hold all transmission and nothing negative."
                + "".join(f"\n{diagnostic}" for diagnostic in diagnostics)
            )
        if (unknown := self.is_unknown(dynamics.probe)).any():
            example = dynamics.named_probe(
                [wave.period for wave in dynamics.forcing.waves], np.flatnonzero(unknown)[-1]
            )
            diagnostics.append(f"{dynamics.source}: R0 has no value{example}: {NO_COMMON_PERIOD}.")
        return diagnostics

    def is_unknown(self, points: np.ndarray) -> np.ndarray:
        return self.periodic.is_unknown(points) if self.periodic else np.zeros(points.shape[1], bool)

    def _inputs(self, points: np.ndarray) -> np.ndarray:
        return np.concatenate([points, self.free.solve(points)]) if self.free.numeric else points

    def of_average_rates(self, points: np.ndarray) -> np.ndarray:
        return self.generations.radius(self._inputs(points))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        radius = self.of_average_rates(points)
        return self.periodic.radius(points, radius) if self.periodic else radius

    def is_tied(self, points: np.ndarray) -> np.ndarray:
        return self.generations.is_tied(self._inputs(points))

    def matrices(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """F and V at one point, of the average rates."""
        _, F, V, _ = self.generations.matrices(self._inputs(point))
        return F[0], V[0]

    def contributions(self, point: np.ndarray) -> dict[str, float]:
        """How much of R0 comes through each infectious compartment, at one point. The parts add up to R0."""
        if self.periodic or not self.generations.entered or self.is_tied(point)[0]:
            return {}
        new, left, right = self.generations.eigenvectors(self._inputs(point))
        parts = np.nan_to_num(left[:, 0] @ new[0] * right[:, 0]) + 0.0
        infectious = [j for j in range(len(parts)) if any(row[j] is not ZERO for row in self.splitting.F)]
        return {self.dynamics.infected[j]: float(parts[j]) for j in infectious}

    def sensitivity(self, points: np.ndarray, radius: np.ndarray, parameters: Sequence[str]) -> np.ndarray:
        if not parameters or not len(radius):
            return np.empty((len(parameters), len(radius)))
        if self.periodic:
            return self._by_differences(points, radius, parameters)
        indices = self._exact_indices(points, radius, parameters)
        if (tied := self.is_tied(points)).any():
            indices[:, tied] = self._by_differences(points[:, tied], radius[tied], parameters)
        return indices

    @cached_property
    def _objective(self) -> tuple[Expr, list[str]]:
        """An expression with the derivatives of R0, and the further inputs it takes.

        Without a closed form it is w (F - R0 V) z with w, z and R0 held still: the derivative of a simple eigenvalue.
        """
        if self.formula is not None:
            return self.formula, []
        left, right = ([symbol(f"@{side} {name}") for name in self.dynamics.infected] for side in "wz")
        rows = (
            w * total((new - symbol("@R0") * move) * z for new, move, z in zip(news, moves, right, strict=True))
            for w, news, moves in zip(left, self.splitting.F, self.splitting.V, strict=True)
        )
        return total(rows), ["@R0", *(weight.name for weight in (*left, *right))]

    def _exact_indices(self, points: np.ndarray, radius: np.ndarray, parameters: Sequence[str]) -> np.ndarray:
        free, count = self.free, len(parameters)
        size, (objective, weights) = len(free.numeric), self._objective
        if tuple(parameters) not in self._derivatives:
            derivatives = jacobian([objective, *free.equations], [*parameters, *free.numeric])
            scaled = [
                [*(s * symbol(p) for s, p in zip(row, parameters, strict=False)), *row[count:]] for row in derivatives
            ]
            self._derivatives[tuple(parameters)] = self.dynamics.formulas(flat(scaled), [*free.numeric, *weights])
        inputs, indices = self._inputs(points), np.empty((count, len(radius)))
        for batch in batches(len(radius), (size + 1) * (count + size) + len(weights) ** 2):
            vectors = [radius[None, batch], *self.generations.eigenvectors(inputs[:, batch])[1:]] if weights else []
            rows = self._derivatives[tuple(parameters)](inputs[:, batch], *vectors).T.reshape(
                -1, size + 1, count + size
            )
            with np.errstate(all="ignore"):
                slope = rows[:, 0, :count]
                if size:  # the implicit function theorem gives the movement of a state that has no formula
                    slope = slope - (rows[:, :1, count:] @ solve_each(rows[:, 1:, count:], rows[:, 1:, :count]))[:, 0]
                indices[:, batch] = slope.T / radius[batch] + 0.0
        return indices

    def _by_differences(
        self, parameter_values: np.ndarray, radius: np.ndarray, parameters: Sequence[str]
    ) -> np.ndarray:
        """Indices where R0 has no formula for its derivative, and NaN where those on the two sides differ."""
        if tuple(parameters) not in self._freed:
            self._freed[tuple(parameters)] = RegimeR0(Regime(self.dynamics.freeing(parameters)))
        freed = self._freed[tuple(parameters)]
        rows = self.dynamics.rows_of(freed.dynamics.varying, parameter_values)
        moved, count = [freed.dynamics.varying.index(name) for name in parameters], len(radius)

        def log_ratio(log_factors: np.ndarray) -> np.ndarray:
            points = np.tile(rows, log_factors.shape[1] // count)
            points[moved] *= np.exp(log_factors)
            return np.log(freed(points).reshape(-1, count) / radius).reshape(1, -1)

        origin, at_origin = np.zeros((len(moved), count)), np.zeros((1, count))
        with np.errstate(all="ignore"):
            far_below, below, above, far_above = (
                finite_differences(log_ratio, origin, steps * _DIFFERENCE, values=at_origin)[1][0]
                for steps in (-2, -1, 1, 2)
            )
        # Richardson's extrapolation, on each side and then on both.
        forward, backward = 2 * above - far_above, 2 * below - far_below
        central = (4 * (above + below) - (far_above + far_below)) / 6
        # At a bound, such as an amplitude of 1, there is only one side.
        one_sided = np.where(np.isnan(forward), backward, forward)
        has_kink = np.abs(forward - backward) > _KINK * (1 + np.abs(central))
        return np.where(has_kink, np.nan, np.where(np.isnan(central), one_sided, central)).round(11) + 0.0

    @cached_property
    def _jacobian(self) -> tuple[Formulas, bool] | None:
        """The part of the Jacobian that R0 does not speak for, and whether that is the whole. None if it cannot grow.

        The Jacobian is block triangular unless the uninfected feed the infected, and R0 decides the infected block.
        """
        dynamics, free = self.dynamics, self.free
        rates = dynamics.rates
        coupling = at_state(jacobian([rates[name] for name in dynamics.infected], dynamics.uninfected), free.state)
        is_coupled = any(entry is not ZERO for entry in flat(coupling)) and not self.periodic
        names = list(rates) if is_coupled else dynamics.uninfected
        derivatives = jacobian([rates[name] for name in names], names)
        entries = dynamics.formulas(flat(at_state(derivatives, free.state)), free.numeric)
        if not is_coupled:
            # Linear flows that balance at positive values are stable, and Newton's method keeps only stable roots.
            depends = names_in(flat(at_state(derivatives, dict.fromkeys(dynamics.infected, ZERO))))
            is_assured = depends.intersection(names) <= set(free.numeric) and not free.stated.keys() & depends
            probed = self.free.at_probes(flat(derivatives))
            if is_assured and not _grows(stacked(probed, len(names))).any():
                return None
        return entries, is_coupled

    def misleads(self, points: np.ndarray, radius: np.ndarray) -> np.ndarray:
        wrong = np.zeros(len(radius), bool)
        if self._jacobian is None:
            return wrong
        entries, is_whole = self._jacobian
        size, inputs = round(len(entries.exprs) ** 0.5), self._inputs(points)
        for batch in batches(len(radius), 4 * size**2):
            grows = _grows(stacked(entries(inputs[:, batch]), size))
            wrong[batch] = np.where(grows, radius[batch] < 1 - _CLEAR, is_whole & (radius[batch] > 1 + 1e3 * _CLEAR))
        return wrong


def _grows(matrices: np.ndarray) -> np.ndarray:
    values = eigenvalues_each(matrices)
    return np.asarray((values.real > _GROWING * np.abs(values).max(axis=1, keepdims=True, initial=0)).any(axis=1))
