"""What first-order elements miss, judged by their residual on the edge functions.

The edge function 4λᵢλⱼ completes the hat functions λ to the second order. Its coefficient is
estimated as its residual over its diagonal entry (Deuflhard, Leinen and Yserentant 1989). These
coefficients leave charges at the nodes, whose potential carries the error to distant places.
"""

from typing import Any

import numpy as np

from hpcfield.anatomy.edges import EdgeTable
from hpcfield.anatomy.head import Head
from hpcfield.anatomy.tetrahedra import EDGES, gradients
from hpcfield.arrays import Floats, Ints
from hpcfield.kernels.jit import inlined, kernel
from hpcfield.kernels.simd import lane_zeros, load, prefetch, prefetch_item, runs, store, zero_run
from hpcfield.kernels.sparse import PART
from hpcfield.kernels.threads import in_parallel, thread_count
from hpcfield.kernels.xyz import dot, local_vectors, put, xyz
from hpcfield.solvers.fem.assembly import conducted, conductivity_rows

_AHEAD = 24  # tetrahedra by which prefetching leads


class EdgeCorrection:
    """Turns first-order solutions on one head into coefficients of its edge functions."""

    def __init__(self, head: Head, edges: EdgeTable, rows: Ints, skipped: Ints) -> None:
        """`rows` is `edges.rows(head.tets)`. The edges in the rows `skipped` get no coefficient."""
        self._mesh = head.nodes, head.tets, conductivity_rows(head), rows
        self._edges = edges
        self._skipped = skipped
        self._diagonal: Floats | None = None  # which the first call finds along the way

    def __call__(self, v: Floats, a: Floats) -> tuple[Floats, Floats]:
        """Return the coefficients, and the charges that they leave at the nodes.

        The potential v and dA/dt are given at the nodes. All are in lanes.
        """
        count, width = v.shape
        coefficients = lane_zeros(len(self._edges), width=width)
        energies = np.zeros(len(self._edges) if self._diagonal is None else 0, np.float32)
        # Each piece looks through all tetrahedra in order, and writes only what its nodes own.
        piece = -(-count // thread_count())
        lanes = runs(v), runs(a), runs(coefficients)
        in_parallel(_add_residuals, count, piece, *self._mesh, self._edges.bounds, *lanes, energies)
        if self._diagonal is None:
            energies[self._skipped] = np.inf
            self._diagonal = energies
        diagonal = self._diagonal

        def divide(start: int, stop: int) -> None:
            coefficients[start:stop] /= diagonal[start:stop, None]

        in_parallel(divide, len(diagonal), 16 * PART)
        charges = lane_zeros(count, width=width)
        in_parallel(_add_charges, count, piece, *self._mesh, runs(coefficients), runs(charges))
        return coefficients, charges


@inlined
def _touches(tets: Ints, t: int, start: int, stop: int) -> bool:
    """Tell whether a tetrahedron has a corner among the nodes from start to stop."""
    found: Any = False
    for corner in range(4):
        found |= np.uint32(tets[t, corner] - start) < stop - start
    return found


@inlined
def _shifted(vector: Any, a: Floats, node: int) -> Any:
    """A vector, as its three components in lanes, plus a fifth of a at a node."""
    x, y, z = vector
    row = 3 * node
    return x + 0.2 * load(a, row), y + 0.2 * load(a, row + 1), z + 0.2 * load(a, row + 2)


@inlined
def _along(vectors: Floats, row: int, other: Any) -> Any:
    """The scalar product of one of some vectors with one whose components are in lanes."""
    x, y, z = other
    return vectors[row, 0] * x + vectors[row, 1] * y + vectors[row, 2] * z


@inlined
def _coming(tets: Ints, t: int) -> int:
    """The tetrahedron whose nodes and edges are prefetched while t is at hand."""
    return t + _AHEAD if t + _AHEAD < len(tets) else t


@kernel
def _add_residuals(
    start: int, stop: int, nodes: Floats, tets: Ints, sigma: Floats, rows: Ints, bounds: Ints,
    v: Floats, a: Floats, residuals: Floats, diagonal: Floats,
) -> None:  # fmt: skip
    """Add -∫ σ(∇v + a)·∇b for each edge function b whose lower node is in range.

    Add ∫ σ∇b·∇b to the diagonal, unless that is empty.
    """
    hats, fluxes = local_vectors(4), local_vectors(4)
    first_row, end_row = bounds[start], bounds[stop]
    for t in range(len(tets)):
        if not _touches(tets, t, start, stop):
            continue
        coming = _coming(tets, t)
        for corner in range(4):
            prefetch_item(nodes, 3 * tets[coming, corner])
            prefetch(v, tets[coming, corner])
            for axis in range(3 if a.itemsize > 16 else 1):  # Narrow runs share a cache line.
                prefetch(a, 3 * tets[coming, corner] + axis)
        for edge in range(6):
            prefetch(residuals, rows[coming, edge])
        volume = gradients(nodes, tets, t, hats)
        base = load(v, tets[t, 0])
        x = y = z = zero_run(v)
        for corner in range(4):
            put(fluxes, corner, volume * conducted(sigma, t, xyz(hats, corner)))
            x, y, z = _shifted((x, y, z), a, tets[t, corner])
        for corner in range(1, 4):
            rise = load(v, tets[t, corner]) - base
            x += hats[corner, 0] * rise
            y += hats[corner, 1] * rise
            z += hats[corner, 2] * rise
        # The means of ∇v + a, weighted by each corner's hat function.
        means = (
            _shifted((x, y, z), a, tets[t, 0]),
            _shifted((x, y, z), a, tets[t, 1]),
            _shifted((x, y, z), a, tets[t, 2]),
            _shifted((x, y, z), a, tets[t, 3]),
        )
        for edge in range(6):
            i = EDGES[edge, 0]
            j = EDGES[edge, 1]
            row = rows[t, edge]
            if first_row <= row < end_row:
                inflow = _along(fluxes, j, means[i]) + _along(fluxes, i, means[j])
                store(residuals, row, load(residuals, row) - inflow)
        if not len(diagonal):
            continue
        for edge in range(6):
            i = EDGES[edge, 0]
            j = EDGES[edge, 1]
            row = rows[t, edge]
            prefetch_item(diagonal, rows[coming, edge])
            if first_row <= row < end_row:
                energy = dot(xyz(fluxes, i), xyz(hats, i) + xyz(hats, j))
                diagonal[np.uint32(row)] += 1.6 * (energy + dot(xyz(fluxes, j), xyz(hats, j)))


@kernel
def _add_charges(
    start: int, stop: int, nodes: Floats, tets: Ints, sigma: Floats, rows: Ints,
    coefficients: Floats, charges: Floats,
) -> None:  # fmt: skip
    """Add -∫ σ∇w·∇λ at each node in range, where w is the sum of the edge functions."""
    hats, flux = local_vectors(4), local_vectors(1)
    for t in range(len(tets)):
        if not _touches(tets, t, start, stop):
            continue
        coming = _coming(tets, t)
        for corner in range(4):
            prefetch_item(nodes, 3 * tets[coming, corner])
        for edge in range(6):
            prefetch(coefficients, rows[coming, edge])
        volume = gradients(nodes, tets, t, hats)
        ab = load(coefficients, rows[t, 0])
        ac = load(coefficients, rows[t, 1])
        ad = load(coefficients, rows[t, 2])
        bc = load(coefficients, rows[t, 3])
        bd = load(coefficients, rows[t, 4])
        cd = load(coefficients, rows[t, 5])
        # The mean of ∇w is that of a linear function, which rises by this from the first corner.
        to_b = bc + bd - ac - ad
        to_c = bc + cd - ab - ad
        to_d = bd + cd - ab - ac
        x = hats[1, 0] * to_b + hats[2, 0] * to_c + hats[3, 0] * to_d
        y = hats[1, 1] * to_b + hats[2, 1] * to_c + hats[3, 1] * to_d
        z = hats[1, 2] * to_b + hats[2, 2] * to_c + hats[3, 2] * to_d
        for corner in range(4):
            node = tets[t, corner]
            if start <= node < stop:
                put(flux, 0, volume * conducted(sigma, t, xyz(hats, corner)))
                store(charges, node, load(charges, node) - _along(flux, 0, (x, y, z)))
