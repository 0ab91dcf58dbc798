"""What first-order elements miss, judged by their residual on the edge functions.

The edge function 4λᵢλⱼ completes the hat functions λ to the second order. Its coefficient is
estimated as its residual over its diagonal entry (Deuflhard, Leinen and Yserentant 1989). These
coefficients leave charges at the nodes, whose potential carries the error to distant places.
"""

from dataclasses import dataclass

import numpy as np

from hpcfield.anatomy.head import Head
from hpcfield.anatomy.tetrahedra import EDGES, gradients
from hpcfield.arrays import Bools, Floats, Ints
from hpcfield.kernels.jit import kernel
from hpcfield.kernels.simd import lane_zeros, load, splat, store
from hpcfield.kernels.sparse import PART
from hpcfield.kernels.threads import in_parallel
from hpcfield.solvers.fem.assembly import conductivity_rows

_PIECES = 4  # of the nodes; each looks through all tetrahedra, and writes only what its nodes own
_BATCH = 128  # tetrahedra whose geometry is computed together


@dataclass(frozen=True, eq=False)
class EdgeTable:
    """A mesh's edges, grouped by their lower node."""

    bounds: Ints  # (nodes + 1,)
    upper: Ints  # (edges,), each edge's other node

    @classmethod
    def of_pattern(cls, indptr: Ints, indices: Ints) -> "EdgeTable":
        """Take the edges from the pattern of a first-order matrix."""
        bounds = np.zeros(len(indptr), np.int32)
        upper = np.empty(len(indices) // 2, np.int32)
        _above_diagonal(indptr, indices, bounds, upper)
        return cls(bounds, upper[: bounds[-1]])

    def rows(self, tets: Ints) -> Ints:
        """Return where each tetrahedron's edges stand, (m, 6)."""
        rows = np.empty((len(tets), 6), np.int32)
        in_parallel(_find_all, len(tets), PART, tets, self.bounds, self.upper, rows)
        return rows

    def between(self, marked: Bools) -> Ints:
        """Return the rows of the edges between marked nodes."""
        return np.flatnonzero(marked.repeat(np.diff(self.bounds)) & marked[self.upper])


def edge_correction(
    head: Head, edges: EdgeTable, v: Floats, a: Floats, skipped: Ints
) -> tuple[Floats, Floats]:
    """Return the edge functions' coefficients, and the charges that they leave at the nodes.

    The potential v and dA/dt are given at the nodes. All are in lanes. The edges in the rows
    `skipped` get no coefficient.
    """
    rows = edges.rows(head.tets)
    elements = head.nodes, head.tets, conductivity_rows(head), rows
    coefficients = lane_zeros(len(edges.upper))
    diagonal = np.zeros(len(edges.upper), np.float32)
    piece = -(-len(head.nodes) // _PIECES)
    in_parallel(_add_residuals, len(head.nodes), piece, *elements, v, a, coefficients, diagonal)
    diagonal[skipped] = np.inf
    in_parallel(_divide, len(diagonal), PART, coefficients, diagonal)
    charges = lane_zeros(len(head.nodes))
    in_parallel(_add_charges, len(head.nodes), piece, *elements, coefficients, charges)
    return coefficients, charges


@kernel
def _above_diagonal(indptr: Ints, indices: Ints, bounds: Ints, upper: Ints) -> None:
    count = 0
    for i in range(len(indptr) - 1):
        for k in range(indptr[i], indptr[i + 1]):
            if indices[k] > i:
                upper[count] = indices[k]
                count += 1
        bounds[i + 1] = count


@kernel
def _find_all(start: int, stop: int, tets: Ints, bounds: Ints, upper: Ints, rows: Ints) -> None:
    for t in range(start, stop):
        for edge in range(6):
            first = tets[t, EDGES[edge, 0]]
            second = tets[t, EDGES[edge, 1]]
            row = bounds[min(first, second)]
            while upper[row] != max(first, second):
                row += 1
            rows[t, edge] = row


@kernel
def _elements_at(tets: Ints, start: int, stop: int) -> Ints:
    """List the tetrahedra with a corner among the nodes from start to stop."""
    found = np.empty(len(tets), np.int32)
    count = 0
    for t in range(len(tets)):
        for corner in range(4):
            if start <= tets[t, corner] < stop:
                found[count] = t
                count += 1
                break
    return found[:count]


@kernel
def _geometry(
    nodes: Floats, tets: Ints, sigma: Floats, chosen: Ints, hats: Floats, fluxes: Floats
) -> None:
    """Write each chosen tetrahedron's ∇λ, and σ∇λ times its volume; both are (element, 4, 3)."""
    slope = np.empty((4, 3))
    for k in range(len(chosen)):
        t = chosen[k]
        volume = gradients(nodes, tets, t, slope)
        for corner in range(4):
            for axis in range(3):
                hats[k, corner, axis] = slope[corner, axis]
                fluxes[k, corner, axis] = volume * sigma[t, 0] * slope[corner, axis]
        if sigma.shape[1] > 1:
            for corner in range(4):
                for axis in range(3):
                    flux = 0.0
                    for other in range(3):
                        flux += sigma[t, 3 * axis + other] * slope[corner, other]
                    fluxes[k, corner, axis] = volume * flux


@kernel
def _add_residuals(
    start: int, stop: int, nodes: Floats, tets: Ints, sigma: Floats, rows: Ints, v: Floats,
    a: Floats, residuals: Floats, diagonal: Floats,
) -> None:  # fmt: skip
    """Add -∫ σ(∇v + a)·∇b and ∫ σ∇b·∇b for each edge function b whose lower node is in range."""
    hats, fluxes = np.empty((2, _BATCH, 4, 3), np.float32)
    elements = _elements_at(tets, start, stop)
    for first in range(0, len(elements), _BATCH):
        batch = elements[first : first + _BATCH]
        _geometry(nodes, tets, sigma, batch, hats, fluxes)
        for k in range(len(batch)):
            t = batch[k]
            # The mean of ∇v + a, weighted by a corner's hat function, is this plus a/5 there.
            base = load(v, tets[t, 0])
            x = y = z = splat(0)
            for corner in range(4):
                node = tets[t, corner]
                rise = load(v, node) - base
                x += hats[k, corner, 0] * rise + 0.2 * load(a, 3 * node)
                y += hats[k, corner, 1] * rise + 0.2 * load(a, 3 * node + 1)
                z += hats[k, corner, 2] * rise + 0.2 * load(a, 3 * node + 2)
            for edge in range(6):
                i = EDGES[edge, 0]
                j = EDGES[edge, 1]
                if not start <= min(tets[t, i], tets[t, j]) < stop:
                    continue
                total = load(residuals, rows[t, edge])
                for own, other in ((i, j), (j, i)):
                    node = tets[t, own]
                    total -= fluxes[k, other, 0] * (x + 0.2 * load(a, 3 * node))
                    total -= fluxes[k, other, 1] * (y + 0.2 * load(a, 3 * node + 1))
                    total -= fluxes[k, other, 2] * (z + 0.2 * load(a, 3 * node + 2))
                store(residuals, rows[t, edge], total)
                energy = np.float32(0)
                for axis in range(3):
                    energy += fluxes[k, i, axis] * (hats[k, i, axis] + hats[k, j, axis])
                    energy += fluxes[k, j, axis] * hats[k, j, axis]
                diagonal[rows[t, edge]] += 1.6 * energy


@kernel
def _divide(start: int, stop: int, lanes: Floats, divisors: Floats) -> None:
    for row in range(start, stop):
        store(lanes, row, load(lanes, row) * (1 / divisors[row]))


@kernel
def _add_charges(
    start: int, stop: int, nodes: Floats, tets: Ints, sigma: Floats, rows: Ints,
    coefficients: Floats, charges: Floats,
) -> None:  # fmt: skip
    """Add -∫ σ∇w·∇λ at each node in range, where w is the sum of the edge functions."""
    hats, fluxes = np.empty((2, _BATCH, 4, 3), np.float32)
    elements = _elements_at(tets, start, stop)
    for first in range(0, len(elements), _BATCH):
        batch = elements[first : first + _BATCH]
        _geometry(nodes, tets, sigma, batch, hats, fluxes)
        for k in range(len(batch)):
            t = batch[k]
            x = y = z = splat(0)
            for edge in range(6):
                i = EDGES[edge, 0]
                j = EDGES[edge, 1]
                coefficient = load(coefficients, rows[t, edge])
                x += (hats[k, i, 0] + hats[k, j, 0]) * coefficient
                y += (hats[k, i, 1] + hats[k, j, 1]) * coefficient
                z += (hats[k, i, 2] + hats[k, j, 2]) * coefficient
            for corner in range(4):
                node = tets[t, corner]
                if start <= node < stop:
                    outflow = fluxes[k, corner, 0] * x + fluxes[k, corner, 1] * y
                    outflow += fluxes[k, corner, 2] * z
                    store(charges, node, load(charges, node) - outflow)
