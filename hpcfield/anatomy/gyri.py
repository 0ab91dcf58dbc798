"""Crowns and sulci as a coil on the scalp sees them.

A point's depth in a sulcus is how much further it lies from the scalp than the cortex that is
nearest to that same spot of the scalp. It is zero on the crown of a gyrus.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from hpcfield.anatomy.cortex import Cortex
from hpcfield.anatomy.scalp import Scalp
from hpcfield.arrays import MM, Bools, Floats, Ints, unit
from hpcfield.errors import InputError

FURTHEST_SNAP = 30 * MM

_CROWN_DEPTH = 1.5 * MM  # a crown reaches down to this depth
_CROWN_COSINE = 0.7  # and its normal is within 45° of the direction to the scalp
_WALL_COSINE = 0.5  # the normal of a sulcal wall is at least 60° from that direction
_WALL_REACH = 10 * MM  # beyond the nearest vertex of a wall, within which normals are averaged
_ONE_SIDED = 0.25  # the target's mean normal along the axis, from which it lies on one wall
_FEW = 64


@dataclass(frozen=True, eq=False)
class Wall:
    """The sulcal wall that is nearest to a target."""

    direction: Floats  # (3,): along the scalp, across the sulcus and into the wall
    clarity: float  # 1 if the wall is flat, and 0 if its normals point all ways


def sulcal_depths(scalp: Scalp, cortex: Floats, points: Floats) -> Floats:
    """Return the depth in a sulcus of each point. `cortex` are samples of all grey matter."""
    feet = scalp.project(points)
    below_scalp = np.linalg.norm(points - feet, axis=1)
    low = (feet - below_scalp[:, None]).min(axis=0)
    high = (feet + below_scalp[:, None]).max(axis=0)
    near = cortex
    for axis in range(3):
        near = near.compress((near[:, axis] >= low[axis]) & (near[:, axis] <= high[axis]), axis=0)
    tree = KDTree(np.vstack([near, points]), balanced_tree=False)
    return below_scalp - tree.query(feet)[0]


def evenly_by_weight(points: Floats, weights: Floats) -> Floats:
    """Return a few of a region's points, which each stand for as much of it."""
    levels = (np.arange(_FEW) + 0.5) / _FEW * weights.sum()
    return points[np.searchsorted(np.cumsum(weights), levels)]


def nearest_cortex(cortex: Cortex, point: Floats) -> Floats:
    """Return the closest point of the mid-cortical surface."""
    distance = cortex.tree.query(point)[0]
    if distance > FURTHEST_SNAP:
        raise InputError(
            f"the centre is {distance / MM:.0f} mm from the cortex, and snapping moves it by at "
            f"most {FURTHEST_SNAP / MM:g} mm. Check its space, and that it is in millimetres."
        )
    near = _within(cortex, point, distance + 10 * MM)
    faces = cortex.surface.faces[near[cortex.surface.faces].any(axis=1)]
    return Scalp(cortex.vertices, faces).project(point[None])[0]


def nearest_crown(cortex: Cortex, scalp: Scalp, point: Floats) -> Floats:
    """Return the nearest crown of a gyrus, measured along the cortex from its closest point.

    So a point in the wall of a gyrus goes to the crown of that gyrus, and not across the sulcus.
    """
    start = nearest_cortex(cortex, point)
    rows = np.flatnonzero(_within(cortex, start, FURTHEST_SNAP + 10 * MM))
    vertices = cortex.vertices[rows]
    crown = _facing(cortex, scalp, rows) > _CROWN_COSINE
    if crown.any():
        crown[crown] = sulcal_depths(scalp, cortex.vertices, vertices[crown]) < _CROWN_DEPTH
    straight = np.linalg.norm(vertices - start, axis=1)
    crown &= straight < FURTHEST_SNAP
    if not crown.any():
        raise InputError(
            f"no crown of a gyrus faces the scalp within {FURTHEST_SNAP / MM:g} mm of the centre. "
            "Snap to the cortex instead, or move the centre outwards."
        )
    if crown[straight.argmin()]:
        return start
    along = dijkstra(_edges(cortex, rows), directed=False, indices=straight.argmin())
    ways = along if np.isfinite(along[crown]).any() else straight
    return vertices[crown][ways[crown].argmin()]


def nearest_wall(cortex: Cortex, scalp: Scalp, centre: Floats, forwards: Floats) -> Wall | None:
    """Find the direction across the sulcus that is nearest to a target's centre, if there is one.

    Its axis is the leading eigenvector of Σ area·n·nᵀ over the wall, in the plane of the scalp.
    It points into the wall that the centre lies on, or `forwards` if the centre is on neither.
    """
    rows = np.flatnonzero(_within(cortex, centre, FURTHEST_SNAP))
    if not len(rows):
        return None
    distances = np.linalg.norm(cortex.vertices[rows] - centre, axis=1)
    on_wall = np.abs(_facing(cortex, scalp, rows)) < _WALL_COSINE
    if not on_wall.any():
        return None
    wall = rows[on_wall & (distances < distances[on_wall].min() + _WALL_REACH)]
    up = scalp.normals(scalp.project(centre[None]))[0]
    level = cortex.normals[wall] - np.outer(cortex.normals[wall] @ up, up)
    spreads, axes = np.linalg.eigh(np.einsum("n,nx,ny->xy", cortex.areas[wall], level, level))
    axis = axes[:, -1]
    lean = cortex.normals[rows[distances.argmin()]] @ axis
    sense = lean if abs(lean) > _ONE_SIDED else forwards @ axis
    clarity = (spreads[-1] - spreads[-2]) / (spreads[-1] + spreads[-2])
    return Wall(axis if sense >= 0 else -axis, float(clarity))


def coherence(vectors: Floats, weights: Floats) -> float:
    """Return ‖⟨v⟩‖ over ⟨‖v‖⟩, which is 1 for parallel vectors, and 0 if they cancel."""
    sizes = weights @ np.linalg.norm(vectors, axis=1)
    return float(np.linalg.norm(weights @ vectors) / sizes) if sizes > 0 else 1.0


def _within(cortex: Cortex, point: Floats, radius: float) -> Bools:
    return np.linalg.norm(cortex.vertices - point, axis=1) <= radius


def _facing(cortex: Cortex, scalp: Scalp, rows: Ints) -> Floats:
    """The cosine between each vertex's outward normal and the direction to the scalp."""
    outwards = scalp.distance.gradient(cortex.vertices[rows], 4 * MM)
    return -np.sum(cortex.normals[rows] * unit(outwards), axis=1)


def _edges(cortex: Cortex, rows: Ints) -> csr_array:
    """The lengths of the edges between some vertices, numbered as these are."""
    numbers = np.full(len(cortex.vertices), -1)
    numbers[rows] = np.arange(len(rows))
    faces = numbers[cortex.surface.faces]
    faces = faces[(faces >= 0).all(axis=1)]
    ends = np.unique(np.column_stack([faces.ravel(), np.roll(faces, 1, axis=1).ravel()]), axis=0)
    vertices = cortex.vertices[rows]
    lengths = np.linalg.norm(vertices[ends[:, 0]] - vertices[ends[:, 1]], axis=1) + 1e-9
    return csr_array((lengths, tuple(ends.T)), shape=(len(rows), len(rows)))
