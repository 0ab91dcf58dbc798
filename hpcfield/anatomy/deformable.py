"""A deformable registration of the MNI template to a head's grey and white matter.

It refines the affine fit by SimpleITK's demons (Vercauteren et al. 2009), from coarse voxels to
fine ones. One thread does the work, so that the result is the same on every run.
"""

from itertools import product
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from hpcfield.anatomy.head import Head
from hpcfield.anatomy.registration import MniMap, carried_tags
from hpcfield.anatomy.tissues import GREY_MATTER, WHITE_MATTER
from hpcfield.anatomy.volumes import Volume, voxel_centres
from hpcfield.arrays import Floats
from hpcfield.coils.poses import applied

_LEVELS = ((4, 40), (2, 40), (1, 20))  # voxels of the template that are merged, and iterations
_FIELD_BLUR = 1.5  # voxels of each level, by which the displacements are smoothed after each step
_HEAD_BLUR = 0.6  # voxels; the template is an average of many brains, and so is blurred itself
_LEAST_JACOBIAN = 0.05  # the warp is smoothed until it shrinks no voxel to less than this
_UNFOLDING_BLUR = 0.7  # voxels, at each round of that


def deform_template(head: Head, template: Volume, start: MniMap) -> MniMap:
    """Refine an affine map to a warp that does not fold.

    `template` holds the shares of brain, and of white matter alone, in voxels of about 2 mm.
    """
    shares = _tissue_shares(head, template, start)
    own = gaussian_filter(shares.mean(axis=3), _HEAD_BLUR)
    shifts = _demons(template.values.mean(axis=3), own)
    voxels = np.moveaxis(np.indices(own.shape, np.float32), 0, -1)
    while least_jacobian(voxels + shifts) < _LEAST_JACOBIAN:
        shifts = gaussian_filter(shifts, (_UNFOLDING_BLUR,) * 3 + (0,), mode="nearest")
    positions = applied(start.affine @ template.affine, voxels + shifts)
    return MniMap(start.affine, Volume(positions.astype(np.float32), template.affine))


def tissue_overlaps(head: Head, template: Volume, mni: MniMap) -> tuple[float, float]:
    """Return Dice's coefficients of the head and the template, for grey and for white matter."""
    to_tissues = np.array([[1, 0], [-1, 1]], np.float32)
    own = _tissue_shares(head, template, mni).reshape(-1, 2) @ to_tissues
    wanted = template.values.reshape(-1, 2) @ to_tissues
    shared = np.minimum(own, wanted).sum(axis=0, dtype=np.float64)
    grey, white = 2 * shared / (own + wanted).sum(axis=0, dtype=np.float64)
    return float(grey), float(white)


def _tissue_shares(head: Head, template: Volume, mni: MniMap) -> Floats:
    """The head's shares of brain and of white matter in each voxel of the template."""
    shape = template.values.shape[:3]
    centres = voxel_centres(shape, template.affine)
    offsets = np.array([[1, 1, 1], [-1, -1, -1]]) * template.voxel / 4
    points = (centres + offsets[:, None]).reshape(-1, 3)
    tags = carried_tags(head, mni, points).reshape(len(offsets), *shape)
    white = tags == WHITE_MATTER
    brain = white | (tags == GREY_MATTER)
    return np.stack([brain, white], axis=-1).mean(axis=0, dtype=np.float32)


def _demons(fixed: Floats, moving: Floats) -> Floats:
    """The shift in voxels, (x, y, z, 3), from each voxel of `fixed` to its match in `moving`."""
    import SimpleITK  # slow to import

    shifts: Any = None
    for merged, iterations in _LEVELS:
        images = []
        for values in (fixed, moving):
            blurred = gaussian_filter(values, (merged - 1) / 3)[::merged, ::merged, ::merged]
            image = SimpleITK.GetImageFromArray(np.ascontiguousarray(blurred.T, np.float32))
            image.SetSpacing([float(merged)] * 3)
            images.append(image)
        demons = SimpleITK.FastSymmetricForcesDemonsRegistrationFilter()
        demons.SetNumberOfThreads(1)
        demons.SetNumberOfWorkUnits(1)
        demons.SetNumberOfIterations(iterations)
        demons.SetMaximumRMSError(0)
        demons.SetStandardDeviations(_FIELD_BLUR)
        if shifts is not None:
            resampler = SimpleITK.ResampleImageFilter()
            resampler.SetNumberOfThreads(1)
            resampler.SetReferenceImage(images[0])
            resampler.UseNearestNeighborExtrapolatorOn()
            images.append(resampler.Execute(shifts))
        shifts = demons.Execute(*images)
    return SimpleITK.GetArrayFromImage(shifts).transpose(2, 1, 0, 3).astype(np.float32)


def least_jacobian(positions: Floats) -> float:
    """Return the least Jacobian determinant of a map, (x, y, z, 3), over all corners of all voxels.

    The map folds where this is negative.
    """
    parts = np.ascontiguousarray(np.moveaxis(positions, -1, 0))
    along_x, along_y, along_z = (np.diff(parts, axis=axis) for axis in (1, 2, 3))
    least = np.inf
    for i, j, k in product((slice(None, -1), slice(1, None)), repeat=3):
        u = along_x[:, :, j, k]
        v = along_y[:, i, :, k]
        w = along_z[:, i, j, :]
        determinants = u[0] * (v[1] * w[2] - v[2] * w[1])
        determinants += u[1] * (v[2] * w[0] - v[0] * w[2])
        determinants += u[2] * (v[0] * w[1] - v[1] * w[0])
        least = min(least, float(determinants.min()))
    return least
