"""What is wrong with a looped model's R0, or doubtful about it, as its matrices at one point show."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from scenarios.language.expr import ZERO, substitute
from scenarios.language.scope import entry_at, pattern_of
from scenarios.language.sparse_derivatives import TooDenseError
from scenarios.scenario import Scenario
from sweep.analysis.equilibria.splitting import UnlistedError, transitions
from sweep.analysis.sparse.disease_free import Solved, SparseDiseaseFree
from sweep.analysis.sparse.generations import Values
from sweep.analysis.structure.dynamics import NoR0Error
from sweep.numerics.perron import factorised

_ROUNDING = 1e-9  # of the largest entry of a matrix


class Checks:
    def __init__(self, scenario: Scenario, free: SparseDiseaseFree, solved: Solved) -> None:
        self.scenario, self.source, self.free, self.solved = scenario, scenario.model.source, free, solved
        self.names = list(free.rates)
        self.state = free.stacked(free.state, solved.values)
        self.values = {**solved.values, **free.split(self.names, self.state)}
        self.owners = np.repeat(self.names, [free.sizes.named[name] for name in self.names])
        self.is_infected = np.isin(self.owners, free.infected)

    def require_equilibrium(self) -> None:
        source, free, shapes = self.source, self.free, self.scenario.shapes
        if self.solved.is_open:
            lines = ", ".join(f'"{pattern_of(name, shapes[name])}"' for name in free.unknown)
            raise NoR0Error(
                f"{source}: there is no R0: without disease, the equations leave some of {', '.join(free.unknown)} "
                f"open. Say where the people are in [disease_free], with a line for {lines}."
            )
        if not np.isfinite(self.state).all():
            raise NoR0Error(f"{source}: no disease-free equilibrium was found. State it in [disease_free].")
        for name, rates in free.imbalances(self.solved.values).items():
            if rates.any():
                place = int(np.flatnonzero(rates)[0])
                why = "so infections are imported" if name in free.infected else "not 0. Check [disease_free]"
                raise NoR0Error(
                    f"{source}: there is no disease-free equilibrium, and so no R0: with nobody infected, "
                    f"d{entry_at(name, shapes[name], place)}/dt is {rates[place, 0]:g}, {why}."
                )
        if (self.state[~np.isin(self.owners, self.scenario.model.allow_negative)] < 0).any():
            raise NoR0Error(f"{source}: the disease-free equilibrium is negative, so there is no R0.")

    def diagnostics(self) -> list[str]:
        try:
            jacobian = self.free.jacobian(self.free.rates, self.names)(self.values)
        except TooDenseError as error:
            return [
                f"{self.source}: R0 is given without the checks that `infected` and the new infections are complete, "
                f"since {error}. Run the model once with fewer labels to have them checked."
            ]
        self._require_all_infected_listed(jacobian)
        return [f"{self.source}: {text}" for text in (*self._stability(jacobian), *self._left_out())]

    def _require_all_infected_listed(self, jacobian: Any) -> None:
        """Follow the positive derivatives from the infected through the empty compartments, and back."""
        feeds, is_empty = jacobian > 0, self.state == 0
        fed = feeding = self.is_infected
        for _ in self.names:
            fed, feeding = fed | (is_empty & (feeds @ fed)), feeding | (is_empty & (feeding @ feeds))
        if missing := list(dict.fromkeys(self.owners[fed & feeding & ~self.is_infected].tolist())):
            raise UnlistedError(
                f"{self.source}: infected: add {' and '.join(missing)}, or R0 would be wrong: what is empty without "
                "disease, is fed by the infected and leads to new cases belongs there."
            )

    def _stability(self, jacobian: Any) -> Iterator[str]:
        """Of the uninfected. A matrix is stable if it is so with the absolute values off its diagonal."""
        others, noise = ~self.is_infected, _ROUNDING * np.abs(jacobian.data).max(initial=1)
        block = jacobian[others][:, others]
        bound = sparse.diags_array(noise + np.abs(block.diagonal()) - block.diagonal()) - abs(block)
        is_coupled = np.abs(jacobian[self.is_infected][:, others].data).max(initial=0) > noise
        if is_coupled or (others.any() and factorised(bound) is None):
            yield (
                "the disease-free state could be unstable for reasons other than infection, which is not checked in a "
                "model this large. R0 would then be no threshold."
            )

    def _left_out(self) -> Iterator[str]:
        """Inflows of the infected that seem to be new infections, but are not counted as such."""
        free, model = self.free, self.scenario.model
        for flow in model.flows if model.infers_infections else ():
            rate = substitute({"": flow.rate}, model.definitions)[""]
            born = [name for name in flow.targets if name in free.infected and not flow.sources]
            if born and not rate.names.isdisjoint(free.infected):
                yield (
                    f"flows: `-> {born[0]}` depends on the infected, so it may be a new infection, as by birth. R0 "
                    "takes it for a transition. To count it, list all new infections in [new_infections]."
                )
        moves = dict(zip(free.infected, transitions(free.infected, free.rates, free.new_infections), strict=True))
        V = free.jacobian(moves, free.infected)
        present, rows = V(self.values), self.owners[self.is_infected]
        for name in (
            name for name in self.names if name not in free.infected and any(name in x.names for x in moves.values())
        ):
            gain = present - V(_doubled(self.values, name))
            is_creating = gain.sum(axis=0) > _ROUNDING * np.abs(present.data).max(initial=0)
            for target in dict.fromkeys(rows[(gain > 0) @ is_creating].tolist()):
                if model.new_infections.get(target) is not ZERO:
                    yield (
                        f"new_infections.{target}: an inflow of {target} grows with both {name} and the infected, but "
                        f"is missing from [new_infections], which makes R0 wrong except where it is 1. Add it; "
                        f"{target} = 0 leaves it out on purpose."
                    )


def _doubled(values: Values, name: str) -> Values:
    return {**values, name: 2 * values[name]}
