"""Values on a grid of voxels, of any size and orientation."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcfield.arrays import Floats
from hpcfield.coils.poses import applied
from hpcfield.kernels.jit import inlined, kernel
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
    x, y, z, parts = values.shape
    for p in range(start, stop):
        i, u = _cell_along(0, x, inverse, points, p, nearest)
        j, v = _cell_along(1, y, inverse, points, p, nearest)
        k, w = _cell_along(2, z, inverse, points, p, nearest)
        if not nearest and 0 <= i < x - 1 and 0 <= j < y - 1 and 0 <= k < z - 1:
            for part in range(parts):
                total = (1 - u) * (1 - v) * _between(values, i, j, k, part, w)
                total += (1 - u) * v * _between(values, i, j + 1, k, part, w)
                total += u * (1 - v) * _between(values, i + 1, j, k, part, w)
                total += u * v * _between(values, i + 1, j + 1, k, part, w)
                found[np.uint64(p), part] = total
            if not np.isnan(found[np.uint64(p), 0]):  # which a corner without weight may cause
                continue
        for part in range(parts):
            found[p, part] = 0
        for corner in range(1 if nearest else 8):
            di, dj, dk = corner >> 2, corner >> 1 & 1, corner & 1
            weight = abs(1 - di - u) * abs(1 - dj - v) * abs(1 - dk - w)
            inside = 0 <= i + di < x and 0 <= j + dj < y and 0 <= k + dk < z
            for part in range(parts if weight else 0):
                value = values[i + di, j + dj, k + dk, part] if inside else outside
                found[p, part] += weight * value


@inlined
def _cell_along(
    axis: int, count: int, inverse: Floats, points: Floats, row: int, nearest: bool
) -> tuple[int, float]:
    """Return the voxel before a point and the share of the way to the next, or the nearest."""
    at = inverse[axis, 3] + nearest / 2
    for other in range(3):
        at += inverse[axis, other] * points[np.uint64(row), other]
    at = (at if at < count else count) if at > -2 else -2.0
    before = np.floor(at)
    return int(before), 0.0 if nearest else at - before


@inlined
def _between(values: Floats, i: int, j: int, k: int, part: int, share: float) -> Any:
    """Interpolate between a voxel and the next along the last axis of space."""
    row, column = np.uint64(i), np.uint64(j)
    near = (1 - share) * values[row, column, np.uint64(k), part]
    return near + share * values[row, column, np.uint64(k + 1), part]
