"""The finite-element solver: K v = -C a, then E = -D v - M a, as `assembly` defines them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array

from hpcfield.anatomy.head import Head
from hpcfield.anatomy.tetrahedra import OUTSIDE
from hpcfield.arrays import Floats, Ints, blocks
from hpcfield.kernels.multigrid import Multigrid
from hpcfield.kernels.simd import LANES, lane_zeros
from hpcfield.kernels.sparse import PART, interleave
from hpcfield.kernels.threads import in_parallel
from hpcfield.solvers.contract import Currents, Response, Source
from hpcfield.solvers.fem import operators
from hpcfield.solvers.fem.assembly import assemble, transpose_entries
from hpcfield.solvers.fem.recovery import RecoveredResponse, Recovery


class LinearSystem(Protocol):
    def solve(self, b: Floats, /) -> Floats:
        """K⁻¹b, up to constants, for b in lanes, which may be overwritten."""
        ...


class FemSolver:
    """First-order elements on a head with scalar or tensor conductivities."""

    def __init__(
        self,
        head: Head,
        system: Callable[[csr_array], LinearSystem] = Multigrid,
        *,
        recovery: bool = False,
    ) -> None:
        stiffness, self._coupling = assemble(head)
        self._pattern = stiffness.indptr.astype(np.uint32), stiffness.indices.astype(np.uint32)
        self._system = system(stiffness)
        self._positions = head.nodes.astype(np.float32)
        self.head, self._recovery = head, recovery

    def at(self, points: Floats) -> Response:
        holder = self.head.field_elements(points)
        rows = np.flatnonzero(holder != OUTSIDE)
        if not self._recovery:
            return FemResponse(self, len(points), rows, self.head.tets[holder[rows]])
        recovery = Recovery.of(self.head, points[rows], holder[rows])
        count = len(recovery.tets)
        elements = FemResponse(self, count, np.arange(count), self.head.tets[recovery.tets])
        return RecoveredResponse(elements, recovery, len(points), rows)

    def potentials(self, sources: Sequence[Source]) -> tuple[Floats, Floats]:
        """v and a at the nodes, in lanes, for up to LANES sources."""
        n = len(self._positions)
        a, b = sampled(sources, self._positions), lane_zeros(n)
        in_parallel(operators.charges, n, PART, *self._pattern, self._coupling, a, b)
        return self._system.solve(b), a

    def add_return_currents(self, charges: Floats, currents: Floats) -> None:
        """Solve K u = charges and add Cᵀu to the currents."""
        u = self._system.solve(charges)
        in_parallel(
            operators.add_return_currents, len(u), PART, *self._pattern, self._transposed, u,
            currents,
        )  # fmt: skip

    @cached_property
    def _transposed(self) -> Floats:
        transposed = np.empty_like(self._coupling)
        transpose_entries(*self._pattern, self._coupling, transposed)
        return transposed


@dataclass(frozen=True, eq=False)
class FemResponse:
    """The field of the tetrahedron that holds each point."""

    solver: FemSolver
    n_points: int
    rows: Ints  # the points inside the head
    holders: Ints  # (len(rows), 4), the nodes round them

    def forward(self, sources: Sequence[Source]) -> Floats:
        fields = np.full((len(sources), self.n_points, 3), np.nan, np.float32)
        probe = self.solver.head.nodes, self.holders, self.rows
        for block in blocks(len(sources), LANES):
            v, a = self.solver.potentials(sources[block])
            in_parallel(operators.fields, len(self.rows), PART, *probe, v, a, fields[block])
        return fields

    def adjoint(self, functionals: Floats) -> Currents:
        nodes = self.solver.head.nodes
        moments = np.empty((len(nodes), 3, len(functionals)), np.float32)
        for block in blocks(len(functionals), LANES):
            count = block.stop - block.start
            weights = in_lanes(functionals[block].reshape(count, 3 * self.n_points))
            charges, currents = lane_zeros(len(nodes)), lane_zeros(len(nodes), 3)
            operators.spread(nodes, self.holders, self.rows, weights, charges, currents)
            self.solver.add_return_currents(charges, currents)
            moments[..., block] = currents[..., :count]
        return Currents(nodes, moments)


def in_lanes(vectors: Floats) -> Floats:
    lanes = lane_zeros(vectors.shape[1])
    in_parallel(interleave, len(lanes), 4 * PART, np.ascontiguousarray(vectors, np.float32), lanes)
    return lanes


def sampled(sources: Sequence[Source], points: Floats) -> Floats:
    """dA/dt of up to LANES sources, (3 × point, LANES)."""
    stacked = np.empty((len(sources), points.size), np.float32)

    def evaluate(index: int, _: int) -> None:
        stacked[index] = sources[index].dadt(points).ravel()

    in_parallel(evaluate, len(sources), 1)
    return in_lanes(stacked)
