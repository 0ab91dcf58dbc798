"""Values on a grid of voxels, of any size and orientation."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import map_coordinates

from hpcfield.arrays import Floats
from hpcfield.coils.poses import applied
from hpcfield.kernels.threads import in_parallel


@dataclass(frozen=True, eq=False)
class Volume:
    values: NDArray[Any]  # (x, y, z), or (x, y, z, component)
    affine: Floats  # (4, 4), voxel indices to m

    @property
    def voxel(self) -> Floats:
        """Its three sides."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    def at(self, points: Floats, *, order: int = 1, outside: float = 0) -> NDArray[Any]:
        """Trilinear values at points, (n, 3), or with order 0 those of the nearest voxel."""
        parts = self.values.reshape(*self.values.shape[:3], -1)
        found = np.empty((len(points), parts.shape[3]), "f4" if order else parts.dtype)
        inverse = np.linalg.inv(self.affine)

        def sample(start: int, stop: int) -> None:
            voxels = applied(inverse, points[start:stop]).T
            for part in range(parts.shape[3]):
                found[start:stop, part] = map_coordinates(
                    parts[..., part], voxels, found.dtype, order, "grid-constant", outside
                )

        in_parallel(sample, len(points), 65536)
        return found.reshape(len(points), *self.values.shape[3:])

    def cropped(self, margin: int) -> "Volume":
        """The voxels that are not zero, in a margin of zeros."""
        filled = self.values != 0
        spans = [np.flatnonzero(filled.any(axis=rest)) for rest in ((1, 2), (0, 2), (0, 1))]
        affine = self.affine.copy()
        affine[:3, 3] = applied(self.affine, np.array([span[0] - margin for span in spans]))
        values = self.values[tuple(slice(span[0], span[-1] + 1) for span in spans)]
        return Volume(np.pad(np.ascontiguousarray(values), margin), affine)


def voxel_centres(shape: tuple[int, ...], affine: Floats) -> Floats:
    """(n, 3), in the order of the voxels."""
    return applied(affine, np.indices(shape, np.float32).reshape(3, -1).T)
