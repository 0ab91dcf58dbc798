"""Poses in memory, poses from any argument, and the checks of poses on a head."""

import csv
import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcfield.analysis.plausibility.caps import cap_doubts
from hpcfield.analysis.plausibility.coils import coil_doubts, pose_doubts
from hpcfield.analysis.plausibility.doubts import judged
from hpcfield.anatomy.scalp import Scalp
from hpcfield.arrays import A_PER_US, Floats, from_mm
from hpcfield.coils.coil import Coil as Windings
from hpcfield.coils.poses import Poses as PlacedPoses
from hpcfield.coils.poses import are_tracked
from hpcfield.errors import InputError
from hpcfield.formats.memory import is_frame, is_path, memory_file, number_array, table_file
from hpcfield.formats.points import POSITION
from hpcfield.formats.pose_table import PoseTable, poses_csv
from hpcfield.formats.poses import is_in_mni, read_poses
from hpcfield.formats.sites import ELECTRODE, SiteFinder
from hpcfield.options.inputs import FileInput

PosesLike = Any  # Poses, an array (4, 4) or (n, 4, 4) in mm, a DataFrame or a path

_MOST_SHOWN = 3


@dataclass(frozen=True, eq=False, repr=False)
class Poses:
    """Named poses of a coil on one head, as `Subject.place` returns them.

    Attributes
    ----------
    names : tuple of str
        One name for each pose.
    matrix_mm : ndarray, shape (n, 4, 4)
        The maps from the coil's frame to the head's, in mm; NaN for a pose that was not tracked.
    didt_a_per_us : ndarray, shape (n,)
        The rate of change of the coil's current at each pose, in A/µs.
    """

    names: tuple[str, ...]
    matrix_mm: Floats
    didt_a_per_us: Floats

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        shown = [
            "{!r} at ({:.1f}, {:.1f}, {:.1f}) mm".format(name, *matrix[:3, 3])
            for name, matrix in zip(self.names[:_MOST_SHOWN], self.matrix_mm, strict=False)
        ]
        if len(self) > _MOST_SHOWN:
            shown.append(f"and {len(self) - _MOST_SHOWN:,} more")
        return f"<Poses {', '.join(shown)}>"


def poses_file(poses: PosesLike) -> Path:
    """Return the file, on disk or in memory, that a poses argument stands for."""
    if is_path(poses) or is_frame(poses):
        return table_file(poses, "poses")
    if isinstance(poses, Poses):
        names = list(poses.names)
        matrices = _checked_matrices(poses.matrix_mm)
        didt = A_PER_US * poses.didt_a_per_us
    else:
        matrices = _checked_matrices(number_array(poses, "poses"))
        names = [f"pose{number}" for number in range(1, len(matrices) + 1)]
        didt = np.full(len(matrices), A_PER_US)
    return memory_file("poses", ".csv", poses_csv(names, from_mm(matrices), didt))


def _checked_matrices(given: Floats) -> Floats:
    if given.ndim not in (2, 3) or given.shape[-2:] != (4, 4) or not given.size:
        raise InputError(
            f"poses: the array's shape is {given.shape}. Give (4, 4) or (n, 4, 4) in mm; "
            "`Subject.place` makes poses from positions."
        )
    matrices = given.reshape(-1, 4, 4)
    untracked = np.isnan(matrices[:, :3]).all(axis=(1, 2))
    finite = np.isfinite(matrices).all(axis=(1, 2))
    affine = np.isclose(matrices[:, 3], [0, 0, 0, 1]).all(axis=1)
    wrong = np.flatnonzero(~untracked & ~(finite & affine))
    if len(wrong):
        raise InputError(
            f"poses, matrix {wrong[0] + 1}: it must be finite, with the last row 0, 0, 0, 1. If "
            "the position stands in that row, transpose the matrix."
        )
    return matrices


def placements_file(given: Any, columns: dict[str, Any]) -> Path:
    """Return the file that the arguments of `Subject.place` stand for: sites, or whole poses.

    `columns` holds its keywords by name, with None for those that were left out.
    """
    if _names_sites(given):
        if columns["angle_deg"] is None and columns["midline_deg"] is None:
            columns = columns | {"angle_deg": 0}
        return _sites_file(given, columns)
    keywords = [name for name, value in columns.items() if value is not None]
    if keywords:
        raise InputError(f"{keywords[0]} applies to sites, and these are whole poses. Remove it.")
    return poses_file(given)


def _names_sites(given: Any) -> bool:
    """Tell whether an argument holds electrodes' names or positions, and not whole poses."""
    if isinstance(given, str):
        return not Path(given).suffix and not Path(given).is_file()
    if is_path(given) or is_frame(given) or isinstance(given, Poses):
        return False
    return _are_names(given) or number_array(given, "sites").shape[-1:] == (3,)


def _sites_file(sites: Any, columns: dict[str, Any]) -> Path:
    """Write sites as a poses table in memory, with one value or one for each pose in `columns`."""
    table: dict[str, Any]
    if isinstance(sites, str) or _are_names(sites):
        table = {ELECTRODE: np.atleast_1d(sites)}
    else:
        table = dict(zip(POSITION, number_array(sites, "sites").reshape(-1, 3).T, strict=True))
    for name, values in columns.items():
        if values is not None:
            table[name] = number_array(values, name).ravel()
    lengths = {name: len(values) for name, values in table.items() if len(values) != 1}
    if len(set(lengths.values())) > 1:
        counts = ", ".join(f"{count} of {name}" for name, count in lengths.items())
        raise InputError(f"there are {counts}. Give one value, or one for each pose.")
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(table)
    writer.writerows(zip(*np.broadcast_arrays(*table.values()), strict=True))
    return memory_file("sites", ".csv", text.getvalue().encode())


def _are_names(given: Any) -> bool:
    is_list = isinstance(given, list | tuple) or getattr(given, "ndim", None) == 1
    return is_list and len(given) > 0 and all(isinstance(name, str) for name in given)


@dataclass(frozen=True, eq=False)
class CheckedPoses:
    """Poses on a head, the gap between windings and scalp at each, and the warnings."""

    poses: PlacedPoses
    gaps: Floats  # NaN where a pose was not tracked
    notes: list[str]
    table: PoseTable  # the rows as they were read


def checked_poses(
    file: Path, finder: SiteFinder, coil: Windings | None, scalp: Scalp, image: Path | None = None
) -> CheckedPoses:
    """Read poses, put them on a scalp, and check that a coil can lie there.

    Without a coil, the gaps are those of the poses' origins. `image` is the T1 that was navigated
    on, if it is not the finder's.
    """
    table = read_poses(file, finder, image=image)
    poses = table.on(scalp)
    gaps, notes = pose_notes(poses, finder, coil, scalp)
    return CheckedPoses(poses, gaps, table.notes + notes, table)


def one_pose(pose: PosesLike, finder: SiteFinder, coil: Windings, scalp: Scalp) -> CheckedPoses:
    """Read and check an argument that must hold exactly one pose."""
    file = poses_file(pose)
    placed = checked_poses(file, finder, coil, scalp)
    if len(placed.gaps) != 1:
        raise InputError(f"{file}: it holds {len(placed.gaps)} poses. Give exactly one.")
    return placed


def pose_notes(
    poses: PlacedPoses, finder: SiteFinder, coil: Windings | None, scalp: Scalp
) -> tuple[Floats, list[str]]:
    """Check that a coil can lie at some poses. Return their gaps, and the warnings."""
    doubts = []
    if coil is None:
        gaps = np.full(len(poses.names), np.nan)
        tracked = are_tracked(poses.matrices)
        gaps[tracked] = scalp.distance(poses.matrices[tracked, :3, 3])
    else:
        gaps = scalp.clearances(coil, poses)
        doubts += coil_doubts(coil)
    if cap := finder.used_cap():
        doubts += cap_doubts(cap.electrodes, scalp, finder.cap)
    doubts += pose_doubts(poses, gaps, scalp)
    return gaps, judged(doubts)


def warp_for(poses: FileInput | None, warp: FileInput | None) -> FileInput | None:
    """Return a head's warp if these poses need it, so that no other result depends on it."""
    return warp if warp and poses and is_in_mni(poses.path) else None
