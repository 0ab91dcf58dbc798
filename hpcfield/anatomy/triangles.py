"""Geometry that all kinds of triangle surface share."""

import numpy as np

from hpcfield.arrays import Floats, Ints


def area_vectors(corners: Floats) -> Floats:
    """Return the normal times the area of each triangle, whose corners are (n, 3, 3)."""
    a, b, c = corners.transpose(1, 0, 2)
    return np.cross(b - a, c - a) / 2


def with_own_vertices(nodes: Floats, faces: Ints) -> tuple[Floats, Ints]:
    """Return only the nodes that some triangles use, and the triangles as rows of those."""
    used, renumbered = np.unique(faces, return_inverse=True)
    return nodes[used], renumbered.reshape(-1, 3).astype(np.int32)
