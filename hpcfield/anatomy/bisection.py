"""Local refinement of a head by halving edges. The geometry and the tissues stay as they are.

Each tetrahedron halves the longest of its edges that are too long, and so do its halves. Whether an
edge is too long, and which of two is longer, depends on those edges alone. So the two tetrahedra at
a face cut it alike, and the mesh stays conforming.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hpcfield.anatomy.head import Head
from hpcfield.anatomy.tetrahedra import EDGES, group_by
from hpcfield.arrays import Floats, Ints
from hpcfield.kernels.jit import kernel
from hpcfield.kernels.ordering import spatial_order
from hpcfield.kernels.threads import in_parallel

_PIECE = 16384
_NO_EDGE = -1


class TooManyElements(Exception):
    """A refinement would pass its limit."""


def refined(head: Head, size_at: Callable[[Floats], Floats], most_elements: float) -> Head:
    """Halve edges until none is longer than the mean of `size_at` at its two ends."""
    midpoints = _Midpoints(head.nodes, size_at)
    tets = head.tets
    parents = np.arange(len(tets), dtype=np.int32)
    finished_tets = []
    finished_parents = []
    count = len(tets)
    while len(tets):
        chosen = np.empty(len(tets), np.int8)
        in_parallel(_choose, len(tets), _PIECE, midpoints.nodes, midpoints.sizes, tets, chosen)
        split = chosen != _NO_EDGE
        count += int(np.count_nonzero(split))
        if count > most_elements:
            raise TooManyElements
        finished_tets.append(tets.compress(~split, axis=0))
        finished_parents.append(parents[~split])
        tets = _halves(tets[split], EDGES[chosen[split]], midpoints)
        parents = np.tile(parents[split], 2)
    if count == len(head.tets):
        return head
    return _renumbered(
        head, midpoints.nodes, np.concatenate(finished_tets), np.concatenate(finished_parents)
    )


class _Midpoints:
    """A mesh's nodes with their sizes, to which each halved edge adds one."""

    def __init__(self, nodes: Floats, size_at: Callable[[Floats], Floats]) -> None:
        self.nodes = nodes
        self.sizes = size_at(nodes)
        self._size_at = size_at
        self._edges = np.empty(0, np.int64)  # in order
        self._rows = np.empty(0, np.int32)

    def between(self, first: Ints, second: Ints) -> Ints:
        """Return the node in the middle of each edge, which is made if it is new."""
        keys = np.minimum(first, second).astype(np.int64) << 32 | np.maximum(first, second)
        edges, which = np.unique(keys, return_inverse=True)
        new = edges[~np.isin(edges, self._edges, assume_unique=True)]
        places = np.searchsorted(self._edges, new)
        self._edges = np.insert(self._edges, places, new)
        self._rows = np.insert(self._rows, places, len(self.nodes) + np.arange(len(new)))
        middles = (self.nodes[new >> 32] + self.nodes[new & 0xFFFFFFFF]) / 2
        self.nodes = np.concatenate([self.nodes, middles])
        self.sizes = np.concatenate([self.sizes, self._size_at(middles)])
        return self._rows[np.searchsorted(self._edges, edges)][which]


@kernel
def _choose(start: int, stop: int, nodes: Floats, sizes: Floats, tets: Ints, chosen: Ints) -> None:
    """Find each tetrahedron's longest edge of those that are too long. Numbers break ties."""
    for t in range(start, stop):
        chosen[t] = _NO_EDGE
        longest = (0.0, np.int64(0), np.int64(0))
        for edge in range(6):
            low = np.int64(min(tets[t, EDGES[edge, 0]], tets[t, EDGES[edge, 1]]))
            high = np.int64(max(tets[t, EDGES[edge, 0]], tets[t, EDGES[edge, 1]]))
            square = 0.0
            for axis in range(3):
                square += (nodes[high, axis] - nodes[low, axis]) ** 2
            if 4 * square > (sizes[low] + sizes[high]) ** 2 and (square, low, high) > longest:
                longest = (square, low, high)
                chosen[t] = edge


def _halves(tets: Ints, corners: Ints, midpoints: _Midpoints) -> Ints:
    """Cut each tetrahedron between two of its corners. The first halves come first."""
    rows = np.arange(len(tets))
    middles = midpoints.between(tets[rows, corners[:, 0]], tets[rows, corners[:, 1]])
    halves = np.concatenate([tets, tets])
    halves[rows, corners[:, 0]] = middles
    halves[rows + len(tets), corners[:, 1]] = middles
    return halves


def _renumbered(head: Head, nodes: Floats, tets: Ints, parents: Ints) -> Head:
    """Make the refined head, with neighbours close in memory."""
    node_order = spatial_order(nodes)
    new_row = np.empty(len(nodes), np.int32)
    new_row[node_order] = np.arange(len(nodes))
    tets = new_row.take(tets)
    order = group_by(np.minimum.reduce(list(tets.T)), len(nodes))[1]
    parents = parents[order]
    return replace(
        head,
        nodes=nodes[node_order],
        tets=tets.take(order, axis=0),
        tags=head.tags[parents],
        conductivity=head.conductivity[parents],
    )
