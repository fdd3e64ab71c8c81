"""R0 of a looped model over a grid, with its sensitivity indices."""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np

from scenarios import limits
from scenarios.errors import SweepError
from scenarios.language.arrays import as_column
from scenarios.language.expr import ZERO, names_in, put_in, symbol
from scenarios.language.names import base_of
from scenarios.language.sparse_derivatives import Jacobian, TooDenseError
from scenarios.scenario import Scenario
from sweep.analysis.equilibria.splitting import transitions
from sweep.analysis.sparse.checks import Checks
from sweep.analysis.sparse.disease_free import Solved, SparseDiseaseFree
from sweep.analysis.sparse.generations import SparseGenerations, linearised
from sweep.analysis.structure.dynamics import NoR0Error
from sweep.analysis.structure.looped import is_periodic
from sweep.numerics.perron import eigenvectors

_RADIUS = symbol("@R0")
_SAME = 1e-6  # how far an index may differ between two starts of the iteration. More shows a tie.


class SparseReproduction:
    """R0 at any points, which have a row for each parameter of the grid and then for each that is `free`."""

    def __init__(self, scenario: Scenario, free: dict[str, tuple[float, float]] | None = None) -> None:
        self.scenario, self.source, self._ranges = scenario, scenario.model.source, free or {}
        self.free = SparseDiseaseFree(scenario)
        infected, state, rates = self.free.infected, self.free.state, self.free.rates
        if not self.free.new_infections or not infected:
            raise NoR0Error(f"{self.source}: the model has no R0. Add [new_infections] to give it one.")
        if is_periodic(scenario):
            raise NoR0Error(
                f"{self.source}: there is no R0: the rates or doses repeat, and the periodic R0 is only for models "
                "that can be unrolled. Rt has the value for the rates of each time."
            )
        self.varying = [*scenario.grid.values, *self._ranges]
        self._fixed = {name: as_column(value) for name, value in scenario.fixed.items()}
        gains = [self.free.new_infections.get(name, ZERO) for name in infected]
        new, moves = (
            put_in(linearised(x, infected), state)
            for x in (gains, transitions(infected, rates, self.free.new_infections))
        )
        self.generations = SparseGenerations(infected, new, moves, self.free.sizes, [*self.varying, *self.free.unknown])
        decisive = names_in(
            [*put_in(rates.values(), state), *state.values(), *(scenario.initial.values() if self.free.unknown else ())]
        )
        self._decisive = [row for row, name in enumerate(self.varying) if name in decisive]

    def _states(self, points: np.ndarray) -> Iterator[tuple[int, Solved]]:
        """The points that have a disease-free state, with that. Those that share one find it once."""
        kinds = (
            np.unique(points[self._decisive], axis=1, return_inverse=True)[1]
            if self._decisive
            else np.zeros(points.shape[1], int)
        )
        order = np.argsort(kinds, kind="stable")
        for places in np.split(order, np.flatnonzero(np.diff(kinds[order])) + 1) if len(order) else ():
            try:
                Checks(self.scenario, self.free, solved := self._solved(points[:, places[0]])).require_equilibrium()
            except (NoR0Error, TooDenseError):
                continue
            for place in places.tolist():
                values = {**solved.values, **dict(zip(self.varying, points[:, place], strict=True))}
                yield place, Solved(values, False, solved.factors, solved.equations)

    def _solved(self, point: np.ndarray) -> Solved:
        return self.free.solve(self._fixed | dict(zip(self.varying, point, strict=True)))

    def check(self) -> list[str]:
        """Raise the reason if none of a few points has an R0. Otherwise, return any warnings."""
        if self.scenario.outputs.sensitivity:
            self.require_indices()
        probe, obstacles = self.scenario.probe, []
        middles = np.array([low + 1e-3 * (high - low) for low, high in self._ranges.values()])
        for point in (np.append(column, middles) for column in probe.T[::-1]):
            try:
                checks = Checks(self.scenario, self.free, solved := self._solved(point))
                checks.require_equilibrium()
                diagnostics = checks.diagnostics()
                if np.isnan(self.generations.radius(solved.values)):
                    raise NoR0Error(
                        f"{self.source}: R0 is not finite. Every infected compartment needs a way out, none may remove "
                        "people from another, and [new_infections] must hold all transmission and nothing negative."
                        + "".join(f"\n{diagnostic}" for diagnostic in diagnostics)
                    )
            except TooDenseError as error:
                raise NoR0Error(
                    f"{self.source}: there is no R0: {error}. A model this closely coupled needs a line in "
                    "[disease_free] for each uninfected compartment, and no flows of the infected between places."
                ) from None
            except NoR0Error as error:
                obstacles.append(error)
            else:
                return diagnostics + [
                    f"{error} That holds in part of the grid, which is flagged." for error in obstacles[:1]
                ]
        raise obstacles[0]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        radius = np.full(points.shape[1], np.nan)
        for place, solved in self._states(points):
            with contextlib.suppress(TooDenseError):
                radius[place] = self.generations.radius(solved.values)
        return radius

    @property
    def matrix_entries(self) -> int:
        """Of the largest matrix that is made."""
        entries = self.free.jacobian(self.free.rates, list(self.free.rates)).entries
        return entries if entries <= limits.COUPLED_PAIRS else 0

    def require_indices(self) -> None:
        try:
            self.generations.require_matrices()
        except TooDenseError as error:
            raise SweepError(f"{self.source}: R0 has no sensitivity indices: {error}. Use fewer labels.") from None

    def is_unknown(self, points: np.ndarray) -> np.ndarray:
        return np.zeros(points.shape[1], bool)

    def misleads(self, points: np.ndarray, radius: np.ndarray) -> np.ndarray:
        """Nowhere that is known: `check` warns if it could."""
        return np.zeros(points.shape[1], bool)

    def sensitivity(self, points: np.ndarray, radius: np.ndarray, parameters: Sequence[str]) -> list[np.ndarray]:
        """(dR0/dp)(p/R0) for each parameter, with a row for each point, and for an array a column for each entry.

        It comes from w (F - R0 V) z with the eigenvectors w and z held still, and the disease-free state moving.
        """
        if not parameters:
            return []
        scenario, generations, free = self.scenario, self.generations, self.free
        self.require_indices()
        wholes = [name if name in scenario.parameters else base_of(name) for name in parameters]
        levers = list(dict.fromkeys(map(scenario.lever, wholes)))
        sizes = generations.sizes
        balance = [new - _RADIUS * move for new, move in zip(generations.new, generations.moves, strict=True)]
        by_levers, by_state = (Jacobian(balance, generations.rows, names, sizes) for names in (levers, free.unknown))
        residuals = free.residual_jacobian(levers) if free.unknown else None
        indices = np.full((points.shape[1], by_levers.width), np.nan)
        for place, solved in self._states(points):
            if not radius[place] > 0:
                continue
            found = []
            for left, right in zip(
                *(x.T for x in eigenvectors(*generations.matrices(solved.values), radius[place])), strict=True
            ):
                at = {
                    **solved.values,
                    **dict(zip(generations.vector, free.split(free.infected, right).values(), strict=True)),
                    _RADIUS.name: radius[place],
                }
                slope = left @ by_levers(at)
                if residuals:  # the implicit function theorem gives the movement of a state that has no formula
                    pull = solved.factors.solve((left @ by_state(at))[free.is_unknown(at)], "T")
                    slope -= pull @ solved.equations @ residuals(at)
                found.append(slope * np.hstack([np.ravel(at[name]) for name in levers]) / radius[place])
            indices[place] = np.where(np.abs(found[0] - found[1]) <= _SAME, found[0] + 0.0, np.nan)
        by_lever = dict(
            zip(levers, np.split(indices, np.cumsum([sizes.named[name] for name in levers]), axis=1), strict=False)
        )
        return [
            self._of(name, whole, by_lever[scenario.lever(whole)])
            for name, whole in zip(parameters, wholes, strict=True)
        ]

    def _of(self, name: str, whole: str, indices: np.ndarray) -> np.ndarray:
        if name != whole:
            return indices[:, self.scenario.scope.place_of(name)]
        return indices if self.scenario.scope.shape(name) else indices[:, 0]
