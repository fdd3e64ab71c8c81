"""Who belongs together, how many they are, and whether a stated disease-free state has as many."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scenarios.errors import SweepError
from scenarios.language.algebra import gradients
from scenarios.language.expr import ONE, ZERO, Expr, every, larger, total
from sweep.analysis.equilibria.conservation import Law, Laws, amount, laws_of, sum_text
from sweep.analysis.equilibria.disease_free import DiseaseFree, without_disease
from sweep.analysis.structure.dynamics import Dynamics

_SLACK = 1e-8  # of a total, so that numbers copied to ten digits count as equal


class Origins:
    """Which susceptible compartments the people in each infected or accumulating compartment came from."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics, names = dynamics, list(dynamics.all_rates)
        self._derivatives = dict(zip(names, gradients(list(dynamics.all_rates.values()), names), strict=True))
        pairs = [(fed, feeder) for fed, row in self._derivatives.items() for feeder in row]
        values = dynamics.at_random([self._derivatives[fed][feeder] for fed, feeder in pairs], 8, "all")
        self._typical = dict(zip(pairs, np.median(values, axis=1) if values.size else 0 * values.sum(1), strict=True))

    def _feeds(self, feeder: str, fed: str) -> bool:
        return feeder != fed and self._typical.get((fed, feeder), 0) > 0

    def moves(self, feeder: str, fed: str) -> bool:
        """Whether people move between the two. Shedding and biting feed a compartment too, but empty none."""
        if not self._feeds(feeder, fed) or feeder not in self._derivatives[feeder]:
            return False
        gain, loss = self._derivatives[fed][feeder], self._derivatives[feeder][feeder]
        parameters = gain.names - self._derivatives.keys()
        if parameters:
            return parameters <= loss.names
        return bool(self._typical[fed, feeder] <= abs(self._typical[feeder, feeder]) * (1 + _SLACK))

    @cached_property
    def homes(self) -> dict[str, list[str]]:
        living = self.dynamics.uninfected
        others = [name for name in self._derivatives if name not in living]
        homes = {name: [source for source in living if self.moves(source, name)] for name in others}
        for _ in others:  # down the course of the disease, one stage at a time
            for name in (name for name in others if not homes[name]):
                homes[name] = next((homes[stage] for stage in others if homes[stage] and self.moves(stage, name)), [])
        return homes

    def returned(self) -> dict[str, Expr]:
        """The starting state, with the infected put back in the largest compartment that they could have come from."""
        dynamics = self.dynamics
        start = {name: dynamics.initial[name] for name in dynamics.uninfected}
        sizes = dict(zip(start, dynamics.at_probes(list(start.values()))[:, 0], strict=True))
        for name, homes in self.homes.items():
            if homes and name in dynamics.scenario.model.infected:
                home = max(homes, key=sizes.__getitem__)
                start[home] = start[home] + dynamics.scenario.initial[name]
        return start

    def together(self, groups: list[set[str]]) -> list[set[str]]:
        """Groups of uninfected compartments, merged where the disease takes people from one to another."""
        links = [
            {*homes, *(other for other in self.dynamics.uninfected if self.moves(name, other))}
            for name, homes in self.homes.items()
            if homes
        ]
        for link in (*links, *groups):
            joined = [group for group in groups if group & link]
            groups = [group for group in groups if not group & link] + ([set().union(*joined)] if joined else [])
        return groups


@dataclass(frozen=True)
class Population:
    """Compartments whose total stays as it starts, or is only ever lowered by the disease."""

    law: Law
    start: Expr
    seed: Expr  # those infected at the start
    spent: Expr = ZERO  # those who start in compartments that only accumulate
    exact: bool = True  # nobody leaves, so a smaller total is as wrong as a larger one
    closed: bool = True  # everyone is in some compartment, if only in one that accumulates


def _population(dynamics: Dynamics, law: Law, exact: bool = True, closed: bool = True) -> Population:
    initial, infected = dynamics.scenario.initial, dynamics.scenario.model.infected
    seed = amount(law, {name: initial[name] for name in infected})
    spent = amount(law, {name: initial[name] for name in dynamics.unread if name not in infected})
    return Population(law, amount(law, initial), seed, spent, exact, closed)


def populations(dynamics: Dynamics, laws: Laws) -> list[Population]:
    """One for each conservation law, and one for each further group that is closed while there is no disease."""
    found = [_population(dynamics, law) for law in laws.values()]
    counted = {name for law in laws.values() for name in law}
    idle_laws = laws_of(dynamics, without_disease(dynamics, {})).values()
    groups = [set(law) for law in idle_laws if counted.isdisjoint(law) and set(law.values()) == {ONE}]
    if not groups:
        return found
    origins = Origins(dynamics)
    for group in origins.together(groups):
        members = [name for name in dynamics.all_rates if name in group or group & set(origins.homes.get(name, []))]
        whole = laws_of(dynamics, {name: dynamics.all_rates[name] for name in members}).values()
        closed = any(not group.isdisjoint(law) for law in whole)
        found.append(_population(dynamics, dict.fromkeys(members, ONE), exact=False, closed=closed))
    return found


class Census:
    """A stated disease-free state, counted against one population."""

    def __init__(self, free: DiseaseFree, population: Population, stated: Collection[str]) -> None:
        self.free, self.population = free, population
        law, start = population.law, population.start
        self.lines = [name for name in stated if name in law]
        self.held = amount(law, free.state)
        slack = _SLACK * total(abs(weight * free.dynamics.scenario.initial[name]) for name, weight in law.items())
        completed = {name: x for name, x in free.state.items() if name in law and name not in free.stated}
        self.shortfall = total(larger(ZERO, -(law[name] * x)) for name, x in completed.items() if law[name] is ONE)
        is_completed = total(abs(x) for x in completed.values()) > slack
        over, least = self.held > start + slack, start - population.spent - slack
        self.differs = (over + (self.held < least) > 0) if population.closed else ZERO
        # A completed state may still leave out the seed, as when a paper's S and V share N between them.
        under = self.held < least - population.seed if population.exact else ZERO
        self.contradicts = every([is_completed, over + under + (self.shortfall > slack) > 0])

    def _figures(self, condition: Expr) -> tuple[str, float, str] | None:
        """The total in the stated state, the one at the start, and where, at the first point with the condition."""
        dynamics, population = self.free.dynamics, self.population
        exprs = [self.held + self.shortfall, population.start]
        holds, held, start = self.free.at_probes([every([self.free.balanced, condition]), *exprs])
        if not holds.any():
            return None
        place = int(holds.argmax())
        found = f"{sum_text(dynamics, population.law)} is {held[place]:z.10g}"
        return found, start[place], dynamics.named_probe(exprs, place)

    def require_room(self, can_be_found: Callable[[], bool]) -> None:
        if figures := self._figures(self.contradicts):
            found, start, place = figures
            remove = "Remove the line" + ("s" if len(self.lines) > 1 else "")
            fix = remove + (": the total and the equations give the state" if can_be_found() else " for a suggestion")
            raise SweepError(
                f"{self.free.dynamics.source}: disease_free.{self.lines[0]}: contradicts the population's total. "
                f"With the other compartments in balance, {found}{place}, but [initial] has {start:z.10g}. {fix}. "
                "To mean another total, state every compartment."
            )

    def diagnostic(self) -> str | None:
        if not (figures := self._figures(self.differs)):
            return None
        found, start, place = figures
        return (
            f"{self.free.dynamics.source}: disease_free.{self.lines[0]}: {found} in the stated state{place}, but "
            f"{start:z.10g} in [initial]. R0 and equilibria use the stated total, and trajectories the other. Take "
            "the first cases out of the susceptible to make them agree."
        )
