"""Changes that keep a mesh conforming and its tetrahedra positive."""

import numpy as np

from hpcfield.anatomy.edges import edge_rows
from hpcfield.anatomy.tetrahedra import (
    EDGES,
    group_by,
    signed_volumes,
    those_touching,
    touching,
    used_nodes,
    volume_and_shape,
    volumes_and_shapes,
)
from hpcfield.arrays import Bools, Floats, Ints
from hpcfield.kernels.jit import inlined, kernel
from hpcfield.kernels.ordering import taken
from hpcfield.kernels.xyz import put, xyz

_SLACK = 0.5  # of its shape, which a poor tetrahedron must keep when a surface moves
_FAIR = 0.008  # volume over longest edge cubed; the lattice's is at least 0.029


def without_loose_nodes(nodes: Floats, tets: Ints) -> tuple[Floats, Ints]:
    """Drop the nodes that no tetrahedron has, and renumber the others."""
    used = used_nodes(tets, len(nodes))
    return nodes.compress(used, axis=0), taken(used.cumsum(dtype=np.int32) - 1, tets)


def along(nodes: Floats, edges: Ints, shares: Floats) -> Floats:
    """Return the point of each edge that lies at a share of the way from its first node."""
    starts = nodes.take(edges[:, 0], axis=0)
    return starts + shares[:, None] * (nodes.take(edges[:, 1], axis=0) - starts)


def split_edges(nodes: Floats, tets: Ints, edges: Ints, shares: Floats) -> tuple[Floats, Ints]:
    """Append a node on each edge, and halve the tetrahedra round it.

    All tetrahedra take their edges in one order, the longest first, so their faces agree.
    """
    ends = np.bincount(edges[:, 0], minlength=len(nodes)) > 0
    touched = touching(tets, ends)
    near = tets.compress(touched, axis=0)
    rows = edge_rows(near, edges, len(nodes))
    lengths = np.linalg.norm(nodes[edges[:, 0]] - nodes[edges[:, 1]], axis=1)
    ranks = np.argsort(np.argsort(-lengths, kind="stable"))
    pieces = np.empty((np.sum(1 << (rows >= 0).sum(axis=1)), 4), np.int32)
    count = _split(near, rows, ranks, len(nodes), pieces)
    new_nodes = along(nodes, edges, shares)
    return np.vstack([nodes, new_nodes]), np.vstack(
        [tets.compress(~touched, axis=0), pieces[:count]]
    )


@kernel
def _split(tets: Ints, rows: Ints, ranks: Ints, first_new: int, pieces: Ints) -> int:
    count = 0
    for t in range(len(tets)):
        start = count
        pieces[count] = tets[t]
        count += 1
        while True:
            pair = -1
            for other in range(6):
                if rows[t, other] >= 0 and (
                    pair < 0 or ranks[rows[t, other]] < ranks[rows[t, pair]]
                ):
                    pair = other
            if pair < 0:
                break
            a, b = EDGES[pair, 0], EDGES[pair, 1]
            for piece in range(start, count):  # an old corner keeps its place in every piece
                if pieces[piece, a] == tets[t, a] and pieces[piece, b] == tets[t, b]:
                    pieces[count] = pieces[piece]
                    pieces[piece, a] = pieces[count, b] = first_new + rows[t, pair]
                    count += 1
            rows[t, pair] = -1
    return count


@inlined
def try_move(
    nodes: Floats, tets: Ints, corners: Ints, node: int, target: Floats, slack: float = 1.0
) -> bool:
    """Move a node, whose corners these are, unless its worst tetrahedron gets poor, and
    poorer than `slack` times what it was.
    """
    before = xyz(nodes, node)
    put(nodes, node, xyz(target, 0))
    worst = _FAIR
    for corner in corners:
        worst = min(worst, volume_and_shape(nodes, tets, corner >> 2)[1])
    if worst >= _FAIR:
        return True
    put(nodes, node, before)
    for corner in corners:
        if slack * volume_and_shape(nodes, tets, corner >> 2)[1] <= worst:
            put(nodes, node, xyz(target, 0))
            return True
    return False


def inflate(
    nodes: Floats, tets: Ints, inside: Bools, steps: Floats, volume: float, most: float
) -> None:
    """Move each node by one multiple of its step, at most `most`, so that the tetrahedra `inside`
    have this volume.
    """
    body = tets.compress(inside, axis=0)
    now, nudged = (signed_volumes(at, body).sum() for at in (nodes, nodes + 1e-3 * most * steps))
    if nudged > now:
        targets = nodes + most * np.clip(1e-3 * (volume - now) / (nudged - now), -1, 1) * steps
        moving = (steps[:, 0] != 0) | (steps[:, 1] != 0) | (steps[:, 2] != 0)
        near = those_touching(tets, moving)
        _move(nodes, near, *group_by(near, len(nodes)), np.flatnonzero(moving), targets)


@kernel
def _move(
    nodes: Floats, tets: Ints, bounds: Ints, corners: Ints, chosen: Ints, targets: Floats
) -> None:
    for node in chosen:
        try_move(nodes, tets, corners[bounds[node] : bounds[node + 1]], node, targets[node], _SLACK)


def relax(nodes: Floats, tets: Ints, free: Bools) -> None:
    """Move the free nodes of poor tetrahedra towards the middle of their neighbours."""
    poor = np.unique(tets[volumes_and_shapes(nodes, tets)[1] < _FAIR])
    _relax(nodes, tets, *group_by(tets, len(nodes)), np.tile(poor[free[poor]], 2))


@kernel
def _relax(nodes: Floats, tets: Ints, bounds: Ints, corners: Ints, chosen: Ints) -> None:
    target = np.empty(3)
    for node in chosen:
        own = corners[bounds[node] : bounds[node + 1]]
        target[:] = 0
        for corner in own:
            for other in tets[corner >> 2]:
                for axis in range(3):
                    target[axis] += nodes[other, axis] / (4 * len(own))
        try_move(nodes, tets, own, node, target)
