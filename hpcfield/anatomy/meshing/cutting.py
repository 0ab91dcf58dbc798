"""Making a mesh conform to a surface: nodes near it move onto it, and other edges are cut.

This is isosurface stuffing (Labelle and Shewchuk 2007), on a mesh that earlier surfaces have
already shaped. Their nodes stay where they are.
"""

import numpy as np

from hpcfield.anatomy.edges import edges_of
from hpcfield.anatomy.meshing.editing import along, inflate, rows_with, split_edges, try_move
from hpcfield.anatomy.meshing.level_sets import OUTSIDE
from hpcfield.anatomy.tetrahedra import group_by, signed_volumes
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
    """New nodes and tetrahedra, which nodes now lie on a surface, and which tetrahedra inside.

    Flat faces cut off convex parts. So the new surface then moves, up to `moves` times, until
    those have the `volume`. A `thin` tissue gets more nodes inside and keeps them, so that its
    sheets and tubes do not break up.
    """

    def at(points: Floats) -> Floats:
        return level.at(points, outside=OUTSIDE)

    values = at(nodes)
    values[fixed & (values < _TOUCH)] = 0
    edges = edges_of(tets[_any(values < _FLAT, tets) & _any(values > -_FLAT, tets)])
    edges = edges[(values[edges[:, 0]] * values[edges[:, 1]] > 0) & _any(~fixed, edges)]
    halves = np.full(len(edges), 0.5)
    middles = at(along(nodes, edges, halves))
    hidden = middles * np.sign(values[edges[:, 0]]) < -_CLEAR
    nodes, tets = split_edges(nodes, tets, edges[hidden], halves[hidden])
    values, fixed = np.r_[values, middles[hidden]], np.pad(fixed, (0, int(hidden.sum())))
    if thin:
        nodes, tets, values = _with_nodes_inside(nodes, tets, fixed, values, level)
        fixed = np.pad(fixed, (0, len(nodes) - len(fixed)))

    edges = edges_of(tets[_any(values < 0, tets) & _any(values > 0, tets)])
    edges = edges[_any(values < 0, edges) & _any(values > 0, edges)]
    shares, signs = np.full(len(edges), 0.5), np.sign(values[edges[:, 0]])
    starts, spans = nodes[edges[:, 0]], nodes[edges[:, 1]] - nodes[edges[:, 0]]
    for step in 0.5 ** np.arange(2, 8):
        shares += step * signs * np.sign(at(starts + shares[:, None] * spans))
    order = np.argsort(-np.abs(shares - 0.5), kind="stable")
    (bounds, around), crossings = group_by(tets, len(nodes)), along(nodes, edges, shares)[order]
    inner_snap = _THIN_SNAP if thin else _SNAP
    _snap(
        nodes, tets, bounds, around, edges[order], shares[order], crossings, fixed, values,
        inner_snap,
    )  # fmt: skip
    left = ~_any(values == 0, edges)
    nodes, tets = split_edges(nodes, tets, edges[left], shares[left])
    values, fixed = np.pad(values, (0, int(left.sum()))), np.pad(fixed, (0, int(left.sum())))

    inside, flat = _any(values > 0, tets), ~_any(values != 0, tets)
    inside[flat] = at(nodes[tets[flat]].mean(axis=1)) > 0
    new, normals, span = (values == 0) & ~fixed, np.zeros_like(nodes), level.voxel.min() / 2
    falls = [at(nodes[new] - step) - at(nodes[new] + step) for step in span * np.eye(3)]
    normals[new] = unit(np.column_stack(falls) + 1e-9)
    for move in range(moves):
        if move and abs(signed_volumes(nodes, tets[inside]).sum() - volume) < _CLOSE * volume:
            break
        inflate(nodes, tets, inside, normals, volume, _MOST_SHIFT * level.voxel.mean() / (1 + move))
    return nodes, tets, fixed | new, inside


def _with_nodes_inside(
    nodes: Floats, tets: Ints, fixed: Bools, values: Floats, level: Volume
) -> tuple[Floats, Ints, Floats]:
    """Halve the edges that cross a ridge of the level. The third result is the nodes' level."""
    edges = edges_of(tets[_any(values < _FLAT, tets) & _any(values > -_FLAT, tets)])
    edges = edges[_any(~fixed, edges)]
    halves = np.full(len(edges), 0.5)
    middles = level.at(along(nodes, edges, halves), outside=OUTSIDE)
    crossing = (middles > _CLEAR) & (middles - values[edges].mean(axis=1) > _RIDGE)
    nodes, tets = split_edges(nodes, tets, edges[crossing], halves[crossing])
    return nodes, tets, np.r_[values, middles[crossing]]


def _any(flags: Bools, elements: Ints) -> Bools:
    """Whether any node of each element is flagged."""
    return rows_with(flags[elements])


@kernel
def _snap(
    nodes: Floats, tets: Ints, bounds: Ints, corners: Ints, edges: Ints, shares: Floats,
    crossings: Floats, fixed: Bools, values: Floats, inner_snap: float,
) -> None:  # fmt: skip
    for e in range(len(edges)):
        node, apart = edges[e, int(shares[e] > 0.5)], min(shares[e], 1 - shares[e])
        reach = inner_snap if values[node] > 0 else _SNAP
        if apart < reach and values[edges[e, 0]] != 0 and values[edges[e, 1]] != 0:
            own = corners[bounds[node] : bounds[node + 1]]
            moved = not fixed[node] and try_move(nodes, tets, own, node, crossings[e])
            if moved or apart < _LEAST:
                values[node] = 0
