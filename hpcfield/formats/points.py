"""Points tables: x_mm, y_mm, z_mm."""

from pathlib import Path

import numpy as np

from hpcfield.arrays import MM, Floats
from hpcfield.errors import InputError
from hpcfield.formats.table import read_table
from hpcfield.store.atomic import write_atomically

POSITION = ("x_mm", "y_mm", "z_mm")


def read_points(path: Path) -> Floats:
    """Points, (n, 3) in m."""
    points = read_table(path, POSITION).numbers(POSITION)
    refuse_metres(path, points)
    return points * MM


def refuse_metres(path: Path, points_mm: Floats) -> None:
    if len(points_mm) > 1 and 0 < np.abs(points_mm).max() < 0.3:
        raise InputError(
            f"{path}: every coordinate is below 0.3, so they seem to be metres. Multiply them by "
            "1000 to get millimetres."
        )


def write_points(path: Path, points: Floats) -> None:
    rows = (f"{x:.6f},{y:.6f},{z:.6f}\n" for x, y, z in (points / MM).tolist())
    write_atomically(path, "".join([",".join(POSITION), "\n", *rows]).encode())
