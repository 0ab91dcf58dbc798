"""Turning damaged stores back into jobs with unfinished tasks."""

from collections.abc import Sequence
from graphlib import TopologicalSorter
from pathlib import Path

from hpcfield.engine.inspection import damaged_tasks
from hpcfield.engine.job import Job, job_type_of
from hpcfield.errors import InputError, errors_at
from hpcfield.store.store import Store


def jobs_to_repair(
    paths: list[Path], job_types: Sequence[type[Job]]
) -> tuple[list[Job], list[InputError]]:
    """Drop the records of damaged tasks, and return the jobs that will do those again.

    Also return why any of the stores cannot be repaired. They are left as they are.
    """
    jobs = []
    obstacles = []
    for path in paths:
        try:
            store = Store(path)
            job = job_type_of(store, job_types).recorded(store).with_inputs_found(store)
            with errors_at(f"{path} cannot be repaired"):
                if job.identity()["key"] != store.key:
                    changes = ", ".join(job.changes_from(store))
                    raise InputError(
                        f"this has changed since it was made: {changes}. Put any inputs back, or "
                        "run the study again."
                    )
        except InputError as error:
            obstacles.append(error)
            continue
        for task in damaged_tasks(store, thorough=True):
            store.records.drop(task)
        jobs.append(job)
    return _upstream_first(jobs), obstacles


def _upstream_first(jobs: list[Job]) -> list[Job]:
    by_path = {job.out: job for job in jobs}
    order = TopologicalSorter({job.out: job.upstream() for job in jobs}).static_order()
    return [by_path[path] for path in order if path in by_path]
