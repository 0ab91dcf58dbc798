"""A head as an input: a mesh, a label volume, closed surfaces or a built-in one."""

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from numbers import Real
from pathlib import Path
from typing import Any, Self

from hpcfield.analysis.plausibility.doubts import Doubt, judged
from hpcfield.analysis.plausibility.layers import Layers
from hpcfield.analysis.plausibility.tissues import tissue_doubts
from hpcfield.anatomy.anisotropy import with_tensors
from hpcfield.anatomy.head import Head, Mesh, make_head
from hpcfield.anatomy.meshing.mesher import mesh_labels
from hpcfield.anatomy.phantoms import layered_sphere, phantom
from hpcfield.anatomy.surfaces.head import SurfaceHead
from hpcfield.anatomy.tissues import conductivities_by_tag
from hpcfield.anatomy.volumes import Volume
from hpcfield.arrays import MM
from hpcfield.conventions import TensorMapping
from hpcfield.errors import InputError, errors_at
from hpcfield.formats import images, subject_folder
from hpcfield.formats.gmsh import count_nodes, read_gmsh
from hpcfield.formats.memory import as_path
from hpcfield.formats.nifti import image_notes
from hpcfield.formats.standard_brain import fsaverage_labels
from hpcfield.formats.surfaces import read_surface_head, surface_files
from hpcfield.options.heads import Meshing
from hpcfield.options.inputs import FileInput, Input, existing_file, file_checksum, json_checksum
from hpcfield.options.settings import FilePath
from hpcfield.options.trust import Trust
from hpcfield.store import meshes

AnyHead = Head | SurfaceHead

_BUILTIN = re.compile(r"sphere|phantom-([0-9]{1,9})")
_AVERAGE = re.compile(r"fsaverage(?:-([0-9]{1,9}))?")
# Fitted to adult heads: the nodes at one element size, and how they and the facets grow.
_NODES_AT_SIZE = (5e5, 1.7)
_NODES_BY_SIZE = -2.5
_FACETS_PER_NODE = 11.7
_FACETS_BY_NODES = 0.845


def usual_facets(nodes: int) -> int:
    """Estimate how many interface facets a head of that many nodes has."""
    return int(_FACETS_PER_NODE * nodes**_FACETS_BY_NODES)


def checked_conductivities(given: object) -> dict[int, float]:
    """Check an argument that maps tags or tissues' names to S/m, and key it by tag."""
    if given is None:
        return {}
    if not (isinstance(given, Mapping) and all(isinstance(s, Real) for s in given.values())):
        raise InputError("conductivities: give S/m by tag or tissue, as in {'csf': 1.79}.")
    return conductivities_by_tag(given)


def is_builtin_head(name: str) -> bool:
    """Tell whether a name is that of a built-in head."""
    return bool(_BUILTIN.fullmatch(name) or _AVERAGE.fullmatch(name))


def average_seed(name: str) -> int | None:
    """Return the N of the built-in head fsaverage-N, or None for fsaverage itself."""
    number = name.partition("-")[2]
    return int(number) if number else None


class LabelsInput(Input, Meshing):
    """A label volume, how it is meshed, and the store that keeps its mesh."""

    path: FilePath  # absolute, or else the name of a built-in head
    store: Path | None = None

    def fingerprint(self) -> str:
        """Return a checksum of the labels and of the options of meshing."""
        content = str(self.path) if self.is_builtin else file_checksum(self.path)
        parts = [content, self.size_mm, self.tissues]
        later_options = self.keyed_values(exclude={"path", "store", "size_mm", "tissues"})
        return json_checksum([*parts, later_options] if later_options else parts)

    @property
    def is_builtin(self) -> bool:
        """Whether these are the labels of fsaverage, or of one of its warps."""
        return bool(_AVERAGE.fullmatch(str(self.path)))

    def load(self) -> Volume:
        """Read the tags by voxel."""
        if self.is_builtin:
            return fsaverage_labels(average_seed(str(self.path)))
        return images.read_labels(self.path, self.tissues)

    def count_nodes(self) -> int:
        """Estimate the size of the mesh, for an adult head."""
        nodes, size_mm = _NODES_AT_SIZE
        return int(nodes * (self.size_mm / size_mm) ** _NODES_BY_SIZE)

    def mesh(self) -> Mesh:
        """Return the stored mesh, or else make it."""
        stored = meshes.stored_mesh(self.store, self.fingerprint()) if self.store else None
        return stored or mesh_labels(self.load(), self.size_mm * MM)


class HeadInput(Input, Trust):
    """A head's geometry and its conductivities, and what its user vouches for."""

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
        anisotropy: str | None = None,
        tensor: FileInput | None = None,
        trust: Sequence[str] = (),
    ) -> Self:
        """Describe a built-in head, or a file or SimNIBS folder that is relative to `base`."""
        source = str(name)
        labels = None
        if _AVERAGE.fullmatch(source):
            labels = LabelsInput(path=Path(source), size_mm=(meshing or Meshing()).size_mm)
        elif not _BUILTIN.fullmatch(source):
            path = _head_file(as_path(name), base)
            source = str(path)
            if images.is_image(path):
                labels = LabelsInput(path=path, **dict(meshing or Meshing()))
        if anisotropy and not tensor:
            tensor = FileInput.of(subject_folder.beside(Path(source), "tensor"))
            if not tensor:
                raise InputError(
                    f"{source}: anisotropy needs diffusion tensors, and no SimNIBS folder round "
                    "this head has them. Name their file as the tensor."
                )
        if tensor and not anisotropy:
            raise InputError(
                f"{tensor.path}: say how to use it, with the anisotropy vn, dir or mc."
            )
        return cls.checked(
            source=source,
            conductivities=conductivities,
            labels=labels,
            anisotropy=anisotropy,
            tensor=tensor,
            trust=trust,
        )

    def meshed_into(self, folder: Path, name: str | None = None) -> Self:
        """Return the same head, with the mesh of a label volume kept in a store in a folder."""
        if not self.labels:
            return self
        store = folder / (name or f"mesh-{self.labels.fingerprint()[:16]}.zarr")
        return self.model_copy(update={"labels": self.labels.model_copy(update={"store": store})})

    @property
    def is_surfaces(self) -> bool:
        """Whether the head is given as closed surfaces."""
        return self.source.lower().endswith(".toml")

    @property
    def is_average(self) -> bool:
        """Whether this is the built-in head fsaverage, or one of its warps."""
        return bool(self.labels and self.labels.is_builtin)

    def shape_fingerprint(self) -> Any:
        """Return what identifies the geometry alone."""
        if self.labels:
            return self.labels.fingerprint()
        if _BUILTIN.fullmatch(self.source):
            return self.source
        files = [Path(self.source)]
        if self.is_surfaces:
            files += surface_files(Path(self.source))
        return [file_checksum(path) for path in files]

    def fingerprint(self) -> str:
        """Return a checksum of the geometry, the conductivities and the tensors."""
        parts = [self.shape_fingerprint(), self.conductivities]
        if self.tensor:
            parts += [self.anisotropy, self.tensor.fingerprint()]
        return json_checksum(parts)

    def folder_file(self, item: subject_folder.Item) -> FileInput | None:
        """Return a file of the SimNIBS folder that the head belongs to, if it has one."""
        return FileInput.of(subject_folder.beside(Path(self.source), item))

    def count_nodes(self) -> int:
        """Count the nodes, or for surfaces those of a mesh that would have as many facets."""
        if self.labels:
            return self.labels.count_nodes()
        if self.is_surfaces or _BUILTIN.fullmatch(self.source):
            return _count_by_loading(self.source, json_checksum(self.shape_fingerprint()))
        return count_nodes(Path(self.source))

    def tissue_doubts(self, layers: Layers) -> list[Doubt]:
        """Check the order and the volumes of this head's tissues."""
        table = self.labels.tissues if self.labels else None
        return tissue_doubts(layers, self.source, self.conductivities, table)

    def refuse_impossible_labels(self) -> None:
        """Check the tissues of a label volume, which is much quicker than meshing it."""
        if self.labels and not self.labels.is_builtin:
            judged(self.tissue_doubts(Layers.of_labels(self.labels.load())), self.trust)

    def image_notes(self) -> list[str]:
        """Return what the headers of the labels and of the tensors give reason to warn of."""
        paths = [self.tensor.path] if self.tensor else []
        if self.labels and not self.labels.is_builtin:
            paths.append(self.labels.path)
        return [note for path in paths for note in image_notes(path)]

    def load(self) -> AnyHead:
        """Read and check the head. `Anatomy` keeps the result."""
        if self.is_surfaces:
            if self.conductivities or self.anisotropy:
                raise InputError(
                    f"{self.source}: this file gives the conductivities. Set them there."
                )
            return read_surface_head(Path(self.source))
        mesh = self.labels.mesh() if self.labels else _mesh_of(self.source)
        with errors_at(self.source):
            head = make_head(mesh, self.conductivities)
        if not (self.tensor and self.anisotropy):
            return head
        tensors = images.read_tensors(self.tensor.path)
        with errors_at(self.tensor.path):
            return with_tensors(head, tensors, self.anisotropy)


def _head_file(given: Path, base: Path) -> Path:
    folder = base / given.expanduser()
    if folder.is_dir():
        return existing_file(subject_folder.mesh_of(folder), Path())
    return existing_file(given, base)


def _mesh_of(source: str) -> Mesh:
    builtin = _BUILTIN.fullmatch(source)
    if builtin is None:
        return read_gmsh(Path(source))
    return phantom(int(builtin[1])) if builtin[1] else layered_sphere()


@lru_cache(maxsize=64)
def _count_by_loading(source: str, _checksum: str) -> int:
    if _BUILTIN.fullmatch(source):
        return len(_mesh_of(source).nodes)
    facets = len(read_surface_head(Path(source)).facets)
    return int((facets / _FACETS_PER_NODE) ** (1 / _FACETS_BY_NODES))
