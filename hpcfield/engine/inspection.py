"""The state of the stores in a folder."""

import json
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from hpcfield.engine import unfinished
from hpcfield.engine.job import Findings, Job, job_type_of
from hpcfield.engine.keys import key_of
from hpcfield.errors import ComputeError, InputError
from hpcfield.store import failures
from hpcfield.store.layout import METADATA
from hpcfield.store.lifecycle import PREVIOUS
from hpcfield.store.store import FINISH, Store

State = Literal["complete", "incomplete", "failed", "damaged"]

_DEPTH = 3  # of folders below the one that is searched
_READERS = 8  # threads


@dataclass(frozen=True)
class StoreStatus:
    """How far one store has come.

    Attributes
    ----------
    path : Path
        The store.
    state : {"complete", "incomplete", "failed", "damaged"}
        A store that a run has not yet begun is incomplete.
    kind : str or None
        The kind of store, such as "basis", if it can be opened.
    tasks : int
        The number of its tasks.
    tasks_done : int
        The number of those that are done and undamaged.
    findings : dict
        The main results of a complete store.
    problems : list of str
        What is damaged, and why it failed.
    log : Path or None
        The log of its failure.
    headline : str
        The findings in a few words.
    """

    path: Path
    state: State
    kind: str | None = None
    tasks: int = 0
    tasks_done: int = 0
    findings: dict[str, Any] = field(default_factory=dict, repr=False)
    problems: list[str] = field(default_factory=list)
    log: Path | None = None
    headline: str = ""


def find_stores(folder: Path) -> list[Path]:
    """List the stores at or below a folder, with those that failed or are yet to be made."""
    found = set()
    if failures.failure_log(folder).is_file():
        found.add(folder)
    for root, folders, files in os.walk(folder):
        here = Path(root)
        if METADATA in files or (here.suffix == ".zarr" and "records" in folders):
            found.add(here)
        if unfinished.FILE in files:
            found |= unfinished.waiting_stores(here)
        logs = [name for name in files if name.endswith(failures.SUFFIX)]
        found.update(here / name.removesuffix(failures.SUFFIX) for name in logs)
        if here in found or len(here.relative_to(folder).parts) >= _DEPTH:
            folders.clear()
        folders[:] = [name for name in folders if name[0] != "." and not name.endswith(PREVIOUS)]
    if not found:
        cause = "no store lies here" if folder.exists() else "there is no such folder"
        raise InputError(f"{folder}: {cause}. Give a study's output folder, or one store.")
    return sorted(found)


def damaged_tasks(store: Store, *, thorough: bool) -> dict[str, list[str]]:
    """Return what is wrong with the files of each task that has any damage."""
    damage = {
        task: store.records.damage(task, thorough=thorough) for task in store.attributes["tasks"]
    }
    return {task: found for task, found in damage.items() if found}


def inspect_stores(
    paths: Sequence[Path], job_types: Sequence[type[Job]], *, thorough: bool
) -> Iterator[StoreStatus]:
    """Yield the state of each store in order. A thorough look reads several stores at once."""
    waiting = set()
    for folder in {folder for path in paths for folder in path.parents[:_DEPTH]}:
        waiting |= unfinished.waiting_stores(folder)

    def inspect(path: Path) -> StoreStatus:
        if path in waiting and not failures.failure_cause(path):
            return StoreStatus(path, "incomplete")
        return inspect_store(path, job_types, thorough=thorough)

    if not thorough:
        yield from map(inspect, paths)
        return
    with ThreadPoolExecutor(_READERS) as readers:
        yield from readers.map(inspect, paths)


def _manifest_problems(store: Store, *, thorough: bool) -> list[str]:
    """The root's metadata has no record, so compare it with its key and with the arrays' own."""
    problems = [] if key_of(store.attributes) == store.key else [f"{METADATA} was altered"]
    if not thorough:
        return problems
    root = json.loads((store.path / METADATA).read_bytes())
    for name, copy in (root.get("consolidated_metadata") or {}).get("metadata", {}).items():
        try:
            own = json.loads((store.path / name / METADATA).read_bytes())
        except (OSError, ValueError):
            continue  # the record of the task that wrote it tells
        if any(copy.get(key) != value for key, value in own.items()):
            problems.append(f"{METADATA} and {name}/{METADATA} disagree")
    return problems


def inspect_store(path: Path, job_types: Sequence[type[Job]], *, thorough: bool) -> StoreStatus:
    """Find one store's state. Only a thorough look compares its files with their checksums."""
    cause = failures.failure_cause(path)
    log = failures.failure_log(path) if cause else None
    try:
        store = Store(path)
    except InputError as error:
        if cause:
            return StoreStatus(path, "failed", problems=[cause], log=log)
        return StoreStatus(path, "damaged", problems=[str(error)])
    tasks = store.attributes["tasks"]
    damage = {name: store.records.damage(name, thorough=thorough) for name in tasks}
    problems = [problem for found in damage.values() for problem in found or []]
    problems += _manifest_problems(store, thorough=thorough)
    is_tidied = damage[FINISH] == []
    done = [
        name
        for name, task in tasks.items()
        if damage[name] == [] or (damage[name] is None and is_tidied and task["scratch"])
    ]
    state: State = "complete" if len(done) == len(tasks) else "incomplete"
    findings = Findings()
    if state == "complete" and not problems:
        try:
            job_type = job_type_of(store, job_types)
            findings = job_type.findings(store)
            problems += [f"{name} is not finite" for name in job_type.non_finite_results(store)]
        except (ComputeError, InputError) as error:
            problems.append(str(error))
    if problems:
        state = "damaged"
    elif cause:
        state = "failed"
    if cause:
        problems.append(cause)
    return StoreStatus(
        path,
        state,
        store.kind,
        tasks=len(tasks),
        tasks_done=len(done),
        findings=findings.values,
        problems=problems,
        log=log,
        headline=findings.headline,
    )
