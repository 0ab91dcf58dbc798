"""Currents that enter through the scalp: by pads, each at one potential, or at points."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse import csr_array

from hpcfield.anatomy.head import Head
from hpcfield.arrays import Floats, Ints, blocks
from hpcfield.kernels.simd import LANES, lane_zeros, runs
from hpcfield.kernels.sparse import PART
from hpcfield.kernels.threads import in_parallel
from hpcfield.solvers.fem import operators
from hpcfield.solvers.fem.assembly import assemble
from hpcfield.solvers.fem.solver import LinearSystem, in_lanes


class Injection:
    """First-order elements in which the nodes of each pad are one unknown."""

    def __init__(
        self, head: Head, pads: Sequence[Ints], system: Callable[[csr_array], LinearSystem]
    ) -> None:
        n = len(head.nodes)
        owner = np.arange(n)
        for pad in pads:
            owner[pad] = pad[0]
        unknowns = np.unique(owner, return_inverse=True)[1].astype(np.int32)
        self._tied = csr_array((np.ones(n), unknowns, np.arange(n + 1, dtype=np.int32)))
        stiffness = assemble(head)[0]
        self._system = system(
            (self._tied.T.tocsr() @ stiffness @ self._tied) if pads else stiffness
        )
        self._unknowns = unknowns

    def potentials(self, currents: csr_array) -> Floats:
        """In V, (case, node), for currents in A into the nodes, (case, node), that sum to zero.

        They are found up to a constant.
        """
        found = np.empty(currents.shape, np.float32)
        for rows in blocks(len(found), LANES):
            solved = self._system.solve(in_lanes((currents[rows] @ self._tied).toarray()))
            found[rows] = solved[self._unknowns, : rows.stop - rows.start].T
        return found


def element_fields(head: Head, potentials: Floats, tets: Ints) -> Floats:
    """-∇V, (case, tetrahedron, 3)."""
    fields = np.empty((len(potentials), len(tets), 3), np.float32)
    probe = head.nodes, head.tets[tets], np.arange(len(tets))
    for rows in blocks(len(potentials), LANES):
        given = in_lanes(potentials[rows])
        no_source = lane_zeros(len(head.nodes), 3, width=given.shape[1])
        lanes = runs(given), runs(no_source)
        in_parallel(operators.fields, len(tets), PART, *probe, *lanes, fields[rows])
    return fields


def current_density(head: Head, fields: Floats, tets: Ints) -> Floats:
    """σE for fields, (..., n, 3), in these n tetrahedra."""
    sigma = head.conductivity[tets].astype(np.float32)
    return (
        sigma[:, None] * fields if sigma.ndim == 1 else np.einsum("nab,...nb->...na", sigma, fields)
    )
