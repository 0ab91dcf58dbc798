"""Where tasks run. Each worker does one task at a time, with all its threads."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from tempfile import TemporaryDirectory
from typing import Annotated, Any, Literal

import dask
from dask.system import cpu_count
from distributed import Client, LocalCluster
from distributed.system import memory_limit
from pydantic import Field

from hpcfield.batch import cache
from hpcfield.batch.plan import StorePlan
from hpcfield.batch.settings import Count, Settings
from hpcfield.errors import InputError
from hpcfield.kernels.threads import limit_threads

LOOPBACK = "127.0.0.1"
_THREADS = 4  # per worker by default; the kernels scale well to about here
_BLAS_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_DASK: dict[str, Any] = {
    # Native code that holds the GIL misses heartbeats without being dead.
    "distributed.scheduler.worker-ttl": None,
    "distributed.admin.tick.limit": "24h",
    "distributed.comm.timeouts.connect": "300s",
    "distributed.comm.timeouts.tcp": "600s",
    # Even without a dashboard, Dask would serve logs and addresses over plain HTTP.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.scheduler.unknown-task-duration": "5s",
}


class Cluster(Settings):
    """Where to run. What is not given follows from the machine and the plan."""

    kind: Literal["local"] = "local"
    workers: Annotated[Count, Field(ge=1, le=10_000)] | None = None
    threads: Annotated[Count, Field(ge=1, le=256)] | None = None  # per worker


@dataclass(frozen=True)
class ClusterSize:
    workers: int
    threads: int
    memory_bytes: int  # per worker


def size_cluster(cluster: Cluster, plans: Sequence[StorePlan]) -> ClusterSize:
    largest = max(plans, key=lambda plan: plan.memory_bytes)
    memory, available = largest.memory_bytes, memory_limit()
    if memory * (cluster.workers or 1) > available:
        raise InputError(
            f"{largest.path}: {cluster.workers or 1} × {memory / 1e9:.1f} GB of memory are needed "
            f"and this machine has {available / 1e9:.1f} GB. Use fewer workers or points, a "
            "coarser mesh, or a larger machine."
        )
    cores = cpu_count()
    useful = sum(plan.widest_stage for plan in plans if plan.tasks_left)
    fitting = int(0.8 * available / max(memory, 1))
    workers = cluster.workers or max(
        1, min(cores // (cluster.threads or _THREADS), fitting, useful)
    )
    return ClusterSize(workers, cluster.threads or min(256, max(1, cores // workers)), memory)


@contextmanager
def connect(cluster: Cluster, size: ClusterSize) -> Iterator[Client]:
    """Start the workers. A single one lives in this process, which saves seconds of start-up."""
    threads = {"NUMBA_NUM_THREADS": str(size.threads)} | dict.fromkeys(_BLAS_THREADS, "1")
    environment = dask.config.get("distributed.nanny.pre-spawn-environ") | threads
    with ExitStack() as stack:
        stack.callback(cache.forget)
        folder = stack.enter_context(TemporaryDirectory(prefix="hpcfield-"))
        settings: dict[str, Any] = {
            "distributed.nanny.pre-spawn-environ": environment,
            "temporary-directory": folder,
        }
        stack.enter_context(dask.config.set(_DASK | settings))
        stack.enter_context(limit_threads(size.threads))
        local = stack.enter_context(
            LocalCluster(
                n_workers=size.workers,
                threads_per_worker=1,
                processes=size.workers > 1,
                protocol="tcp://",
                host=LOOPBACK,
                dashboard_address=f"{LOOPBACK}:0",
                worker_dashboard_address=None,
                scheduler_kwargs={"dashboard": False},
                memory_limit=0,  # results live in the stores, so there is nothing to spill
                silence_logs=logging.CRITICAL,
            )
        )
        yield stack.enter_context(Client(local, set_as_default=False))
