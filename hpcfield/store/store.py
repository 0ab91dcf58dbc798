"""One result on disk: a Zarr group, its manifest, and the records of the tasks that fill it."""

import json
import mmap
import shutil
from collections.abc import Mapping
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.storage import MemoryStore, StorePath

from hpcfield.errors import ComputeError, InputError, nearest_name
from hpcfield.store.atomic import PARTIAL, write_atomically
from hpcfield.store.layout import METADATA, Variable, group_files, plain_files
from hpcfield.store.records import Records

FORMAT_VERSION = 1
CREATE = "create"  # every store's first task
FINISH = "finish"  # and its last
SCRATCH = "scratch"  # a group of intermediate arrays, removed by the last task
FINDINGS = "findings.json"
_EVERY_CHUNK: Any = {"write_empty_chunks": True}
_CHECKSUM = 4  # bytes
_sound: set[tuple[Path, int, int]] = set()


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
        tasks = self.attributes["tasks"]
        return all(self.records.is_done(name) for name in tasks if not tasks[name]["scratch"])

    def _array(self, name: str) -> "zarr.Array[Any]":
        return zarr.open_array(self.path / name, mode="r", zarr_format=3)

    def has(self, name: str) -> bool:
        return (self.path / name / METADATA).is_file()

    def shape(self, name: str) -> tuple[int, ...]:
        return self._array(name).shape

    def read(self, name: str, *region: slice | int) -> NDArray[Any]:
        try:
            return np.asarray(self._array(name)[region or ...])
        except (ValueError, RuntimeError, FileNotFoundError) as error:
            raise self._damaged(name, error) from error

    def write(self, name: str, values: NDArray[Any], *region: slice | int) -> None:
        """Write a region made of whole files: two writers of one file would lose data silently."""
        array = self._array(name)
        spans = []
        for axis, (size, extent) in enumerate(
            zip(array.shape, array.shards or array.chunks, strict=True)
        ):
            part = region[axis] if axis < len(region) else slice(None)
            start, stop, _ = (part if isinstance(part, slice) else slice(part, part + 1)).indices(
                size
            )
            if start % extent or (stop % extent and stop != size):
                raise ValueError(f"{name}[{start}:{stop}] covers part of a file of {extent}")
            spans.append(range(start // extent, -(-stop // extent)))
        files = {f"{name}/{array.metadata.encode_chunk_key(index)}" for index in product(*spans)}
        # Encode in memory: on disk, Zarr would first read an edge file, and trip on any damage.
        memory: dict[str, Any] = {}
        metadata: Any = array.metadata
        blank = zarr.Array(zarr.AsyncArray(metadata, StorePath(MemoryStore(memory)), _EVERY_CHUNK))
        blank[region or ...] = values
        for file in files:
            write_atomically(self.path / file, memory[file.removeprefix(f"{name}/")].to_bytes())
        self.written |= files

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
        files = group_files({}, variables, {})
        self._write_files({f"{SCRATCH}/{name}": data for name, data in files.items()})

    def add_plain(self, name: str, values: NDArray[Any], description: str) -> None:
        """Add a flat array that `mapped` can read."""
        files = plain_files(values, description)
        self._write_files({f"{name}/{file}": data for file, data in files.items()})

    def mapped(self, name: str, dtype: str) -> tuple[NDArray[Any], mmap.mmap]:
        """A plain array that is read only as far as it is used, and its mapping.

        A process checks each file once.
        """
        path = self.path / name / "c.0"
        try:
            found = path.stat()
        except OSError as error:
            raise self._damaged(name, error) from error
        if (state := (path, found.st_ino, found.st_mtime_ns)) not in _sound:
            self.read(name)
            _sound.add(state)
        count = (found.st_size - _CHECKSUM) // np.dtype(dtype).itemsize
        with path.open("rb") as stream:
            mapping = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_COPY)
        return np.frombuffer(mapping, dtype, count), mapping

    def write_file(self, name: str, data: bytes) -> None:
        """Put a file that is not an array in the store."""
        self._write_files({name: data})

    def write_findings(self, findings: Mapping[str, Any], warnings: list[str]) -> None:
        self.write_file(FINDINGS, json.dumps({**findings, "warnings": warnings}, indent=1).encode())

    def read_findings(self) -> tuple[dict[str, Any], list[str]]:
        try:
            findings = json.loads((self.path / FINDINGS).read_bytes())
        except (OSError, ValueError) as error:
            raise self._damaged(FINDINGS, error) from error
        return findings, [f"{self.path}: {warning}" for warning in findings.pop("warnings")]

    def _damaged(self, name: str, error: Exception) -> ComputeError:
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
            if not path.name.startswith(f".{FINISH}."):  # which may be a twin's record
                path.unlink(missing_ok=True)
        return removed


def _read_attributes(path: Path) -> dict[str, Any]:
    try:
        attributes = json.loads((path / METADATA).read_bytes())["attributes"]
        version = attributes["format_version"]
    except (OSError, KeyError, TypeError):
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
