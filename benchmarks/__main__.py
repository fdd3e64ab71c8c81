"""Measure everything, then write docs/performance.md. With --page, only write it, from the last measurements."""

import json
import multiprocessing
import os
import platform
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import Any

from benchmarks.one_core import on_one_core

DOCS = Path(__file__).parents[1] / "docs"
MEASUREMENTS = Path(__file__).parents[1] / "build" / "measurements.json"


def _machine() -> dict[str, Any]:
    from kernels.cpu_printer.tile import register_bytes
    from sweep.studies.bench import processor_name

    libraries = ("numba", "numpy", "scipy", "zarr", "jax", "diffrax", "heyoka", "libroadrunner")
    return {
        "processor": processor_name(),
        "cores": os.cpu_count(),
        "vector bits": 8 * register_bytes(),
        "system": f"{platform.system()}, Python {platform.python_version()}",
        "versions": {name: metadata.version(name) for name in libraries},
    }


def main() -> None:
    if "--page" not in sys.argv:
        with tempfile.TemporaryDirectory() as cache:
            os.environ["EPISWEEP_CACHE_DIR"] = cache  # empty, so that compile times are real
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                found = pool.submit(on_one_core).result()
            from benchmarks.whole_runs import whole_runs

            found |= {"runs": whole_runs(), "machine": _machine()}
        MEASUREMENTS.parent.mkdir(exist_ok=True)
        MEASUREMENTS.write_text(json.dumps(found, indent=1))
    from benchmarks.page import write_page

    print(write_page(json.loads(MEASUREMENTS.read_text()), DOCS))


if __name__ == "__main__":
    main()
