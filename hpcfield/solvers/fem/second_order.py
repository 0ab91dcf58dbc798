"""Second-order elements, with the first-order ones as the multigrid's second level."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from hpcfield.anatomy import tetrahedra
from hpcfield.anatomy.head import Head
from hpcfield.arrays import Floats, Ints, blocks
from hpcfield.kernels.multigrid import TOLERANCE, Multigrid
from hpcfield.kernels.simd import LANES, lane_zeros
from hpcfield.kernels.sparse import PART
from hpcfield.kernels.threads import in_parallel
from hpcfield.solvers.contract import Currents, Source
from hpcfield.solvers.fem import quadratic
from hpcfield.solvers.fem.assembly import assemble, conductivity_rows, pattern_of
from hpcfield.solvers.fem.solver import in_lanes, sampled


class SecondOrderSolver:
    def __init__(self, head: Head, tolerance: float = TOLERANCE) -> None:
        self.head, (self.unknowns, embedding) = head, _numbered(head)
        self.size = embedding.shape[0]
        self.elements = head.nodes, head.tets, conductivity_rows(head), self.unknowns
        around = tetrahedra.group_by(self.unknowns, self.size)
        indptr, indices = pattern_of(self.unknowns, *around)
        values = np.zeros(len(indices), np.float32)
        in_parallel(
            quadratic.fill_stiffness,
            self.size,
            PART,
            *self.elements,
            *around,
            indptr,
            indices,
            values,
        )
        stiffness = csr_array((values, indices, indptr))
        self.system = Multigrid(stiffness, tolerance, (embedding, assemble(head)[0]))

    def at(self, points: Floats) -> "SecondOrderResponse":
        head = self.head
        holder = head.field_elements(points)
        rows = np.flatnonzero(holder != tetrahedra.OUTSIDE)
        holders, unknowns = head.tets[holder[rows]], self.unknowns[holder[rows]]
        shares = tetrahedra.barycentric(head.nodes, holders, points[rows])
        return SecondOrderResponse(self, len(points), (head.nodes, holders, unknowns, shares, rows))


def _numbered(head: Head) -> tuple[Ints, csr_array]:
    """Each element's unknowns, and the first-order functions in terms of them.

    A node is followed by the edges that start at it, so neighbours stay close in memory.
    """
    n, edges = len(head.nodes), tetrahedra.edges_of(head.tets)
    of_nodes = (np.arange(n) + np.searchsorted(edges[:, 0], np.arange(n))).astype(np.int32)
    of_edges = (np.arange(len(edges)) + edges[:, 0] + 1).astype(np.int32)
    unknowns = np.hstack([of_nodes[head.tets], of_edges[tetrahedra.edge_rows(head.tets, edges, n)]])
    ends = np.empty((n + len(edges), 2), np.int32)
    ends[of_nodes], ends[of_edges] = np.arange(n)[:, None], edges
    bounds = 2 * np.arange(len(ends) + 1, dtype=np.int32)
    return unknowns, csr_array((np.full(ends.size, 0.5, np.float32), ends.ravel(), bounds))


@dataclass(frozen=True, eq=False)
class SecondOrderResponse:
    solver: SecondOrderSolver
    n_points: int
    probe: tuple[Floats, Ints, Ints, Floats, Ints]  # as `quadratic.fields` takes them

    def forward(self, sources: Sequence[Source]) -> Floats:
        solver, fields = self.solver, np.full((len(sources), self.n_points, 3), np.nan, np.float32)
        for block in blocks(len(sources), LANES):
            a, b = sampled(sources[block], solver.head.nodes.astype("f4")), lane_zeros(solver.size)
            quadratic.couple(*solver.elements, b, a, False)
            v = solver.system.solve(b)
            in_parallel(
                quadratic.fields, len(self.probe[-1]), PART, *self.probe, v, a, fields[block]
            )
        return fields

    def adjoint(self, functionals: Floats) -> Currents:
        solver, nodes = self.solver, self.solver.head.nodes
        moments = np.empty((len(nodes), 3, len(functionals)), np.float32)
        for block in blocks(len(functionals), LANES):
            count = block.stop - block.start
            charges, currents = lane_zeros(solver.size), lane_zeros(3 * len(nodes))
            weights = in_lanes(functionals[block].reshape(count, -1))
            quadratic.spread(*self.probe, weights, charges, currents)
            quadratic.couple(*solver.elements, solver.system.solve(charges), currents, True)
            moments[..., block] = currents.reshape(len(nodes), 3, LANES)[..., :count]
        return Currents(nodes, moments)
