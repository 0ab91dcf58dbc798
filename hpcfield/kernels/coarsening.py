"""The levels of smoothed aggregation: prolongators, and matrices without their small entries."""

import numpy as np
from pyamg.aggregation import standard_aggregation
from pyamg.strength import symmetric_strength_of_connection
from scipy.sparse import csr_array, diags_array

from hpcfield.arrays import Floats, Ints
from hpcfield.kernels.jit import kernel

_SMALL = 0.05  # of a row's sum in a prolongator, and of its largest entry in `thinned`


def thinned(matrix: csr_array) -> csr_array:
    """The matrix, changed in place, with its small entries moved to the others of their rows."""
    _thin(matrix.indptr, matrix.data)
    matrix.eliminate_zeros()
    return matrix


@kernel
def _thin(indptr: Ints, data: Floats) -> None:
    for i in range(len(indptr) - 1):
        row, largest, dropped, kept = data[indptr[i] : indptr[i + 1]], 0.0, 0.0, 0.0
        for value in row:
            largest = max(largest, abs(value))
        for k in range(len(row)):
            if abs(row[k]) < _SMALL * largest:
                dropped, row[k] = dropped + row[k], 0
            kept += abs(row[k])
        for k in range(len(row) if kept else 0):
            row[k] += dropped * abs(row[k]) / kept


def _aggregates(matrix: csr_array, strength: float) -> csr_array:
    """Rows by aggregates. Every row is in one, so constants stay the null space of each level."""
    found = standard_aggregation(symmetric_strength_of_connection(matrix, strength))[0].tocoo()
    n = matrix.shape[0]
    label = np.full(n, -1, np.int32)
    label[found.row[found.data != 0]] = found.col[found.data != 0]
    for row in np.flatnonzero(label < 0):  # coupled only weakly: join the strongest neighbour
        entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
        partner = matrix.indices[entries][matrix.data[entries].argmin()]
        if label[partner] < 0:
            label[partner] = label.max() + 1
        label[row] = label[partner]
    return csr_array((np.ones(n), label, np.arange(n + 1, dtype=np.int32)))


def prolongator(matrix: csr_array, strength: float) -> csr_array:
    """Constants on aggregates, smoothed by one step of damped Jacobi."""
    tentative = _aggregates(matrix, strength)
    inverse_diagonal = 1 / matrix.diagonal()
    # pyamg's own estimate of the spectral radius starts from an unseeded vector.
    vector = np.random.default_rng(0).standard_normal(matrix.shape[0])
    for _ in range(8):
        vector = inverse_diagonal * (matrix @ (vector / np.linalg.norm(vector)))
    damping = 1.5 / np.linalg.norm(vector)
    smoothed = csr_array(tentative - diags_array(damping * inverse_diagonal) @ (matrix @ tentative))
    # Small weights fill the coarse matrices, and cost more than the iterations that they save.
    own = tentative.indices.repeat(np.diff(smoothed.indptr)) == smoothed.indices
    smoothed.data[(np.abs(smoothed.data) < _SMALL) & ~own] = 0
    smoothed.eliminate_zeros()
    return diags_array(1 / smoothed.sum(axis=1)) @ smoothed
