"""A model with delays as ordinary equations that have the same equilibria, conserved totals and R0.

Those depend on a delay only through its mean. So X(t - delay) becomes the outflow of one hidden compartment, which
holds what is under way: the integral of X over the last delay. Stability does depend on more, and is found from the
characteristic roots (`equilibria/characteristic.py`).
"""

import copy
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from scenarios.language.algebra import directional_derivatives
from scenarios.language.expr import (
    ONE,
    TIME,
    ZERO,
    Expr,
    apply,
    names_in,
    put_in,
    replace,
    substitute,
    symbol,
    total,
    walk,
)
from scenarios.language.scope import Scope
from scenarios.language.terms import Sum, expression, multiplied_out
from scenarios.model import Model
from scenarios.model.chains import hidden_shape, is_hidden, size_of
from scenarios.model.delays import before_the_start, lags_in
from scenarios.scenario import Scenario

_SHORTEST = 1e-9  # in place of a delay of 0
_NODES = 64  # of Gauss's rule, for a history that varies


def undelayed(scenario: Scenario) -> Scenario:
    """Its hidden compartments are infected where they are empty without disease."""
    has_delays = scenario.model.chains or scenario.lags
    return _undelayed(scenario) if has_delays and not scenario.model.inflows else scenario


@functools.lru_cache(2)  # the solver and each analysis ask for it
def _undelayed(scenario: Scenario) -> Scenario:
    model = scenario.model
    parts = _Undelayed(scenario)
    shapes = {**scenario.shapes, **parts.shapes}
    scope = Scope(scenario.scope.groups, shapes, scenario.scope.listed)
    own = _with(model, shapes={**model.shapes, **parts.shapes}, scope=scope, **parts.fields())
    initial = {**scenario.initial, **parts.initial}
    events = _with(scenario.events, initial=initial)
    return _with(
        scenario, dropped=("sizes", "looped"), model=own, shapes=shapes, scope=scope, initial=initial, events=events
    )


def mean_delays(model: Model) -> dict[str, Expr]:
    """By the hidden compartment that each empties from."""
    lengths = {name: x.args[0] if x.op == "max" else x for name, x in model.lengths.items()}
    return {chain.stages[-1]: chain.mean for chain in model.chains} | lengths


def with_fixed_stays(
    V: Sequence[Sequence[Expr]],
    infected: Sequence[str],
    means: Mapping[str, Expr],
    probed: Callable[[list[Expr]], np.ndarray],
) -> list[list[Expr]]:
    """Where a delay is the only way out of a compartment, its mean is the stay there, and V would be singular."""
    rows = [list(row) for row in V]
    for i, row in enumerate(rows if means else ()):
        exits = [j for j, name in enumerate(infected) if name in means and row[j] is not ZERO]
        if row[i] is ZERO and len(exits) == 1 and (probed([row[exits[0]]]) > 0).all():
            row[i], row[exits[0]] = 1 / means[infected[exits[0]]], ZERO
    return rows


def _with(frozen: Any, dropped: tuple[str, ...] = (), **fields: Any) -> Any:
    twin = copy.copy(frozen)
    vars(twin).update(fields)
    for name in dropped:
        vars(twin).pop(name, None)
    return twin


class _Undelayed:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.model = scenario, scenario.model
        self.shapes, self.initial = dict[str, Any](), dict[str, Expr]()
        self.lengths: dict[str, Expr] = {}
        self.inflows = {each.stages[0]: put_in([each.inflow], self.model.definitions)[0] for each in self.model.chains}
        self._outflows: dict[Expr, Expr] = {}
        self.equations = dict(zip(self.model.equations, self._without_lags(self.model.equations), strict=True))
        self.infections = dict(
            zip(self.model.new_infections, self._without_lags(self.model.new_infections), strict=True)
        )
        self.inflows |= zip(self.inflows, self._without_lags(self.inflows), strict=True)
        self.equations |= {name: self.inflows[name] - symbol(name) / length for name, length in self.lengths.items()}

    def _without_lags(self, exprs: Mapping[str, Expr]) -> list[Expr]:
        roots = _with_whole_terms_delayed(list(exprs.values()), self.model.equations)
        for lag in (lag for lag in lags_in(roots) if lag not in self._outflows):
            name, scenario, delay = f"@under way {len(self.lengths) + 1}", self.scenario, lag.args[1]
            self.shapes[name] = hidden_shape(size_of(lag, scenario.scope, self.model.is_looped))
            self.lengths[name] = apply("max", delay, _SHORTEST)
            [self.inflows[name]] = replace(lag.args[:1], self._outflows)
            self._outflows[lag] = symbol(name) / self.lengths[name]
            past = before_the_start(lag, scenario.history, self.model.definitions, scenario.events)
            self.initial[name] = _integral(past, put_in([delay], scenario.events.originals)[0])
        return replace(roots, self._outflows)

    def fields(self) -> dict[str, Any]:
        model, hidden = self.model, [name for name in self.equations if is_hidden(name)]
        holders = self._holders(hidden)
        infected = [name for name in model.infected if name not in holders]
        infected += self._empty_without(infected, self._read_by_compartments(hidden)) if infected else []
        infections = {name: x for name, x in self.infections.items() if name not in holders}
        # Infections that go into a delay are new there too, unless they are counted as they come out.
        lasts, counted = {each.stages[0]: each.stages[-1] for each in model.chains}, names_in(infections.values())
        for name in (name for name in self.inflows if name in infected):
            if new := ZERO if lasts.get(name, name) in counted else self._new_among(name):
                infections[name] = new
        return {
            "equations": self.equations,
            "infected": tuple(infected),
            "new_infections": infections,
            "disease_free": {**dict.fromkeys(holders, ZERO), **model.disease_free},
            "allow_negative": (*model.allow_negative, *self.lengths),
            "inflows": self.inflows,
            "lengths": self.lengths,
        }

    def _read_by_compartments(self, hidden: list[str]) -> list[str]:
        """The others only delay what is reported."""
        read, pending = set[str](), set(self.equations).difference(hidden)
        while pending:
            read |= pending
            pending = set(hidden).intersection(names_in(self.equations[name] for name in pending)) - read
        return [name for name in hidden if name in read]

    def _empty_without(self, infected: list[str], hidden: list[str]) -> list[str]:
        """The largest set of the hidden compartments that stays empty while it and the infected are."""
        empty = hidden
        while True:
            rates = substitute({name: self.equations[name] for name in empty}, dict.fromkeys([*infected, *empty], ZERO))
            if len(still := [name for name in empty if rates[name] is ZERO]) == len(empty):
                return empty
            empty = still

    def _holders(self, hidden: list[str]) -> list[str]:
        """The infected who only wait out a delay, as the exposed do. They infect nobody, and so have no say in R0."""
        infected = list(self.model.infected)
        nobody, found = dict.fromkeys([*infected, *self._empty_without(infected, hidden)], ZERO), []
        for name in infected:
            terms = multiplied_out(self.equations[name])
            is_drained = any(
                x < 0 and any(is_hidden(factor.name) for factor in above) for (above, _), x in terms.items()
            )
            others = [self.equations[other] for other in nobody if other != name]
            effects = put_in(directional_derivatives(others, {name: ONE}), nobody)
            found += [name] if is_drained and all(effect is ZERO for effect in effects) else []
        return found

    def _new_among(self, name: str) -> Expr | None:
        """The terms of what flows into a delay that are new infections, but for a constant factor."""
        cores = {self._core(term) for x in self.infections.values() for term in multiplied_out(x)}
        terms: Sum = {term: x for term, x in multiplied_out(self.inflows[name]).items() if self._core(term) in cores}
        return expression(terms) if terms else None

    def _core(self, term: tuple[tuple[Expr, ...], ...]) -> tuple[tuple[Expr, ...], ...]:
        return tuple(tuple(x for x in factors if not x.names.isdisjoint(self.equations)) for factors in term)


def _with_whole_terms_delayed(roots: list[Expr], states: Mapping[str, Expr]) -> list[Expr]:
    """S(t - d)*I(t - d) as (S*I)(t - d), since it is the product that is under way."""
    new: dict[Expr, Expr] = {}
    # Of each node that has states only within lags of one delay: that delay, and the node without them.
    lagged: dict[Expr, tuple[Expr, Expr]] = {}
    for node in walk(roots):
        new[node] = apply(node.op, *(new[x] for x in node.args)) if node.args else node
        moving = [x for x in node.args if not x.names.isdisjoint(states)]
        if node.op == "lag":
            lagged[node] = node.args[1], new[node.args[0]]
        elif moving and all(x in lagged for x in moving) and len({lagged[x][0] for x in moving}) == 1:
            delay = lagged[moving[0]][0]
            lagged[node] = delay, apply(node.op, *(lagged[x][1] if x in moving else new[x] for x in node.args))
            is_scaled = len(moving) == 1 and (node.op == "mul" or (node.op == "div" and node.args[0] is moving[0]))
            if not (is_scaled or node.op in ("add", "sub", "neg", "take", "sum_by", "contract")):
                new[node] = apply("lag", lagged[node][1], delay, TIME)
    return [new[root] for root in roots]


def _integral(past: Expr, delay: Expr) -> Expr:
    """Over the first `delay` of the run."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES if TIME.name in past.names else 1)
    values = (put_in([past], {TIME.name: delay * ((1 + node) / 2)})[0] for node in nodes.tolist())
    return delay * total(weight / 2 * value for weight, value in zip(weights.tolist(), values, strict=True))
