"""What a sweep will need, and saying so."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

from scenarios.errors import SweepError, first_few
from scenarios.model.sbml.document import is_sbml
from sweep.analysis.structure.guessing import how_to_get_r0
from sweep.solve.plan import SolverPlan
from sweep.store.layout import Layout
from sweep.store.location import Location

_LIBRARY_BYTES = 300 * 2**20  # that a process takes before it has any results
_TABLE_BYTES = 160  # for each entry of a parameter: as it is read, kept in the store, and indexed by the kernels


def size_text(count: float) -> str:
    unit = min(int(math.log10(max(count, 1))) // 3, 5)
    return f"{count / 1000**unit:.3g} {('B', 'kB', 'MB', 'GB', 'TB', 'PB')[unit]}".replace("1e+03", "1000")


@dataclass(frozen=True)
class Plan:
    layout: Layout
    location: Location | None
    workers: str
    threads: int  # on this machine
    block_bytes: int
    done: int = 0
    counting: Sequence[str] = ()  # what the totals of random runs mean

    @property
    def disk_bytes(self) -> int:
        """Before compression, and for what is still to do."""
        return self.layout.bytes_each * (self.layout.scenario.grid.size - self.done)

    @property
    def memory_bytes(self) -> int:
        held = 0 if self.location else self.disk_bytes
        tables = _TABLE_BYTES * sum(np.size(value) for value in self.layout.scenario.fixed.values())
        return _LIBRARY_BYTES + tables + min(self.threads, self.layout.blocks) * self.block_bytes + held

    def require_room(self, reclaimed: float = 0) -> None:
        source, memory = self.layout.scenario.source, psutil.virtual_memory().available + _LIBRARY_BYTES
        less = "store less (trajectories = [], a larger save_every) or sweep fewer values"
        if self.location and self.disk_bytes > (free := self.location.free_bytes() + reclaimed):
            raise SweepError(
                f"{self.location.name}: the results need {size_text(self.disk_bytes)} and the disk has "
                f"{size_text(free)} free. Use another disk, {less}."
            )
        if self.memory_bytes > memory:
            first = "Use fewer workers" if self.location else "Give `out` to write a store"
            raise SweepError(
                f"{source}: the run needs {size_text(self.memory_bytes)} of memory and {size_text(memory)} is "
                f"free. {first}, {less}."
            )

    def rows(self) -> list[tuple[str, str]]:
        layout, scenario = self.layout, self.layout.scenario
        sides = " × ".join(f"{axis.size:,} {axis.name}" for axis in scenario.grid.axes)
        rows = [("Sweep", scenario.title), ("Scenarios", f"{scenario.grid.size:,}" + (f" = {sides}" if sides else ""))]
        if self.done:
            rows.append(("Resuming", f"{self.done:,} are done already"))
        if scenario.time:
            rows.append(("Method", self._method_text()))
            rows += self._random_rows() if scenario.random else [("Step", self._step_text())]
            rows += [("Groups", self._groups_text())] if scenario.model.groups else []
            if own := SolverPlan.of(layout.solver_plan).gradients:
                rows.append(("Gradients", f"by {first_few(list(scenario.outputs.gradients), 8)}, with {own.title}"))
        rows.append(
            ("Blocks", f"{layout.blocks:,} of up to {math.prod(layout.block_shape):,} scenarios, on {self.workers}")
        )
        if self.location:
            rows.append(("Disk", f"{size_text(self.disk_bytes)} before compression"))
        rows.append(("Memory", f"about {size_text(self.memory_bytes)}"))
        if layout.time_note:
            rows.append(("Note", layout.time_note))
        if layout.r0_name is None and not scenario.model.infected and is_sbml(Path(scenario.model.source)):
            rows.append(("Note", f"There is no R0. {how_to_get_r0(scenario)}"))
        if layout.r0_name == "R0_ngm":
            rows.append(("Note", "the model uses the name R0, so the computed one is stored as R0_ngm"))
        return rows + [("Note", note) for note in scenario.notes]

    def _method_text(self) -> str:
        solver_plan = SolverPlan.of(self.layout.solver_plan)
        family, title = solver_plan.method.family, solver_plan.title
        text = family if title.casefold() == family else f"{family} ({title})"
        return f"{text}, since {solver_plan.reason}" if solver_plan.reason else text

    def _random_rows(self) -> list[tuple[str, str]]:
        scenario, solver_plan = self.layout.scenario, SolverPlan.of(self.layout.solver_plan)
        assert scenario.random
        rows = [("Seed", str(scenario.random.seed))]
        if not solver_plan.method.is_adaptive:
            parts = [f"{solver_plan.step:.4g} {scenario.model.time_unit}"]
            if scenario.random.step and not math.isclose(scenario.random.step, solver_plan.step):
                parts.append(f"shortened from {scenario.random.step:g} to land on the saved times")
            if (bias := solver_plan.estimated_error) is not None:
                parts.append(f"which moves the course of a count by up to {bias:.1%} of its peak")
            rows.append(("Step", ", ".join(parts)))
        return rows + [("Note", note) for note in self.counting]

    def _groups_text(self) -> str:
        size = f"{self.layout.scenario.model.size:,} equations"
        if SolverPlan.of(self.layout.solver_plan).is_looped:
            return f"kept as loops, so the code for {size} is no longer than the model's text"
        return f"unrolled into {size}"

    def _step_text(self) -> str:
        time, solver_plan = self.layout.scenario.time, SolverPlan.of(self.layout.solver_plan)
        assert time
        size = f"typically {solver_plan.step:.3g}" if solver_plan.method.is_adaptive else f"{solver_plan.step:.4g}"
        if solver_plan.grading:
            steps = [step for _, step in solver_plan.grading]
            size = f"{min(steps):.3g} to {max(steps):.3g}"
        parts = [f"{size} {self.layout.scenario.model.time_unit}"]
        if time.step is None:
            parts.append(f"chosen for a tolerance of {time.tolerance:g}")
        elif not math.isclose(time.step, solver_plan.step):
            parts.append(f"shortened from {time.step:g} to land on the saved times")
        if solver_plan.checks_all:
            parts.append("then refined in each scenario until two results agree")
        if solver_plan.estimated_error is not None:
            parts.append(f"estimated error {solver_plan.estimated_error:.1e}")
        if solver_plan.float32_error is not None:
            parts.append(f"float32 differs from float64 by {solver_plan.float32_error:.1e}")
        return ", ".join(parts)
