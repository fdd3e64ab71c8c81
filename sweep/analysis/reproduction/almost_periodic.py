"""R0 where waves, such as a season and a dose every 91.3 days, never come back together.

In the long run they then meet in every combination of phases, so the mean of a product of their functions is the
product of the means. With one infected compartment R0 is the mean of F over the mean of V (Wang and Zhao 2013).
With more it is no function of means, and is NaN.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator, Mapping

import numpy as np

from scenarios.language.expr import ONE, TIME, ZERO, Expr, apply, names_in, put_in, symbol, total, walk
from scenarios.language.functions import truth
from sweep.analysis.equilibria.disease_free import DiseaseFree, without_disease
from sweep.analysis.reproduction.periodic import Periodic
from sweep.analysis.structure.waves import MOST_CYCLES, Wave, common_period

NO_COMMON_PERIOD = (
    f"the periods of the rates and doses do not come back together within {MOST_CYCLES:,} cycles, and their effects "
    "cannot be averaged apart. Choose periods in simpler ratios, such as whole days or weeks"
)
_MOST_TERMS = 64  # multiplying out can double them at each factor
_CONSTANT = -1  # in place of a group

Groups = tuple[tuple[int, ...], ...]  # of waves that share a period, the one that moves the uninfected first
Term = dict[int, Expr]  # a product, with a factor for each group


class AlmostPeriodic(Periodic):
    """The periodic R0 at points that have a period, and that of the means at the others."""

    def __init__(self, free: DiseaseFree) -> None:
        super().__init__(free, forcing := free.dynamics.forcing)
        self._pairs = list(itertools.combinations(range(len(forcing.waves)), 2))
        shared = [common_period([forcing.waves[i], forcing.waves[j]]) > 0 for i, j in self._pairs]
        self._marks = self.dynamics.formulas([self.period > 0, *(wave.is_still for wave in forcing.waves), *shared])
        idle = without_disease(self.dynamics, {}, forcing.rates)
        driving = names_in(idle.values()) | forcing.dose_times
        self._driving = [place for place, wave in enumerate(forcing.waves) if wave.time.name in driving]
        self._means: dict[Groups, _Means | None] = {}

    def _parts(self, points: np.ndarray) -> Iterator[tuple[Periodic | _Means | None, np.ndarray]]:
        """The points in classes, each with what gives its R0: this for those with a period, or None if nothing does."""
        marks = self._marks(points) == 1
        marks[1:, marks[0]] = False
        kinds, places = np.unique(marks, axis=1, return_inverse=True)
        for count, kind in enumerate(kinds.T):
            yield self if kind[0] else self._means_for(kind[1:]), np.flatnonzero(places.ravel() == count)

    def _means_for(self, marks: np.ndarray) -> _Means | None:
        from scipy.sparse.csgraph import connected_components

        is_still, is_shared = np.split(marks, [len(self.forcing.waves)])
        links = np.zeros((len(is_still), len(is_still)), bool)
        links[tuple(np.transpose(self._pairs))] = is_shared
        links[is_still], links[:, is_still] = False, False
        labels = connected_components(links, directed=False)[1]
        leaders = {labels[place] for place in self._driving if not is_still[place]} or {labels[0]}
        if len(self.F) > 1 or len(leaders) > 1:
            return None
        labels[is_still] = first = leaders.pop()
        groups = tuple(tuple(np.flatnonzero(labels == label).tolist()) for label in dict.fromkeys([first, *labels]))
        if groups not in self._means:
            self._means[groups] = _Means.of(self.free, groups) if len(groups) > 1 else None
        return self._means[groups]

    def is_unknown(self, points: np.ndarray) -> np.ndarray:
        unknown = np.zeros(points.shape[1], bool)
        for part, places in self._parts(points):
            unknown[places] = part is None or (isinstance(part, _Means) and ~part.has_periods(points[:, places]))
        return unknown

    def radius(self, points: np.ndarray, guess: np.ndarray) -> np.ndarray:
        radius = np.full(len(guess), np.nan)
        for part, places in self._parts(points):
            some = points[:, places]
            if part is self:
                radius[places] = super().radius(some, guess[places])
            elif isinstance(part, _Means):
                states, (new, moves) = part(some)
                is_valid = self.is_valid(some, states, guess[places]) & (moves > 0)
                radius[places] = np.where(is_valid, new / np.where(is_valid, moves, 1), np.nan)
        return radius

    def at_one_point(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        [(part, _)] = self._parts(point)
        if not isinstance(part, _Means):
            return super().at_one_point(point)
        states, (new, moves) = part(point)
        return states, new - moves + 0j


class _Means:
    """One run through a period of the first group, in which every other group goes through one of its own."""

    @classmethod
    def of(cls, free: DiseaseFree, groups: Groups) -> _Means | None:
        """None if F or V is no sum of products with a factor for each group."""
        forcing = free.dynamics.forcing
        waves = [tuple(forcing.waves[place] for place in group) for group in groups]
        first = Periodic(free, dataclasses.replace(forcing, waves=waves[0]))
        owners = {wave.time.name: count for count, group in enumerate(waves) for wave in group}
        owners |= dict.fromkeys([TIME.name, *first.cycling], 0)
        new, moves = (_separated(matrix[0][0], owners) for matrix in (first.F, first.V))
        return None if new is None or moves is None else cls(first, waves, new, moves)

    def __init__(self, first: Periodic, waves: list[tuple[Wave, ...]], new: list[Term], moves: list[Term]) -> None:
        dynamics, periods = first.dynamics, [common_period(group) for group in waves]
        self.first, self._periods = first, dynamics.formulas(periods, repeats=0)
        factors = {factor: None for term in (*new, *moves) for group, factor in term.items() if group != _CONSTANT}
        means = {factor: symbol(f"@mean {count}") for count, factor in enumerate(factors)}
        stretched = {
            wave.time.name: TIME * (period / periods[0])
            for period, group in zip(periods[1:], waves[1:], strict=True)
            for wave in group
        }
        rates = {mean.name: put_in([factor], stretched)[0] / periods[0] for factor, mean in means.items()}
        spared = symbol(f"@z {dynamics.infected[0]}")  # the share of the infected that the doses of a period leave
        self._period_map = first.period_map({**first.cycling, **rates, spared.name: ZERO}, relative=list(rates))
        mean_new, mean_moves = (total(_product_of_means(term, means) for term in terms) for terms in (new, moves))
        removal = -apply("log", spared) / periods[0]
        inputs = [*first.free.state, *rates, spared.name]
        self._combined = dynamics.formulas([mean_new, mean_moves + removal], inputs, repeats=0)
        self._starts = np.append(np.zeros(len(rates)), 1)[:, None]

    def has_periods(self, points: np.ndarray) -> np.ndarray:
        return np.asarray((self._periods(points) > 0).all(axis=0))

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The disease-free state at t = 0, and the means of F and V."""
        states, means = (np.full((rows, points.shape[1]), np.nan) for rows in (len(self.first.free.state), 2))
        usable = self.has_periods(points)
        some = points[:, usable]
        states[:, usable] = self.first.states(some)
        ends = self._period_map(some, np.vstack([states[:, usable], np.repeat(self._starts, some.shape[1], axis=1)]))
        means[:, usable] = self._combined(some, states[:, usable], ends[-len(self._starts) :])
        return states, means


def _product_of_means(term: Term, means: Mapping[Expr, Expr]) -> Expr:
    product = ONE
    for group, factor in term.items():
        product = product * (factor if group == _CONSTANT else means[factor])
    return product


def _separated(root: Expr, owners: Mapping[str, int]) -> list[Term] | None:
    """The expression as a sum of products, if it is one. `owners` has the group of each name that moves."""

    def groups_of(node: Expr) -> set[int]:
        return {owners[name] for name in node.names if name in owners}

    sums: dict[Expr, list[Term]] = {}
    for node in walk([root], lambda node: len(groups_of(node)) <= 1):
        if len(groups := groups_of(node)) <= 1:
            sums[node] = [{min(groups, default=_CONSTANT): node}]
            continue
        first, last = sums[node.args[0]], sums[node.args[-1]]
        if node.op in ("add", "sub", "neg"):
            signed = last if node.op == "add" else _times(last, [{_CONSTANT: -ONE}])
            sums[node] = signed if node.op == "neg" else first + signed
        elif node.op == "mul":
            sums[node] = _times(first, last)
        elif node.op == "div" and len(last) == 1:
            sums[node] = _times(first, [{group: 1 / factor for group, factor in last[0].items()}])
        elif node.op == "where" and len(deciding := groups_of(node.args[0])) <= 1:
            group, holds = min(deciding, default=_CONSTANT), truth(node.args[0])
            sums[node] = _times([{group: holds}], sums[node.args[1]]) + _times([{group: 1 - holds}], last)
        else:
            return None
        if len(sums[node]) > _MOST_TERMS:
            return None
    return sums[root]


def _times(left: list[Term], right: list[Term]) -> list[Term]:
    return [{group: a.get(group, ONE) * b.get(group, ONE) for group in a | b} for a in left for b in right]
