"""Maps in the spaces that a group shares, as GIFTI and NIfTI."""

import numpy as np

from hpcfield.arrays import Floats
from hpcfield.formats import exports
from hpcfield.formats.standard_brain import fsaverage_in_mni, mni_voxels


def map_points(space: str) -> tuple[str, Floats]:
    """Return what the points of "fsaverage5" or "mni" are called, and their MNI positions."""
    return ("voxel", mni_voxels().centres) if space == "mni" else ("vertex", fsaverage_in_mni())


def map_files(space: str, values: Floats) -> dict[str, bytes]:
    """Return one map's files by their endings. They hold zero where a value is NaN."""
    if space == "mni":
        voxels = mni_voxels()
        image = exports.nifti_file(voxels.image(values), voxels.affine, "hpcfield, MNI space")
        return {".nii.gz": exports.packed(image, ".gz")}
    left, right = np.split(np.nan_to_num(values), 2)
    return {
        ".L.func.gii": exports.func_gifti_file({"value": left}, "left"),
        ".R.func.gii": exports.func_gifti_file({"value": right}, "right"),
    }
