"""Running a sweep from start to finish."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from kernels.backends.cuda.workspace import PINNED_BYTES
from scenarios.errors import SweepError, nearest, quote, warn, warned
from scenarios.scenario import Draft, Scenario, ScenarioLike
from scenarios.scenario.randomness import RANDOM_METHODS
from scenarios.scenario.timing import FIXED_FAMILY
from sweep.engine.block import Engine
from sweep.engine.blocks import thread_bytes, working_bytes
from sweep.engine.cluster import Cluster, client_for
from sweep.engine.job import Job
from sweep.engine.laying_out import lay_out
from sweep.engine.plan import Plan
from sweep.engine.progress import READING, is_watched, progress_bar, say, working_on
from sweep.engine.resume import stored_layout
from sweep.engine.threads import Threads
from sweep.files import kind_named
from sweep.integration.random_planning import notes_on_counting
from sweep.solve.problem import BACKENDS
from sweep.store import metadata, ownership
from sweep.store.layout import Layout, stored_scenario
from sweep.store.location import Location, PathLike, is_archive, locate
from sweep.store.reading import in_memory, open_store, scenario_of
from sweep.store.statistics import Statistics, aligned
from sweep.store.verify import Faults, recorded_blocks

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class Options:
    """How to run. None of it changes the numbers, except that the back ends round differently."""

    workers: int | None = None
    scheduler: Any = None
    backend: str = "cpu"
    overwrite: bool = False
    block_size: int | None = None
    progress: bool = False
    dry_run: bool = False

    def __post_init__(self) -> None:
        if self.backend not in BACKENDS:
            raise SweepError(f"unknown backend {quote(self.backend)}. {nearest(str(self.backend), BACKENDS)}")
        require_counts(workers=self.workers, block_size=self.block_size)


def require_counts(**arguments: Any) -> None:
    for name, value in arguments.items():
        if value is not None and (not isinstance(value, int | np.integer) or value < 1):
            raise SweepError(f"{name}: {quote(value)} must be a whole number, 1 or more.")


@dataclass(frozen=True)
class Outcome:
    plan: Plan
    statistics: Statistics
    arrays: dict[str, np.ndarray]  # when there is no store


def is_store(source: object) -> bool:
    return isinstance(source, str | os.PathLike) and (
        "://" in str(source) or is_archive(source) or any(os.path.isfile(f"{source}/{root}") for root in metadata.ROOTS)
    )


def prepare(
    source: ScenarioLike,
    set: Mapping[str, Any] | None = None,
    sweep: Mapping[str, Any] | None = None,
    end: float | None = None,
    storage_options: Mapping[str, Any] | None = None,
    method: str | None = None,
    runs: int | None = None,
    seed: int | None = None,
) -> Draft:
    """The scenario of a name, file, dict or store, with arguments applied."""
    if hasattr(source, "data_vars"):
        source = scenario_of(source)  # type: ignore[arg-type]
    elif is_store(source):
        source = stored_scenario(metadata.require_attributes(locate(str(source), storage_options)), str(source))
    draft = Draft.of(source).amended("set", set).amended("sweep", sweep)
    if seed is not None and runs is None and draft.document.get("random") is None:
        raise SweepError("seed: it is for random runs. Add --runs 100, or [random] to the scenario.")
    draft = draft.amended("random", {key: x for key, x in {"runs": runs, "seed": seed}.items() if x is not None})
    return with_method(draft if end is None else draft.amended("time", {"end": end}), method)


def with_method(draft: Draft, method: str | None) -> Draft:
    """An argument overrules the file, and so a method that chooses its own steps overrules the file's step."""
    if method is None:
        return draft
    if method in RANDOM_METHODS:
        return draft.amended("random", {"method": method} | ({"step": "auto"} if method == "exact" else {}))
    has_own_steps = method != FIXED_FAMILY and "step" in draft.table("time")
    return draft.amended("time", {"method": method} | ({"step": "auto"} if has_own_steps else {}))


def run(
    scenario: ScenarioLike,
    out: PathLike | None = None,
    *,
    set: Mapping[str, Any] | None = None,
    sweep: Mapping[str, Any] | None = None,
    end: float | None = None,
    method: str | None = None,
    runs: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    backend: str = "cpu",
    overwrite: bool = False,
    block_size: int | None = None,
    progress: bool | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Run a sweep and return its dataset: lazy from the store `out`, or in memory without one.

    `scenario` is a built-in's name, a file, a store, a `Scenario`, a `Model`, or a dict shaped like the file. `set`,
    `sweep`, `end` and `method` amend it, and `runs` makes that many random runs from `seed`. An unfinished store of
    the same sweep is continued. Blocks run on `workers` local threads (default: all cores), or on `scheduler`: an
    address, a `distributed.Client`, a cluster, or by default the active client.
    """
    shown = is_watched() if progress is None else progress
    options = Options(workers, scheduler, backend, overwrite, block_size, shown)
    location = None if out is None else locate(out, storage_options)
    with working_on(READING, shown):
        checked = prepare(scenario, set, sweep, end, storage_options, method, runs, seed).checked()
    outcome = execute(checked, location, options)
    layout = outcome.plan.layout
    for note in outcome.statistics.notes:
        warn(note)
    if outcome.statistics.flagged:
        lines = "\n  ".join(outcome.statistics.flag_lines(layout))
        warn(f"{outcome.statistics.flagged:,} of the scenarios are flagged in `status`:\n  {lines}")
    if out is None:
        return in_memory(layout, outcome.arrays, metadata.attributes(layout, backend))
    return open_store(out, storage_options=storage_options)


def execute(scenario: Scenario, location: Location | None, options: Options) -> Outcome:
    with client_for(options.scheduler) as client, contextlib.ExitStack() as stack:
        workers = Cluster(client, options.backend) if client else Threads(options.workers, options.backend)
        root = _existing(location)
        if location and root:
            ownership.require_ours(location, root)
        if not options.dry_run:
            workers.require_ready()
        stored = root["attributes"] if root and not options.overwrite else None
        engine = Engine(scenario, options.backend)
        layout = (
            stored_layout(stored, scenario, str(location and location.name))
            if stored
            else lay_out(engine, options.block_size, options.progress)
        )
        warned(x for x in layout.warnings if stored and x not in scenario.warnings)  # planning gave them before
        attrs = stored or metadata.attributes(layout, options.backend)
        is_inherited = bool(location and stored and not metadata.has_backup(location))
        job = Job(layout, location, attrs["run_id"], options.backend, is_inherited)
        if layout.scenario is scenario:
            job.engine = engine
        block_bytes = working_bytes(engine, layout) * math.prod(layout.block_shape) + thread_bytes(engine, layout)
        block_bytes += PINNED_BYTES if options.backend == "cuda" else 0
        counting = notes_on_counting(engine.solver) if scenario.random else []
        plan = Plan(layout, location, workers.description, workers.threads, block_bytes, counting=counting)
        if options.dry_run:
            return Outcome(plan, Statistics(), {})
        if not stored:
            plan.require_room(reclaimed=location.used_bytes() if location and root else 0)
        statistics, finished = Statistics(), frozenset[int]()
        if location:
            stack.enter_context(location.held())
            if _existing(location) != root:
                raise SweepError(f"{location.name}: another run has just changed this store. Run the command again.")
            metadata.require_distinct_names(location, layout)
            if stored:
                metadata.mend(location, layout, attrs)
            elif root:
                ownership.replace_store(location, root, layout, attrs)
            else:
                metadata.create(location, metadata.files_of(layout, attrs), attrs["run_id"], exclusive=True)
            workers.require_sight_of(location)
            if stored:
                finished = _sound_blocks(workers, job, statistics)
                if is_inherited:
                    _warn_of_old_note(job)
                    metadata.back_up(location, attrs)
                plan = dataclasses.replace(plan, done=statistics.done)
                plan.require_room()
                if len(finished) < layout.blocks:
                    metadata.name_every_flag(location, layout)
        if options.progress:
            say(aligned(plan.rows()))
        arrays = _compute(workers, job, finished, statistics, options.progress)
        if location and (missing := layout.blocks - len(recorded_blocks(location, layout))):
            raise SweepError(
                f"{location.name}: {missing:,} blocks were computed but are not in the store. Check that every "
                "worker writes to it, then run again."
            )
        return Outcome(plan, statistics, arrays)


def _existing(location: Location | None) -> dict[str, Any] | None:
    root = metadata.read_root(location) if location else None
    if location and root is None and not location.is_vacant():
        raise SweepError(
            f"{location.name} exists and is not an episweep store, so it is never replaced. Choose another path "
            "with -o."
        )
    if location and root is None and (kind := kind_named(Path(location.name))):
        raise SweepError(
            f"{location.name}: a store is a folder, and this is the name of {kind.name}. End it in .zarr; "
            "`sweep export` and `sweep plot` make files from a store."
        )
    return root


def _warn_of_old_note(job: Job) -> None:
    layout = job.layout
    if "those at t = 0" in layout.time_note and job.engine.space.dynamics.forcing.period is not None:
        warn(
            f"{layout.scenario.source}: the store's comment says that R0 is that at t = 0, but it is now the periodic "
            "one. Run with --overwrite for the comment to agree."
        )


def _sound_blocks(workers: Threads | Cluster, job: Job, statistics: Statistics) -> frozenset[int]:
    """The blocks that need no more work. Checksums decide, since a power cut can keep a status and lose its data."""
    assert job.location
    location, sound = job.location, []

    def receive(block: int, found: Statistics | Faults) -> None:
        if isinstance(found, Statistics):
            sound.append(block)
            statistics.add(found)
        else:
            for key in (job.layout.chunk_key("status", block), *found):
                location.remove(key)

    workers.map(job, "inspect", recorded_blocks(location, job.layout), receive)
    return frozenset(sound)


def _compute(
    workers: Threads | Cluster, job: Job, finished: frozenset[int], statistics: Statistics, shown: bool
) -> dict[str, np.ndarray]:
    layout: Layout = job.layout
    arrays = (
        {} if job.location else {name: np.empty(layout.shape(name), v.dtype) for name, v in layout.variables.items()}
    )
    with progress_bar(layout.scenario.grid.size, statistics.done, shown) as advance:

        def receive(block: int, result: tuple[dict[str, np.ndarray], Statistics]) -> None:
            for name, array in arrays.items():
                array[layout.box(block)] = result[0][name]
            statistics.add(result[1])
            advance(result[1].done)

        workers.map(job, "compute", (block for block in range(layout.blocks) if block not in finished), receive)
    return arrays
