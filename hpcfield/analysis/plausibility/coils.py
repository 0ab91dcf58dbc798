"""A coil's strength, and its poses on a head.

That a sampled field is a vector potential is checked while it is read, by `coils.grid_physics`.
"""

import numpy as np

from hpcfield.analysis.plausibility.doubts import Doubt
from hpcfield.anatomy.scalp import Scalp
from hpcfield.arrays import MM, Floats, unit
from hpcfield.coils.coil import Coil
from hpcfield.coils.poses import Poses, are_tracked
from hpcfield.coils.reference_sphere import rough_peak

_PEAKS = (0.1, 10.0)  # V/m at 1 A/µs; commercial coils give about 1 to 2
_FAR = 25 * MM  # between windings and scalp
_DEEP = 10 * MM  # of windings inside the head
_STEEPEST_DEG = 50  # between a coil's axis and the scalp's normal
_SMOOTHING = 10 * MM  # of that normal


def coil_doubts(coil: Coil, place: object = None) -> list[Doubt]:
    """Check that a coil is about as strong as real ones, which a wrong unit prevents."""
    peak = rough_peak(coil)
    if _PEAKS[0] < peak < _PEAKS[1]:
        return []
    text = f"it makes about {peak:.1g} V/m at 1 A/µs, and most coils 1 to 2. Check its units."
    return [Doubt("coil", f"{place or coil.name}: {text}")]


def pose_doubts(poses: Poses, gaps: Floats, scalp: Scalp) -> list[Doubt]:
    """Check that poses face the head, and lie near it. `gaps` are NaN for untracked poses."""
    tracked = np.flatnonzero(are_tracked(poses.matrices))
    origins = poses.matrices[tracked, :3, 3]
    inwards = -unit(scalp.distance.gradient(origins, _SMOOTHING))
    cosines = np.sum(poses.matrices[tracked, :3, 2] * inwards, axis=1)
    tilts = np.full(len(poses.names), np.nan)
    tilts[tracked] = np.degrees(np.arccos(cosines.clip(-1, 1)))
    count = len(poses.names)
    texts = []
    if len(far := np.flatnonzero(gaps > _FAR)):
        texts.append(
            f"{poses.places[far[0]]}: the coil is {gaps[far[0]] / MM:.0f} mm from the scalp (over "
            f"{_FAR / MM:g} mm at {len(far)} of {count} poses). Check that the poses are in "
            "this head's frame: the same T1, and RAS."
        )
    if len(deep := np.flatnonzero(gaps < -_DEEP)):
        texts.append(
            f"{poses.places[deep[0]]}: the coil is {-gaps[deep[0]] / MM:.0f} mm inside the head "
            f"(like {len(deep)} of {count} poses). Check that the poses are in this head's frame, "
            "and are those of the coil and not of its targets."
        )
    is_near = np.abs(gaps) <= _FAR
    if len(away := np.flatnonzero(is_near & (tilts > 90))):
        texts.append(
            f"{poses.places[away[0]]}: the coil faces away from the head (like {len(away)} of "
            f"{count} poses), so its windings lie nearer than they can. The z axis of a pose must "
            "point into the head: reverse its x and z axes, or leave the pose out."
        )
    if len(steep := np.flatnonzero(is_near & (tilts > _STEEPEST_DEG) & (tilts <= 90))):
        texts.append(
            f"{poses.places[steep[0]]}: the coil is tilted by {tilts[steep[0]]:.0f}° against the "
            f"scalp (over {_STEEPEST_DEG}° at {len(steep)} of {count} poses). Check the order of "
            "the axes, of which z points into the head, and that the poses are in its frame."
        )
    return [Doubt("poses", text) for text in texts]
