"""A region against the head that it is to lie in."""

import numpy as np
from scipy.spatial import KDTree

from hpcfield.analysis.plausibility.doubts import Doubt
from hpcfield.anatomy.scalp import Scalp
from hpcfield.arrays import MM, Floats

_MOST_PROBES = 2000
_ABOVE_BRAIN = 6 * MM  # by which a point is nearer to the scalp than its nearest grey matter is
_MOST_ABOVE = 0.4  # of a region's points


def region_doubts(probes: Floats, grey_matter: Floats, scalp: Scalp, place: object) -> list[Doubt]:
    """Check that a sphere's centre, or most of a mask, lies in the brain and not above it.

    `probes` are that centre, or the centres of the mask's voxels.
    """
    probes = probes[:: 1 + len(probes) // _MOST_PROBES]
    if not len(probes):
        return []
    samples = grey_matter[:: 1 + len(grey_matter) // 100_000]
    nearest = samples[KDTree(samples, balanced_tree=False).query(probes)[1]]
    heights = scalp.distance(probes) - scalp.distance(nearest)
    share = np.mean(heights > _ABOVE_BRAIN)
    if share <= _MOST_ABOVE:
        return []
    if len(probes) == 1:
        cause = f"its centre lies {heights[0] / MM:.0f} mm above the brain"
    else:
        cause = f"{share:.0%} of it lies above the brain or outside the head"
    text = (
        f"{place}: {cause}, so only its edge reaches grey matter. Check its space: it may be in "
        "MNI space and taken for the subject's, or the other way round."
    )
    return [Doubt("region", text)]
