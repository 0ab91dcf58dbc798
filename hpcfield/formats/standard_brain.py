"""The MNI template and the fsaverage5 surfaces, from the copies inside the nilearn package."""

from functools import cache

import numpy as np

from hpcfield.anatomy.surfaces.closed import Surface
from hpcfield.anatomy.volumes import Volume
from hpcfield.arrays import MM

FSAVERAGE_VERTICES = 10_242  # of a hemisphere
_COARSER = 3


@cache
def mni_template() -> Volume:
    """The shares of brain, and of white matter alone, in voxels of 3 mm (ICBM152 2009a)."""
    from nilearn import datasets  # slow to import

    grey, white = datasets.load_mni152_gm_template(1), datasets.load_mni152_wm_template(1)
    maps = [np.asarray(image.dataobj, np.float32) for image in (grey, white)]
    x, y, z = (count // _COARSER for count in grey.shape)
    fine = np.stack([maps[0] + maps[1], maps[1]], -1)[
        : _COARSER * x, : _COARSER * y, : _COARSER * z
    ]
    merge = np.diag([_COARSER] * 3 + [1.0])
    merge[:3, 3] = (_COARSER - 1) / 2
    return Volume(
        fine.reshape(x, _COARSER, y, _COARSER, z, _COARSER, 2).mean(axis=(1, 3, 5)),
        np.diag([MM] * 3 + [1]) @ grey.affine @ merge,
    )


@cache
def fsaverage(kind: str) -> tuple[Surface, Surface]:
    """The left and the right "sphere", "pial" or "inflated" surface."""
    from nilearn import datasets

    parts = datasets.load_fsaverage("fsaverage5")[kind].parts
    left, right = (
        Surface(MM * parts[side].coordinates.astype(float), parts[side].faces.astype(np.int32))
        for side in ("left", "right")
    )
    return left, right
