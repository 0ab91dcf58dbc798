"""NIfTI volumes: masks, weights and atlases."""

import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcfield.anatomy.regions import Mask
from hpcfield.arrays import MM, Floats
from hpcfield.errors import InputError
from hpcfield.formats.files import opened
from hpcfield.formats.memory import memory_content

MAX_VALUES = 2**29


@contextmanager
def _whole(path: Path) -> Iterator[None]:
    from nibabel.filebasedimages import ImageFileError  # nibabel is slow to import

    with opened(path):
        try:
            yield
        except (ImageFileError, OSError, EOFError, ValueError, zlib.error):
            raise InputError(
                f"{path}: this is not a whole NIfTI file. Give a .nii or .nii.gz, or copy it again."
            ) from None


def open_image(path: Path) -> Any:
    """A NIfTI whose values are not yet read."""
    import nibabel

    if (content := memory_content(path)) is not None:
        return nibabel.Nifti2Image.from_bytes(content)
    with _whole(path):
        if not isinstance(image := nibabel.load(path), nibabel.Nifti1Pair):
            raise ValueError("another kind of image")
    return image


def read_volume(path: Path) -> tuple[NDArray[Any], Floats]:
    """A NIfTI's values without trailing axes of length one, and its map from voxels to metres."""
    image = open_image(path)
    if np.prod(image.shape, dtype=np.float64) > MAX_VALUES:
        raise InputError(
            f"{path}: {image.shape} is over the limit of {MAX_VALUES:,} values. Crop it."
        )
    with _whole(path):
        values = np.asarray(image.dataobj)
    (sform, has_sform), (qform, has_qform) = image.get_sform(True), image.get_qform(True)
    if not (has_sform or has_qform):
        raise InputError(f"{path}: neither sform nor qform is set, so it has no place. Set one.")
    if has_sform and has_qform:
        corners = np.indices((2, 2, 2)).reshape(3, -1) * np.resize(image.shape, 3)[:, None]
        apart = np.abs((sform - qform) @ np.vstack([corners, np.ones(8)])).max()
        if apart > 0.5:
            raise InputError(
                f"{path}: its sform and qform are {apart:.1f} mm apart, so its place is ambiguous. "
                "Copy the right one over the other, as with `fslorient -copysform2qform`."
            )
    scale = {"meter": 1.0, "micron": 1e-6}.get(image.header.get_xyzt_units()[0], MM)
    extra = tuple(axis for axis in range(3, values.ndim) if values.shape[axis] == 1)
    return values.squeeze(extra), np.diag([scale] * 3 + [1]) @ (sform if has_sform else qform)


def read_grid(path: Path) -> tuple[tuple[int, ...], Floats]:
    """The shape and the affine of an image whose axes are at right angles."""
    values, affine = read_volume(path)
    refuse_shear(path, affine)
    return (*values.shape, 1, 1)[:3], affine


def refuse_shear(path: Path, affine: Floats) -> None:
    axes = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0).clip(1e-30)
    if not np.allclose(axes.T @ axes, np.eye(3), atol=1e-3):
        raise InputError(f"{path}: its voxels are sheared or flat. Resample it at right angles.")


def read_mask(path: Path, labels: Sequence[int] = ()) -> Mask:
    """The voxels of an atlas that have one of the labels; without labels, values are weights."""
    values, affine = read_volume(path)
    if values.ndim != 3:
        raise InputError(f"{path}: its shape is {values.shape}. Give a single 3D volume.")
    values = np.nan_to_num(values)
    present = np.unique(values[values != 0])
    listed = ", ".join(f"{value:g}" for value in present[:12]) + ", ..." * (len(present) > 12)
    if missing := [label for label in labels if label not in present]:
        raise InputError(f"{path}: no voxel has the label {missing[0]}. Choose from: {listed}.")
    if labels:
        return Mask(np.isin(values, labels).astype(np.float32), affine)
    if not len(present) or present[0] < 0:
        raise InputError(f"{path}: weights must be positive or zero, and not all zero. Fix them.")
    if len(present) > 1 and (present == np.rint(present)).all():
        raise InputError(
            f"{path}: its values ({listed}) may be labels or weights. Name the labels that you "
            "want, or scale the weights to lie between 0 and 1."
        )
    return Mask(values.astype(np.float32), affine)
