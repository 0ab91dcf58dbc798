"""Starting, or joining, the workers that a cluster file describes."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path

from hpcfield.engine.clusters.config import Cluster
from hpcfield.engine.clusters.local import in_processes
from hpcfield.engine.clusters.sizing import ClusterSize
from hpcfield.engine.pool import Pool


def connect(
    cluster: Cluster, size: ClusterSize, lease: Path, logs: Path, modules: Sequence[str] = ()
) -> AbstractContextManager[Pool]:
    """Give a cluster's workers for as long as the block lasts.

    `lease` is a folder on shared storage that goes when the run ends; keys are put there. Local
    workers import `modules` while they wait for their first call.
    """
    if cluster.kind == "local":
        return in_processes(size.workers, size.threads, modules)
    from hpcfield.engine.clusters import schedulers  # Dask is slow to import

    if cluster.kind == "scheduler":
        return schedulers.existing_scheduler(cluster)
    return schedulers.scheduler_on_slurm(cluster, size, lease / "private", logs)
