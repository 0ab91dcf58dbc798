"""Second-order elements on a small part of a head, which correct a first-order solution there."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from hpcfield.anatomy import tetrahedra
from hpcfield.anatomy.edges import edges_of
from hpcfield.anatomy.head import Head
from hpcfield.arrays import Bools, Floats, Ints
from hpcfield.kernels.jit import kernel
from hpcfield.kernels.multigrid import Multigrid
from hpcfield.kernels.simd import lane_zeros
from hpcfield.solvers.fem.second_order import Numbering, QuadraticElements, QuadraticProbe

_RINGS = 2  # of elements round those that hold the points
_GROWTH = 8  # about how many times more elements those rings make
_SHARE = 0.05  # of a head's elements, which a patch may have
_ALWAYS_ALLOWED = 30_000  # elements
_TOLERANCE = 0.02  # of the correction, which is itself small


class Patch:
    """The elements that hold some points, and those round them, with all their edge functions.

    The correction is solved round as many regions as are cheap, the smallest first, and vanishes
    at the patch's rim. The elements of the other regions only serve to evaluate fields.
    """

    def __init__(self, head: Head, points: Floats, holders: Ints, groups: Sequence[slice]) -> None:
        solved = _solved_elements(head, holders, groups)
        kept = solved.copy()
        inside = holders != tetrahedra.OUTSIDE
        kept[holders[inside]] = True
        whole = head.part(kept)
        self.tets = whole.tets  # by the head's nodes
        self.nodes, tets = np.unique(whole.tets, return_inverse=True)
        own = replace(whole, nodes=head.nodes[self.nodes], tets=tets.astype(np.int32))
        self._numbering = Numbering.of(len(self.nodes), edges_of(own.tets))
        self._embedding = self._numbering.embedding()
        self._midpoints = self._numbering.unknowns(own.tets)[:, 4:]
        rows = np.where(inside, np.searchsorted(np.flatnonzero(kept), holders), tetrahedra.OUTSIDE)
        self.probe = QuadraticProbe.of(own, self._numbering, points, rows)

        on_rim = _corners_of(head, ~solved)[self.nodes]
        self._is_free = self._embedding @ (~on_rim).astype(np.float32) > 0
        self._elements = QuadraticElements(own.part(solved[kept]), self._numbering)
        if self._is_free.any():
            self._stiffness = self._elements.stiffness()
            self._system = Multigrid(_grounded(self._stiffness, self._is_free), _TOLERANCE)

    @property
    def solved_edges(self) -> Bools:
        """Which edges of `tets`, (m, 6), the correction covers."""
        return self._is_free[self._midpoints]

    def embedded(self, v: Floats) -> Floats:
        """Return a potential at the head's nodes as one at the patch's unknowns."""
        return self._embedding @ v[self.nodes]

    def of_edges(self, coefficients: Floats, rows: Ints) -> Floats:
        """Do the same for edge functions, given the row of each edge of `tets`, (m, 6)."""
        row_of = np.full(self._numbering.size, -1)
        row_of[self._midpoints] = rows
        potential = lane_zeros(self._numbering.size, width=coefficients.shape[1])
        potential[self._numbering.of_edges] = coefficients[row_of[self._numbering.of_edges]]
        return potential

    def correction(self, potential: Floats, a: Floats) -> tuple[Floats, Floats]:
        """Return the correction of an embedded potential, and the charges it leaves at `nodes`."""
        width = potential.shape[1]
        correction = lane_zeros(self._numbering.size, width=width)
        if not self._is_free.any():
            return correction, lane_zeros(len(self.nodes), width=width)
        charges = self._elements.charges(a.reshape(-1, 3, a.shape[1])[self.nodes])
        residual = (charges - self._stiffness @ potential)[self._is_free]
        solved = self._system.solve(np.vstack([residual, -residual.sum(axis=0)]))
        correction[self._is_free] = solved[:-1] - solved[-1]
        return correction, -(self._embedding.T @ (self._stiffness @ correction))


def _solved_elements(head: Head, holders: Ints, groups: Sequence[slice]) -> Bools:
    allowed = min(max(_SHARE * len(head.tets), _ALWAYS_ALLOWED), len(head.tets) / 2)
    cores = [np.setdiff1d(holders[rows], tetrahedra.OUTSIDE) for rows in groups]
    core = np.zeros(len(head.tets), np.bool_)
    count = 0
    for elements in sorted(cores, key=len):
        count += int(np.count_nonzero(~core[elements]))
        if _GROWTH * count > allowed:
            break
        core[elements] = True
    if not core.any():
        return core
    solved = core
    for _ in range(_RINGS):
        wider = tetrahedra.touching(head.tets, _corners_of(head, solved))
        if np.count_nonzero(wider) > allowed:
            break
        solved = wider
    return solved


def _corners_of(head: Head, chosen: Bools) -> Bools:
    marked = np.zeros(len(head.nodes), np.bool_)
    _mark(head.tets, chosen, marked)
    return marked


@kernel
def _mark(tets: Ints, chosen: Bools, marked: Bools) -> None:
    for t in range(len(tets)):
        if chosen[t]:
            for corner in range(4):
                marked[np.uint32(tets[t, corner])] = True


def _grounded(stiffness: csr_array, is_free: Bools) -> csr_array:
    """Join all unknowns that are not free into one, which comes last."""
    columns = np.where(is_free, np.cumsum(is_free) - 1, np.count_nonzero(is_free)).astype(np.int32)
    tied = csr_array((np.ones(len(columns)), columns, np.arange(len(columns) + 1, dtype=np.int32)))
    return tied.T.tocsr() @ stiffness @ tied
