"""The poses that a basis is trained for."""

from dataclasses import dataclass

import numpy as np

from hpcfield.anatomy.scalp import Scalp
from hpcfield.arrays import MM, Bools, Floats

_REACH = 130 * MM  # from the top of an adult head to the ear canals
_NORMAL_SPAN = 8 * MM


@dataclass(frozen=True)
class ValidRegion:
    """Coils over the upper scalp, near it and roughly flat on it. The head's z axis points up."""

    lowest: float  # m: the least z of the scalp under the coil's centre
    least_gap: float = 2 * MM  # between windings and scalp
    greatest_gap: float = 40 * MM
    greatest_tilt: float = np.radians(35)

    @classmethod
    def of(cls, scalp: Scalp) -> "ValidRegion":
        """Return the usual region of a scalp, which reaches down to the ears."""
        return cls(float(scalp.vertices[:, 2].max() - _REACH))

    def holds(self, scalp: Scalp, matrices: Floats, gaps: Floats) -> Bools:
        """Which poses, whose windings are `gaps` from the scalp, lie in the region."""
        origins = matrices[:, :3, 3]
        outward = scalp.distance.gradient(origins, _NORMAL_SPAN)
        height = origins[:, 2] - scalp.distance(origins) * outward[:, 2]
        facing = -np.sum(outward * matrices[:, :3, 2], axis=1)
        near = (gaps >= self.least_gap) & (gaps <= self.greatest_gap)
        return near & (height >= self.lowest) & (facing >= np.cos(self.greatest_tilt))
