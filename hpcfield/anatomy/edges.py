"""The edges of a tetrahedral mesh, and where each tetrahedron's stand in their list."""

from dataclasses import dataclass

import numpy as np

from hpcfield.anatomy.tetrahedra import EDGES
from hpcfield.arrays import Bools, Ints
from hpcfield.kernels.jit import inlined, kernel
from hpcfield.kernels.simd import LANES, place_in_run
from hpcfield.kernels.threads import in_parallel

_PIECE = 16384
_RECENT_BITS = 20  # A larger table of recent edges would fall out of the caches.
_SCRAMBLE = 2654435761  # the usual factor of a multiplicative hash


def edges_of(tets: Ints) -> Ints:
    """Each edge once, (n, 2), with its lower node first, in order."""
    keys = np.empty(6 * len(tets), np.int64)
    recent = np.full(1 << min(len(tets).bit_length(), _RECENT_BITS), -1, np.int64)
    keys = keys[: _edge_keys(np.ascontiguousarray(tets, np.int32), recent, keys)]
    keys.sort()
    is_new = np.ones(len(keys), np.bool_)
    is_new[1:] = keys[1:] != keys[:-1]
    keys = keys.compress(is_new)
    return np.stack([keys >> 32, keys & 0xFFFFFFFF], axis=1, dtype=np.int32)


@kernel
def _edge_keys(tets: Ints, recent: Ints, keys: Ints) -> int:
    """Put each edge's lower node in the upper half of a number, and its other one in the lower.

    A hash table of `recent` keys drops most repeats, which spares sorting them. Return the count.
    """
    count = 0
    for t in range(len(tets)):
        for edge in range(6):
            first = np.int64(tets[t, EDGES[edge, 0]])
            second = np.int64(tets[t, EDGES[edge, 1]])
            low = first if first < second else second
            high = first + second - low
            key = low << 32 | high
            # The edges of one node get slots close together, and so share lines of the cache.
            scatter = (high * _SCRAMBLE >> 16) & 63
            slot = np.uint64((8 * low + scatter) & (len(recent) - 1))
            keys[np.uint64(count)] = key
            count += recent[slot] != key
            recent[slot] = key
    return count


def edge_rows(tets: Ints, edges: Ints, n_nodes: int) -> Ints:
    """Where each tetrahedron's six edges stand in a sorted list, (m, 6); -1 if they do not."""
    bounds = np.searchsorted(edges[:, 0], np.arange(n_nodes + 1))
    return EdgeTable.of(bounds, edges[:, 1]).rows(tets)


@dataclass(frozen=True, eq=False)
class EdgeTable:
    """A mesh's edges, grouped by their lower node."""

    bounds: Ints  # (nodes + 1,)
    padded: Ints  # each edge's other node, and then LANES more entries, which `_edge_row` reads

    @classmethod
    def of(cls, bounds: Ints, upper: Ints) -> "EdgeTable":
        """Make the table from each edge's other node."""
        return cls(bounds.astype(np.int32), np.pad(upper.astype(np.int32, copy=False), (0, LANES)))

    @classmethod
    def of_pattern(cls, indptr: Ints, indices: Ints) -> "EdgeTable":
        """Take the edges from the pattern of a first-order matrix."""
        bounds = np.zeros(len(indptr), np.int32)
        padded = np.zeros(len(indices) // 2 + LANES + 1, np.int32)
        _above_diagonal(indptr, indices, bounds, padded)
        return cls(bounds, padded[: bounds[-1] + LANES])

    def __len__(self) -> int:
        return len(self.padded) - LANES

    def rows(self, tets: Ints) -> Ints:
        """Return where each tetrahedron's edges stand, (m, 6); -1 for those that are missing."""
        rows = np.empty((len(tets), 6), np.int32)
        in_parallel(_find_edges, len(tets), _PIECE, tets, self.bounds, self.padded, rows)
        return rows

    def between(self, marked: Bools) -> Ints:
        """Return the rows of the edges between marked nodes."""
        upper = self.padded[: len(self)]
        return np.flatnonzero(marked.repeat(np.diff(self.bounds)) & marked[upper])


@kernel
def _above_diagonal(indptr: Ints, indices: Ints, bounds: Ints, upper: Ints) -> None:
    count = 0
    for i in range(len(indptr) - 1):
        for k in range(indptr[i], indptr[i + 1]):
            upper[np.uint32(count)] = indices[k]
            count += indices[k] > i
        bounds[i + 1] = count


@inlined
def _edge_row(bounds: Ints, padded: Ints, first: int, second: int) -> int:
    """The row of the edge between two nodes in an `EdgeTable`, or -1."""
    low = first if first < second else second
    row = bounds[np.uint32(low)] + 0
    end = bounds[np.uint32(low + 1)]
    while True:
        place = place_in_run(padded, row, first + second - low)
        row += place
        if place < LANES or row >= end:
            return row if row < end else -1


@kernel
def _find_edges(start: int, stop: int, tets: Ints, bounds: Ints, padded: Ints, rows: Ints) -> None:
    for t in range(start, stop):
        for edge in range(6):
            rows[t, edge] = _edge_row(
                bounds, padded, tets[t, EDGES[edge, 0]], tets[t, EDGES[edge, 1]]
            )
