"""Computing one block: every variable, from nothing but the block's index."""

from functools import cached_property

import numpy as np

from scenarios.scenario import Scenario
from sweep.analysis.disease_free import DiseaseFree
from sweep.analysis.dynamics import Dynamics, NoR0Error
from sweep.analysis.endemic import Endemic
from sweep.analysis.reproduction import Reproduction
from sweep.analysis.threshold import Threshold
from sweep.engine.solver import Solver, Stepping
from sweep.store.flags import Status
from sweep.store.layout import Layout
from sweep.store.tally import Tally


class Engine:
    """A scenario's numerical machinery, each part built when it is first needed."""

    def __init__(self, scenario: Scenario, backend: str = "cpu") -> None:
        self.scenario, self.backend = scenario, backend

    @cached_property
    def solver(self) -> Solver:
        return Solver(self.scenario, self.backend)

    @cached_property
    def reproduction(self) -> Reproduction:
        reproduction = Reproduction(Dynamics(self.scenario))
        reproduction.require_defined()
        return reproduction

    @cached_property
    def disease_free(self) -> DiseaseFree | None:
        try:
            return DiseaseFree(Dynamics(self.scenario))
        except NoR0Error:
            return None

    @cached_property
    def endemic(self) -> Endemic:
        return Endemic(Dynamics(self.scenario, drop_zeros=True), self.disease_free)

    @cached_property
    def thresholds(self) -> dict[str, Threshold]:
        return {name: Threshold(self.scenario, name, span) for name, span in self.scenario.outputs.thresholds.items()}

    def block(self, layout: Layout, block: int) -> tuple[dict[str, np.ndarray], Tally]:
        box, outputs = layout.box(block), self.scenario.outputs
        points = self.scenario.grid.points(box)
        results, reruns = {"status": np.zeros(points.count, np.int8)}, 0
        if self.scenario.time:
            results, reruns = self.solver.solve(points, Stepping(**layout.stepping))
        status, columns, radius = results["status"], points.columns(), None

        def flag(cells: np.ndarray, code: Status) -> None:
            status[cells & (status == Status.OK)] = code

        if layout.r0_name:
            radius = results[layout.r0_name] = self.reproduction(columns)
            flag(np.isnan(radius), Status.R0_UNDEFINED)
            if outputs.sensitivity:
                indices = self.reproduction.sensitivity(columns, radius, outputs.sensitivity)
                results |= {f"sensitivity_{name}": row for name, row in zip(outputs.sensitivity, indices, strict=True)}
        if layout.endemic_states:
            found = self.endemic(columns, np.full(points.count, np.nan) if radius is None else radius)
            results |= {f"endemic_{name}": row for name, row in zip(self.endemic.states, found.state, strict=True)}
            results["endemic_stable"] = np.where(found.converged, found.stable, np.nan)
            flag(~found.converged, Status.NOT_CONVERGED)
        results |= {f"threshold_{name}": threshold(columns) for name, threshold in self.thresholds.items()}
        shape = tuple(part.stop - part.start for part in box)
        results = {name: values.reshape((*shape, *values.shape[1:])) for name, values in results.items()}
        return results, Tally.of(layout, block, results["status"], radius, reruns)
