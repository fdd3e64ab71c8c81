"""Computing one block: every variable, from nothing but the block's index."""

from __future__ import annotations

import contextlib
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from scenarios.errors import SweepError
from scenarios.scenario import Scenario
from scenarios.scenario.grid import Points
from sweep.analysis.equilibria.endemic import EndemicMap
from sweep.analysis.equilibria.state_space import StateSpace
from sweep.analysis.reproduction.r0 import Reproduction, sparse_reproduction
from sweep.analysis.reproduction.strains import Strains
from sweep.analysis.reproduction.threshold import Threshold
from sweep.analysis.structure import caveats, looped
from sweep.integration.adjoint import AdjointSolver
from sweep.integration.gradients import GradientSolver
from sweep.integration.planning import choose_plan
from sweep.integration.random_solver import solver_of
from sweep.integration.solver import FADING, Solver
from sweep.solve.plan import SolverPlan
from sweep.store.flags import Fate, Status
from sweep.store.layout import Layout
from sweep.store.statistics import Statistics

if TYPE_CHECKING:
    from sweep.analysis.sparse.r0 import SparseReproduction

# Past so many compartments, setting up the dense analysis takes longer than the sparse one does for so many points.
_QUICK_TO_ANALYSE, _FEW_POINTS = 100, 4096
_ANALYSIS = "space", "sparse", "reproduction", "endemic", "strains", "thresholds"


class Engine:
    """A scenario's numerical machinery, each part built when it is first needed."""

    def __init__(
        self, scenario: Scenario, backend: str = "cpu", system_math: bool = False, is_looped: bool | None = None
    ) -> None:
        self.scenario, self.backend, self.system_math, self.is_looped = scenario, backend, system_math, is_looped

    @cached_property
    def solver(self) -> Solver:
        return solver_of(self.scenario, self.backend, self.system_math, self.is_looped)

    @cached_property
    def gradient_solver(self) -> GradientSolver:
        return GradientSolver(self.scenario, self.backend, self.is_looped)

    @cached_property
    def adjoint_solver(self) -> AdjointSolver:
        return AdjointSolver(self.solver)

    @cached_property
    def _forward_plan(self) -> SolverPlan:
        return choose_plan(self.gradient_solver)

    @cached_property
    def space(self) -> StateSpace:
        return StateSpace(self.scenario)

    @cached_property
    def sparse(self) -> Scenario | None:
        """The looped scenario, if R0 is to come from sparse matrices."""
        scenario = self.scenario
        if needed := looped.sparse_form(scenario):
            return needed
        outputs = scenario.outputs
        is_brief = scenario.grid.size <= _FEW_POINTS and not (outputs.thresholds or outputs.sensitivity)
        quicker = looped.sparse_form(scenario, _QUICK_TO_ANALYSE) if is_brief else None
        with contextlib.suppress(SweepError):  # where it has any doubt, the dense analysis can say more
            if quicker and not (reproduction := sparse_reproduction(quicker)).check():
                self.sparse_reproduction = reproduction
                return quicker
        return None

    @cached_property
    def sparse_reproduction(self) -> SparseReproduction:
        assert self.sparse
        return sparse_reproduction(self.sparse)

    @cached_property
    def reproduction(self) -> Reproduction | SparseReproduction:
        return self.sparse_reproduction if self.sparse else Reproduction(self.space)

    @cached_property
    def endemic(self) -> EndemicMap:
        return EndemicMap(self.space)

    @cached_property
    def strains(self) -> Strains:
        return Strains(self.space)

    @cached_property
    def thresholds(self) -> dict[str, Threshold]:
        return {name: Threshold(self.scenario, name, span) for name, span in self.scenario.outputs.thresholds.items()}

    @property
    def time_note(self) -> str:
        """What R0 means where the rates vary in time."""
        return looped.time_note(self.sparse) if self.sparse else caveats.time_note(self.space.dynamics)

    def analyse_as(self, other: Engine) -> None:
        """Take over the analysis of a scenario that differs only in how it is integrated."""
        vars(self).update({name: part for name, part in vars(other).items() if name in _ANALYSIS})

    def block(self, layout: Layout, block: int) -> tuple[dict[str, np.ndarray], Statistics]:
        results, reruns = self.results(layout, self.scenario.grid.points(layout.box(block), with_runs=True))
        results = layout.gathered(block, results)
        return results, Statistics.of(layout, block, results, reruns)

    def results(self, layout: Layout, points: Points) -> tuple[dict[str, np.ndarray], int]:
        """By flat name, with a row for each point, and how many scenarios were rerun."""
        results, reruns = {"status": np.zeros(points.count, np.int8)}, 0
        if self.scenario.time:
            results, reruns = self.solver.solve(points, plan := SolverPlan.of(layout.solver_plan))
            results |= self._gradients(points, plan.gradients, results) if plan.gradients else {}
        analysed = self._analysed_once if self.scenario.random else self.analysed
        results |= analysed(layout, points.as_array(), results["status"])
        if FADING in results and layout.r0_name:
            self.judge_fading(results, results[layout.r0_name])
        return results, reruns

    def _gradients(self, points: Points, plan: SolverPlan, primal: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        if not plan.is_adjoint:
            return self.gradient_solver.gradients(points, plan, primal)
        results, left = self.adjoint_solver.gradients(points, plan, primal)
        if len(left):
            own = {name: values[left] for name, values in primal.items()}
            for name, values in self.gradient_solver.gradients(
                Points.of(points.take(left)), self._forward_plan, own
            ).items():
                results[name][left] = values
        return results

    def judge_fading(self, results: dict[str, np.ndarray], radius: np.ndarray) -> None:
        """While the uninfected still change, only an R0 that holds to the end can say that the infected stay away."""
        forcing = self.space.dynamics.forcing
        if not (forcing.drifts or forcing.switches_later):
            results["long_run"][results[FADING] & (radius < 1)] = Fate.DIES_OUT

    def analysed(self, layout: Layout, points: np.ndarray, status: np.ndarray) -> dict[str, np.ndarray]:
        """The variables that need no trajectory. Points that `status` has as ok are flagged in it if these fail."""
        results, levers = {}, (self.sparse or self.scenario).outputs.sensitivity
        nothing = radius = np.full(len(status), np.nan)

        def flag(places: np.ndarray, code: Status) -> None:
            status[places & (status == Status.OK)] = code

        if layout.r0_name:
            radius = results[layout.r0_name] = self.reproduction(points)
            flag(np.isnan(radius) & ~self.reproduction.is_unknown(points), Status.R0_UNDEFINED)
            flag(self.reproduction.misleads(points, radius), Status.R0_MISLEADING)
            if levers:
                names = levers if self.sparse else list(map(self.scenario.lever, levers))
                indices = self.reproduction.sensitivity(points, radius, names)
                results |= {f"sensitivity_{name}": row for name, row in zip(levers, indices, strict=True)}
            if self.scenario.strains and not layout.is_forced:
                results |= self.strains(points)
        if layout.endemic_states:
            found = self.endemic(points, self._steady_radius(points, radius))
            states = dict(zip(self.endemic.states, found.state + 0.0, strict=True))
            results |= {f"endemic_{name}": states.get(name, nothing) for name in layout.endemic_states}
            results["endemic_stable"] = np.where(found.converged, found.stable, np.nan)
            flag(~found.converged, Status.NOT_CONVERGED)
        return results | {f"threshold_{name}": threshold(points) + 0.0 for name, threshold in self.thresholds.items()}

    def _analysed_once(self, layout: Layout, points: np.ndarray, status: np.ndarray) -> dict[str, np.ndarray]:
        """For all the runs of a scenario, which stand side by side and have their numbers in the last row."""
        is_new = np.append(True, np.diff(points[:-1]).any(axis=0))
        places, own_status = np.cumsum(is_new) - 1, np.zeros(is_new.sum(), np.int8)
        results = self.analysed(layout, points[:-1, is_new], own_status)
        np.copyto(status, own_status[places], where=status == Status.OK)
        return {name: values[places] for name, values in results.items()}

    def _steady_radius(self, points: np.ndarray, radius: np.ndarray) -> np.ndarray:
        """The R0 that goes with the equilibria, which for periodic rates are those of their averages."""
        if self.space.dynamics.forcing.period is None or np.isnan(radius).all():
            return radius
        assert isinstance(self.reproduction, Reproduction)  # which periodic rates always have
        return self.reproduction.of_average_rates(points)
