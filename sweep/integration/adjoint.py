"""The gradients of a few final values or totals with respect to many parameters, by the adjoint.

Its work does not grow with the number of parameters. Each point is run with halved steps until two results agree.
"""

import dataclasses
from collections.abc import Mapping

import numpy as np

from kernels.backends.cpu.taped import taped_integrator
from kernels.backends.cpu.tile import LANES
from kernels.sensitivities.timetable import Timetable, moments_of, obstacle
from kernels.step import error_floor
from scenarios.language.expr import TIME, dependents, evaluator, symbol, where
from scenarios.language.operations import JUMPS, KINKS
from scenarios.scenario.grid import Points
from scenarios.scenario.outputs import GRADIENT
from scenarios.scenario.timing import AUTOMATIC, FIXED_FAMILY
from sweep.integration import summaries
from sweep.integration.gradients import size_of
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
        self._rows = [self.system.swept.index(name) for name in levers]
        # A parameter that follows a formula is moved by a factor on that.
        sizes = [originals.get(name) or size_of(symbol(name)) for name in parameters]
        self._is_factor = np.array([name in originals for name in parameters])[:, None]
        self._sizes = evaluator([*sizes, error_floor(system.initial.values(), system.sizes)])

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
        if (moments := moments_of(system, scenario.fixed, self.end)) is None:
            return None
        steps = self._resolved(scenario.grid.probe(LANES), self.end / _FEWEST_STEPS)[1]
        if not (step := float(np.quantile(steps, 0.1, method="lower"))):
            return None
        cost = 3 * _STEP_COST * Timetable(moments, np.array([self.end]), np.array([0, self.end]), step).steps
        return SolverPlan(step, SUSPECT_ALL, cost=cost, is_adjoint=True)

    def _resolved(self, points: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
        """The gradients by result, parameter and point, and the step that was found enough, or else 0."""
        system, fixed, count = self.system, self.scenario.fixed, points.shape[1]
        inputs = np.vstack([points, *(np.full(count, fixed[name]) for name in self._held)])
        known = fixed | dict(zip(system.swept, inputs, strict=True))
        *rows, floor = self._sizes(known)
        sizes = np.array(rows)
        seeds, numbers = np.where(self._is_factor, 1, sizes), np.array([fixed[name] for name in system.fixed])
        timetable = Timetable(
            moments_of(system, fixed, self.end) or [], np.array([self.end]), np.array([0, self.end]), step
        )
        found, steps = np.full((len(system.series), *sizes.shape), np.nan), np.zeros(count)
        waiting = np.arange(count)
        while len(waiting) and timetable.steps <= _MOST_STEPS:
            runs, before = taped_integrator(system).on(timetable, numbers), found[..., waiting]
            values = np.empty((len(system.series), 1, len(waiting)))
            size = LANES * max(1, _TAPE_BYTES // (8 * LANES * runs.tape_rows))
            for first in range(0, len(waiting), size):
                tile = waiting[first : first + size]
                run = runs(inputs[:, tile])
                values[..., first : first + size] = run.series
                for row, unit in enumerate(np.eye(len(system.series))):
                    found[row][:, tile] = run.pull_back(unit[:, None, None])[0][self._rows] * seeds[:, tile]
            with np.errstate(all="ignore"):
                room = np.fmax(np.abs(found[..., waiting]), np.abs(values)) + floor[waiting]
                agrees = (np.abs(found[..., waiting] - before) / room <= _ALLOWED_GAP * self.tolerance).all(axis=(0, 1))
            steps[waiting[agrees]] = 2 * timetable.pieces[0][:, 1].max()
            waiting, timetable = waiting[~agrees], dataclasses.replace(timetable, parts=2 * timetable.parts)
        with np.errstate(all="ignore"):
            return found / sizes + 0.0, steps

    def gradients(
        self, points: Points, plan: SolverPlan, primal: Mapping[str, np.ndarray]
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """As `GradientSolver` has them, and the places of the sound points that are left for that."""
        found, steps = self._resolved(points.as_array(), plan.step)
        is_sound = primal["status"] == Status.OK
        found[..., ~is_sound | (steps == 0)] = np.nan
        results = {GRADIENT + name: rows.T[:, None] for name, rows in zip(self.system.series, found, strict=True)}
        return results, np.flatnonzero(is_sound & (steps == 0))
