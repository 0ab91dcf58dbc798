"""What runs on a worker: opening a job's store, and one task of it."""

import platform
from dataclasses import dataclass
from importlib.metadata import version

from hpcfield.engine.job import Job, Sizes, Task
from hpcfield.engine.metering import Stopwatch
from hpcfield.errors import ComputeError
from hpcfield.store import lifecycle
from hpcfield.store.store import CREATE, FINISH, Store
from hpcfield.version import __version__

_LIBRARIES = ("numpy", "scipy", "numba", "pyamg", "zarr", "dask")


@dataclass(frozen=True)
class Opened:
    """The receipt for a store that is ready for its tasks."""

    key: str
    sizes: Sizes
    pending: frozenset[str]
    notes: list[str]


def pending_tasks(tasks: list[Task], store: Store | None) -> frozenset[str]:
    """The results that are missing, and whichever unfinished tasks they rest on."""
    needed = {task.name for task in tasks if not task.scratch}
    pending = set()
    for task in reversed(tasks):
        if task.name in needed and not (store and store.records.is_done(task.name)):
            pending.add(task.name)
            needed.update(earlier.name for earlier in task.after)
    for task in tasks:
        if task.follows and any(earlier.name in pending for earlier in task.after):
            pending.add(task.name)
    if pending or not (store and store.records.is_done(FINISH)):
        pending.add(FINISH)
    return frozenset(pending)


def open_store(job: Job, *_after: object) -> Opened:
    """Check the job's inputs, and make its store unless that exists."""
    identity = job.identity()
    description = job.model_dump(mode="json", exclude={"out"})
    store = lifecycle.resume(job.out, job.kind, identity["key"])
    changes = []
    if store is None or not store.records.is_done(CREATE):
        if store is None and (old := lifecycle.existing(job.out, job.kind)):
            changes = [_what_changed(job, old)]
        with Stopwatch() as watch:
            layout = job.layout()
        if job.identity() != identity:
            raise ComputeError(f"{job.out}: an input changed while it was read. Run again.")
        tasks = {
            task.name: {"seconds": task.seconds, "scratch": task.scratch}
            for task in job.tasks(layout.sizes)
        }
        attributes = {
            **identity,
            **layout.attributes,
            "sizes": dict(layout.sizes),
            "notes": layout.notes,
            "job": description,
            "tasks": {name: {"seconds": 0, "scratch": False} for name in (CREATE, FINISH)} | tasks,
            "versions": {"hpcfield": __version__, "python": platform.python_version()}
            | {name: version(name) for name in _LIBRARIES},
        }
        store = lifecycle.create(job.out, attributes, layout.variables, watch.facts())
    pending = pending_tasks(job.tasks(store.sizes), store)
    for name in pending:
        store.records.drop(name)
    if store.attributes["job"] != description:  # other paths, or options outside the key
        store.set_attribute("job", description)
    if not pending:
        job.restate(store)
    return Opened(store.key, store.sizes, pending, changes + store.attributes["notes"])


def _what_changed(job: Job, old: Store) -> str:
    names = job.changes_from(old)
    return (
        f"{job.out}: computing it anew, as this changed: {', '.join(names)}. The old store stays "
        f"in {job.out.name}{lifecycle.PREVIOUS} until the new one is complete."
    )


def run_task(job: Job, key: str, task: Task | None, *_after: object) -> None:
    """Do a task and record it, unless that has happened. None is the store's last task."""
    store = Store(job.out)
    name = task.name if task else FINISH
    if store.key != key:
        raise ComputeError(
            f"{job.out}: another run with other inputs replaced this store. Give each run its own "
            "output folder."
        )
    if store.records.is_done(name) or store.records.is_done(FINISH):
        return
    try:
        facts = {}
        with Stopwatch() as watch:
            if task:
                task.action(job, store, task.index)
            else:
                job.restate(store)
                facts["scratch_tasks"] = store.tidy()
                lifecycle.forget_predecessors(job.out)
        store.records.add(name, store.written, watch.facts() | facts)
    except (OSError, ComputeError):
        if store.records.is_done(name) or store.records.is_done(FINISH):
            return  # a twin of this task got there first, and its scratch files are gone
        raise
