"""Poses on their way between navigators and this program."""

from collections.abc import Sequence
from typing import Any

from hpcfield.analysis.plausibility.doubts import untrusted
from hpcfield.api.common import PathLike, new_file
from hpcfield.coils.poses import Poses
from hpcfield.errors import InputError, warn_of
from hpcfield.formats.memory import head_file, image_file, table_file
from hpcfield.formats.poses import read_poses, write_poses
from hpcfield.formats.sites import SiteFinder
from hpcfield.model.anatomy import Anatomy
from hpcfield.model.heads import HeadInput
from hpcfield.model.poses import checked_poses, poses_file, warp_for
from hpcfield.options.inputs import FileInput
from hpcfield.options.trust import Trust


def convert_poses(
    file: Any,
    *,
    out: PathLike,
    head: Any = None,
    cap: Any = None,
    image: Any = None,
    trust: Sequence[str] = (),
    overwrite: bool = False,
) -> int:
    """Write poses as a table or as a navigator's file.

    Parameters
    ----------
    file : Poses, array, DataFrame or path
        Matrices in mm, shape (4, 4) or (n, 4, 4), which are taken at 1 A/µs; what `Subject.place`
        returned; a poses table; or a navigator's file.
    out : path
        The file to write. Its ending gives the format: .csv, .xml (Localite), .txt (Brainsight) or
        .mrk (ANT).
    head : str, path or nibabel image, optional
        The head. It is needed for poses that are given as sites on the scalp, or in MNI space.
    cap : path or DataFrame, optional
        Positions of electrodes and landmarks in mm; by default those of the head's SimNIBS folder.
        Electrodes that it lacks are measured on the scalp.
    image : path or nibabel image, optional
        The T1 that is navigated on. ANT's files and some of Brainsight's refer to it.
    trust : sequence of str
        The checks of plausibility whose warnings you accept: "tissues", "coil", "poses", "cap",
        "warp" or "region".
    overwrite : bool
        Whether a file that exists may be replaced.

    Returns
    -------
    int
        The number of poses.

    Raises
    ------
    InputError
        If a file or an argument is wrong.
    """
    path = new_file(out, overwrite)
    trusted = Trust.checked(trust=trust).trust
    source = poses_file(file)
    t1 = None if image is None else image_file(image, "image")
    cap_file = None if cap is None else FileInput.of(table_file(cap, "cap"))
    if head is None:
        table = read_poses(source, SiteFinder(cap_file.path if cap_file else None), image=t1)
        if table.values.ndim == 2:
            raise InputError(f"{source}: it gives positions on a scalp. Name the head too.")
        poses = Poses(table.names, table.places, table.values, table.didt)
        notes = table.notes
    else:
        described = HeadInput.of(head_file(head), {}, trust=trusted)
        warp = warp_for(FileInput.of(source), described.folder_file("warp"))
        anatomy = Anatomy(described, cap_file or described.folder_file("cap"), warp)
        placed = checked_poses(source, anatomy.site_finder(), None, anatomy.scalp, t1)
        poses = placed.poses
        notes = placed.notes + anatomy.warp_notes(warp)
    notes += write_poses(path, poses.names, poses.matrices, poses.didt, t1)
    warn_of(untrusted(notes, trusted))
    return len(poses.names)
