"""Carrying labels and values between cortical surfaces through their registered spheres.

A point of the cortex has the same direction on every sphere that is registered to fsaverage.
"""

import numpy as np
from scipy.spatial import ConvexHull, KDTree

from hpcfield.anatomy.cortex import LEFT, RIGHT, Cortex
from hpcfield.anatomy.surfaces.closed import Surface
from hpcfield.arrays import Floats, Ints, blocks, unit

_CANDIDATES = 10  # triangles that are tried for each direction
_MUCH_FINER = 3  # times as many vertices, from where values are averaged and not interpolated


def sphere_through(directions: Floats) -> Surface:
    """Return the unit sphere whose vertices have these directions, (n, 3)."""
    vertices = unit(directions)
    return Surface(vertices, ConvexHull(vertices).simplices.astype(np.int32))


def nearest_vertices(sphere: Floats, directions: Floats) -> Ints:
    """Return the vertex of a sphere, (n, 3), that is nearest to each unit vector."""
    return KDTree(unit(sphere)).query(directions)[1]


def interpolated(sphere: Surface, values: Floats, directions: Floats) -> Floats:
    """Interpolate the values at a sphere's vertices in the triangle that holds each direction."""
    corners = unit(sphere.vertices)[sphere.faces]
    tree = KDTree(corners.mean(axis=1))
    found = np.empty(len(directions))
    for rows in blocks(len(directions), 16384):
        candidates = tree.query(directions[rows], min(_CANDIDATES, len(corners)))[1]
        near = corners[candidates]
        opposite = np.cross(np.roll(near, -1, axis=2), np.roll(near, -2, axis=2))
        shares = np.einsum("pfcx,px->pfc", opposite, directions[rows])
        with np.errstate(invalid="ignore", divide="ignore"):  # a triangle may have no area
            shares /= shares.sum(axis=2, keepdims=True)
        best = np.nan_to_num(shares.min(axis=2), nan=-np.inf).argmax(axis=1)
        each = np.arange(len(best))
        weights = shares[each, best]
        weights[weights < 1e-6] = 0
        at_corners = np.where(weights > 0, values[sphere.faces[candidates[each, best]]], 0)
        found[rows] = np.sum(weights * at_corners, axis=1) / weights.sum(axis=1)
    return found


def to_cortex(
    cortex: Cortex, side: int, sphere: Surface, values: Floats, *, labels: bool
) -> Floats:
    """Carry one hemisphere's values from a template to a cortex, whose other vertices get zero.

    Labels take the nearest vertex, and other values are interpolated.
    """
    assert cortex.on_sphere is not None
    own = cortex.sides == side
    found = np.zeros(len(own))
    if labels:
        found[own] = values[nearest_vertices(sphere.vertices, cortex.on_sphere[own])]
    else:
        found[own] = interpolated(sphere, values, cortex.on_sphere[own])
    return found


def to_template(cortex: Cortex, values: Floats, spheres: tuple[Surface, Surface]) -> Floats:
    """Carry values from a cortex to the vertices of a template's left and then right sphere.

    Where the cortex is much finer than the template, each of its vertices counts by its area.
    """
    assert cortex.on_sphere is not None
    halves = []
    for side, sphere in zip((LEFT, RIGHT), spheres, strict=True):
        own = np.flatnonzero(cortex.sides == side)
        directions = unit(sphere.vertices)
        if not len(own):
            halves.append(np.full(len(directions), np.nan))
        elif cortex.estimated or len(own) > _MUCH_FINER * len(directions):
            halves.append(
                _by_area(cortex.on_sphere[own], cortex.areas[own], values[own], directions)
            )
        else:
            faces = cortex.surface.faces[cortex.sides[cortex.surface.faces[:, 0]] == side]
            halves.append(interpolated(Surface(cortex.on_sphere, faces), values, directions))
    return np.concatenate(halves)


def _by_area(fine: Floats, areas: Floats, values: Floats, coarse: Floats) -> Floats:
    """The mean over the fine vertices that are nearest to each coarse one; or else the nearest."""
    owners = nearest_vertices(coarse, fine)
    totals = np.bincount(owners, areas, len(coarse))
    empty = totals == 0
    means = np.bincount(owners, areas * values, len(coarse)) / np.where(empty, 1.0, totals)
    means[empty] = values[nearest_vertices(fine, coarse[empty])]
    return means


def point_in_cortex(cortex: Cortex, side: int, direction: Floats) -> Floats:
    """Return the vertex of a cortex that has this direction on its sphere.

    Where several share the nearest direction, it is the one in their middle.
    """
    assert cortex.on_sphere is not None
    own = cortex.sides == side
    if not own.any():
        return np.full(3, np.nan)
    cosines = cortex.on_sphere[own] @ direction
    nearest = cortex.vertices[own][cosines >= cosines.max() - 1e-12]
    return nearest[np.linalg.norm(nearest - np.median(nearest, axis=0), axis=1).argmin()]
