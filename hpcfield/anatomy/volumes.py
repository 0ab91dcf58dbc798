"""Values on a grid of voxels, of any size and orientation."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcfield.arrays import Floats
from hpcfield.coils.poses import applied
from hpcfield.kernels.jit import kernel
from hpcfield.kernels.threads import in_parallel


@dataclass(frozen=True, eq=False)
class Volume:
    """Values in voxels, with the map from the voxels' indices to positions."""

    values: NDArray[Any]  # (x, y, z), or (x, y, z, component)
    affine: Floats  # (4, 4), voxel indices to m

    @property
    def voxel(self) -> Floats:
        """The three sides of a voxel, in m."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    def at(self, points: Floats, *, order: int = 1, outside: float = 0) -> NDArray[Any]:
        """Trilinear values at points, (n, 3), or with order 0 those of the nearest voxel."""
        parts = self.values.reshape(*self.values.shape[:3], -1)
        found = np.empty((len(points), parts.shape[3]), np.float32)
        given = np.linalg.inv(self.affine), np.ascontiguousarray(points, np.float64)
        in_parallel(_sample, len(points), 65536, parts, *given, not order, float(outside), found)
        found = found.reshape(len(points), *self.values.shape[3:])
        return found if order else found.astype(parts.dtype)

    def cropped(self, margin: int) -> "Volume":
        """The voxels that are not zero, in a margin of zeros."""
        filled = self.values != 0
        spans = [np.flatnonzero(filled.any(axis=rest)) for rest in ((1, 2), (0, 2), (0, 1))]
        affine = self.affine.copy()
        affine[:3, 3] = applied(self.affine, np.array([span[0] - margin for span in spans]))
        values = self.values[tuple(slice(span[0], span[-1] + 1) for span in spans)]
        return Volume(np.pad(np.ascontiguousarray(values), margin), affine)


def voxel_centres(shape: tuple[int, ...], affine: Floats) -> Floats:
    """Return the centres of all voxels, (n, 3), in the order of their flattened values."""
    return applied(affine, np.indices(shape, np.float32).reshape(3, -1).T)


@kernel
def _sample(
    start: int, stop: int, values: Floats, inverse: Floats, points: Floats, nearest: bool,
    outside: float, found: Floats,
) -> None:  # fmt: skip
    """Interpolate as SciPy's map_coordinates does, which is several times slower."""
    cell, share = np.empty(3, np.int64), np.empty(3)
    for p in range(start, stop):
        for a in range(3):
            at = inverse[a, 3] + nearest / 2
            for b in range(3):
                at += inverse[a, b] * points[p, b]
            at = min(at, values.shape[a]) if at > -2 else -2.0
            cell[a] = np.floor(at)
            share[a] = 0 if nearest else at - cell[a]
        i, j, k, (x, y, z, parts) = cell[0], cell[1], cell[2], values.shape
        if not nearest and 0 <= i < x - 1 and 0 <= j < y - 1 and 0 <= k < z - 1:
            u, v, w = share[0], share[1], share[2]
            for part in range(parts):
                total = 0.0
                for di, dj in ((0, 0), (0, 1), (1, 0), (1, 1)):
                    line = (1 - w) * values[i + di, j + dj, k, part]
                    line += w * values[i + di, j + dj, k + 1, part]
                    total += (u if di else 1 - u) * (v if dj else 1 - v) * line
                found[p, part] = total
            if not np.isnan(found[p, 0]):  # which a corner without weight may have caused
                continue
        for part in range(parts):
            found[p, part] = 0
        for corner in range(1 if nearest else 8):
            i, j, k = cell[0] + (corner >> 2), cell[1] + (corner >> 1 & 1), cell[2] + (corner & 1)
            weight = abs(1 - (corner >> 2) - share[0]) * abs(1 - (corner >> 1 & 1) - share[1])
            weight *= abs(1 - (corner & 1) - share[2])
            inside = 0 <= i < x and 0 <= j < y and 0 <= k < z
            for part in range(parts if weight else 0):
                found[p, part] += weight * (values[i, j, k, part] if inside else outside)
