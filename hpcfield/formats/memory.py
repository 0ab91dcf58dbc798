"""Arrays, DataFrames and images as files in memory.

An object that stands in for a file becomes the bytes that the file would hold. So it passes through
the same reader and the same checks, has a checksum, and can be saved for workers to read.

Libraries are imported where they are used, as `--help` loads this module.
"""

import io
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hpcfield.errors import InputError

if TYPE_CHECKING:
    from hpcfield.arrays import Floats


class MemoryFile(type(Path())):  # type: ignore[misc]
    """A path whose content is held in memory. `files.opened` opens it like any other."""

    content: bytes | None = None  # None for the paths that derive from it, such as its parent


def memory_file(role: str, ending: str, content: bytes) -> Path:
    """Make a file in memory, which messages call by its role, as in `<poses>.csv`."""
    file = MemoryFile(f"<{role}>{ending}")
    file.content = content
    return file


def memory_content(path: Path) -> bytes | None:
    """Return the content of a file in memory, or None for a file on disk."""
    return path.content if isinstance(path, MemoryFile) else None


def is_path(given: object) -> bool:
    """Tell whether an argument names a file, or is an object that stands in for one."""
    return isinstance(given, str | os.PathLike)


def is_frame(given: object) -> bool:
    """Tell whether an argument is a pandas DataFrame, without importing pandas."""
    return hasattr(given, "to_csv") and hasattr(given, "columns")


def table_file(given: Any, role: str) -> Path:
    """Return a path, or a DataFrame as a CSV file. A named index counts as a column."""
    if is_path(given):
        return as_path(given)
    if not is_frame(given):
        raise InputError(f"{role}: this is a {type(given).__name__}. Give a path or a DataFrame.")
    has_named_index = any(given.index.names)
    return memory_file(role, ".csv", given.to_csv(index=has_named_index).encode())


def image_file(given: Any, role: str) -> Path:
    """Return a path, or a nibabel image as a NIfTI file."""
    if is_path(given):
        return as_path(given)
    import nibabel
    import numpy as np

    if not isinstance(given, nibabel.spatialimages.SpatialImage):
        raise InputError(
            f"{role}: this is a {type(given).__name__}. Give a path or a nibabel image."
        )
    if given.affine is None:
        raise InputError(f"{role}: the image has no affine, so it has no place. Give it one.")
    values = np.asarray(given.dataobj)
    if values.dtype == np.bool_:
        values = values.astype(np.uint8)
    image = nibabel.Nifti2Image(values, given.affine, dtype=values.dtype)
    if isinstance(given.header, nibabel.Nifti1Header):
        image.header["xyzt_units"] = given.header["xyzt_units"]
        image.header["descrip"] = given.header["descrip"]
    return memory_file(role, ".nii", image.to_bytes())


def head_file(given: Any) -> str | Path:
    """Return a name or a path as it was typed, or a nibabel image of labels as a NIfTI file."""
    return given if isinstance(given, str) else image_file(given, "head")


def points_file(given: Any, role: str = "points") -> Path:
    """Return a path, or points in mm, (n, 3) or a DataFrame, as a file."""
    if is_path(given) or is_frame(given):
        return table_file(given, role)
    import numpy as np

    stream = io.BytesIO()
    np.save(stream, np.atleast_2d(number_array(given, role)), allow_pickle=False)
    return memory_file(role, ".npy", stream.getvalue())


def number_array(given: Any, role: str) -> "Floats":
    """Return an argument as an array of float64, or say that it is none."""
    import numpy as np

    try:
        values = np.asarray(given)
        if values.dtype.kind in "iuf":
            return np.ascontiguousarray(values, np.float64)
    except ValueError:
        pass  # its rows differ in length
    raise InputError(f"{role}: this is no array of numbers. Give one, a DataFrame or a path.")


def as_path(given: str | os.PathLike[str]) -> Path:
    """Return a path as it is given. `Path(given)` would drop the content of a file in memory."""
    return given if isinstance(given, MemoryFile) else Path(given)
