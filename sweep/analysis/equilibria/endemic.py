"""Endemic equilibria by Newton's method from several starts."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from scenarios.errors import SweepError
from scenarios.language.expr import ZERO, replace, symbol
from scenarios.model.chains import is_hidden
from sweep.analysis.equilibria.characteristic import CharacteristicRoots
from sweep.analysis.equilibria.conservation import Balance
from sweep.analysis.equilibria.roots import RootFinder, distinct
from sweep.analysis.equilibria.stability import NEUTRAL, Stability
from sweep.analysis.equilibria.state_space import Regime, StateSpace
from sweep.analysis.structure.dynamics import flat, stacked
from sweep.numerics.linear import eigenvalues_each, null_space

# Shares of the population for the uninfected and the infected. From heavy infection Newton descends to the largest
# equilibrium, or to the disease-free one when there is no other.
_QUICK_STARTS = ((0.3, 1.0), (0.7, 0.3), (0.6, 0.03))
_WIDE_STARTS = 32  # random ones, at the few points of a grid where the quick starts leave the answer open
_FAR_STARTS = 8  # one for each decade of the infected
_EXHAUSTIVE_STARTS = 400  # at a single point, where they take no noticeable time
AT_THRESHOLD = 1e-9  # an R0 this near 1 is 1 but for rounding
_BATCH = 4096  # keeps the iteration's arrays in cache


@dataclass(frozen=True)
class Found:
    """At each point, the best endemic state so far: stable before unstable, then the most infected."""

    state: np.ndarray
    stable: np.ndarray
    converged: np.ndarray  # some start reached a root, endemic or not


class EndemicMap:
    """The best endemic state at any points of a state space. A compartment that only accumulates at a point is NaN."""

    def __init__(self, space: StateSpace) -> None:
        space.usual.part(Endemic)  # so that any error comes now
        self.space, matter = space, {name for regime in space.regimes for name in regime.dynamics.rates}
        self.states = [name for name in (*space.dynamics.uninfected, *space.dynamics.infected) if name in matter]

    def __call__(self, points: np.ndarray, radius: np.ndarray) -> Found:
        count = len(radius)
        found = Found(np.full((len(self.states), count), np.nan), np.zeros(count, bool), np.ones(count, bool))
        for regime, places in self.space.split(points):
            if regime.dynamics.infected:
                endemic = regime.part(Endemic)
                part = endemic(points[:, places], radius[places])
                if isinstance(places, slice) and endemic.states == self.states:
                    return part
                found.stable[places], found.converged[places] = part.stable, part.converged
                for name, row in zip(endemic.states, part.state, strict=True):
                    if name in self.states:
                        found.state[self.states.index(name), places] = row
        return found


class Endemic:
    """The endemic states of one regime, or those that it has `without` some of the infected compartments."""

    def __init__(self, regime: Regime, without: Collection[str] = ()) -> None:
        self.dynamics = dynamics = regime.dynamics.without(without) if without else regime.dynamics
        if not dynamics.infected:
            raise SweepError(f'{dynamics.source}: infected: equilibria need it. Add a line such as infected = ["I"].')
        self.disease_free = None if regime.problem else regime.disease_free
        laws = {leader: {k: x for k, x in law.items() if k not in without} for leader, law in regime.laws.items()}
        self.balance = Balance(dynamics, laws, regime.totals)
        self.states = self.balance.states
        self.newton = RootFinder(dynamics, self.balance.equations, self.states, dynamics.infected)
        self.deflated = RootFinder(dynamics, self.balance.equations, self.states, dynamics.infected, deflated=True)
        self.stability = Stability(dynamics, self.balance.jacobian, self.states)
        # Whichever decides stability.
        self.roots = CharacteristicRoots(dynamics, self.states, len(laws)) if dynamics.has_delays else self.stability
        self.infected = slice(len(dynamics.uninfected), None)

    @property
    def burns_out(self) -> bool:
        """Whether the disease-free states form a continuum, so that an epidemic can end on it although R0 > 1."""
        return self._neutral_directions > 0

    @cached_property
    def _neutral_directions(self) -> int:
        size = len(self.dynamics.uninfected)
        block = [row[:size] for row in self.newton.jacobian[:size]]
        entries = replace(flat(block), dict.fromkeys(map(symbol, self.dynamics.infected), ZERO))
        matrices = stacked(self.dynamics.at_random(entries, 32), size)
        return min((len(null_space(matrix)) for matrix in matrices), default=0)

    def named(self, rows: Iterable[Any]) -> dict[str, Any]:
        """Rows in the order of `states`, by name and in the model's order. Any further rows are left out."""
        values = dict(zip(self.states, rows, strict=False))
        return {name: values[name] for name in self.dynamics.rates}

    def in_order(self, disease_free_rows: np.ndarray) -> np.ndarray:
        """Disease-free states with their rows in the order of `states`."""
        assert self.disease_free
        names = list(self.disease_free.state)
        return disease_free_rows[[names.index(name) for name in self.states]]

    def spectrum(self, points: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues at each equilibrium, with real parts that are only rounding set to 0, and its stability."""
        values = _without_rounding(self.roots.eigenvalues(points, states))
        # Drifting along a continuum of disease-free states is no instability.
        allowed = np.where(states[self.infected].any(axis=0), 0, self._neutral_directions)
        return values, (values.real <= 0).all(axis=1) & ((values.real == 0).sum(axis=1) <= allowed)

    def uninfected_spectrum(self, points: np.ndarray, states: np.ndarray) -> np.ndarray:
        """At disease-free states, the eigenvalues that do not belong to the infected."""
        size = sum(name not in self.balance.laws for name in self.dynamics.uninfected)
        matrices = stacked(self.stability.entries(points, states), self.stability.size)
        return _without_rounding(eigenvalues_each(matrices[:, :size, :size]))

    def population(self, points: np.ndarray) -> np.ndarray:
        size = self.dynamics.population(points)[0]
        return np.fmax(size, np.abs(self.disease_free(points)).sum(axis=0)) if self.disease_free else size

    def _shares(self, uninfected: float, infected: float) -> np.ndarray:
        counts = len(self.dynamics.uninfected), len(self.dynamics.infected)
        return np.repeat([uninfected / max(counts[0], 1), infected / counts[1]], counts)[:, None]

    def _random_shares(self, count: int) -> np.ndarray:
        random, size = np.random.default_rng(0), len(self.states)
        spread = np.resize([1, 2, 1, 12], count)  # decades between compartments: most are alike, some far apart
        shares = 10 ** (-spread * random.random((size, count)))
        shares[self.infected] *= 10 ** random.uniform(-7, 1, count)
        shares[:, 2::8] *= 10 ** random.uniform(0, 6, shares[:, 2::8].shape[1])
        # With some of the infected at 0, a start can find the equilibria of one strain alone.
        shares[self.infected, 1::4] *= random.random(shares[self.infected, 1::4].shape) < 0.6
        return shares

    def _far_starts(self, points: np.ndarray, count: int) -> np.ndarray:
        """For each point, the uninfected somewhat below their disease-free numbers, and any number of infected.

        With births, the infected can outnumber everyone at the start by any factor.
        """
        population = self.population(points)
        free = self.in_order(self.disease_free(points)) if self.disease_free else np.nan
        sizes = np.where(free > 0, free, 0.3 * population) * np.ones((len(self.states), 1))
        sizes[self.infected] = population
        shares = np.random.default_rng(3).uniform(0.2, 1, (len(self.states), count))
        shares[self.infected] *= np.geomspace(1e-4, 1e4, count)
        return np.asarray((sizes[:, :, None] * shares[:, None]).reshape(len(sizes), -1))

    def _far_roots(self, points: np.ndarray, count: int) -> np.ndarray:
        return self.deflated(np.repeat(points, count, axis=1), self._far_starts(points, count))

    def _from_the_start(self, points: np.ndarray) -> np.ndarray:
        """Modellers often start a run near the state that they are interested in."""
        start = self.dynamics.formulas([self.dynamics.initial[name] for name in self.states], repeats=0)(points)
        return self.newton(points, start, pivoting=True)

    def _is_endemic(self, roots: np.ndarray, population: np.ndarray, radius: np.ndarray) -> np.ndarray:
        # At R0 = 1 the disease-free state is a double root, which Newton only reaches to half the digits.
        least = np.where(np.abs(radius - 1) < AT_THRESHOLD, 1e-7 * population, 0)
        infected = [name in self.dynamics.infected and not is_hidden(name) for name in self.states]
        return np.abs(roots[infected]).max(axis=0) > least

    def __call__(self, points: np.ndarray, radius: np.ndarray) -> Found:
        """The best endemic state at each point. `converged` is False where the search cannot be sure of its answer."""
        return self._search(points, radius, wary=self._may_be_bistable)

    @cached_property
    def _may_be_bistable(self) -> bool:
        """Whether some probed point has an endemic state although the disease-free one is stable.

        If so, falling to the disease-free state proves little, and every such point gets the wide search.
        """
        if self.disease_free is None:
            return True
        points = self.dynamics.probe
        found = self._search(points, np.ones(points.shape[1]), wary=True)
        repels = ~self.spectrum(points, self.in_order(self.disease_free(points)))[1]
        return bool((~np.isnan(found.state[0]) & ~repels).any())

    def _search(self, parameters: np.ndarray, radius: np.ndarray, wary: bool) -> Found:
        count, population = len(radius), self.population(parameters)
        found = Found(np.full((len(self.states), count), np.nan), np.zeros(count, bool), np.zeros(count, bool))
        expected = (radius > 1 + AT_THRESHOLD) & (not self.burns_out)

        def keep(some: np.ndarray, roots: np.ndarray) -> None:
            found.converged[some[~np.isnan(roots[0])]] = True
            endemic = np.flatnonzero(self._is_endemic(roots, population[some], radius[some]))
            self._keep_best(found, parameters, some[endemic], roots.take(endemic, axis=1))

        def search(points: np.ndarray, shares: np.ndarray, pivoting: bool) -> None:
            length = max(1, _BATCH // shares.shape[1])
            for first in range(0, len(points), length):
                some = np.repeat(points[first : first + length], shares.shape[1])
                starts = np.tile(shares, len(some) // shares.shape[1]) * population[some]
                keep(some, self.newton(parameters.take(some, axis=1), starts, pivoting))

        def unresolved() -> np.ndarray:
            return ~found.converged | (expected & np.isnan(found.state[0]))

        for start in _QUICK_STARTS:
            search(np.flatnonzero(~found.stable), self._shares(*start), pivoting=False)
        uncertain = ~found.stable & (wary | ~np.isnan(found.state[0]))  # beyond an unstable one may lie a stable one
        search(np.flatnonzero(unresolved() | uncertain), self._random_shares(_WIDE_STARTS), pivoting=False)
        # An epidemic can also outgrow its hosts' own limits where the disease-free equations are nonlinear.
        may_be_far = bool(self.disease_free and self.disease_free.numeric) and wary
        unsolved = np.flatnonzero(unresolved() | (may_be_far & ~found.stable))
        for first in range(0, len(unsolved), _BATCH // _FAR_STARTS):
            points = unsolved[first : first + _BATCH // _FAR_STARTS]
            keep(np.repeat(points, _FAR_STARTS), self._far_roots(parameters[:, points], _FAR_STARTS))
        search(np.flatnonzero(unresolved()), self._random_shares(2 * _WIDE_STARTS), pivoting=True)
        return Found(found.state, found.stable, ~unresolved())

    def _keep_best(self, found: Found, parameters: np.ndarray, points: np.ndarray, roots: np.ndarray) -> None:
        stable = self.roots(parameters.take(points, axis=1), roots)
        load = roots[self.infected].sum(axis=0)
        if (points[1:] == points[:-1]).any():  # several starts at a point: keep its best
            order = np.lexsort((load, stable, points))
            best = order[np.append(np.diff(points[order]) > 0, True)]
            points, roots, stable, load = points[best], roots[:, best], stable[best], load[best]
        held, held_stable = found.state[self.infected].take(points, axis=1).sum(axis=0), found.stable[points]
        better = np.flatnonzero(np.where(stable == held_stable, ~(load <= held), stable))
        found.state[:, points[better]], found.stable[points[better]] = roots.take(better, axis=1), stable[better]

    def all_at(self, points: np.ndarray, starts: int) -> tuple[np.ndarray, np.ndarray]:
        """The different endemic states at many points, and the place of each one's point."""
        shares = np.hstack([*(self._shares(*start) for start in _QUICK_STARTS), self._random_shares(starts)])
        population, count = self.population(points), points.shape[1]
        places = np.repeat(np.arange(count), shares.shape[1])
        roots = self.newton(points[:, places], np.tile(shares, count) * population[places])
        # An unstable state between the disease-free one and a stable one is hard to reach from either.
        roots = np.hstack([roots, self._far_roots(points, _FAR_STARTS), self._from_the_start(points)])
        places = np.concatenate([places, np.repeat(np.arange(count), _FAR_STARTS), np.arange(count)])
        is_endemic = np.abs(roots[self.infected]).max(axis=0) > 1e-9 * population[places]
        roots, places = roots[:, is_endemic], places[is_endemic]
        marks = np.sqrt(np.arange(2, len(roots) + 2)) @ (
            roots / (np.abs(roots).max(axis=1, keepdims=True, initial=0) + 1e-300)
        )
        order = np.lexsort((marks, places))
        is_new = (np.diff(places[order], prepend=-1) > 0) | (
            np.diff(marks[order], prepend=0) > 1e-6 * np.abs(marks[order])
        )
        return roots[:, order[is_new]], places[order[is_new]]

    def every(self, point: np.ndarray, radius: float, starts: int = _EXHAUSTIVE_STARTS) -> np.ndarray:
        """All the endemic states found at one point, as columns, from the least infected up."""
        return self.every_at(point, radius, starts)[0]

    def every_at(self, points: np.ndarray, radius: float, starts: int) -> list[np.ndarray]:
        """`every` at each of some points, whose iterations are shared."""
        population, count, far = self.population(points), points.shape[1], max(_FAR_STARTS, starts // 8)
        shares = np.hstack([*(self._shares(*start) for start in _QUICK_STARTS), self._random_shares(starts)])
        places = np.repeat(np.arange(count), shares.shape[1])
        near = self.newton(points[:, places], np.tile(shares, count) * population[places], pivoting=True)
        roots = np.hstack([near, self._far_roots(points, far), self._from_the_start(points)])
        places = np.concatenate([places, np.repeat(np.arange(count), far), np.arange(count)])
        is_endemic = self._is_endemic(roots, population[places], np.array([radius]))
        found = [distinct(roots[:, is_endemic & (places == place)]) for place in range(count)]
        return [states[:, np.argsort(states[self.infected].sum(axis=0))] for states in found]


def _without_rounding(values: np.ndarray) -> np.ndarray:
    values.real[np.abs(values.real) <= NEUTRAL * np.abs(values).max(axis=1, keepdims=True, initial=0)] = 0
    return values
