"""Completion records: a task is done once its record lists its files with their checksums."""

import hashlib
import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from stat import S_ISREG
from typing import Any

from hpcfield.kernels.threads import in_parallel
from hpcfield.store.atomic import write_atomically

FOLDER = "records"


class Records:
    """The records of the store at `root`, one small file per task."""

    def __init__(self, root: Path) -> None:
        self._root = root

    def path_of(self, task: str) -> Path:
        """Return the path of a task's record."""
        return self._root / f"{FOLDER}/{task}.json"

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
        write_atomically(self.path_of(task), json.dumps({**facts, "files": listed}).encode())

    def read(self, task: str) -> dict[str, Any] | None:
        """The record, or None if it is absent or unreadable: either way the task must run."""
        try:
            record = json.loads(self.path_of(task).read_bytes())
        except (FileNotFoundError, ValueError):
            return None
        return record if isinstance(record, dict) and "files" in record else None

    def drop(self, task: str) -> None:
        """Remove a task's record, so that the task runs again."""
        self.path_of(task).unlink(missing_ok=True)

    def is_done(self, task: str) -> bool:
        """Whether the task has a record, and its files have their recorded sizes."""
        record = self.read(task)
        return record is not None and not self._damage_in(record, thorough=False)

    def files(self) -> set[Path]:
        """Return the records themselves, and all the files that they list."""
        found = set()
        for path in (self._root / FOLDER).glob("*.json"):
            if record := self.read(path.stem):
                found.add(path)
                found.update(self._root / name for name in record["files"])
        return found

    def damage(self, task: str, *, thorough: bool) -> list[str] | None:
        """What is wrong with a task's files, if it has a record. A thorough look reads them."""
        record = self.read(task)
        return self._damage_in(record, thorough=thorough) if record else None

    def _damage_in(self, record: Mapping[str, Any], *, thorough: bool) -> list[str]:
        found = []
        for name, expected in record["files"].items():
            size = _size_of(f"{self._root}/{name}")
            if size is None:
                found.append(f"{name} is missing")
            elif size != expected["bytes"]:
                found.append(f"{name} has {size} bytes instead of {expected['bytes']}")
            elif thorough:
                with (self._root / name).open("rb") as stream:
                    if hashlib.file_digest(stream, "sha256").hexdigest() != expected["sha256"]:
                        found.append(f"{name} was altered")
        return found


def _size_of(file: str) -> int | None:
    """Return a file's size. A cohort has so many files that making a `Path` of each would tell."""
    try:
        status = os.stat(file)  # noqa: PTH116
    except (FileNotFoundError, NotADirectoryError):
        return None
    return status.st_size if S_ISREG(status.st_mode) else None
