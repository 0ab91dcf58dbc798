"""The levels of smoothed aggregation: prolongators, and matrices without their small entries."""

import numpy as np
from pyamg.aggregation import standard_aggregation
from scipy.sparse import csr_array

from hpcfield.arrays import Floats, Ints
from hpcfield.kernels.jit import kernel
from hpcfield.kernels.sparse_products import ROOM, arrays_of, built_by_rows, product
from hpcfield.kernels.threads import in_parallel, side_by_side

_SMALL = 0.05  # of a row's sum in a prolongator, and of its largest entry in `thinned`
_PIECE = 16384
_POWER_STEPS = 8


def thinned(matrix: csr_array) -> csr_array:
    """The matrix, changed in place, with its small entries moved to the others of their rows."""
    in_parallel(_thin, matrix.shape[0], _PIECE, arrays_of(matrix)[0], matrix.data)
    matrix.eliminate_zeros()
    return matrix


@kernel
def _thin(start: int, stop: int, bounds: Ints, values: Floats) -> None:
    for i in range(start, stop):
        largest = dropped = kept = 0.0
        for k in range(bounds[i], bounds[i + 1]):
            largest = abs(values[k]) if abs(values[k]) > largest else largest
        for k in range(bounds[i], bounds[i + 1]):
            is_small = abs(values[k]) < _SMALL * largest
            dropped += values[k] * is_small
            values[k] *= not is_small
            kept += abs(values[k])
        share = dropped / kept if kept else 0.0
        for k in range(bounds[i], bounds[i + 1]):
            values[k] += share * abs(values[k])


@kernel
def _strong_columns(
    start: int, stop: int, lengths: Ints, _places: Ints, strong: Ints, _values: Floats,
    bounds: Ints, columns: Ints, values: Floats, scales: Floats,
) -> int:  # fmt: skip
    """List the entries that are at least the product of their row's and their column's scale."""
    used = 0
    for i in range(start, stop):
        first = used
        if used > ROOM:
            return i
        for k in range(bounds[i], bounds[i + 1]):
            strong[np.uint32(used)] = columns[k]
            used += abs(values[k]) >= scales[i] * scales[columns[k]]
        lengths[i] = used - first
    return stop


def _aggregates(matrix: csr_array, diagonal: Floats, strength: float) -> Ints:
    """Each row's aggregate. Every row is in one, so constants stay the null space of each level."""
    scales = np.sqrt(strength * diagonal)
    indptr, indices, _ = built_by_rows(
        _strong_columns, matrix.shape, *arrays_of(matrix), scales, with_values=False
    )
    strong = csr_array((np.ones(len(indices), np.int8), indices, indptr), matrix.shape)
    found = standard_aggregation(strong)[0].tocoo()
    n = matrix.shape[0]
    label = np.full(n, -1, np.int32)
    label[found.row[found.data != 0]] = found.col[found.data != 0]
    for row in np.flatnonzero(label < 0):  # coupled only weakly: join the strongest neighbour
        entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
        partner = matrix.indices[entries][matrix.data[entries].argmin()]
        if label[partner] < 0:
            label[partner] = label.max() + 1
        label[row] = label[partner]
    return label


def _spectral_radius(matrix: csr_array, diagonal: Floats) -> float:
    """Estimate that of D⁻¹A from below. pyamg's own estimate starts from an unseeded vector."""
    vector = np.random.default_rng(0).standard_normal(matrix.shape[0])
    for _ in range(_POWER_STEPS):
        vector = matrix @ (vector / np.linalg.norm(vector)) / diagonal
    return float(np.linalg.norm(vector))


def prolongator(matrix: csr_array, strength: float) -> csr_array:
    """Constants on aggregates, smoothed by one step of damped Jacobi."""
    n = matrix.shape[0]
    diagonal = matrix.diagonal().astype(np.float64)

    def spread_aggregates() -> tuple[Ints, csr_array]:
        label = _aggregates(matrix, diagonal, strength)
        tentative = csr_array((np.ones(n), label, np.arange(n + 1, dtype=np.int32)))
        return label, product(matrix, tentative)

    (label, result), radius = side_by_side(
        spread_aggregates, lambda: _spectral_radius(matrix, diagonal)
    )
    in_parallel(_smooth, n, _PIECE, *arrays_of(result), label, 1.5 / radius / diagonal)
    result.eliminate_zeros()
    return result


@kernel
def _smooth(
    start: int, stop: int, bounds: Ints, columns: Ints, values: Floats, label: Ints, steps: Floats
) -> None:
    """Turn A T into T - steps A T, whose rows sum to one, where T has a one at each label.

    Small weights would fill the coarse matrices, and cost more than the iterations that they save.
    """
    for i in range(start, stop):
        total = 0.0
        for k in range(bounds[i], bounds[i + 1]):
            is_own = columns[k] == label[i]
            weight = is_own - steps[i] * values[k]
            values[k] = weight * (is_own | (abs(weight) >= _SMALL))
            total += values[k]
        for k in range(bounds[i], bounds[i + 1]):
            values[k] /= total
