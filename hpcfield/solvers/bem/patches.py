"""An approximate inverse from exact solves on small overlapping patches of facets.

This is restricted additive Schwarz (Cai and Sarkis 1999): a patch keeps its solution on its core
alone. It takes the iterations that sharp edges, junctions and very thin layers would cost.
"""

import numpy as np
from scipy.spatial import KDTree

from hpcfield.arrays import Floats, Ints
from hpcfield.kernels.fmm.product import ROWS, multiply_add
from hpcfield.kernels.jit import kernel
from hpcfield.kernels.simd import LANES, load, splat, store
from hpcfield.kernels.threads import in_parallel, single_threaded_blas
from hpcfield.solvers.bem.blocks import block_zeros
from hpcfield.solvers.bem.operator import ChargeOperator

CORE = 10 * ROWS  # facets
PATCH = 192  # facets, with the core
_PIECE = 32  # patches


class PatchInverse:
    """For the operator's matrix, or for its transpose."""

    def __init__(self, operator: ChargeOperator, *, transposed: bool) -> None:
        centres, near = operator.facets.centres, operator.near
        self._members = _patches(centres)
        self._rows = np.zeros((len(self._members), CORE, self._members.shape[1]), np.float32)
        with single_threaded_blas():
            in_parallel(
                _invert, len(self._members), _PIECE, self._members, centres, operator.directions,
                operator.roots, operator.drain, near.indptr, near.indices, near.data, transposed,
                self._rows,
            )  # fmt: skip

    def apply(self, x: Floats) -> Floats:
        y = block_zeros(*x.shape)
        in_parallel(_apply, len(self._members), _PIECE, self._members, self._rows, x, y)
        return y


def _patches(centres: Floats) -> Ints:
    """Each patch's facets: the core, then the nearest others. Only the last core may be short."""
    order, spans = np.arange(len(centres)), [(0, len(centres))]
    columns = np.ascontiguousarray(centres.T)
    while spans:
        start, stop = spans.pop()
        if stop - start > CORE:
            half = -(-(stop - start) // (2 * CORE)) * CORE
            points = columns.take(order[start:stop], axis=1)
            longest = points[np.ptp(points, axis=1).argmax()]
            order[start:stop] = order[start:stop][np.argpartition(longest, half)]
            spans += [(start, start + half), (start + half, stop)]
    size, firsts = min(PATCH, len(centres)), np.arange(0, len(centres), CORE)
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
    drain: Floats, bounds: Ints, columns: Ints, values: Floats, transposed: bool, rows: Floats,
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
        system = matrix if transposed else np.ascontiguousarray(matrix.T)
        rows[patch, :core] = np.linalg.solve(system, np.eye(size, core, 0, np.float32)).T


@kernel
def _apply(start: int, stop: int, members: Ints, rows: Floats, x: Floats, y: Floats) -> None:
    size, panels = members.shape[1], x.shape[1] // LANES
    packed = np.empty((panels, size, LANES), np.float32)
    sums = np.empty((ROWS, LANES), np.float32)
    for patch in range(start, stop):
        for a in range(size):
            for panel in range(panels):
                store(packed, panel * size + a, load(x, members[patch, a] * panels + panel))
        count = min(CORE, len(x) - patch * CORE)
        for row in range(0, count, ROWS):
            for panel in range(panels):
                for a in range(ROWS):
                    store(sums, a, splat(0))
                at = (patch * CORE + row) * size
                multiply_add(rows, at, size, 1, packed, panel * size, size, sums, 0)
                for a in range(min(ROWS, count - row)):
                    store(y, members[patch, row + a] * panels + panel, load(sums, a))
