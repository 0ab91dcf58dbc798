"""Making a mesh conform to a surface: nodes near it move onto it, and other edges are cut.

This is isosurface stuffing (Labelle and Shewchuk 2007), on a mesh that earlier surfaces have
already shaped. Their nodes stay where they are.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcfield.anatomy.edges import edges_of
from hpcfield.anatomy.meshing.editing import along, inflate, split_edges, try_move
from hpcfield.anatomy.meshing.level_sets import OUTSIDE
from hpcfield.anatomy.tetrahedra import (
    group_by,
    signed_volumes,
    those_touching,
    touching,
    used_nodes,
)
from hpcfield.anatomy.volumes import Volume
from hpcfield.arrays import Bools, Floats, Ints, unit
from hpcfield.kernels.jit import kernel

_SNAP = 0.3  # of an edge: a crossing nearer to a node moves that node
_THIN_SNAP = 0.1  # the same for a node inside a thin tissue, which has few to spare
_RIDGE = 0.3  # of the level: an edge whose middle is so far above its ends crosses a thin part
_LEAST = 0.08  # of an edge: a nearer crossing is taken to pass through the node
_TOUCH = 0.07  # of the level: an earlier surface this near is this one too
_CLEAR = 0.04  # of the level, for a sheet or cleft between two nodes to count
_MOST_SHIFT = 0.4  # voxels
_CLOSE = 0.003  # of the volume: an error that needs no further move
_FLAT = 0.45  # of the level, beyond which no surface is near


def cut(
    nodes: Floats,
    tets: Ints,
    fixed: Bools,
    level: Volume,
    volume: float,
    *,
    thin: bool = False,
    moves: int = 1,
) -> tuple[Floats, Ints, Bools, Bools]:
    """Cut a mesh along the zeros of a level. Nodes that are `fixed` lie on earlier surfaces.

    The results are the nodes, the tetrahedra, which nodes are now fixed, and which tetrahedra lie
    inside.

    Flat faces cut off convex parts. So the new surface then moves, up to `moves` times, until
    those have the `volume`. A `thin` tissue gets more nodes inside and keeps them, so that its
    sheets and tubes do not break up.
    """
    values = level.at(nodes, outside=OUTSIDE)
    values[fixed & (values < _TOUCH)] = 0
    nodes, tets, values = _with_nodes_in_sheets(nodes, tets, fixed, values, level)
    fixed = _extended(fixed, nodes)
    if thin:
        nodes, tets, values = _with_nodes_inside(nodes, tets, fixed, values, level)
        fixed = _extended(fixed, nodes)

    sides = values < 0, values > 0
    edges = those_touching(edges_of(those_touching(tets, *sides)), *sides)
    shares = _crossing_shares(nodes, edges, values, level)
    order = np.argsort(-np.abs(shares - 0.5), kind="stable")
    crossings = along(nodes, edges, shares)[order]
    near = those_touching(tets, used_nodes(edges, len(nodes)))
    bounds, around = group_by(near, len(nodes))
    inner_snap = _THIN_SNAP if thin else _SNAP
    _snap(
        nodes, near, bounds, around, edges[order], shares[order], crossings, fixed, values,
        inner_snap,
    )  # fmt: skip
    uncut = ~touching(edges, values == 0)
    nodes, tets = split_edges(nodes, tets, edges[uncut], shares[uncut])
    values = _extended(values, nodes)
    fixed = _extended(fixed, nodes)

    inside = touching(tets, values > 0)
    flat = ~touching(tets, values != 0)
    inside[flat] = level.at(nodes[tets[flat]].mean(axis=1), outside=OUTSIDE) > 0
    new = (values == 0) & ~fixed
    normals = np.zeros_like(nodes)
    normals[new] = _outward_normals(level, nodes[new])
    for move in range(moves):
        if move and abs(signed_volumes(nodes, tets[inside]).sum() - volume) < _CLOSE * volume:
            break
        inflate(nodes, tets, inside, normals, volume, _MOST_SHIFT * level.voxel.mean() / (1 + move))
    return nodes, tets, fixed | new, inside


def _extended(by_node: NDArray[Any], nodes: Floats) -> NDArray[Any]:
    """Append zero, or False, for each node that was added."""
    return np.pad(by_node, (0, len(nodes) - len(by_node)))


def _free_edges_near(tets: Ints, fixed: Bools, values: Floats) -> Ints:
    """Return the edges near the surface of which at least one end is not fixed."""
    near = those_touching(tets, values > -_FLAT, values < _FLAT)
    return those_touching(edges_of(near), ~fixed)


def _with_nodes_in_sheets(
    nodes: Floats, tets: Ints, fixed: Bools, values: Floats, level: Volume
) -> tuple[Floats, Ints, Floats]:
    """Halve the edges that cross a sheet or a cleft. The third result is the nodes' level."""
    edges = _free_edges_near(tets, fixed, values)
    edges = edges.compress(values.take(edges[:, 0]) * values.take(edges[:, 1]) > 0, axis=0)
    halves = np.full(len(edges), 0.5)
    middles = level.at(along(nodes, edges, halves), outside=OUTSIDE)
    crossing = middles * np.sign(values[edges[:, 0]]) < -_CLEAR
    nodes, tets = split_edges(nodes, tets, edges[crossing], halves[crossing])
    return nodes, tets, np.r_[values, middles[crossing]]


def _with_nodes_inside(
    nodes: Floats, tets: Ints, fixed: Bools, values: Floats, level: Volume
) -> tuple[Floats, Ints, Floats]:
    """Halve the edges that cross a ridge of the level. The third result is the nodes' level."""
    edges = _free_edges_near(tets, fixed, values)
    halves = np.full(len(edges), 0.5)
    middles = level.at(along(nodes, edges, halves), outside=OUTSIDE)
    crossing = (middles > _CLEAR) & (middles - values[edges].mean(axis=1) > _RIDGE)
    nodes, tets = split_edges(nodes, tets, edges[crossing], halves[crossing])
    return nodes, tets, np.r_[values, middles[crossing]]


def _crossing_shares(nodes: Floats, edges: Ints, values: Floats, level: Volume) -> Floats:
    """Find by bisection at what share of each edge the level changes its sign."""
    shares = np.full(len(edges), 0.5)
    signs = np.sign(values[edges[:, 0]])
    starts = nodes.take(edges[:, 0], axis=0)
    spans = nodes.take(edges[:, 1], axis=0) - starts
    for step in 0.5 ** np.arange(2, 8):
        found = level.at(starts + shares[:, None] * spans, outside=OUTSIDE)
        shares += step * signs * np.sign(found)
    return shares


def _outward_normals(level: Volume, points: Floats) -> Floats:
    """Return the directions in which the level falls fastest."""
    falls = [
        level.at(points - step, outside=OUTSIDE) - level.at(points + step, outside=OUTSIDE)
        for step in level.voxel.min() / 2 * np.eye(3)
    ]
    return unit(np.column_stack(falls) + 1e-9)


@kernel
def _snap(
    nodes: Floats, tets: Ints, bounds: Ints, corners: Ints, edges: Ints, shares: Floats,
    crossings: Floats, fixed: Bools, values: Floats, inner_snap: float,
) -> None:  # fmt: skip
    """Move nodes onto the crossings that are near them, and set their level to zero."""
    for e in range(len(edges)):
        node, apart = edges[e, int(shares[e] > 0.5)], min(shares[e], 1 - shares[e])
        reach = inner_snap if values[node] > 0 else _SNAP
        if apart < reach and values[edges[e, 0]] != 0 and values[edges[e, 1]] != 0:
            own = corners[bounds[node] : bounds[node + 1]]
            moved = not fixed[node] and try_move(nodes, tets, own, node, crossings[e])
            if moved or apart < _LEAST:
                values[node] = 0
