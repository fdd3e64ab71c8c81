"""The modeller's split into infected compartments and new infections, and checks that it is complete."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property

import numpy as np

from scenarios.errors import SweepError
from scenarios.language.algebra import collect, directional_derivatives, gradients, jacobian, magnitudes
from scenarios.language.expr import ZERO, Expr, every, names_in, put_in, replace, substitute, symbol, total, walk
from scenarios.language.names import base_of
from scenarios.model.chains import is_hidden
from scenarios.model.flows import joined_to
from sweep.analysis.equilibria.disease_free import DiseaseFree
from sweep.analysis.structure.dynamics import Dynamics, NoR0Error, flat, picked, stacked
from sweep.analysis.structure.undelayed import mean_delays, with_fixed_stays

Matrix = list[list[Expr]]
Product = Callable[[Sequence[Expr]], list[Expr]]

_ROUNDING = 1e-9  # of the new infections: a smaller removal is what is left of terms that cancel


class UnlistedError(NoR0Error):
    """A compartment carries the infection, but is not among the infected."""


def split(
    infected: Sequence[str], rates: Mapping[str, Expr], new_infections: Mapping[str, Expr]
) -> tuple[Matrix, Matrix]:
    """F and V at any state: the Jacobians of the new infections, and of all other movement out of the infected."""
    new = [new_infections.get(name, ZERO) for name in infected]
    return jacobian(new, infected), jacobian(transitions(infected, rates, new_infections), infected)


def transitions(infected: Sequence[str], rates: Mapping[str, Expr], new_infections: Mapping[str, Expr]) -> list[Expr]:
    """The net flow out of each infected compartment, but for its new infections."""
    moving = frozenset(rates)
    return [collect([new_infections.get(name, ZERO) - rates[name]], moving)[0] for name in infected]


def spread(infected: Sequence[str], new_infections: Mapping[str, Expr], state: Mapping[str, Expr]) -> Product:
    """F times a vector, at a state. It keeps the model's own factors, such as one force of infection for each age."""

    def product(vector: Sequence[Expr]) -> list[Expr]:
        marks = {name: symbol(f"@along {name}") for name in infected}
        [derivatives] = at_state(
            [directional_derivatives([new_infections.get(name, ZERO) for name in infected], marks)], state
        )
        return replace(derivatives, dict(zip(marks.values(), vector, strict=True)))

    return product


def held_denominators(exprs: Collection[Expr], among: Collection[str]) -> dict[Expr, Expr]:
    """A name for each denominator that moves with some compartments and is not 0 without them, as in S + I + R.

    Such a factor describes the population rather than who infects, so it keeps its value while derivatives are taken.
    """
    nobody, held = dict.fromkeys(among, ZERO), dict[Expr, Expr]()
    below = [
        node.args[node.op == "div"]
        for node in walk(exprs)
        if node.op == "div" or (node.op == "pow" and node.args[1].value < 0)
    ]
    for factor in walk(below, lambda node: node.op not in ("mul", "div", "pow")):
        is_moving = factor.op not in ("mul", "div", "pow") and not factor.names.isdisjoint(among)
        if is_moving and put_in([factor], nobody)[0] is not ZERO:
            held[factor] = symbol(f"@held {len(held)}")
    return held


def at_state(matrix: Matrix, state: Mapping[str, Expr]) -> Matrix:
    entries = iter(put_in(flat(matrix), state))
    return [[next(entries) for _ in row] for row in matrix]


def require_all_infected_listed(free: DiseaseFree) -> None:
    dynamics = free.dynamics
    if names_in(dynamics.rates[name] for name in dynamics.infected).isdisjoint(
        set(free.empty) - set(dynamics.infected)
    ):
        return
    derivatives = flat(jacobian(list(dynamics.rates.values()), list(dynamics.rates)))
    _require_listed(dynamics, free.empty, free.at_probes(derivatives))


def require_all_infected_listed_at_start(dynamics: Dynamics) -> None:
    """The same check where there is no disease-free state to make it in, since a missing name can be the cause."""
    state = _emptied_start(dynamics)
    derivatives = at_state(jacobian(list(dynamics.rates.values()), list(dynamics.rates)), state)
    _require_listed(dynamics, [name for name in state if state[name] is ZERO], dynamics.at_probes(flat(derivatives)))


def _emptied_start(dynamics: Dynamics) -> dict[str, Expr]:
    """The start without the infected, and without whatever then stays empty, except for the largest compartment."""
    sizes = dict(zip(dynamics.initial, dynamics.at_probes(list(dynamics.initial.values()))[:, 0], strict=True))
    empty = set(dynamics.rates) - set(sorted(dynamics.uninfected, key=sizes.__getitem__)[-1:])
    while True:
        state = dynamics.initial | dict.fromkeys(empty, ZERO)
        rates = substitute({name: dynamics.rates[name] for name in dynamics.uninfected if name in empty}, state)
        filling = dynamics.at_probes(list(rates.values())).any(axis=1)
        if not filling.any():
            return state
        empty -= set(picked(rates, filling))


def _require_listed(dynamics: Dynamics, empty: Sequence[str], derivatives: np.ndarray) -> None:
    """Follow the positive derivatives from the infected through the empty compartments, and back."""
    names = list(dynamics.rates)
    feeds = (stacked(derivatives, len(names)) > 0).any(axis=0)  # row from column
    is_infected, is_empty = np.isin(names, dynamics.infected), np.isin(names, empty)
    fed, feeding = is_infected, is_infected
    for _ in names:
        fed, feeding = fed | (is_empty & (feeds @ fed)), feeding | (is_empty & (feeding @ feeds))
    if missing := picked(names, fed & feeding & ~is_infected):
        listed = ", ".join(f'"{name}"' for name in (*dynamics.scenario.model.infected, *missing))
        verb, kind = ("belongs", "it is") if len(missing) == 1 else ("belong", "each is")
        raise UnlistedError(
            f"{dynamics.source}: infected: {' and '.join(missing)} {verb} in `infected`, or R0 would be wrong: {kind} "
            f"empty without disease, is fed by the infected, and leads to new cases. Write infected = [{listed}]."
        )


def require_no_imports(dynamics: Dynamics) -> None:
    rates = substitute({name: dynamics.rates[name] for name in dynamics.infected}, _emptied_start(dynamics))
    for (name, rate), values in zip(rates.items(), dynamics.at_probes(list(rates.values())), strict=True):
        if (values > 0).all():
            raise NoR0Error(
                f"{dynamics.source}: there is no disease-free equilibrium, and so no R0: with nobody infected, "
                f"d{name}/dt is {values[0]:g}{dynamics.named_probe([rate])}, so infections are imported."
            )


class Splitting:
    """F and V of one regime, at any state and at the disease-free one."""

    def __init__(self, free: DiseaseFree) -> None:
        self.free, self.dynamics = free, (dynamics := free.dynamics)
        self._new, self._moves = split(dynamics.infected, dynamics.rates, dynamics.new_infections)
        self.F, self.V = at_state(self._new, free.state), at_state(self._moves, free.state)
        # With periodic rates, more of a delay counts than its mean.
        self._means = dynamics.at_start(mean_delays(dynamics.scenario.model)) if dynamics.forcing.period is None else {}
        self.V = with_fixed_stays(self.V, dynamics.infected, self._means, free.at_probes)

    def _probed(self, matrix: Matrix) -> np.ndarray:
        return stacked(self.free.at_probes(flat(matrix)), len(matrix))

    @cached_property
    def _removals(self) -> list[tuple[int, int]]:
        """The entries off V's diagonal that are positive at some probed point, as they must never be."""
        removes = (self._probed(self.V) > _ROUNDING * np.abs(self._probed(self.F))).any(axis=0)
        # A delay takes back a share of the new infections that it was given, so F V⁻¹ is still sound.
        removes[:, [name in self._means for name in self.dynamics.infected]] = False
        return list(zip(*np.nonzero(removes & ~np.eye(len(self.F), dtype=bool)), strict=True))

    @property
    def valid(self) -> Expr:
        return every([self.free.valid, *(self.V[i][j] <= _ROUNDING * self.F[i][j] for i, j in self._removals)])

    def require_sound(self) -> None:
        dynamics = self.dynamics
        emptied = [n for n in dynamics.uninfected if self.free.state[n] is ZERO and dynamics.initial[n] is not ZERO]
        if emptied and all(entry is ZERO for entry in flat(self.F)):
            raise NoR0Error(
                f"{dynamics.source}: there is no R0: the only disease-free equilibrium has {', '.join(emptied)} at 0, "
                "and nobody to infect. If the population is constant, state it in [disease_free]."
            )
        for i, j in self._removals:
            row, column = dynamics.infected[i], dynamics.infected[j]
            column = "a delay" if is_hidden(column) else column
            if self.F[i][j] is ZERO:
                raise NoR0Error(
                    f"{dynamics.source}: there is no R0 by the next-generation method: {column} removes people "
                    f"from {row}."
                )
            raise SweepError(
                f"{dynamics.source}: new_infections.{row}: is more than the equation of {row} gains from {column}. "
                "Copy the term exactly as it stands in the equation."
            )

    def diagnostics(self) -> list[str]:
        """Signs that part of transmission has been left in V."""
        source, found = self.dynamics.source, []
        if miscopied := self._miscopied():
            found.append(
                f"{source}: new_infections.{miscopied} does not seem to match the term in the equation, which would "
                "make R0 wrong. Write it once, in [definitions], and use it in both."
            )
        for name in self._unlisted_inflows():
            if name != miscopied:
                is_listed = name in self.dynamics.new_infections
                fix = (
                    "Add it to the line" if is_listed else f"Add a line for {name}; {name} = 0 leaves it out on purpose"
                )
                found.append(
                    f"{source}: new_infections.{name}: an inflow of {name} is a new infection, but is missing from "
                    f"[new_infections], which makes R0 wrong except where it is 1. {fix}."
                )
        return found + self._infected_births()

    def _infected_births(self) -> list[str]:
        """Births to infected parents may count as new infections or not, and R0 depends on which.

        What is shed into water or air flows in from nowhere too, but no flow joins it to the uninfected.
        """
        dynamics, model = self.dynamics, self.dynamics.scenario.model
        hosts = set(model.compartments).difference(model.infected)
        moves = (flow for flow in model.flows if flow.sources and flow.targets)
        links = [{*(hosts.intersection(flow.sources) or flow.sources), *flow.targets} for flow in moves]
        hosts, found = joined_to(hosts, links), {}
        for target, rate in ((name, flow.rate) for flow in model.flows if not flow.sources for name in flow.targets):
            is_listed = target in model.new_infections and not model.infers_infections
            if is_listed or target not in hosts or target not in dynamics.infected:
                continue
            derivatives = jacobian(list(dynamics.at_start({target: rate}).values()), dynamics.infected)
            if (self.free.at_probes(flat(derivatives)) > 0).any():
                name = base_of(target)
                found[name] = (
                    f"{dynamics.source}: flows: `-> {name}` grows with the infected, so it may be a new infection, "
                    "as by birth. R0 takes it for a transition, which changes R0 except where it is 1. To count it, "
                    f"list all new infections in [new_infections], with this rate under {name}. There, {name} = 0 "
                    "leaves it out on purpose."
                )
        return list(found.values())

    def _miscopied(self) -> str | None:
        dynamics = self.dynamics
        nobody = dict.fromkeys(dynamics.infected, ZERO)
        empty = dict.fromkeys(self.free.empty, ZERO)
        moves = at_state(self._moves, nobody)
        effective = at_state(moves, empty)  # reinfection plays no part while nobody has recovered
        for name, *rows in zip(dynamics.infected, at_state(self._new, nobody), moves, effective, strict=True):
            for new, move, acting in zip(*rows, strict=True):
                parameters = [each for each in sorted(new.names & move.names) if each not in dynamics.rates]
                if (
                    parameters
                    and self._varies_with(acting, parameters, new)
                    and self._varies_with(move, dynamics.uninfected, new)
                ):
                    return name
        return None

    def _varies_with(self, expr: Expr, names: Sequence[str], scale: Expr) -> bool:
        effect = total(abs(slope * symbol(name)) for name, slope in gradients([expr], names)[0].items())
        return effect is not ZERO and bool(self.dynamics.at_random([effect > _ROUNDING * abs(scale)], 4, "all").any())

    def _unlisted_inflows(self) -> list[str]:
        """Compartments that gain from meetings of the infected with someone else, outside [new_infections].

        Progression and relapse move people between infected compartments, so they cancel in a column of V, and
        shedding does not depend on who else is there. Transmission does neither.
        """
        dynamics, found = self.dynamics, dict[str, bool]()
        for j, source in enumerate(dynamics.infected):
            gains = {name: -row[j] for name, row in zip(dynamics.infected, self._moves, strict=True)}
            for name, gain in gains.items():
                is_waived = dynamics.scenario.model.new_infections.get(name) is ZERO
                if not is_waived and not gain.names.isdisjoint(dynamics.rates):
                    found[name] = found.get(name) or self._is_transmission(gain, total(gains.values()), source, j)
        return [name for name, is_missing in found.items() if is_missing]

    def _is_transmission(self, gain: Expr, net_gain: Expr, source: str, column: int) -> bool:
        dynamics = self.dynamics
        for name in sorted(gain.names & set(dynamics.uninfected)):
            [loss] = jacobian([dynamics.rates[name]], [source])[0]
            is_infected_by_source = self.free.at_probes([(symbol(name) > 0) * (loss < 0)]).any()
            rises = is_infected_by_source and self._rises_with(gain, name) and self._rises_with(net_gain, name)
            if rises and self._can_come_from(gain, name, loss):
                return True
        # Where the susceptible are written as N - I - R, the sign is a transmission parameter in a nonlinear inflow.
        shared = (gain.names & names_in(row[column] for row in self._new)) - dynamics.rates.keys()
        if not shared or not self.free.at_probes([gain > 0]).any():
            return False
        return all(self._rises_with(-expr, source) for expr in (gain, net_gain))

    def _can_come_from(self, gain: Expr, name: str, loss: Expr) -> bool:
        """Whether the part of a gain that grows with a compartment can be what that one loses.

        In a model of shares, deaths shrink the population and births dilute the infected, but by unrelated rates.
        """
        [[slope]] = jacobian([gain], [name])
        gained, lost = (
            {each for each in x.names - self.dynamics.rates.keys() if self._varies_with(x, [each], x)}
            for x in (slope, loss)
        )
        is_finite_without = self.dynamics.at_random(put_in([gain], {name: ZERO}), 4).size > 0
        return is_finite_without and (not gained or not lost or not gained.isdisjoint(lost))

    def _rises_with(self, expr: Expr, name: str) -> bool:
        [slope] = jacobian([expr], [name])[0]
        rises = slope > _ROUNDING * magnitudes([slope])[0]
        return slope is not ZERO and bool(self.dynamics.at_random([rises], 8, "nonzero").any())
