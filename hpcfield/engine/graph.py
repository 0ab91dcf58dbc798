"""Jobs as Dask graphs. Only descriptions and receipts pass through the scheduler."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from dask.task_spec import Task as DaskTask
from dask.task_spec import TaskRef

from hpcfield.engine.job import Job
from hpcfield.engine.worker import Opened, open_store, run_task
from hpcfield.options.inputs import json_checksum
from hpcfield.store.store import FINISH


@dataclass(frozen=True)
class Step:
    """A node of the graph, with what the driver reports when it ends."""

    node: DaskTask
    job: Job
    stage: str
    seconds: float
    has_receipt: bool = False


def _key(run: str, job: Job, name: str) -> str:
    """A key that Dask files under its stage, for timing, but in a group of its own.

    Dask deals large groups out to all workers, and each would then prepare every head. Lone tasks
    stay with the worker that has their subject, unless an idle one steals them.
    """
    return f"{name.partition('-')[0]}-{json_checksum([run, str(job.out), name])[:32]}"


def opening_steps(run: str, jobs: Sequence[Job]) -> Iterator[Step]:
    """Check a subject's inputs and make its stores, one after the other."""
    after: list[TaskRef] = []
    for job in jobs:
        key = _key(run, job, "check")
        yield Step(DaskTask(key, open_store, job, *after), job, "check", 1, has_receipt=True)
        after = [TaskRef(key)]


def working_steps(run: str, jobs: Sequence[Job], opened: Mapping[Path, Opened]) -> Iterator[Step]:
    """A subject's unfinished tasks."""
    ends: dict[Path, TaskRef] = {}
    for job in jobs:
        receipt = opened[job.out]
        if not receipt.pending:
            continue
        needed = job.upstream() + [each.out for each in job.prerequisites()]
        upstream = [ends[path] for path in needed if path in ends]
        refs: dict[str, TaskRef] = {}
        for task in job.tasks(receipt.sizes):
            if task.name in receipt.pending:
                key = _key(run, job, task.name)
                after = [refs[each.name] for each in task.after if each.name in refs] or upstream
                node = DaskTask(key, run_task, job, receipt.key, task.alone(), *after)
                refs[task.name] = TaskRef(key)
                yield Step(node, job, task.stage, task.seconds)
        key = _key(run, job, FINISH)
        yield Step(
            DaskTask(key, run_task, job, receipt.key, None, *refs.values()), job, FINISH, 0.1
        )
        ends[job.out] = TaskRef(key)
