"""The workers of a Dask scheduler, each of which is sent one call at a time."""

import threading
import uuid
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache, partial
from typing import Any

from distributed import Client, Future, KilledWorker

from hpcfield.engine.clusters.environment import prepare_worker
from hpcfield.engine.clusters.fleet import Fleet
from hpcfield.engine.failure import Cause, Failure
from hpcfield.engine.pool import Call, Pool, Worker, attempt
from hpcfield.errors import ComputeError

_FETCHERS = 16  # threads, so that a host that does not answer holds up no other
_FETCH_TIMEOUT = 120  # s
_LOST = Failure(Cause.WORKER_LOST, "the workers' logs say how they ended")


def _on_worker(call: Call) -> Any:
    _prepare_once()  # The call has brought in its job's modules.
    return attempt(call)


@cache
def _prepare_once() -> None:
    prepare_worker([])


class DaskPool(Pool):
    """Dask carries the calls and notices dead workers. The driver chooses the worker."""

    max_losses = 5  # pre-emption and wall times also end workers

    def __init__(self, client: Client, fleet: Fleet) -> None:
        super().__init__()
        self._client = client
        self._fleet = fleet
        self._names: dict[Worker, str] = {}  # of the connected workers, as their fleet knows them
        self._dismissed: set[Worker] = set()
        self._lost: set[Worker] = set()  # since the last upkeep
        self._running: dict[Worker, Future[Any]] = {}
        self._lock = threading.Lock()
        self._fetchers = ThreadPoolExecutor(_FETCHERS, "hpcfield-fetcher")

    def connected(self) -> list[Worker]:
        """List the workers as of the last upkeep, less those that were lost since."""
        gone = self._dismissed | self._lost
        return [worker for worker in self._names if worker not in gone]

    def start(self, worker: Worker, call: Call) -> None:
        """Submit a call that only this worker may run."""
        key = f"step-{uuid.uuid4().hex}"
        future = self._client.submit(partial(_on_worker, call), key=key, workers=[worker.address])
        with self._lock:
            self._running[worker] = future
        future.add_done_callback(partial(self._fetch_soon, worker))

    def retire(self, worker: Worker, *, avoid_host: bool) -> None:
        """Stop using a worker, unless it is the last one and cannot be replaced."""
        is_replaced = self._fleet.dismiss(self._names.get(worker, ""), avoid_node=avoid_host)
        if is_replaced or len(self.connected()) > 1:
            self._dismissed.add(worker)

    def upkeep(self, wanted: int, spare: Sequence[Worker]) -> int:
        """Ask the scheduler who is there, and let the fleet follow the demand."""
        self._lost.clear()
        self._names = self._ask_for_workers()
        with self._lock:
            running = list(self._running.items())
        for worker, future in running:
            if worker not in self._names:
                self._end(worker, future, _LOST)
        if not self._fleet.replaces_workers and not self.connected():
            self._dismissed.clear()  # a doubtful worker is better than none
        names = {self._names[worker] for worker in self.connected()}
        pending = self._fleet.review(wanted, names)
        for worker in spare:
            if worker in self._names and self._fleet.give_back(self._names[worker]):
                self._dismissed.add(worker)
        return pending

    def close(self) -> None:
        """Stop waiting for results."""
        self._fetchers.shutdown(wait=False, cancel_futures=True)

    def _ask_for_workers(self) -> dict[Worker, str]:
        lost = ComputeError("The scheduler was lost. Run again to resume.")
        if self._client.status != "running" or self._client.scheduler is None:
            raise lost
        try:
            identity = self._client.sync(self._client.scheduler.identity, n_workers=-1)
        except OSError as error:
            raise lost from error
        return {
            Worker(address, facts["host"]): str(facts["name"])
            for address, facts in identity["workers"].items()
            if facts["status"] in ("running", "paused") and not self._fleet.has_ended(facts["name"])
        }

    def _fetch_soon(self, worker: Worker, future: "Future[Any]") -> None:
        with suppress(RuntimeError):  # the run has ended
            self._fetchers.submit(self._fetch, worker, future)

    def _fetch(self, worker: Worker, future: "Future[Any]") -> None:
        try:
            result = future.result(timeout=_FETCH_TIMEOUT)
        except BaseException as error:  # the call's own errors come as results
            is_lost = future.status != "error" or isinstance(error, KilledWorker)
            result = _LOST if is_lost else Failure.of(error)
        self._end(worker, future, result)

    def _end(self, worker: Worker, future: "Future[Any]", result: Any) -> None:
        """Report a call's outcome, unless that has happened."""
        with self._lock:
            if self._running.get(worker) is not future:
                return
            del self._running[worker]
        if result is _LOST:
            self._lost.add(worker)
        future.release()
        self.outcomes.put((worker, result))
