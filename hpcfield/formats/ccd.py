"""SimNIBS's .ccd coils: magnetic dipoles, in metres and A·m² per ampere."""

import re
from pathlib import Path

import numpy as np

from hpcfield.anatomy.scalp import Scalp
from hpcfield.arrays import A_PER_US, MM, Floats
from hpcfield.coils.coil import MAX_ELEMENTS, Coil
from hpcfield.errors import InputError, errors_at
from hpcfield.formats.files import read_text
from hpcfield.formats.surface_mesh import read_surface

_MAX_REACH = 1.0  # m
_MAX_MOMENT = 1e6  # A·m² per ampere; a whole commercial coil has under 1
_COUNT = re.compile(r"[0-9]{1,18}")
_MAX_DIDT = re.compile(r"dIdtmax\s*=\s*([0-9]+\.?[0-9]*(?:[eE][+-]?[0-9]+)?)")


def read_ccd(path: Path) -> Coil:
    """Read a coil of dipoles."""
    lines = read_text(path, wanted="a .ccd coil").split("\n")
    rows = [
        (number, cells)
        for number, line in enumerate(lines, start=1)
        if (cells := line.partition("#")[0].split())
    ]
    if not rows or len(rows[0][1]) != 1 or not _COUNT.fullmatch(rows[0][1][0]):
        raise InputError(
            f"{path}, line {rows[0][0] if rows else 1}: the number of dipoles should stand here, "
            "after one comment line. Check that this is a .ccd file."
        )
    count = int(rows[0][1][0])
    if not 0 < count <= MAX_ELEMENTS or count != len(rows) - 1:
        raise InputError(
            f"{path}, line {rows[0][0]}: it announces {count} dipoles and {len(rows) - 1} follow. "
            f"The two must agree, from 1 to {MAX_ELEMENTS:,}; copy the file again if it is cut off."
        )
    dipoles = np.array([_dipole(path, number, cells) for number, cells in rows[1:]])
    if not dipoles[:, 3:].any():
        raise InputError(f"{path}: every moment is zero. Give them in the last three columns.")
    with errors_at(f"{path}, line 1"):
        max_didt = stated_max_didt(lines[0])
    return Coil(path.stem, "dipoles", dipoles[:, :3], dipoles[:, 3:], max_didt)


def stated_max_didt(header: str) -> float | None:
    """Return the dI/dt at full output in A/s, if the header of a .ccd or NIfTI coil states it."""
    stated = _MAX_DIDT.search(header)
    if not stated:
        return None
    max_didt = float(stated[1]) * A_PER_US
    if max_didt == np.inf:
        raise InputError("dIdtmax is no possible number. Give it in A/µs.")
    return max_didt or None


def casing_file(path: Path) -> Path | None:
    """Return the STL file of the same name beside a coil, if there is one."""
    stem = path.with_suffix("") if path.suffix == ".gz" else path
    return stem.with_suffix(".stl") if stem.with_suffix(".stl").is_file() else None


def read_casing(coil: Path) -> Floats | None:
    """Return points all over the casing that lies beside a coil's file, if one does."""
    if (path := casing_file(coil)) is None:
        return None
    surface = read_surface(path)
    if not 10 * MM < np.ptp(surface.vertices, axis=0).max() < 2 * _MAX_REACH:
        raise InputError(f"{path}: this is not the size of a casing. Scale it to millimetres.")
    return Scalp(surface.vertices, surface.faces).covering()


def _dipole(path: Path, number: int, cells: list[str]) -> list[float]:
    try:
        values = [float(cell) for cell in cells]
    except ValueError:
        values = []
    if len(values) != 6 or not np.isfinite(values).all():
        raise InputError(
            f"{path}, line {number}: this is not a dipole. Write six numbers with decimal points "
            "and spaces between them: the position, then the moment."
        )
    if max(map(abs, values[:3])) > _MAX_REACH:
        raise InputError(
            f"{path}, line {number}: the dipole is over {_MAX_REACH:g} m from the coil's centre, "
            "so positions seem to be millimetres. A .ccd file needs metres."
        )
    if max(map(abs, values[3:])) > _MAX_MOMENT:
        raise InputError(
            f"{path}, line {number}: no coil has such a moment. Give it in A·m² per ampere."
        )
    return values
