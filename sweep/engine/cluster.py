"""Running blocks on a dask.distributed cluster."""

import concurrent.futures
import contextlib
import hashlib
import itertools
import pickle
import queue
import sys
import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

from kernels.backends.cuda import devices
from scenarios.errors import SweepError, plural, quote, warn
from sweep.engine.job import Job
from sweep.store.location import Location
from sweep.version import __version__

_TASKS_A_THREAD = 4  # in flight, which bounds the scheduler's memory
# The scheduler wants a thread for each 5 s of work that it sees, which is about 25 blocks. At 5 kB a task this asks for
# 100 threads at once, and then for more than the cluster has.
_BACKLOG, _BACKLOG_FACTOR = 2500, 16
# To give up on an address, to notice Ctrl-C, and to take a run for one worth more workers.
_CONNECT_SECONDS, _POLL_SECONDS, _LONG_RUN_SECONDS = 10, 0.5, 30
_RESUBMISSIONS = 2  # a block that kills its worker more often than this is itself the cause


@cache
def release() -> str:
    """The version with a digest of the code, since two checkouts can share a version number."""
    top = Path(__file__).parents[2]
    files = sorted(path for package in ("sweep", "kernels", "scenarios") for path in (top / package).rglob("*.py"))
    digest = hashlib.sha256(b"".join(path.read_bytes().replace(b"\r", b"") for path in files))
    return f"{__version__}+{digest.hexdigest()[:8]}"


@contextlib.contextmanager
def client_for(scheduler: Any) -> Iterator[Any]:
    """The client that was given, one for an address or a cluster, the active one, or None."""
    if scheduler is None:
        with contextlib.suppress(KeyError, ValueError):
            scheduler = sys.modules["distributed"].Client.current()
    if scheduler is None or hasattr(scheduler, "submit"):
        yield scheduler
        return
    if not isinstance(scheduler, str) and not hasattr(scheduler, "scheduler_address"):
        raise SweepError(f"scheduler: {quote(scheduler)} must be an address, a dask Client or a dask cluster.")
    from distributed import Client

    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise SweepError(f"no dask scheduler answers at {scheduler} ({error}). Check the address.") from None
    with contextlib.closing(client):
        yield client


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


def _gpus() -> list[str] | str:
    """This worker's cards in its own order, or why it has none."""
    try:
        return devices.device_ids()
    except SweepError as error:
        return str(error)


class Cluster:
    threads = 0  # on this machine

    def __init__(self, client: Any, backend: str) -> None:
        self.client, self.backend = client, backend
        self._cards: dict[str, str] = {}  # by worker
        self._is_waiting = False
        self._began_empty = not client.nthreads()

    @property
    def description(self) -> str:
        count = len(self.client.nthreads())
        return plural(count, "dask worker") + (" for now" if self._may_grow else "")

    @property
    def _may_grow(self) -> bool:
        return self._began_empty or getattr(self.client.cluster, "_adaptive", None) is not None

    def require_ready(self) -> None:
        """Wait for a worker, which an adaptive cluster starts only for a task, and check those that are there."""
        with _explained():
            self._first = self.client.submit(int, pure=False)  # held, so that the worker is not closed at once
            if self._began_empty:
                self._result_of(self._first, "the first")
            self._require_same_release()
            self._share_gpus()

    def _ask(self, question: Callable[..., Any], *args: Any, workers: list[str] | None = None) -> dict[str, Any]:
        """Each worker's answer, but for those that leave meanwhile."""
        answers = self.client.run(question, *args, workers=workers, on_error="return")
        for answer in answers.values():
            if isinstance(answer, Exception) and not isinstance(answer, OSError):
                raise answer
        return {address: answer for address, answer in answers.items() if not isinstance(answer, Exception)}

    def _share_gpus(self) -> None:
        """Give each new worker the first of its least used cards. Under dask-cuda, ordinals differ between workers."""
        if self.backend != "cuda":
            return
        present = self.client.nthreads()
        self._cards = {address: card for address, card in self._cards.items() if address in present}
        if new := sorted(present.keys() - self._cards.keys()):
            answers = self._ask(_gpus, workers=new)
            _refuse("cannot use a GPU", "", {key: x if isinstance(x, str) else None for key, x in answers.items()})
            for address, cards in answers.items():
                self._cards[address] = min(cards, key=Counter(self._cards.values()).__getitem__)
                self._ask(devices.assign_device, cards.index(self._cards[address]), workers=[address])

    def _require_same_release(self) -> None:
        # Defined here so that it is sent by value, and runs where the package is missing.
        def differs(expected: str) -> str | None:
            try:
                from sweep.engine.cluster import release
            except ImportError as error:
                return f"episweep is not installed ({error})"
            return None if release() == expected else f"has episweep {release()}"

        _refuse(f"lack episweep {release()}", "Install the same version everywhere.", self._ask(differs, release()))

    def require_sight_of(self, location: Location) -> None:
        key = f"status/{uuid.uuid4().hex}.partial"
        location.write(key, b"asked")
        try:
            answers = self._ask(_answer, location, key)
        finally:
            location.remove(key)
        _refuse(f"cannot use the store {location.url}", "Put it on a file system they share, or on S3.", answers)

    def _patiently(self, get: Callable[..., Any], awaited: str, meanwhile: Callable[[], None] = lambda: None) -> Any:
        """`get(timeout=…)`, for as long as it takes, saying so whenever the cluster has been left without workers."""
        while True:
            with contextlib.suppress(TimeoutError, queue.Empty):
                return get(timeout=_POLL_SECONDS)
            was_waiting, self._is_waiting = self._is_waiting, not self.client.nthreads()
            if self._is_waiting and not was_waiting:
                message = f"the cluster at {self.client.scheduler.address} has no workers; waiting for {awaited}."
                warn(message)
            meanwhile()

    def _result_of(self, future: Any, awaited: str) -> Any:
        arrival = _fetched(future)
        self._patiently(arrival.exception, awaited)  # polling `result` would take a task's TimeoutError for the poll's
        return arrival.result()

    def map(self, job: Job, task: str, blocks: Iterable[int], receive: Callable[[int, Any], None]) -> None:
        from distributed import KilledWorker

        # A task rather than scattered data, so that the scheduler can make it again when its worker dies.
        shared = self.client.submit(_unpack, pickle.dumps(job), pure=False)
        running: dict[Any, int] = {}
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        waiting, deaths, count = iter(blocks), Counter[int](), 0
        began = looked = time.monotonic()
        window = self._window(0)

        def submit(block: int) -> None:
            future = self.client.submit(_run, shared, task, block, release(), pure=False)
            running[future] = block
            future.add_done_callback(finished.put)

        def top_up() -> None:
            nonlocal window, looked
            if time.monotonic() - looked > _POLL_SECONDS:  # workers come and go
                looked = time.monotonic()
                window = self._window(looked - began)
                self._share_gpus()
            for block in itertools.islice(waiting, max(0, window - len(running))):
                submit(block)

        try:
            with _explained():
                top_up()
                while running:
                    awaited = f"new ones, with {count:,} blocks done. Ctrl-C is safe, and the same command resumes"
                    future = self._patiently(finished.get, awaited, top_up)
                    block = running.pop(future)
                    try:
                        receive(block, self._result_of(future, awaited))
                        count, self._is_waiting = count + 1, False
                    except KilledWorker:  # the scheduler blames a task whose workers ran out of time
                        deaths[block] += 1
                        if deaths[block] > _RESUBMISSIONS:
                            raise
                        submit(block)
                    future.release()
                    top_up()
        finally:
            for future in (*running, shared):
                future.release()

    def _window(self, elapsed: float) -> int:
        """The tasks in flight. A cluster grows only with the backlog that it is shown.

        An address does not tell whether its cluster can grow, so any long run shows one.
        """
        few = _TASKS_A_THREAD * max(1, int(sum(self.client.nthreads().values())))
        return max(_BACKLOG, _BACKLOG_FACTOR * few) if self._may_grow or elapsed > _LONG_RUN_SECONDS else few


def _fetched(future: Any) -> concurrent.futures.Future[Any]:
    """A task's result, on its way. dask's own timeout cancels the transfer, so a slow one would never arrive."""
    arrival = concurrent.futures.Future[Any]()

    def fetch() -> None:
        try:
            arrival.set_result(future.result())
        except BaseException as error:  # raised again in the thread that waits
            arrival.set_exception(error)

    threading.Thread(target=fetch, daemon=True).start()  # a daemon, so that Ctrl-C need not wait for it
    return arrival


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    from distributed import KilledWorker

    try:
        yield
    except (KilledWorker, concurrent.futures.CancelledError, OSError) as error:
        raise SweepError(
            f"the cluster failed: {error!r}. Check its logs, then run the same command to go on."
        ) from error


def _refuse(fault: str, fix: str, answers: dict[str, str | None]) -> None:
    if lines := [f"\n  {address}: {answer}" for address, answer in answers.items() if answer]:
        raise SweepError(f"{len(lines)} of {len(answers)} workers {fault}:{''.join(lines[:10])}\n{fix}".strip())
