"""Where Dask's workers come from on SLURM: jobs of their own, or the tasks of one allocation."""

import subprocess
import sys
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from hpcfield.engine.clusters import slurm
from hpcfield.engine.clusters.config import Cluster
from hpcfield.engine.clusters.scripts import worker_script
from hpcfield.engine.clusters.sizing import ClusterSize
from hpcfield.errors import ComputeError, InputError

_WORKER_MODULE = "hpcfield.engine.clusters.remote"
_TICK = 0.5  # s between looks at what the driver wants
_QUEUE_PERIOD = 10.0  # s between looks at SLURM's queue
_FIRST_PAUSE = 5.0  # s after a refusal or a failed start; it doubles with each further one
_LONGEST_PAUSE = 300.0  # s
_MAX_FAILED_STARTS = 3  # in a row for each wanted worker, while none is connected
_MAX_REFUSED_SECONDS = 3600.0  # for which sbatch may refuse, while no job is queued
_AVOIDED_SECONDS = 1800.0  # for which new jobs keep off a sick node


class Fleet:
    """Workers that someone else starts and stops. The subclasses do that themselves."""

    replaces_workers = False

    def review(self, wanted: int, connected: set[str]) -> int:
        """Note the demand and the names of the connected workers; count those still to come."""
        return 0

    def has_ended(self, name: str) -> bool:
        """Tell whether a worker's job is known to be over, whatever Dask believes."""
        return False

    def give_back(self, name: str) -> bool:
        """End an idle worker if there are more than wanted, and tell whether that was so."""
        return False

    def dismiss(self, name: str, *, avoid_node: bool) -> bool:
        """End a worker that keeps failing, and tell whether another will take its place."""
        return False

    def close(self) -> None:
        """End all workers."""


class AllocationTasks(Fleet):
    """One worker for each task of the allocation that this process runs in."""

    def __init__(self, private: Path, threads: int) -> None:
        options = ["--overlap", "--kill-on-bad-exit=0", "--wait=0", f"--cpus-per-task={threads}"]
        self._step = subprocess.Popen(
            ["srun", *options, sys.executable, "-P", "-m", _WORKER_MODULE, str(private)],
            stdin=subprocess.DEVNULL,
            stdout=sys.__stderr__,
            env=slurm.clean_environment(),
        )

    def review(self, wanted: int, connected: set[str]) -> int:
        """Raise if all workers have ended."""
        if self._step.poll() is not None:
            raise ComputeError(
                "All workers of the allocation have ended; this job's log says why. Submit again "
                "to resume."
            )
        return 0

    def close(self) -> None:
        """End the job step."""
        self._step.terminate()
        self._step.wait()


@dataclass
class _WorkerJob:
    queued: slurm.QueuedJob
    node: str = ""  # once it runs
    has_connected: bool = False
    is_unwanted: bool = False


class WorkerJobs(Fleet):
    """Keeps one job in the queue for each wanted worker, under a name that is used only once.

    A thread of its own calls SLURM, whose commands can take minutes on a busy cluster.
    """

    replaces_workers = True

    def __init__(self, cluster: Cluster, size: ClusterSize, private: Path, logs: Path) -> None:
        slurm.check_script(worker_script(cluster, size, private, "trial"))
        self._cluster = cluster
        self._size = size
        self._private = private
        self._logs = logs
        self._jobs: dict[str, _WorkerJob] = {}  # by the worker's name
        self._ended: set[str] = set()
        self._numbers = count()
        self._wanted = 0
        self._connected: set[str] = set()
        self._avoided_until: dict[str, float] = {}  # by node
        self._failed_starts = 0
        self._pause = 0.0
        self._next_submission = 0.0
        self._next_look = time.monotonic() + _QUEUE_PERIOD
        self._refused_since: float | None = None
        self._error: Exception | None = None
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._keep_up, daemon=True, name="hpcfield-fleet")
        self._thread.start()

    def review(self, wanted: int, connected: set[str]) -> int:
        """Note the demand and the connected workers, and raise if no worker can come any more."""
        if self._error:
            raise self._error
        self._wanted = min(wanted, self._size.workers)
        self._connected = connected
        jobs = self._kept_jobs()
        for name in connected & jobs.keys():
            if not jobs[name].has_connected:
                jobs[name].has_connected = True
                self._failed_starts = 0
        return len(jobs.keys() - connected)

    def has_ended(self, name: str) -> bool:
        """Tell whether a job is over. Dask takes minutes to miss the worker of a lost node."""
        return name in self._ended

    def give_back(self, name: str) -> bool:
        """Have an idle worker's job cancelled if more workers are connected than wanted."""
        jobs = self._kept_jobs()
        if name not in jobs or len(self._connected & jobs.keys()) <= self._wanted:
            return False
        jobs[name].is_unwanted = True
        return True

    def dismiss(self, name: str, *, avoid_node: bool) -> bool:
        """Have a worker's job cancelled and replaced, on another node if that is asked for."""
        if job := self._jobs.get(name):
            if avoid_node and job.node:
                self._avoided_until[job.node] = time.monotonic() + _AVOIDED_SECONDS
            job.is_unwanted = True
        return True

    def close(self) -> None:
        """Cancel all jobs. One that is missed ends by itself, as it finds the run gone."""
        self._stop.set()
        self._thread.join()
        with suppress(ComputeError):
            slurm.cancel([job.queued for job in self._jobs.values()])

    def _kept_jobs(self) -> dict[str, _WorkerJob]:
        return {name: job for name, job in self._jobs.copy().items() if not job.is_unwanted}

    def _keep_up(self) -> None:
        try:
            while not self._stop.wait(_TICK):
                with suppress(ComputeError):  # a busy controller is no reason to stop
                    self._forget_ended_jobs()
                    self._cancel_unwanted_jobs()
                self._check_starts()
                self._submit_missing_jobs()
        except Exception as error:
            self._error = error

    def _forget_ended_jobs(self) -> None:
        if time.monotonic() < self._next_look:
            return
        self._next_look = time.monotonic() + _QUEUE_PERIOD
        nodes = slurm.nodes_of([job.queued for job in self._jobs.values()])
        failed_starts = 0
        for name, job in self._jobs.copy().items():
            if job.queued in nodes:
                job.node = nodes[job.queued]
            else:
                self._ended.add(name)
                del self._jobs[name]
                if not job.has_connected and not job.is_unwanted:
                    failed_starts += 1
        if failed_starts and self._failed_starts:
            self._hold_back()
        self._failed_starts += failed_starts

    def _cancel_unwanted_jobs(self) -> None:
        kept = self._kept_jobs()
        surplus = max(0, len(kept) - self._wanted)
        waiting = [job for job in reversed(kept.values()) if not job.has_connected]
        for job in sorted(waiting, key=lambda job: bool(job.node))[:surplus]:
            job.is_unwanted = True
        unwanted = {name: job for name, job in self._jobs.items() if job.is_unwanted}
        slurm.cancel([job.queued for job in unwanted.values()])
        for name in unwanted:
            del self._jobs[name]

    def _check_starts(self) -> None:
        limit = _MAX_FAILED_STARTS * max(1, self._wanted)
        if self._failed_starts >= limit and not self._connected:
            raise ComputeError(
                f"{self._failed_starts} worker jobs in a row ended without reaching the driver. "
                f"See {self._logs}/worker-*.log, and check `interface` and `prologue`."
            )

    def _submit_missing_jobs(self) -> None:
        while len(self._kept_jobs()) < self._wanted and not self._stop.is_set():
            now = time.monotonic()
            if now < self._next_submission:
                return
            name = f"worker-{next(self._numbers)}"
            script = worker_script(self._cluster, self._size, self._private, name)
            avoided = [node for node, until in self._avoided_until.copy().items() if now < until]
            try:
                queued = slurm.submit_script(script, self._logs, excluded_nodes=avoided)
            except (ComputeError, InputError) as error:
                self._note_refusal(error)
                return
            self._jobs[name] = _WorkerJob(queued)
            self._refused_since = None
            if not self._failed_starts:
                self._pause = 0.0

    def _note_refusal(self, error: Exception) -> None:
        now = time.monotonic()
        if self._refused_since is None or self._jobs:
            self._refused_since = now
        if now - self._refused_since > _MAX_REFUSED_SECONDS:
            raise ComputeError(f"SLURM keeps refusing the workers' jobs. {error}")
        self._avoided_until.clear()  # they may be all the nodes that there are
        self._hold_back()
        print(f"Trying again in {self._pause:.0f} s to queue a worker. {error}", file=sys.stderr)

    def _hold_back(self) -> None:
        self._pause = min(max(_FIRST_PAUSE, 2 * self._pause), _LONGEST_PAUSE)
        self._next_submission = time.monotonic() + self._pause
