"""Smooth surfaces round sets of voxels."""

import numpy as np

from hpcfield.anatomy.volumes import Volume
from hpcfield.arrays import Bools, Floats
from hpcfield.kernels.filters import smoothed

OUTSIDE = -0.5  # the level far from the set; it rises by about a third per voxel at the surface
_WIDTH = 1.1  # of the smoothing, in voxels
_MARGIN = 0.1  # the level that each voxel's centre should keep on its own side
_SHARP_MARGIN = 0.3  # the same, where a thin tissue must keep its thickness
_ROUNDS = 3
_PADDING = 5  # voxels


def level_set(mask: Volume, sharp: Bools | None = None) -> Volume:
    """Return a function that is positive inside a set of voxels, and whose zeros have no stairs.

    Among the voxels that are marked as `sharp`, the zeros follow the voxels more closely.
    """
    margin: Floats | np.float32 = np.float32(_MARGIN)
    if sharp is not None:
        margin = np.where(_cropped_like(sharp, mask.values), np.float32(_SHARP_MARGIN), margin)
    mask = mask.cropped(_PADDING)
    signs = np.where(mask.values, np.float32(1), np.float32(-1))
    # Smoothing what the first smoothing removed, and adding it back, keeps curved parts their size.
    level = smoothed(signs / 2, _WIDTH, truncate=3)
    level = 2 * level - smoothed(level, _WIDTH, truncate=3)
    pushes = 1.5 * signs
    for _ in range(_ROUNDS):  # bring back sheets and clefts of one voxel
        lacking = signs * level
        np.subtract(margin, lacking, out=lacking)
        np.maximum(lacking, 0, out=lacking)
        lacking *= pushes
        level += smoothed(lacking, 0.6, truncate=2)
    return Volume(level, mask.affine)


def _cropped_like(flags: Bools, mask: Bools) -> Bools:
    """The flags on the grid that the mask has once it is cropped and padded."""
    spans = [np.flatnonzero(mask.any(axis=rest)) for rest in ((1, 2), (0, 2), (0, 1))]
    box = tuple(slice(span[0], span[-1] + 1 + 2 * _PADDING) for span in spans)
    return np.pad(flags, _PADDING)[box]
