"""SLURM's own commands. Arguments go to them directly, never through a shell."""

import math
import os
import shlex
import shutil
import subprocess
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from hpcfield.engine.clusters.config import seconds_in
from hpcfield.errors import ComputeError, InputError

_COMMAND_TIMEOUT = 120  # s
_SINFO_COLUMNS = 4
_UNSET_MEMORY_MB = 1  # what SLURM reports for a node whose memory the site has not stated
_TEMPORARY_REFUSALS = ("timed out", "MaxSubmit", "temporarily", "Unable to contact")
# These would filter what SLURM lists or cancels, or change the shape of a job.
_MISLEADING_VARIABLES = (
    "SQUEUE_",
    "SINFO_",
    "SCANCEL_",
    "SACCT_",
    "SBATCH_MEM_PER_",
    "SBATCH_ARRAY_INX",
    "SBATCH_WAIT",
)
# A job would inherit these from the job that submits it, and its srun would refuse the mixture.
# It would also take the other's restarts for its own.
_INHERITED_VARIABLES = (
    "SLURM_MEM_PER_",
    "SLURM_CPU_BIND",
    "SLURM_TRES_PER_TASK",
    "SLURM_RESTART_COUNT",
)


@dataclass(frozen=True)
class NodeType:
    """What the nodes of one kind offer."""

    cores: int
    memory_bytes: int | None  # None where the site does not share out memory
    seconds: float  # the partition's time limit


@dataclass(frozen=True)
class QueuedJob:
    """A job that SLURM has accepted."""

    id: str
    cluster: str = ""  # if it went to another than the default one


def clean_environment() -> dict[str, str]:
    """Return this process's variables, less those that would mislead SLURM's commands."""
    variables = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(_MISLEADING_VARIABLES)
    }
    if "SLURM_MEM_PER_CPU" in variables:
        variables.pop("SLURM_MEM_PER_NODE", None)
    return variables


def node_types(partition: str | None) -> list[NodeType]:
    """List the kinds of node in a partition or the default one; none if SLURM does not answer."""
    try:
        listed = _call("sinfo", "-h", "-e", "-a", "-o", "%P %c %m %l")
    except (InputError, ComputeError):
        return []  # a plan or a dry run needs no SLURM, and sbatch will say what is wrong
    rows = [row for row in map(str.split, listed.splitlines()) if len(row) == _SINFO_COLUMNS]
    if partition:
        chosen = [row for row in rows if row[0].rstrip("*") in partition.split(",")]
    else:
        chosen = [row for row in rows if row[0].endswith("*")]
    if partition and not chosen:
        known = ", ".join(dict.fromkeys(row[0].rstrip("*") for row in rows))
        raise InputError(f"there is no partition '{partition}'. Choose from: {known}.")
    return [
        NodeType(int(cores.rstrip("+")), _memory_bytes(memory), _time_limit(limit))
        for _, cores, memory, limit in chosen
    ]


def cancels_jobs_over_memory() -> bool:
    """Tell whether SLURM ends a whole job that it finds to hold more memory than it asked for."""
    try:
        return "overmemorykill" in _call("scontrol", "show", "config").lower()
    except (InputError, ComputeError):
        return False


def check_script(script: str) -> None:
    """Ask SLURM whether it would accept a job. A refusal that may pass is left for later."""
    try:
        _call("sbatch", "--test-only", *_options_in(script), script=script)
    except ComputeError as error:
        if not any(words in str(error) for words in _TEMPORARY_REFUSALS):
            raise InputError(
                f"SLURM would refuse the job. {error}. Correct the cluster file."
            ) from None


def submit_script(
    script: str,
    folder: Path,
    *,
    after: QueuedJob | None = None,
    excluded_nodes: Sequence[str] = (),
    arguments: Sequence[str] = (),
    more_options: Sequence[str] = (),
) -> QueuedJob:
    """Queue a job that starts in a folder, once the job `after` has ended in any way."""
    options = [*_options_in(script), *more_options]
    if after:
        options.append(f"--dependency=afterany:{after.id}")
    if excluded_nodes:
        own = [each.partition("=")[2] for each in options if each.startswith("--exclude=")]
        options.append(f"--exclude={','.join([*own, *excluded_nodes])}")
    if arguments:
        options += ["/dev/stdin", *arguments]
    answer = _call("sbatch", "--parsable", *options, script=script, folder=folder)
    job, _, cluster = answer.strip().rpartition("\n")[2].partition(";")
    return QueuedJob(job, cluster)


def nodes_of(jobs: Sequence[QueuedJob]) -> dict[QueuedJob, str]:
    """Return those of the jobs that wait or run, each with its node if it has one."""
    nodes = {}
    for options, ids in _by_cluster(jobs):
        listed = _call("squeue", "-h", "--all", "--me", "-o", "%A %N", *options)
        for line in listed.splitlines():
            job, _, node = line.strip().partition(" ")
            if job in ids:
                nodes[ids[job]] = node
    return nodes


def jobs_waiting_for_failure(job: QueuedJob) -> list[QueuedJob]:
    """List this user's jobs that start only if this one fails."""
    listed = _call("squeue", "-h", "--all", "--me", "--states=PENDING", "-o", "%A %E")
    rows = (line.strip().partition(" ") for line in listed.splitlines())
    return [
        QueuedJob(waiting)
        for waiting, _, dependency in rows
        if dependency.partition("(")[0] == f"afternotok:{job.id}"
    ]


def state_of(job: QueuedJob) -> str | None:
    """Return a job's state, such as CANCELLED, or None if SLURM does not tell.

    The queue forgets a job some minutes after its end. The accounts, where a site has any, keep it.
    """
    commands = (
        ("squeue", "-h", "--all", "--states=all", f"--jobs={job.id}", "-o", "%T"),
        ("sacct", "-n", "-X", "-P", f"--jobs={job.id}", "-o", "State"),
    )
    for command in commands:
        with suppress(InputError, ComputeError):
            if words := _call(*command).split():
                return words[0]
    return None


def cancel(jobs: Sequence[QueuedJob]) -> None:
    """Cancel jobs, whether they wait, run or have ended."""
    for options, ids in _by_cluster(jobs):
        _call("scancel", "--quiet", *options, *ids)


def requeue(job: str) -> None:
    """Put a running job, or one task of an array, back into the queue."""
    _call("scontrol", "requeue", job)


def _by_cluster(jobs: Sequence[QueuedJob]) -> Iterator[tuple[list[str], dict[str, QueuedJob]]]:
    """Yield the options that select each cluster, and its jobs by their ids."""
    clusters: dict[str, dict[str, QueuedJob]] = defaultdict(dict)
    for job in jobs:
        clusters[job.cluster][job.id] = job
    for cluster, ids in clusters.items():
        yield [f"--clusters={cluster}"] if cluster else [], ids


def _options_in(script: str) -> list[str]:
    """List a script's options. Only on the command line do they beat the SBATCH_ variables."""
    options = []
    for line in script.splitlines():
        if line.startswith("#SBATCH"):
            options += shlex.split(line.removeprefix("#SBATCH"), comments=True)
        elif line.strip() and not line.startswith("#"):
            break
    return options


def _call(*command: str, script: str = "", folder: Path | None = None) -> str:
    if not shutil.which(command[0]):
        raise InputError(
            f"SLURM's {command[0]} is not on the PATH. Run this on the cluster's login node, or "
            "use `submit --dry-run` to see the scripts."
        )
    variables = {
        name: value
        for name, value in clean_environment().items()
        if not name.startswith(_INHERITED_VARIABLES)
    }
    try:
        done = subprocess.run(
            command,
            input=script,
            cwd=folder,
            env=variables,
            text=True,
            capture_output=True,
            timeout=_COMMAND_TIMEOUT,
        )
    except subprocess.TimeoutExpired:
        raise ComputeError(
            f"{command[0]} timed out after {_COMMAND_TIMEOUT} s. Try again."
        ) from None
    except OSError as error:
        raise ComputeError(f"{command[0]} could not be started: {error}") from error
    if done.returncode:
        raise ComputeError(f"{command[0]} failed: {' '.join(done.stderr.split())}")
    return done.stdout


def _memory_bytes(text: str) -> int | None:
    megabytes = int(text.rstrip("+"))
    return megabytes * 2**20 if megabytes > _UNSET_MEMORY_MB else None


def _time_limit(text: str) -> float:
    if not text[0].isdigit():
        return math.inf
    return seconds_in(text if text.count(":") == 2 else f"0:{text:0>5}")
