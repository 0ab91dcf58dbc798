"""Sparse matrices times a few interleaved vectors: one pass over the matrix serves them all.

Vectors are `runs` of lanes. Every kernel works on rows start..stop, for `in_parallel`.
Indices are unsigned, which spares Numba the test for negative ones.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from hpcfield.arrays import Floats, Ints
from hpcfield.kernels.dense import copy_rows
from hpcfield.kernels.jit import inlined, kernel
from hpcfield.kernels.row_terms import entries_at_once, no_terms, summed, terms
from hpcfield.kernels.simd import advanced, load, prefetch, prefetch_item, store, zero_run
from hpcfield.kernels.sparse_products import arrays_of
from hpcfield.kernels.threads import in_parallel

PART = 16384  # rows that one thread smooths in order
AHEAD = 48  # entries by which prefetching of a vector leads
_MATRIX_AHEAD = 384  # and that of the matrix itself
# Numba would compile a function anew for each plain integer that it is called with.
_FORWARDS, _BACKWARDS = np.array([1, -1])
_CACHED, _SCATTERED = np.array([False, True])


class Rows(NamedTuple):
    """A CSR matrix in float32, with AHEAD unused entries at either end."""

    bounds: Ints
    columns: Ints
    values: Floats


class Smoother(NamedTuple):
    """A symmetric matrix A, split for Gauss-Seidel within parts of PART rows.

    A forward sweep solves with M, the pivots plus `earlier`. Couplings between parts are treated
    as by Jacobi. Where they weigh much, the pivot exceeds the diagonal, which keeps it convergent.
    """

    earlier: Rows  # left of the diagonal, within the part
    later: Rows  # right of it, farthest first, so that the newest value is needed last
    foreign: Rows  # in other parts
    inverse_pivot: Floats
    middle: Floats  # the diagonal of M + Mᵀ - A


def rows_of(matrix: csr_array) -> Rows:
    """Convert a matrix."""
    rows = _blank_rows(np.diff(matrix.indptr))
    copy_rows(matrix.indices, rows.columns[AHEAD:-AHEAD])
    copy_rows(matrix.data, rows.values[AHEAD:-AHEAD])
    return rows


def _blank_rows(lengths: Ints) -> Rows:
    bounds = np.cumsum(np.r_[AHEAD, lengths], dtype=np.uint32)
    size = int(bounds[-1]) + AHEAD
    return Rows(bounds, np.zeros(size, np.uint32), np.zeros(size, np.float32))


def smoother_of(matrix: csr_array) -> tuple[Smoother, csr_array]:
    """For sorted rows: the smoother, and what its backward sweep leaves out, Mᵀ - A."""
    n = matrix.shape[0]
    arrays = arrays_of(matrix)
    cuts = np.empty((3, n), np.uint32)
    sums = np.empty((2, n))
    in_parallel(_cut_rows, n, PART, *arrays, cuts, sums)
    if (cuts[1] == cuts[2]).any():
        raise ValueError("a row of the matrix has no diagonal entry")
    diagonal, foreign_sum = sums
    slack = np.maximum(0, foreign_sum - 0.75 * diagonal)

    earlier = _blank_rows(cuts[1] - cuts[0])
    later = _blank_rows(cuts[2] - cuts[1] - 1)
    lengths = np.diff(arrays[0])
    foreign = _blank_rows(lengths - (cuts[2] - cuts[0]))
    bounds = np.cumsum(np.r_[0, lengths - (cuts[2] - cuts[1] - 1)], dtype=np.int32)
    left_out = bounds, np.empty(bounds[-1], np.int32), np.empty(bounds[-1])
    in_parallel(_split_rows, n, PART, *arrays, cuts, slack, earlier, later, foreign, *left_out)
    pivots = (1 / (diagonal + slack)).astype("f4"), (diagonal + 2 * slack).astype("f4")
    return Smoother(earlier, later, foreign, *pivots), csr_array(left_out[::-1], matrix.shape)


@kernel
def _cut_rows(
    start: int, stop: int, bounds: Ints, columns: Ints, values: Floats, cuts: Ints, sums: Floats
) -> None:
    """Find where each row enters its part, has its diagonal, and leaves the part.

    `sums` gets the diagonal, and the sum of the sizes of the entries in other parts.
    """
    for i in range(start, stop):
        enters = middle = leaves = bounds[i] + 0
        foreign = 0.0
        for k in range(bounds[i], bounds[i + 1]):
            j = columns[k]
            enters += j < start
            middle += j < i
            leaves += j < stop
            foreign += 0.0 if start <= j < stop else abs(values[k])
        cuts[0, i] = enters
        cuts[1, i] = middle
        cuts[2, i] = leaves
        sums[0, i] = values[middle]
        sums[1, i] = foreign


@kernel
def _split_rows(
    start: int, stop: int, bounds: Ints, columns: Ints, values: Floats, cuts: Ints, slack: Floats,
    earlier: Rows, later: Rows, foreign: Rows, out_bounds: Ints, out_columns: Ints,
    out_values: Floats,
) -> None:  # fmt: skip
    """Copy the entries to the smoother's three matrices, and those that are not later to `out`."""
    in_earlier = earlier.bounds[start] + 0
    in_foreign = foreign.bounds[start] + 0
    in_out = out_bounds[start] + 0
    for i in range(start, stop):
        in_later = later.bounds[i + 1] + 0
        for k in range(bounds[i], bounds[i + 1]):
            j = columns[k]
            value = values[k]
            if cuts[1, i] < k < cuts[2, i]:
                in_later -= 1
                _set_entry(later, in_later, j, value)
                continue
            if not start <= j < stop:
                _set_entry(foreign, in_foreign, j, value)
                in_foreign += 1
            elif j < i:
                _set_entry(earlier, in_earlier, j, value)
                in_earlier += 1
            out_columns[np.uint32(in_out)] = j
            out_values[np.uint32(in_out)] = slack[i] if j == i else -value
            in_out += 1


@inlined
def _set_entry(matrix: Rows, place: int, column: int, value: float) -> None:
    matrix.columns[np.uint32(place)] = column
    matrix.values[np.uint32(place)] = value


@inlined
def _row_terms(
    matrix: Rows, i: int, x: Floats, offset: Any, direction: int, scattered: bool
) -> Any:
    """The `terms` of row i times x less an offset, on a walk through the rows in some direction.

    A wide x is prefetched where its entries are `scattered`. A narrow one waits for the matrix
    instead, as the processor does not look past the end of a row.
    """
    total = no_terms(x)
    k, end = matrix.bounds[np.uint32(i)] + 0, matrix.bounds[np.uint32(i + 1)]
    while k < end:
        if entries_at_once(x) > 1:
            prefetch_item(matrix.columns, k + direction * _MATRIX_AHEAD)
            prefetch_item(matrix.values, k + direction * _MATRIX_AHEAD)
        elif scattered:
            prefetch(x, matrix.columns[np.uint32(k + direction * AHEAD)])
        total += terms(matrix.columns, matrix.values, k, end, x, offset)
        k = advanced(k, entries_at_once(x))
    return total


@kernel
def multiply(start: int, stop: int, matrix: Rows, x: Floats, y: Floats) -> None:
    """y = A x."""
    for i in range(start, stop):
        store(y, i, summed(_row_terms(matrix, i, x, zero_run(x), _FORWARDS, _SCATTERED), x))


@kernel
def multiply_laplacian(
    start: int, stop: int, matrix: Rows, x: Floats, y: Floats, dots: Floats
) -> None:
    """y = A x for rows that sum to zero; the part's x·y goes to `dots`.

    Working on differences keeps constants exactly in the null space, without which float32
    would stall at a field error of 2e-5.
    """
    dot = zero_run(x)
    for i in range(start, stop):
        own = load(x, i)
        total = summed(_row_terms(matrix, i, x, own, _FORWARDS, _SCATTERED), x)
        store(y, i, total)
        dot += own * total
    store(dots, start // PART, dot)


@kernel
def smooth_down(start: int, stop: int, matrix: Smoother, b: Floats, x: Floats) -> None:
    """A forward Gauss-Seidel sweep for A x = b from x = 0."""
    for i in range(start, stop):
        earlier = summed(_row_terms(matrix.earlier, i, x, zero_run(x), _FORWARDS, _CACHED), x)
        store(x, i, (load(b, i) - earlier) * matrix.inverse_pivot[i])


@kernel
def smooth_up(
    start: int, stop: int, matrix: Smoother, bridge: Rows, b: Floats, x: Floats, coarse: Floats,
    z: Floats, dots: Floats,
) -> None:  # fmt: skip
    """A backward sweep into z from x + P coarse, where x is from `smooth_down`.

    `bridge` is (Mᵀ - A) P. Since M x = b, the entries left of the diagonal need no second visit.
    The part's share of b·z goes to `dots`.
    """
    dot = zero = zero_run(x)
    for i in range(stop - 1, start - 1, -1):
        others = _row_terms(bridge, i, coarse, zero, _BACKWARDS, _CACHED)
        others -= _row_terms(matrix.foreign, i, x, zero, _BACKWARDS, _SCATTERED)
        others -= _row_terms(matrix.later, i, z, zero, _BACKWARDS, _CACHED)
        total = (matrix.middle[i] * load(x, i) + summed(others, x)) * matrix.inverse_pivot[i]
        store(z, i, total)
        dot += total * load(b, i)
    store(dots, start // PART, dot)


@kernel
def add_scaled(start: int, stop: int, scale: Floats, x: Floats, y: Floats) -> None:
    """y += scale x, with one scale per lane."""
    factor = load(scale, 0)
    for i in range(start, stop):
        store(y, i, load(y, i) + factor * load(x, i))


@kernel
def step_and_turn(
    start: int, stop: int, alpha: Floats, beta: Floats, z: Floats, p: Floats, x: Floats
) -> None:
    """x += alpha p, then p = z + beta p: two updates of conjugate gradients in one pass."""
    step, turn = load(alpha, 0), load(beta, 0)
    for i in range(start, stop):
        direction = load(p, i)
        store(x, i, load(x, i) + step * direction)
        store(p, i, load(z, i) + turn * direction)
