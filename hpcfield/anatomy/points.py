"""Points in grey matter, at which fields are reported."""

import numpy as np
from scipy.spatial import KDTree

from hpcfield.anatomy import tetrahedra
from hpcfield.anatomy.distance import closest_points
from hpcfield.anatomy.head import Head
from hpcfield.anatomy.tissues import GREY_MATTER
from hpcfield.arrays import Floats, blocks
from hpcfield.errors import InputError

DEFAULT_POINTS = 200_000
_CANDIDATES = 12  # elements that are tried as the nearest to a point
_INWARDS = 0.1  # of the way to an element's centroid, which keeps a point off its faces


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


def into_grey_matter(head: Head, points: Floats) -> Floats:
    """Move the points that lie in another tissue to just inside the nearest grey matter.

    The field jumps at the borders of grey matter. So a vertex of a cortical surface that strays
    into CSF or white matter must not take the value there. Points outside the head stay.
    """
    stray = np.flatnonzero(~np.isin(head.tags_at(points), [0, GREY_MATTER]))
    grey = head.tets[head.tags == GREY_MATTER]
    if not len(stray) or not len(grey):
        return points
    centroids = np.zeros((len(grey), 3))
    for corner in grey.T:
        centroids += head.nodes[corner] / 4
    tree = KDTree(centroids, balanced_tree=False, compact_nodes=False)
    count = min(_CANDIDATES, len(grey))
    moved = points.copy()
    for part in blocks(len(stray), 8192):
        rows = stray[part]
        elements = tree.query(points[rows], count)[1].reshape(len(rows), count)
        faces = head.nodes[grey[elements][..., tetrahedra.FACES]].reshape(-1, 3, 3)
        feet = closest_points(faces, points[rows].repeat(4 * count, axis=0))
        feet = feet.reshape(len(rows), 4 * count, 3)
        best = np.linalg.norm(feet - points[rows, None], axis=2).argmin(axis=1)
        each = np.arange(len(rows))
        inner = centroids[elements[each, best // 4]]
        moved[rows] = (1 - _INWARDS) * feet[each, best] + _INWARDS * inner
    return moved
