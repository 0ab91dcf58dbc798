"""Matrix products on chosen rows, which BLAS would have to copy twice before it starts.

Small entries may be rounded, as `tiles` describes, which halves their cost.
"""

import numpy as np

from hpcfield.arrays import Floats, Ints
from hpcfield.kernels.jit import kernel
from hpcfield.kernels.simd import prefetch
from hpcfield.kernels.tiles import (
    DEPTH,
    LEAST_NORM,
    LINE,
    ROUNDED_NORM,
    ROUNDING_VARIANCE,
    ROWS,
    aligned,
    multiply,
    tile_vectors,
)

_CHUNK = 24 * ROWS  # of the tall operand, whose products are complete before they are scattered
_PACKED_BYTES = 320 * 1024  # of the narrow operand at a time, which stay in the L2 cache
_AHEAD = 2  # rows that are fetched before their turn

# The standard error of a rounded entry, relative to the product of its two rows' norms.
ROUNDING_ERROR = (2 * ROUNDING_VARIANCE) ** 0.5


def subtract_dense(
    target: Floats, tall: Floats, narrow: Floats, chosen: Ints | None = None
) -> None:
    """Subtract tall @ narrow.T, or the chosen rows of that, from a C-contiguous target."""
    rows = np.arange(len(target), dtype=np.uint32)
    tall_rows = rows if chosen is None else chosen.astype(np.uint32)
    columns = np.arange(len(narrow), dtype=np.uint32)
    needed = np.full(len(target), len(narrow), np.uint32)
    tall = np.ascontiguousarray(tall)
    narrow = np.ascontiguousarray(narrow)
    subtract_product(target, rows, columns, tall, tall_rows, narrow, columns, needed, needed)


@kernel
def subtract_product(
    target: Floats, target_rows: Ints, target_columns: Ints, tall: Floats, tall_rows: Ints,
    narrow: Floats, narrow_rows: Ints, exact: Ints, needed: Ints,
) -> None:  # fmt: skip
    """Subtract tall[tall_rows] @ narrow[narrow_rows].T from some rows and columns of a target.

    Row i gets only its first `needed[i]` entries, and all but the first `exact[i]` of those are
    rounded. Neither count may rise from row to row, and `exact` may not exceed `needed`.
    The matrices are C-contiguous, and all indices are uint32.
    """
    operands = target, target_rows, target_columns, tall, tall_rows, narrow, narrow_rows
    _subtract_band(*operands, np.zeros_like(exact), exact, np.empty(0, tall.dtype))
    if (exact < needed).any():
        _subtract_band(*operands, exact, needed, np.empty(0, np.int32))


@kernel
def _subtract_band(
    target: Floats, target_rows: Ints, target_columns: Ints, tall: Floats, tall_rows: Ints,
    narrow: Floats, narrow_rows: Ints, done: Ints, needed: Ints, words: Floats,
) -> None:  # fmt: skip
    """Subtract the entries done[i]:needed[i] of each row of the product, in such `words`."""
    if not (tall.shape[1] and len(needed) and needed[0] and len(narrow_rows)):
        return
    lanes = LINE // words.itemsize
    length = -(-tall.shape[1] // 2) if words.dtype.kind == "i" else tall.shape[1]  # in words
    deepest = -(-length // -(-length // DEPTH))
    columns = min(int(needed[0]), len(narrow_rows))
    stride = -(-columns // lanes) * lanes
    chunk = aligned(_CHUNK * length, words).reshape(_CHUNK, length)
    packed = aligned(stride * length, words)
    column_units = np.empty(columns, tall.dtype)
    widest = lanes * tile_vectors()
    for left in range(0, columns, widest):
        rows = narrow_rows[left : min(left + widest, columns)]
        _take_rows(narrow, rows, chunk, column_units[left:])
        for first in range(0, length, deepest):
            depth = min(deepest, length - first)
            _transpose(chunk[: len(rows)], first, depth, packed[stride * first + left * depth :])
    sums = aligned(_CHUNK * stride, words).reshape(_CHUNK, stride)
    units = np.empty(_CHUNK, tall.dtype)
    changes = np.empty(columns, tall.dtype)
    active = np.count_nonzero(needed)
    for top in range(0, active, _CHUNK):
        rows = tall_rows[top : min(top + _CHUNK, active)]
        _take_rows(tall, rows, chunk, units)
        for first in range(0, length, deepest):
            depth = min(deepest, length - first)
            _add_chunk(
                chunk[: len(rows)], done[top:], needed[top:], first, depth,
                packed[stride * first :], sums,
            )  # fmt: skip
        for i in range(len(rows)):
            row, unit, start = target[target_rows[top + i]], units[i], done[top + i]
            places = target_columns[start : min(needed[top + i], columns)]
            found, other_units = sums[i, start:], column_units[start:]
            for j in range(len(places)):
                changes[j] = tall.dtype.type(found[j]) * other_units[j] * unit
            for j in range(len(places)):
                row[places[j]] -= changes[j]
            sums[i, : needed[top + i - i % ROWS] + lanes] = 0


@kernel
def _take_rows(matrix: Floats, rows: Ints, taken: Floats, units: Floats) -> None:
    """Copy some rows as words, and note what a 1 stands for in each."""
    terms, lanes = matrix.shape[1], LINE // matrix.itemsize
    for i in range(len(rows)):
        line = rows[min(i + _AHEAD, len(rows) - 1)] * terms // lanes
        for ahead in range(min(terms // lanes + 2, 32)):
            prefetch(matrix, line + ahead)
        source, target = matrix[rows[i]], taken[i]
        if taken.dtype.kind == "i":
            norm = max(np.sqrt(np.dot(source, source)), LEAST_NORM)
            units[i] = norm / ROUNDED_NORM
            scale = np.float32(ROUNDED_NORM / norm)
            halves = target.view(np.int16)
            for p in range(terms):
                halves[p] = np.int32(np.rint(source[p] * scale))
        else:
            units[i] = 1
            for p in range(terms):
                target[p] = source[p]


@kernel
def _transpose(rows: Floats, first: int, depth: int, packed: Floats) -> None:
    """Transpose `depth` columns of the rows of one tile, which are padded to whole vectors."""
    lanes = LINE // rows.itemsize
    width = -(-len(rows) // lanes) * lanes
    strip = packed[: width * depth].reshape(depth, width)
    for top in range(0, depth, lanes):  # so that the lines written stay in the L1 cache
        for j in range(len(rows)):
            source = rows[j, first + top : first + min(top + lanes, depth)]
            for p in range(len(source)):
                strip[np.uint64(top + p), np.uint64(j)] = source[p]


@kernel
def _add_chunk(
    rows: Floats, done: Ints, needed: Ints, first: int, depth: int, packed: Floats, sums: Floats
) -> None:
    """Add the terms from `first` on to the products of some rows with the packed ones."""
    length, stride, lanes = rows.shape[1], sums.shape[1], LINE // rows.itemsize
    widest = lanes * tile_vectors()
    block = max(1, _PACKED_BYTES // (4 * LINE * depth)) * 4 * lanes
    starts = np.empty(ROWS, np.int64)
    for left in range(0, min(stride, np.int64(needed[0])), block):
        for top in range(0, len(rows), ROWS):
            right = min(left + block, stride, np.int64(needed[top]))
            for i in range(ROWS):
                starts[i] = min(top + i, len(rows) - 1) * length + first
            skipped = np.int64(done[min(top + ROWS, len(rows)) - 1]) // widest * widest
            for at in range(max(left, skipped), right, widest):
                width = min(widest, stride - at)
                vectors = -(-min(width, right - at) // lanes)
                multiply(
                    rows, starts, 1, packed, at * depth, width, depth, vectors, sums,
                    top * stride + at, stride,
                )  # fmt: skip
