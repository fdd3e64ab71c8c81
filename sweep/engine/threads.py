"""Running blocks on this machine, with dask's threaded scheduler."""

import itertools
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from kernels.backends.cuda import devices
from scenarios.errors import plural
from sweep.engine.job import Job
from sweep.store.location import Location

_WINDOW = 64  # tasks a thread in one graph, so that the graph stays small for any grid
_THREADS_A_GPU = 2  # one compresses and writes while the other's block is on the device


class Threads:
    def __init__(self, workers: int | None, backend: str) -> None:
        from dask.system import CPU_COUNT

        default = _THREADS_A_GPU * devices.device_count() if backend == "cuda" else CPU_COUNT
        self.threads: int = workers or default
        self.description = plural(self.threads, "thread") + (" driving CUDA" if backend == "cuda" else "")

    def require_ready(self) -> None:
        """The GPUs were checked when they were counted."""

    def require_sight_of(self, location: Location) -> None:
        """Threads see what their process sees."""

    def map(self, job: Job, task: str, blocks: Iterable[int], receive: Callable[[int, Any], None]) -> None:
        """Run the job's method `task` on each block, and hand the results to `receive` on the calling thread."""
        from dask.threaded import get

        results: dict[int, Any] = {}  # kept out of the graph, which would hold them all to the end of the window

        def run(block: int) -> None:
            results[block] = getattr(job, task)(block)

        def finished(key: tuple[str, int], *_: Any) -> None:
            receive(key[1], results.pop(key[1]))

        pool, waiting = ThreadPoolExecutor(self.threads), iter(blocks)
        try:
            while graph := {(task, block): (run, block) for block in itertools.islice(waiting, _WINDOW * self.threads)}:
                get(graph, list(graph), pool=pool, chunksize=1, callbacks=[(None, None, None, finished, None)])
        except BaseException as error:
            job.abandoned.set()
            pool.shutdown(wait=not isinstance(error, KeyboardInterrupt), cancel_futures=True)
            raise
        pool.shutdown()
