"""Dask schedulers: one of the run's own for workers on SLURM, or one that already runs."""

import logging
import os
import socket
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import dask
from distributed import Client, LocalCluster, Security, WorkerPlugin

from hpcfield.engine.clusters.config import Cluster, seconds_in
from hpcfield.engine.clusters.dask_pool import DaskPool
from hpcfield.engine.clusters.dask_settings import NO_DASHBOARD, make_keys, settings
from hpcfield.engine.clusters.fleet import AllocationTasks, Fleet, WorkerJobs
from hpcfield.engine.clusters.remote import Invitation
from hpcfield.engine.clusters.scripts import notice_seconds
from hpcfield.engine.clusters.sizing import ClusterSize
from hpcfield.engine.pool import Pool
from hpcfield.errors import ComputeError, InputError
from hpcfield.kernels.threads import limit_threads

_USABLE_SHARE = 0.95  # of a worker's wall time, which leaves room to stagger their ends
_CONNECT_TIMEOUT = 20  # s


@contextmanager
def scheduler_on_slurm(
    cluster: Cluster, size: ClusterSize, private: Path, logs: Path
) -> Iterator[Pool]:
    """Start a scheduler that admits only those who hold the keys in `private`, and its workers."""
    in_allocation = cluster.route == "allocation" and "SLURM_NTASKS" in os.environ
    if not in_allocation and cluster.route != "driver":
        raise InputError(f"the route '{cluster.route}' runs inside jobs. Use `hpcfield submit`.")
    logs.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        _configure_dask(stack, size.threads)
        security = make_keys(private)
        scheduler = stack.enter_context(_scheduler(cluster, security))
        address = scheduler.scheduler_address
        client = stack.enter_context(Client(address, security=security, set_as_default=False))
        fleet: Fleet
        if in_allocation:
            threads = int(os.environ.get("SLURM_CPUS_PER_TASK", "1"))
            Invitation(address, threads, cluster.interface, None).write(private)
            fleet = AllocationTasks(private, threads)
        else:
            walltime = seconds_in(cluster.walltime)
            lifetime = _USABLE_SHARE * walltime - notice_seconds(cluster.walltime)
            Invitation(address, size.threads, cluster.interface, lifetime).write(private)
            fleet = WorkerJobs(cluster, size, private, logs)
        stack.callback(fleet.close)
        yield stack.enter_context(closing(DaskPool(client, fleet)))


@contextmanager
def existing_scheduler(cluster: Cluster) -> Iterator[Pool]:
    """Join a scheduler that someone else started."""
    security = None
    if cluster.uses_own_tls:
        files = {"tls_client_cert": cluster.tls_cert, "tls_client_key": cluster.tls_key}
        security = Security(require_encryption=True, tls_ca_file=cluster.tls_ca_file, **files)
    threads = cluster.threads or 1
    with ExitStack() as stack:
        _configure_dask(stack, threads)
        try:
            client = Client(
                cluster.address, security=security, timeout=_CONNECT_TIMEOUT, set_as_default=False
            )
        except (OSError, RuntimeError) as error:
            raise InputError(
                f"{cluster.address}: no scheduler lets us in ({error}). Check that it runs, and "
                "the address and certificates in the cluster file."
            ) from error
        stack.enter_context(client)
        client.register_plugin(_Threads(threads))
        stack.callback(client.unregister_worker_plugin, _Threads.name)
        yield stack.enter_context(closing(DaskPool(client, Fleet())))


def _configure_dask(stack: ExitStack, threads: int) -> None:
    folder = stack.enter_context(TemporaryDirectory(prefix="hpcfield-"))
    stack.enter_context(dask.config.set(settings(threads, folder)))


def _scheduler(cluster: Cluster, security: Security) -> LocalCluster:
    # Left to itself, Dask would find its address by pointing a socket at a public one.
    host = None if cluster.interface else cluster.host or socket.gethostname()
    try:
        return LocalCluster(
            n_workers=0,
            host=host,
            interface=cluster.interface,
            protocol="tls://",
            security=security,
            dashboard_address=NO_DASHBOARD["dashboard_address"],
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        )
    except RuntimeError as error:
        raise ComputeError(f"{error}. Check `interface` or `host` in the cluster file.") from error


class _Threads(WorkerPlugin):
    """Sets the threads of workers that someone else started, for as long as the run lasts."""

    name = "hpcfield-threads"

    def __init__(self, count: int) -> None:
        self._count = count

    def setup(self, worker: Any) -> None:
        """Limit the threads."""
        self._stack = ExitStack()
        self._stack.enter_context(limit_threads(self._count))

    def teardown(self, worker: Any) -> None:
        """Give the worker its own setting back."""
        self._stack.close()
