"""How many workers of what size a plan gets, and whether it fits."""

from collections.abc import Sequence
from dataclasses import dataclass

from hpcfield.engine.clusters import slurm
from hpcfield.engine.clusters.config import MAX_THREADS, Cluster, seconds_in
from hpcfield.engine.clusters.environment import core_limit, memory_limit
from hpcfield.engine.plan import StorePlan
from hpcfield.errors import InputError

_THREADS = 4  # per worker by default: the kernels are bound by memory, and gain little from more
_SLURM_WORKERS = 20  # by default, at most
_EFFICIENCY = 0.85  # of each further core
_USABLE_SHARE = 0.8  # of a machine's memory, and of a job's wall time
_HEADROOM = 1.3  # over the estimated memory, since SLURM kills a job that exceeds its own
_LEAST_MEMORY = 8e8  # bytes of a worker on SLURM, before the headroom
_ARRAY_DRIVER_MEMORY = 4e8  # bytes, as a job of an array holds its own driver too
# From this much work for each core on, whole subjects side by side use the cores best.
_MANY_SUBJECTS = 3
_MANY_SECONDS = 120


@dataclass(frozen=True)
class ClusterSize:
    """The number of workers, and what each one gets."""

    workers: int
    threads: int
    memory_bytes: int
    requests_memory: bool = True  # false where SLURM does not know its nodes' memory


def speed_up(cores: int) -> float:
    """Estimate how many times faster this many cores are than one."""
    return 1 + _EFFICIENCY * (cores - 1)


def size_cluster(cluster: Cluster, plans: Sequence[StorePlan]) -> ClusterSize:
    """Fill in what the cluster file leaves open, and refuse what cannot fit."""
    largest = max(plans, key=lambda plan: plan.memory_bytes)
    useful = max(1, sum(plan.widest_stage for plan in plans if plan.tasks_left))
    if cluster.kind == "local":
        return _local(cluster, plans, largest, useful)
    if cluster.kind == "scheduler":
        return ClusterSize(cluster.workers or useful, cluster.threads or 1, largest.memory_bytes)
    if cluster.route == "array":
        useful = max(1, len({plan.subject for plan in plans} - {""}))
    return _slurm(cluster, plans, largest, useful)


def _local(
    cluster: Cluster, plans: Sequence[StorePlan], largest: StorePlan, useful: int
) -> ClusterSize:
    memory = largest.memory_bytes
    available = memory_limit()
    if memory * (cluster.workers or 1) > available:
        raise InputError(
            f"{largest.path}: {cluster.workers or 1} × {memory / 1e9:.1f} GB of memory are needed "
            f"and this machine has {available / 1e9:.1f} GB. Use fewer workers or a larger "
            f"machine, or {largest.remedy}."
        )
    cores = core_limit()
    fitting = int(_USABLE_SHARE * available / max(memory, 1))
    subjects = {plan.subject for plan in plans if plan.tasks_left}
    seconds = sum(plan.seconds for plan in plans)
    is_crowded = len(subjects) >= _MANY_SUBJECTS * cores and seconds > _MANY_SECONDS * cores
    least_threads = cluster.threads or (1 if is_crowded else _THREADS)
    workers = cluster.workers or max(1, min(cores // least_threads, fitting, useful))
    threads = cluster.threads or min(MAX_THREADS, max(1, cores // workers))
    return ClusterSize(workers, threads, memory)


def _slurm(
    cluster: Cluster, plans: Sequence[StorePlan], largest: StorePlan, useful: int
) -> ClusterSize:
    memory = _job_memory(cluster, largest)
    nodes = slurm.node_types(cluster.partition)
    where = f"partition {cluster.partition or '(default)'}"
    roomy = [node for node in nodes if node.memory_bytes is None or node.memory_bytes >= memory]
    if nodes and not roomy:
        most = max(node.memory_bytes or 0 for node in nodes)
        raise InputError(
            f"{largest.path}: a worker needs {memory / 1e9:.1f} GB, and the largest node of "
            f"{where} has {most / 1e9:.1f} GB. Choose another partition, or {largest.remedy}."
        )
    cores = max((node.cores for node in roomy), default=MAX_THREADS)
    threads = cluster.threads or min(_THREADS, cores)
    if threads > cores:
        raise InputError(f"threads is {threads}, and the nodes of {where} have {cores}. Lower it.")
    allowed = seconds_in(cluster.walltime)
    if any(node.seconds < allowed for node in nodes):
        raise InputError(f"walltime is {cluster.walltime}, over the limit of {where}. Lower it.")
    slowest = max(plans, key=lambda plan: plan.longest_task_seconds)
    longest = slowest.longest_task_seconds / speed_up(threads)
    if longest > _USABLE_SHARE * allowed:
        raise InputError(
            f"{slowest.path}: one task takes about {longest / 60:.0f} minutes, too long "
            f"for a walltime of {cluster.walltime}. Raise that, or give workers more threads."
        )
    workers = min(cluster.workers or _SLURM_WORKERS, useful)
    requests_memory = not roomy or any(node.memory_bytes for node in roomy)
    return ClusterSize(workers, threads, memory, requests_memory)


def _job_memory(cluster: Cluster, largest: StorePlan) -> int:
    needed = largest.memory_bytes
    if cluster.memory_gb is None:
        driver = _ARRAY_DRIVER_MEMORY if cluster.route == "array" else 0
        return int(_HEADROOM * max(needed, _LEAST_MEMORY) + driver)
    if cluster.memory_gb * 1e9 < needed:
        raise InputError(
            f"{largest.path}: a worker needs {needed / 1e9:.1f} GB, and memory_gb is "
            f"{cluster.memory_gb:g}. Raise that, or leave it out."
        )
    return int(cluster.memory_gb * 1e9)
