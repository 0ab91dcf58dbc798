"""Sparse matrices times LANES interleaved vectors: one pass over the matrix serves them all.

Vectors are (n, LANES) float32. Every kernel works on rows start..stop, for `in_parallel`.
Indices are unsigned, which spares Numba the test for negative ones.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from hpcfield.arrays import Floats, Ints
from hpcfield.kernels.jit import kernel
from hpcfield.kernels.simd import load, prefetch, splat, store, successor

PART = 16384  # rows that one thread smooths in order
AHEAD = 48  # entries by which prefetching leads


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
    return Rows(
        (matrix.indptr + AHEAD).astype(np.uint32),
        np.pad(matrix.indices.astype(np.uint32), AHEAD),
        np.pad(matrix.data.astype(np.float32), AHEAD),
    )


def smoother_of(matrix: csr_array) -> tuple[Smoother, csr_array]:
    """For sorted rows: the smoother, and what its backward sweep leaves out, Mᵀ - A."""
    runs = []
    for run in range(3):
        bounds = np.zeros(len(matrix.indptr), np.int32)
        columns, values = np.empty(matrix.nnz, np.int32), np.empty(matrix.nnz, np.float32)
        _select(matrix.indptr, matrix.indices, matrix.data, run, bounds, columns, values)
        runs.append(csr_array((values[: bounds[-1]], columns[: bounds[-1]], bounds), matrix.shape))
    (earlier, later, foreign), diagonal = runs, matrix.diagonal()
    slack = np.maximum(0, abs(foreign).sum(axis=1) - 0.75 * diagonal)
    pivots = (1 / (diagonal + slack)).astype("f4"), (diagonal + 2 * slack).astype("f4")
    smoother = Smoother(rows_of(earlier), rows_of(later), rows_of(foreign), *pivots)
    return smoother, diags_array(slack).tocsr() - foreign - earlier


@kernel
def _select(
    indptr: Ints, indices: Ints, data: Floats, run: int, bounds: Ints, columns: Ints, values: Floats
) -> None:
    """Copy the earlier (0), later (1) or foreign (2) entries."""
    at = 0
    for i in range(len(indptr) - 1):
        for step in range(indptr[i + 1] - indptr[i]):
            k = indptr[i + 1] - 1 - step if run == 1 else indptr[i] + step
            j = indices[k]
            if j != i and run == (2 if j // PART != i // PART else int(j > i)):
                columns[at], values[at] = j, data[k]
                at += 1
        bounds[i + 1] = at


@kernel
def _row_sum(matrix: Rows, i: int, x: Floats, ahead: int) -> Any:
    """Row i times x, prefetching unless `ahead` is zero."""
    total = splat(0)
    k, end = matrix.bounds[np.uint32(i)], matrix.bounds[np.uint32(i + 1)]
    while k < end:
        if ahead:
            prefetch(x, matrix.columns[np.uint32(k + ahead)])
        total += matrix.values[k] * load(x, matrix.columns[k])
        k = successor(k)
    return total


@kernel
def multiply(start: int, stop: int, matrix: Rows, x: Floats, y: Floats) -> None:
    """y = A x."""
    for i in range(start, stop):
        store(y, i, _row_sum(matrix, i, x, AHEAD))


@kernel
def multiply_laplacian(
    start: int, stop: int, matrix: Rows, x: Floats, y: Floats, dots: Floats
) -> None:
    """y = A x for rows that sum to zero, given off the diagonal; the part's x·y goes to `dots`.

    Working on differences keeps constants exactly in the null space, without which float32
    would stall at a field error of 2e-5.
    """
    dot = splat(0)
    for i in range(start, stop):
        own, total = load(x, i), splat(0)
        k, end = matrix.bounds[i], matrix.bounds[i + 1]
        while k < end:
            prefetch(x, matrix.columns[k + AHEAD])
            total += matrix.values[k] * (load(x, matrix.columns[k]) - own)
            k = successor(k)
        store(y, i, total)
        dot += own * total
    store(dots, start // PART, dot)


@kernel
def smooth_down(start: int, stop: int, matrix: Smoother, b: Floats, x: Floats) -> None:
    """A forward Gauss-Seidel sweep for A x = b from x = 0."""
    for i in range(start, stop):
        store(x, i, (load(b, i) - _row_sum(matrix.earlier, i, x, 0)) * matrix.inverse_pivot[i])


@kernel
def smooth_up(
    start: int, stop: int, matrix: Smoother, bridge: Rows, b: Floats, x: Floats, coarse: Floats,
    z: Floats, dots: Floats,
) -> None:  # fmt: skip
    """A backward sweep into z from x + P coarse, where x is from `smooth_down`.

    `bridge` is (Mᵀ - A) P. Since M x = b, the entries left of the diagonal need no second visit.
    The part's share of b·z goes to `dots`.
    """
    dot = splat(0)
    for i in range(stop - 1, start - 1, -1):
        total = matrix.middle[i] * load(x, i) + _row_sum(bridge, i, coarse, 0)
        total -= _row_sum(matrix.foreign, i, x, -AHEAD)
        total = (total - _row_sum(matrix.later, i, z, 0)) * matrix.inverse_pivot[i]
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


@kernel
def interleave(start: int, stop: int, vectors: Floats, lanes: Floats) -> None:
    """Transpose up to LANES vectors, (k, n), into (n, LANES)."""
    for i in range(start, stop):
        store(lanes, i, splat(0))
        for lane in range(len(vectors)):
            lanes[i, lane] = vectors[lane, i]
