"""Running blocks on a dask.distributed cluster."""

import concurrent.futures
import contextlib
import hashlib
import itertools
import pickle
import sys
import uuid
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

from kernels import cuda
from scenarios.errors import SweepError, SweepWarning
from sweep.engine.job import Job
from sweep.store.location import Location
from sweep.version import __version__

_TASKS_A_THREAD = 4  # in flight, which bounds the scheduler's memory
_CONNECT_SECONDS = 10


@cache
def release() -> str:
    """The version with a digest of the code, since two checkouts can share a version number."""
    top = Path(__file__).parents[2]
    files = sorted(path for package in ("sweep", "kernels", "scenarios") for path in (top / package).rglob("*.py"))
    digest = hashlib.sha256(b"".join(path.read_bytes().replace(b"\r", b"") for path in files))
    return f"{__version__}+{digest.hexdigest()[:8]}"


@contextlib.contextmanager
def client_for(scheduler: Any) -> Iterator[Any]:
    """The client that was given, one for an address, the active one, or None."""
    if isinstance(scheduler, str):
        from distributed import Client

        try:
            client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise SweepError(f"no dask scheduler answers at {scheduler} ({error}). Check the address.") from None
        with contextlib.closing(client):
            yield client
        return
    if scheduler is None and "distributed" in sys.modules:
        with contextlib.suppress(ValueError):
            scheduler = sys.modules["distributed"].Client.current()
    yield scheduler


def _unpack(payload: bytes) -> Job:
    return pickle.loads(payload)  # type: ignore[no-any-return]


def _run(job: Job, task: str, block: int, expected: str) -> Any:
    if release() != expected:  # a worker that joined after the checks
        raise SweepError(f"a worker has episweep {release()} and this machine has {expected}. Install the same on all.")
    return getattr(job, task)(block)


def _answer(location: Location, key: str) -> str | None:
    """Why this worker cannot use the store, if it cannot."""
    try:
        if location.read(key) is None:
            return "does not see it"
        location.write(key, b"answered")
    except SweepError as error:
        return str(error)
    return None


def _claim_gpu(ordinal: int) -> str | None:
    try:
        cuda.assign_device(ordinal)
    except SweepError as error:
        return str(error)
    return None


class Cluster:
    threads = 0  # on this machine

    def __init__(self, client: Any, backend: str) -> None:
        self.client = client
        if not client.nthreads():
            warnings.warn("the cluster has no workers yet; waiting for the first.", SweepWarning, stacklevel=2)
            client.wait_for_workers(1)
        workers = client.nthreads()
        self.description = f"{len(workers)} dask worker{'s' * (len(workers) > 1)}"
        self._require_same_release()
        if backend == "cuda":
            earlier: Counter[str] = Counter()
            for address in sorted(workers):
                host = address.rpartition(":")[0]
                _refuse("cannot use a GPU", "", client.run(_claim_gpu, earlier[host], workers=[address]))
                earlier[host] += 1

    def _require_same_release(self) -> None:
        # Defined here so that it is sent by value, and runs where the package is missing.
        def differs(expected: str) -> str | None:
            try:
                from sweep.engine.cluster import release
            except ImportError as error:
                return f"episweep is not installed ({error})"
            return None if release() == expected else f"has episweep {release()}"

        _refuse(
            f"lack episweep {release()}", "Install the same version everywhere.", self.client.run(differs, release())
        )

    def require_sight_of(self, location: Location) -> None:
        key = f"status/{uuid.uuid4().hex}.partial"
        location.write(key, b"asked")
        try:
            answers = self.client.run(_answer, location, key)
        finally:
            location.remove(key)
        _refuse(f"cannot use the store {location.url}", "Put it on a file system they share, or on S3.", answers)

    def map(self, job: Job, task: str, blocks: Iterable[int], receive: Callable[[int, Any], None]) -> None:
        from distributed import KilledWorker, as_completed

        # A task rather than scattered data, so that the scheduler can make it again when its worker dies.
        shared = self.client.submit(_unpack, pickle.dumps(job), pure=False)
        running: dict[Any, int] = {}
        waiting, finished = iter(blocks), as_completed(loop=self.client.loop)

        def top_up(window: int) -> None:
            for block in itertools.islice(waiting, max(0, window - len(running))):
                future = self.client.submit(_run, shared, task, block, release(), pure=False)
                running[future] = block
                finished.add(future)

        try:
            top_up(window := self._window())
            for count, future in enumerate(finished, 1):
                receive(running.pop(future), future.result())
                future.release()
                top_up(window := window if count % window else self._window())  # workers come and go
        except (KilledWorker, concurrent.futures.CancelledError, OSError) as error:
            raise SweepError(
                f"the cluster failed: {error!r}. Check its logs, then run the same command to go on."
            ) from error
        finally:
            for future in (*running, shared):
                future.release()

    def _window(self) -> int:
        return _TASKS_A_THREAD * max(1, int(sum(self.client.nthreads().values())))


def _refuse(fault: str, fix: str, answers: dict[str, str | None]) -> None:
    if lines := [f"\n  {address}: {answer}" for address, answer in answers.items() if answer]:
        raise SweepError(f"{len(lines)} of {len(answers)} workers {fault}:{''.join(lines[:10])}\n{fix}".strip())
