"""Notes each task that a worker on SLURM begins, and each head that it reads and prepares.

Dask loads this into the workers of a cluster file that has the line from `prologue`.
"""

import json
import os
import platform
from functools import wraps
from pathlib import Path

_VARIABLE = "HPCFIELD_TEST_DIARY"


def prologue(diary):
    variables = f"{_VARIABLE}={diary} DASK_DISTRIBUTED__WORKER__PRELOAD=\"['worker_diary']\""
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

    _watch(worker, "run_task", lambda job, _, task: [job.out, task.name if task else "finish"])
    _watch(HeadInput, "load", lambda head: [head.source])
    _watch(Solving, "_prepare", lambda solving: [solving.anatomy.source.source])


def _watch(owner, name, describe):
    original = getattr(owner, name)

    @wraps(original)
    def noted(*arguments):
        words = [name, platform.node(), os.getpid(), *describe(*arguments)]
        with Path(os.environ[_VARIABLE]).open("a") as stream:
            stream.write(" ".join(map(str, words)) + "\n")
        return original(*arguments)

    setattr(owner, name, noted)
