"""Workers on SLURM: as jobs of their own, or as the tasks of one allocation."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from dask_jobqueue.slurm import SLURMCluster, SLURMJob
from distributed import LocalCluster

from hpcfield.engine.clusters import slurm
from hpcfield.engine.clusters.config import Cluster, seconds_in
from hpcfield.engine.clusters.remote import Invitation
from hpcfield.engine.clusters.scripts import worker_script
from hpcfield.engine.clusters.sizing import ClusterSize
from hpcfield.errors import ComputeError

Upkeep = Callable[[], None]  # called every second or so; raises if no worker can come any more

_POLL = 10  # s between looks at the queue
_STILLBORN = 3  # jobs per worker that may end before any has connected


@contextmanager
def worker_jobs(
    cluster: Cluster, size: ClusterSize, private: Path, logs: Path, scheduler: dict[str, Any]
) -> Iterator[tuple[Any, Upkeep]]:
    """Keep one job per worker in the queue. dask-jobqueue would not replace those that end."""
    slurm.check_script(worker_script(cluster, size, private, "trial"))

    class WorkerJob(SLURMJob):
        """dask-jobqueue's own script would hand paths to the shell unquoted."""

        def job_script(self) -> str:
            return worker_script(cluster, size, private, str(self.name))

        async def _submit_job(self, _: str) -> str:
            return slurm.submit_script(self.job_script(), logs)

    given = {key: scheduler[key] for key in ("security", "protocol", "silence_logs")}
    with SLURMCluster(
        cores=1,
        processes=1,
        memory=size.memory_bytes,
        job_cls=WorkerJob,
        scheduler_options={key: value for key, value in scheduler.items() if key not in given},
        shared_temp_directory=str(private),
        **given,
    ) as jobs:
        walltime = seconds_in(cluster.walltime)
        lifetime = 0.95 * walltime - min(120, walltime / 4)
        Invitation(jobs.scheduler_address, size.threads, cluster.interface, lifetime).write(private)
        jobs.scale(size.workers)
        looked, stillborn = time.monotonic(), 0
        connected: set[str] = set()

        def upkeep() -> None:
            nonlocal looked, stillborn
            connected.update(str(each.name) for each in list(jobs.scheduler.workers.values()))
            if time.monotonic() - looked < _POLL:
                return
            looked = time.monotonic()
            ids = {job.job_id: name for name, job in list(jobs.workers.items()) if job.job_id}
            with suppress(ComputeError):  # a busy controller is no reason to stop
                for job in ids.keys() - slurm.queued(ids):
                    jobs.worker_spec.pop(ids[job], None)
                    stillborn = 0 if str(ids[job]) in connected else stillborn + 1
            if stillborn >= _STILLBORN * size.workers:
                raise ComputeError(
                    f"{stillborn} worker jobs in a row ended without reaching the driver. See "
                    f"{logs}/worker-*.log, and check `interface` and `prologue`."
                )
            jobs.scale(size.workers)

        yield jobs, upkeep


@contextmanager
def allocation_workers(
    cluster: Cluster, private: Path, scheduler: dict[str, Any]
) -> Iterator[tuple[Any, Upkeep]]:
    """One worker for each task of the allocation that this process runs in."""
    threads = os.environ.get("SLURM_CPUS_PER_TASK", "1")
    given = {key: value for key, value in scheduler.items() if key != "dashboard"}
    with LocalCluster(n_workers=0, scheduler_kwargs={"dashboard": False}, **given) as local:
        Invitation(local.scheduler_address, int(threads), cluster.interface, None).write(private)
        options = "--overlap", "--kill-on-bad-exit=0", "--wait=0", f"--cpus-per-task={threads}"
        command = ["srun", *options, sys.executable, "-m", Invitation.__module__, str(private)]
        with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=sys.__stderr__) as step:

            def upkeep() -> None:
                if step.poll() is not None:
                    raise ComputeError(
                        "All workers of the allocation have ended; this job's log says why. Submit "
                        "again to resume."
                    )

            try:
                yield local, upkeep
            finally:
                step.terminate()
