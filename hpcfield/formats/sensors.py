"""MEG sensors: a table of points with normals. Rows of one name are summed into one sensor."""

from pathlib import Path

import numpy as np

from hpcfield.arrays import MM
from hpcfield.coils.coil import Coil
from hpcfield.errors import InputError
from hpcfield.formats.points import POSITION, refuse_metres
from hpcfield.formats.table import read_table

_NORMAL = ("nx", "ny", "nz")
_ROUNDING = 0.02  # of the length of a normal


def read_sensors(path: Path) -> list[Coil]:
    """Return each sensor as the magnetic dipoles whose weighted sum of B·n it reads."""
    table = read_table(path, ("name", *POSITION, *_NORMAL, "weight"))
    table.require(["name"])
    points = table.numbers(POSITION)
    normals = table.numbers(_NORMAL)
    refuse_metres(path, points)
    with np.errstate(over="ignore"):
        lengths = np.linalg.norm(normals, axis=1)
    rows_by_name: dict[str, list[int]] = {}
    for row, name in enumerate(table.columns["name"]):
        if not name or abs(lengths[row] - 1) > _ROUNDING:
            raise InputError(f"{table.place(row)}: give a name, and a normal of length one.")
        rows_by_name.setdefault(name, []).append(row)
    moments = normals / lengths[:, None] * table.numbers(["weight"], default=1.0)
    return [
        Coil(name, "dipoles", points[rows] * MM, moments[rows], tabulate=False)
        for name, rows in rows_by_name.items()
    ]
