"""Filters on grids of voxels. They give what SciPy's do, several times as fast."""

import numpy as np

from hpcfield.arrays import Bools, Floats, Ints
from hpcfield.kernels.jit import kernel
from hpcfield.kernels.threads import in_parallel

_FAR = 127  # a squared distance beyond all that are asked for


def smoothed(values: Floats, width: float, truncate: float) -> Floats:
    """Return the `gaussian_filter` of a float32 volume. The width is in voxels."""
    radius = int(truncate * width + 0.5)
    weights = np.exp(-0.5 / width**2 * np.arange(-radius, radius + 1) ** 2)
    weights = (weights / weights.sum())[radius:]
    x, y, z = values.shape
    given = np.ascontiguousarray(values, np.float32)
    first = np.empty_like(given)
    second = np.empty_like(given)
    rows, columns, depths = (np.pad(np.arange(count), radius, "symmetric") for count in (x, y, z))
    planes = (1, x, y * z)
    _smooth_across(0, 1, weights, rows, given.reshape(planes), first.reshape(planes))
    in_parallel(_smooth_across, x, 16, weights, columns, first, second)
    lines = (x * y, z)
    in_parallel(
        _smooth_along, x * y, 4096, weights, depths, second.reshape(lines), first.reshape(lines)
    )
    return first


@kernel
def _smooth_across(
    start: int, stop: int, weights: Floats, mirrored: Ints, values: Floats, out: Floats
) -> None:
    """Smooth along the middle axis, whose indices are `mirrored` beyond both ends."""
    radius = len(weights) - 1
    total = np.empty(values.shape[2])
    for i in range(start, stop):
        for j in range(values.shape[1]):
            middle = values[i, j]
            for k in range(len(total)):
                total[k] = weights[0] * middle[k]
            for apart in range(radius, 0, -1):
                weight = weights[apart]
                before = values[i, mirrored[radius + j - apart]]
                after = values[i, mirrored[radius + j + apart]]
                for k in range(len(total)):
                    total[k] += weight * (np.float64(before[k]) + after[k])
            found = out[i, j]
            for k in range(len(total)):
                found[k] = total[k]


@kernel
def _smooth_along(
    start: int, stop: int, weights: Floats, mirrored: Ints, values: Floats, out: Floats
) -> None:
    """Do the same along the last axis."""
    radius = len(weights) - 1
    line = np.empty(len(mirrored))
    total = np.empty(values.shape[1])
    for i in range(start, stop):
        for k in range(len(line)):
            line[k] = values[i, np.uint32(mirrored[k])]
        middle = line[radius:]
        for k in range(len(total)):
            total[k] = weights[0] * middle[k]
        for apart in range(radius, 0, -1):
            weight = weights[apart]
            before = line[radius - apart :]
            after = line[radius + apart :]
            for k in range(len(total)):
                total[k] += weight * (before[k] + after[k])
        found = out[i]
        for k in range(len(total)):
            found[k] = total[k]


def within(marked: Bools, reach: int) -> Bools:
    """Mark the voxels that are at most `reach` voxels, up to 11, from a marked one."""
    squares = np.where(marked, np.uint8(0), np.uint8(_FAR))
    for axis in range(marked.ndim):
        given = np.moveaxis(squares, axis, 0)
        spread = np.moveaxis(squares.copy(), axis, 0)
        for apart in range(1, reach + 1):
            np.minimum(spread[apart:], given[:-apart] + apart**2, out=spread[apart:])
            np.minimum(spread[:-apart], given[apart:] + apart**2, out=spread[:-apart])
        squares = np.moveaxis(spread, 0, axis)
    return squares <= reach**2
