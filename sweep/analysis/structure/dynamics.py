"""A scenario's equations without their time: what R0 and equilibria are worked out from."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, Literal, TypeVar

import numpy as np

from kernels.formulas import Formulas
from kernels.step import error_floor
from scenarios.errors import SweepError
from scenarios.language.expr import TIME, ZERO, Expr, names_in, number, put_in, replace, substitute, symbol, total, walk
from scenarios.language.names import NOW
from scenarios.model.events import SCALE
from scenarios.scenario import Scenario
from scenarios.scenario.delays import WITH_STAGES
from sweep.analysis.structure.forcing import read_forcing
from sweep.analysis.structure.undelayed import undelayed

# Which parameters are moved off their values, to tell what holds by structure from what holds by coincidence.
Moved = Literal["none", "nonzero", "all"]
Item = TypeVar("Item")


class NoR0Error(SweepError):
    """The model, at these values, has no R0. Trajectories are still possible."""


class Dynamics:
    """The compartments that take part in equilibria, as functions of the parameters that vary.

    Rates with a period are averaged over it, and any others are those at t = 0. `free` gives the ranges of
    parameters that vary besides the grid's. `probe` has a few points that stand for the rest.
    """

    def __init__(self, scenario: Scenario, free: Mapping[str, tuple[float, float]] | None = None) -> None:
        scenario.require_unrolled("the analysis of equilibria, cycles and stability")
        scenario = undelayed(scenario)
        model, free = scenario.model, free or {}
        self.scenario, self.source = scenario, model.source
        self.fixed = {name: value for name, value in scenario.fixed.items() if name not in free}
        self.varying = [*scenario.grid.values, *free]
        self.points = scenario.grid.size
        self._sizes: dict[tuple[Any, ...], Formulas] = {}  # shared with its copies
        self.probe = scenario.grid.probe(32)
        for low, high in free.values():
            spread = np.geomspace(1e-9, 1, 8) * (high - low) + low
            self.probe = np.vstack([np.repeat(self.probe, 8, axis=1), np.tile(spread, self.probe.shape[1])])
        self.all_rates, self.new_infections = dict(model.equations), dict(model.new_infections)
        self.forcing = read_forcing(scenario, self._read(()), self.values_at(self.probe), free)
        self.all_rates = scenario.events.at_start(model.equations)
        self.new_infections = scenario.events.at_start(model.new_infections)
        self.delays = scenario.events.at_start(model.lengths)  # by the hidden compartment of each constant one
        if self.forcing.period is not None and self.delays:
            raise NoR0Error(
                f"{self.source}: with both a constant delay and periodic rates or doses, there is no R0 and there are "
                f"no equilibria here. {WITH_STAGES}"
            )
        if self.forcing.period is not None:
            self.all_rates |= self.forcing.averaged(self.forcing.rates)
            self.new_infections = self.forcing.averaged(self.forcing.new_infections)
        self.stated = scenario.events.at_start(model.disease_free)
        self._keep(self._read(()))
        self.floor = error_floor(self.initial.values())
        self.size = total(map(abs, self.initial.values())) + self.floor  # a first guess at that of an equilibrium

    def _read(self, zeros: Collection[Expr]) -> list[str]:
        """The compartments that matter when `zeros` are 0: not one that no equation reads, nor those only it reads."""
        exprs = replace([*self.all_rates.values(), *self.new_infections.values()], dict.fromkeys(zeros, ZERO))
        rates, infections = dict(zip(self.all_rates, exprs, strict=False)), exprs[len(self.all_rates) :]
        while unread := rates.keys() - names_in([*rates.values(), *infections]):
            rates = {name: rate for name, rate in rates.items() if name not in unread}
        return list(rates)

    def _keep(self, names: Sequence[str]) -> None:
        self.unread = {name: ZERO for name in self.all_rates if name not in names}
        self.rates = substitute({name: self.all_rates[name] for name in names}, self.unread)
        self.new_infections = substitute(self.new_infections, self.unread)
        self.infected = [name for name in names if name in self.scenario.model.infected]
        self.uninfected = [name for name in names if name not in self.infected]
        self.initial = {name: self.scenario.initial[name] for name in names}

    def at_start(self, written: Mapping[str, Expr]) -> dict[str, Expr]:
        """Expressions that may still name definitions, in the terms of these equations at t = 0."""
        scenario = self.scenario
        return substitute(scenario.events.at_start(substitute(written, scenario.model.definitions)), self.unread)

    @property
    def has_delays(self) -> bool:
        """Constant ones, among the compartments that matter."""
        return not self.delays.keys().isdisjoint(self.rates)

    @property
    def switches(self) -> list[Expr]:
        """The parameters, and the sums of them such as 1 - η, that take terms out of the equations by being 0."""
        nodes = walk([*self.all_rates.values(), *self.new_infections.values()])
        candidates = (node for node in nodes if node.op in ("symbol", "add", "sub") and node is not TIME)
        return [node for node in candidates if node.names.isdisjoint(self.all_rates)]

    def at(self, probe: np.ndarray) -> Dynamics:
        """The same equations, with other points to stand for them."""
        moved = copy.copy(self)
        moved.probe = probe
        return moved

    def narrowed(self, probe: np.ndarray) -> Dynamics:
        """At points of one kind, without the compartments that nothing reads there."""
        narrow, switches = self.at(probe), self.switches
        off = ~narrow.at_probes(switches).any(axis=1)
        narrow._keep(self._read(picked(switches, off)))
        return narrow

    def without(self, absent: Collection[str]) -> Dynamics:
        fewer = copy.copy(self)
        fewer._keep([name for name in self.rates if name not in absent])
        return fewer

    def freeing(self, names: Sequence[str]) -> Dynamics:
        """With those of the named parameters that were fixed as further rows of the columns."""
        freed = copy.copy(self)
        freed.varying = [*self.varying, *(name for name in names if name in self.fixed)]
        freed.fixed = {name: value for name, value in self.fixed.items() if name not in names}
        freed.probe, freed.points = self.rows_of(freed.varying, self.probe), 0
        return freed

    def values_at(self, points: np.ndarray) -> dict[str, np.ndarray]:
        fixed = {name: np.full(points.shape[1], value) for name, value in self.fixed.items()}
        return fixed | dict(zip(self.varying, points, strict=True))

    def rows_of(self, names: Sequence[str], points: np.ndarray) -> np.ndarray:
        """The named parameters at the points, whether they vary or not."""
        values = self.values_at(points)
        return np.array([values[name] for name in names]).reshape(len(names), points.shape[1])

    def formulas(self, exprs: Sequence[Expr], inputs: Sequence[str] = (), repeats: float = 1) -> Formulas:
        """A function of the varying parameters and then `inputs`, to be used about `repeats` times a point."""
        return Formulas(exprs, self.fixed, [*self.varying, *inputs], self.points * repeats)

    def population(self, points: np.ndarray) -> np.ndarray:
        key = self.size, *self.varying
        if key not in self._sizes:
            self._sizes[key] = self.formulas([self.size], repeats=0)
        return self._sizes[key](points)

    def at_probes(self, exprs: Sequence[Expr], states: Mapping[str, np.ndarray] | None = None) -> np.ndarray:
        states = states or {}
        return self.formulas(exprs, list(states), repeats=0)(self.probe, *map(np.atleast_2d, states.values()))

    def moved(self, which: Moved, seed: int = 1) -> Dynamics:
        """With every parameter in the columns, each a little off its value at the probed points."""
        moved = self.freeing(list(self.fixed))
        if which == "all":
            moved.probe = np.where(moved.probe == 0, 0.05, moved.probe)
        if which != "none":
            moved.probe = moved.probe * np.random.default_rng(seed).uniform(0.7, 0.95, moved.probe.shape)
        return moved

    def at_random(self, exprs: Sequence[Expr], count: int, moved: Moved = "none", decades: float = 0.3) -> np.ndarray:
        """Values at seeded random states. Columns that are not finite are left out."""
        points = self.probe[:, np.arange(count) % self.probe.shape[1]]
        at, names = self.at(points).moved(moved), list(self.all_rates)
        shares = 10 ** np.random.default_rng(1).uniform(-decades, 0, (len(names), count))
        states = self.population(points) / max(len(self.rates), 1) * shares
        values = at.at_probes(exprs, dict(zip(names, states, strict=True)))
        return values[:, np.isfinite(values).all(axis=0)]

    def at_any_time(self, exprs: Sequence[Expr]) -> np.ndarray:
        """A few values with nothing special about them, of expressions that may read t and current values."""
        originals, swaps = self.scenario.events.originals, {TIME.name: number(0.7391)}
        for name in self.scenario.events.changed:
            swaps[NOW + name] = originals.get(name, symbol(name))
        return self.at_random(put_in(exprs, swaps), 4, "all")

    def any_state(self) -> dict[str, Expr]:
        """A state of the right size with nothing special about it, as expressions."""
        shares = np.random.default_rng(2).uniform(0.5, 1, len(self.all_rates)) / max(len(self.rates), 1)
        return {name: self.size * share for name, share in zip(self.all_rates, shares.tolist(), strict=True)}

    def named_probe(self, exprs: Sequence[Expr], place: int = 0) -> str:
        """The parameters that the expressions use, at one probed point, for a message. Varying ones come first."""
        values, used = self.values_at(self.probe), names_in(exprs)
        names = [
            name for name in (*sorted(self.varying), *sorted(self.fixed)) if name in used and not name.startswith(SCALE)
        ]
        shown = [f"{name} = {values[name][place]:zg}" for name in names[:8]]
        return f" (with {', '.join(shown)})" if shown else ""


def picked(items: Iterable[Item], chosen: Any) -> list[Item]:
    """The items at the places where an array is true."""
    return list(itertools.compress(items, chosen))


def flat(matrix: Sequence[Sequence[Expr]]) -> list[Expr]:
    return [entry for row in matrix for entry in row]


def stacked(values: np.ndarray, size: int) -> np.ndarray:
    """Rows of matrix entries as one square matrix for each point."""
    return values.T.reshape(values.shape[1], size, size)
