"""Points in mm: a table of x_mm, y_mm and z_mm, or a NumPy array of three columns."""

from pathlib import Path

import numpy as np

from hpcfield.arrays import MM, Floats
from hpcfield.errors import InputError
from hpcfield.formats.files import file_size, opened
from hpcfield.formats.table import count_rows, read_table
from hpcfield.store.atomic import write_atomically

POSITION = ("x_mm", "y_mm", "z_mm")


def read_points(path: Path) -> Floats:
    """Points, (n, 3) in m."""
    points = _read_array(path) if _is_array(path) else read_table(path, POSITION).numbers(POSITION)
    refuse_metres(path, points)
    return points * MM


def count_points(path: Path) -> int:
    """Return about how many points a file holds."""
    return len(_read_array(path)) if _is_array(path) else count_rows(path)


def _is_array(path: Path) -> bool:
    return path.suffix.lower() == ".npy"


def _read_array(path: Path) -> Floats:
    with opened(path) as stream:
        try:
            np.lib.format.read_magic(stream)
            shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
            is_table = len(shape) == 2 and shape[0] > 0 and shape[1] == 3 and dtype.kind in "iuf"
            is_whole = is_table and 3 * shape[0] * dtype.itemsize < file_size(path)
            stream.seek(0)
            points = np.load(stream, allow_pickle=False) if is_whole else None
        except (ValueError, EOFError):
            raise InputError(f"{path}: this is not a whole NumPy array. Save it again.") from None
    if points is None:
        raise InputError(
            f"{path}: its shape is {shape}, of {dtype}. Give one row of x, y and z for each point."
        )
    unknown = np.flatnonzero(~np.isfinite(points).all(axis=1))
    if len(unknown):
        raise InputError(f"{path}, point {unknown[0] + 1}: it is not finite. Remove it.")
    return points.astype(np.float64)


def refuse_metres(path: Path, points_mm: Floats) -> None:
    if len(points_mm) > 1 and 0 < np.abs(points_mm).max() < 0.3:
        raise InputError(
            f"{path}: every coordinate is below 0.3, so they seem to be metres. Multiply them by "
            "1000 to get millimetres."
        )


def write_points(path: Path, points: Floats) -> None:
    rows = (f"{x:.6f},{y:.6f},{z:.6f}\n" for x, y, z in (points / MM).tolist())
    write_atomically(path, "".join([",".join(POSITION), "\n", *rows]).encode())
