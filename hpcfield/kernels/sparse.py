"""Sparse matrices times LANES interleaved vectors: one pass over the matrix serves them all.

Vectors are (n, LANES) float32. Every kernel works on rows start..stop, for `in_parallel`.
Indices are unsigned, which spares Numba the test for negative ones.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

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
    """A symmetric matrix, split for Gauss-Seidel within parts of PART rows.

    Couplings between parts are treated as by Jacobi. Where they weigh much, the pivot exceeds
    the diagonal by `slack`, which keeps the sweep convergent.
    """

    earlier: Rows  # left of the diagonal, within the part
    later: Rows  # right of it, farthest first, so that the newest value is needed last
    foreign: Rows  # in other parts
    inverse_pivot: Floats
    slack: Floats


def rows_of(matrix: csr_array) -> Rows:
    return Rows(
        (matrix.indptr + AHEAD).astype(np.uint32),
        np.pad(matrix.indices.astype(np.uint32), AHEAD),
        np.pad(matrix.data.astype(np.float32), AHEAD),
    )


def smoother_of(matrix: csr_array) -> Smoother:
    matrix.sort_indices()
    runs = []
    for run in range(3):
        bounds = np.full(len(matrix.indptr), AHEAD, np.uint32)
        columns, values = (np.zeros(matrix.nnz + 2 * AHEAD, kind) for kind in ("u4", "f4"))
        _select(matrix.indptr, matrix.indices, matrix.data, run, bounds, columns, values)
        used = bounds[-1] + AHEAD
        runs.append(Rows(bounds, columns[:used].copy(), values[:used].copy()))
    earlier, later, foreign = runs
    weight = np.diff(np.cumsum(np.abs(foreign.values), dtype=np.float64)[foreign.bounds - 1])
    diagonal = matrix.diagonal()
    slack = np.maximum(0, weight - 0.75 * diagonal)
    pivots = (1 / (diagonal + slack)).astype(np.float32), slack.astype(np.float32)
    return Smoother(earlier, later, foreign, *pivots)


@kernel
def _select(
    indptr: Ints, indices: Ints, data: Floats, run: int, bounds: Ints, columns: Ints, values: Floats
) -> None:
    """Copy the earlier (0), later (1) or foreign (2) entries."""
    at = AHEAD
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
def multiply(start: int, stop: int, matrix: Rows, x: Floats, y: Floats, accumulate: bool) -> None:
    """y = A x, or y += A x."""
    for i in range(start, stop):
        total = _row_sum(matrix, i, x, AHEAD)
        store(y, i, total + load(y, i) if accumulate else total)


@kernel
def multiply_laplacian(
    start: int, stop: int, matrix: Rows, x: Floats, y: Floats, dots: Floats
) -> None:
    """y = A x for rows that sum to zero; the part's share of x·y goes to `dots`.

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
def residual_after_smoothing(
    start: int, stop: int, matrix: Smoother, x: Floats, residual: Floats
) -> None:
    """b - A x after `smooth_down`, which leaves only the entries that it did not visit."""
    for i in range(start, stop):
        rest = _row_sum(matrix.later, i, x, AHEAD) + _row_sum(matrix.foreign, i, x, AHEAD)
        store(residual, i, matrix.slack[i] * load(x, i) - rest)


@kernel
def smooth_up(
    start: int, stop: int, matrix: Smoother, b: Floats, x: Floats, smoothed: Floats, dots: Floats
) -> None:
    """A backward sweep from x into `smoothed`; the part's share of b·smoothed goes to `dots`."""
    dot = splat(0)
    for i in range(stop - 1, start - 1, -1):
        total = load(b, i) + matrix.slack[i] * load(x, i)
        total -= _row_sum(matrix.earlier, i, x, -AHEAD) + _row_sum(matrix.foreign, i, x, -AHEAD)
        total = (total - _row_sum(matrix.later, i, smoothed, 0)) * matrix.inverse_pivot[i]
        store(smoothed, i, total)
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
