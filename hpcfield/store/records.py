"""Completion records: a task is done once its record lists its files with their checksums."""

import hashlib
import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from hpcfield.kernels.threads import in_parallel
from hpcfield.store.atomic import write_atomically

FOLDER = "records"


class Records:
    """The records of the store at `root`, one small file per task."""

    def __init__(self, root: Path) -> None:
        self._root = root

    def _path(self, task: str) -> Path:
        return self._root / FOLDER / f"{task}.json"

    def add(
        self,
        task: str,
        files: Iterable[str],
        facts: Mapping[str, Any],
        *,
        earlier: Mapping[str, Any] | None = None,
    ) -> None:
        """Flush the task's files to the disk, and only then say that they exist.

        `earlier` holds the entries of an earlier record, which stay for all other files.
        """
        names = sorted(files)
        listed: dict[str, Any] = dict(earlier or {}) | dict.fromkeys(names)

        def flush(row: int, _: int) -> None:
            name = names[row]
            with (self._root / name).open("r+b") as stream:
                digest = hashlib.file_digest(stream, "sha256").hexdigest()
                os.fsync(stream.fileno())
                listed[name] = {"bytes": stream.tell(), "sha256": digest}

        in_parallel(flush, len(names), 1)
        write_atomically(self._path(task), json.dumps({**facts, "files": listed}).encode())

    def read(self, task: str) -> dict[str, Any] | None:
        """The record, or None if it is absent or unreadable: either way the task must run."""
        try:
            record = json.loads(self._path(task).read_bytes())
        except (FileNotFoundError, ValueError):
            return None
        return record if isinstance(record, dict) and "files" in record else None

    def drop(self, task: str) -> None:
        self._path(task).unlink(missing_ok=True)

    def is_done(self, task: str) -> bool:
        """Whether the task has a record, and its files have their recorded sizes."""
        return self.read(task) is not None and not self.damage(task, thorough=False)

    def damage(self, task: str, *, thorough: bool) -> list[str]:
        """What is wrong with a recorded task's files. Only a thorough look reads them."""
        found = []
        for name, expected in (self.read(task) or {"files": {}})["files"].items():
            path = self._root / name
            if not path.is_file():
                found.append(f"{name} is missing")
            elif (size := path.stat().st_size) != expected["bytes"]:
                found.append(f"{name} has {size} bytes instead of {expected['bytes']}")
            elif thorough:
                with path.open("rb") as stream:
                    if hashlib.file_digest(stream, "sha256").hexdigest() != expected["sha256"]:
                        found.append(f"{name} was altered")
        return found
