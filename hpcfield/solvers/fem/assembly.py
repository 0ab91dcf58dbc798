"""The matrices of first-order elements.

With D the gradient per tetrahedron, M the mean over its nodes and W its conductivity times its
volume, the stiffness is K = DᵀWD and the coupling to dA/dt at the nodes is C = DᵀWM.
"""

import numpy as np
from scipy.sparse import csr_array

from hpcfield.anatomy.head import Head
from hpcfield.anatomy.tetrahedra import gradients, group_by
from hpcfield.arrays import Floats, Ints
from hpcfield.kernels.jit import kernel
from hpcfield.kernels.threads import in_parallel

_PIECE = 16384


def assemble(head: Head) -> tuple[csr_array, Floats]:
    """K, and the entries of C, (nnz, 3) float32, in the same pattern.

    Each row gathers from the tetrahedra round its node, so threads share no entry.
    """
    n = len(head.nodes)
    around = head.tets, *group_by(head.tets, n)
    indptr, indices = pattern_of(*around)
    stiffness, coupling = np.zeros(len(indices)), np.zeros((len(indices), 3), np.float32)
    sigma = conductivity_rows(head)
    in_parallel(_fill, n, _PIECE, head.nodes, sigma, *around, indptr, indices, stiffness, coupling)
    return csr_array((stiffness, indices, indptr), shape=(n, n)), coupling


def conductivity_rows(head: Head) -> Floats:
    """One number or nine for each tetrahedron."""
    width = 1 if head.conductivity.ndim == 1 else 9
    return np.ascontiguousarray(head.conductivity, np.float64).reshape(-1, width)


def pattern_of(elements: Ints, bounds: Ints, places: Ints) -> tuple[Ints, Ints]:
    """Of the matrix that couples the unknowns of each element, given those grouped by unknown."""
    indptr, around = (
        np.zeros(len(bounds), np.int32),
        (elements, bounds, places // elements.shape[1]),
    )
    in_parallel(_pattern, len(bounds) - 1, _PIECE, *around, indptr, np.empty(0, np.int32))
    np.cumsum(indptr, out=indptr)
    indices = np.empty(indptr[-1], np.int32)
    in_parallel(_pattern, len(bounds) - 1, _PIECE, *around, indptr, indices)
    return indptr, indices


@kernel
def _pattern(
    start: int, stop: int, elements: Ints, bounds: Ints, owners: Ints, indptr: Ints, indices: Ints
) -> None:
    """Count each row's columns into indptr if `indices` is empty, or else list them in order."""
    seen = np.zeros(len(indptr), np.int32)
    for i in range(start, stop):
        count = 0
        for k in range(bounds[i], bounds[i + 1]):
            for corner in range(elements.shape[1]):
                j = elements[owners[k], corner]
                if seen[j] == i + 1:
                    continue
                seen[j] = i + 1
                if len(indices):
                    at = indptr[i] + count
                    while at > indptr[i] and indices[at - 1] > j:
                        indices[at] = indices[at - 1]
                        at -= 1
                    indices[at] = j
                count += 1
        if not len(indices):
            indptr[i + 1] = count


@kernel
def _fill(
    start: int, stop: int, nodes: Floats, sigma: Floats, tets: Ints, bounds: Ints, corners: Ints,
    indptr: Ints, indices: Ints, stiffness: Floats, coupling: Floats,
) -> None:  # fmt: skip
    slope, flux, entry = np.empty((4, 3)), np.empty(3), np.empty(len(nodes), np.int32)
    for i in range(start, stop):
        for k in range(indptr[i], indptr[i + 1]):
            entry[indices[k]] = k
        for k in range(bounds[i], bounds[i + 1]):
            t, own = corners[k] >> 2, corners[k] & 3
            volume = gradients(nodes, tets, t, slope)
            for a in range(3):
                if sigma.shape[1] == 1:
                    flux[a] = volume * sigma[t, 0] * slope[own, a]
                else:
                    flux[a] = 0
                    for b in range(3):
                        flux[a] += volume * sigma[t, 3 * a + b] * slope[own, b]
            for corner in range(4):
                at = entry[tets[t, corner]]
                for a in range(3):
                    stiffness[at] += flux[a] * slope[corner, a]
                    coupling[at, a] += flux[a] / 4


@kernel
def transpose_entries(indptr: Ints, indices: Ints, entries: Floats, transposed: Floats) -> None:
    """The entries of the transpose, for a symmetric pattern with sorted rows."""
    filled = np.zeros(len(indptr), np.int32)
    for k in range(len(indices)):
        j = indices[k]
        for a in range(3):
            transposed[indptr[j] + filled[j], a] = entries[k, a]
        filled[j] += 1
