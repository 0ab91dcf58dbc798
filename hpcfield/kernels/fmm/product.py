"""The one matrix product that all steps of the FMM are made of.

Its operands are a few kilobytes each and lie scattered, so BLAS would spend as long on packing
them as on multiplying.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from hpcfield.kernels.simd import LANES

ROWS = 6  # their sums take twelve of AVX2's sixteen registers
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


@intrinsic
def multiply_add(
    _: Any, a: Any, a0: Any, down: Any, across: Any, x: Any, x0: Any, count: Any, y: Any, y0: Any
) -> Any:
    """y[y0 + i] += Σⱼ a[a0 + i·down + j·across] x[x0 + j], for i < ROWS and j < count.

    All three are C-contiguous float32 and unchecked; a counts in numbers, x and y in lanes.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, x, y = (
            context.make_array(signature.args[k])(context, builder, args[k]).data for k in (0, 4, 7)
        )
        a0, down, across, x0, count, y0 = (args[k] for k in (1, 2, 3, 5, 6, 8))
        number = count.type

        def lanes(data: Any, start: Any, step: Any) -> Any:
            pointer = builder.bitcast(data, _VECTOR.as_pointer())
            return builder.gep(pointer, [builder.add(start, step)], source_etype=_VECTOR)

        outputs = [lanes(y, y0, number(i)) for i in range(ROWS)]
        sums = [
            cgutils.alloca_once_value(builder, builder.load(output, align=4, typ=_VECTOR))
            for output in outputs
        ]
        with cgutils.for_range(builder, count) as loop:
            column = builder.load(lanes(x, x0, loop.index), align=4, typ=_VECTOR)
            top = builder.add(a0, builder.mul(loop.index, across))
            for i, total in enumerate(sums):
                place = builder.add(top, builder.mul(number(i), down))
                entry = builder.load(builder.gep(a, [place]))
                first = builder.insert_element(_VECTOR(ir.Undefined), entry, ir.IntType(32)(0))
                spread = builder.shuffle_vector(
                    first, first, ir.VectorType(ir.IntType(32), LANES)(None)
                )
                term = builder.fmul(spread, column, flags=("contract",))
                builder.store(builder.fadd(builder.load(total), term, flags=("contract",)), total)
        for output, total in zip(outputs, sums, strict=True):
            builder.store(builder.load(total), output, align=4)
        return context.get_dummy_value()

    index = types.intp
    return types.none(a, index, index, index, x, index, index, y, index), emit
