"""A file of poses on one head, checked."""

from hpcfield.anatomy.scalp import Scalp
from hpcfield.arrays import MM, Floats
from hpcfield.batch.inputs import FileInput
from hpcfield.coils.coil import Coil
from hpcfield.coils.poses import Poses
from hpcfield.formats.poses import read_poses
from hpcfield.formats.sites import SiteFinder

_FAR = 25 * MM


def checked_poses(
    file: FileInput, finder: SiteFinder, coil: Coil, scalp: Scalp
) -> tuple[Poses, Floats, list[str]]:
    """The poses, their gaps between windings and scalp, and warnings."""
    table = read_poses(file.path, finder)
    poses = table.on(scalp)
    gaps, notes = scalp.clearances(coil, poses), list(table.notes)
    if (far := gaps > _FAR).any():
        notes.append(
            f"{poses.places[far.argmax()]}: the coil is {gaps[far.argmax()] / MM:.0f} mm from the "
            f"scalp (over {_FAR / MM:g} mm at {far.sum()} of {len(far)} poses). Check that the "
            "poses are in this head's frame: the same T1, and RAS."
        )
    return poses, gaps, notes
