"""Images and SimNIBS folders for tests."""

import nibabel
import numpy as np
from nibabel.gifti import GiftiDataArray, GiftiImage

from hpcfield.anatomy.volumes import voxel_centres


def save(path, values, affine_mm):
    path.parent.mkdir(parents=True, exist_ok=True)
    nibabel.save(nibabel.Nifti1Image(values, affine_mm), path)
    return path


def centred(shape, axes_mm):
    """The affine of a grid round the origin, and its voxels' centres, (x, y, z, 3), in mm."""
    affine = np.eye(4)
    affine[:3, :3], affine[:3, 3] = axes_mm, -np.asarray(axes_mm) @ (np.array(shape) - 1) / 2
    return affine, voxel_centres(shape, affine).reshape(*shape, 3)


def ball_labels(radii_mm, axes_mm):
    """Concentric layers labelled from 1 outwards, and their affine."""
    shape = tuple((2 * radii_mm[-1] / np.linalg.norm(axes_mm, axis=0)).astype(int) + 3)
    affine, points = centred(shape, axes_mm)
    layers = np.searchsorted(radii_mm, np.linalg.norm(points, axis=-1))
    return ((layers + 1) % (len(radii_mm) + 1)).astype(np.uint8), affine


def save_surface(path, vertices_mm, faces):
    path.parent.mkdir(parents=True, exist_ok=True)
    arrays = [
        GiftiDataArray(np.asarray(vertices_mm, "f4"), "NIFTI_INTENT_POINTSET"),
        GiftiDataArray(np.asarray(faces, "i4"), "NIFTI_INTENT_TRIANGLE"),
    ]
    nibabel.save(GiftiImage(darrays=arrays), path)


def save_warp(path, function):
    """A warp from a function of MNI millimetres; as in SimNIBS, it does not cover the corners."""
    affine, points = centred((46, 55, 46), np.diag([-4.0, 4, 4]))
    values = function(points) * (np.linalg.norm(points, axis=-1, keepdims=True) < 115)
    return save(path, values[:, :, :, None].astype("f4"), affine)


def save_cap(path, landmarks_mm):
    names = ("Nz", "Iz", "LPA", "RPA")
    rows = [f"Fiducial,{x},{y},{z},{n}\n" for (x, y, z), n in zip(landmarks_mm, names, strict=True)]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(rows))
    return path
