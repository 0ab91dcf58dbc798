"""The matrices of first-order elements.

With D the gradient per tetrahedron, M the mean over its nodes and W its conductivity times its
volume, the stiffness is K = DᵀWD and the coupling to dA/dt at the nodes is C = DᵀWM.
"""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from hpcfield.anatomy.head import Head
from hpcfield.anatomy.tetrahedra import coming_corner, gradients
from hpcfield.arrays import Floats, Ints
from hpcfield.kernels.jit import inlined, kernel
from hpcfield.kernels.simd import lane, prefetch_item
from hpcfield.kernels.sparse_products import ROOM, built_by_rows
from hpcfield.kernels.threads import in_parallel
from hpcfield.kernels.xyz import dot, local_vectors, vector, xyz

_PIECE = 16384


def assemble(head: Head) -> tuple[csr_array, Floats]:
    """K, and the entries of C, (nnz, 3) float32, in the same pattern.

    Each row gathers from the tetrahedra round its node, so threads share no entry.
    """
    n = len(head.nodes)
    around = head.tets, *head.corners_by_node()
    indptr, indices = pattern_of(*around)
    stiffness, coupling = np.zeros(len(indices)), np.zeros((len(indices), 3), np.float32)
    sigma = conductivity_rows(head)

    def fill(start: int, stop: int) -> None:
        entry = np.empty(n, np.uint32)  # where each column stands in the row at hand
        _fill(start, stop, head.nodes, sigma, *around, indptr, indices, entry, stiffness, coupling)

    in_parallel(fill, n, _PIECE)
    return csr_array((stiffness, indices, indptr), shape=(n, n)), coupling


def conductivity_rows(head: Head) -> Floats:
    """One number or nine for each tetrahedron."""
    width = 1 if head.conductivity.ndim == 1 else 9
    return np.ascontiguousarray(head.conductivity, np.float64).reshape(-1, width)


def pattern_of(elements: Ints, bounds: Ints, places: Ints) -> tuple[Ints, Ints]:
    """Of the matrix that couples the unknowns of each element, given those grouped by unknown."""
    n = len(bounds) - 1
    around = elements, bounds, places
    return built_by_rows(_list_columns, (n, n), *around, with_values=False)[:2]


@kernel
def _list_columns(
    start: int, stop: int, lengths: Ints, seen_by: Ints, columns: Ints, _values: Floats,
    elements: Ints, bounds: Ints, places: Ints,
) -> int:  # fmt: skip
    width = np.uint32(elements.shape[1])
    used = 0
    for i in range(start, stop):
        first = used
        if used > ROOM:
            return i
        for k in range(bounds[i], bounds[i + 1]):
            owner = np.uint32(places[np.uint32(k)]) // width
            for corner in range(width):
                j = np.uint32(elements[owner, corner])
                columns[np.uint32(used)] = j
                used += seen_by[j] != i
                seen_by[j] = i
        for k in range(first + 1, used):  # an insertion sort
            column = columns[np.uint32(k)]
            at = k
            while at > first and columns[np.uint32(at - 1)] > column:
                columns[np.uint32(at)] = columns[np.uint32(at - 1)]
                at -= 1
            columns[np.uint32(at)] = column
        lengths[i] = used - first
    return stop


@inlined
def conducted(sigma: Floats, t: int, field: Any) -> Any:
    """Tetrahedron t's conductivity, from `conductivity_rows`, times a vector."""
    if sigma.shape[1] == 1:
        return sigma[np.uint32(t), 0] * field
    x = dot(xyz(sigma, 3 * t), field)
    y = dot(xyz(sigma, 3 * t + 1), field)
    z = dot(xyz(sigma, 3 * t + 2), field)
    return vector(x, y, z)


@kernel
def _fill(
    start: int, stop: int, nodes: Floats, sigma: Floats, tets: Ints, bounds: Ints, corners: Ints,
    indptr: Ints, indices: Ints, entry: Ints, stiffness: Floats, coupling: Floats,
) -> None:  # fmt: skip
    slope = local_vectors(4)
    for i in range(start, stop):
        for k in range(indptr[i], indptr[i + 1]):
            entry[np.uint32(indices[np.uint32(k)])] = k
        for k in range(bounds[i], bounds[i + 1]):
            coming = coming_corner(corners, k)
            prefetch_item(tets, coming)
            prefetch_item(sigma, (coming >> 2) * sigma.shape[1])
            t = corners[np.uint32(k)] >> 2
            volume = gradients(nodes, tets, t, slope)
            flux = volume * conducted(sigma, t, xyz(slope, corners[np.uint32(k)] & 3))
            for corner in range(4):
                at = entry[np.uint32(tets[np.uint32(t), corner])]
                stiffness[at] += dot(flux, xyz(slope, corner))
                for axis in range(3):
                    coupling[at, axis] += np.float32(lane(0.25 * flux, axis))
