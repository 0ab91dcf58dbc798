"""How many workers of what size a plan gets, and whether it fits."""

from collections.abc import Sequence
from dataclasses import dataclass

from dask.system import cpu_count
from distributed.system import memory_limit

from hpcfield.engine.clusters import slurm
from hpcfield.engine.clusters.config import Cluster, seconds_in
from hpcfield.engine.plan import StorePlan
from hpcfield.errors import InputError

_THREADS = 4  # per worker by default: the kernels are bound by memory, and gain little from more
_LONG = 120  # s
_SLURM_WORKERS = 20  # by default, at most
_HEADROOM = 1.3  # over the estimated memory, since SLURM kills a job that exceeds its own
_EFFICIENCY = 0.85  # of each further core


@dataclass(frozen=True)
class ClusterSize:
    workers: int
    threads: int
    memory_bytes: int  # per worker


def speed_up(cores: int) -> float:
    return 1 + _EFFICIENCY * (cores - 1)


def size_cluster(cluster: Cluster, plans: Sequence[StorePlan]) -> ClusterSize:
    largest = max(plans, key=lambda plan: plan.memory_bytes)
    useful = max(1, sum(plan.widest_stage for plan in plans if plan.tasks_left))
    if cluster.kind == "local":
        return _local(cluster, plans, largest, useful)
    if cluster.kind == "scheduler":
        return ClusterSize(cluster.workers or useful, cluster.threads or 1, largest.memory_bytes)
    return _slurm(cluster, plans, largest, useful)


def _local(
    cluster: Cluster, plans: Sequence[StorePlan], largest: StorePlan, useful: int
) -> ClusterSize:
    memory, available, cores = largest.memory_bytes, memory_limit(), cpu_count()
    if memory * (cluster.workers or 1) > available:
        raise InputError(
            f"{largest.path}: {cluster.workers or 1} × {memory / 1e9:.1f} GB of memory are needed "
            f"and this machine has {available / 1e9:.1f} GB. Use fewer workers or a larger "
            f"machine, or {largest.remedy}."
        )
    fitting = int(0.8 * available / max(memory, 1))
    subjects = {plan.subject for plan in plans if plan.tasks_left}
    # Whole subjects side by side use the cores best, once that repays starting the processes.
    crowded = len(subjects) >= 3 * cores and sum(plan.seconds for plan in plans) > _LONG * cores
    threads = cluster.threads or (1 if crowded else _THREADS)
    workers = cluster.workers or max(1, min(cores // threads, fitting, useful))
    return ClusterSize(workers, cluster.threads or min(256, max(1, cores // workers)), memory)


def _slurm(
    cluster: Cluster, plans: Sequence[StorePlan], largest: StorePlan, useful: int
) -> ClusterSize:
    needed = largest.memory_bytes
    if cluster.memory_gb and cluster.memory_gb * 1e9 < needed:
        raise InputError(
            f"{largest.path}: a worker needs {needed / 1e9:.1f} GB, and memory_gb is "
            f"{cluster.memory_gb:g}. Raise that, or leave it out."
        )
    memory = int(cluster.memory_gb * 1e9 if cluster.memory_gb else _HEADROOM * max(needed, 8e8))
    nodes, where = (
        slurm.node_types(cluster.partition),
        f"partition {cluster.partition or '(default)'}",
    )
    roomy = [node for node in nodes if node.memory_bytes >= memory]
    if nodes and not roomy:
        raise InputError(
            f"{largest.path}: a worker needs {memory / 1e9:.1f} GB, and the largest node of "
            f"{where} has {max(node.memory_bytes for node in nodes) / 1e9:.1f} GB. Choose another "
            f"partition, or {largest.remedy}."
        )
    cores = max((node.cores for node in roomy), default=256)
    threads = cluster.threads or min(_THREADS, cores)
    if threads > cores:
        raise InputError(f"threads is {threads}, and the nodes of {where} have {cores}. Lower it.")
    allowed = seconds_in(cluster.walltime)
    if any(node.seconds < allowed for node in nodes):
        raise InputError(f"walltime is {cluster.walltime}, over the limit of {where}. Lower it.")
    slowest = max(plans, key=lambda plan: plan.longest_task_seconds)
    if (longest := slowest.longest_task_seconds / speed_up(threads)) > 0.8 * allowed:
        raise InputError(
            f"{slowest.path}: one task takes about {longest / 60:.0f} minutes, too long "
            f"for a walltime of {cluster.walltime}. Raise that, or give workers more threads."
        )
    if cluster.route == "array":
        useful = len({plan.subject for plan in plans} - {""})
    return ClusterSize(min(cluster.workers or _SLURM_WORKERS, useful), threads, memory)
