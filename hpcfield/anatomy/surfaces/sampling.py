"""Points at which to ask for fields on surfaces: to either side of one, or between two."""

from typing import Literal

import numpy as np

from hpcfield.anatomy import tetrahedra
from hpcfield.anatomy.head import Head
from hpcfield.anatomy.scalp import Scalp
from hpcfield.anatomy.surfaces.closed import Surface
from hpcfield.arrays import Floats, unit
from hpcfield.errors import InputError, suggest

HAIR = 1e-6  # m: far below any facet's size, and far above the rounding of a points file


def tissue_surface(head: Head, tags: list[int]) -> Surface:
    """The boundary of these tissues together, with normals that leave them."""
    chosen = np.isin(head.tags, tags)
    if not chosen.any():
        raise InputError(
            f"no element has a tag in {tags}. Choose from: {np.unique(head.tags).tolist()}."
        )
    tets = np.ascontiguousarray(head.tets[chosen])
    owner, side = np.nonzero(tetrahedra.neighbours(tets, len(head.nodes)) == tetrahedra.OUTSIDE)
    used, faces = np.unique(tets[owner[:, None], tetrahedra.FACES[side]], return_inverse=True)
    return Surface(head.nodes[used], faces.reshape(-1, 3).astype(np.int32))


def beside(surface: Surface, side: Literal["inside", "outside"]) -> Floats:
    """A point a hair from each triangle's centre, where the field has its limit on that side."""
    signs = {"inside": -1, "outside": 1}
    if side not in signs:
        raise InputError(f"a surface has no side '{side}'. {suggest(side, signs)}")
    a, b, c = surface.corners.transpose(1, 0, 2)
    return (a + b + c) / 3 + signs[side] * HAIR * unit(np.cross(b - a, c - a))


def mid_surface(inner: Surface, outer: Surface) -> Surface:
    """The inner surface with each vertex moved halfway to the outer one.

    Surfaces with the same triangles, such as FreeSurfer's white and pial ones, pair their vertices
    by number. Otherwise each goes towards the closest point.
    """
    paired = len(outer.vertices) < 3 * len(outer.faces) and np.array_equal(inner.faces, outer.faces)
    # STL repeats every vertex, so all files with as many triangles number them alike.
    ends = outer.vertices if paired else Scalp(outer.vertices, outer.faces).project(inner.vertices)
    return Surface((inner.vertices + ends) / 2, inner.faces)
