"""Samples of a region in which each element counts by its share inside.

An element is cut into eighths. Each eighth gives one sample, at the centre of those of its own
eighths that lie in the region.
"""

import numpy as np

from hpcfield.anatomy.head import Head
from hpcfield.anatomy.locating import locate
from hpcfield.anatomy.regions import Region
from hpcfield.anatomy.tetrahedra import EDGES, GAUSS_POINTS, OUTSIDE, touching, used_nodes
from hpcfield.anatomy.tissues import GREY_MATTER
from hpcfield.arrays import Floats, Ints

# By corner, and then by the midpoints of EDGES. The last four fill the octahedron in the middle.
_EIGHTHS = np.array([
    [0, 4, 5, 6], [4, 1, 7, 8], [5, 7, 2, 9], [6, 8, 9, 3],
    [4, 5, 6, 8], [4, 5, 7, 8], [5, 6, 8, 9], [5, 7, 8, 9],
])  # fmt: skip
_CORNERS_OF_EIGHTHS = np.vstack([np.eye(4), np.eye(4)[EDGES].mean(axis=1)])[_EIGHTHS]
_PROBES = _CORNERS_OF_EIGHTHS.mean(axis=1) @ _CORNERS_OF_EIGHTHS  # (eighth, probe, corner)
_FEWEST_CUT = 1000  # elements; fewer are first cut into more
_MOST_CUT = 16_000  # elements; with more, the errors of single elements average out


def samples_by_share(region: Region, head: Head, inside: Floats) -> tuple[Floats, Floats] | None:
    """Return points of a region's grey matter, (n, 3), and their weights, which sum to one.

    `inside` are the centroids that `select_elements` chose. The result is None for a region so
    small that it holds no sample.
    """
    grey = head.tets.compress(head.tags == GREY_MATTER, axis=0)
    corners = head.nodes[_touched(region, head.nodes, grey, inside)]
    while 0 < len(corners) < _FEWEST_CUT:
        corners = (_CORNERS_OF_EIGHTHS.reshape(-1, 4) @ corners).reshape(-1, 4, 3)
    if len(corners) <= _MOST_CUT:
        probes = (_PROBES.reshape(-1, 4) @ corners).reshape(len(corners), *_PROBES.shape[:2], 3)
    else:
        turns = GAUSS_POINTS[np.arange(len(corners)) % len(GAUSS_POINTS)]
        probes = (turns[:, None] @ corners)[:, None]
    volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    weights = region.weights(probes.reshape(-1, 3)).reshape(probes.shape[:3])
    weights = weights * volumes[:, None, None]
    totals = weights.sum(axis=2)
    counted = totals > 0
    if not counted.any():
        return None
    moments = np.einsum("sp,spx->sx", weights[counted], probes[counted])
    return moments / totals[counted, None], totals[counted] / totals.sum()


def _touched(region: Region, nodes: Floats, tets: Ints, inside: Floats) -> Ints:
    """Return the tetrahedra with a corner in the region, or at an element that it has chosen."""
    used = used_nodes(tets, len(nodes))
    marked = np.zeros(len(nodes), np.bool_)
    marked[used] = region.weights(nodes[used]) > 0
    holders = locate(nodes, tets, inside)
    marked[tets[holders[holders != OUTSIDE]]] = True
    return tets[touching(tets, marked)]
