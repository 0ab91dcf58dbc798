"""Starting, or joining, the cluster that a cluster file describes."""

import logging
import os
import socket
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import dask
from distributed import Client, LocalCluster, Security, WorkerPlugin

from hpcfield.engine.caches import clear_worker_caches
from hpcfield.engine.clusters.config import Cluster
from hpcfield.engine.clusters.dask_settings import LOOPBACK, NO_DASHBOARD, make_keys, settings
from hpcfield.engine.clusters.sizing import ClusterSize
from hpcfield.errors import ComputeError, InputError
from hpcfield.kernels.threads import limit_threads


@dataclass(frozen=True)
class Connection:
    client: Client
    workers: int
    upkeep: Any = lambda: None  # see `fleet.Upkeep`

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        """The results in order. The workers start on them at once."""
        futures = self.client.map(function, items, pure=False)
        return (future.result() for future in futures)

    def allow_stealing(self, allowed: bool) -> None:
        """Of tasks by idle workers. A scheduler that someone else started is left as it is."""
        own = self.client.cluster
        if own and (stealing := own.scheduler.extensions.get("stealing")):
            own.sync(stealing.start if allowed else stealing.stop)


@contextmanager
def connect(cluster: Cluster, size: ClusterSize, lease: Path, logs: Path) -> Iterator[Connection]:
    """`lease` is a folder on shared storage that goes when the run ends; keys are put there."""
    with ExitStack() as stack:
        folder = stack.enter_context(TemporaryDirectory(prefix="hpcfield-"))
        stack.enter_context(dask.config.set(settings(size.threads, folder)))
        if cluster.kind == "local":
            yield _local(stack, size)
        elif cluster.kind == "scheduler":
            yield _existing(stack, cluster)
        else:
            yield _slurm(stack, cluster, size, lease / "private", logs)


def _local(stack: ExitStack, size: ClusterSize) -> Connection:
    """A single worker lives in this process, which saves seconds of start-up."""
    stack.callback(clear_worker_caches)
    stack.enter_context(limit_threads(size.threads))
    local = LocalCluster(
        n_workers=size.workers,
        threads_per_worker=1,
        processes=size.workers > 1,
        protocol="tcp://",
        host=LOOPBACK,
        dashboard_address=NO_DASHBOARD["dashboard_address"],
        worker_dashboard_address=None,
        scheduler_kwargs={"dashboard": False},
        memory_limit=0,  # results live in the stores, so there is nothing to spill
        silence_logs=logging.CRITICAL,
    )
    client = Client(stack.enter_context(local), set_as_default=False)
    return Connection(stack.enter_context(client), size.workers)


def _slurm(
    stack: ExitStack, cluster: Cluster, size: ClusterSize, private: Path, logs: Path
) -> Connection:
    from hpcfield.engine.clusters import fleet  # dask-jobqueue is slow to import

    security = make_keys(private)
    # Left to itself, Dask would find its address by pointing a socket at a public one.
    host = {"host": cluster.host or socket.gethostname()}
    scheduler = {"security": security, "protocol": "tls://", "silence_logs": logging.CRITICAL}
    scheduler |= NO_DASHBOARD | ({"interface": cluster.interface} if cluster.interface else host)
    logs.mkdir(parents=True, exist_ok=True)
    try:
        if cluster.route == "allocation" and "SLURM_NTASKS" in os.environ:
            started = fleet.allocation_workers(cluster, private, scheduler)
        elif cluster.route == "driver":
            started = fleet.worker_jobs(cluster, size, private, logs, scheduler)
        else:
            raise InputError(
                f"the route '{cluster.route}' runs inside jobs. Use `hpcfield submit`."
            )
        pool, upkeep = stack.enter_context(started)
    except RuntimeError as error:
        raise ComputeError(f"{error}. Check `interface` or `host` in the cluster file.") from error
    client = Client(pool, security=security, set_as_default=False)
    return Connection(stack.enter_context(client), size.workers, upkeep)


class _Threads(WorkerPlugin):
    """Set the threads of workers that someone else started, for as long as the run lasts."""

    name = "hpcfield-threads"

    def __init__(self, count: int) -> None:
        self._count = count

    def setup(self, worker: Any) -> None:
        self._stack = ExitStack()
        self._stack.enter_context(limit_threads(self._count))

    def teardown(self, worker: Any) -> None:
        self._stack.close()


def _existing(stack: ExitStack, cluster: Cluster) -> Connection:
    security = None
    if cluster.uses_own_tls:
        files = {"tls_client_cert": cluster.tls_cert, "tls_client_key": cluster.tls_key}
        security = Security(require_encryption=True, tls_ca_file=cluster.tls_ca_file, **files)
    try:
        client = stack.enter_context(
            Client(cluster.address, security=security, timeout=20, set_as_default=False)
        )
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"{cluster.address}: no scheduler lets us in ({error}). Check that it runs, and the "
            "address and certificates in the cluster file."
        ) from error
    client.register_plugin(_Threads(cluster.threads or 1))
    stack.callback(client.unregister_worker_plugin, _Threads.name)
    return Connection(client, cluster.workers or max(1, len(client.nthreads())))
