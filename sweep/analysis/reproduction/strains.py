"""Each strain's own R0, and its invasion number where the others are endemic."""

import numpy as np

from scenarios.errors import SweepError
from scenarios.language.expr import ZERO, put_in, symbol
from sweep.analysis.equilibria.endemic import Endemic
from sweep.analysis.equilibria.splitting import at_state, split, spread
from sweep.analysis.equilibria.state_space import Places, Regime, StateSpace
from sweep.analysis.reproduction.generations import Generations
from sweep.analysis.reproduction.takeover import new_infections_of

NOT_FOR_PERIODS = (
    "[strains] is left out: with periodic rates the other strains have a cycle, and no endemic state to invade. "
    "long_run = true shows which of them last."
)


class Strains:
    def __init__(self, space: StateSpace) -> None:
        self.space, self.names = space, list(space.dynamics.scenario.strains)
        space.usual.part(_RegimeStrains)  # so that any error comes now

    def __call__(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """An invasion number is NaN where the others persist, but at no stable equilibrium."""
        names = [f"{kind}_{name}" for kind in ("R0", "invasion") for name in self.names]

        def in_regime(regime: Regime, places: Places) -> np.ndarray:
            if regime.problem:
                return np.full((len(names), points[:, places].shape[1]), np.nan)
            return regime.part(_RegimeStrains)(points[:, places])

        return dict(zip(names, self.space.gathered(points, in_regime, len(names)), strict=True))


class _RegimeStrains:
    def __init__(self, regime: Regime) -> None:
        self.free, strains = regime.disease_free, regime.dynamics.scenario.strains
        self.strains = [_Strain(regime, name, members) for name, members in strains.items()]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        assert self.free
        free = dict(zip(self.free.state, self.free(points), strict=True))
        alone = np.array([strain.number(points, free) for strain in self.strains])
        others = [np.delete(alone, place, axis=0).max(axis=0) for place in range(len(alone))]
        invading = [each.invasion(points, *radii) for each, *radii in zip(self.strains, alone, others, strict=True)]
        return np.vstack([alone, invading])


class _Strain:
    """Its next-generation matrix is a function of all the other compartments."""

    def __init__(self, regime: Regime, name: str, members: tuple[str, ...]) -> None:
        dynamics = regime.dynamics
        own = [each for each in dynamics.infected if each in members]
        nobody = dict.fromkeys(own, ZERO)
        inflows = dynamics.at_random(put_in([dynamics.rates[each] for each in own], nobody), 8)
        if inflows.any():
            fed = own[int(inflows.any(axis=1).argmax())]
            raise SweepError(
                f"{dynamics.source}: strains.{name}: {fed} fills even where the strain is absent, as by mutation, so "
                "the strain cannot be said to invade. List those compartments under one strain."
            )
        self.rest = [each for each in dynamics.rates if each not in own]
        state = {each: symbol(each) for each in self.rest} | nobody
        new_infections = new_infections_of(dynamics, own)
        F, V = (at_state(matrix, state) for matrix in split(own, dynamics.rates, new_infections))
        self.generations = Generations(dynamics, F, V, self.rest, spread(own, new_infections, state)) if own else None
        self.others = Endemic(regime, without=own) if len(own) < len(dynamics.infected) else None

    def number(self, points: np.ndarray, state: dict[str, np.ndarray]) -> np.ndarray:
        if self.generations is None:  # nothing reads its compartments here
            return np.zeros(points.shape[1])
        return self.generations.radius(np.vstack([points, *(state[name] for name in self.rest)]))

    def invasion(self, points: np.ndarray, alone: np.ndarray, others_radius: np.ndarray) -> np.ndarray:
        if self.others is None:
            return alone
        found = self.others(points, others_radius)
        there = self.number(points, dict(zip(self.others.states, found.state, strict=True)))
        cannot_persist = found.converged & (np.isnan(found.state[0]) | (others_radius <= 1))
        return np.where(found.stable, there, np.where(cannot_persist, alone, np.nan))
