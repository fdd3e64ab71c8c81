"""A scenario's equations frozen at t = 0: what R0 and equilibria are worked out from."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from kernels.formulas import Formulas
from kernels.step import error_floor
from scenarios.changes import at_start
from scenarios.errors import SweepError
from scenarios.expr import ZERO, Expr, names_in, substitute, total
from scenarios.scenario import Scenario


class NoR0Error(SweepError):
    """The model, at these values, has no R0. Trajectories are still possible."""


class Dynamics:
    """The compartments that take part in equilibria, as functions of the parameters that vary.

    `free` gives the ranges of parameters that vary besides the grid's. With `drop_zeros`, terms switched off by a
    fixed parameter of 0 are removed, which can reveal a conservation law.
    """

    def __init__(
        self, scenario: Scenario, free: Mapping[str, tuple[float, float]] | None = None, drop_zeros: bool = False
    ) -> None:
        model, free = scenario.model, free or {}
        self.scenario, self.source = scenario, model.source
        self.fixed = {name: value for name, value in scenario.fixed.items() if name not in free}
        self.varying = [*scenario.grid.values, *free]
        self.points = scenario.grid.size
        grid_probe = scenario.grid.probe(32)
        spreads = [np.geomspace(1e-9, 1, 8) * (high - low) + low for low, high in free.values()]
        self.probe = (
            np.vstack([np.repeat(grid_probe, 8, axis=1), *np.tile(spreads, grid_probe.shape[1])])
            if free
            else grid_probe
        )
        zeros = {name: ZERO for name, value in self.fixed.items() if drop_zeros and value == 0}
        self.new_infections = substitute(at_start(model.new_infections, scenario.changes), zeros)
        self.stated = at_start(model.disease_free, scenario.changes)
        self.rates = substitute(at_start(model.equations, scenario.changes), zeros)
        # A compartment that no equation reads only accumulates, as may those that feed only it.
        while unread := self.rates.keys() - names_in([*self.rates.values(), *self.new_infections.values()]):
            self.rates = {name: rate for name, rate in self.rates.items() if name not in unread}
        self.infected = [name for name in self.rates if name in model.infected]
        self.uninfected = [name for name in self.rates if name not in model.infected]
        self.initial = {name: scenario.initial[name] for name in self.rates}
        self.floor = error_floor(self.initial.values())

    def formulas(self, exprs: Sequence[Expr], inputs: Sequence[str] = (), repeats: float = 1) -> Formulas:
        """A function of the varying parameters and then `inputs`, to be used about `repeats` times a point."""
        return Formulas(exprs, self.fixed, [*self.varying, *inputs], self.points * repeats)

    @cached_property
    def population(self) -> Formulas:
        """The total at the start, as a first guess at the size of an equilibrium."""
        return self.formulas([total(map(abs, self.initial.values())) + self.floor], repeats=0)

    def at_probes(self, exprs: Sequence[Expr], states: Mapping[str, np.ndarray] | None = None) -> np.ndarray:
        states = states or {}
        return self.formulas(exprs, list(states), repeats=0)(self.probe, *map(np.atleast_2d, states.values()))

    def at_random(self, exprs: Sequence[Expr], count: int, move_parameters: bool, decades: float = 0.3) -> np.ndarray:
        """Values at seeded random states, to tell structure from coincidence. Non-finite columns are left out."""
        random = np.random.default_rng(1)
        columns = self.probe[:, np.arange(count) % self.probe.shape[1]]
        fixed = np.repeat(np.reshape(list(self.fixed.values()), (-1, 1)), count, axis=1)
        parameters = np.vstack([fixed, columns])
        if move_parameters:
            parameters = np.where(parameters == 0, 0.05, parameters) * random.uniform(0.7, 0.95, parameters.shape)
        size = self.population(columns) / max(len(self.rates), 1)
        states = size * 10 ** random.uniform(-decades, 0, (len(self.rates), count))
        values = Formulas(exprs, {}, [*self.fixed, *self.varying, *self.rates], 0)(parameters, states)
        return values[:, np.isfinite(values).all(axis=0)]

    def first_probe(self, exprs: Sequence[Expr]) -> str:
        """The parameters that the expressions use, at the first probed point, for a message."""
        values = self.fixed | dict(zip(self.varying, self.probe[:, 0], strict=True))
        shown = [f"{name} = {values[name]:g}" for name in sorted(names_in(exprs) & values.keys())[:8]]
        return f" (with {', '.join(shown)})" if shown else ""


def flat(matrix: Sequence[Sequence[Expr]]) -> list[Expr]:
    return [entry for row in matrix for entry in row]


def stacked(values: np.ndarray, size: int) -> np.ndarray:
    """Rows of matrix entries as one square matrix for each point."""
    return values.T.reshape(values.shape[1], size, size)
