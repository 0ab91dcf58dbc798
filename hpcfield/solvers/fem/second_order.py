"""Second-order elements, with the first-order ones as the multigrid's second level.

The space is hierarchical: the first-order functions, and one more for each chosen edge. By default
all edges are chosen. Elements without any take the cheaper operators of the first order.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from hpcfield.anatomy import tetrahedra
from hpcfield.anatomy.edges import edge_rows, edges_of
from hpcfield.anatomy.head import Head
from hpcfield.arrays import Bools, Floats, Ints, blocks
from hpcfield.kernels.multigrid import TOLERANCE, Multigrid
from hpcfield.kernels.simd import LANES, lane_zeros, runs
from hpcfield.kernels.sparse import PART
from hpcfield.kernels.threads import in_parallel
from hpcfield.solvers.contract import Currents, Source
from hpcfield.solvers.fem import quadratic
from hpcfield.solvers.fem.assembly import assemble, conductivity_rows, pattern_of
from hpcfield.solvers.fem.solver import Coupling, in_lanes, sampled


@dataclass(frozen=True, eq=False)
class Numbering:
    """The unknowns, which are the values at the nodes and at the midpoints of some edges.

    A node is followed by the edges that start at it, so neighbours stay close in memory.
    """

    edges: Ints  # (e, 2), as `edges_of` lists them
    of_nodes: Ints
    of_edges: Ints

    @classmethod
    def of(cls, node_count: int, edges: Ints) -> "Numbering":
        """Number all nodes and these edges."""
        nodes = np.arange(node_count)
        of_nodes = nodes + np.searchsorted(edges[:, 0], nodes)
        of_edges = np.arange(len(edges)) + edges[:, 0] + 1
        return cls(edges, of_nodes.astype(np.int32), of_edges.astype(np.int32))

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return len(self.of_nodes) + len(self.edges)

    def unknowns(self, tets: Ints) -> Ints:
        """Return the ten unknowns of each tetrahedron, as `quadratic` takes them."""
        rows = edge_rows(tets, self.edges, len(self.of_nodes))
        corners = self.of_nodes[tets]
        midpoints = corners[:, tetrahedra.EDGES[:, 0]]
        midpoints[rows >= 0] = self.of_edges[rows[rows >= 0]]
        return np.ascontiguousarray(np.hstack([corners, midpoints]))

    def embedding(self) -> csr_array:
        """Return the first-order functions in terms of the unknowns, (unknown, node)."""
        ends = np.empty((self.size, 2), np.int32)
        ends[self.of_nodes] = np.arange(len(self.of_nodes))[:, None]
        ends[self.of_edges] = self.edges
        bounds = 2 * np.arange(self.size + 1, dtype=np.int32)
        return csr_array((np.full(ends.size, 0.5, np.float32), ends.ravel(), bounds))


class QuadraticElements:
    """The matrices of second order on a head, or on a part of one."""

    def __init__(self, head: Head, numbering: Numbering) -> None:
        self._size = numbering.size
        self._unknowns = numbering.unknowns(head.tets)
        self._arrays = head.nodes, head.tets, conductivity_rows(head), self._unknowns

    def stiffness(self) -> csr_array:
        """Assemble K."""
        around = tetrahedra.group_by(self._unknowns, self._size)
        indptr, indices = pattern_of(self._unknowns, *around)
        values = np.zeros(len(indices), np.float32)
        in_parallel(
            quadratic.fill_stiffness, self._size, PART, *self._arrays, *around, indptr, indices,
            values,
        )  # fmt: skip
        return csr_array((values, indices, indptr), (self._size, self._size))

    def charges(self, a: Floats) -> Floats:
        """Return -C a, for dA/dt at the nodes."""
        charges = lane_zeros(self._size, width=a.shape[-1])
        quadratic.couple(*self._arrays, runs(charges), runs(a), False)
        return charges

    def add_return_currents(self, u: Floats, currents: Floats) -> None:
        """Add Cᵀu to the currents at the nodes."""
        quadratic.couple(*self._arrays, runs(u), runs(currents), True)


@dataclass(frozen=True, eq=False)
class QuadraticProbe:
    """Points in second-order elements."""

    count: int
    arrays: tuple[Floats, Ints, Ints, Floats, Ints]  # as `quadratic.fields` takes them

    @classmethod
    def of(
        cls, head: Head, numbering: Numbering, points: Floats, holders: Ints
    ) -> "QuadraticProbe":
        """Describe points in these tetrahedra, or OUTSIDE."""
        rows = np.flatnonzero(holders != tetrahedra.OUTSIDE)
        corners = head.tets[holders[rows]]
        shares = tetrahedra.barycentric(head.nodes, corners, points[rows])
        return cls(len(points), (head.nodes, corners, numbering.unknowns(corners), shares, rows))

    def fields(self, v: Floats, a: Floats, sources: int) -> Floats:
        """Return E, (source, point, 3), for the first lanes of a potential and of dA/dt."""
        fields = np.full((sources, self.count, 3), np.nan, np.float32)
        lanes = runs(v), runs(a)
        in_parallel(quadratic.fields, len(self.arrays[-1]), PART, *self.arrays, *lanes, fields)
        return fields


class SecondOrderSolver:
    """Elements of second order between the nodes that are `chosen`, and of first elsewhere."""

    def __init__(
        self, head: Head, tolerance: float = TOLERANCE, chosen: Bools | None = None
    ) -> None:
        if chosen is None:
            chosen = np.ones(len(head.nodes), np.bool_)
        self.head = head
        self.is_quadratic = has_chosen_edge(head, chosen)
        near = head.part(self.is_quadratic)
        edges = edges_of(near.tets)
        self.numbering = Numbering.of(len(head.nodes), edges[chosen[edges].all(axis=1)])
        self._near = QuadraticElements(near, self.numbering)
        self.far = None
        stiffness = self._near.stiffness()
        linear = assemble(near)[0]
        if not self.is_quadratic.all():
            far, coupling = assemble(head.part(~self.is_quadratic))
            self.far = Coupling(far, coupling)
            stiffness = stiffness + _among_unknowns(far, self.numbering)
            linear = linear + far
        self.system = Multigrid(stiffness, tolerance, (self.numbering.embedding(), linear))

    def at(self, points: Floats) -> "SecondOrderResponse":
        """Return the response at points, (n, 3) in m."""
        holders = self.head.field_elements(points)
        return SecondOrderResponse(
            self, QuadraticProbe.of(self.head, self.numbering, points, holders)
        )

    def potentials(self, sources: Sequence[Source], slack: float = 0) -> tuple[Floats, Floats]:
        """Return v at the unknowns and a at the nodes, in lanes, for up to LANES sources."""
        a = sampled(sources, self.head.nodes.astype(np.float32))
        charges = self._near.charges(a)
        if self.far:
            charges[self.numbering.of_nodes] += self.far.charges(a)
        return self.system.solve(charges, slack=slack), a

    def add_return_currents(self, charges: Floats, currents: Floats, slack: float) -> None:
        """Solve K u = charges and add Cᵀu to the currents."""
        u = self.system.solve(charges, slack=slack)
        self._near.add_return_currents(u, currents)
        if self.far:
            self.far.add_return_currents(u[self.numbering.of_nodes], currents)


def has_chosen_edge(head: Head, chosen: Bools) -> Bools:
    """Tell which elements have an edge between two chosen nodes."""
    return np.add.reduce([chosen[corner] for corner in head.tets.T], dtype=np.int8) > 1


def _among_unknowns(matrix: csr_array, numbering: Numbering) -> csr_array:
    """Move a matrix between nodes to the rows and columns of their unknowns."""
    indptr = np.zeros(numbering.size + 1, np.int32)
    indptr[numbering.of_nodes + 1] = np.diff(matrix.indptr)
    np.cumsum(indptr, out=indptr)
    entries = matrix.data.astype(np.float32), numbering.of_nodes[matrix.indices], indptr
    return csr_array(entries, (numbering.size, numbering.size))


@dataclass(frozen=True, eq=False)
class SecondOrderResponse:
    """The field at each point itself, as it varies within an element."""

    solver: SecondOrderSolver
    probe: QuadraticProbe

    def forward(self, sources: Sequence[Source], slack: float = 0) -> Floats:
        """Return E, (source, point, 3)."""
        fields = np.empty((len(sources), self.probe.count, 3), np.float32)
        for block in blocks(len(sources), LANES):
            v, a = self.solver.potentials(sources[block], slack)
            fields[block] = self.probe.fields(v, a, len(sources[block]))
        return fields

    def adjoint(self, functionals: Floats, slack: float = 0) -> Currents:
        """Return the currents of functionals, (k, point, 3)."""
        nodes = self.solver.head.nodes
        moments = np.empty((len(nodes), 3, len(functionals)), np.float32)
        for block in blocks(len(functionals), LANES):
            count = block.stop - block.start
            weights = in_lanes(functionals[block].reshape(count, -1))
            charges = lane_zeros(self.solver.numbering.size, width=weights.shape[1])
            currents = lane_zeros(len(nodes), 3, width=weights.shape[1])
            quadratic.spread(*self.probe.arrays, runs(weights), runs(charges), runs(currents))
            self.solver.add_return_currents(charges, currents, slack)
            moments[..., block] = currents[..., :count]
        return Currents(nodes, moments)
