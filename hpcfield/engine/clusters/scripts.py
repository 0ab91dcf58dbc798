"""Job scripts: the files of slurm/, with their resources and arguments filled in."""

import math
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

from hpcfield.engine.clusters.config import Cluster, seconds_in
from hpcfield.engine.clusters.sizing import ClusterSize
from hpcfield.formats.templates import template

_DRIVER_MEMORY = "2G"
_MOST_SHARDS = 1000  # SLURM's default limit on arrays


def _rendered(
    name: str, cluster: Cluster, options: dict[str, object], arguments: Sequence[object]
) -> str:
    """Users' text enters only through shlex.quote, or as a name that the cluster file checked."""
    lines = template(f"slurm/{name}.sbatch").read_text(encoding="utf-8").splitlines()
    end = 1 + max(row for row, line in enumerate(lines) if line.startswith("#SBATCH"))
    given = {"partition": cluster.partition, "account": cluster.account} | options
    own = [f"#SBATCH --{key}={value}" for key, value in given.items() if value is not None]
    replaced = tuple(line.partition("=")[0] + "=" for line in own)
    return "\n".join(
        [
            *(line for line in lines[:end] if not line.startswith(replaced)),
            *own,
            *(f"#SBATCH {directive}" for directive in cluster.directives),
            *cluster.prologue,
            f"export HPCFIELD_PYTHON={shlex.quote(sys.executable)}",
            f"set -- {shlex.join(map(str, arguments))}",
            *lines[end:],
            "",
        ]
    )


def _resources(cluster: Cluster, size: ClusterSize) -> dict[str, object]:
    megabytes = math.ceil(size.memory_bytes / 2**20 / size.threads)
    return {"cpus-per-task": size.threads, "mem-per-cpu": f"{megabytes}M", "time": cluster.walltime}


def _notice(walltime: str) -> dict[str, object]:
    """A job requeues itself this long before its end. Correctness never depends on the signal."""
    return {"signal": f"B:USR1@{min(120, seconds_in(walltime) // 4)}"}


def worker_script(cluster: Cluster, size: ClusterSize, private: Path, name: str) -> str:
    return _rendered("worker", cluster, _resources(cluster, size), [private, name])


def submission_scripts(
    cluster: Cluster, size: ClusterSize, study: Path, cluster_file: Path, subjects: int
) -> list[str]:
    """The scripts of the cluster's route. Each starts once the one before has ended."""
    resources = _resources(cluster, size) | _notice(cluster.walltime)
    if cluster.route == "array":
        shards = min(subjects, _MOST_SHARDS)
        array = resources | {"array": f"1-{shards}%{size.workers}"}
        return [
            _rendered("array", cluster, array, [study, shards]),
            _rendered("group", cluster, resources, [study]),
        ]
    if cluster.route == "allocation":
        options = resources | {"ntasks": size.workers}
        return [_rendered("allocation", cluster, options, [study, cluster_file])]
    walltime = cluster.driver_walltime or cluster.walltime
    options = {"time": walltime, "mem": _DRIVER_MEMORY} | _notice(walltime)
    options["partition"] = cluster.driver_partition or cluster.partition
    return [_rendered("driver", cluster, options, [study, cluster_file])]
