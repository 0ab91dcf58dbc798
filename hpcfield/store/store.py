"""One result on disk: a Zarr group, its manifest, and the records of the tasks that fill it."""

import hashlib
import json
import mmap
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import zarr
from numpy.typing import NDArray

from hpcfield.errors import ComputeError, InputError, nearest_name
from hpcfield.store.atomic import PARTIAL, intended_name, write_atomically
from hpcfield.store.layout import METADATA, PLAIN_CHUNK, Variable, group_files, plain_files
from hpcfield.store.records import Records
from hpcfield.store.regions import encode_values, map_plain, read_values

FORMAT_VERSION = 1
CREATE = "create"  # every store's first task
FINISH = "finish"  # and its last
SCRATCH = "scratch"  # a group of intermediate arrays, removed by the last task
_checked_files: set[tuple[Path, int, int]] = set()  # by path, inode and time


class Store:
    """An open store. It notes the files that are written through it, for the task's record."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.records = Records(path)
        self.written: set[str] = set()
        self.attributes = _read_attributes(path)
        self.kind: str = self.attributes["kind"]
        self.key: str = self.attributes["key"]
        self.sizes: dict[str, int] = self.attributes["sizes"]

    @property
    def complete(self) -> bool:
        """Whether all tasks are done whose files are kept."""
        tasks = self.attributes["tasks"]
        return all(self.records.is_done(name) for name in tasks if not tasks[name]["scratch"])

    def _array(self, name: str) -> "zarr.Array[Any]":
        return zarr.open_array(self.path / name, mode="r", zarr_format=3)

    def has(self, name: str) -> bool:
        """Tell whether the store has an array."""
        return (self.path / name / METADATA).is_file()

    def shape(self, name: str) -> tuple[int, ...]:
        """Return an array's shape."""
        return self._array(name).shape

    def read(self, name: str, *region: slice | int) -> NDArray[Any]:
        """Read an array, or a region of its leading axes, all of which must be written."""
        try:
            return read_values(self._array(name), self.path / name, region)
        except (ValueError, RuntimeError, FileNotFoundError) as error:
            raise self.damaged(name, error) from error

    def write(self, name: str, values: NDArray[Any], *region: slice | int) -> None:
        """Write a region that is made of whole files."""
        encode_values(
            self._array(name),
            region,
            values,
            lambda file, data: self._write_files({f"{name}/{file}": data}),
        )

    def add_variables(self, variables: Mapping[str, Variable]) -> None:
        """Add arrays whose shapes were not known when the store was made."""
        others = {
            f"{path.parent.name}/{METADATA}": path.read_bytes()
            for path in self.path.glob(f"*/{METADATA}")
            if path.parent.name not in (SCRATCH, *variables)
        }
        files = group_files(self.attributes, variables, others)
        root = files.pop(METADATA)
        self._write_files(files)
        write_atomically(self.path / METADATA, root)

    def add_scratch(self, variables: Mapping[str, Variable]) -> None:
        """Add intermediate arrays, which the last task removes."""
        files = group_files({}, variables, {})
        self._write_files({f"{SCRATCH}/{name}": data for name, data in files.items()})

    def add_plain(self, name: str, parts: Sequence[NDArray[Any]], description: str) -> None:
        """Add a flat array, which is given in parts, and which `mapped` can read."""
        for file, contents in plain_files(parts, description).items():
            write_atomically(self.path / name / file, *contents)
            self.written.add(f"{name}/{file}")

    def mapped(self, name: str, dtype: str) -> tuple[NDArray[Any], mmap.mmap]:
        """A plain array that is read only as far as it is used, and its mapping.

        A process checks each file once.
        """
        path = self.path / name / PLAIN_CHUNK
        try:
            found = path.stat()
            state = path, found.st_ino, found.st_mtime_ns
            mapped = map_plain(path, dtype, check=state not in _checked_files)
        except (OSError, ValueError) as error:
            raise self.damaged(name, error) from error
        _checked_files.add(state)
        return mapped

    def write_file(self, name: str, data: bytes) -> None:
        """Put a file that is not an array in the store."""
        self._write_files({name: data})

    def rewrite_files(self, task: str, files: Mapping[str, bytes]) -> None:
        """Replace small files of a finished task where they differ, and their recorded checksums.

        If this is interrupted, the next call completes it.
        """
        record = self.records.read(task)
        if record is None:
            return
        recorded = record.pop("files")
        changed = {
            name: data
            for name, data in files.items()
            if recorded[name]["sha256"] != hashlib.sha256(data).hexdigest()
        }
        if changed:
            self._write_files(changed)
            self.records.add(task, changed, record, earlier=recorded)

    def set_attribute(self, name: str, value: Any) -> None:
        """Change an attribute that the key does not depend on."""
        root = json.loads((self.path / METADATA).read_bytes())
        root["attributes"][name] = value
        self.attributes[name] = value
        write_atomically(self.path / METADATA, json.dumps(root, indent=2).encode())

    def damaged(self, name: str, error: Exception) -> ComputeError:
        """Return the error to raise for an array or a file that cannot be read."""
        return ComputeError(
            f"{self.path}: '{name}' is damaged ({error}). Run `hpcfield verify --repair` on it."
        )

    def _write_files(self, files: Mapping[str, bytes]) -> None:
        for name, data in files.items():
            write_atomically(self.path / name, data)
        self.written |= files.keys()

    def tidy(self) -> dict[str, Any]:
        """Remove the scratch arrays and what killed writers left; return the scratch records."""
        removed = {}
        for name, task in self.attributes["tasks"].items():
            if task["scratch"] and (record := self.records.read(name)):
                removed[name] = {key: value for key, value in record.items() if key != "files"}
                self.records.drop(name)
        shutil.rmtree(self.path / SCRATCH, ignore_errors=True)
        for path in self.path.rglob(f"*{PARTIAL}"):
            if intended_name(path) not in (None, f"{FINISH}.json"):  # that may be a twin's record
                path.unlink(missing_ok=True)
        return removed


def complete_store(path: Path, input_name: str, fingerprint: str) -> Store | None:
    """Return the store at a path, if it is complete and one of its inputs has this fingerprint."""
    if not (path / METADATA).is_file():
        return None
    store = Store(path)
    if store.complete and store.attributes["inputs"].get(input_name) == fingerprint:
        return store
    return None


def _read_attributes(path: Path) -> dict[str, Any]:
    try:
        attributes = json.loads((path / METADATA).read_bytes())["attributes"]
        version = attributes["format_version"]
    except (OSError, KeyError, TypeError) as error:
        if isinstance(error, FileNotFoundError) and Records(path).path_of(CREATE).exists():
            raise InputError(
                f"{path}: {METADATA} is lost. Restore it from a backup, or move the store away "
                "and compute it again."
            ) from None
        if path.exists():
            raise InputError(f"{path}: this is not an hpcfield store. Check the path.") from None
        raise InputError(f"{path}: there is no such store. {nearest_name(path)}") from None
    except ValueError:
        raise InputError(
            f"{path}: {METADATA} is damaged. Restore it from a backup, or move the store away "
            "and compute it again."
        ) from None
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path}: the store has format version {version}, and this hpcfield reads up to "
            f"{FORMAT_VERSION}. Upgrade hpcfield."
        )
    return attributes
