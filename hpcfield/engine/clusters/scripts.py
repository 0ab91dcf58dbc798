"""Job scripts: the files of slurm/, with their resources and arguments filled in."""

import math
import re
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

from hpcfield.engine.clusters.config import Cluster, seconds_in
from hpcfield.engine.clusters.sizing import ClusterSize
from hpcfield.formats.templates import template

_MOST_SHARDS = 1000  # SLURM's default limit on arrays
_LONGEST_NOTICE = 120  # s
_MEMORY_OPTION = re.compile(r"--mem(-per-\w+)?[= ]")
# Options of sbatch that describe what a worker computes on, and that a driver has no use for.
_HARDWARE_OPTION = re.compile(
    r"--(gres|gpus|exclusive|constraint|mem|nodes|ntasks|cpus-per|mincpus|tmp)|-[GCNnc]"
)

Options = dict[str, object]  # of sbatch; None leaves one out


def notice_seconds(walltime: str) -> int:
    """Return how long before its wall time a job winds up. Correctness never depends on that."""
    return min(_LONGEST_NOTICE, seconds_in(walltime) // 4)


def worker_script(cluster: Cluster, size: ClusterSize, private: Path, name: str) -> str:
    """Return the script of one worker of the route `driver`."""
    options = _worker_options(cluster, size)
    return _rendered("worker", cluster, options, cluster.directives, [private, name])


def submission_scripts(
    cluster: Cluster, size: ClusterSize, study: Path, cluster_file: Path, subjects: int
) -> list[str]:
    """Return the scripts of the cluster's route. Each starts once the one before has ended."""
    options = _worker_options(cluster, size) | _notice(cluster.walltime)
    directives = cluster.directives
    if cluster.route == "array":
        shards = min(subjects, size.workers, _MOST_SHARDS)
        array = options | {"array": f"1-{shards}"}
        return [
            _rendered("array", cluster, array, directives, [study, shards]),
            _rendered("group", cluster, options, directives, [study]),
        ]
    if cluster.route == "allocation":
        options["ntasks"] = size.workers
        return [_rendered("allocation", cluster, options, directives, [study, cluster_file])]
    options = _driver_options(cluster, size)
    return [_rendered("driver", cluster, options, _for_driver(cluster), [study, cluster_file])]


def _worker_options(cluster: Cluster, size: ClusterSize) -> Options:
    memory = f"{math.ceil(size.memory_bytes / 2**20 / size.threads)}M"
    return {
        "cpus-per-task": size.threads,
        "mem-per-cpu": memory if size.requests_memory else None,
        "time": cluster.walltime,
    }


def _driver_options(cluster: Cluster, size: ClusterSize) -> Options:
    walltime = cluster.driver_walltime or cluster.walltime
    memory = f"{math.ceil(1024 * cluster.driver_memory_gb)}M"
    return {
        "time": walltime,
        "mem": memory if size.requests_memory else None,
        "partition": cluster.driver_partition or cluster.partition,
        **_notice(walltime),
    }


def _for_driver(cluster: Cluster) -> Sequence[str]:
    if cluster.driver_directives is not None:
        return cluster.driver_directives
    return [each for each in cluster.directives if not _HARDWARE_OPTION.match(each)]


def _notice(walltime: str) -> Options:
    return {"signal": f"B:USR1@{notice_seconds(walltime)}"}


def _rendered(
    name: str,
    cluster: Cluster,
    options: Options,
    directives: Sequence[str],
    arguments: Sequence[object],
) -> str:
    """Users' text enters only through shlex.quote, or as a name that the cluster file checked."""
    lines = template(f"slurm/{name}.sbatch").read_text(encoding="utf-8").splitlines()
    end = 1 + max(row for row, line in enumerate(lines) if line.startswith("#SBATCH"))
    given = {"partition": cluster.partition, "account": cluster.account} | options
    if any(map(_MEMORY_OPTION.match, directives)):  # sbatch takes only one way to ask for memory
        given |= {"mem": None, "mem-per-cpu": None}
    replaced = tuple(f"#SBATCH --{key}=" for key in given)
    return "\n".join(
        [
            *(line for line in lines[:end] if not line.startswith(replaced)),
            *(f"#SBATCH --{key}={value}" for key, value in given.items() if value is not None),
            *(f"#SBATCH {directive}" for directive in directives),
            *cluster.prologue,
            f"export HPCFIELD_PYTHON={shlex.quote(sys.executable)}",
            f"set -- {shlex.join(map(str, arguments))}",
            *lines[end:],
            "",
        ]
    )
