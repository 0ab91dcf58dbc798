"""Closed triangle surfaces: checked, turned outwards, and asked what they enclose."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from hpcfield.anatomy.surfaces.proximity import meeting_balls
from hpcfield.anatomy.triangles import with_own_vertices
from hpcfield.arrays import MM, Bools, Floats, Ints, blocks
from hpcfield.errors import InputError

_FLAT = 1e-9  # twice the area over the longest edge squared
_TILT = np.sqrt([2e-3, 3e-3])  # of rays against the z axis, to keep them off regular meshes' edges


@dataclass(frozen=True, eq=False)
class Surface:
    """Triangles that share their vertices."""

    vertices: Floats  # (n, 3), m
    faces: Ints  # (m, 3), zero-based rows of vertices

    @property
    def corners(self) -> Floats:
        """The corners of each triangle, (m, 3, 3)."""
        return self.vertices[self.faces]

    @property
    def volume(self) -> float:
        """The enclosed volume in m³, which is positive if the normals point outwards."""
        return float(np.linalg.det(self.corners - self.vertices[0]).sum() / 6)


def place(point: Floats) -> str:
    """Write a point in millimetres, for a message."""
    x, y, z = point / MM
    return f"({x:.1f}, {y:.1f}, {z:.1f}) mm"


def balls_round(corners: Floats) -> tuple[Floats, Floats]:
    """Centres and radii of balls that hold the triangles."""
    centres = corners.mean(axis=1)
    return centres, np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)


def closed_pieces(surface: Surface) -> tuple[list[Surface], int]:
    """The connected pieces with outward normals, and how many triangles had to be turned.

    Vertices at the same place are merged, as STL repeats them for every triangle.
    """
    if not np.isfinite(surface.vertices).all():
        raise InputError(
            "a vertex has a coordinate that is not a number. Export the surface again."
        )
    vertices, merged = np.unique(surface.vertices.astype(np.float64), axis=0, return_inverse=True)
    faces = merged.ravel()[surface.faces]
    faces = faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]  # collapsed to a line
    if not len(faces):
        raise InputError("the surface has no triangles. Check that it is the right file.")
    _check_areas(vertices[faces])
    labels, turn = _consistent_turns(vertices, faces)
    pieces = []
    turned = 0
    order = np.argsort(labels, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        own_vertices, own = with_own_vertices(vertices, faces[rows])
        inwards = Surface(own_vertices, np.where(turn[rows, None], own[:, ::-1], own)).volume < 0
        wrong = turn[rows] != inwards
        pieces.append(Surface(own_vertices, np.where(wrong[:, None], own[:, ::-1], own)))
        turned += int(wrong.sum())
    return pieces, turned


def encloses(surface: Surface, points: Floats) -> Bools:
    """Whether a ray from each point passes through the surface an odd number of times."""
    low = surface.vertices.min(axis=0)
    high = surface.vertices.max(axis=0)
    within = np.flatnonzero(((points >= low) & (points <= high)).all(axis=1))
    enclosed = np.zeros(len(points), np.bool_)
    if not len(within):
        return enclosed
    shear = np.array([[1, 0, 0], [0, 1, 0], [*_TILT, 1]])
    flatten = np.array([1, 1, 0])
    corners = (surface.vertices @ shear)[surface.faces]
    shadows = balls_round(corners * flatten)
    for part in blocks(len(within), 65536):
        starts = points[within[part]] @ shear
        ray, face = meeting_balls(starts * flatten, 0, *shadows).nonzero()
        x, y, z = (corners[face] - starts[ray, None]).T
        shares = x[[1, 2, 0]] * y[[2, 0, 1]] - y[[1, 2, 0]] * x[[2, 0, 1]]
        # A ray through an edge counts for the triangle on one side only.
        ties = y[[1, 2, 0]] - y[[2, 0, 1]]
        signs = np.sign(np.where(shares == 0, ties, shares)).sum(axis=0)
        hit = (np.abs(signs) == 3) & (signs * (shares * z).sum(axis=0) > 0)
        enclosed[within[part]] = np.bincount(ray[hit], minlength=len(starts)) & 1
    return enclosed


def _check_areas(corners: Floats) -> None:
    edges = corners - np.roll(corners, 1, axis=1)
    areas = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1)
    flat = np.flatnonzero(areas < _FLAT * (edges**2).sum(axis=2).max(axis=1))
    if len(flat):
        raise InputError(
            f"{len(flat)} triangles have no area, the first at "
            f"{place(corners[flat[0]].mean(axis=0))}. Remove the degenerate faces in a mesh editor."
        )


def _consistent_turns(vertices: Floats, faces: Ints) -> tuple[Ints, Bools]:
    """Each face's piece, and the faces to turn so that all of a piece are wound alike."""
    tails = faces.ravel()
    heads = np.roll(faces, -1, axis=1).ravel()
    keys = np.minimum(tails, heads).astype(np.int64) * len(vertices) + np.maximum(tails, heads)
    _, firsts, counts = np.unique(keys, return_index=True, return_counts=True)
    for wrong, cause, remedy in (
        (counts == 1, "is open: {} edges have one triangle only", "Fill the holes"),
        (counts > 2, "branches: {} edges have over two triangles", "Remove the doubled faces"),
    ):
        if wrong.any():
            edge = firsts[wrong][0]
            raise InputError(
                f"the surface {cause.format(wrong.sum())}, the first at "
                f"{place((vertices[tails[edge]] + vertices[heads[edge]]) / 2)}. {remedy} in a "
                "mesh editor."
            )
    # A graph of each face as it is (i) and turned (i + m), joined where two of them agree.
    one, other = np.argsort(keys).reshape(-1, 2).T
    m = len(faces)
    clash = tails[one] == tails[other]
    rows = np.concatenate([one // 3, one // 3 + m])
    columns = np.concatenate([other // 3 + m * clash, other // 3 + m * ~clash])
    graph = coo_array((np.ones(len(rows), np.bool_), (rows, columns)), (2 * m, 2 * m))
    kept, turned = connected_components(graph, directed=False)[1].reshape(2, m)
    if (kept == turned).any():
        raise InputError("the surface is one-sided, so it has no inside. Mesh it again.")
    return np.minimum(kept, turned), turned < kept
