"""Small descriptions of what a result depends on. Workers load the contents for themselves."""

import hashlib
import json
import os
from abc import abstractmethod
from functools import lru_cache
from pathlib import Path
from typing import Any, Self

from hpcfield.formats.files import file_digest, opened
from hpcfield.formats.memory import memory_content
from hpcfield.options.settings import FilePath, Settings


def json_checksum(value: Any) -> str:
    """Return the SHA-256 of a JSON value."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def file_checksum(path: Path) -> str:
    """Return the SHA-256 of a file. A process reads the file again only if it has changed."""
    if memory_content(path) is not None:
        return file_digest(path)
    with opened(path):
        status = path.stat()
    state = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    return _cached_checksum(path, state)


@lru_cache(maxsize=4096)
def _cached_checksum(path: Path, _state: tuple[int, ...]) -> str:
    return file_digest(path)


def existing_file(name: str | os.PathLike[str], base: Path) -> Path:
    """Return the absolute path of a file that can be read, given relative to `base`."""
    if isinstance(name, Path) and memory_content(name) is not None:
        return name
    path = (base / Path(name).expanduser()).absolute()
    with opened(path):
        return path


class Input(Settings):
    """Something that a result depends on by its content."""

    @abstractmethod
    def fingerprint(self) -> str:
        """Return a checksum of the content, whatever its path."""

    def read_stores(self) -> list[Path]:
        """Return the stores that must be complete before this input can be read."""
        return []


class FileInput(Input):
    """One file."""

    path: FilePath

    @classmethod
    def of(cls, name: str | os.PathLike[str] | None, base: Path = Path()) -> Self | None:
        """Describe a file that is given relative to `base`, or return None for no file."""
        return None if name is None else cls(path=existing_file(name, base))

    def fingerprint(self) -> str:
        """Return the file's checksum."""
        return file_checksum(self.path)
