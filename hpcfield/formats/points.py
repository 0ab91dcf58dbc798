"""Points in mm: a table of x_mm, y_mm and z_mm, SimNIBS's list of positions, or a NumPy array."""

import io
import re
import warnings
from pathlib import Path
from tokenize import TokenError

import numpy as np

from hpcfield.arrays import MM, Floats
from hpcfield.errors import InputError
from hpcfield.formats.files import file_size, opened, refuse_other_kind
from hpcfield.formats.position_list import COIL_POSITION, POSITION, TYPES, position_list
from hpcfield.formats.rows import MAX_ROWS, read_candidates
from hpcfield.formats.table import count_rows, has_header, table_in
from hpcfield.store.atomic import write_atomically

MAX_COORDINATE_MM = 1e6
_PLAIN_BODY = re.compile(r"[-0-9][-0-9.,\n]*")


def read_points(path: Path) -> Floats:
    """Return points, (n, 3) in m."""
    points = _read_array(path) if is_array(path) else _read_rows(path)
    refuse_metres(path, points)
    return points * MM


def count_points(path: Path) -> int:
    """Return about how many points a file holds."""
    return len(_read_array(path)) if is_array(path) else count_rows(path)


def _read_rows(path: Path) -> Floats:
    candidates = read_candidates(path)
    plain = _plain_rows(candidates[0].text) if candidates else None
    if plain is not None:
        return plain
    listed = None if has_header(candidates, POSITION) else position_list(candidates)
    if listed is None:
        return table_in(path, candidates, POSITION).numbers(POSITION)
    for row, kind in enumerate(listed.columns["type"]):
        if kind == COIL_POSITION or kind not in TYPES:
            raise InputError(
                f"{listed.place(row)}: a row of the type '{kind[:40]}' is no point. Remove it, or "
                "give it the type Generic."
            )
    return listed.numbers(POSITION)


def _plain_rows(text: str) -> Floats | None:
    """Read a table that is exactly as `write_points` writes it, which is six times as fast."""
    header, _, body = text.partition("\n")
    if header != ",".join(POSITION) or not _PLAIN_BODY.fullmatch(body):
        return None
    try:
        points = np.loadtxt(io.StringIO(body), delimiter=",", ndmin=2)
    except ValueError:
        return None
    is_whole = points.shape[1] == 3 and len(points) <= MAX_ROWS and np.isfinite(points).all()
    return points if is_whole else None


def is_array(path: Path) -> bool:
    """Tell whether a file of points is a NumPy array."""
    return path.suffix.lower() == ".npy"


def _read_array(path: Path) -> Floats:
    refuse_other_kind(path, "a NumPy array", ["numpy"])
    with opened(path) as stream, warnings.catch_warnings(action="ignore"):
        try:
            if np.lib.format.read_magic(stream) == (1, 0):
                shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
            else:
                shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
            is_table = len(shape) == 2 and shape[0] > 0 and shape[1] == 3 and dtype.kind in "iuf"
            is_whole = is_table and 3 * shape[0] * dtype.itemsize < file_size(path)
            stream.seek(0)
            points = np.load(stream, allow_pickle=False) if is_whole else None
        except (ValueError, EOFError, SyntaxError, TokenError, TypeError, RecursionError):
            raise InputError(f"{path}: this is not a whole NumPy array. Save it again.") from None
    if points is None:
        raise InputError(
            f"{path}: its shape is {shape}, of {dtype}. Give one row of x, y and z for each point."
        )
    unknown = np.flatnonzero(~np.isfinite(points).all(axis=1))
    if len(unknown):
        raise InputError(f"{path}, point {unknown[0] + 1}: it is not finite. Remove it.")
    return points.astype(np.float64)


def refuse_huge(path: Path, points_mm: Floats) -> None:
    """Refuse coordinates that are too large to be millimetres."""
    if np.abs(points_mm).max() > MAX_COORDINATE_MM:
        raise InputError(
            f"{path}: the coordinate {np.abs(points_mm).max():.3g} is over the limit of "
            f"{MAX_COORDINATE_MM:,.0f} mm. Give millimetres."
        )


def refuse_metres(path: Path, points_mm: Floats) -> None:
    """Refuse coordinates that are too small to be millimetres, or too large."""
    refuse_huge(path, points_mm)
    if len(points_mm) > 1 and 0 < np.abs(points_mm).max() < 0.3:
        raise InputError(
            f"{path}: every coordinate is below 0.3, so they seem to be metres. Multiply them by "
            "1000 to get millimetres."
        )


def write_points(path: Path, points: Floats) -> None:
    """Write points, (n, 3) in m, as a table in mm."""
    rows = (f"{x:.6f},{y:.6f},{z:.6f}\n" for x, y, z in (points / MM).tolist())
    write_atomically(path, "".join([",".join(POSITION), "\n", *rows]).encode())
