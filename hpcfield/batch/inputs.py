"""Small descriptions of a job's inputs, which workers load for themselves."""

import hashlib
import json
import os
from abc import abstractmethod
from functools import lru_cache
from pathlib import Path
from typing import Any, Self

from hpcfield.batch.cache import kept
from hpcfield.batch.settings import Settings
from hpcfield.coils.builtin import BUILTIN_COILS
from hpcfield.coils.coil import Coil
from hpcfield.errors import ComputeError, InputError, suggest
from hpcfield.formats.coils import coil_files, read_coil
from hpcfield.formats.files import file_digest, opened
from hpcfield.store.store import Store


def hashed(value: Any) -> str:
    """The checksum of a JSON value."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def digest(path: Path) -> str:
    with opened(path):
        found = path.stat()
    return _digest_once(path, (found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns))


@lru_cache(maxsize=4096)
def _digest_once(path: Path, _state: tuple[int, ...]) -> str:
    return file_digest(path)


def existing_file(name: str | os.PathLike[str], base: Path) -> Path:
    path = (base / Path(name).expanduser()).absolute()
    with opened(path):
        return path


class Input(Settings):
    """Something that a result depends on."""

    @abstractmethod
    def fingerprint(self) -> str:
        """A checksum of the content, whatever its path."""

    def read_stores(self) -> list[Path]:
        return []

    def check_unchanged(self, store: Store, role: str) -> None:
        if self.fingerprint() != store.attributes["inputs"][role]:
            raise ComputeError(
                f"{store.path}: the {role} changed after this store was begun. Put the old one "
                "back to keep the finished work, or else compute the store again."
            )


class FileInput(Input):
    path: Path

    @classmethod
    def of(cls, name: str | os.PathLike[str] | None, base: Path = Path()) -> Self | None:
        return None if name is None else cls(path=existing_file(name, base))

    def fingerprint(self) -> str:
        return digest(self.path)


class StoreInput(Input):
    path: Path

    def fingerprint(self) -> str:
        return Store(self.path).key

    def read_stores(self) -> list[Path]:
        return [self.path]

    def open(self, *kinds: str) -> Store:
        store = Store(self.path)
        if store.kind not in kinds:
            raise InputError(
                f"{self.path}: this store is of the kind {store.kind}. Give one that "
                f"`hpcfield {kinds[0]}` wrote."
            )
        return store


class CoilInput(Input):
    source: str  # an absolute path, or a built-in name

    @classmethod
    def of(cls, name: str | Path, base: Path = Path()) -> Self:
        if str(name) in BUILTIN_COILS:
            return cls(source=str(name))
        if not Path(name).suffix and not (base / name).exists():
            raise InputError(
                f"'{name}' is neither a file nor a built-in coil. "
                + suggest(str(name), BUILTIN_COILS)
            )
        return cls(source=str(existing_file(name, base)))

    def fingerprint(self) -> str:
        files = coil_files(self.source)
        return hashed([digest(path) for path in files]) if files else self.source

    def load(self) -> Coil:
        return kept("coil", (self.source, self.fingerprint()), lambda: read_coil(self.source))
