"""R0 for rates with a period, after Bacaër and Guernaoui (2006) and Wang and Zhao (2008).

Near the disease-free state the infected follow z' = (F(t) - V(t)) z. R0 is the number by which all new infections
must be divided for z to come back to its own size after a period: the λ at which the monodromy matrix of
F/λ - V has spectral radius 1. With constant rates that is the spectral radius of F V⁻¹. Doses that repeat make the
disease-free state a cycle with jumps, and one that takes a share of the infected multiplies z.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from kernels.controllers.infected import TINY
from kernels.formulas import Formulas
from scenarios.language.algebra import directional_derivatives, jacobian
from scenarios.language.expr import TIME, ZERO, Expr, every, put_in, substitute, symbol, total
from sweep.analysis.equilibria.conservation import laws_of
from sweep.analysis.equilibria.disease_free import DiseaseFree, without_disease
from sweep.analysis.equilibria.splitting import at_state, split
from sweep.analysis.reproduction.period_map import PeriodMap
from sweep.analysis.structure.dynamics import flat, stacked
from sweep.analysis.structure.forcing import Forcing
from sweep.numerics.differences import finite_differences
from sweep.numerics.linear import batches, eigenvalues_each, solve_each
from sweep.numerics.newton import newton, verdicts_on

NO_PERIODIC_R0 = (
    "there is no periodic R0: new infections are negative in part of the period, or no disease-free cycle was found."
)

_SHARE, _GROWTH = "@share of new infections", "@growth"
_ITERATIONS = 40  # the map is linear in most models, and then takes two
_TOLERANCE = 1e-8  # a little above the error of one period's integration
_SPENT = 1e-3  # of its size without doses: a compartment that they empty is judged on this scale
_DIFFERENCE = 1e-6  # of the largest compartment, which leaves the Jacobian three digits clear of that error


class Periodic:
    def __init__(self, free: DiseaseFree, forcing: Forcing) -> None:
        assert forcing.period is not None
        self.free, self.dynamics, self.forcing, self.period = free, (dynamics := free.dynamics), forcing, forcing.period
        nobody = dict.fromkeys(dynamics.infected, ZERO)
        rates = forcing.in_time(substitute({name: forcing.rates[name] for name in dynamics.rates}, dynamics.unread))
        new_infections = forcing.in_time(substitute(forcing.new_infections, dynamics.unread))
        self.F, self.V = (at_state(matrix, nobody) for matrix in split(dynamics.infected, rates, new_infections))
        idle = substitute({name: rates[name] for name in dynamics.uninfected}, nobody)
        self._doses = [substitute(dose.doses, nobody | dynamics.unread) for dose in forcing.doses]
        moving = {TIME.name, *(name for doses in self._doses for name in doses if name in idle)}
        while more := {name for name, rate in idle.items() if not rate.names.isdisjoint(moving)} - moving:
            moving |= more
        # With seasonal births, say, the disease-free state is itself a cycle.
        self.cycling = {name: rate for name, rate in idle.items() if name in moving}
        self.rows = np.array([list(free.state).index(name) for name in self.cycling], int)

    def period_map(
        self, rates: Mapping[str, Expr], extra: Sequence[str] = (), relative: Sequence[str] = ()
    ) -> PeriodMap:
        """Its inputs are the disease-free state in full, then the starts of the other states, then `extra`."""
        names = [*self.free.state, *(name for name in rates if name not in self.cycling), *extra]
        shares = {name: symbol(f"@z {name}") for name in self.dynamics.infected if f"@z {name}" in rates}
        doses = []
        for dose, idle in zip(self.forcing.doses, self._doses, strict=True):
            hit = [name for name in dose.doses if name in shares]
            moved = directional_derivatives([dose.doses[name] for name in hit], shares)
            linear = substitute(
                {shares[name].name: x for name, x in zip(hit, moved, strict=True)}, dict.fromkeys(shares, ZERO)
            )
            doses.append({name: value for name, value in idle.items() if name in self.cycling} | linear)
        return PeriodMap(
            self.dynamics, self.forcing, rates, names, [*(z.name for z in shares.values()), *relative], doses
        )

    @cached_property
    def _disease_free_map(self) -> PeriodMap:
        return self.period_map(self.cycling)

    @cached_property
    def _infected_map(self) -> PeriodMap:
        """z is kept at a sum of 1 and its growth as a logarithm, since a year's growth can overflow."""
        shares = [symbol(f"@z {name}") for name in self.dynamics.infected]
        derivatives = [
            total((symbol(_SHARE) * new - move) * z for new, move, z in zip(news, moves, shares, strict=True))
            for news, moves in zip(self.F, self.V, strict=True)
        ]
        growth = total(derivatives) / (
            total(shares) + TINY if self._doses else total(shares)
        )  # a dose may leave nobody
        rates = {z.name: slope - growth * z for z, slope in zip(shares, derivatives, strict=True)}
        return self.period_map({**self.cycling, **rates, _GROWTH: growth}, [_SHARE])

    def states(self, points: np.ndarray) -> np.ndarray:
        """The disease-free state at t = 0, by Newton's method on the state a period later. NaN where there is none."""
        states = self.free(points)
        if not self.cycling:
            return states
        weights, is_law = self._laws(points)
        average = states[self.rows]

        def update(places: np.ndarray, now: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            [places], starts = places, states[:, places[0]]
            starts[self.rows], usual = now, average[:, places]
            later, jacobians = self._map_without_disease(points[:, places], starts)
            # A conserved total makes the map singular, and stands in for its leader's row.
            matrices = np.where(is_law, weights[places], jacobians - np.eye(len(now)))
            gaps = np.where(is_law, weights[places] @ (usual - now).T[..., None], (now - later).T[..., None])
            step = solve_each(matrices, gaps)[..., 0].T
            size = np.maximum(np.abs(now), _SPENT * np.abs(usual)).max(axis=0) + 1e-300
            step[:, (np.abs(now - later) <= 1e-15 * size).all(axis=0)] = 0  # as with a dose of 0 in a closed population
            following = np.where(np.abs(now + step) < _TOLERANCE * _SPENT * np.abs(usual), 0, now + step)
            return following, verdicts_on(np.abs(step).max(axis=0) / size, _TOLERANCE)

        known = np.flatnonzero(np.isfinite(states).all(axis=0))
        states[np.ix_(self.rows, known)] = newton(update, known[None], average[:, known], _ITERATIONS)
        states[:, np.isnan(states[self.rows]).any(axis=0)] = np.nan
        return states

    def _laws(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        idle = without_disease(self.dynamics, {})
        for doses in self._doses:  # a total must come through each of them too
            idle |= {name: idle[name] + (doses[name] - symbol(name)) for name in doses if name in idle}
        laws = laws_of(self.dynamics, {name: idle[name] for name in self.cycling} | idle)
        weights = [laws.get(leader, {}).get(name, ZERO) for leader in self.cycling for name in self.cycling]
        values = self.dynamics.formulas(weights, repeats=0)(points)
        return stacked(values, len(self.cycling)), np.array([[name in laws] for name in self.cycling])

    def _map_without_disease(self, parameters: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cycling compartments after a period, and for each point their Jacobian by their starts."""
        step, count = _DIFFERENCE * np.abs(states[self.rows]).max(axis=0) + 1e-300, len(parameters)
        later, jacobians = finite_differences(
            lambda points: self._disease_free_map(points[:count], points[count:]),
            np.vstack([parameters, states]),
            step,
            rows=count + self.rows,
        )
        return later, jacobians.transpose(2, 0, 1)

    def _monodromy(self, points: np.ndarray, states: np.ndarray, share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The matrix, scaled down, and the logarithm of the scale. Each of its columns is a lane of the kernel."""
        size, count = len(self.F), len(share)
        starts = np.vstack([np.repeat(np.eye(size), count, axis=1), np.zeros(size * count), np.tile(share, size)])
        ends = self._infected_map(np.tile(points, size), np.vstack([np.tile(states, size), starts]))
        shares, growth = ends[-size - 1 : -1].reshape(size, size, count), ends[-1].reshape(size, count)
        with np.errstate(invalid="ignore"):
            return (shares * np.exp(growth - growth.max(axis=0))).transpose(2, 0, 1), growth.max(axis=0)

    def growth(self, points: np.ndarray, states: np.ndarray, share: np.ndarray) -> np.ndarray:
        """The logarithm of a seed's growth in a period, with new infections multiplied by `share`."""
        matrices, scale = self._monodromy(points, states, share)
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(np.abs(eigenvalues_each(matrices)).max(axis=1)) + scale)

    def at_one_point(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The disease-free state at t = 0, and the Floquet exponents of the infected.

        Those of modes that die out beyond rounding are -∞.
        """
        states = self.states(point)
        matrices, [scale] = self._monodromy(point, states, np.ones(1))
        [multipliers] = eigenvalues_each(matrices)
        multipliers[np.abs(multipliers) < 1e-7 * np.abs(multipliers).max()] = 0
        [[period]] = self.dynamics.formulas([self.period], repeats=0)(point)
        with np.errstate(divide="ignore"):
            return states, (np.log(np.abs(multipliers)) + scale) / period + 1j * np.angle(multipliers) / period

    @cached_property
    def _is_nonnegative(self) -> Formulas:
        """An amplitude above 1 makes transmission negative for a while, which averaging hides."""
        dynamics, forcing = self.dynamics, self.forcing
        new_infections = substitute(forcing.new_infections, dynamics.unread)
        derivatives = jacobian(list(new_infections.values()), dynamics.infected)
        entries = flat(at_state(derivatives, dict.fromkeys(dynamics.infected, ZERO)))
        timed = [entry for entry in entries if not forcing.times.isdisjoint(entry.names)]
        holds = every(entry >= 0 for moment in forcing.samples for entry in put_in(timed, moment))
        return dynamics.formulas([holds], list(self.free.state))

    def is_valid(self, points: np.ndarray, states: np.ndarray, guess: np.ndarray) -> np.ndarray:
        is_finite = np.isfinite(guess) & np.isfinite(states).all(axis=0)
        return np.asarray(is_finite & (self._is_nonnegative(points, states)[0] == 1))

    def is_unknown(self, points: np.ndarray) -> np.ndarray:
        """Where there may well be an R0, but no way to compute it."""
        return np.zeros(points.shape[1], bool)

    def radius(self, points: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """R0 at each point, from that of the average rates."""
        radius = np.empty(len(guess))
        for batch in batches(len(guess), 16 * len(self.F) * (len(self.free.state) + len(self.F))):
            radius[batch] = self._root(points[:, batch], guess[batch])
        return radius

    def _root(self, parameters: np.ndarray, guess: np.ndarray) -> np.ndarray:
        from scipy.optimize.elementwise import bracket_root, find_root

        states = self.states(parameters)
        radius = np.where(self.is_valid(parameters, states, guess), guess, np.nan)

        def growth(log_radius: np.ndarray, points: np.ndarray) -> np.ndarray:
            points = points.astype(int)
            return self.growth(parameters[:, points], states[:, points], np.exp(-log_radius))

        # An average of 0 means an R0 of 0, unless a short season fell between the times that were sampled.
        idle = np.flatnonzero(radius == 0)
        radius[idle] = growth(np.zeros(len(idle)), idle) > growth(np.full(len(idle), np.inf), idle) + _TOLERANCE
        if self._doses:  # which may leave nobody to infect
            points = np.flatnonzero(radius > 0)
            with np.errstate(invalid="ignore"):
                gain = growth(np.log(radius[points]), points) - growth(np.full(len(points), np.inf), points)
            radius[points[~(gain > 1e-3 * _TOLERANCE)]] = 0
        points = np.flatnonzero(radius > 0)
        start = np.log(radius[points])
        bracket = start - 0.1, start + 0.1
        for is_first in (True, False):  # R0 is seldom far from that of the average rates
            if len(points):
                bracket = bracket if is_first else bracket_root(growth, *bracket, args=(points,), maxiter=8).bracket
                root = find_root(growth, bracket, args=(points,), tolerances={"xatol": 1e-9, "xrtol": 0})
                radius[points] = np.where(root.success & (np.abs(root.f_x) < 1e-4), np.exp(root.x), np.nan)
                points, bracket = points[~root.success], (bracket[0][~root.success], bracket[1][~root.success])
        return radius
