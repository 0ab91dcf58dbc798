"""Files of poses in every format, told apart by their endings and their content."""

from pathlib import Path

import numpy as np

from hpcfield.arrays import A_PER_US, MM, Floats
from hpcfield.coils.poses import made_rigid
from hpcfield.errors import InputError, errors_at
from hpcfield.formats.navigators import ant, brainsight, localite, simnibs, softaxic
from hpcfield.formats.navigators.frames import CORNER_FRAME, brainsight_to_head, needs_image
from hpcfield.formats.navigators.recording import MNI_FRAME, Recording
from hpcfield.formats.pose_table import (
    DEFAULT_DISTANCE,
    MATRIX,
    PoseTable,
    has_pose_header,
    pose_table_in,
    poses_csv,
)
from hpcfield.formats.position_list import position_list
from hpcfield.formats.rows import Sheet, read_candidates
from hpcfield.formats.sites import SiteFinder
from hpcfield.formats.table import count_rows, has_header
from hpcfield.store.atomic import write_atomically

_OWN_ENDINGS = (".xml", ".stmpx", ".mrk", ".mat")  # any other file is told by its content
_DEEPEST_COIL = 3 * MM  # A planned target further below the scalp is a point of the brain.
_FARTHEST_COIL = 20 * MM  # from the scalp, for most poses of a file whose frame is right


def count_poses(path: Path) -> int:
    """Return about how many poses a file holds. That needs no head."""
    if path.suffix.lower() == ".mat":
        return max(1, simnibs.count_session(path))
    recording = _by_ending(path, SiteFinder(), None) or _by_content(read_candidates(path))
    return max(1, len(recording.names)) if recording else count_rows(path)


def is_in_mni(path: Path) -> bool:
    """Tell whether a file's poses are in MNI space, which only Localite's can be."""
    return path.suffix.lower() == ".xml" and localite.read_localite(path).frame == MNI_FRAME


def needs_head(path: Path) -> bool:
    """Tell whether a file gives sites on the scalp, or poses in MNI space."""
    if path.suffix.lower() in _OWN_ENDINGS:
        return is_in_mni(path)
    candidates = read_candidates(path)
    return has_pose_header(candidates) and not has_header(candidates, MATRIX[:1])


def frame_of(path: Path) -> str:
    """Say in words in which frame a file's poses are taken to be."""
    if is_in_mni(path):
        return "MNI space, from which they are carried to the head"
    is_text = path.suffix.lower() not in _OWN_ENDINGS
    recording = _by_content(read_candidates(path)) if is_text else None
    if recording and recording.frame:
        return f"Brainsight's coordinate system {recording.frame}, brought to that of the head"
    return "that of the head, which is the RAS of its T1"


def read_poses(
    path: Path, finder: SiteFinder | None = None, *, image: Path | None = None
) -> PoseTable:
    """Read the poses of a table or a navigator's file. Untracked ones keep their row, as NaN.

    `image` is the T1 that was navigated on. If `finder` has the scalp, planned targets that lie
    in the brain are left out of a file that also has samples.
    """
    finder = finder or SiteFinder()
    notes: list[str] = []
    candidates = []
    recording = _by_ending(path, finder, image)
    if recording is None:
        candidates = read_candidates(path, notes)
        recording = _by_content(candidates)
    if recording is None:
        table = pose_table_in(path, candidates, finder)
    else:
        table = _in_head(recording, finder, image)
    table.notes.extend(notes)
    if cap := finder.used_cap():
        table.notes.extend(cap.notes)
    lost = np.flatnonzero(~table.tracked)
    if len(lost):
        table.notes.append(
            f"{table.places[lost[0]]}: this pose was not tracked ({len(lost)} of "
            f"{len(table.names)} in all). Such poses keep their rows, marked and without a field."
        )
    if len(lost) == len(table.names):
        raise _no_tracked_pose(path)
    return table


def _no_tracked_pose(path: Path) -> InputError:
    return InputError(
        f"{path}: it holds no tracked pose. If the navigator wrote a file for each coil, give "
        "the other one."
    )


def _by_ending(path: Path, finder: SiteFinder, image: Path | None) -> Recording | None:
    suffix = path.suffix.lower()
    if suffix == ".xml":
        return localite.read_localite(path)
    if suffix == ".stmpx":
        return softaxic.read_softaxic(path)
    if suffix == ".mrk":
        return ant.read_ant(path, image)
    if suffix == ".mat":
        return simnibs.read_session(path, finder)
    return None


def _by_content(candidates: list[Sheet]) -> Recording | None:
    if has_pose_header(candidates):
        return None
    if export := brainsight.find_export(candidates):
        return brainsight.poses_of(export)
    if listed := position_list(candidates):
        return simnibs.coil_positions(listed)
    return None


def _in_head(recording: Recording, finder: SiteFinder, image: Path | None) -> PoseTable:
    """Check a navigator's poses, and bring them from their own frame to the head's."""
    path = recording.path
    matrices = np.array(recording.matrices).reshape(-1, 4, 4)
    if np.isnan(matrices).all():
        raise _no_tracked_pose(path)
    if recording.frame not in (None, MNI_FRAME):
        frame = str(recording.frame)
        if image is None and needs_image(frame):
            image = finder.t1
        matrices = brainsight_to_head(path, frame, image, recording.notes) @ matrices
    table = PoseTable(
        recording.names,
        recording.places,
        np.array(recording.didt),
        made_rigid(matrices, recording.places),
        recording.notes,
        np.array(recording.planned),
        recording.logs,
    )
    if recording.frame == MNI_FRAME:
        _carry_from_mni(path, table, finder)
    if finder.scalp and any(recording.planned):
        table = _without_brain_targets(table, finder)
    if finder.scalp and recording.frame == CORNER_FRAME:
        _check_corner_frame(path, table, finder)
    return table


def _carry_from_mni(path: Path, table: PoseTable, finder: SiteFinder) -> None:
    """Replace each pose with one that lies flat on the scalp, where MNI space maps its origin."""
    if finder.mni is None:
        raise InputError(f"{path}: its poses are in MNI space. Name the head to carry them to.")
    mni = finder.mni()
    rows = np.flatnonzero(table.tracked)
    places = [table.places[row] for row in rows]
    table.values[rows] = finder.poses_from_mni(table.values[rows], DEFAULT_DISTANCE, places)
    method = "an affine fit" if mni.warp is None else "its warp"
    table.notes.append(
        f"{path}: the poses are in MNI space. They were carried to the head by {method} and laid "
        f"flat {DEFAULT_DISTANCE / MM:g} mm above its scalp, so their own tilt and distance are "
        "lost. For the poses as they were, export them in the space of the subject's T1."
    )


def _heights(table: PoseTable, finder: SiteFinder) -> Floats:
    """Return how far each origin is above the scalp; NaN if it is untracked."""
    heights = np.full(len(table.names), np.nan)
    scalp = finder.head_scalp(table.places[0])
    heights[table.tracked] = scalp.distance(table.values[table.tracked, :3, 3])
    return heights


def _without_brain_targets(table: PoseTable, finder: SiteFinder) -> PoseTable:
    heights = _heights(table, finder)
    in_brain = table.is_planned & (heights < -_DEEPEST_COIL)
    if not in_brain.any():
        return table
    first = in_brain.argmax()
    cause = (
        f"{table.places[first]}: this planned target is {-heights[first] / MM:.0f} mm below the "
        f"scalp, so it is no pose of the coil ({in_brain.sum()} in all)."
    )
    if not (table.tracked & ~table.is_planned).any():
        table.notes.append(f"{cause} Export the samples, or move the targets to the scalp.")
        return table
    table.notes.append(f"{cause} Such targets are left out, and the samples are used.")
    return table.only(np.flatnonzero(~in_brain))


def _check_corner_frame(path: Path, table: PoseTable, finder: SiteFinder) -> None:
    """The origin of this frame rests on its description alone, so the scalp must confirm it."""
    typical = np.nanmedian(np.abs(_heights(table, finder)))
    if typical > _FARTHEST_COIL:
        raise InputError(
            f"{path}: taken from the coordinate system Brainsight, its poses lie about "
            f"{typical / MM:.0f} mm from the scalp. Give the T1 that was navigated on, with its "
            "field of view unchanged; or export in NIfTI:Aligned or NIfTI:Q."
        )


def write_poses(
    path: Path, names: list[str], matrices: Floats, didt: Floats, image: Path | None = None
) -> list[str]:
    """Write matrices, (n, 4, 4) in m, and dI/dt in A/s; return warnings of what is lost."""
    suffix = path.suffix.lower()
    notes = []
    with errors_at(path):
        if suffix == ".csv":
            data = poses_csv(names, matrices, didt)
        elif suffix == ".xml":
            data = localite.localite_file(names, matrices)
        elif suffix == ".txt":
            data = brainsight.brainsight_file(names, matrices)
        elif suffix == ".mrk":
            data = ant.ant_file(names, matrices, image)
        else:
            raise InputError(
                "end the name in .csv, .xml (Localite), .txt (Brainsight) or .mrk (ANT)."
            )
    hashed = [name for name in names if name.lstrip().startswith("#")]
    if suffix == ".txt" and hashed:
        notes.append(
            f"{path}: a row must not start with '#' in this format, so '{hashed[0]}' is written "
            f"as '{brainsight.written_name(hashed[0])}' ({len(hashed)} names in all)."
        )
    if suffix != ".csv" and (didt != A_PER_US).any():
        notes.append(f"{path}: this format holds no dI/dt, so that was left out.")
    if suffix == ".mrk" and not image:
        notes.append(f"{path}: without the T1 as its image, the navigator cannot check the frame.")
    write_atomically(path, data)
    return notes
