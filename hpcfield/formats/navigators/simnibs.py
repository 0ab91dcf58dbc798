"""SimNIBS's coil positions: the CoilPos rows of a list, and the positions of a saved session."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hpcfield.arrays import A_PER_US, MM, Floats
from hpcfield.conventions import COIL_DISTANCE_MM
from hpcfield.errors import InputError
from hpcfield.formats.matlab import read_matlab
from hpcfield.formats.navigators.recording import MAX_ENTRY, Recording
from hpcfield.formats.position_list import COIL_POSITION, POSITION, Y_AXIS, Z_AXIS
from hpcfield.formats.sites import SiteFinder
from hpcfield.formats.table import Table

_LOWEST_DIDT = 1000  # A/s; SimNIBS's unit, so a smaller number is likely in A/µs


def coil_positions(listed: Table) -> Recording:
    """Return the CoilPos rows of a list. Their origin already includes their distance."""
    rows = [row for row, kind in enumerate(listed.columns["type"]) if kind == COIL_POSITION]
    if not rows:
        raise InputError(
            f"{listed.path}: this is SimNIBS's list of positions, without a CoilPos row. Give it "
            "as a cap or as points; poses need a direction too."
        )
    table = listed.only(rows)
    recording = Recording(table.path, np.eye(3))
    vectors = table.numbers((*POSITION, *Z_AXIS, *Y_AXIS)).reshape(-1, 3, 3)
    for row, (origin, z_axis, y_axis) in enumerate(vectors):
        with np.errstate(all="ignore"):  # `add` refuses what is not finite
            z_axis = z_axis / np.linalg.norm(z_axis)
            y_axis = y_axis / np.linalg.norm(y_axis)
            matrix = np.column_stack([np.cross(y_axis, z_axis), y_axis, z_axis, origin])
        cells = matrix.ravel().tolist()
        recording.add(table.columns["name"][row], f"line {table.lines[row]}", cells)
    return recording


def count_session(path: Path) -> int:
    """Return about how many positions a saved session holds."""
    return len(list(_having("matsimnibs", read_matlab(path))))


def read_session(path: Path, finder: SiteFinder) -> Recording:
    """Return the positions of a .mat file. One that has no matrix is placed on the scalp."""
    variables = read_matlab(path)
    recording = Recording(path, np.eye(3))
    placed = 0
    for number, position in enumerate(_having("matsimnibs", variables), start=1):
        where = f"{path}, position {number}"
        matrices = position["matsimnibs"]
        if _is_empty(matrices):
            matrices = _on_scalp(where, position, finder)
            placed += 1
        is_array = isinstance(matrices, np.ndarray) and matrices.ndim <= 3
        if not is_array or matrices.shape[:2] != (4, 4):
            raise InputError(f"{where}: matsimnibs is no 4×4 matrix. Save the session again.")
        name = position.get("name")
        didt = _number(where, position, "didt", A_PER_US)
        if 0 < abs(didt) < _LOWEST_DIDT:
            recording.notes.append(
                f"{where}: its didt of {didt:g} is taken as A/s, as SimNIBS does. If it is in "
                "A/µs, multiply it by 1e6."
            )
        for matrix in np.moveaxis(np.atleast_3d(matrices), 2, 0):
            cells = matrix.ravel().tolist()
            recording.add(name if isinstance(name, str) else "", f"position {number}", cells, didt)
    if not recording.names:
        raise InputError(f"{path}: it holds no matsimnibs. Give a session that SimNIBS saved.")
    if placed:
        recording.notes.append(
            f"{path}: {placed} positions have no matrix, and were placed along the scalp's "
            "averaged normal. SimNIBS uses the normal at one vertex, so its tilt may differ."
        )
    files = [each["fnamecoil"] for each in _having("fnamecoil", variables)]
    coils = sorted({file for file in files if isinstance(file, str) and file})
    if len(coils) > 1:
        recording.notes.append(
            f"{path}: the session has several coils ({', '.join(coils[:5])}), but all its "
            "positions are used with one. Save a session for each coil."
        )
    return recording


def _having(key: str, value: Any) -> Iterator[dict[str, Any]]:
    """Yield the structures that have a field, at any depth and in the order of the file."""
    if isinstance(value, dict):
        if key in value:
            yield value
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            yield from _having(key, item)


def _is_empty(value: Any) -> bool:
    return value.size == 0 if isinstance(value, np.ndarray) else not value


def _number(where: str, position: dict[str, Any], key: str, default: float) -> float:
    value = position.get(key)
    if isinstance(value, np.ndarray) and value.size == 1 and np.isfinite(value).all():
        return float(value.item())
    if not _is_empty(value):
        raise InputError(f"{where}: {key} is not one number. Give one for each position.")
    return default


def _on_scalp(where: str, position: dict[str, Any], finder: SiteFinder) -> Floats:
    """Return the matrix in mm for a centre, a point that the y axis aims at, and a distance."""
    centre = _point(where, position, "centre", finder)
    ahead = _point(where, position, "pos_ydir", finder)
    distance = _number(where, position, "distance", COIL_DISTANCE_MM) * MM
    site = finder.on_scalp(centre[None], [where])
    matrix = finder.flat_poses(site, ahead - site, distance, [where])[0]
    matrix[:3, 3] /= MM
    return matrix


def _point(where: str, position: dict[str, Any], key: str, finder: SiteFinder) -> Floats:
    value = position.get(key)
    if isinstance(value, str) and value:
        return finder.named([value], [where])[0]
    if isinstance(value, np.ndarray) and value.size == 3 and (np.abs(value) < MAX_ENTRY).all():
        return value.ravel() * MM
    raise InputError(f"{where}: it has neither matsimnibs nor {key}. Give one of them.")
