"""SLURM's own commands. Arguments go to them directly, never through a shell."""

import math
import shutil
import subprocess
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from hpcfield.engine.clusters.config import seconds_in
from hpcfield.errors import ComputeError, InputError

_PATIENCE = 120  # s


@dataclass(frozen=True)
class NodeType:
    cores: int
    memory_bytes: int
    seconds: float  # the partition's time limit


def _call(*command: str, script: str = "", folder: Path | None = None) -> str:
    if not shutil.which(command[0]):
        raise InputError(
            f"SLURM's {command[0]} is not on the PATH. Run this on the cluster's login node, or "
            "use `submit --dry-run` to see the scripts."
        )
    try:
        done = subprocess.run(
            command, input=script, cwd=folder, text=True, capture_output=True, timeout=_PATIENCE
        )
    except subprocess.TimeoutExpired:
        raise ComputeError(f"{command[0]} did not answer in {_PATIENCE} s. Try again.") from None
    if done.returncode:
        raise ComputeError(f"{command[0]} failed: {' '.join(done.stderr.split())}")
    return done.stdout


def node_types(partition: str | None) -> list[NodeType]:
    """The kinds of node in a partition, or in the default one; none if SLURM does not answer."""
    try:
        listed = _call("sinfo", "-h", "-e", "-a", "-o", "%P %c %m %l")
    except (InputError, ComputeError):
        return []  # a plan or a dry run needs no SLURM, and sbatch will say what is wrong
    rows = [line.split() for line in listed.splitlines()]
    names = (partition or "").split(",")
    chosen = [
        row for row in rows if row[0].rstrip("*") in names or (not partition and "*" in row[0])
    ]
    if partition and not chosen:
        known = ", ".join(dict.fromkeys(row[0].rstrip("*") for row in rows))
        raise InputError(f"there is no partition '{partition}'. Choose from: {known}.")
    return [
        NodeType(int(cores.rstrip("+")), int(memory.rstrip("+")) * 2**20, _limit(limit))
        for _, cores, memory, limit in chosen
    ]


def _limit(text: str) -> float:
    if not text[0].isdigit():
        return math.inf
    return seconds_in(text if text.count(":") == 2 else f"0:{text:0>5}")


def check_script(script: str) -> None:
    """Ask SLURM whether it would accept a job."""
    try:
        _call("sbatch", "--test-only", script=script)
    except ComputeError as error:
        raise InputError(
            f"SLURM would refuse the job. {error}. Correct the cluster file."
        ) from None


def submit_script(script: str, folder: Path, *options: str) -> str:
    """Queue a job that starts in a folder, and return its id."""
    return (
        _call("sbatch", "--parsable", *options, script=script, folder=folder).strip().split(";")[0]
    )


def queued(jobs: Iterable[str]) -> set[str]:
    """Those of the jobs that wait or run."""
    return set(jobs) & set(_call("squeue", "-h", "--me", "-o", "%A").split())
