"""Matrix products on chosen rows, which BLAS would have to copy twice before it starts.

The rows of the tall operand are read where they lie. Only the narrow one is packed. Every entry
is summed in the same order, whatever the width of the processor's registers.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from hpcfield.arrays import Floats, Ints
from hpcfield.kernels.jit import kernel
from hpcfield.kernels.simd import prefetch

_ROWS = 6  # of a tile
_LINE = 64  # bytes of a vector, and of a cache line
_DEPTH = 384  # terms of a sum that are taken in one pass
_CHUNK = 24 * _ROWS  # of the tall operand, whose products are complete before they are scattered
_GRAM_COLUMNS = 256  # at a time, which stay in the L2 cache
_PACKED_BYTES = 320 * 1024  # of the narrow operand at a time, which stay in the L2 cache


def _widest(context: Any) -> int:
    """Return the vectors in a row of the largest tile whose sums all stay in registers."""
    return 4 if "+avx512f" in context.codegen().magic_tuple()[2] else 1


@intrinsic
def _tile_vectors(_: Any) -> Any:
    """Return `_widest` for the processor that the caller is compiled for."""

    def emit(context: Any, _builder: Any, _signature: Any, _args: Any) -> Any:
        return context.get_constant(types.intp, _widest(context))

    return types.intp(), emit


@intrinsic
def _multiply(
    _: Any, tall: Any, starts: Any, step: Any, packed: Any, at: Any, width: Any, depth: Any,
    vectors: Any, out: Any, corner: Any, stride: Any,
) -> Any:  # fmt: skip
    """Add Σₚ tall[starts[i] + p·step] packed[at + p·width + j] to out[corner + i·stride + j].

    That is for p < depth, i < _ROWS and the j that fill `vectors` vectors. The arrays are
    C-contiguous, indexed as if flat, and unchecked.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        tall, starts, packed, out = (
            context.make_array(signature.args[k])(context, builder, args[k]).data
            for k in (0, 1, 3, 8)
        )
        step, at, width, depth, vectors, corner, stride = (args[k] for k in (2, 4, 5, 6, 7, 9, 10))
        number, word = depth.type, ir.IntType(32)
        lanes = _LINE * 8 // signature.args[0].dtype.bitwidth
        vector = ir.VectorType(context.get_data_type(signature.args[0].dtype), lanes)
        rows = [
            builder.gep(tall, [builder.load(builder.gep(starts, [number(i)]))])
            for i in range(_ROWS)
        ]
        corners = [builder.add(corner, builder.mul(stride, number(i))) for i in range(_ROWS)]
        results = [builder.bitcast(builder.gep(out, [c]), vector.as_pointer()) for c in corners]
        for count in range(1, _widest(context) + 1):
            with builder.if_then(builder.icmp_signed("==", vectors, number(count))):
                sums = {
                    (i, j): cgutils.alloca_once_value(builder, vector(None))
                    for i in range(_ROWS)
                    for j in range(count)
                }
                with cgutils.for_range(builder, depth) as loop:
                    first = builder.gep(packed, [builder.add(at, builder.mul(loop.index, width))])
                    first = builder.bitcast(first, vector.as_pointer())
                    pointers = [
                        builder.gep(first, [number(j)], source_etype=vector) for j in range(count)
                    ]
                    terms = [builder.load(p, align=4, typ=vector) for p in pointers]
                    along = builder.mul(loop.index, step)
                    for i, row in enumerate(rows):
                        entry = builder.load(builder.gep(row, [along]))
                        entry = builder.insert_element(vector(ir.Undefined), entry, word(0))
                        entry = builder.shuffle_vector(
                            entry, entry, ir.VectorType(word, lanes)(None)
                        )
                        for j, term in enumerate(terms):
                            product = builder.fmul(entry, term, flags=("contract",))
                            total = builder.load(sums[i, j])
                            total = builder.fadd(total, product, flags=("contract",))
                            builder.store(total, sums[i, j])
                for (i, j), total in sums.items():
                    place = builder.gep(results[i], [number(j)], source_etype=vector)
                    before = builder.load(place, align=4, typ=vector)
                    builder.store(builder.fadd(before, builder.load(total)), place, align=4)
        return context.get_dummy_value()

    index = types.intp
    return types.none(tall, starts, index, packed, *[index] * 4, out, index, index), emit


@kernel
def _aligned(size: int, like: Floats) -> Floats:
    """Return zeros of the type of `like` that start a cache line."""
    raw = np.zeros(size + _LINE, like.dtype)
    skip = (_LINE - np.int64(raw.ctypes.data) % _LINE) % _LINE // like.itemsize
    return raw[skip : skip + size]


@kernel
def _pack(narrow: Floats, rows: Ints, first: int, depth: int, packed: Floats) -> None:
    """Transpose `depth` columns of some rows, in strips that are as wide as a tile."""
    lanes = _LINE // narrow.itemsize
    widest = lanes * _tile_vectors()
    for left in range(0, len(rows), widest):
        count = min(widest, len(rows) - left)
        width = -(-count // lanes) * lanes
        strip = packed[left * depth : (left + width) * depth].reshape(depth, width)
        for top in range(0, depth, lanes):  # so that the lines written stay in the L1 cache
            for j in range(count):
                source = narrow[rows[left + j], first + top : first + min(top + lanes, depth)]
                for p in range(len(source)):
                    strip[np.uint64(top + p), np.uint64(j)] = source[p]


@kernel
def subtract_product(
    target: Floats, target_rows: Ints, target_columns: Ints, tall: Floats, tall_rows: Ints,
    narrow: Floats, narrow_rows: Ints, needed: Ints,
) -> None:  # fmt: skip
    """Subtract tall[tall_rows] @ narrow[narrow_rows].T from some rows and columns of a target.

    Row i may be left without all but its first `needed[i]` entries, and `needed` must not rise.
    The matrices are C-contiguous, and all indices are uint32.
    """
    terms, lanes = tall.shape[1], _LINE // tall.itemsize
    if not (terms and len(needed) and needed[0] and len(narrow_rows)):
        return
    columns = min(int(needed[0]), len(narrow_rows))
    stride = -(-columns // lanes) * lanes
    deepest = -(-terms // -(-terms // _DEPTH))
    packed = _aligned(stride * terms, tall)
    for first in range(0, terms, deepest):
        depth = min(deepest, terms - first)
        _pack(narrow, narrow_rows[:columns], first, depth, packed[stride * first :])
    sums = _aligned(_CHUNK * stride, tall).reshape(_CHUNK, stride)
    for top in range(0, len(tall_rows), _CHUNK):
        if not needed[top]:
            break
        rows = tall_rows[top : top + _CHUNK]
        for first in range(0, terms, deepest):
            depth = min(deepest, terms - first)
            _add_chunk(tall, rows, needed[top:], first, depth, packed[stride * first :], sums)
        for i in range(len(rows)):
            row, found = target[target_rows[top + i]], sums[i]
            places = target_columns[: needed[top + i]]
            for j in range(len(places)):
                row[places[j]] -= found[j]
            found[: needed[top + i - i % _ROWS] + lanes] = 0


@kernel
def _add_chunk(
    tall: Floats, rows: Ints, needed: Ints, first: int, depth: int, packed: Floats, sums: Floats
) -> None:
    """Add the terms from `first` on to the products of some rows with the packed ones."""
    terms, stride, lanes = tall.shape[1], sums.shape[1], _LINE // tall.itemsize
    widest = lanes * _tile_vectors()
    block = max(1, _PACKED_BYTES // (4 * _LINE * depth)) * 4 * lanes
    starts = np.empty(_ROWS, np.int64)
    for left in range(0, min(stride, np.int64(needed[0])), block):
        for top in range(0, len(rows), _ROWS):
            right = min(left + block, stride, np.int64(needed[top]))
            for i in range(_ROWS):
                starts[i] = rows[min(top + i, len(rows) - 1)] * terms + first
            for i in range(top + _ROWS, min(top + 2 * _ROWS, len(rows)) if left == 0 else 0):
                line = (rows[i] * terms + first) // lanes
                for ahead in range(depth // lanes + 2):
                    prefetch(tall, line + ahead)
            for at in range(left, right, widest):
                width = min(widest, stride - at)
                vectors = -(-min(width, right - at) // lanes)
                _multiply(
                    tall, starts, 1, packed, at * depth, width, depth, vectors, sums,
                    top * stride + at, stride,
                )  # fmt: skip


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
    subtract_product(target, rows, columns, tall, tall_rows, narrow, columns, needed)


@kernel
def add_gram(matrix: Floats, rows: Ints, weights: Floats, gram: Floats) -> None:
    """Add the inner products of the columns of (weights[:, None] * matrix)[rows] to a triangle.

    That is the lower one; entries above the diagonal are spoilt. Runs of rows are summed in the
    precision of the weights.
    """
    size, lanes = matrix.shape[1], _LINE // weights.itemsize
    widest = lanes * _tile_vectors()
    strips = -(-size // widest)
    packed = _aligned(strips * widest * _DEPTH, weights)
    tile = _aligned(_ROWS * widest, weights).reshape(_ROWS, widest)
    starts = np.empty(_ROWS, np.int64)
    for first in range(0, len(rows), _DEPTH):
        depth = min(_DEPTH, len(rows) - first)
        for p in range(depth):
            weight = weights[rows[first + p]]
            for strip in range(strips):
                source = matrix[rows[first + p], strip * widest : (strip + 1) * widest]
                place = packed[(strip * depth + p) * widest :]
                for j in range(len(source)):
                    place[j] = weight * source[j]
        for block in range(0, size, _GRAM_COLUMNS):
            for top in range(block, size, _ROWS):
                height = min(_ROWS, size - top)
                for i in range(_ROWS):
                    strip, j = divmod(top + min(i, height - 1), widest)
                    starts[i] = strip * depth * widest + j
                for at in range(block, min(block + _GRAM_COLUMNS, top + height), widest):
                    _multiply(
                        packed, starts, widest, packed, at * depth, widest, depth, _tile_vectors(),
                        tile, 0, widest,
                    )  # fmt: skip
                    for i in range(height):
                        row, found = gram[top + i, at : at + widest], tile[i]
                        for j in range(len(row)):
                            row[j] += found[j]
                    tile[:] = 0
