"""The finite-element solver: K v = -C a, then E = -D v - M a, as `assembly` defines them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array

from hpcfield.anatomy.edges import EdgeTable
from hpcfield.anatomy.head import Head
from hpcfield.anatomy.tetrahedra import OUTSIDE
from hpcfield.arrays import Floats, Ints, blocks
from hpcfield.kernels.dense import copy_rows
from hpcfield.kernels.multigrid import Multigrid
from hpcfield.kernels.recycling import recycling, zeros
from hpcfield.kernels.simd import LANES, lane_zeros, runs, width_for
from hpcfield.kernels.sparse import PART
from hpcfield.kernels.threads import in_parallel, thread_count
from hpcfield.solvers.contract import Currents, Source
from hpcfield.solvers.fem import operators
from hpcfield.solvers.fem.assembly import assemble
from hpcfield.solvers.fem.recovery import Recovery

Potentials = tuple[Floats, Floats]  # v and dA/dt at the nodes, in lanes


class LinearSystem(Protocol):
    """A prepared solver for the stiffness matrix K."""

    def solve(self, b: Floats, /, *, slack: float = 0) -> Floats:
        """K⁻¹b, up to constants, for b in lanes, which may be overwritten.

        The system may stop at a relative error of `slack`, if its own tolerance is finer.
        """
        ...


class Coupling:
    """The matrix C of first-order elements, as `assemble` gives it with K."""

    def __init__(self, stiffness: csr_array, entries: Floats) -> None:
        self.pattern = stiffness.indptr.view(np.uint32), stiffness.indices.view(np.uint32)
        self._entries = entries
        self._count = stiffness.shape[0]

    def charges(self, a: Floats) -> Floats:
        """Return -C a."""
        b = lane_zeros(self._count, width=a.shape[-1])
        in_parallel(
            operators.charges, self._count, PART, *self.pattern, self._entries, runs(a), runs(b)
        )
        return b

    def add_return_currents(self, u: Floats, currents: Floats) -> None:
        """Add Cᵀu to the currents."""
        piece = -(-self._count // thread_count())
        in_parallel(
            operators.add_return_currents, self._count, piece, *self.pattern, self._entries,
            runs(u), runs(currents),
        )  # fmt: skip

    @cached_property
    def edges(self) -> EdgeTable:
        """The mesh's edges, which are the matrix's pattern."""
        return EdgeTable.of_pattern(*self.pattern)


class FemSolver:
    """First-order elements on a head with scalar or tensor conductivities."""

    def __init__(
        self,
        head: Head,
        system: Callable[[csr_array], LinearSystem] = Multigrid,
        *,
        recovery: bool = False,
    ) -> None:
        stiffness, entries = assemble(head)
        self.coupling = Coupling(stiffness, entries)
        self.system = system(stiffness)
        self.head = head
        self.recovery = recovery
        self._positions = head.nodes.astype(np.float32)

    def at(self, points: Floats) -> "FemResponse | RecoveredResponse":
        """Return the response at points, (n, 3) in m."""
        holder = self.head.field_elements(points)
        rows = np.flatnonzero(holder != OUTSIDE)
        if not self.recovery:
            return FemResponse(self, len(points), rows, self.head.tets[holder[rows]])
        recovery = Recovery.of(self.head, points[rows], holder[rows])
        count = len(recovery.tets)
        elements = FemResponse(self, count, np.arange(count), self.head.tets[recovery.tets])
        return RecoveredResponse(elements, recovery, len(points), rows)

    def potentials(self, sources: Sequence[Source], slack: float = 0) -> Potentials:
        """v and a at the nodes, in lanes, for up to LANES sources."""
        a = sampled(sources, self._positions)
        return self.system.solve(self.coupling.charges(a), slack=slack), a

    def add_return_currents(self, charges: Floats, currents: Floats, slack: float) -> None:
        """Solve K u = charges and add Cᵀu to the currents."""
        self.coupling.add_return_currents(self.system.solve(charges, slack=slack), currents)


@dataclass(frozen=True, eq=False)
class FemResponse:
    """The field of the tetrahedron that holds each point."""

    solver: FemSolver
    n_points: int
    rows: Ints  # the points inside the head
    holders: Ints  # (len(rows), 4), the nodes round them

    @recycling()
    def forward(self, sources: Sequence[Source], slack: float = 0) -> Floats:
        """Return E, (source, point, 3)."""
        fields = np.full((len(sources), self.n_points, 3), np.nan, np.float32)
        for block in blocks(len(sources), LANES):
            self.fill(*self.solver.potentials(sources[block], slack), fields[block])
        return fields

    def fill(self, v: Floats, a: Floats, fields: Floats) -> None:
        """Write E for the first lanes of the solver's `potentials`, at points in the head."""
        probe = self.solver.head.nodes, self.holders, self.rows
        in_parallel(operators.fields, len(self.rows), PART, *probe, runs(v), runs(a), fields)

    def adjoint(self, functionals: Floats, slack: float = 0) -> Currents:
        """Return the currents of functionals, (k, point, 3)."""
        nodes = self.solver.head.nodes
        moments = np.empty((len(nodes), 3, len(functionals)), np.float32)
        for block in blocks(len(functionals), LANES):
            count = block.stop - block.start
            weights = in_lanes(functionals[block].reshape(count, 3 * self.n_points))
            charges = lane_zeros(len(nodes), width=weights.shape[1])
            currents = lane_zeros(len(nodes), 3, width=weights.shape[1])
            lanes = runs(weights), runs(charges), runs(currents)
            operators.spread(nodes, self.holders, self.rows, *lanes)
            self.solver.add_return_currents(charges, currents, slack)
            copy_rows(currents[..., :count], moments[..., block])
        return Currents(nodes, moments)


@dataclass(frozen=True, eq=False)
class RecoveredResponse:
    """The field that patch recovery gives at each point."""

    elements: FemResponse  # at the recovery's tetrahedra
    recovery: Recovery
    n_points: int
    rows: Ints  # the points inside the head

    def forward(self, sources: Sequence[Source], slack: float = 0) -> Floats:
        """Return E, (source, point, 3)."""
        fields = np.full((len(sources), self.n_points, 3), np.nan, np.float32)
        for block in blocks(len(sources), LANES):
            self.fill(*self.elements.solver.potentials(sources[block], slack), fields[block])
        return fields

    def fill(self, v: Floats, a: Floats, fields: Floats) -> None:
        """Write E for the first lanes of the solver's `potentials`, at points in the head."""
        given = np.empty((len(fields), self.elements.n_points, 3), np.float32)
        self.elements.fill(v, a, given)

        def recover(index: int, _: int) -> None:
            fields[index, self.rows] = self.recovery(given[index])

        in_parallel(recover, len(given), 1)

    def adjoint(self, functionals: Floats, slack: float = 0) -> Currents:
        """Return the currents of functionals, (k, point, 3)."""
        spread = [self.recovery.transposed(c[self.rows].astype(np.float32)) for c in functionals]
        return self.elements.adjoint(np.array(spread), slack)


def in_lanes(vectors: Floats) -> Floats:
    """Transpose up to LANES vectors, (k, n), into as few lanes as hold them."""
    single = np.ascontiguousarray(vectors, np.float32)
    if len(single) == 1:
        return single.reshape(-1, 1).copy()
    lanes = lane_zeros(single.shape[1], width=width_for(len(single)))
    in_parallel(operators.interleave, len(lanes), 4 * PART, single, lanes)
    return lanes


def sampled(sources: Sequence[Source], points: Floats) -> Floats:
    """dA/dt of up to LANES sources, (3 × point, lanes)."""
    stacked = zeros(len(sources) * points.size).reshape(len(sources), points.size)

    def evaluate(index: int, _: int) -> None:
        stacked[index] = sources[index].dadt(points).ravel()

    in_parallel(evaluate, len(sources), 1)
    return in_lanes(stacked)
