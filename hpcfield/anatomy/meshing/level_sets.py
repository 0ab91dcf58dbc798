"""Smooth surfaces round sets of voxels."""

import numpy as np
from scipy.ndimage import gaussian_filter

from hpcfield.anatomy.volumes import Volume

OUTSIDE = -0.5  # the level far from the set; it rises by about a third per voxel at the surface
_WIDTH = 1.1  # of the smoothing, in voxels
_MARGIN = 0.1  # the level that each voxel's centre should keep on its own side
_ROUNDS = 3


def level_set(mask: Volume) -> Volume:
    """A function that is positive inside a set of voxels, and whose zeros have no stairs."""
    mask = mask.cropped(5)
    signs = np.where(mask.values, np.float32(1), np.float32(-1))
    # Smoothing what the first smoothing removed, and adding it back, keeps curved parts their size.
    level = gaussian_filter(signs / 2, _WIDTH, truncate=3)
    level = 2 * level - gaussian_filter(level, _WIDTH, truncate=3)
    for _ in range(_ROUNDS):  # bring back sheets and clefts of one voxel
        level += gaussian_filter(1.5 * signs * (_MARGIN - signs * level).clip(0), 0.6, truncate=2)
    return Volume(level, mask.affine)
