"""The images of a head: labels, warp, diffusion tensors and currents."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from hpcfield.anatomy.registration import MniMap
from hpcfield.anatomy.tissues import MOST_TAG
from hpcfield.anatomy.volumes import Volume
from hpcfield.arrays import MM
from hpcfield.errors import InputError, errors_at
from hpcfield.formats.nifti import (
    MAX_IMAGE_BYTES,
    Image,
    read_image,
    read_label_image,
    refuse_shear,
)

IMAGE_ENDINGS = (".nii", ".nii.gz", ".mgz", ".mgh")
MOST_TISSUES = 32
_MOST_LABEL = 2**31
_MOST_CURRENT_BYTES = 2**32
_MOST_PADDED = 4e9
_EXTENT = (30 * MM, 1000 * MM)


def is_image(path: str | Path) -> bool:
    """Tell from its name whether a file is an image that can be read."""
    return str(path).lower().endswith(IMAGE_ENDINGS)


def read_labels(path: Path, tissues: Mapping[int, int]) -> Image:
    """Read tags by voxel. Without a table, the labels are the tags. NaN is air."""
    image = read_label_image(path)
    values = image.values
    affine = image.affine
    if values.any():
        filled = Volume(values, affine).cropped(0)
        values = filled.values
        affine = filled.affine
    labels = np.unique(values).astype(np.float64)
    if not ((labels >= 0) & (labels <= _MOST_LABEL) & (labels % 1 == 0)).all():
        raise InputError(
            f"{path}: its values are not all whole numbers from 0, so this is no segmentation. "
            "Give tissue labels, resampled if at all by the nearest neighbour."
        )
    whole = labels.astype(int).tolist()
    if tissues and (missing := [label for label in whole if label and label not in tissues]):
        raise InputError(
            f"{path}: the table gives no tissue for label {', '.join(map(str, missing[:10]))}. Add "
            "it, as 'air' if it is none."
        )
    tags = np.array([tissues.get(label, label) for label in whole])
    if not 0 < len(set(tags) - {0}) <= MOST_TISSUES or tags.max() > MOST_TAG:
        raise InputError(
            f"{path}: it has {len(set(tags) - {0})} labels, up to {tags.max()}, and a head has 1 "
            f"to {MOST_TISSUES} tissues with tags up to {MOST_TAG}. Give a segmentation, with a "
            "table from its labels to tissues."
        )
    volume = Volume(
        tags.astype(np.int16)[np.searchsorted(labels.astype(values.dtype), values)], affine
    ).cropped(0)
    extent = (volume.voxel * volume.values.shape).max()
    if not _EXTENT[0] <= extent <= _EXTENT[1] or abs(np.linalg.det(affine[:3, :3])) < 1e-15:
        raise InputError(
            f"{path}: the labelled voxels span {extent / MM:.3g} mm, and a head 30 to 1,000 mm. "
            "Correct the voxel size or its unit in the header."
        )
    return Image(volume.values, volume.affine, image.notes)


def read_vectors(
    path: Path, components: int, meaning: str, max_bytes: int = MAX_IMAGE_BYTES
) -> Image:
    """Read an image of so many volumes, whose `meaning` a refusal tells."""
    image = read_image(path, max_bytes)
    if image.values.shape[3:] != (components,):
        raise InputError(
            f"{path}: its shape is {image.values.shape}. Give {components} volumes: {meaning}."
        )
    return image


def read_warp(path: Path) -> MniMap:
    """Read a warp from MNI space to a head. A voxel that is all zero lies outside it."""
    warp = read_vectors(path, 3, "the head's x, y and z at each voxel of MNI space")
    positions = np.where(warp.values.any(axis=3, keepdims=True), MM * warp.values, np.nan)
    with errors_at(path):
        return MniMap.of_warp(Volume(positions.astype(np.float32), warp.affine))


def read_tensors(path: Path) -> Image:
    """Read diffusion tensors in FSL's order. What is no number counts as no tensor."""
    tensors = read_vectors(path, 6, "xx, xy, xz, yy, yz and zz, as FSL writes them")
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.nan_to_num(tensors.values.astype(np.float32), posinf=0, neginf=0)
    known = values[::2, ::2, ::2][values[::2, ::2, ::2].any(axis=3)]
    if not len(known) or np.mean((known[:, [0, 3, 5]] > 0).all(axis=1)) < 0.7:
        raise InputError(
            f"{path}: volumes 1, 4 and 6 are not mostly positive, so they are no diagonal. Order "
            "the volumes as FSL does: xx, xy, xz, yy, yz, zz."
        )
    return Image(values, tensors.affine, tensors.notes)


def read_currents(path: Path) -> Image:
    """Read a current density in A/m², on a grid whose axes are at right angles."""
    given = read_vectors(path, 3, "J in A/m² along the world's x, y and z", _MOST_CURRENT_BYTES)
    refuse_shear(path, given.affine)
    values = given.values.astype(np.result_type(given.values, np.float32), copy=False)
    if not np.isfinite(values).all():
        voxel = tuple(np.argwhere(~np.isfinite(values))[0, :3].tolist())
        raise InputError(f"{path}, voxel {voxel}: J is not finite. Put 0 where no current flows.")
    sides = given.voxel * values.shape[:3]
    if np.prod((sides + np.linalg.norm(sides)) / given.voxel) > _MOST_PADDED:
        raise InputError(
            f"{path}: padded by its diagonal, the grid is over the limit of {_MOST_PADDED:.0e} "
            "voxels. Crop it, or take larger voxels."
        )
    return Image(values, given.affine, given.notes)
