"""The inner products of a matrix's columns, over chosen rows."""

import numpy as np

from hpcfield.arrays import Floats, Ints
from hpcfield.kernels.jit import kernel
from hpcfield.kernels.simd import prefetch_item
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

_COLUMN_BYTES = 768  # of each packed row at a time, which stay in the L2 cache
_ROUNDED_RUN = 2 * DEPTH  # rows

# The most that rounding is expected to change a column by, in squares and relative to its norm.
ROUNDING_SQUARES = _ROUNDED_RUN * ROUNDING_VARIANCE


@kernel
def add_gram(matrix: Floats, rows: Ints, weights: Floats, gram: Floats, words: Floats) -> None:
    """Add the inner products of the columns of (weights[:, None] * matrix)[rows] to a triangle.

    That is the lower one; entries above the diagonal are spoilt. Runs of rows are summed in the
    `words`, which come from `tiles.words_for`. Rounded products are exact for the rounded columns.
    """
    size = matrix.shape[1]
    widest = LINE // words.itemsize * tile_vectors()
    strips = -(-size // widest)
    packed = aligned(strips * widest * min(DEPTH, len(rows)), words)
    units = np.ones(size)
    rounded = words.dtype.kind == "i"
    run = _ROUNDED_RUN if rounded else DEPTH
    for first in range(0, len(rows), run):
        some = rows[first : first + run]
        depth = -(-len(some) // 2) if rounded else len(some)
        laid_out = packed[: strips * depth * widest].reshape(strips, depth, widest)
        if rounded:
            _pack_rounded(matrix, some, weights, laid_out, units)
        else:
            _pack(matrix, some, weights, laid_out)
        _add_products(laid_out, units, gram)


@kernel
def _pack(matrix: Floats, rows: Ints, weights: Floats, packed: Floats) -> None:
    """Lay out some weighted rows as (strip, row, column), in strips that are as wide as a tile."""
    strips, _, widest = packed.shape
    for p, row in enumerate(rows):
        weight = weights[row]
        for strip in range(strips):
            source = matrix[row, strip * widest : (strip + 1) * widest]
            place = packed[strip, p]
            for j in range(len(source)):
                place[j] = weight * source[j]


@kernel
def _pack_rounded(
    matrix: Floats, rows: Ints, weights: Floats, packed: Floats, units: Floats
) -> None:
    """As `_pack`, with two rounded rows to a word. Note what a 1 stands for in each column."""
    strips, depth, widest = packed.shape
    scales = np.zeros(len(units), matrix.dtype)
    for row in rows:
        source, weight = matrix[row], weights[row]
        for j in range(len(source)):
            scales[j] += (weight * source[j]) ** 2
    for j in range(len(units)):
        scales[j] = ROUNDED_NORM / max(np.sqrt(scales[j]), LEAST_NORM)
        units[j] = 1 / scales[j]
    for p in range(depth):
        even, odd = rows[2 * p], rows[min(2 * p + 1, len(rows) - 1)]
        even_weight = weights[even]
        odd_weight = weights[odd] if 2 * p + 1 < len(rows) else weights.dtype.type(0)
        for strip in range(strips):
            left, right = strip * widest, (strip + 1) * widest
            evens, odds, scale = matrix[even, left:right], matrix[odd, left:right], scales[left:]
            place = packed[strip, p]
            for j in range(len(evens)):
                low = np.int32(np.rint(even_weight * evens[j] * scale[j]))
                high = np.int32(np.rint(odd_weight * odds[j] * scale[j]))
                place[j] = np.int32(high << 16 | low & 0xFFFF)


@kernel
def _in_groups(packed: Floats, size: int) -> Floats:
    """Lay out packed columns again, in groups as high as a tile, of which one fits the L1 cache."""
    _, depth, widest = packed.shape
    groups = np.empty((-(-size // ROWS), depth, ROWS), packed.dtype)
    flat = packed.ravel()
    starts = np.empty(ROWS, np.uint64)
    for index, group in enumerate(groups):
        for i in range(ROWS):
            strip, j = divmod(min(index * ROWS + i, size - 1), widest)
            starts[i] = strip * depth * widest + j
        for p in range(depth):
            for i in range(ROWS):
                group[p, i] = flat[starts[i] + np.uint64(p * widest)]
    return groups


@kernel
def _add_products(packed: Floats, units: Floats, gram: Floats) -> None:
    """Add the inner products of packed columns to the lower triangle."""
    _, depth, widest = packed.shape
    size = len(gram)
    tile = aligned(ROWS * widest, packed).reshape(ROWS, widest)
    tall = _in_groups(packed, size)
    starts = np.empty(ROWS, np.int64)
    columns = _COLUMN_BYTES // packed.itemsize
    for block in range(0, size, columns):
        for top in range(block, size, ROWS):
            height = min(ROWS, size - top)
            for i in range(ROWS):
                starts[i] = top * depth + i
            for at in range(block, min(block + columns, top + height), widest):
                for i in range(height):
                    for j in range(0, widest + 1, LINE // gram.itemsize):
                        prefetch_item(gram, (top + i) * size + at + j)
                multiply(
                    tall, starts, ROWS, packed, at * depth, widest, depth, tile_vectors(),
                    tile, 0, widest,
                )  # fmt: skip
                for i in range(height):
                    row, found = gram[top + i, at : at + widest], tile[i]
                    unit, column_units = units[top + i], units[at:]
                    for j in range(len(row)):
                        row[j] += found[j] * column_units[j] * unit
                tile[:] = 0
