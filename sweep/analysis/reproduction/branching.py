"""The chance that one case starts a large outbreak, from the branching process that the flows make.

Near the disease-free state a flow's rate is a sum over the infected, so each of them sets off its events at a constant
rate, whatever the others do (Allen and van den Driessche 2013, Mathematical Biosciences 243:99).
"""

from dataclasses import dataclass

import numpy as np

from scenarios.errors import SweepError
from scenarios.language.algebra import jacobian
from scenarios.language.expr import ZERO
from scenarios.model.chains import is_hidden
from scenarios.model.flows import NOT_EVENTS, Flow, joined_to
from sweep.analysis.equilibria.disease_free import DiseaseFree
from sweep.analysis.structure.dynamics import flat

_ROUNDING = 1e-12  # of a type's largest rate: a smaller one is what is left of terms that cancel
_TOLERANCE = 1e-14
_ITERATIONS = 100  # a part of the model at its own threshold gains only one bit in each


class NoBranchingError(SweepError):
    """The model does not say what one case does."""


@dataclass(frozen=True)
class BranchingProcess:
    """After an event, the one who set it off is replaced by some numbers of some types."""

    size: int  # the number of types
    parents: np.ndarray  # the type that sets off each event
    chances: np.ndarray  # that it is that type's next event
    offspring: np.ndarray  # some types for each event
    numbers: np.ndarray  # of each of those, which may be 0

    def survival(self) -> np.ndarray:
        """For each type, the chance that its line never ends: the largest fixed point, by Newton's method from 1."""
        survival = np.ones(self.size)
        for _ in range(_ITERATIONS):
            each = survival[self.offspring] * (self.numbers > 0)
            with np.errstate(divide="ignore"):  # in logarithms, as 1 - Π(1 - p) would lose its digits near R0 = 1
                any_survives = -np.expm1((self.numbers * np.log1p(-each)).sum(axis=1))
            residual = np.bincount(self.parents, self.chances * any_survives, self.size) - survival
            matrix = np.eye(self.size)
            for place, one in enumerate(np.eye(each.shape[1])):
                others_die = ((1 - each) ** np.maximum(self.numbers - one, 0)).prod(axis=1)
                slopes = self.chances * self.numbers[:, place] * others_die
                np.subtract.at(matrix, (self.parents, self.offspring[:, place]), slopes)
            step = np.linalg.solve(matrix, residual)
            survival = (survival + step).clip(0, 1)
            if np.abs(step).max() < _TOLERANCE:
                return np.asarray(survival.round(12) + 0.0)
        raise NoBranchingError("its equations could not be solved")


def outbreak_chances(free: DiseaseFree, radius: float) -> dict[str, float]:
    """From one case in each infected compartment, with the rates as they are at t = 0."""
    dynamics, infected = free.dynamics, free.dynamics.infected
    model = dynamics.scenario.model
    if not model.flows_are_events:
        raise NoBranchingError(NOT_EVENTS)
    if any(map(is_hidden, infected)):
        raise NoBranchingError("a delay does not say what each case does. Write its stages as compartments")
    if dynamics.forcing.period is not None:
        raise NoBranchingError("with periodic rates or doses it depends on the day of the first case")
    if written := [name for name in infected if model.own_equations[name] is not ZERO]:
        raise NoBranchingError(
            f"an equation does not say which events change {written[0]}. Write each of its terms in [flows], as "
            f'"-> {written[0]}", "{written[0]} ->" or an arrow between two compartments'
        )
    flows = [flow for flow in model.flows if any(name in infected for name, _ in flow.stoichiometry)]
    rates = _rates_per_case(free, flows)
    process = _process(infected, flows, rates)
    if radius <= 1:
        return dict.fromkeys(infected, 0.0)
    _require_counts(free, [flow for flow, row in zip(flows, rates, strict=True) if row.any()])
    return dict(zip(infected, process.survival().tolist(), strict=True))


def _rates_per_case(free: DiseaseFree, flows: list[Flow]) -> np.ndarray:
    """A row for each flow, and a column for each type."""
    dynamics = free.dynamics
    written = dynamics.at_start({str(place): flow.rate for place, flow in enumerate(flows)})
    rates = free.at_probes(flat(jacobian(list(written.values()), dynamics.infected)))[:, 0].reshape(len(flows), -1)
    return np.where(np.abs(rates) < _ROUNDING * np.abs(rates).max(axis=0), 0, rates)


def _process(infected: list[str], flows: list[Flow], rates: np.ndarray) -> BranchingProcess:
    changes = np.array(
        [[own.get(name, 0) for name in infected] for own in (dict(flow.stoichiometry) for flow in flows)]
    )
    events, parents = np.nonzero(rates)
    # The types that each flow changes, filled up with others to the same number.
    changed = np.argsort(changes == 0, axis=1, kind="stable")[events, : np.count_nonzero(changes, axis=1).max()]
    offspring = np.column_stack([parents, changed])
    numbers = np.column_stack(
        [1 + changes[events, parents], changes[events[:, None], changed] * (changed != parents[:, None])]
    )
    if (is_wrong := ~(rates[events, parents] > 0) | (numbers < 0).any(axis=1)).any():
        raise NoBranchingError(
            f"the rate of `{flows[events[is_wrong][0]].reaction}` is negative, or takes from an empty compartment. "
            "Write a flow for each direction"
        )
    chances = rates[events, parents] / rates.sum(axis=0)[parents]
    return BranchingProcess(len(infected), parents, chances, offspring, numbers)


def _require_counts(free: DiseaseFree, flows: list[Flow]) -> None:
    """Shares will do where the flows show that all the infected are measured alike, as hosts and vectors may not be."""
    infected = free.dynamics.infected
    moves = [{*flow.sources, *flow.targets} for flow in flows if flow.sources and flow.targets]
    alike = joined_to(infected[:1], moves)
    sources = {name for flow in flows if flow.infects(infected) for name in flow.sources}
    susceptible = [value for name, value in free.state.items() if name in sources and name not in infected]
    if not alike.issuperset(infected) and susceptible and (free.at_probes(susceptible) <= 1).any():
        raise NoBranchingError("the compartments seem to be shares, so one case has no size. Write them as numbers")
