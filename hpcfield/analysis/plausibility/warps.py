"""A map from MNI space against the brain that it is to reach."""

import numpy as np

from hpcfield.analysis.plausibility.doubts import Doubt
from hpcfield.anatomy.head import Head
from hpcfield.anatomy.registration import MniMap, overlap
from hpcfield.anatomy.volumes import Volume

# Dice's coefficients of the template's brain and the head's. An affine fit reaches about 0.88.
_POOR_OVERLAP = 0.8
_FOREIGN_OVERLAP = 0.75
COLLAPSED_OVERLAP = 0.6
_CLEARLY_BETTER = 0.05
_RIGHT_WARP = "Give this head's MNI2Conform_nonl, whose voxels are those of MNI space."


def warp_doubts(mni: MniMap, head: Head | None, template: Volume, place: object) -> list[Doubt]:
    """Check that a warp keeps left and right, and leads from MNI space to this brain.

    Without tetrahedra, only the first can be checked.
    """
    if np.linalg.det(mni.affine[:3, :3]) < 0:
        cause = "it mirrors the head, so a target would lie in the other hemisphere."
        remedy = "Its positions must be RAS."
        return [Doubt("warp", f"{place}: {cause} {remedy} {_RIGHT_WARP}", impossible=True)]
    if head is None:
        return []
    forwards = overlap(head, template, MniMap(mni.affine))
    backwards = overlap(head, template, MniMap(np.linalg.inv(mni.affine)))
    if backwards > max(forwards + _CLEARLY_BETTER, COLLAPSED_OVERLAP):
        cause = (
            f"it leads from the head to MNI space, as Conform2MNI_nonl does: the brains overlap by "
            f"{forwards:.0%} through it, and by {backwards:.0%} through its inverse."
        )
        return [Doubt("warp", f"{place}: {cause} {_RIGHT_WARP}", impossible=True)]
    dice = max(forwards, overlap(head, template, mni))
    if dice < _FOREIGN_OVERLAP:
        cause = f"it carries the template's brain to this one with an overlap of only {dice:.0%}."
        return [Doubt("warp", f"{place}: {cause} It may be another person's. {_RIGHT_WARP}")]
    return []


def registration_doubts(dice: float) -> list[Doubt]:
    """Check how well the template's brain overlaps the head's, by a warp or by a fit."""
    if dice >= _POOR_OVERLAP:
        return []
    text = (
        f"the brain overlaps the MNI template by only {dice:.0%}. Look at the registration in the "
        "report, and give a warp and landmarks."
    )
    if dice < COLLAPSED_OVERLAP:
        text += " Until then, this participant stays out of the group."
    return [Doubt("warp", text)]
