"""The headers of NIfTI and MGH images: checked, and turned into a place in the world.

nibabel decodes the fields. Its `load` is not used, because it trusts them: it allocates whatever a
header announces, takes a data offset of 0 literally, and fails on a rounded quaternion.
"""

import math
import struct
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcfield.arrays import MM, Floats
from hpcfield.errors import InputError

HEADER_BYTES = 544  # enough for every kind of header, with NIfTI's mark of extensions
_MGH_FIELDS = 90  # bytes
_MGH_OFFSET = 284  # bytes
_MGH_START = b"\0\0\0\x01"
_FORM_CODES = range(1, 6)
_SPACE_BITS = 0b111  # of xyzt_units
_UNITS = {1: 1.0, 2: MM, 3: 1e-6}  # m; any other code is taken for millimetres
_ROUNDED_QUATERNION = 1.01  # the greatest length that rounding explains
_SAME_PLACE = 0.5 * MM
_MOST_OFFSET = 2**28  # bytes
_MOST_LENGTH = 1e6  # m
_LEAST_VOXEL = 1e-12  # m
_REMEDY = "Save the image again, or mend its header."


@dataclass(frozen=True, eq=False)
class ImageHeader:
    """What is needed to read an image's values and to place them."""

    fields: Any  # a NIfTI header of nibabel's; for an MGH image, one that says the same
    shape: tuple[int, ...]  # with at least three axes
    dtype: np.dtype[Any]
    offset: int  # bytes before the values
    scaling: tuple[float, float] | None  # slope and intercept
    affine: Floats  # (4, 4), voxel indices to m
    notes: tuple[str, ...]


def parse_header(start: bytes) -> ImageHeader:
    """Check the header with which an unpacked file starts."""
    with np.errstate(all="ignore"):
        is_mgh = start.startswith(_MGH_START)
        fields = _mgh_fields(start) if is_mgh else _nifti_fields(start)
        shape = _shape(fields)
        affine, notes = _place(fields, shape)
        offset = _MGH_OFFSET if is_mgh else _offset(fields, start)
        return ImageHeader(fields, shape, _dtype(fields), offset, _scaling(fields), affine, notes)


def _nifti_fields(start: bytes) -> Any:
    from nibabel import Nifti1Header, Nifti2Header  # nibabel is slow to import

    for header, magic in ((Nifti1Header, start[344:348]), (Nifti2Header, start[4:8])):
        size = header.sizeof_hdr
        is_marked = magic[:3] in (header.single_magic, header.pair_magic)
        for order in "<>":
            if is_marked and len(start) >= size and start[:4] == struct.pack(f"{order}i", size):
                return header(start[:size], order, check=False)
    raise InputError("this is not a whole NIfTI or MGZ file. Give one, or copy it again.")


def _mgh_fields(start: bytes) -> Any:
    from nibabel import Nifti2Header
    from nibabel.freesurfer.mghformat import MGHHeader

    try:
        given = MGHHeader(start[:_MGH_FIELDS].ljust(_MGH_FIELDS, b"\0"), check=False)
        dtype = given.get_data_dtype()
    except KeyError:
        raise InputError(f"the type of its values is unknown. {_REMEDY}") from None
    if not any(start[28:30]):  # FreeSurfer's flag for a valid place
        raise InputError("its header gives it no place. Give a volume, not values on a surface.")
    fields = Nifti2Header(endianness=">")
    fields.set_data_dtype(dtype)
    fields["dim"][:5] = [4, *given["dims"]]
    fields.set_sform(given.get_affine(), "scanner")
    fields["pixdim"][1:4] = given["delta"]
    fields.set_xyzt_units("mm")
    return fields


def _shape(fields: Any) -> tuple[int, ...]:
    count, *sides = fields["dim"].tolist()
    if not 1 <= count <= len(sides) or min(sides[:count]) < 1:
        raise InputError(f"its dimensions, {[count, *sides]}, are impossible. {_REMEDY}")
    return (*sides[:count], *[1] * (3 - count))


def _dtype(fields: Any) -> np.dtype[Any]:
    try:
        dtype = fields.get_data_dtype()
    except KeyError:
        raise InputError(f"its data type, {fields['datatype']}, is unknown. {_REMEDY}") from None
    if dtype.kind not in "iuf" or dtype.itemsize > 8:
        raise InputError(
            f"its values are of the type {fields.get_value_label('datatype')}. Save them as "
            "whole or real numbers."
        )
    return dtype


def _offset(fields: Any, start: bytes) -> int:
    offset = float(fields["vox_offset"])
    if not -_MOST_OFFSET < offset < _MOST_OFFSET:
        raise InputError(f"its vox_offset, {offset:g}, is impossible. {_REMEDY}")
    if fields["magic"].item()[:3] == fields.pair_magic:
        return max(int(offset), 0)
    least = fields.single_vox_offset
    if offset < least and any(start[fields.sizeof_hdr : fields.sizeof_hdr + 1]):
        raise InputError(
            f"it has extensions but a vox_offset of {offset:g}, so it is not known where its "
            f"values start. {_REMEDY}"
        )
    return max(int(offset), least)  # as the standard prescribes


def _scaling(fields: Any) -> tuple[float, float] | None:
    slope = float(fields["scl_slope"])
    intercept = float(fields["scl_inter"])
    if slope == 0 or not math.isfinite(slope) or (slope, intercept) == (1, 0):
        return None
    if not math.isfinite(intercept):
        raise InputError(
            f"its scl_slope is {slope:g}, but the intercept scl_inter is {intercept}, so its "
            "values are undefined. Set scl_inter, which is usually 0."
        )
    return slope, intercept


def _place(fields: Any, shape: tuple[int, ...]) -> tuple[Floats, tuple[str, ...]]:
    """Return the affine, which is the sform if there is one, and a warning if the qform differs."""
    for code in ("sform_code", "qform_code"):
        if fields[code] not in _FORM_CODES:
            fields[code] = 0
    if not (fields["sform_code"] or fields["qform_code"]):
        raise InputError("neither sform nor qform is set, so it has no place. Set one.")
    unit_code = int(fields["xyzt_units"]) & _SPACE_BITS
    fields["xyzt_units"] = unit_code if unit_code in _UNITS else 0
    unit = np.diag([_UNITS.get(unit_code, MM)] * 3 + [1])
    qform = unit @ _qform(fields)
    if not fields["sform_code"]:
        return _checked(qform, "qform"), ()
    sform = _checked(unit @ fields.get_sform(), "sform")
    if not fields["qform_code"]:
        return sform, ()
    if not _is_plausible_affine(qform):
        fields["qform_code"] = 0
        return sform, ("its qform is damaged, and the sform was used.",)

    corners = np.indices((2, 2, 2)).reshape(3, -1) * np.array(shape[:3])[:, None]
    apart = np.abs((sform - qform) @ np.vstack([corners, np.ones(8)])).max()
    if apart <= _SAME_PLACE:
        return sform, ()
    mirrored = np.linalg.det(sform) * np.linalg.det(qform) < 0
    if mirrored and fields["sform_code"] == fields["qform_code"]:
        raise InputError(
            "its sform and qform name the same space but mirror each other, so left and right are "
            "ambiguous. Copy the right one over the other, as with `fslorient -copysform2qform`."
        )
    how = "mirror each other" if mirrored else f"are {apart / MM:.1f} mm apart"
    return sform, (
        f"its sform and qform {how}, and the sform was used. If the qform is the one that fits "
        "the head, copy it over the sform, as with `fslorient -copyqform2sform`.",
    )


def _qform(fields: Any) -> Floats:
    """The qform, after mending what the standard's own library mends. NaN if that fails."""
    steps = fields["pixdim"]
    steps[0] = -1 if steps[0] < 0 else 1
    steps[1:4] = np.where(steps[1:4] == 0, 1, np.abs(steps[1:4]))
    names = ("quatern_b", "quatern_c", "quatern_d")
    length = math.hypot(*(float(fields[name]) for name in names))
    if not length < _ROUNDED_QUATERNION:
        return np.full((4, 4), np.nan)
    try:
        return fields.get_qform()
    except ValueError:  # The quaternion is a little too long.
        for name in names:
            fields[name] = float(fields[name]) / length
        return fields.get_qform()


def _is_plausible_affine(affine: Floats) -> bool:
    if not (np.abs(affine) < _MOST_LENGTH).all():
        return False
    return bool(np.linalg.svd(affine[:3, :3], compute_uv=False).min() > _LEAST_VOXEL)


def _checked(affine: Floats, form: str) -> Floats:
    if not _is_plausible_affine(affine):
        raise InputError(
            f"its {form} is no place: it has flat voxels, or impossible numbers. {_REMEDY}"
        )
    return affine
