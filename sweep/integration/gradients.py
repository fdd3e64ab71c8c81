"""The derivatives of a scenario's summaries and trajectories with respect to its parameters.

They have a run of their own, so that asking for them changes no other result, and a failure spoils nothing else.
"""

import dataclasses
from collections.abc import Mapping
from itertools import starmap

import numpy as np

from kernels.sensitivities.forward import Sensitivities
from kernels.sensitivities.peaks import peak_key
from kernels.system import Solution, System
from scenarios.errors import SweepError
from scenarios.language.arrays import as_column, evaluated
from scenarios.language.expr import ONE, Expr, apply, dependents, symbol, where
from scenarios.language.operations import EXTREMES
from scenarios.model.events import Timeline
from scenarios.scenario import Scenario
from scenarios.scenario.grid import Points
from scenarios.scenario.outputs import GRADIENT
from scenarios.scenario.summaries import SUMMARIES
from sweep.integration import misfit, summaries
from sweep.integration.solver import Solver
from sweep.solve.plan import SolverPlan
from sweep.solve.verify import solve_verified
from sweep.store.flags import Status

_DIFFERENCE = 1e-5  # of the predictions, for the slope of the loss, which is a closed form of them


class GradientSolver(Solver):
    def __init__(self, scenario: Scenario, backend: str = "cpu", is_looped: bool | None = None) -> None:
        super().__init__(scenario, backend, is_looped=is_looped)
        self.time = dataclasses.replace(self.time, precision="float64")

    def _extended(self, system: System, line: Timeline, followed: tuple[str, ...]) -> System:
        scenario, outputs = self.integrated, self.integrated.outputs
        moving = dependents([*system.peaks.values(), *system.rates.values()], system.rates)
        if any(node.op in EXTREMES for node in moving):
            raise SweepError(
                f"{scenario.source}: outputs.gradients: in a model this large, there are none through a min or max "
                "over a group. Write a smooth one with sum, or use fewer labels."
            )
        originals = scenario.events.originals
        self._sizes = [originals.get(name) or size_of(symbol(name)) for name in outputs.gradients.values()]
        # A parameter that follows a formula is moved by a factor on that, which is a seed of its own size.
        seeds = {
            scenario.lever(name): ONE if name in originals else size
            for name, size in zip(outputs.gradients.values(), self._sizes, strict=True)
        }
        timed = [key for row, key in starmap(summaries.row_of, outputs.summaries.values()) if row == "peak_time"]
        jumping = set(line.events) - set(line.continuous)
        self.sensitivities = Sensitivities(system, seeds, set(system.events) - jumping, timed)
        return self.sensitivities.system

    def gradients(self, points: Points, plan: SolverPlan, primal: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """By point, entry, parameter and time, as far as a result has those. `primal` has the results themselves."""
        found = solve_verified(self.problem, points, plan, is_step_fixed=self.time.step is not None)
        values = {name: as_column(x) for name, x in self.integrated.fixed.items()}
        values |= zip(self.integrated.grid.values, points.as_array(), strict=True)
        sizes = np.transpose([np.broadcast_to(evaluated(x, values)[0], points.count) for x in self._sizes])
        is_sound = np.isin(found.status, (Status.OK, Status.NEGATIVE)) & (primal["status"] == Status.OK)
        results = {}
        for name, slopes in self._scaled(found.solution).items():
            ends = (..., *[None] * (slopes.ndim - 3))
            with np.errstate(all="ignore"):
                slopes = slopes / sizes[:, None][ends] + 0.0
            has_value = is_sound[:, None, None][ends] & np.isfinite(slopes)
            if name in primal:  # a first time that has not come has no derivative
                has_value &= ~np.isnan(primal[name].reshape(points.count, -1, 1, *slopes.shape[3:]))
            results[GRADIENT + name] = np.where(has_value, slopes, np.nan)
        return results

    def _scaled(self, solution: Solution) -> dict[str, np.ndarray]:
        scenario, own = self.integrated, self.sensitivities
        saved, size = np.searchsorted(self.problem.stops, self.saved), scenario.scope.size
        recorded = (name for name in scenario.outputs.trajectories if name in own.primal.series)
        found = {name: own.series(solution, name, size(name))[..., saved] for name in recorded}
        for name, (_, quantity) in scenario.outputs.increases.items():
            slopes = own.series(solution, self.increases.series[name], size(quantity))
            found[name] = self.increases.of(name, slopes, self.problem.stops)
        for name, (kind, quantity) in scenario.outputs.summaries.items():
            row, key = summaries.row_of(kind, quantity)
            slopes = own.final(solution, key if row == "final" else peak_key(key, row == "peak_time"), size(quantity))
            found[name] = -slopes if SUMMARIES[kind].is_of_negative else slopes
        return found | ({"misfit": self._of_the_misfit(solution)} if scenario.observations else {})

    def _of_the_misfit(self, solution: Solution) -> np.ndarray:
        scenario, stops, observations = self.integrated, self.problem.stops, self.integrated.observations
        assert observations
        tangents = {name: self.sensitivities.series(solution, name, 1)[:, 0] for name in misfit.series_needed(scenario)}
        predicted, slopes = self.predictions(solution), []
        for place in range(self.sensitivities.count):
            moves = misfit.predictions(scenario, {name: x[:, place] for name, x in tangents.items()}, stops)
            with np.errstate(all="ignore"):
                shares = np.hstack([np.where(x == 0, 0, np.abs(moves[name] / x)) for name, x in predicted.items()])
                step = _DIFFERENCE / np.maximum(shares.max(axis=1), _DIFFERENCE)
                up, down = (
                    misfit.loss(observations, {name: x + by[:, None] * moves[name] for name, x in predicted.items()})
                    for by in (step, -step)
                )
            slopes.append((up - down) / (2 * step))
        return np.transpose(slopes)[:, None]


def size_of(parameter: Expr) -> Expr:
    return where(apply("eq", parameter, 0), 1, abs(parameter))
