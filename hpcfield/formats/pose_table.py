"""Poses tables: a matrix per row, or a scalp position with a handle angle."""

import csv
import io
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hpcfield.anatomy.scalp import NORMAL_RADIUS, Scalp
from hpcfield.arrays import A_PER_US, MM, Bools, Floats
from hpcfield.coils.poses import Poses, made_rigid
from hpcfield.conventions import COIL_DISTANCE_MM
from hpcfield.errors import InputError
from hpcfield.formats.points import POSITION
from hpcfield.formats.sites import ELECTRODE, SITE, SiteFinder
from hpcfield.formats.table import Table, read_table

MATRIX = tuple(f"m{row}{column}" for row in range(3) for column in range(4))
DIDT = "didt_a_per_us"
_TRACKED = "tracked"  # 0 marks a row whose matrix is to be ignored
DEFAULT_DISTANCE = COIL_DISTANCE_MM * MM
_ANGLES = ("angle_deg", "midline_deg")
_PLACEMENT = (*SITE, *_ANGLES, "distance_mm", "normal_radius_mm")
_FORMULAS = ("=", "+", "-", "@")
_MAX_DIDT = 10_000  # A/µs; stimulators reach about 200
_MAX_OFFSET = 40 * MM  # from a given position to the scalp; a cortical target is within it


@dataclass(frozen=True, eq=False)
class PoseTable:
    """Checked rows, which may still need a scalp to become matrices."""

    names: list[str]
    places: list[str]
    didt: Floats  # (n,), A/s
    # Matrices, (n, 4, 4); or rows of position, angle, distance and normal radius, (n, 6). SI.
    values: Floats
    notes: list[str] = field(default_factory=list)

    def on(self, scalp: Scalp) -> Poses:
        if self.values.ndim == 3:
            return Poses(self.names, self.places, self.values, self.didt)
        points, (angles, distances, radii) = self.values[:, :3], self.values[:, 3:].T
        offsets = np.abs(scalp.distance(points))
        for row in np.flatnonzero(offsets > _MAX_OFFSET):
            raise InputError(
                f"{self.places[row]}: the position is {offsets[row] / MM:.0f} mm from the scalp. "
                f"Give one within {_MAX_OFFSET / MM:g} mm, in millimetres in this head's frame."
            )
        matrices = np.empty((len(points), 4, 4))
        for radius in np.unique(radii):
            rows = radii == radius
            matrices[rows] = scalp.place(points[rows], angles[rows], distances[rows], radius)
        return Poses(self.names, self.places, matrices, self.didt)


def read_pose_table(path: Path, finder: SiteFinder) -> PoseTable:
    table = read_table(path, ("name", *MATRIX, *_PLACEMENT, DIDT, _TRACKED))
    given = table.columns.get("name") or table.columns.get(ELECTRODE, [""] * len(table.lines))
    given = [
        name[1:] if name[:1] == "'" and name[1:].startswith(_FORMULAS) else name for name in given
    ]
    names = [name or f"pose{row}" for row, name in enumerate(given, start=1)]
    places = [f"{table.place(row)} ('{name}')" for row, name in enumerate(names)]
    if len(names) > 1 and names[-1].lower() in ("total", "sum"):
        raise InputError(f"{places[-1]}: this seems to be a row of sums. Remove or rename it.")
    didt = table.numbers([DIDT], default=1.0)[:, 0]
    _refuse(places, np.abs(didt) > _MAX_DIDT, f"{DIDT} seems to be in A/s. Divide it by 1e6.")
    if table.columns.keys() & set(MATRIX):
        values = _matrices(table, places)
    elif table.columns.keys() & set(_PLACEMENT):
        values = _placements(table, places, finder)
    else:
        raise InputError(
            f"{path}: no column gives a pose. Add {', '.join(MATRIX)} for matrices, or "
            f"{', '.join(POSITION)} and angle_deg for positions on the scalp."
        )
    return PoseTable(names, places, didt * A_PER_US, values)


def _refuse(places: list[str], wrong: Bools, message: str) -> None:
    if wrong.any():
        raise InputError(f"{places[wrong.argmax()]}: {message}")


def _matrices(table: Table, places: list[str]) -> Floats:
    matrices = np.tile(np.eye(4), (len(places), 1, 1))
    matrices[:, :3] = table.numbers(MATRIX).reshape(-1, 3, 4) * [1, 1, 1, MM]
    if 0 < np.abs(matrices[:, :3, 3]).max() < 0.3 * MM:
        raise InputError(
            f"{places[0]}: m03, m13 and m23 are all below 0.3, so they seem to be metres. "
            "Multiply them by 1000 to get millimetres."
        )
    matrices[table.numbers([_TRACKED], default=1)[:, 0] == 0] = np.nan
    return made_rigid(matrices, places)


def _placements(table: Table, places: list[str], finder: SiteFinder) -> Floats:
    points = finder.sites(table, places)
    if table.columns.keys() >= set(_ANGLES):
        raise InputError(f"{table.path}: angle_deg and midline_deg both give the angle. Drop one.")
    if "midline_deg" in table.columns:
        system = finder.system(places[0])
        angles = np.radians(table.numbers(["midline_deg"])[:, 0])
        angles += system.midline_angles(system.scalp.normals(system.scalp.project(points)))
    else:
        angles = np.radians(table.numbers(["angle_deg"])[:, 0])
    distances = table.numbers(["distance_mm"], DEFAULT_DISTANCE / MM)[:, 0]
    radii = table.numbers(["normal_radius_mm"], NORMAL_RADIUS / MM)[:, 0]
    _refuse(places, distances < 0, "distance_mm is negative. Give the gap above the scalp.")
    _refuse(places, (radii <= 0) | (radii > 50), "normal_radius_mm must be above 0 and at most 50.")
    return np.column_stack([points, angles, distances * MM, radii * MM])


def as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{cell}" if cell.startswith(_FORMULAS) else cell


def poses_csv(names: list[str], matrices: Floats, didt: Floats) -> bytes:
    """A table of matrices, (n, 4, 4) in m, and dI/dt in A/s."""
    numbers = np.column_stack([(matrices[:, :3] / [1, 1, 1, MM]).reshape(-1, 12), didt / A_PER_US])
    header, tracked = ["name", *MATRIX, DIDT], ~np.isnan(numbers[:, 0])
    if not tracked.all():
        header, numbers = [*header, _TRACKED], np.column_stack([np.nan_to_num(numbers), tracked])
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    for name, row in zip(names, numbers, strict=True):
        writer.writerow([as_text(name), *(f"{value:.10g}" for value in row)])
    return text.getvalue().encode()
