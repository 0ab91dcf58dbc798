"""Poses tables: a matrix per row, or a scalp position with a handle angle."""

import csv
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hpcfield.anatomy.scalp import NORMAL_RADIUS, Scalp
from hpcfield.arrays import A_PER_US, MM, Bools, Floats, Ints
from hpcfield.coils.poses import Poses, made_rigid, oriented
from hpcfield.conventions import COIL_DISTANCE_MM
from hpcfield.errors import InputError
from hpcfield.formats.meps import MEP, mep_in
from hpcfield.formats.navigators.recording import MAX_DIDT, MAX_ENTRY, Logged, check_matrices
from hpcfield.formats.points import POSITION
from hpcfield.formats.rows import Sheet
from hpcfield.formats.sites import (
    ELECTRODE,
    MAX_OFFSET,
    PROPORTIONS,
    SITE,
    SiteFinder,
    refuse_off_scalp,
)
from hpcfield.formats.table import Table, has_header, is_number, table_in

MATRIX = tuple(f"m{row}{column}" for row in range(3) for column in range(4))
DIDT = "didt_a_per_us"
DEFAULT_DISTANCE = COIL_DISTANCE_MM * MM

_LAST_ROW = ("m30", "m31", "m32", "m33")
_TRACKED = "tracked"  # 0 marks a row whose matrix is to be ignored
_TRUTH = {"true": "1", "yes": "1", "false": "0", "no": "0"}
_ANGLES = ("angle_deg", "midline_deg")
_GAP = ("distance_mm", "normal_radius_mm")
_PLACEMENT = (*SITE, *_ANGLES, *_GAP)
_FORMULAS = ("=", "+", "-", "@")
_MAX_NORMAL_RADIUS_MM = 50
_METRES_BELOW = 0.3
# Two descriptions of one pose agree if they are this close.
_SAME_SITE = 10 * MM
_SAME_ANGLE_DEG = 5


@dataclass(frozen=True, eq=False)
class PoseTable:
    """Checked rows, which may still need a scalp to become matrices."""

    names: list[str]
    places: list[str]
    didt: Floats  # (n,), A/s
    # Matrices, (n, 4, 4); or rows of position, angle, distance and normal radius, (n, 6). SI.
    values: Floats
    notes: list[str] = field(default_factory=list)
    planned: Bools | None = None  # for a navigator's file; see `is_planned`
    logs: list[Logged] = field(default_factory=list)  # one for each row

    @property
    def tracked(self) -> Bools:
        """Tell which rows have a pose."""
        return np.asarray(~np.isnan(self.values).any(axis=tuple(range(1, self.values.ndim))))

    @property
    def is_planned(self) -> Bools:
        """Tell which rows are Brainsight's planned targets, and not delivered pulses."""
        return np.zeros(len(self.names), bool) if self.planned is None else self.planned

    def only(self, rows: Ints) -> "PoseTable":
        """Return the table of some of the rows."""
        return PoseTable(
            [self.names[row] for row in rows],
            [self.places[row] for row in rows],
            self.didt[rows],
            self.values[rows],
            list(self.notes),
            self.is_planned[rows],
            [self.logs[row] for row in rows],
        )

    def on(self, scalp: Scalp) -> Poses:
        """Return the poses as matrices on this scalp."""
        if self.values.ndim == 3:
            return Poses(self.names, self.places, self.values, self.didt)
        points = self.values[:, :3]
        angles, distances, radii = self.values[:, 3:].T
        refuse_off_scalp(scalp, points, self.places)
        matrices = np.empty((len(points), 4, 4))
        for radius in np.unique(radii):
            rows = radii == radius
            matrices[rows] = scalp.place(points[rows], angles[rows], distances[rows], radius)
        return Poses(self.names, self.places, matrices, self.didt)


def has_pose_header(candidates: list[Sheet]) -> bool:
    """Tell whether a file has a column that only a poses table has."""
    return any(has_header(candidates, [name]) for name in (MATRIX[0], *_ANGLES))


def pose_table_in(path: Path, candidates: list[Sheet], finder: SiteFinder) -> PoseTable:
    """Return the matrices, or the sites and angles, in a file that `read_candidates` has read."""
    known = ("name", *MATRIX, *_LAST_ROW, *_PLACEMENT, DIDT, _TRACKED, MEP)
    guarded = (DIDT, _TRACKED) if has_header(candidates, MATRIX[:1]) else (DIDT, *_GAP)
    table = table_in(path, candidates, known, guarded=guarded)
    given = table.columns.get("name") or table.columns.get(ELECTRODE, [""] * len(table.lines))
    names = [_unescaped(name) or f"pose{row}" for row, name in enumerate(given, start=1)]
    places = [f"{table.place(row)} ('{name}')" for row, name in enumerate(names)]
    if len(names) > 1 and names[-1].lower() in ("total", "sum"):
        raise InputError(f"{places[-1]}: this seems to be a row of sums. Remove or rename it.")
    didt = table.numbers([DIDT], default=1.0)[:, 0]
    _refuse(places, np.abs(didt) > MAX_DIDT, f"{DIDT} seems to be in A/s. Divide it by 1e6.")
    notes = _ignored_columns(table, [DIDT])
    if table.columns.keys() & set(MATRIX):
        values = _matrices(table, places, notes)
        notes += _other_sites(table, places, values, finder)
        notes += _other_angles(table, places, values)
    elif table.columns.keys() & set(_PLACEMENT):
        values = _placements(table, places, finder)
        notes += _ignored_columns(table, _GAP)
        notes += _other_positions(table, places, values[:, :3])
    else:
        raise InputError(
            f"{path}: no column gives a pose. Add {', '.join(MATRIX)} for matrices, or "
            f"{', '.join(POSITION)} and angle_deg for positions on the scalp."
        )
    logs = [_logged(table, row) for row in range(len(names))]
    return PoseTable(names, places, didt * A_PER_US, values, notes, logs=logs)


def _logged(table: Table, row: int) -> Logged:
    has_didt = DIDT in table.columns and bool(table.columns[DIDT][row])
    try:
        mep = mep_in(table, row) if MEP in table.columns else np.nan
    except InputError as error:
        return Logged(has_didt=has_didt, mep_problem=str(error))
    return Logged(has_didt=has_didt, meps={} if math.isnan(mep) else {1: mep})


def _refuse(places: list[str], wrong: Bools, message: str) -> None:
    if wrong.any():
        raise InputError(f"{places[wrong.argmax()]}: {message}")


def _ignored_columns(table: Table, optional: Sequence[str]) -> list[str]:
    """Warn of columns of numbers that may have been meant as one that now has its default."""
    return [
        f"{table.path}: the column '{other.header}' is ignored, and {other.name} has its default. "
        f"If you mean {other.name}, call it that and use that unit."
        for other in table.lookalikes
        if other.name in optional and any(map(is_number, other.cells))
    ]


def _matrices(table: Table, places: list[str], notes: list[str]) -> Floats:
    table.require(MATRIX)
    if _TRACKED in table.columns:
        table.columns[_TRACKED] = [_TRUTH.get(c.lower(), c) for c in table.columns[_TRACKED]]
    rows = np.flatnonzero(table.numbers([_TRACKED], default=1)[:, 0]).tolist()
    tracked = table if len(rows) == len(places) else table.only(rows)
    last_row = [
        tracked.numbers([name], default=value)
        for name, value in zip(_LAST_ROW, (0.0, 0.0, 0.0, 1.0), strict=True)
    ]
    given = np.hstack([tracked.numbers(MATRIX), *last_row]).reshape(-1, 4, 4)
    check_matrices(given, [places[row] for row in rows])
    farthest = np.abs(given[:, :3, 3]).max(initial=0)
    if 0 < farthest < _METRES_BELOW:
        raise InputError(
            f"{places[0]}: m03, m13 and m23 are all below {_METRES_BELOW}, so they seem to be "
            "metres. Multiply them by 1000 to get millimetres."
        )
    if farthest == 0:
        notes.append(
            f"{table.path}: m03, m13 and m23 are all zero, so the coil is at the origin. If the "
            "matrices were written column by column, transpose them."
        )
    given[:, :3, 3] *= MM
    given[:, 3] = [0, 0, 0, 1]
    matrices = np.full((len(places), 4, 4), np.nan)
    matrices[rows] = given
    return made_rigid(matrices, places)


def _other_sites(
    table: Table, places: list[str], matrices: Floats, finder: SiteFinder
) -> list[str]:
    """Warn of a row whose site does not lie under the coil of its matrix."""
    named = [row for row, name in enumerate(table.columns.get(ELECTRODE, [])) if name]
    rows = sorted({*named, *table.filled_rows(POSITION), *table.filled_rows(PROPORTIONS)})
    if not rows:
        return []
    try:
        sites = finder.sites(table.only(rows), [places[row] for row in rows])
    except InputError:
        return [f"{table.path}: it has both matrices and sites. Only the matrices are used."]
    offsets = sites - matrices[rows, :3, 3]
    in_coil_frame = np.einsum("nx,nxa->na", offsets, matrices[rows, :3, :3])
    is_aside = np.linalg.norm(in_coil_frame[:, :2], axis=1) > _SAME_SITE
    is_far = np.abs(in_coil_frame[:, 2]) > MAX_OFFSET + _SAME_SITE
    wrong = np.flatnonzero(is_aside | is_far)
    if not len(wrong):
        return []
    return [
        f"{places[rows[wrong[0]]]}: the row's site is {np.linalg.norm(offsets[wrong[0]]) / MM:.0f} "
        f"mm from the coil of its matrix (rows that disagree: {len(wrong)}). The matrix is "
        "used. Remove the columns that you do not mean."
    ]


def _other_angles(table: Table, places: list[str], matrices: Floats) -> list[str]:
    """Warn of a row whose handle angle is not that of its matrix."""
    rows = table.filled_rows(["angle_deg"])
    if not rows:
        return []
    angles = np.radians(table.only(rows).numbers(["angle_deg"])[:, 0])
    stated = oriented(matrices[rows, :3, 3], -matrices[rows, :3, 2], angles)
    cosines = np.sum(stated[:, :3, 1] * matrices[rows, :3, 1], axis=1)
    apart = np.degrees(np.arccos(cosines.clip(-1, 1)))
    wrong = np.flatnonzero(apart > _SAME_ANGLE_DEG)
    if not len(wrong):
        return []
    return [
        f"{places[rows[wrong[0]]]}: angle_deg is {apart[wrong[0]]:.0f}° from the handle of the "
        f"row's matrix (rows that disagree: {len(wrong)}). The matrix is used. Remove the "
        "columns that you do not mean."
    ]


def _other_positions(table: Table, places: list[str], sites: Floats) -> list[str]:
    """Warn of a row whose coordinates are not those of its electrode or its proportions."""
    if not table.columns.keys() & {ELECTRODE, *PROPORTIONS}:
        return []
    rows = table.filled_rows(POSITION)
    if not rows:
        return []
    offsets = table.only(rows).numbers(POSITION) * MM - sites[rows]
    wrong = np.flatnonzero(np.abs(offsets).max(axis=1) > _SAME_SITE)
    if not len(wrong):
        return []
    return [
        f"{places[rows[wrong[0]]]}: {', '.join(POSITION)} are not at the row's electrode or "
        f"proportions (rows that disagree: {len(wrong)}). The coordinates are ignored. Empty "
        "the cells that you do not mean."
    ]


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
    _refuse(places, distances > MAX_ENTRY, f"distance_mm is over {MAX_ENTRY}. Give millimetres.")
    _refuse(
        places,
        (radii <= 0) | (radii > _MAX_NORMAL_RADIUS_MM),
        f"normal_radius_mm must be above 0 and at most {_MAX_NORMAL_RADIUS_MM}.",
    )
    return np.column_stack([points, angles, distances * MM, radii * MM])


def as_text(cell: str) -> str:
    """Escape a cell that starts like a formula, which a spreadsheet would run."""
    return f"'{cell}" if cell.startswith(_FORMULAS) else cell


def _unescaped(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULAS) else cell


def poses_csv(names: list[str], matrices: Floats, didt: Floats) -> bytes:
    """Return a table of matrices, (n, 4, 4) in m, and dI/dt in A/s."""
    numbers = np.column_stack([(matrices[:, :3] / [1, 1, 1, MM]).reshape(-1, 12), didt / A_PER_US])
    header = ["name", *MATRIX, DIDT]
    tracked = ~np.isnan(numbers[:, 0])
    if not tracked.all():
        header.append(_TRACKED)
        numbers = np.column_stack([np.nan_to_num(numbers), tracked])
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    for name, row in zip(names, numbers, strict=True):
        one_line = " ".join(name.splitlines())
        writer.writerow([as_text(one_line), *(f"{value:.10g}" for value in row)])
    return text.getvalue().encode()
