"""What policies cost, and by how much they meet or miss their requirements."""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from scenarios.errors import SweepError
from scenarios.language.expr import ONE, ZERO, Expr, larger, names_in, number, smaller, walk, where
from scenarios.language.functions import is_logical
from scenarios.scenario import Draft
from scenarios.scenario.grid import Points
from scenarios.scenario.summaries import summary_named
from sweep.engine.block import Engine
from sweep.engine.laying_out import lay_out
from sweep.inference.batches import in_parallel
from sweep.solve.plan import SolverPlan
from sweep.store.conditions import evaluated

_CERTAIN = 1e3  # the margin of what is simply true, and less that of a flagged scenario
_AT_ONCE = 2**17  # scenarios


@dataclass(frozen=True)
class Judged:
    """Some policies, with a column for each."""

    objectives: np.ndarray  # their means over the draws. NaN where no draw has one.
    margins: np.ndarray  # above 0 where met. A row for each part of a requirement, or with draws one for them all.
    shares: np.ndarray  # of the draws that meet each requirement, and last all of them
    is_feasible: np.ndarray


def comparisons(condition: Expr) -> list[Expr]:
    return [node for node in walk([condition], lambda node: node.op in ("lt", "le", "eq")) if node.op in ("lt", "le")]


def margin_of(condition: Expr, scales: Mapping[Expr, float]) -> Expr:
    """A number that is above 0 where the condition holds, and says how far from changing it is."""
    if condition in scales:
        return (condition.args[1] - condition.args[0]) * (1 / scales[condition])
    if condition in (ZERO, ONE):
        return number(_CERTAIN if condition is ONE else -_CERTAIN)
    if not all(map(is_logical, condition.args)) or condition.op not in ("mul", "sub", "where"):
        return where(condition, 1, -1)
    first, second, *third = (margin_of(part, scales) for part in condition.args)
    if condition.op == "where":
        return larger(first, third[0]) if condition.args[1] is ONE else where(condition.args[0], second, third[0])
    return smaller(first, second) if condition.op == "mul" else -second


def conjuncts(condition: Expr) -> list[Expr]:
    """The sides of each `and`. Apart they have smooth margins, where together they would have a corner."""
    is_and = condition.op == "mul" and all(map(is_logical, condition.args))
    return [part for side in condition.args for part in conjuncts(side)] if is_and else [condition]


def outputs_for(exprs: Sequence[Expr], parameters: Sequence[str]) -> dict[str, Any]:
    """The `[outputs]` that give what the expressions use."""
    names = sorted(names_in(exprs) - set(parameters))
    if solved := [name for name in names if name.startswith("threshold_")]:
        raise SweepError(f"{solved[0]} cannot be used here. Free that parameter, and require R0 < 1.")
    return {
        "trajectories": [],
        "summaries": [name for name in names if summary_named(name)],
        "equilibria": any(name.startswith("endemic_") for name in names),
        "long_run": any(name.startswith(("long_run", "cycle_")) for name in names),
        "sensitivity": [name.removeprefix("sensitivity_") for name in names if name.startswith("sensitivity_")],
    }


class Judge:
    """The draft's sample has typical points, with the free parameters first and then those of the `draws`.

    If it is random, the last row of the draws has the number of each one's run.
    """

    def __init__(
        self,
        draft: Draft,
        objectives: Sequence[Expr],
        requirements: Sequence[Expr],
        draws: np.ndarray,
        probability: float,
        workers: int,
        like: Judge | None = None,
    ) -> None:
        """`like` is a judge of the same question at another tolerance."""
        self.objectives, self.requirements, self.draws = objectives, requirements, draws
        self.probability, self.workers = probability, workers
        self.engine = Engine(draft.checked())
        self.is_random = bool(self.engine.scenario.random)
        if like:
            self.engine.analyse_as(like.engine)
        self.layout = lay_out(self.engine, None)
        self._sides = [node for condition in requirements for node in comparisons(condition)]
        self.scales: Mapping[Expr, float] = like.scales if like else self._scales()
        self._margins = [margin_of(part, self.scales) for each in requirements for part in conjuncts(each)]

    def _scales(self) -> dict[Expr, float]:
        """A miss is measured against the limit, or where that is 0 or varies against the usual size of both sides."""
        probe = self.engine.scenario.grid.probe()
        probe = np.vstack([probe, np.arange(probe.shape[1])]) if self.is_random else probe
        sides = self._values([side for node in self._sides for side in node.args], probe)
        scales = {}
        for node, pair in zip(self._sides, np.abs(sides).reshape(len(self._sides), 2, sides.shape[1]), strict=True):
            usual = pair.max(axis=0)[(pair.max(axis=0) > 0) & (pair.max(axis=0) < 1e299)]
            limit = next((abs(side.value) for side in node.args if not side.names and side.value), None)
            scales[node] = limit or (float(np.median(usual)) if len(usual) else 1.0)
        return scales

    def trusting(self, most_draws: int) -> Judge:
        """A quicker one for searching, with unchecked runs of only some of the draws."""
        quick = copy.copy(self)
        quick.draws = self.draws[:, :: math.ceil(self.draws.shape[1] / most_draws)]
        if self.layout.solver_plan:
            quick.layout = dataclasses.replace(
                self.layout, solver_plan=SolverPlan.of(self.layout.solver_plan).trusting().record
            )
        return quick

    def _values(self, exprs: Sequence[Expr], points: np.ndarray) -> np.ndarray:
        def compute(share: np.ndarray) -> dict[str, np.ndarray]:
            return self.engine.results(self.layout, Points.of(share))[0]

        scenario, solver_plan = self.engine.scenario, self.layout.solver_plan
        work = points.shape[1] * solver_plan["cost"] * self.engine.solver.system.operations if solver_plan else 0
        results = in_parallel(compute, points, work, self.workers)
        results |= {"R0": results[self.layout.r0_name]} if self.layout.r0_name else {}
        results |= dict(zip(scenario.grid.values, points, strict=not self.is_random))
        for name in sorted(names_in(exprs) - results.keys()):
            raise SweepError(f"{scenario.source}: this scenario has no {name}. See what it has with `sweep run`.")
        return evaluated(exprs, {name: results[name].astype(float) for name in names_in(exprs)}, results["status"])

    def at_each_draw(self, exprs: Sequence[Expr], policies: np.ndarray) -> np.ndarray:
        """By expression, policy and draw."""
        count, parts = self.draws.shape[1], []
        for some in np.array_split(policies, math.ceil(policies.shape[1] / max(1, _AT_ONCE // count)), axis=1):
            points = np.vstack([np.repeat(some, count, axis=1), np.tile(self.draws, some.shape[1])])
            parts.append(self._values(exprs, points).reshape(len(exprs), some.shape[1], count))
        return np.concatenate(parts, axis=1)

    def __call__(self, policies: np.ndarray) -> Judged:
        rows = self.at_each_draw([*self.objectives, *self.requirements, *self._margins], policies)
        objectives, verdicts, margins = np.split(rows, np.cumsum([len(self.objectives), len(self.requirements)]))
        # A flagged draw fails, and the mean is of the others.
        is_sound = ~np.isnan(objectives).any(axis=0)
        met = np.concatenate([verdicts == 1, [is_sound & (verdicts == 1).all(axis=0)]])
        margins = np.clip(np.nan_to_num(margins, nan=-_CERTAIN), -_CERTAIN, _CERTAIN)
        needed = math.ceil(self.probability * self.draws.shape[1] - 1e-9)
        if self.draws.shape[1] > 1:
            margins = np.sort(np.where(is_sound, margins.min(axis=0, initial=_CERTAIN), -_CERTAIN))[None, :, -needed]
        with np.errstate(invalid="ignore"):
            means = np.where(is_sound, objectives, 0).sum(axis=2) / is_sound.sum(axis=1)
        return Judged(
            means, margins.reshape(len(margins), policies.shape[1]), met.mean(axis=2), met[-1].sum(axis=1) >= needed
        )
