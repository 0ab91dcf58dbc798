"""MEG sensors: a table of points with normals. Rows of one name are summed into one sensor."""

from pathlib import Path

import numpy as np

from hpcfield.arrays import MM
from hpcfield.coils.coil import Coil
from hpcfield.errors import InputError
from hpcfield.formats.points import POSITION, refuse_metres
from hpcfield.formats.table import read_table

_NORMAL = ("nx", "ny", "nz")


def read_sensors(path: Path) -> list[Coil]:
    """Each as the magnetic dipoles whose weighted sum of B·n it reads."""
    table = read_table(path, ("name", *POSITION, *_NORMAL, "weight"))
    table.require(["name"])
    points, normals = table.numbers(POSITION), table.numbers(_NORMAL)
    refuse_metres(path, points)
    lengths, names = np.linalg.norm(normals, axis=1), np.array(table.columns["name"])
    for row in np.flatnonzero((np.abs(lengths - 1) > 0.02) | (names == "")).tolist():
        raise InputError(f"{table.place(row)}: give a name, and a normal of length one.")
    moments = normals / lengths[:, None] * table.numbers(["weight"], default=1.0)
    return [
        Coil(
            str(name), "dipoles", points[names == name] * MM, moments[names == name], tabulate=False
        )
        for name in dict.fromkeys(names)
    ]
