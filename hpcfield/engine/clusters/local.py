"""Workers on this machine. They are reached through pipes, so no other user can send them code."""

import os
import pickle
import platform
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from itertools import count
from pathlib import Path
from queue import SimpleQueue
from typing import Any

import cloudpickle

from hpcfield.engine.caches import clear_worker_caches
from hpcfield.engine.clusters.environment import worker_environment
from hpcfield.engine.clusters.memory_guard import guarding_memory
from hpcfield.engine.failure import Cause, Failure
from hpcfield.engine.pool import Call, Pool, Worker, attempt
from hpcfield.kernels.threads import limit_threads

_WORKER_MODULE = "hpcfield.engine.clusters.local_worker"
_INTERRUPT_TIMEOUT = 10  # s for which an interrupted run waits for a task in its own process
_MOST_SHARES = 4  # of the cores that one worker uses while others are idle, in those of a worker


class _Thread(Pool):
    """One worker in this process. It is a thread, as a notebook's own runs an event loop."""

    def __init__(self) -> None:
        super().__init__()
        self._worker = Worker("this process", platform.node())
        self._calls: SimpleQueue[Call | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._serve, daemon=True, name="hpcfield-worker")
        self._thread.start()

    def connected(self) -> list[Worker]:
        """List the one worker."""
        return [self._worker]

    def start(self, worker: Worker, call: Call) -> None:
        """Hand a call to the thread."""
        self._calls.put(call)

    def retire(self, worker: Worker, *, avoid_host: bool) -> None:
        """Drop what the worker holds, as there is no other."""
        clear_worker_caches()

    def close(self) -> None:
        """End the thread, and free its memory."""
        self._calls.put(None)
        self._thread.join(_INTERRUPT_TIMEOUT)
        clear_worker_caches()

    def _serve(self) -> None:
        while call := self._calls.get():
            self.outcomes.put((self._worker, attempt(call)))


@contextmanager
def in_this_process(threads: int) -> Iterator[Pool]:
    """Give one worker that needs no time to start, but that takes the driver along if it dies."""
    pool = _Thread()
    with limit_threads(threads):
        try:
            yield pool
        finally:
            pool.close()


class _Process:
    def __init__(self, threads: int, modules: Sequence[str]) -> None:
        import_path = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
        reading, writing = os.pipe()
        os.set_blocking(writing, False)  # A process that hangs must hold up no other.
        self._shares_pipe = os.fdopen(writing, "wb", buffering=0)
        self._shares = 1
        with os.fdopen(reading, "rb"):
            self._child = subprocess.Popen(
                [sys.executable, "-P", "-m", _WORKER_MODULE, str(reading), *modules],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                pass_fds=[reading],
                env=os.environ | worker_environment(threads) | {"PYTHONPATH": import_path},
            )

    @property
    def living_id(self) -> int | None:
        """The process's id, unless it is known to have ended."""
        return self._child.pid if self._child.returncode is None else None

    def call(self, call: Call) -> Any:
        """Wait for a call's result, or for the death of the process."""
        assert self._child.stdin is not None
        assert self._child.stdout is not None
        pickled = cloudpickle.dumps(call)
        try:
            pickle.dump(pickled, self._child.stdin)
            self._child.stdin.flush()
            return pickle.load(self._child.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            self.kill()
        status = self._child.returncode
        how = signal.strsignal(-status) if status < 0 else f"exit status {status}"
        return Failure(Cause.WORKER_LOST, f"the last one's end: {how}")

    def allow(self, shares: int) -> None:
        """Let the process use so many times its own threads, even within a call."""
        if shares != self._shares:
            self._shares = shares
            with suppress(OSError, ValueError):  # It has ended.
                self._shares_pipe.write(bytes([shares]))

    def kill(self) -> None:
        """End the process, and with it any call."""
        self._child.kill()
        self._child.wait()

    def close(self) -> None:
        """End the process, and close its pipes."""
        self.kill()
        self._shares_pipe.close()
        with suppress(OSError):
            self._child.__exit__(None, None, None)


class _Processes(Pool):
    """Workers in processes of their own. One that dies is replaced.

    Idle workers lend their cores to the busy ones, which shortens the serial parts of a job.
    """

    def __init__(self, workers: int, threads: int, modules: Sequence[str]) -> None:
        super().__init__()
        self._new_process = partial(_Process, threads, modules)
        self._numbers = count()
        self._processes: dict[Worker, _Process] = {}
        self._dead: set[Worker] = set()
        self._callers = ThreadPoolExecutor(workers, "hpcfield-caller")
        self._size = workers
        self._busy: set[_Process] = set()
        self._busy_lock = threading.Lock()
        for _ in range(workers):
            self._add()

    def connected(self) -> list[Worker]:
        """Replace the workers that have died, and list the living."""
        while self._dead:
            self.retire(self._dead.pop(), avoid_host=False)
        return list(self._processes)

    def start(self, worker: Worker, call: Call) -> None:
        """Hand a call to a process."""
        self._callers.submit(self._call, worker, self._processes[worker], call)

    def retire(self, worker: Worker, *, avoid_host: bool) -> None:
        """Replace a process."""
        self._processes.pop(worker).close()
        self._add()

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> Iterable[Any]:
        """Spread the items over the processes, which start on them at once."""
        free: SimpleQueue[_Process] = SimpleQueue()
        for worker in self.connected():
            free.put(self._processes[worker])

        def apply(item: Any) -> Any:
            process = free.get()
            try:
                return process.call(partial(function, item))
            finally:
                free.put(process)

        results = zip(items, self._callers.map(apply, items), strict=True)
        # What fails is done again here, where its error can be raised as it is.
        return (function(item) if isinstance(got, Failure) else got for item, got in results)

    def process_ids(self) -> list[int]:
        """List the ids of the living processes. Any thread may ask."""
        return list(filter(None, (each.living_id for each in self._processes.copy().values())))

    def close(self) -> None:
        """End all processes."""
        for process in self._processes.values():
            process.kill()
        self._callers.shutdown(cancel_futures=True)
        for process in self._processes.values():
            process.close()

    def _add(self) -> None:
        worker = Worker(f"process {next(self._numbers)}", platform.node())
        self._processes[worker] = self._new_process()

    def _call(self, worker: Worker, process: _Process, call: Call) -> None:
        with self._busy_lock:
            self._busy.add(process)
            self._share_cores()
        result = attempt(partial(process.call, call))
        with self._busy_lock:
            self._busy.remove(process)
            process.allow(1)
            self._share_cores()
        if isinstance(result, Failure) and result.cause is Cause.WORKER_LOST:
            self._dead.add(worker)
        self.outcomes.put((worker, result))

    def _share_cores(self) -> None:
        for process in self._busy:
            process.allow(min(self._size // len(self._busy), _MOST_SHARES))


@contextmanager
def in_processes(workers: int, threads: int, modules: Sequence[str] = ()) -> Iterator[Pool]:
    """Give workers that can die alone. They import `modules` before their first call."""
    pool = _Processes(workers, threads, modules)
    try:
        with limit_threads(threads), guarding_memory(pool.process_ids):
            yield pool
    finally:
        pool.close()
