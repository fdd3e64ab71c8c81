"""The disease-free state of a looped model: as it is stated, and the rest by Newton's method on sparse matrices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from scenarios.language.algebra import magnitudes
from scenarios.language.array_numerics import with_rows
from scenarios.language.arrays import Sizes, values_of
from scenarios.language.expr import ZERO, Expr, names_in, put_in, substitute, symbol
from scenarios.language.sparse_derivatives import Jacobian
from scenarios.scenario import Scenario
from sweep.analysis.sparse.generations import Values

_RESIDUAL = 1e-9  # of the terms in a rate: enough for a stated value that was typed to ten digits
_SINGULAR = 1e-11  # a pivot, as a share of its row
_ABOVE = 1e4  # times the population. From above, Newton reaches a carrying capacity rather than 0.
_MOST_STEPS, _CONVERGED = 60, 1e-13


@dataclass(frozen=True)
class Solved:
    """The unknown arrays at one point. Each equation is a sum of rates and of gaps from the starting values."""

    values: Values  # with the parameters
    is_open: bool = False  # the equations and the totals leave some of them undecided
    factors: Any = None  # of the Jacobian of the equations
    equations: Any = None


class SparseDiseaseFree:
    """`state` has an expression for each compartment that matters. Those in `unknown` still have their own name."""

    def __init__(self, scenario: Scenario) -> None:
        model, at_start = scenario.model, scenario.events.at_start
        self.sizes, self.initial = Sizes(scenario.sizes), scenario.initial
        self.all_rates, self.new_infections = at_start(model.equations), at_start(model.new_infections)
        self.rates = dict(self.all_rates)
        while unread := self.rates.keys() - names_in([*self.rates.values(), *self.new_infections.values()]):
            self.rates = {name: rate for name, rate in self.rates.items() if name not in unread}
        self.infected = [name for name in self.rates if name in model.infected]
        known = at_start(model.disease_free) | dict.fromkeys(model.infected, ZERO)
        known |= self._empty(known) if model.disease_free else {}
        self._everything = {name: known.get(name, symbol(name)) for name in self.all_rates}
        self.state = {name: self._everything[name] for name in self.rates}
        self.unknown = [name for name, value in self.state.items() if name in value.names]
        self._idle = {
            name: value for name, value in self._everything.items() if name not in self.rates and name in value.names
        }
        self._flows = substitute(self.rates, self.state)

    def _empty(self, known: Mapping[str, Expr]) -> dict[str, Expr]:
        """Beside S = "N", an R that starts empty and that nobody enters without disease needs no line of its own."""
        empty = {name: ZERO for name in self.rates if name not in known and self.initial[name] is ZERO}
        while True:
            rates = substitute({name: self.rates[name] for name in empty}, {**known, **empty})
            if all(rate is ZERO for rate in rates.values()):
                return empty
            empty = {name: ZERO for name, rate in rates.items() if rate is ZERO}

    def stacked(self, exprs: Mapping[str, Expr], values: Values) -> np.ndarray:
        """Expressions for some compartments, one below the other."""
        found = values_of(exprs.values(), values)
        return np.hstack([[], *(with_rows(found[x], self.sizes.named[name])[:, 0] for name, x in exprs.items())])

    def split(self, names: Sequence[str], stacked: np.ndarray) -> dict[str, np.ndarray]:
        ends = np.cumsum([self.sizes.named[name] for name in names], dtype=int)
        return dict(zip(names, np.split(stacked[:, None], ends), strict=False))

    def jacobian(self, exprs: Mapping[str, Expr], names: Sequence[str]) -> Jacobian:
        return Jacobian(list(exprs.values()), [self.sizes.named[name] for name in exprs], names, self.sizes)

    @cached_property
    def _checks(self) -> tuple[dict[str, Expr], dict[str, Expr]]:
        """The rates that are not 0 by their form, and the sizes of their terms."""
        flows = {name: rate for name, rate in self._flows.items() if rate is not ZERO}
        terms = put_in(magnitudes([self.rates[name] for name in flows]), self.state)
        return flows, dict(zip(flows, terms, strict=True))

    def imbalances(self, values: Values) -> dict[str, np.ndarray]:
        """The rate of each entry that would not stay as it is, and 0 for the others."""
        rates, terms = (self.stacked(each, values) for each in self._checks)
        noise = _RESIDUAL * (terms + 1e-4 * terms.max(initial=0))  # a sum over places hides its own terms
        return self.split(list(self._checks[0]), np.where(np.abs(rates) <= noise, 0, rates))

    @cached_property
    def _residuals(self) -> dict[tuple[str, str], Expr]:
        """The rates of the unknown arrays, and then how far every compartment is from its start."""
        gaps = {
            name: put_in([x], dict.fromkeys(self._idle, ZERO))[0] - self.initial[name]
            for name, x in self._everything.items()
        }
        return {("rate", name): self._flows[name] for name in self.unknown} | {
            ("gap", name): x for name, x in gaps.items()
        }

    def residual_jacobian(self, names: Sequence[str]) -> Jacobian:
        rows = [self.sizes.named[name] for _, name in self._residuals]
        return Jacobian(list(self._residuals.values()), rows, names, self.sizes)

    @cached_property
    def _by_unknowns(self) -> Jacobian:
        return self.residual_jacobian(self.unknown)

    def is_unknown(self, values: Values) -> np.ndarray:
        """For each entry of the unknown arrays, whether [disease_free] leaves it out."""
        unknown = {name: self.state[name] for name in self.unknown}
        return np.isnan(self.stacked(unknown, {**values, **dict.fromkeys(unknown, np.nan)}))

    def solve(self, values: Values) -> Solved:
        if not self.unknown:
            return Solved(values)
        is_unknown = self.is_unknown(values)
        count, everyone = len(is_unknown), self.stacked(self.initial, values)
        start = np.full(count, _ABOVE * np.abs(everyone).max())
        equations = sparse.eye_array(count, count + len(everyone), format="csr")[is_unknown]
        solved = self._newton(values, start, is_unknown, equations)
        return (
            self._newton(values, start, is_unknown, self._with_totals(values, is_unknown)) if solved.is_open else solved
        )

    def _newton(self, values: Values, x: np.ndarray, is_unknown: np.ndarray, equations: Any) -> Solved:
        x, factors, before = x.copy(), None, None
        for _ in range(_MOST_STEPS):
            at = {**values, **self.split(self.unknown, x)}
            matrix = (equations @ self._by_unknowns(at))[:, is_unknown].tocsc()
            if before is None or (matrix != before).nnz:
                factors, before = _factorised(matrix), matrix
            if factors is None:
                return Solved({**values, **self.split(self.unknown, x * np.nan)}, np.isfinite(matrix.data).all())
            found = values_of(self._residuals.values(), at)
            residuals = np.hstack(
                [with_rows(found[x], self.sizes.named[name])[:, 0] for (_, name), x in self._residuals.items()]
            )
            x[is_unknown] -= (move := factors.solve(equations @ residuals))
            if np.abs(move).max() <= _CONVERGED * np.abs(x[is_unknown]).max():
                x[np.abs(x) <= _CONVERGED * np.abs(x[is_unknown]).max()] = 0
                return Solved({**values, **self.split(self.unknown, x)}, False, factors, equations)
        return Solved({**values, **self.split(self.unknown, x * np.nan)})

    def _with_totals(self, values: Values, is_unknown: np.ndarray) -> Any:
        """The equations, with one rate in each closed population replaced by the total that it keeps."""
        names, count = list(self.all_rates), len(is_unknown)
        places = self.split(names, np.arange(sum(self.sizes.named[name] for name in names)))
        owners = self._populations(values, places)
        own = owners[np.concatenate([places[name][:, 0] for name in self.unknown])]
        totals, firsts = np.unique(np.where(is_unknown, own, -1), return_index=True)
        totals, firsts = totals[totals >= 0], firsts[totals >= 0]
        members = np.flatnonzero(np.isin(owners, totals))
        rates = np.setdiff1d(np.arange(count), firsts)
        rows = np.concatenate([rates, firsts[np.searchsorted(totals, owners[members])]])
        entries = np.ones(len(rows)), (rows, np.concatenate([rates, count + members]))
        return sparse.csr_array(entries, (count, count + len(owners)))[is_unknown]

    def _populations(self, values: Values, places: Mapping[str, np.ndarray]) -> np.ndarray:
        """A number for each entry that it shares with those of its closed population, or -1 if it is in none.

        People move between the same entry of arrays of one shape, and wherever one compartment feeds another without
        disease. Whether the total of such a set is kept is tried at a random state.
        """
        names, size = list(places), sum(map(len, places.values()))
        state = self.split(
            names, np.random.default_rng(0).uniform(0.5, 1, size) * self.stacked(self.initial, values).max()
        )
        gains = {name: rate - self.new_infections.get(name, ZERO) for name, rate in self.all_rates.items()}
        feeds = self.jacobian(gains, names)({**values, **state, **dict.fromkeys(self.infected, 0.0)})
        rates = self.stacked(self.all_rates, {**values, **state})
        first_of_size = {len(own): own for own in reversed(list(places.values()))}
        alike = np.concatenate([first_of_size[len(own)][:, 0] for own in places.values()])
        links = sparse.csr_array((np.ones(size), (np.arange(size), alike)), (size, size))
        scale = np.abs(feeds.data).max(initial=0)
        owners = np.full(size, -1)
        for count, graph in enumerate([links + (feeds > _RESIDUAL * scale), feeds > _RESIDUAL * scale]):
            parts = connected_components(graph, directed=False)[1]
            is_kept = np.abs(np.bincount(parts, rates)) <= 1e-3 * _RESIDUAL * np.bincount(parts, np.abs(rates))
            is_idle = np.concatenate([np.full(len(own), name in self._idle) for name, own in places.items()])
            is_kept &= np.bincount(parts, is_idle) == 0
            owners = np.where(is_kept[parts], count * size + parts, owners)
        return owners


def _factorised(matrix: Any) -> Any:
    """None if it is singular."""
    scales = abs(matrix).max(axis=1).toarray().ravel()
    if not (np.isfinite(scales) & (scales > 0)).all():
        return None
    try:
        factors = splu(matrix)
    except RuntimeError:
        return None
    return factors if (np.abs(factors.U.diagonal())[factors.perm_r] > _SINGULAR * scales).all() else None
