"""The surfaces of a head's tissues, their areas and normals, and points beside and between them."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from scipy.sparse import csr_array, diags_array

from hpcfield.anatomy import tetrahedra
from hpcfield.anatomy.head import Head
from hpcfield.anatomy.scalp import Scalp
from hpcfield.anatomy.surfaces.closed import Surface
from hpcfield.anatomy.triangles import area_vectors, with_own_vertices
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
    return Surface(*with_own_vertices(head.nodes, tets[owner[:, None], tetrahedra.FACES[side]]))


def interface(head: Head, inner: int, outer: int) -> Surface:
    """Return the faces between two tissues, with normals that point from `inner` to `outer`."""
    on_inner = np.zeros(len(head.nodes), np.bool_)
    on_inner[head.tets[head.tags == inner]] = True
    on_outer = np.zeros(len(head.nodes), np.bool_)
    on_outer[head.tets[head.tags == outer]] = True
    touching = np.flatnonzero((on_inner & on_outer)[head.tets].sum(axis=1) >= 3)
    tets = np.ascontiguousarray(head.tets[touching])
    tags = head.tags[touching]
    across = tetrahedra.neighbours(tets, len(head.nodes))
    owner, side = np.nonzero((tags == inner)[:, None] & (across >= 0) & (tags[across] == outer))
    return Surface(*with_own_vertices(head.nodes, tets[owner[:, None], tetrahedra.FACES[side]]))


def joined(surfaces: Sequence[Surface]) -> Surface:
    """Return several surfaces as one, with their vertices in the given order."""
    starts = np.cumsum([0, *(len(surface.vertices) for surface in surfaces[:-1])])
    faces = [surface.faces + start for surface, start in zip(surfaces, starts, strict=True)]
    vertices = np.vstack([surface.vertices for surface in surfaces])
    return Surface(vertices, np.vstack(faces).astype(np.int32))


def vertex_areas(surface: Surface) -> Floats:
    """Return each vertex's area, which is a third of that of its triangles."""
    return _summed_at_vertices(surface, np.linalg.norm(area_vectors(surface.corners), axis=1)) / 3


def vertex_normals(surface: Surface) -> Floats:
    """Return the unit normal at each vertex, as the mean of its triangles' by area."""
    sums = [_summed_at_vertices(surface, part) for part in area_vectors(surface.corners).T]
    return unit(np.column_stack(sums) + 1e-30)


def smoothed(surface: Surface, values: Floats, rounds: int) -> Floats:
    """Replace each vertex's value by the mean over its triangles' corners, several times."""
    rows = surface.faces.repeat(3, axis=1).ravel()
    columns = np.tile(surface.faces, 3).ravel()
    count = len(surface.vertices)
    neighbours = csr_array((np.ones(len(rows)), (rows, columns)), shape=(count, count))
    averaging = diags_array(1 / neighbours.sum(axis=1).clip(1)) @ neighbours
    for _ in range(rounds):
        values = averaging @ values
    return values


def _summed_at_vertices(surface: Surface, by_face: Floats) -> Floats:
    sums = np.bincount(surface.faces.ravel(), by_face.repeat(3), len(surface.vertices))
    return sums.astype(np.float64)


def beside(surface: Surface, side: Literal["inside", "outside"]) -> Floats:
    """A point a hair from each triangle's centre, where the field has its limit on that side."""
    signs = {"inside": -1, "outside": 1}
    if side not in signs:
        raise InputError(f"a surface has no side '{side}'. {suggest(side, signs)}")
    corners = surface.corners
    return corners.mean(axis=1) + signs[side] * HAIR * unit(area_vectors(corners))


def mid_surface(inner: Surface, outer: Surface) -> Surface:
    """The inner surface with each vertex moved halfway to the outer one.

    Surfaces with the same triangles, such as FreeSurfer's white and pial ones, pair their vertices
    by number. Otherwise each goes towards the closest point.
    """
    paired = len(outer.vertices) < 3 * len(outer.faces) and np.array_equal(inner.faces, outer.faces)
    # STL repeats every vertex, so all files with as many triangles number them alike.
    ends = outer.vertices if paired else Scalp(outer.vertices, outer.faces).project(inner.vertices)
    return Surface((inner.vertices + ends) / 2, inner.faces)
