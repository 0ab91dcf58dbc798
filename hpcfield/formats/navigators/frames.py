"""From Brainsight's coordinate systems to the frame of the head, which is its T1's sform."""

from pathlib import Path
from typing import Any

import numpy as np

from hpcfield.arrays import MM, Floats
from hpcfield.errors import InputError
from hpcfield.formats.nifti import open_image

CORNER_FRAME = "Brainsight"

_FORM_CODES = {"Scanner": 1, "Aligned": 2, "Talairach": 3, "MNI-152": 4}
_SAME_MM = 0.01  # two forms whose entries differ by less than this are the same
_LPS = np.array([-1.0, -1, 1])
_EXPORT_AGAIN = (
    "Load the mesh's T1 in Brainsight, and export in NIfTI:Aligned, or NIfTI:Q from version 2.5.3."
)


def brainsight_to_head(path: Path, frame: str, image: Path | None, notes: list[str]) -> Floats:
    """Return the map, (4, 4) in m, from the coordinate system that a file states to the head's."""
    if frame != CORNER_FRAME and not frame.startswith("NIfTI:"):
        raise InputError(
            f"{path}: its coordinate system is {frame[:40]}, which need not be the mesh's. "
            f"{_EXPORT_AGAIN}"
        )
    if image is None:
        if needs_image(frame):
            raise InputError(
                f"{path}: its coordinate system is {frame[:40]}, which need not be the mesh's. "
                "Convert the file with the T1 that was navigated on, as in `hpcfield poses FILE "
                f"--image T1.nii.gz --out poses.csv`. Or: {_EXPORT_AGAIN}"
            )
        return np.eye(4)
    t1 = open_image(image)
    forms = _forms(image, t1)
    head_form = next(iter(forms.values()))[0]
    if frame == CORNER_FRAME:
        to_head = _from_corner(t1.shape, head_form)
        notes.append(
            f"{path}: the coordinate system Brainsight was taken as LPS from the centre of the "
            f"right, anterior, inferior voxel of {image}. Check the positions against the scalp."
        )
    else:
        to_head = head_form @ np.linalg.inv(_named_form(path, frame, image, forms, notes))
    to_head[:3, 3] *= MM
    return to_head


def needs_image(frame: str) -> bool:
    """Tell whether a coordinate system has no meaning without the header of the T1."""
    return frame != "NIfTI:Aligned" and not frame.startswith("NIfTI:Q:")


def _forms(image: Path, t1: Any) -> dict[str, tuple[Floats, int]]:
    """Return the forms that are set, in mm and with their codes. The sform comes first."""
    forms = {}
    for letter, getter in (("S", t1.get_sform), ("Q", t1.get_qform)):
        try:
            form, code = getter(coded=True)
        except ValueError:
            continue  # a quaternion that is no rotation
        if code and np.isfinite(form).all() and np.linalg.det(form) != 0:
            forms[letter] = (form, int(code))
    if not forms:
        raise InputError(f"{image}: neither sform nor qform is set, so it has no place. Set one.")
    return forms


def _named_form(
    path: Path, frame: str, image: Path, forms: dict[str, tuple[Floats, int]], notes: list[str]
) -> Floats:
    """Return the form that a name such as NIfTI:Scanner or NIfTI:S:Aligned refers to."""
    parts = frame.split(":")
    head_form = next(iter(forms.values()))[0]
    if parts[1] in ("S", "Q"):
        matches = [form for letter, (form, _) in forms.items() if letter == parts[1]]
    else:
        matches = [form for form, code in forms.values() if code == _FORM_CODES.get(parts[1])]
    if all(np.allclose(form, head_form, atol=_SAME_MM) for form, _ in forms.values()):
        if not matches and needs_image(frame):
            notes.append(
                f"{path}: {image} has no form called {frame[:40]}, so its only frame was used. "
                "Check that this is the T1 that was navigated on."
            )
        return head_form
    if len(matches) != 1:
        raise InputError(
            f"{path}: the sform and the qform of {image} differ, and {frame[:40]} does not say "
            f"which one it is. Make them equal. {_EXPORT_AGAIN}"
        )
    notes.append(
        f"{path}: the sform and the qform of {image} differ. The positions were taken from "
        f"{frame[:40]} to the sform. Check that the mesh is in that frame."
    )
    return matches[0]


def _from_corner(shape: tuple[int, ...], form: Floats) -> Floats:
    """Return the map in mm from the frame whose axes run along the voxels, closest to LPS."""
    from nibabel.orientations import io_orientation  # nibabel is slow to import

    to_head = np.eye(4)
    corner = np.array([0.0, 0, 0, 1])
    sizes = (*shape, 1, 1)
    for voxel_axis, (nearest, sign) in enumerate(io_orientation(form)):
        world_axis = int(nearest)
        step = form[:3, voxel_axis] / np.linalg.norm(form[:3, voxel_axis])
        if sign != _LPS[world_axis]:
            step = -step
            corner[voxel_axis] = sizes[voxel_axis] - 1
        to_head[:3, world_axis] = step
    to_head[:, 3] = form @ corner
    return to_head
