"""Orders and subsets of points in space."""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from hpcfield.arrays import Floats, Ints, blocks
from hpcfield.kernels.threads import in_parallel

MORTON_BITS = 16  # per axis
_AT_ONCE = 256  # points whose neighbours are looked up together
_TAKEN_AT_ONCE = 32768


@cache
def _spread_bits() -> Ints:
    values = np.arange(1 << MORTON_BITS)
    return np.sum([(values >> bit & 1) << 3 * bit for bit in range(MORTON_BITS)], axis=0)


def morton_codes(cells: Ints) -> Ints:
    """Interleave the bits of integer coordinates, (n, 3), below 2**MORTON_BITS."""
    spread = _spread_bits()
    return spread[cells[:, 0]] << 2 | spread[cells[:, 1]] << 1 | spread[cells[:, 2]]


def spatial_order(points: Floats) -> Ints:
    """The order of a Z-shaped curve through the points, which keeps neighbours close in memory."""
    shifted = points - [axis.min() for axis in points.T]
    cells = shifted * (((1 << MORTON_BITS) - 1) / max(float(shifted.max()), 1e-30))
    return np.argsort(morton_codes(cells.astype(np.int32)), kind="stable")


def taken(values: NDArray[Any], rows: Ints) -> NDArray[Any]:
    """Return values[rows] for a mesh's worth of rows, on all threads.

    NumPy would first widen all the rows to 64 bits, which takes longer than the look-up.
    """
    result = np.empty((*rows.shape, *values.shape[1:]), values.dtype)

    def take(start: int, stop: int) -> None:
        result[start:stop] = values.take(rows[start:stop], axis=0)

    in_parallel(take, len(rows), _TAKEN_AT_ONCE)
    return result


def thin_out(points: Floats, spacing: Floats | float) -> Ints:
    """Rows of an even subset: each kept point removes the later ones within its spacing."""
    tree = KDTree(points)
    radii = np.broadcast_to(spacing, len(points))
    free = np.ones(len(points), np.bool_)
    kept = []
    for part in blocks(len(points), _AT_ONCE):
        rows = part.start + np.flatnonzero(free[part])
        balls = tree.query_ball_point(points[rows], radii[rows], return_sorted=False)
        for row, ball in zip(rows.tolist(), balls, strict=True):
            if free[row]:
                kept.append(row)
                free[ball] = False
    return np.array(kept, np.int64)


def farthest_points(points: Floats, count: int, spacing: Floats) -> Ints:
    """Rows of exactly `count` points, spread with distances in proportion to `spacing`."""
    rows, nearest = [0], np.full(len(points), np.inf)
    x, y, z = np.ascontiguousarray(points.T)
    for _ in range(min(count, len(points)) - 1):
        a, b, c = points[rows[-1]]
        np.minimum(nearest, ((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2) / spacing**2, out=nearest)
        rows.append(int(nearest.argmax()))
    return np.array(rows)
