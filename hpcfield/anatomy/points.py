"""The points at which fields are reported when the user names none."""

import numpy as np

from hpcfield.anatomy.head import Head
from hpcfield.anatomy.tissues import GREY_MATTER
from hpcfield.arrays import Floats
from hpcfield.errors import InputError

DEFAULT_POINTS = 200_000


def grey_matter_points(head: Head, count: int = DEFAULT_POINTS) -> Floats:
    """Points that each stand for the same volume of grey matter, neighbours close in order."""
    grey = np.flatnonzero(head.tags == GREY_MATTER)
    if not len(grey):
        raise InputError(
            f"no element has tag {GREY_MATTER} (grey matter), where fields are reported by "
            "default. Name the points yourself with --points, or `points` in the study file."
        )
    filled = np.cumsum(head.volumes(grey))
    holders = grey[np.searchsorted(filled, (np.arange(count) + 0.5) / count * filled[-1])]
    cuts = np.sort(np.random.default_rng(0).random((count, 3)), axis=1)
    # Keep off the faces, so that a point still lies in its element after rounding.
    weights = 0.05 + 0.8 * np.diff(cuts, axis=1, prepend=0, append=1)
    return np.einsum("nc,ncx->nx", weights, head.nodes[head.tets[holders]])
