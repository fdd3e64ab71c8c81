"""Constrained optimisation of a policy: a global search, a polish, and a check at a tighter tolerance."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sweep.inference import evolution
from sweep.inference.box import Box
from sweep.inference.policies import Judge, Judged
from sweep.numerics.differences import finite_differences

_SEARCH_DRAWS = 128  # enough to rank policies. The polish and the check use them all.
_POPULATION_EACH, _GENERATIONS, _MORE_GENERATIONS = 32, 15, 5  # for each free parameter, at the least, and for each
_DIFFERENCE, _BESIDE = 1e-5, 1e-6  # of a range
_REACHES = np.geomspace(1e-2, 1e-7, 11)  # of a range
_RANDOM_REACHES = np.geomspace(0.2, 2e-3, 5)  # nearer than that, the noise of the runs decides
_ISLANDS = 3  # each costs a polish of its own
_RESTARTS = 4  # of SLSQP, whose estimate of curvature is spoilt by a start far from the requirements
_CLEAR = 1e-3  # a margin that is wide enough to start a polish from
_MISSES, _FLAGGED = 4, 100  # the costs from which a policy misses a requirement, and has no answer
_LEVEL = 1e-3  # a slope that is as good as none, for an objective that varies by about 1 across the ranges
_GAIN, _MOST_POLISHES = 1e-6, 8  # the fall of the cost that makes one more polish worth while, and how many are tried
_ITERATIONS_EACH = 10  # of one polish, for each free parameter
_FEW = 3  # free parameters
_LEVELS = 12  # of each objective, along a trade-off


@dataclass(frozen=True)
class Goal:
    """One objective to lower, and a ceiling on the other."""

    which: int = 0
    ceiling: float | None = None


class Search:
    """`judge` serves the search and the polish, and `strict` has the last word. `spare` is the margin to keep."""

    def __init__(self, judge: Judge, strict: Judge, box: Box, spare: float, seed: int) -> None:
        self.judge, self.strict, self.box, self.spare, self.seed = judge, strict, box, spare, seed
        self.converged = True
        self.quick, self.seen = judge.trusting(_SEARCH_DRAWS), list[tuple[np.ndarray, Judged]]()
        objectives = self._tried(box.spread(128)).objectives
        finite = [row[np.isfinite(row)] if np.isfinite(row).any() else np.zeros(1) for row in objectives]
        self.centres = np.array([np.median(row) for row in finite])
        self.sizes = np.array([np.ptp(np.quantile(row, [0.1, 0.9])) or np.ptp(row) or 1 for row in finite])

    def _tried(self, policies: np.ndarray) -> Judged:
        self.seen.append((policies, self.quick(policies)))
        return self.seen[-1][1]

    def _terms(self, judged: Judged, goal: Goal) -> np.ndarray:
        """The objective and then the margins, all of size 1 or so."""
        scaled = (judged.objectives - self.centres[:, None]) / self.sizes[:, None]
        other = 1 - goal.which
        room = [] if goal.ceiling is None else [(goal.ceiling - judged.objectives[other]) / self.sizes[other]]
        return np.vstack([scaled[goal.which], judged.margins, *room])

    def _costs(self, judged: Judged, goal: Goal, spare: float = 0) -> np.ndarray:
        """Any feasible policy comes before any other, and those that miss are ranked by how far."""
        objective, *margins = terms = self._terms(judged, goal)
        is_feasible = judged.is_feasible & (terms[1:] >= spare).all(axis=0)
        misses = np.sum([np.maximum(spare - margin, 0) for margin in margins], axis=0) + 0 * objective
        return np.nan_to_num(np.where(is_feasible, 2 + np.arctan(objective), _MISSES + np.log1p(misses)), nan=_FLAGGED)

    def best(self, goal: Goal) -> np.ndarray:
        size = len(self.box.low)
        generations = _GENERATIONS + _MORE_GENERATIONS * size
        evolution.differential_evolution(
            lambda x: self._costs(self._tried(x), goal), self.box, self.seed, _POPULATION_EACH * size, generations
        )
        found = self.best_seen(goal)
        rivals = np.column_stack([found, *(self._from(start, goal, False) for start in self._islands(found, goal))])
        found = rivals[:, self._costs(self.strict(rivals), goal).argmin()] if rivals.shape[1] > 1 else found
        return self._confirmed(found, goal)

    def _confirmed(self, policy: np.ndarray, goal: Goal) -> np.ndarray:
        """Polished again while it gains and its gradient shows a way down. If it still does, it has not converged."""
        [cost] = self._costs(self.strict(policy[:, None]), goal)
        if cost >= _MISSES or self.judge.is_random:
            return policy
        for _ in range(_MOST_POLISHES):
            if self._is_stationary(policy, goal):
                return policy
            again = self._from(policy, goal, True)
            [new_cost] = self._costs(self.strict(again[:, None]), goal)
            if not new_cost < cost - _GAIN:
                # At a corner the gradient says nothing. In a few dimensions the population has covered every way down.
                self.converged &= len(policy) <= _FEW
                return policy
            policy, cost = again, new_cost
        self.converged = False
        return policy

    def _is_stationary(self, policy: np.ndarray, goal: Goal) -> bool:
        """The Karush-Kuhn-Tucker condition: the limits that it touches account for the objective's whole slope."""
        from scipy.optimize import nnls

        box = self.box.suited_to(policy)
        unit = box.unit_of(policy)
        terms = _WithJacobian(lambda unit: self._terms(self.judge(box.values(unit)), goal))
        (gradient, *jacobian), axes = terms.jacobian(unit), np.eye(len(unit))
        touched = [slope for slope, margin in zip(jacobian, terms(unit)[1:], strict=True) if margin < _CLEAR]
        normals = [np.zeros(len(unit)), *touched, *axes[unit < _BESIDE], *-axes[unit > 1 - _BESIDE]]
        return bool(nnls(np.transpose(normals), gradient)[1] <= _LEVEL * max(math.hypot(*gradient), 1))

    def _islands(self, best: np.ndarray, goal: Goal) -> np.ndarray:
        """Cheaper policies that miss by less than all their neighbours. Evolution leaves those for any feasible one."""
        policies, judged = self.seen[0]
        units, costs = self.box.unit_of(policies.T), self._costs(judged, goal)
        neighbours = np.linalg.norm(units[:, None] - units, axis=2).argsort(axis=1)[:, 1 : 5 + 2 * len(best)]
        is_cheaper = judged.objectives[goal.which] < self.quick(best[:, None]).objectives[goal.which]
        places = np.flatnonzero(is_cheaper & (costs < costs[neighbours].min(axis=1)) & (costs < _FLAGGED))
        return np.asarray(policies.T[places[costs[places].argsort()[:_ISLANDS]]])

    def best_seen(self, goal: Goal) -> np.ndarray:
        """The best so far, polished."""
        costs = np.concatenate([self._costs(judged, goal) for _, judged in self.seen])
        start = np.hstack([policies for policies, _ in self.seen])[:, costs.argmin()]
        return start if costs.min() >= _FLAGGED else self._from(start, goal, costs.min() < _MISSES)

    def _from(self, start: np.ndarray, goal: Goal, is_feasible: bool) -> np.ndarray:
        """A tiny value in a range from 0 may be a lever that does not pay, or a rate that lives by decades."""
        plain = self._within(self.box, start, goal, is_feasible)
        if not self.box.small_in(start).any():
            return plain
        by_decades = self._within(self.box.suited_to(start), start, goal, is_feasible)
        judged = self.strict(np.column_stack([plain, by_decades]))
        costs = self._costs(judged, goal)
        is_tie = costs.max() < _MISSES and math.isclose(*judged.objectives[goal.which], rel_tol=_BESIDE)
        return plain if is_tie or costs[0] <= costs[1] else by_decades

    def _within(self, box: Box, start: np.ndarray, goal: Goal, is_feasible: bool) -> np.ndarray:
        first = box.unit_of(start)
        if self.judge.is_random:
            return box.values(self._closed_in(box, first, goal, _RANDOM_REACHES)[:, None])[:, 0]
        terms = _WithJacobian(lambda unit: self._terms(self.judge(box.values(unit)), goal))
        if is_feasible and (terms.jacobian(first)[1:] == 0).all(axis=1).any():
            first = self._closed_in(box, first, goal, _REACHES)
        polished = _polished(terms, first, 2 * self.spare) if is_feasible else None
        if polished is None or (terms(polished)[1:] < 0).any():  # perhaps only a sliver is feasible
            nearest = _least_miss(terms, first)
            is_feasible = bool((terms(nearest)[1:] > 0).all())
            polished = _polished(terms, nearest, 2 * self.spare) if is_feasible else nearest
            first = nearest if is_feasible else first
        # The polish ends on a limit, and may be a hair past it. The way back to a feasible policy is tried too.
        shares = np.append(0, np.geomspace(1e-7, 1, 8))
        units = np.column_stack(
            [_snapped(polished), polished[:, None] + shares * (first - polished)[:, None], _snapped(first)]
        )
        candidates = np.where(units == 0, self.box.low[:, None], box.values(units))
        judged = self.strict(candidates)
        is_clear = self._costs(judged, goal, self.spare).min() < _MISSES
        return candidates[:, self._costs(judged, goal, self.spare * is_clear).argmin()]

    def _closed_in(self, box: Box, unit: np.ndarray, goal: Goal, reaches: np.ndarray) -> np.ndarray:
        """By ever smaller batches round the best. A requirement that is only met or not has no slope to follow."""
        random = np.random.default_rng(self.seed)
        for reach in reaches:
            around = (unit[:, None] + reach * random.uniform(-1, 1, (len(unit), _POPULATION_EACH))).clip(0, 1)
            tried = np.column_stack([unit, around])
            unit = tried[:, self._costs(self.judge(box.values(tried)), goal).argmin()]
        return unit

    def trade_off(self) -> np.ndarray:
        """Policies that no other beats on both objectives, from the best in the first to the best in the second."""
        ends = np.column_stack([self.best(Goal(0)), self.best(Goal(1))])
        judged = self.strict(ends)
        if not judged.is_feasible.all():
            return ends[:, [int(judged.is_feasible.argmax())]]
        # Of the policies that are best in one objective, the best in the other.
        ceilings = judged.objectives.diagonal() + self.sizes * (1e-9 + 4 * self.spare)
        tied = np.column_stack([self.best_seen(Goal(1 - which, ceilings[which])) for which in (0, 1)])
        ends = np.where(self.strict(tied).is_feasible, tied, ends)
        judged, policies = self.strict(ends), [*ends.T]
        for which, (worst, best) in enumerate([judged.objectives[1], judged.objectives[0, ::-1]]):
            ceilings = best + (worst - best) * np.arange(1, _LEVELS) / _LEVELS
            policies += [self.best_seen(Goal(which, ceiling)) for ceiling in ceilings.tolist()]
        judged = self.strict(found := np.transpose(policies))
        front, least = [], np.inf
        for place in np.lexsort(judged.objectives[::-1]):
            if judged.is_feasible[place] and judged.objectives[1, place] < least - 1e-9 * self.sizes[1]:
                front.append(place)
                least = judged.objectives[1, place]
        return found[:, front]


def _snapped(unit: np.ndarray) -> np.ndarray:
    return np.where(np.abs(unit - unit.round()) < 1e-9, unit.round(), unit)


class _WithJacobian:
    """A function of the unit cube whose value and Jacobian at a point take one batch."""

    def __init__(self, batch: Callable[[np.ndarray], np.ndarray]) -> None:
        self._batch, self._known = batch, dict[bytes, tuple[np.ndarray, np.ndarray]]()

    def _both(self, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if (key := unit.tobytes()) not in self._known:
            values, jacobian = finite_differences(
                self._batch, unit.clip(0, 1)[:, None], _DIFFERENCE, _DIFFERENCE, bounds=(0, 1)
            )
            self._known[key] = np.nan_to_num(values[:, 0], nan=1e6), np.nan_to_num(jacobian[..., 0])
        return self._known[key]

    def __call__(self, unit: np.ndarray) -> np.ndarray:
        return self._both(unit)[0]

    def jacobian(self, unit: np.ndarray) -> np.ndarray:
        return self._both(unit)[1]


def _polished(terms: _WithJacobian, start: np.ndarray, spare: float) -> np.ndarray:
    """SLSQP only nears a bound, so what ends beside one is put on it, and the rest is polished again."""
    found = _minimised(terms, start, spare, [(0, 1)] * len(start))
    is_beside = np.abs(found - found.round()) < _BESIDE
    if (found == found.round())[is_beside].all() or is_beside.all():
        return found
    held = np.where(is_beside, found.round(), found)
    again = _minimised(
        terms, held, spare, [(x, x) if is_held else (0, 1) for x, is_held in zip(held, is_beside, strict=True)]
    )
    is_as_good = terms(again)[0] <= terms(found)[0] + _BESIDE and (terms(again)[1:] >= 0).all()
    return again if is_as_good else found


def _minimised(terms: _WithJacobian, start: np.ndarray, spare: float, bounds: list[tuple[float, float]]) -> np.ndarray:
    from scipy.optimize import minimize

    limits = {"type": "ineq", "fun": lambda x: terms(x)[1:] - spare, "jac": lambda x: terms.jacobian(x)[1:]}
    # SLSQP's tolerance is absolute, so an objective that hardly moves here is magnified.
    gain = 1 / np.clip(np.abs(terms.jacobian(start)[0]).max() or 1, 1e-9, 1)
    found = minimize(
        lambda x: gain * (terms(x)[0] - terms(start)[0]),
        start,
        method="SLSQP",
        jac=lambda x: gain * terms.jacobian(x)[0],
        bounds=bounds,
        constraints=[limits] if len(terms(start)) > 1 else [],
        options={"ftol": 1e-10, "maxiter": _ITERATIONS_EACH * max(len(start), 4)},
    )
    return np.asarray(found.x).clip(0, 1)


def _least_miss(terms: _WithJacobian, start: np.ndarray) -> np.ndarray:
    """Where the worst margin is greatest, but for going on once all are met."""
    from scipy.optimize import minimize

    def worst(unit: np.ndarray) -> float:
        return float(terms(unit)[1:].min(initial=_CLEAR))

    # The last unknown is a floor under all the margins, which is pushed up.
    count = len(terms(start)) - 1
    limits = {
        "type": "ineq",
        "fun": lambda x: terms(x[:-1])[1:] - x[-1],
        "jac": lambda x: np.column_stack([terms.jacobian(x[:-1])[1:], -np.ones(count)]),
    }
    for _ in range(_RESTARTS):
        found = minimize(
            lambda x: -x[-1],
            np.append(start, worst(start)),
            method="SLSQP",
            jac=lambda x: -np.eye(len(x))[-1],
            bounds=[*[(0, 1)] * len(start), (None, _CLEAR)],
            constraints=[limits] if count > 0 else [],
            options={"ftol": 1e-10, "maxiter": 25},
        )
        nearer = found.x[:-1].clip(0, 1)
        if worst(nearer) <= worst(start):
            break
        start = nearer
    return start
