"""What first-order elements miss, judged by their residual on the edge functions.

The edge function 4λᵢλⱼ completes the hat functions λ to the second order. Its coefficient is
estimated as its residual over its diagonal entry (Deuflhard, Leinen and Yserentant 1989). These
coefficients leave charges at the nodes, whose potential carries the error to distant places.
"""

from typing import Any

import numpy as np

from hpcfield.anatomy.edges import EdgeTable, edge_row
from hpcfield.anatomy.head import Head
from hpcfield.anatomy.tetrahedra import EDGES, gradients
from hpcfield.arrays import Floats, Ints
from hpcfield.kernels.jit import inlined, kernel
from hpcfield.kernels.simd import lane, lane_zeros, load, runs, store, zero_run
from hpcfield.kernels.sparse import PART
from hpcfield.kernels.threads import in_parallel
from hpcfield.kernels.xyz import dot, local_vectors, put, xyz
from hpcfield.solvers.fem.assembly import conducted, conductivity_rows

_PIECES = 4  # of the nodes; each looks through all tetrahedra, and writes only what its nodes own


def edge_correction(
    head: Head, edges: EdgeTable, v: Floats, a: Floats, skipped: Ints
) -> tuple[Floats, Floats]:
    """Return the edge functions' coefficients, and the charges that they leave at the nodes.

    The potential v and dA/dt are given at the nodes. All are in lanes. The edges in the rows
    `skipped` get no coefficient.
    """
    width = v.shape[1]
    count = len(head.nodes)
    mesh = head.nodes, head.tets, conductivity_rows(head), edges.bounds, edges.padded
    coefficients = lane_zeros(len(edges), width=width)
    diagonal = np.zeros(len(edges), np.float32)
    piece = -(-count // _PIECES)
    in_parallel(_add_residuals, count, piece, *mesh, runs(v), runs(a), runs(coefficients), diagonal)
    diagonal[skipped] = np.inf

    def divide(start: int, stop: int) -> None:
        coefficients[start:stop] /= diagonal[start:stop, None]

    in_parallel(divide, len(diagonal), 16 * PART)
    charges = lane_zeros(count, width=width)
    in_parallel(_add_charges, count, piece, *mesh, runs(coefficients), runs(charges))
    return coefficients, charges


@inlined
def _touches(tets: Ints, t: int, start: int, stop: int) -> bool:
    """Tell whether a tetrahedron has a corner among the nodes from start to stop."""
    found: Any = False
    for corner in range(4):
        found |= np.uint32(tets[t, corner] - start) < stop - start
    return found


@kernel
def _add_residuals(
    start: int, stop: int, nodes: Floats, tets: Ints, sigma: Floats, bounds: Ints, upper: Ints,
    v: Floats, a: Floats, residuals: Floats, diagonal: Floats,
) -> None:  # fmt: skip
    """Add -∫ σ(∇v + a)·∇b and ∫ σ∇b·∇b for each edge function b whose lower node is in range."""
    hats, fluxes = local_vectors(4), local_vectors(4)
    for t in range(len(tets)):
        if not _touches(tets, t, start, stop):
            continue
        volume = gradients(nodes, tets, t, hats)
        # The mean of ∇v + a, weighted by a corner's hat function, is this plus a/5 there.
        base = load(v, tets[t, 0])
        x = y = z = zero_run(v)
        for corner in range(4):
            put(fluxes, corner, volume * conducted(sigma, t, xyz(hats, corner)))
            node = tets[t, corner]
            rise = load(v, node) - base
            x += hats[corner, 0] * rise + 0.2 * load(a, 3 * node)
            y += hats[corner, 1] * rise + 0.2 * load(a, 3 * node + 1)
            z += hats[corner, 2] * rise + 0.2 * load(a, 3 * node + 2)
        for edge in range(6):
            i = EDGES[edge, 0]
            j = EDGES[edge, 1]
            row = edge_row(bounds, upper, tets[t, i], tets[t, j])
            if not bounds[start] <= row < bounds[stop]:
                continue
            total = load(residuals, row)
            for end in range(2):
                node = tets[t, EDGES[edge, end]]
                other = EDGES[edge, 1 - end]
                total -= fluxes[other, 0] * (x + 0.2 * load(a, 3 * node))
                total -= fluxes[other, 1] * (y + 0.2 * load(a, 3 * node + 1))
                total -= fluxes[other, 2] * (z + 0.2 * load(a, 3 * node + 2))
            store(residuals, row, total)
            energy = dot(xyz(fluxes, i), xyz(hats, i) + xyz(hats, j))
            diagonal[np.uint32(row)] += 1.6 * (energy + dot(xyz(fluxes, j), xyz(hats, j)))


@kernel
def _add_charges(
    start: int, stop: int, nodes: Floats, tets: Ints, sigma: Floats, bounds: Ints, upper: Ints,
    coefficients: Floats, charges: Floats,
) -> None:  # fmt: skip
    """Add -∫ σ∇w·∇λ at each node in range, where w is the sum of the edge functions."""
    hats = local_vectors(4)
    for t in range(len(tets)):
        if not _touches(tets, t, start, stop):
            continue
        volume = gradients(nodes, tets, t, hats)
        x = y = z = zero_run(charges)
        for edge in range(6):
            i = EDGES[edge, 0]
            j = EDGES[edge, 1]
            coefficient = load(coefficients, edge_row(bounds, upper, tets[t, i], tets[t, j]))
            slope = xyz(hats, i) + xyz(hats, j)
            x += lane(slope, 0) * coefficient
            y += lane(slope, 1) * coefficient
            z += lane(slope, 2) * coefficient
        for corner in range(4):
            node = tets[t, corner]
            if start <= node < stop:
                flux = volume * conducted(sigma, t, xyz(hats, corner))
                outflow = lane(flux, 0) * x + lane(flux, 1) * y + lane(flux, 2) * z
                store(charges, node, load(charges, node) - outflow)
