"""The tasks that dask runs. Each takes a block's index, and can be repeated without harm."""

import threading
from functools import cached_property

import numpy as np

from sweep.engine.block import Engine
from sweep.solve.plan import SolverPlan
from sweep.store.chunks import decode, write_block
from sweep.store.layout import Layout
from sweep.store.location import Location
from sweep.store.metadata import require_stamp
from sweep.store.statistics import Statistics
from sweep.store.verify import Faults, inspect_block


class Job:
    """All that a worker is sent. It compiles for itself, from the model in the layout."""

    def __init__(
        self, layout: Layout, location: Location | None, run_id: str, backend: str, is_inherited: bool = False
    ) -> None:
        self.is_inherited = is_inherited  # an earlier release began the store
        self.layout, self.location, self.run_id, self.backend = layout, location, run_id, backend
        self.abandoned = threading.Event()

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Job, (self.layout, self.location, self.run_id, self.backend, self.is_inherited)

    @cached_property
    def engine(self) -> Engine:
        layout = self.layout
        return Engine(
            layout.scenario,
            self.backend,
            layout.version == 1,
            SolverPlan.of(layout.solver_plan).is_looped if layout.solver_plan else None,
        )

    def compute(self, block: int) -> tuple[dict[str, np.ndarray], Statistics]:
        """The block's statistics, with its arrays only if there is no store to put them in."""
        results, statistics = self.engine.block(self.layout, block)
        if self.location is None:
            return results, statistics
        require_stamp(self.location, self.run_id)
        if not self.abandoned.is_set():
            write_block(self.location, self.layout, block, results)
        return {}, statistics

    def inspect(self, block: int) -> Statistics | Faults:
        assert self.location
        found = inspect_block(self.location, self.layout, block, verify=True)
        return self._outdated(block) or found if isinstance(found, Statistics) and self.is_inherited else found

    def _corrected(self, block: int) -> dict[str, np.ndarray]:
        """Those of a block's variables that an earlier release may have had wrong."""
        layout, scenario = self.layout, self.layout.scenario
        if layout.version == 1:  # it may hold R0 at t = 0 for a periodic model, or at another disease-free state
            points = scenario.grid.points(layout.box(block)).as_array()
            return self.engine.analysed(layout, points, np.zeros(points.shape[1], np.int8))
        is_affected = scenario.changes_with_time or scenario.strains or scenario.outputs.effective
        return self.engine.block(layout, block)[0] if is_affected else {}

    def _outdated(self, block: int) -> Faults:
        """No store mixes corrected values with those from before."""
        assert self.location
        layout, faults = self.layout, {}
        for name, values in self._corrected(block).items():
            stored = decode(self.location.read(key := layout.chunk_key(name, block)) or b"", layout, name, block)
            if not np.allclose(stored.ravel(), values.ravel(), rtol=1e-6, atol=1e-12, equal_nan=True):
                faults[key] = "outdated"
        return faults
