"""`sweep.bench`: the integrator's throughput on this machine."""

from __future__ import annotations

import contextlib
import itertools
import platform
import re
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from kernels.backends.cuda import devices
from scenarios.errors import SweepError, plural
from scenarios.language.expr import names_in
from scenarios.scenario import Draft, ScenarioLike
from scenarios.scenario.grid import Points
from sweep.engine.run import Options, prepare, with_method
from sweep.integration.planning import choose_plan
from sweep.integration.solver import Solver
from sweep.solve.plan import SolverPlan
from sweep.store.location import PathLike
from sweep.studies.results import Result, Section

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_END = 365  # for a model with no time span: a year in days
_REPEATS = 3  # of each measurement. The best counts, since noise only slows.
_LARGE = 10**6  # scenarios, so that the method is that of a large sweep


@dataclass(frozen=True)
class Measurement:
    backend: str
    precision: str
    workers: int
    trajectories_per_second: float
    steps_per_second: float
    error: float | None
    method: str = "rk4"
    steps: int = 0  # in a typical trajectory


@dataclass(frozen=True, repr=False)
class Benchmark(Result):
    title: str
    processor: str
    step: float
    steps: int
    measurements: list[Measurement]
    notes: list[str]
    method: str = "rk4"

    def sections(self) -> list[Section]:
        rows = [
            (
                m.backend,
                m.precision,
                f"{m.method}, {m.steps:,} steps",
                str(m.workers),
                f"{m.trajectories_per_second:,.0f}",
                f"{m.steps_per_second:,.0f}",
                "" if m.error is None else f"{m.error:.1e}",
            )
            for m in self.measurements
        ]
        heading = f"With summaries and checks, without compiling or storing, on {self.processor}"
        return [
            Section(
                heading, rows, ("Back end", "Precision", "Method", "Workers", "Trajectories/s", "Steps/s", "Error")
            ),
            Section("", self.notes),
        ]

    def plot(self, out: PathLike | None = None, **look: Any) -> Figure:
        from sweep.plots import charts, style

        rates = {
            f"{m.backend}, {m.precision}, {m.method}, {plural(m.workers, 'worker')}": (m.trajectories_per_second)
            for m in self.measurements
        }
        return style.save(
            charts.bars({"": rates}, f"{self.title}\n{self.processor}", "trajectories a second", style.Look(**look)),
            out,
        )


def processor_name() -> str:
    with contextlib.suppress(OSError):
        if found := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()):
            return found[1]
    return platform.processor() or platform.machine()


def bench(
    model: ScenarioLike = "seihcrd",
    *,
    workers: Sequence[int] | None = None,
    precisions: Sequence[str] = ("float64", "float32"),
    backends: Sequence[str] | None = None,
    seconds: float = 1.0,
    method: str | None = None,
) -> Benchmark:
    """Trajectories and steps a second for each back end, precision and worker count, measured for about `seconds` each.

    By default, workers double up to the number of cores, and CUDA is included if there is a GPU.
    """
    from dask.system import CPU_COUNT

    draft, notes, measurements = _problem(prepare(model).without_runs("this benchmark"), method), [], []
    if backends is None:
        try:
            backends = ["cpu", "cuda"][: 1 + bool(devices.device_count())]
        except SweepError:
            backends, notes = ["cpu"], ["CUDA was not measured: there is no usable GPU, or the cuda extra is missing."]
    doubling = sorted({2**k for k in range(CPU_COUNT.bit_length())} | {CPU_COUNT})
    for backend, precision in itertools.product(backends, precisions):
        scenario = draft.amended("time", {"precision": precision}).checked()
        solver, plan = Solver(scenario, Options(backend=backend).backend), choose_plan(Solver(scenario))
        steps = solver.typical_steps(plan)
        for count in workers or (doubling if backend == "cpu" else [devices.device_count()]):
            rate = _throughput(solver, plan, Options(workers=count).workers or 1, seconds)
            error = max(filter(None, (plan.estimated_error, plan.float32_error)), default=None)
            measurements.append(
                Measurement(backend, precision, count, rate, rate * steps, error, plan.method.family, steps)
            )
    return Benchmark(scenario.title, processor_name(), plan.step, steps, measurements, notes, plan.method.family)


def _problem(draft: Draft, method: str | None) -> Draft:
    """The scenario without trajectories. A bare model gets a time span, and one parameter swept over a tenth."""
    outputs: dict[str, object] = {"trajectories": [], "summaries": draft.table("outputs").get("summaries")}
    draft = draft.replacing(time={"end": _END} | draft.table("time"), outputs=outputs, observations=None)
    draft = with_method(draft, method)
    scenario = draft.checked()
    used = names_in(scenario.model.equations.values())
    for name, parameter in scenario.parameters.items():
        if (
            not scenario.grid.axes
            and name in used
            and parameter.entries is None
            and parameter.value
            and not parameter.objection(0.9 * parameter.value)
        ):
            return draft.amended(
                "sweep", {name: {"from": 0.9 * parameter.value, "to": parameter.value, "count": _LARGE}}
            )
    return draft


def _throughput(solver: Solver, plan: SolverPlan, workers: int, seconds: float) -> float:
    probe = solver.scenario.probe

    def timed(count: int, threads: int) -> float:
        points = Points.of(probe[:, np.arange(count) * probe.shape[1] // count])
        began = time.perf_counter()
        list(pool.map(lambda _: solver.solve(points, plan), range(threads)))
        return time.perf_counter() - began

    solver.solve(Points.of(probe), plan)  # compiles
    with ThreadPoolExecutor(workers) as pool:
        count = probe.shape[1] if solver.system.sizes else 64
        while count < 2**22 and timed(count, 1) < seconds / (2 * _REPEATS):
            count *= 2
        return workers * count / min(timed(count, workers) for _ in range(_REPEATS))
