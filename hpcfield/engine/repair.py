"""Turning damaged stores back into jobs with unfinished tasks."""

from collections.abc import Sequence
from pathlib import Path

from hpcfield.engine.inspection import damaged_tasks
from hpcfield.engine.job import Job, job_type_of
from hpcfield.engine.plan import Cohort
from hpcfield.errors import InputError, located
from hpcfield.store.store import Store


def jobs_to_repair(paths: list[Path], job_types: Sequence[type[Job]]) -> Cohort:
    """Drop the records of damaged tasks, and return the jobs that will do those again."""
    stores = [Store(path) for path in paths]
    jobs = [
        job_type_of(store, job_types).recorded(store).with_inputs_found(store) for store in stores
    ]
    for store, job in zip(stores, jobs, strict=True):
        with located(f"{store.path} cannot be repaired"):
            if job.identity()["key"] != store.key:
                raise InputError("its inputs have changed. Put them back, or run the study again.")
    for store in stores:
        for task in damaged_tasks(store, thorough=True):
            store.records.drop(task)
    # Upstream stores come first, and one chain keeps that order whatever reads what.
    ordered: list[Job] = []

    def visit(job: Job) -> None:
        for other in jobs:
            if other.out in job.upstream():
                visit(other)
        if job not in ordered:
            ordered.append(job)

    for job in jobs:
        visit(job)
    return {"": ordered}
