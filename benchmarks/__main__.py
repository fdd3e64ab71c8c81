"""Measure everything, then write docs/performance.md and README.md here.

With --resume, go on with a run that was stopped. With --page, only write the pages, from the last measurements.
"""

import json
import multiprocessing
import os
import platform
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import Any

from benchmarks.one_core import PARTS, on_one_core

MEASUREMENTS = Path(__file__).parents[1] / "build" / "measurements.json"


def _machine() -> dict[str, Any]:
    from kernels.backends.cpu.machine import register_bytes
    from sweep.studies.bench import processor_name

    libraries = ("numba", "numpy", "scipy", "zarr", "jax", "diffrax", "heyoka", "libroadrunner")
    libraries += ("numpyro", "casadi", "pypesto", "amici", "rebop", "gillespy2", "jitcdde")
    return {
        "processor": processor_name(),
        "cores": os.cpu_count(),
        "vector bits": 8 * register_bytes(),
        "system": f"{platform.system()}, Python {platform.python_version()}",
        "versions": {name: metadata.version(name) for name in libraries},
    }


def _measured(part: str) -> Any:
    if part in PARTS:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(on_one_core, part).result()
    from benchmarks.whole_runs import whole_runs

    return whole_runs() if part == "runs" else _machine()


def main() -> None:
    found = json.loads(MEASUREMENTS.read_text()) if {"--page", "--resume"} & set(sys.argv) else {}
    MEASUREMENTS.parent.mkdir(exist_ok=True)
    for part in (part for part in (*PARTS, "runs", "machine") if part not in found and "--page" not in sys.argv):
        print(time.strftime("%H:%M:%S"), part, file=sys.stderr)
        with tempfile.TemporaryDirectory() as cache:
            os.environ["EPISWEEP_CACHE_DIR"] = cache  # empty, so that compile times are real
            found[part] = _measured(part)
        MEASUREMENTS.write_text(json.dumps(found, indent=1))
    from benchmarks.page import write_pages

    write_pages(found)


if __name__ == "__main__":
    main()
