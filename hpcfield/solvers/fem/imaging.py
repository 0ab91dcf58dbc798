"""The current density of a potential on a grid of voxels, and its magnetic field."""

from dataclasses import dataclass

import numpy as np

from hpcfield.anatomy.head import Head
from hpcfield.anatomy.tetrahedra import OUTSIDE
from hpcfield.anatomy.volumes import voxel_centres
from hpcfield.arrays import MM, Floats, Ints
from hpcfield.coils.poses import applied
from hpcfield.kernels.biot_savart import flux_density_z
from hpcfield.solvers.fem.injection import current_density, element_fields
from hpcfield.solvers.fem.recovery import Recovery

_COARSEST = 1.5 * MM  # between samples of the current; thin layers carry much of it


@dataclass(frozen=True, eq=False)
class Sampling:
    """A grid that subdivides an image's voxels, and reaches over the whole head."""

    affine: Floats
    shape: tuple[int, ...]
    image: tuple[slice, ...]  # the part of it that is the image
    parts: Ints  # of a voxel, along each axis

    @classmethod
    def of(cls, shape: tuple[int, ...], affine: Floats, body: Floats) -> "Sampling":
        """Subdivide an image, and extend it over the points of a body."""
        parts = np.ceil(np.linalg.norm(affine[:3, :3], axis=0) / _COARSEST - 1e-6).astype(int)
        voxels = applied(np.linalg.inv(affine), body)
        low = np.minimum(np.floor(voxels.min(axis=0)), 0).astype(int)
        high = np.maximum(np.ceil(voxels.max(axis=0)) + 1, shape).astype(int)
        finer = np.diag([*(1 / parts), 1])
        finer[:3, 3] = low - 0.5 + 0.5 / parts
        image = tuple(slice(a, b) for a, b in zip(-low * parts, (shape - low) * parts, strict=True))
        return cls(affine @ finer, tuple(((high - low) * parts).tolist()), image, parts)

    def averaged(self, values: Floats) -> Floats:
        """Over each of the image's voxels."""
        inside = values[self.image]
        pairs = np.column_stack([inside.shape[:3] // self.parts, self.parts]).ravel()
        return inside.reshape(*pairs, *inside.shape[3:]).mean(axis=(1, 3, 5))


class Imager:
    """Samples the current density of a head on a grid."""

    def __init__(self, head: Head, sampling: Sampling) -> None:
        points = voxel_centres(sampling.shape, sampling.affine)
        holders = head.field_elements(points)
        self._inside = holders != OUTSIDE
        self._recovery = Recovery.of(head, points[self._inside], holders[self._inside])
        self._head, self._sampling = head, sampling

    def __call__(self, potential: Floats) -> tuple[Floats, Floats]:
        """J in A/m², (x, y, z, 3), and Bz in T, for a potential at the nodes."""
        head, tets, grid = self._head, self._recovery.tets, self._sampling
        density = np.zeros((len(self._inside), 3), np.float32)
        fields = element_fields(head, potential[None], tets)[0]
        density[self._inside] = self._recovery(current_density(head, fields, tets))
        currents = density.reshape(*grid.shape, 3)
        field = flux_density_z(currents, grid.affine[:3, :3], "free")
        return grid.averaged(currents), grid.averaged(field)
