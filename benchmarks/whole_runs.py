"""`sweep run` as a user starts it: wall time and peak memory of the whole process, store included."""

import itertools
import math
import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import zarr

import sweep
from benchmarks.problems import END, SEIHCRD
from benchmarks.timing import best_times, timed

WORKERS = 2
_REPEATS = 2


# A process inherits its parent's peak memory, so a small one starts the command and reports on it.
_LAUNCHER = """
import resource, subprocess, sys, time
began = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def measure(*words: object) -> dict[str, float]:
    # Users' Python keeps its bytecode, whatever this shell says.
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONDONTWRITEBYTECODE"}
    command = [sys.executable, "-c", _LAUNCHER, sys.executable, *map(str, words)]
    seconds, peak = map(float, subprocess.check_output(command, env=environment).split())
    return {"seconds": seconds, "bytes": peak * (1 if sys.platform == "darwin" else 1024)}


class Runs:
    def __init__(self, folder: Path) -> None:
        self.file, self.store = folder / "scenario.toml", folder / "result.zarr"

    def __call__(
        self, rows: int, columns: int, workers: int = WORKERS, trajectories: str = "[]", method: str = "auto"
    ) -> dict[str, float]:
        shutil.rmtree(self.store, ignore_errors=True)
        os.sync()  # so that no run pays for the writes of the one before
        axes = SEIHCRD.scenario(rows, columns)["sweep"].items()
        lines = [f"sweep.{name}.{key} = {value}" for name, axis in axes for key, value in axis.items()]
        lines += [f"time = {{ end = {END}, method = {method!r} }}", f"outputs.trajectories = {trajectories}"]
        self.file.write_text("\n".join([f"model = {SEIHCRD.model!r}", *lines]))
        return measure("-m", "sweep", "run", self.file, "-o", self.store, "--workers", workers, "--no-plot")


def _fastest(runs: list[dict[str, float]]) -> dict[str, float]:
    return {"seconds": min(run["seconds"] for run in runs), "bytes": max(run["bytes"] for run in runs)}


def _zarr_alone(store: Path) -> float:
    """Seconds for zarr to write arrays of the same shape, chunks and codecs, from real chunks held in memory."""
    group, jobs = zarr.open_group(store, mode="r"), []
    for name in "IHC":
        source = group[name]
        samples = itertools.cycle([source.blocks[k, k] for k in range(0, min(source.cdata_shape[:2]) - 1, 4)])
        layout = {
            "shape": source.shape,
            "chunks": source.chunks,
            "dtype": source.dtype,
            "compressors": source.compressors,
        }
        jobs.append((name, layout, source.cdata_shape[:2], samples))
    shutil.rmtree(store)
    os.sync()
    arrays = {name: zarr.create_array(store / name, **layout) for name, layout, _, _ in jobs}

    def write(name: str, place: tuple[int, ...], values: Any) -> None:
        array = arrays[name]
        extent = (slice(size - k * side) for size, k, side in zip(array.shape, place, array.chunks, strict=False))
        array.blocks[place] = values[tuple(extent)]

    tasks = [
        (name, place, next(samples))
        for name, _, counts, samples in jobs
        for place in itertools.product(*map(range, counts))
    ]
    with ThreadPoolExecutor(WORKERS) as pool:
        return timed(lambda: list(pool.map(lambda task: write(*task), tasks)))[0]


def _cold_starts(run: Runs) -> dict[str, float]:
    """Seconds for 1,000 scenarios with an empty cache. RK4 has one small kernel, and so is the least that it can be."""
    kept, seconds = os.environ["EPISWEEP_CACHE_DIR"], {"auto": math.inf, "rk4": math.inf}
    for method in list(seconds) * 3:
        with tempfile.TemporaryDirectory() as os.environ["EPISWEEP_CACHE_DIR"]:
            seconds[method] = min(
                seconds[method], run(40, 25, trajectories=str(list("SEIHCRD")), method=method)["seconds"]
            )
    os.environ["EPISWEEP_CACHE_DIR"] = kept
    return seconds


def _large_cold_start(run: Runs) -> float:
    """Seconds for 1,024 scenarios of the 384-equation model, with R0 and the default summaries, from an empty cache."""
    script = "import sweep; from benchmarks.policy_models import POLICY; sweep.run(POLICY.scenario(32, 32), {!r})"
    kept = os.environ["EPISWEEP_CACHE_DIR"]
    with tempfile.TemporaryDirectory() as os.environ["EPISWEEP_CACHE_DIR"]:
        seconds = measure("-c", script.format(str(run.store.with_stem("large"))))["seconds"]
    os.environ["EPISWEEP_CACHE_DIR"] = kept
    return seconds


def _csv(run: Runs) -> dict[str, float]:
    """Seconds to write 1,000 scenarios with trajectories. pandas is handed the table in memory."""
    run(40, 25, trajectories=str(list("SEIHCRD")))
    table, path = sweep.open(run.store).to_dataframe().reset_index(), run.file.with_suffix(".csv")
    calls = {
        "episweep": lambda: sweep.export(run.store, path, overwrite=True, progress=False),
        "pandas": lambda: table.to_csv(path, index=False),
    }
    return best_times(calls, rounds=2)


def whole_runs() -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        run, stored = Runs(Path(folder)), '["I", "H", "C"]'
        run(1000, 1000)  # fills the kernel cache
        run(200, 1000, trajectories=stored)
        found: dict[str, list[Any]] = {key: [] for key in ("million", "ten million", "one worker", "kernel")}
        for _ in range(_REPEATS):
            found["million"].append(run(1000, 1000))
            found["ten million"].append(run(10_000, 1000))
            found["one worker"].append(run(10_000, 1000, workers=1))
            kernel = sweep.bench(run.file, workers=[1, WORKERS], precisions=["float64"], backends=["cpu"], seconds=12)
            found["kernel"].append([each.trajectories_per_second for each in kernel.measurements])
        results: dict[str, Any] = {"kernel": [max(rates) for rates in zip(*found.pop("kernel"), strict=True)]}
        results |= {key: _fastest(runs) for key, runs in found.items()}
        results["trajectories"] = run(1000, 1000, trajectories=stored)
        results["zarr alone"] = _zarr_alone(run.store)
        pairs = [(run(40, 25), measure("-c", "import numba, xarray, zarr, dask")) for _ in range(7)]
        return results | {
            "cold": _cold_starts(run),
            "large cold": _large_cold_start(run),
            "csv": _csv(run),
            "warm": _fastest([ours for ours, _ in pairs]),
            "imports": _fastest([bare for _, bare in pairs]),
        }
