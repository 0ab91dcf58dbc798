"""Small descriptions of a job's inputs, which workers load for themselves."""

import hashlib
import json
import os
import re
from abc import abstractmethod
from functools import lru_cache
from pathlib import Path
from typing import Any, Self

from hpcfield.anatomy.head import Head, Mesh, make_head
from hpcfield.anatomy.phantoms import layered_sphere, phantom
from hpcfield.anatomy.surfaces.head import SurfaceHead
from hpcfield.batch.cache import kept
from hpcfield.batch.settings import Settings
from hpcfield.coils.builtin import BUILTIN_COILS
from hpcfield.coils.coil import Coil
from hpcfield.errors import ComputeError, InputError, located, suggest
from hpcfield.formats.caps import cap_beside
from hpcfield.formats.coils import coil_files, read_coil
from hpcfield.formats.files import file_digest, opened
from hpcfield.formats.gmsh import count_nodes, read_gmsh
from hpcfield.formats.surfaces import read_surface_head, surface_files
from hpcfield.store.store import Store

AnyHead = Head | SurfaceHead

_BUILTIN_HEAD = re.compile(r"sphere|phantom-([0-9]{1,9})")


def hashed(value: Any) -> str:
    """The checksum of a JSON value."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def _digest(path: Path) -> str:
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
        return _digest(self.path)


class StoreInput(Input):
    path: Path

    def fingerprint(self) -> str:
        return Store(self.path).key

    def open(self, *kinds: str) -> Store:
        store = Store(self.path)
        if store.kind not in kinds:
            raise InputError(
                f"{self.path}: this is a {store.kind} store. Give one that `hpcfield {kinds[0]}` "
                "wrote."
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
        return hashed([_digest(path) for path in files]) if files else self.source

    def load(self) -> Coil:
        return kept("coil", (self.source, self.fingerprint()), lambda: read_coil(self.source))


class HeadInput(Input):
    source: str  # an absolute path, or a built-in name
    conductivities: dict[int, float]  # S/m by tag, where not the default

    @classmethod
    def of(cls, name: str | Path, conductivities: dict[int, float], base: Path = Path()) -> Self:
        if _BUILTIN_HEAD.fullmatch(str(name)):
            return cls(source=str(name), conductivities=conductivities)
        path = base / Path(name).expanduser()
        if path.is_dir():  # charm keeps the mesh in m2m_<id>, headreco beside it
            mesh = f"{path.resolve().name.removeprefix('m2m_')}.msh"
            found = [each for each in (path / mesh, path.parent / mesh) if each.is_file()]
            if not found:
                raise InputError(f"{path}: the folder holds no {mesh}. Give the mesh's own path.")
            path = found[0]
        return cls(source=str(existing_file(path, Path())), conductivities=conductivities)

    @property
    def is_surfaces(self) -> bool:
        return self.source.lower().endswith(".toml")

    def fingerprint(self) -> str:
        if _BUILTIN_HEAD.fullmatch(self.source):
            return hashed([self.source, self.conductivities])
        files = [Path(self.source), *(surface_files(Path(self.source)) if self.is_surfaces else ())]
        return hashed([[_digest(path) for path in files], self.conductivities])

    def cap(self, given: str | os.PathLike[str] | None = None) -> FileInput | None:
        """The given cap, or else that of the head's SimNIBS folder."""
        return FileInput.of(given or cap_beside(Path(self.source)))

    def count_nodes(self) -> int:
        """For surfaces, the nodes of a mesh that would have as many facets."""
        head = self.load() if self.is_surfaces or _BUILTIN_HEAD.fullmatch(self.source) else None
        if head is None:
            return count_nodes(Path(self.source))
        return (
            len(head.nodes) if isinstance(head, Head) else int((len(head.facets) / 11.7) ** 1.183)
        )

    def load(self) -> AnyHead:
        return kept("head", self.fingerprint(), self._checked)

    def _mesh(self) -> Mesh:
        if builtin := _BUILTIN_HEAD.fullmatch(self.source):
            return phantom(int(builtin[1])) if builtin[1] else layered_sphere()
        return read_gmsh(Path(self.source))

    def _checked(self) -> AnyHead:
        if self.is_surfaces:
            if self.conductivities:
                raise InputError(
                    f"{self.source}: this file gives the conductivities. Set them there."
                )
            return read_surface_head(Path(self.source))
        mesh = self._mesh()
        with located(self.source):
            return make_head(mesh, self.conductivities)


def head_behind(store: Store) -> dict[str, Any]:
    """The head and solver that a store rests on, directly or through its basis."""
    if basis := store.attributes["job"].get("basis"):
        source = StoreInput.checked(**basis)
        source.check_unchanged(store, "basis")
        store = source.open("basis")
    given = store.attributes["job"]
    head = HeadInput.checked(**given["head"])
    if head.fingerprint() != store.attributes["inputs"]["head"]:
        raise InputError(f"{head.source}: it has changed since {store.path} was made. Redo that.")
    return {"head": head, "solver": given["solver"], "solver_options": given["solver_options"]}
