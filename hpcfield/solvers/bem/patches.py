"""An approximate inverse from exact solves on small overlapping patches of facets.

This is restricted additive Schwarz (Cai and Sarkis 1999): a patch keeps its solution on its core
alone. It takes the iterations that sharp edges, junctions and very thin layers would cost.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from hpcfield.arrays import Floats, Ints
from hpcfield.kernels.fmm.product import ROWS, multiply_add
from hpcfield.kernels.fmm.sides import clear
from hpcfield.kernels.jit import kernel
from hpcfield.kernels.simd import LANES, load, store
from hpcfield.kernels.threads import in_parallel, single_threaded_blas
from hpcfield.solvers.bem.blocks import add_product, block_zeros
from hpcfield.solvers.bem.operator import ChargeOperator

CORE = 10 * ROWS  # facets
PATCH = 192  # facets, with the core
_PIECE = 32  # patches
_TRANSPOSED_PIECE = 128  # patches; the larger, the fewer members lie in the cores of other pieces


class PatchInverse:
    """The approximate inverse of the operator's matrix, and its transpose."""

    def __init__(self, operator: ChargeOperator) -> None:
        centres = operator.facets.centres
        near = operator.near
        self._members = _patches(centres)
        self._count = len(centres)
        patches, size = self._members.shape
        self._rows = np.zeros((patches + 1, CORE, size), np.float32)  # tiles read past the end
        with single_threaded_blas():
            in_parallel(
                _invert, len(self._members), _PIECE, self._members, centres, operator.directions,
                operator.roots, operator.drain, near.indptr, near.indices, near.data, self._rows,
            )  # fmt: skip

    def apply(self, x: Floats) -> Floats:
        """Solve each patch for a block, (n, k), and return the solutions on the cores."""
        y = block_zeros(*x.shape)
        in_parallel(_apply, len(self._members), _PIECE, self._members, self._rows, x, y)
        return y

    def apply_transposed(self, x: Floats) -> Floats:
        """Apply the transpose, which spreads each core's values over its whole patch."""
        places, collect = self._places
        y = block_zeros(len(x) + collect.shape[1], x.shape[1])
        in_parallel(
            _apply_transposed, len(places), _TRANSPOSED_PIECE, self._members, places, self._rows,
            x, y,
        )  # fmt: skip
        add_product(collect, y[len(x) :], y[: len(x)])
        return y[: len(x)]

    @cached_property
    def _places(self) -> tuple[Ints, csr_array]:
        """The row to which each member's value is added, and the matrix that collects extra rows.

        Only one thread may add to a row. So a piece has an extra row, after those of the facets,
        for each of its members that lies in a core of another piece.
        """
        members = self._members
        count = self._count
        pieces = np.arange(len(members)) // _TRANSPOSED_PIECE
        owners = np.empty(count, int)
        owners[members[:, :CORE].ravel()[:count]] = pieces[np.arange(count) // CORE]
        foreign = owners[members] != pieces[:, None]
        keys = (pieces[:, None] * count + members)[foreign]
        distinct, extra = np.unique(keys, return_inverse=True)
        places = members.copy()
        places[foreign] = count + extra
        entries = np.array([distinct % count, np.arange(len(distinct))], np.int32)
        ones = np.ones(len(distinct), np.float32)
        return places, csr_array((ones, tuple(entries)), (count, len(distinct)))


def _patches(centres: Floats) -> Ints:
    """Each patch's facets: the core, then the nearest others. Only the last core may be short."""
    order = np.arange(len(centres))
    spans = [(0, len(centres))]
    columns = np.ascontiguousarray(centres.T)
    while spans:
        start, stop = spans.pop()
        if stop - start > CORE:
            half = -(-(stop - start) // (2 * CORE)) * CORE
            points = columns.take(order[start:stop], axis=1)
            longest = points[np.ptp(points, axis=1).argmax()]
            order[start:stop] = order[start:stop][np.argpartition(longest, half)]
            spans += [(start, start + half), (start + half, stop)]
    size = min(PATCH, len(centres))
    firsts = np.arange(0, len(centres), CORE)
    counts = np.diff(firsts, append=len(centres))
    middles = np.add.reduceat(centres[order], firsts) / counts[:, None]
    members = KDTree(centres, balanced_tree=False).query(middles, size)[1]
    for patch, first in enumerate(firsts):
        core = order[first : first + CORE]
        others = members[patch][(members[patch, :, None] != core).all(axis=1)]
        members[patch] = np.concatenate([core, others])[:size]
    return members


@kernel
def _invert(
    start: int, stop: int, members: Ints, centres: Floats, directions: Floats, roots: Floats,
    drain: Floats, bounds: Ints, columns: Ints, values: Floats, rows: Floats,
) -> None:  # fmt: skip
    """The core's rows of the inverse of each patch's part of the matrix."""
    size = members.shape[1]
    core = min(CORE, size)
    places = np.full(len(centres), size, np.int16)  # the extra column takes what lies outside
    matrix, near = np.empty((size, size), np.float32), np.empty(size + 1, np.float32)
    own = np.empty((4, size), np.float32)
    for patch in range(start, stop):
        for a, i in enumerate(members[patch]):
            places[i], own[3, a] = a, roots[i]
            for axis in range(3):
                own[axis, a] = centres[i, axis] - centres[members[patch, 0], axis]
        for a, i in enumerate(members[patch]):
            near[:] = 0
            for k in range(bounds[i], bounds[i + 1]):
                near[places[columns[k]]] = values[k]
            u, v, w, rank_one = directions[i, 0], directions[i, 1], directions[i, 2], drain[i]
            x, y, z = own[0, a], own[1, a], own[2, a]
            for b in range(size):
                dx, dy, dz = own[0, b] - x, own[1, b] - y, own[2, b] - z
                square = dx * dx + dy * dy + dz * dz + np.float32(1e-20)
                point = (u * dx + v * dy + w * dz) / (square * np.sqrt(square))
                matrix[a, b] = (point + rank_one) * own[3, b] + near[b]
        for i in members[patch]:
            places[i] = size
        system = np.ascontiguousarray(matrix.T)
        rows[patch, :core] = np.linalg.solve(system, np.eye(size, core, 0, np.float32)).T


@kernel
def _apply(start: int, stop: int, members: Ints, rows: Floats, x: Floats, y: Floats) -> None:
    size, panels = members.shape[1], x.shape[1] // LANES
    packed = np.empty((panels, size, LANES), np.float32)
    sums = np.empty((panels, ROWS, LANES), np.float32)
    for patch in range(start, stop):
        for a in range(size):
            for panel in range(panels):
                store(packed, panel * size + a, load(x, members[patch, a] * panels + panel))
        count = min(CORE, len(x) - patch * CORE)
        for row in range(0, count, ROWS):
            clear(sums, ROWS)
            multiply_add(rows, (patch * CORE + row) * size, size, 1, packed, 0, size, sums, 0)
            for a in range(min(ROWS, count - row)):
                for panel in range(panels):
                    place = members[patch, row + a] * panels + panel
                    store(y, place, load(sums, panel * ROWS + a))


@kernel
def _apply_transposed(
    start: int, stop: int, members: Ints, places: Ints, rows: Floats, x: Floats, y: Floats
) -> None:
    size, panels = members.shape[1], x.shape[1] // LANES
    packed = np.empty((panels, CORE, LANES), np.float32)
    sums = np.empty((panels, ROWS, LANES), np.float32)
    for patch in range(start, stop):
        count = min(CORE, len(x) - patch * CORE)
        for a in range(count):
            for panel in range(panels):
                store(packed, panel * CORE + a, load(x, members[patch, a] * panels + panel))
        for row in range(0, size, ROWS):
            clear(sums, ROWS)
            multiply_add(rows, patch * CORE * size + row, 1, size, packed, 0, count, sums, 0)
            for a in range(min(ROWS, size - row)):
                for panel in range(panels):
                    place = places[patch, row + a] * panels + panel
                    store(y, place, load(y, place) + load(sums, panel * ROWS + a))
