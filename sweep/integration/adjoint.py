"""The gradients of a few final values or totals with respect to many parameters, by the adjoint.

Its work does not grow with the number of parameters. Each point is run with halved steps until two results agree.
"""

import dataclasses
from collections.abc import Mapping
from functools import cache, cached_property

import numpy as np

from kernels.backends.cpu.taped import Runs, taped_integrator
from kernels.backends.cpu.tile import LANES
from kernels.formulas import Formulas
from kernels.sensitivities.timetable import Moment, Timetable, moments_of, obstacle
from kernels.step import error_floor
from scenarios.language.expr import TIME, dependents, symbol, where
from scenarios.language.operations import JUMPS, KINKS
from scenarios.scenario.grid import Points
from scenarios.scenario.outputs import GRADIENT
from scenarios.scenario.timing import AUTOMATIC, FIXED_FAMILY
from sweep.integration import summaries
from sweep.integration.solver import Solver
from sweep.solve.plan import SUSPECT_ALL, SolverPlan
from sweep.store.flags import Status

_PARAMETERS_EACH = 8  # for each result, from which a sweep backward beats a tangent for each
_FEWEST_STEPS, _MOST_STEPS = 32, 2**13  # past the second the model is stiff, or the run very long
_ALLOWED_GAP = 4  # tolerances. The finer run's error is a fifteenth of the gap.
_TAPE_BYTES = 2**22  # of the points that run together, which the caches can hold
_STEP_COST = 3  # of a step with its way back, in steps of RK4


class AdjointSolver:
    def __init__(self, solver: Solver) -> None:
        scenario, system = solver.integrated, solver.system
        self.scenario, self.end, self.tolerance = scenario, solver.time.end, solver.time.tolerance
        parameters, originals = scenario.outputs.gradients.values(), scenario.events.originals
        levers = [scenario.lever(name) for name in parameters]
        rows = {name: summaries.row_of(*each) for name, each in scenario.outputs.summaries.items()}
        self._are_finals = all(row == "final" for row, _ in rows.values())
        finals = {name: system.finals.get(key, symbol(key)) for name, (_, key) in rows.items()}
        self._held = [name for name in levers if name not in system.swept]
        self.system = dataclasses.replace(
            system,
            series={name: where(self.end <= TIME, value, 0) for name, value in finals.items()},
            swept=(*system.swept, *self._held),
            fixed=tuple(name for name in system.fixed if name not in self._held),
            system_math=False,
        )
        self._fixed, self._runs = scenario.fixed, cache(self._new_runs)
        self._rows = [self.system.swept.index(name) for name in levers]
        # A parameter that follows a formula is moved by a factor on that.
        sizes = [originals.get(name) or abs(symbol(name)) for name in parameters]
        self._is_factor = np.array([name in originals for name in parameters])[:, None]
        floor = error_floor(system.initial.values(), system.sizes)
        self._sizes = Formulas(
            [*sizes, floor], {name: self._fixed[name] for name in self.system.fixed}, self.system.swept, 0
        )

    def plan(self) -> SolverPlan | None:
        """None where forward sensitivities are quicker, or must look after a corner."""
        scenario, system, outputs = self.scenario, self.system, self.scenario.outputs
        assert scenario.time
        if outputs.trajectories or scenario.observations or scenario.time.step or not self._are_finals:
            return None
        if scenario.time.method not in (AUTOMATIC, FIXED_FAMILY) or obstacle(system):
            return None
        parts = [system.rates, system.integrals, system.initial, system.registers, system.series]
        exprs = [x for part in (*parts, *(rule.values for rule in system.rules)) for x in part.values()]
        has_corners = any(node.op in JUMPS | KINKS for node in dependents(exprs, [*system.swept, *system.rates]))
        if has_corners or not 0 < _PARAMETERS_EACH * len(system.series) <= len(self._rows):
            return None
        if not self._moments:
            return None
        steps = self._resolved(scenario.grid.probe(LANES), self.end / _FEWEST_STEPS)[1]
        if not (step := float(np.quantile(steps, 0.1, method="lower"))):
            return None
        cost = 3 * _STEP_COST * self._runs(step, 1).timetable.steps
        return SolverPlan(step, SUSPECT_ALL, cost=cost, is_adjoint=True)

    @cached_property
    def _moments(self) -> list[Moment]:
        return moments_of(self.system, self.scenario.fixed, self.end) or []

    def _new_runs(self, step: float, parts: int) -> Runs:
        timetable = Timetable(self._moments, np.array([self.end]), np.array([0, self.end]), step, parts)
        return taped_integrator(self.system).on(timetable, np.array([self._fixed[name] for name in self.system.fixed]))

    def _resolved(self, points: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
        """The gradients by result, parameter and point, and the step that was found enough, or else 0."""
        count = points.shape[1]
        inputs = np.vstack([points, *(np.full(count, self._fixed[name]) for name in self._held)])
        rows = self._sizes(inputs)
        sizes, floor = np.where((rows[:-1] == 0) & ~self._is_factor, 1, rows[:-1]), rows[-1]
        seeds = np.where(self._is_factor, 1, sizes)
        found, steps = np.full((len(self.system.series), *sizes.shape), np.nan), np.zeros(count)
        waiting, parts = np.arange(count), 1
        while len(waiting) and (runs := self._runs(step, parts)).timetable.steps <= _MOST_STEPS:
            own = slice(None) if len(waiting) == count else waiting
            values, slopes = self._swept_back(runs, inputs[:, own])
            with np.errstate(all="ignore"):
                slopes *= seeds[:, own]
                gaps = np.abs(slopes - found[..., own]) / (np.fmax(np.abs(slopes), np.abs(values)) + floor[own])
            found[..., own], agrees = slopes, (gaps <= _ALLOWED_GAP * self.tolerance).all(axis=(0, 1))
            steps[waiting[agrees]] = 2 * runs.timetable.pieces[0][:, 1].max()
            waiting, parts = waiting[~agrees], 2 * parts
        with np.errstate(all="ignore"):
            return np.where(sizes == 0, np.nan, found / sizes + 0.0), steps

    def _swept_back(self, runs: Runs, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The results, and their gradients, by result, parameter and point."""
        size, values, slopes = LANES * max(1, _TAPE_BYTES // (8 * LANES * runs.tape_rows)), [], []
        for first in range(0, inputs.shape[1], size):
            run = runs(inputs[:, first : first + size])
            values.append(run.series)
            slopes.append([run.pull_back(unit[:, None, None])[0][self._rows] for unit in np.eye(len(run.series))])
        return np.concatenate(values, axis=2), np.concatenate(slopes, axis=2)

    def gradients(
        self, points: Points, plan: SolverPlan, primal: Mapping[str, np.ndarray]
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """As `GradientSolver` has them, and the places of the sound points that are left for that."""
        found, steps = self._resolved(points.as_array(), plan.step)
        is_sound = primal["status"] == Status.OK
        found[..., ~is_sound | (steps == 0)] = np.nan
        results = {GRADIENT + name: rows.T[:, None] for name, rows in zip(self.system.series, found, strict=True)}
        return results, np.flatnonzero(is_sound & (steps == 0))
