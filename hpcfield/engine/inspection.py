"""The state of the stores in a folder."""

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from hpcfield.engine.job import Findings, Job, job_type_of
from hpcfield.engine.keys import key_of
from hpcfield.errors import ComputeError, InputError
from hpcfield.store import failures
from hpcfield.store.layout import METADATA
from hpcfield.store.lifecycle import PREVIOUS
from hpcfield.store.store import FINISH, Store

_DEPTH = 3


@dataclass(frozen=True)
class StoreStatus:
    path: Path
    state: Literal["complete", "incomplete", "failed", "damaged"]
    kind: str | None = None
    tasks: int = 0
    tasks_done: int = 0
    findings: dict[str, Any] = field(default_factory=dict)  # a complete store's headline results
    problems: list[str] = field(default_factory=list)
    log: Path | None = None
    headline: str = ""  # the findings in a few words


def find_stores(folder: Path) -> list[Path]:
    """The stores at or below a folder, with those that failed before they were made."""
    found = {folder} if failures.failure_log(folder).is_file() else set()
    for root, folders, files in os.walk(folder):
        here = Path(root)
        if METADATA in files or (here.suffix == ".zarr" and "records" in folders):
            found.add(here)
        logs = [name for name in files if name.endswith(failures.SUFFIX)]
        found.update(here / name.removesuffix(failures.SUFFIX) for name in logs)
        deeper = here not in found and len(here.relative_to(folder).parts) < _DEPTH
        folders[:] = [n for n in folders if deeper and n[0] != "." and not n.endswith(PREVIOUS)]
    if not found:
        cause = "no store lies here" if folder.exists() else "there is no such folder"
        raise InputError(f"{folder}: {cause}. Give a study's output folder, or one store.")
    return sorted(found)


def damaged_tasks(store: Store, *, thorough: bool) -> dict[str, list[str]]:
    damage = {
        task: store.records.damage(task, thorough=thorough) for task in store.attributes["tasks"]
    }
    return {task: found for task, found in damage.items() if found}


def _manifest_problems(store: Store) -> list[str]:
    """The root's metadata has no record, so compare it with its key and with the arrays' own."""
    problems = [] if key_of(store.attributes) == store.key else [f"{METADATA} was altered"]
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
    cause = failures.failure_cause(path)
    log = failures.failure_log(path) if cause else None
    try:
        store = Store(path)
    except InputError as error:
        state: Any = "failed" if cause else "damaged"
        return StoreStatus(path, state, problems=[cause or str(error)], log=log)
    damage = damaged_tasks(store, thorough=thorough)
    problems = [problem for found in damage.values() for problem in found]
    problems += _manifest_problems(store)
    tasks, finished = store.attributes["tasks"], store.records.is_done(FINISH)
    done = sum(
        name not in damage and (store.records.is_done(name) or (finished and task["scratch"]))
        for name, task in tasks.items()
    )
    state = "complete" if done == len(tasks) else "incomplete"
    findings = Findings()
    if state == "complete" and not problems:
        try:
            findings = job_type_of(store, job_types).findings(store)
        except (ComputeError, InputError) as error:
            problems.append(str(error))
    state = "damaged" if problems else "failed" if cause else state
    problems += [cause] if cause else []
    return StoreStatus(
        path, state, store.kind, len(tasks), done, findings.values, problems, log, findings.headline
    )
