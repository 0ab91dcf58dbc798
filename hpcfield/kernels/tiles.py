"""The innermost step of matrix products: a tile of sums that stay in registers.

Every entry is summed in the same order, whatever the width of the processor's registers.

A product is either in floating point, or *rounded*. In a rounded one, each vector of terms is
scaled to the norm ROUNDED_NORM and rounded to integers of 16 bits, which lie in pairs in words of
32. Processors multiply such pairs as fast as single floats. The sums are exact, and by the
Cauchy-Schwarz inequality they cannot overflow.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from hpcfield.arrays import Floats
from hpcfield.kernels.jit import kernel

ROWS = 6  # of a tile
LINE = 64  # bytes of a vector, and of a cache line
DEPTH = 384  # words of a sum that are taken in one pass
ROUNDED_NORM = 32_700.0  # a little under the largest integer of 16 bits
ROUNDING_VARIANCE = 1 / (12 * ROUNDED_NORM**2)  # of each term, for a vector of norm 1
LEAST_NORM = 1e-15  # a rounded vector counts as no shorter, as its squares underflow in float32


def words_for(dtype: Any, *, rounded: bool) -> Floats:
    """Return an empty array whose type tells a kernel in which words to multiply."""
    return np.empty(0, np.int32 if rounded else dtype)


def _widest(context: Any) -> int:
    """Return the vectors in a row of the largest tile whose sums all stay in registers."""
    return 4 if "+avx512f" in context.codegen().magic_tuple()[2] else 1


@intrinsic
def tile_vectors(_: Any) -> Any:
    """Return `_widest` for the processor that the caller is compiled for."""

    def emit(context: Any, _builder: Any, _signature: Any, _args: Any) -> Any:
        return context.get_constant(types.intp, _widest(context))

    return types.intp(), emit


def _times(builder: Any, left: Any, right: Any) -> Any:
    """Multiply two vectors of words. For pairs of integers, add the two products of each word."""
    if not isinstance(left.type.element, ir.IntType):
        return builder.fmul(left, right, flags=("contract",))
    count = 2 * left.type.count
    halves, wide = (ir.VectorType(ir.IntType(bits), count) for bits in (16, 32))
    products = builder.mul(*(builder.sext(builder.bitcast(v, halves), wide) for v in (left, right)))
    even, odd = (left.type(list(range(first, count, 2))) for first in (0, 1))
    return builder.add(*(builder.shuffle_vector(products, products, at) for at in (even, odd)))


def _plus(builder: Any, left: Any, right: Any) -> Any:
    if isinstance(left.type.element, ir.IntType):
        return builder.add(left, right)
    return builder.fadd(left, right, flags=("contract",))


@intrinsic
def multiply(
    _: Any, tall: Any, starts: Any, step: Any, packed: Any, at: Any, width: Any, depth: Any,
    vectors: Any, out: Any, corner: Any, stride: Any,
) -> Any:  # fmt: skip
    """Add Σₚ tall[starts[i] + p·step] packed[at + p·width + j] to out[corner + i·stride + j].

    That is for p < depth, i < ROWS and the j that fill `vectors` vectors. The arrays are
    C-contiguous, indexed as if flat, and unchecked.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        tall, starts, packed, out = (
            context.make_array(signature.args[k])(context, builder, args[k]).data
            for k in (0, 1, 3, 8)
        )
        step, at, width, depth, vectors, corner, stride = (args[k] for k in (2, 4, 5, 6, 7, 9, 10))
        number, word = depth.type, ir.IntType(32)
        lanes = LINE * 8 // signature.args[0].dtype.bitwidth
        vector = ir.VectorType(context.get_data_type(signature.args[0].dtype), lanes)
        rows = [
            builder.gep(tall, [builder.load(builder.gep(starts, [number(i)]))]) for i in range(ROWS)
        ]
        corners = [builder.add(corner, builder.mul(stride, number(i))) for i in range(ROWS)]
        results = [builder.bitcast(builder.gep(out, [c]), vector.as_pointer()) for c in corners]
        for count in range(1, _widest(context) + 1):
            with builder.if_then(builder.icmp_signed("==", vectors, number(count))):
                sums = {
                    (i, j): cgutils.alloca_once_value(builder, vector(None))
                    for i in range(ROWS)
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
                            product = _times(builder, entry, term)
                            total = _plus(builder, builder.load(sums[i, j]), product)
                            builder.store(total, sums[i, j])
                for (i, j), total in sums.items():
                    place = builder.gep(results[i], [number(j)], source_etype=vector)
                    before = builder.load(place, align=4, typ=vector)
                    builder.store(_plus(builder, before, builder.load(total)), place, align=4)
        return context.get_dummy_value()

    index = types.intp
    return types.none(tall, starts, index, packed, *[index] * 4, out, index, index), emit


@kernel
def aligned(size: int, like: Floats) -> Floats:
    """Return zeros of the type of `like` that start a cache line."""
    raw = np.zeros(size + LINE, like.dtype)
    skip = (LINE - np.int64(raw.ctypes.data) % LINE) % LINE // like.itemsize
    return raw[skip : skip + size]
