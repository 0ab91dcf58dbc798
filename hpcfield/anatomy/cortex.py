"""The direction across the cortex."""

import numpy as np
from scipy.spatial import KDTree

from hpcfield.anatomy import tetrahedra
from hpcfield.anatomy.head import Head
from hpcfield.anatomy.tissues import GREY_MATTER, WHITE_MATTER
from hpcfield.arrays import MM, Floats, blocks

_FACES = 8


def cortical_normals(head: Head, points: Floats) -> Floats:
    """Unit vectors from the pial side towards white matter; NaN in a head without grey matter.

    They average the nearest faces of grey matter's boundary, by area and nearness.
    """
    grey = head.tets[head.tags == GREY_MATTER]
    if not len(grey):
        return np.full(points.shape, np.nan)
    near = np.zeros(len(head.nodes), np.bool_)
    near[grey] = True
    white = head.tets[head.tags == WHITE_MATTER]
    brain = np.concatenate([grey, white[near[white].sum(axis=1) >= 3]])
    across = tetrahedra.neighbours(brain, len(head.nodes))[: len(grey)]
    owner, side = np.nonzero((across == tetrahedra.OUTSIDE) | (across >= len(grey)))
    a, b, c = head.nodes[grey[owner[:, None], tetrahedra.FACES[side]]].transpose(1, 0, 2)
    inward = np.cross(b - a, c - a) * np.where(across[owner, side] >= 0, 1, -1)[:, None]
    tree = KDTree((a + b + c) / 3, balanced_tree=False, compact_nodes=False)
    normals = np.empty_like(points)
    for rows in blocks(len(points), 65536):
        distances, faces = tree.query(points[rows], min(_FACES, len(inward)))
        normals[rows] = np.einsum("pf,pfx->px", 1 / (distances + MM / 2) ** 2, inward[faces])
    return normals / np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-30)


def field_quantities(field: Floats, normals: Floats | None) -> dict[str, Floats]:
    """The vector and its magnitude; with normals, the parts along them and across them."""
    found = {"vector": field, "magnitude": np.linalg.norm(field, axis=1)}
    if normals is not None:
        found["normal"] = np.sum(field * normals, axis=1)
        found["tangential"] = np.linalg.norm(field - found["normal"][:, None] * normals, axis=1)
    return found
