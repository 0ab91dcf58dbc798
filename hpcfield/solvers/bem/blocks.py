"""Kernels on blocks of vectors: (n, k) float32, with k a multiple of LANES."""

import numpy as np
from scipy.sparse import csr_array

from hpcfield.arrays import Floats, Ints
from hpcfield.kernels.jit import kernel
from hpcfield.kernels.simd import LANES, lane_zeros, load, splat, store
from hpcfield.kernels.threads import in_parallel

_PART = 2048  # rows of one task, whose sums are taken in float32
_RUN = 64  # rows that stay in the L1 cache while every vector of a basis passes


def block_zeros(*shape: int) -> Floats:
    """Zeros, with the last dimension rounded up to whole lanes."""
    panels = -(-shape[-1] // LANES)
    return lane_zeros(*shape[:-1], panels).reshape(*shape[:-1], panels * LANES)


def scale_rows(factors: Floats, x: Floats, y: Floats) -> None:
    """y = factors x, with a factor for each row. y may be x."""

    def scale(start: int, stop: int) -> None:
        np.multiply(x[start:stop], factors[start:stop, None], out=y[start:stop])

    in_parallel(scale, len(x), 8 * _PART)


def add_product(matrix: csr_array, x: Floats, y: Floats) -> None:
    """y += matrix x."""
    in_parallel(_add_product, len(y), _PART, matrix.indptr, matrix.indices, matrix.data, x, y)


def add_outer(left: Floats, right: Floats, x: Floats, y: Floats) -> None:
    """y += left rightᵀ x, for two vectors."""
    parts = block_zeros(-(-len(x) // _PART), x.shape[1])
    in_parallel(_weighted_sums, len(x), _PART, right, x, parts)
    sums = parts.sum(axis=0, dtype=np.float64).astype(np.float32)
    in_parallel(_add_outer, len(y), _PART, left, sums, y)


def column_dots(basis: Floats, x: Floats) -> Floats:
    """Each column of each of m blocks, (m, n, k), times the same column of x: (m, k) float64."""
    parts = block_zeros(-(-len(x) // _PART), len(basis), x.shape[1])
    in_parallel(_column_dots, len(x), _PART, basis, x, parts)
    return parts.sum(axis=0, dtype=np.float64)


def column_norms(x: Floats) -> Floats:
    """Return the 2-norm of each column of a block, in float64."""
    return np.sqrt(column_dots(x[None], x)[0])


def add_combination(basis: Floats, weights: Floats, x: Floats) -> None:
    """Add to each column of x those of the basis, with weights (m, k)."""
    factors = np.ascontiguousarray(weights, np.float32)
    in_parallel(_add_combination, len(x), _PART, basis, factors, x)


@kernel
def _add_product(
    start: int, stop: int, bounds: Ints, columns: Ints, values: Floats, x: Floats, y: Floats
) -> None:
    panels = x.shape[1] // LANES
    for i in range(start, stop):
        first, last = np.uint64(bounds[i]), np.uint64(bounds[i + 1])
        for panel in range(0, panels, 2):  # two sums at a time hide the latency of adding
            other = min(panel + 1, panels - 1)
            left, right = load(y, i * panels + panel), load(y, i * panels + other)
            for k in range(first, last):
                left += values[k] * load(x, columns[k] * panels + panel)
                right += values[k] * load(x, columns[k] * panels + other)
            store(y, i * panels + panel, left)
            store(y, i * panels + other, right)


@kernel
def _weighted_sums(start: int, stop: int, weights: Floats, x: Floats, parts: Floats) -> None:
    panels = x.shape[1] // LANES
    for i in range(start, stop):
        for panel in range(panels):
            at = start // _PART * panels + panel
            store(parts, at, load(parts, at) + weights[i] * load(x, i * panels + panel))


@kernel
def _add_outer(start: int, stop: int, left: Floats, row: Floats, y: Floats) -> None:
    panels = y.shape[1] // LANES
    for i in range(start, stop):
        for panel in range(panels):
            at = i * panels + panel
            store(y, at, load(y, at) + left[i] * load(row, panel))


@kernel
def _column_dots(start: int, stop: int, basis: Floats, x: Floats, parts: Floats) -> None:
    rows, panels = len(x), x.shape[1] // LANES
    for vector in range(len(basis)):
        for first in range(start, stop, _RUN):
            for panel in range(panels):
                total = splat(0)
                for i in range(first, min(first + _RUN, stop)):
                    at = i * panels + panel
                    total += load(basis, vector * rows * panels + at) * load(x, at)
                at = (start // _PART * len(basis) + vector) * panels + panel
                store(parts, at, load(parts, at) + total)


@kernel
def _add_combination(start: int, stop: int, basis: Floats, weights: Floats, x: Floats) -> None:
    rows, panels = len(x), x.shape[1] // LANES
    for vector in range(len(basis)):
        for i in range(start, stop):
            for panel in range(panels):
                at = i * panels + panel
                term = load(basis, vector * rows * panels + at)
                store(x, at, load(x, at) + load(weights, vector * panels + panel) * term)
