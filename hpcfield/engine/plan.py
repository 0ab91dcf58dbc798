"""What a run will take, from a quick look at its inputs and at the stores that exist."""

import math
import os
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from hpcfield.engine.job import Job, Sizes
from hpcfield.engine.worker import pending_tasks
from hpcfield.errors import InputError
from hpcfield.store import lifecycle
from hpcfield.store.store import Store

Cohort = Mapping[str, Sequence[Job]]  # each subject's jobs, upstream ones first

# Files and folders, as the usual stages have them on average:
_FILES_PER_STORE = 35
_FILES_PER_TASK = 3


@dataclass(frozen=True)
class StorePlan:
    """Estimates for one store.

    Attributes
    ----------
    subject : str
        The participant, or "" for a store of the group.
    path : Path
        The store.
    kind : str
        The kind of store, such as "basis".
    tasks : int
        The number of its tasks.
    tasks_left : int
        The number of those that are not done.
    widest_stage : int
        The most tasks that can run at once.
    seconds : float
        The time that is left on one core, with one worker's set-up.
    longest_task_seconds : float
        The time of the longest task on one core, with a worker's set-up.
    memory_bytes : int
        The memory of one worker.
    disk_bytes : int
        The space for what is still to be written and kept.
    scratch_bytes : int
        The space for what is written and removed again.
    remedy : str
        What to change if it does not fit.
    redone_because : str or None
        Why a store that exists would be replaced.
    task_seconds : float
        The part of `seconds` that is not set-up.
    files : int
        Roughly how many files and folders are still to be made.
    """

    subject: str
    path: Path
    kind: str
    tasks: int
    tasks_left: int
    widest_stage: int
    seconds: float
    longest_task_seconds: float
    memory_bytes: int
    disk_bytes: int
    scratch_bytes: int
    remedy: str
    redone_because: str | None = None
    task_seconds: float = 0.0
    files: int = 0


def with_prerequisites(jobs: Sequence[Job]) -> list[Job]:
    """List the jobs, each after what it needs for its work unless one of the two is complete."""
    listed: dict[Path, Job] = {}
    for job in jobs:
        for needed in job.prerequisites():
            if not (_is_complete(needed) or _is_complete(job, listed)):
                listed.setdefault(needed.out, needed)
        listed.setdefault(job.out, job)
    return list(listed.values())


def _is_complete(job: Job, earlier: Mapping[Path, Job] | None = None) -> bool:
    store = lifecycle.existing(job.out, job.kind)
    upstream = [earlier[path] for path in job.upstream() if earlier and path in earlier]
    if not (store and store.complete and all(_is_complete(each, earlier) for each in upstream)):
        return False
    return store.key == job.probable_key(store)


def plan_subject(
    subject: str, jobs: Sequence[Job], earlier: Sequence[StorePlan] = ()
) -> list[StorePlan]:
    """Estimate a subject's stores. `earlier` are the plans of other stores that its jobs read."""
    plans: list[StorePlan] = []
    sizes_of: dict[Path, Sizes] = {}
    new = {plan.path for plan in earlier if plan.tasks_left}
    for job in jobs:
        store = lifecycle.existing(job.out, job.kind)
        redone_because = _why_redone(job, store, new) if store else None
        if redone_because:
            store = None
        if store is None:
            new.add(job.out)
        sizes = store.sizes if store else job.estimate_sizes(sizes_of)
        sizes_of[job.out] = sizes
        plan = _plan_store(subject, job, sizes, store)
        plans.append(replace(plan, redone_because=redone_because))
    return plans


def _plan_store(subject: str, job: Job, sizes: Sizes, store: Store | None) -> StorePlan:
    tasks = job.tasks(sizes)
    needs = job.footprint(sizes)
    pending = pending_tasks(tasks, store)
    left = [task for task in tasks if task.name in pending]
    seconds = sum(task.seconds for task in left)
    share = seconds / sum(task.seconds for task in tasks)
    setup_seconds = needs.setup_seconds if left else 0
    files = _FILES_PER_TASK * len([task for task in left if not task.scratch])
    if store is None:
        files += _FILES_PER_STORE
    return StorePlan(
        subject,
        job.out,
        job.kind,
        tasks=len(tasks),
        tasks_left=len(left),
        widest_stage=1 + max((task.index for task in left), default=0),
        seconds=seconds + setup_seconds,
        longest_task_seconds=max((task.seconds for task in left), default=0) + setup_seconds,
        memory_bytes=int(needs.memory) if left else 0,
        disk_bytes=int(needs.disk * share),
        scratch_bytes=int(needs.scratch * share),
        remedy=needs.remedy,
        task_seconds=seconds,
        files=files,
    )


def _why_redone(job: Job, store: Store, new: set[Path]) -> str | None:
    """Say why a store does not serve its job, given the paths of the stores to be made anew."""
    for path in job.upstream():
        if path in new:
            return f"it rests on {os.path.relpath(path, job.out.parent)}, which will be computed"
    if store.key == job.probable_key(store):
        return None
    return f"this changed: {', '.join(job.changes_from(store))}"


def peak_disk(stores: Sequence[StorePlan], at_once: int) -> int:
    """Return the space that a run needs while `at_once` subjects are under way."""
    scratch = sorted((store.scratch_bytes for store in stores), reverse=True)[:at_once]
    return sum(store.disk_bytes for store in stores) + sum(scratch)


def check_disk(stores: Sequence[StorePlan], at_once: int) -> None:
    """Refuse a run that may not write its stores, or that has no room for them."""
    folder = next(parent for parent in stores[0].path.parents if parent.exists())
    if not folder.is_dir():
        raise InputError(f"{folder}: this is a file, not a folder. Choose another output path.")
    if not os.access(folder, os.W_OK):
        raise InputError(f"{folder}: you may not write here. Choose another output path.")
    needed = peak_disk(stores, at_once)
    free = shutil.disk_usage(folder).free
    if needed > free:
        largest = max(stores, key=lambda store: store.disk_bytes)
        raise InputError(
            f"{folder}: the run needs about {needed / 1e9:.3g} GB and {free / 1e9:.3g} GB are "
            f"free. Free some space, write elsewhere, or {largest.remedy}."
        )
    files = sum(store.files for store in stores)
    if files > _free_files(folder):
        raise InputError(
            f"{folder}: the run makes about {files:,} files, and the file system has room for "
            f"{_free_files(folder):,.0f}. Remove some files, or write elsewhere."
        )


def _free_files(folder: Path) -> float:
    if not hasattr(os, "statvfs"):
        return math.inf
    found = os.statvfs(folder)
    return found.f_favail if found.f_files else math.inf  # some file systems do not count them
