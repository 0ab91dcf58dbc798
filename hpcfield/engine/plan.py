"""What a run will take, from a quick look at its inputs and at the stores that exist."""

import os
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from hpcfield.engine.job import Job, Sizes
from hpcfield.engine.worker import pending_tasks
from hpcfield.errors import InputError
from hpcfield.store import lifecycle
from hpcfield.store.store import Store

Cohort = Mapping[str, Sequence[Job]]  # each subject's jobs, upstream ones first


@dataclass(frozen=True)
class StorePlan:
    """Estimates for one store. Seconds are those of one core."""

    subject: str
    path: Path
    kind: str
    tasks: int
    tasks_left: int
    widest_stage: int  # the most tasks that can run at once
    seconds: float
    longest_task_seconds: float  # with a worker's set-up
    memory_bytes: int  # of one worker
    disk_bytes: int  # still to be written and kept
    scratch_bytes: int  # written and removed again
    remedy: str  # if it does not fit
    redone_because: str | None = None  # why a store that exists would be replaced


def with_prerequisites(jobs: Sequence[Job]) -> list[Job]:
    """The jobs, each after what it needs to do its work unless either of the two is complete."""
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
    return store.key == job.identity()["key"]


def plan_subject(
    subject: str, jobs: Sequence[Job], earlier: Sequence[StorePlan] = ()
) -> list[StorePlan]:
    """`earlier` are the plans of other subjects' stores that these jobs read."""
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
        sizes = sizes_of[job.out] = store.sizes if store else job.estimate_sizes(sizes_of)
        tasks, needs = job.tasks(sizes), job.footprint(sizes)
        pending = pending_tasks(tasks, store)
        left = [task for task in tasks if task.name in pending]
        seconds = sum(task.seconds for task in left)
        share = seconds / sum(task.seconds for task in tasks)
        plans.append(
            StorePlan(
                subject,
                job.out,
                job.kind,
                tasks=len(tasks),
                tasks_left=len(left),
                widest_stage=1 + max((task.index for task in left), default=0),
                seconds=seconds + needs.setup_seconds * bool(left),
                longest_task_seconds=max(
                    (task.seconds + needs.setup_seconds for task in left), default=0
                ),
                memory_bytes=int(needs.memory) * bool(left),
                disk_bytes=int(needs.disk * share),
                scratch_bytes=int(needs.scratch * share),
                remedy=needs.remedy,
                redone_because=redone_because,
            )
        )
    return plans


def _why_redone(job: Job, store: Store, new: set[Path]) -> str | None:
    """Say why a store does not serve its job, given the paths of the stores to be made anew."""
    for path in job.upstream():
        if path in new:
            return f"it rests on {os.path.relpath(path, job.out.parent)}, which will be computed"
    if store.key == job.identity()["key"]:
        return None
    return f"this changed: {', '.join(job.changes_from(store))}"


def peak_disk(stores: Sequence[StorePlan], at_once: int) -> int:
    """The space that a run needs while `at_once` subjects are under way."""
    scratch = sorted((store.scratch_bytes for store in stores), reverse=True)[:at_once]
    return sum(store.disk_bytes for store in stores) + sum(scratch)


def check_disk(stores: Sequence[StorePlan], at_once: int) -> None:
    folder = next(parent for parent in stores[0].path.parents if parent.exists())
    if not folder.is_dir():
        raise InputError(f"{folder}: this is a file, not a folder. Choose another output path.")
    if not os.access(folder, os.W_OK):
        raise InputError(f"{folder}: you may not write here. Choose another output path.")
    needed, free = peak_disk(stores, at_once), shutil.disk_usage(folder).free
    if needed > free:
        largest = max(stores, key=lambda store: store.disk_bytes)
        raise InputError(
            f"{folder}: the run needs about {needed / 1e9:.3g} GB and {free / 1e9:.3g} GB are "
            f"free. Free some space, write elsewhere, or {largest.remedy}."
        )
