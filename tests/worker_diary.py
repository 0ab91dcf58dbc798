"""Notes each task that a worker on SLURM begins, and each head that it reads and prepares.

Dask loads this into the workers of a cluster file that has the line from `prologue`.
"""

import json
import os
import platform
import time
from functools import cache, wraps
from pathlib import Path

_VARIABLE = "HPCFIELD_TEST_DIARY"
_HOSTS_FIRST = "HPCFIELD_TEST_HOSTS_FIRST"
_JOINING_SECONDS = 3  # from a worker's start until the driver knows of it


def prologue(diary, hosts_first=0):
    """With `hosts_first`, no task begins until workers have started on so many hosts."""
    variables = f"{_HOSTS_FIRST}={hosts_first} {_VARIABLE}={diary}"
    variables += " DASK_DISTRIBUTED__WORKER__PRELOAD=\"['worker_diary']\""
    path = f"PYTHONPATH={Path(__file__).parent}:$PYTHONPATH"
    return f"prologue = [{json.dumps(f'export {variables} {path}')}]\n"


def entries(diary, event):
    """The words of each entry of one kind: the host, the process, and what the entry is about."""
    lines = diary.read_text().splitlines() if diary.exists() else []
    return [tuple(words[1:]) for words in map(str.split, lines) if words[0] == event]


def dask_setup(_worker):
    from hpcfield.engine import worker
    from hpcfield.model.heads import HeadInput
    from hpcfield.model.solving import Solving

    _note("started")
    _watch(worker, "run_task", lambda job, _, task: [job.out, task.name if task else "finish"])
    _watch(HeadInput, "load", lambda head: [head.source])
    _watch(Solving, "_prepare", lambda solving, _: [solving.anatomy.source.source])


def _note(name, *about):
    with Path(os.environ[_VARIABLE]).open("a") as stream:
        stream.write(" ".join(map(str, [name, platform.node(), os.getpid(), *about])) + "\n")


@cache
def _wait_for_hosts():
    diary = Path(os.environ[_VARIABLE])
    wanted = int(os.environ[_HOSTS_FIRST])
    while len({host for host, _ in entries(diary, "started")}) < wanted:
        time.sleep(0.1)
    time.sleep(_JOINING_SECONDS if wanted else 0)


def _watch(owner, name, describe):
    original = getattr(owner, name)

    @wraps(original)
    def noted(*arguments):
        _wait_for_hosts()
        _note(name, *describe(*arguments))
        return original(*arguments)

    setattr(owner, name, noted)
