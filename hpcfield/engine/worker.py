"""What runs on a worker: opening a job's store, one task of it, and finishing it."""

import errno
import platform
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from hpcfield.engine.job import Job, Sizes, Task
from hpcfield.engine.keys import Identity
from hpcfield.engine.metering import Stopwatch
from hpcfield.engine.stamps import STAMPS, stamps_of
from hpcfield.errors import ComputeError
from hpcfield.store import lifecycle
from hpcfield.store.failures import failure_log
from hpcfield.store.store import CREATE, FINISH, Store
from hpcfield.version import __version__

_LIBRARIES = ("numpy", "scipy", "numba", "pyamg", "zarr", "dask")


@dataclass(frozen=True)
class Opened:
    """The receipt for a store that is ready for its tasks."""

    key: str
    sizes: Sizes
    pending: frozenset[str]
    notes: list[str]  # the warnings about its inputs, and about its result if it has one


def pending_tasks(tasks: list[Task], store: Store | None) -> frozenset[str]:
    """Name the tasks whose results are missing, and the unfinished tasks that they rest on."""

    def is_done(name: str) -> bool:
        return store is not None and store.records.is_done(name)

    needed = {task.name for task in tasks if not task.scratch}
    pending = set()
    for task in reversed(tasks):
        if task.name in needed and not is_done(task.name):
            pending.add(task.name)
            needed.update(earlier.name for earlier in task.after)
    for task in tasks:
        if task.follows and any(earlier.name in pending for earlier in task.after):
            pending.add(task.name)
    if pending or not is_done(FINISH):
        pending.add(FINISH)
    return frozenset(pending)


def open_store(job: Job) -> Opened:
    """Check the job's inputs, and make its store unless that exists."""
    stamps = stamps_of(job.inputs())  # before the contents are read, so that no change is missed
    identity = job.identity()
    description = _description(job)
    store = lifecycle.resume(job.out, job.kind, identity["key"])
    notes = []
    if store is None and (old := lifecycle.existing(job.out, job.kind)):
        notes.append(_what_changed(job, old))
    if store is None or not store.records.is_done(CREATE):
        store = _create(job, identity, description)
    notes += store.attributes["notes"]
    tasks = job.tasks(store.sizes)
    pending = pending_tasks(tasks, store)
    if not pending and job.non_finite_results(store):
        _forget_tasks(store)
        pending = pending_tasks(tasks, store)
    for name in pending:
        store.records.drop(name)
    if store.attributes["job"] != description:  # other paths, or options outside the key
        store.set_attribute("job", description)
    if store.attributes.get(STAMPS, {}) != stamps:
        store.set_attribute(STAMPS, stamps)
    if not pending:
        job.restate(store)
        notes += job.findings(store).warnings
    failure_log(job.out).unlink(missing_ok=True)
    return Opened(store.key, store.sizes, pending, notes)


def confirm_store(job: Job) -> list[str] | None:
    """Return the warnings of a store that a plan found complete, without reading large inputs.

    Return None if the store needs `open_store` after all.
    """
    store = Store(job.out)
    is_as_recorded = store.attributes["job"] == _description(job)
    has_its_stamps = store.attributes.get(STAMPS, {}) == stamps_of(job.inputs())
    if not (is_as_recorded and has_its_stamps) or job.non_finite_results(store):
        return None
    job.restate(store)
    failure_log(job.out).unlink(missing_ok=True)
    return store.attributes["notes"] + job.findings(store).warnings


def run_task(job: Job, key: str, task: Task | None) -> None:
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
                _check_results(job, store)
                job.restate(store)
                facts["scratch_tasks"] = store.tidy()
                lifecycle.forget_predecessors(job.out)
        store.records.add(name, store.written, watch.facts() | facts)
    except (OSError, ComputeError):
        if store.records.is_done(name) or store.records.is_done(FINISH):
            return  # another worker did the same task first, and its scratch files are gone
        raise


def finish_store(job: Job, key: str) -> list[str]:
    """Do a store's last task, and return the warnings about its result."""
    run_task(job, key, None)
    return job.findings(Store(job.out)).warnings


def _description(job: Job) -> dict[str, Any]:
    """Return a job as its store records it, which `Job.recorded` reads."""
    return job.model_dump(mode="json", exclude={"out"})


def _create(job: Job, identity: Identity, description: dict[str, Any]) -> Store:
    with Stopwatch() as watch:
        layout = job.layout()
    if job.identity() != identity:
        raise ComputeError(f"{job.out}: an input changed while it was read. Run again.")
    tasks = {name: {"seconds": 0.0, "scratch": False} for name in (CREATE, FINISH)}
    for task in job.tasks(layout.sizes):
        tasks[task.name] = {"seconds": task.seconds, "scratch": task.scratch}
    attributes = {
        **identity,
        **layout.attributes,
        "sizes": dict(layout.sizes),
        "notes": layout.notes,
        "job": description,
        "tasks": tasks,
        "versions": _versions(),
    }
    return lifecycle.create(job.out, attributes, layout.variables, watch.facts())


@cache
def _versions() -> dict[str, str]:
    own = {"hpcfield": __version__, "python": platform.python_version()}
    return own | {name: version(name) for name in _LIBRARIES}


def _check_results(job: Job, store: Store) -> None:
    """Refuse to finish a store that has lost a file meanwhile, or whose result is not finite."""
    for name, task in store.attributes["tasks"].items():
        if name != FINISH and not task["scratch"] and not store.records.is_done(name):
            lost = FileNotFoundError(errno.ENOENT, "a file is lost", _lost_file(store, name))
            raise store.damaged(name, lost) from lost
    if names := job.non_finite_results(store):
        _forget_tasks(store)
        raise ComputeError(
            f"{job.out}: the result is not finite ({', '.join(names)}). Check the inputs; "
            "running again computes the store anew."
        )


def _lost_file(store: Store, task: str) -> Path | None:
    """Return a file of a task that is absent, or None if one was merely cut short."""
    record = store.records.read(task)
    if record is None:
        return store.records.path_of(task)
    files = (store.path / name for name in record["files"])
    return next((file for file in files if not file.exists()), None)


def _forget_tasks(store: Store) -> None:
    for name in store.attributes["tasks"].keys() - {CREATE}:
        store.records.drop(name)


def _what_changed(job: Job, old: Store) -> str:
    names = job.changes_from(old)
    return (
        f"{job.out}: computing it anew, as this changed: {', '.join(names)}. The old store stays "
        f"in {job.out.name}{lifecycle.PREVIOUS} until the new one is complete."
    )
