"""From fields at scattered points to voxels, vertices or elements."""

import numpy as np
from scipy.spatial import KDTree

from hpcfield.anatomy.volumes import voxel_centres
from hpcfield.arrays import MM, Floats, Ints
from hpcfield.errors import InputError
from hpcfield.kernels.threads import thread_count

MAX_VOXELS = 2**26


def nearest_rows(points: Floats, targets: Floats, reach: float) -> Ints:
    """The nearest point within reach of each target, or len(points) if there is none."""
    return KDTree(points).query(targets, distance_upper_bound=reach, workers=thread_count())[1]


def taken(values: Floats, rows: Ints, fill: float = np.nan) -> Floats:
    """Return the values at rows from `nearest_rows`, and `fill` where it found no point."""
    return np.concatenate([values, np.full((1, *values.shape[1:]), fill, values.dtype)])[rows]


def grid_round(points: Floats, voxel: float) -> tuple[tuple[int, ...], Floats]:
    """The shape and affine of a grid along the head's axes that holds the points."""
    if not 0.1 * MM <= voxel <= 20 * MM:
        raise InputError(f"voxels of {voxel / MM:g} mm are out of range. Give 0.1 to 20 mm.")
    affine = np.diag([voxel] * 3 + [1.0])
    affine[:3, 3] = voxel * (np.floor(points.min(axis=0) / voxel) - 1)
    return tuple((np.ptp(points, axis=0) // voxel + 4).astype(int).tolist()), affine


def voxel_rows(points: Floats, shape: tuple[int, ...], affine: Floats) -> Ints:
    """For each voxel, the nearest point within a voxel's width or 1.5 mm, as `nearest_rows`."""
    if np.prod(shape, dtype=float) > MAX_VOXELS:
        raise InputError(
            f"a grid of {shape} is over the limit of {MAX_VOXELS:,} voxels. Coarsen it."
        )
    reach = max(1.5 * MM, float(np.linalg.norm(affine[:3, :3], axis=0).max()))
    return nearest_rows(points, voxel_centres(shape, affine), reach).reshape(shape)
