"""A head as an input: a mesh, a label volume, closed surfaces or a built-in one."""

import os
import re
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field

from hpcfield.anatomy.anisotropy import TensorMapping, with_tensors
from hpcfield.anatomy.head import Head, Mesh, make_head
from hpcfield.anatomy.meshing.mesher import DEFAULT_SIZE, mesh_labels
from hpcfield.anatomy.phantoms import layered_sphere, phantom
from hpcfield.anatomy.surfaces.head import SurfaceHead
from hpcfield.anatomy.tissues import tags_by_label
from hpcfield.anatomy.volumes import Volume
from hpcfield.arrays import MM
from hpcfield.batch.cache import kept
from hpcfield.batch.inputs import FileInput, Input, StoreInput, digest, existing_file, hashed
from hpcfield.batch.settings import Number, Settings
from hpcfield.errors import InputError, located
from hpcfield.formats import images, subject_folder
from hpcfield.formats.gmsh import count_nodes, read_gmsh
from hpcfield.formats.surfaces import read_surface_head, surface_files
from hpcfield.store import meshes
from hpcfield.store.store import Store

AnyHead = Head | SurfaceHead

_BUILTIN = re.compile(r"sphere|phantom-([0-9]{1,9})")


class Meshing(Settings):
    size_mm: Annotated[Number, Field(ge=0.7, le=10)] = round(DEFAULT_SIZE / MM, 6)  # at the cortex
    tissues: Annotated[dict[int, int], BeforeValidator(tags_by_label)] = Field(default_factory=dict)


class LabelsInput(Input, Meshing):
    path: Path
    store: Path | None = None  # that keeps its mesh

    def fingerprint(self) -> str:
        return hashed([digest(self.path), self.size_mm, self.tissues])

    def load(self) -> Volume:
        return images.read_labels(self.path, self.tissues)

    def count_nodes(self) -> int:
        """About; for an adult head."""
        return int(5e5 * (1.7 / self.size_mm) ** 2.5)

    def mesh(self) -> Mesh:
        """The stored one, or else the same made anew."""
        stored = self.store and meshes.stored_mesh(self.store, self.fingerprint())
        return stored or mesh_labels(self.load(), self.size_mm * MM)


class HeadInput(Input):
    source: str  # an absolute path, or a built-in name
    conductivities: dict[int, float]  # S/m by tag, where not the default
    labels: LabelsInput | None = None  # if the source is a label volume
    anisotropy: TensorMapping | None = None
    tensor: FileInput | None = None

    @classmethod
    def of(
        cls,
        name: str | Path,
        conductivities: dict[int, float],
        base: Path = Path(),
        *,
        meshing: Meshing | None = None,
        mapping: str | None = None,
        tensor: FileInput | None = None,
    ) -> Self:
        source, labels = str(name), None
        if not _BUILTIN.fullmatch(source):
            path = base / Path(name).expanduser()
            path = existing_file(subject_folder.mesh_of(path) if path.is_dir() else path, Path())
            source = str(path)
            if images.is_image(path):
                labels = LabelsInput(path=path, **dict(meshing or Meshing()))
        if mapping:
            tensor = tensor or FileInput.of(subject_folder.beside(Path(source), "tensor"))
            if not tensor:
                raise InputError(
                    f"{source}: anisotropy needs diffusion tensors, and no SimNIBS folder round "
                    "this head has them. Name their file as the tensor."
                )
        elif tensor:
            raise InputError(
                f"{tensor.path}: say how to use it, with the anisotropy vn, dir or mc."
            )
        return cls.checked(
            source=source,
            conductivities=conductivities,
            labels=labels,
            anisotropy=mapping,
            tensor=tensor,
        )

    def meshed_into(self, folder: Path, name: str | None = None) -> Self:
        """The same, keeping the mesh of a label volume in a store there."""
        if not self.labels:
            return self
        store = folder / (name or f"mesh-{self.labels.fingerprint()[:16]}.zarr")
        return self.model_copy(update={"labels": self.labels.model_copy(update={"store": store})})

    @property
    def is_surfaces(self) -> bool:
        return self.source.lower().endswith(".toml")

    def shape_fingerprint(self) -> Any:
        """Of the geometry alone."""
        if self.labels or _BUILTIN.fullmatch(self.source):
            return self.labels.fingerprint() if self.labels else self.source
        files = [Path(self.source), *(surface_files(Path(self.source)) if self.is_surfaces else ())]
        return [digest(path) for path in files]

    def fingerprint(self) -> str:
        tensors = [self.anisotropy, self.tensor.fingerprint()] if self.tensor else []
        return hashed([self.shape_fingerprint(), self.conductivities, *tensors])

    def beside(
        self, item: subject_folder.Item, given: str | os.PathLike[str] | None = None
    ) -> FileInput | None:
        """The given file, or else that of the head's SimNIBS folder."""
        return FileInput.of(given or subject_folder.beside(Path(self.source), item))

    def count_nodes(self) -> int:
        """For surfaces, the nodes of a mesh that would have as many facets."""
        if self.labels:
            return self.labels.count_nodes()
        head = self.load() if self.is_surfaces or _BUILTIN.fullmatch(self.source) else None
        if head is None:
            return count_nodes(Path(self.source))
        return (
            len(head.nodes) if isinstance(head, Head) else int((len(head.facets) / 11.7) ** 1.183)
        )

    def load(self) -> AnyHead:
        return kept("head", self.fingerprint(), self._checked)

    def tetrahedra(self, purpose: str) -> Head:
        if self.is_surfaces or not isinstance(head := self.load(), Head):
            raise InputError(f"{self.source}: {purpose} needs tetrahedra. Give a mesh or labels.")
        return head

    def _mesh(self) -> Mesh:
        if builtin := _BUILTIN.fullmatch(self.source):
            return phantom(int(builtin[1])) if builtin[1] else layered_sphere()
        return self.labels.mesh() if self.labels else read_gmsh(Path(self.source))

    def _checked(self) -> AnyHead:
        if self.is_surfaces:
            if self.conductivities or self.anisotropy:
                raise InputError(
                    f"{self.source}: this file gives the conductivities. Set them there."
                )
            return read_surface_head(Path(self.source))
        mesh = self._mesh()
        with located(self.source):
            head = make_head(mesh, self.conductivities)
        if not (self.tensor and self.anisotropy):
            return head
        tensors = images.read_tensors(self.tensor.path)
        with located(self.tensor.path):
            return with_tensors(head, tensors, self.anisotropy)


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
