"""Figures by which a reader can judge a head's mesh and its registration."""

from dataclasses import dataclass

import numpy as np

from hpcfield.analysis.measures import CM3
from hpcfield.analysis.plausibility.doubts import judged
from hpcfield.analysis.plausibility.warps import COLLAPSED_OVERLAP, registration_doubts
from hpcfield.anatomy.head import Head, Mesh
from hpcfield.anatomy.meshing.mesher import VOLUME_TOLERANCE, volume_errors
from hpcfield.anatomy.tetrahedra import signed_volumes, volumes_and_shapes
from hpcfield.anatomy.tissues import tissue_name
from hpcfield.anatomy.volumes import Volume

_SLIVER = 1e-3  # volume over longest edge cubed


@dataclass(frozen=True)
class MeshQuality:
    """A mesh's size, its share of very flat elements, and its tissues' volumes."""

    nodes: int
    tetrahedra: int
    slivers: float
    volumes_cm3: dict[str, float]

    @classmethod
    def of(cls, head: Head) -> "MeshQuality":
        """Measure a head's mesh."""
        volumes, shapes = volumes_and_shapes(head.nodes, head.tets)
        totals = np.bincount(head.tags, volumes) / CM3
        by_tissue = {tissue_name(int(tag)): float(totals[tag]) for tag in np.flatnonzero(totals)}
        return cls(len(head.nodes), len(head.tets), float(np.mean(shapes < _SLIVER)), by_tissue)


@dataclass(frozen=True)
class MeshingResult:
    """A mesh's size, and by what share each tissue's volume differs from that of its voxels."""

    nodes: int
    tetrahedra: int
    inverted: int
    volume_errors: dict[str, float]
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, labels: Volume, mesh: Mesh) -> "MeshingResult":
        """Compare a mesh with the labels that it was made from."""
        errors = {tissue_name(tag): error for tag, error in volume_errors(labels, mesh).items()}
        warnings = tuple(
            f"the mesh changes the volume of tissue {name} by {error:+.1%}. Lower the element "
            "size, or remove specks and loose parts from the labels."
            for name, error in errors.items()
            if abs(error) > VOLUME_TOLERANCE
        )
        inverted = int(np.sum(signed_volumes(mesh.nodes, mesh.tets) <= 0))
        return cls(len(mesh.nodes), len(mesh.tets), inverted, errors, warnings)

    @property
    def largest_volume_error(self) -> float:
        """The largest relative change of a tissue's volume."""
        return max(map(abs, self.volume_errors.values()))

    @property
    def headline(self) -> str:
        """The result in a few words."""
        return f"{self.tetrahedra:,} tetrahedra, volumes within {self.largest_volume_error:.1%}"


@dataclass(frozen=True)
class RegistrationQuality:
    """How MNI space was reached, and Dice's coefficient of the head's brain and the template's."""

    method: str
    overlap: float

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warning, if the overlap is poor."""
        return tuple(judged(registration_doubts(self.overlap)))

    @property
    def has_collapsed(self) -> bool:
        """Whether positions in MNI space, and estimated landmarks, mean nothing on this head."""
        return self.overlap < COLLAPSED_OVERLAP
