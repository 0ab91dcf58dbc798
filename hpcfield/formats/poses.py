"""Files of poses in every format, told apart by their endings."""

from pathlib import Path

import numpy as np

from hpcfield.arrays import A_PER_US, Floats
from hpcfield.coils.poses import made_rigid
from hpcfield.errors import InputError, located
from hpcfield.formats.files import read_text
from hpcfield.formats.navigators import ant, brainsight, localite, softaxic
from hpcfield.formats.navigators.recording import Recording
from hpcfield.formats.pose_table import PoseTable, poses_csv, read_pose_table
from hpcfield.formats.sites import SiteFinder
from hpcfield.formats.table import count_rows
from hpcfield.store.atomic import write_atomically


def _recording(path: Path, image: Path | None = None) -> Recording | None:
    suffix = path.suffix.lower()
    if suffix == ".xml":
        return localite.read_localite(path)
    if suffix == ".stmpx":
        return softaxic.read_softaxic(path)
    if suffix == ".mrk":
        return ant.read_ant(path, image)
    if suffix == ".txt" and "\tLoc. X\t" in read_text(path):
        return brainsight.read_brainsight(path)
    return None


def count_poses(path: Path) -> int:
    recording = _recording(path)
    return max(1, len(recording.names)) if recording else count_rows(path)


def read_poses(
    path: Path, finder: SiteFinder | None = None, *, image: Path | None = None
) -> PoseTable:
    """The poses of a table or a navigator's file. Untracked ones keep their row, as NaN."""
    if recording := _recording(path, image):
        matrices = made_rigid(np.array(recording.matrices).reshape(-1, 4, 4), recording.places)
        table = PoseTable(
            recording.names, recording.places, np.array(recording.didt), matrices, recording.notes
        )
    else:
        table = read_pose_table(path, finder or SiteFinder())
    lost = np.flatnonzero(np.isnan(table.values).any(axis=tuple(range(1, table.values.ndim))))
    if len(lost) == len(table.names):
        raise InputError(
            f"{path}: it holds no tracked pose. If the navigator wrote a file for each coil, give "
            "the other one."
        )
    if len(lost):
        table.notes.append(
            f"{table.places[lost[0]]}: this pose was not tracked (nor were {len(lost)} of "
            f"{len(table.names)}). They keep their rows, marked as such and without a field."
        )
    return table


def write_poses(
    path: Path, names: list[str], matrices: Floats, didt: Floats, image: Path | None = None
) -> list[str]:
    """Write matrices, (n, 4, 4) in m, and dI/dt in A/s; return notes on what the format lacks."""
    suffix, notes = path.suffix.lower(), []
    with located(path):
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
    if suffix != ".csv" and (didt != A_PER_US).any():
        notes.append(f"{path}: this format holds no dI/dt, so that was left out.")
    if suffix == ".mrk" and not image:
        notes.append(f"{path}: without the T1 as its image, the navigator cannot check the frame.")
    write_atomically(path, data)
    return notes
