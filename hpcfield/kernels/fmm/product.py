"""The one matrix product that all steps of the FMM are made of.

Its operands are a few kilobytes each and lie scattered, so BLAS would spend as long on packing
them as on multiplying.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from hpcfield.kernels.simd import LANES, repeated

ROWS = 6  # their sums take twelve of AVX2's sixteen registers
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


@intrinsic
def multiply_add(
    _: Any, a: Any, a0: Any, down: Any, across: Any, x: Any, x0: Any, count: Any, y: Any, y0: Any
) -> Any:
    """y[y0 + i] += Σⱼ a[a0 + i·down + j·across] x[x0 + j], for i < ROWS and j < count.

    All three are C-contiguous float32 and unchecked. x and y are (..., panel, row, lane), and this
    is done in every panel. a0 counts in numbers, and x0 and y0 in rows, up to the first panel's.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, x, y = (
            context.make_array(signature.args[k])(context, builder, args[k]) for k in (0, 4, 7)
        )
        a0, down, across, x0, count, y0 = (args[k] for k in (1, 2, 3, 5, 6, 8))
        number = count.type
        panels = cgutils.unpack_tuple(builder, x.shape)[-3]

        def lanes(array: Any, first: Any, panel: Any, row: Any) -> Any:
            rows = cgutils.unpack_tuple(builder, array.shape)[-2]
            place = builder.add(builder.add(first, builder.mul(panel, rows)), row)
            pointer = builder.bitcast(array.data, _VECTOR.as_pointer())
            return builder.gep(pointer, [place], source_etype=_VECTOR)

        def loaded(pointer: Any) -> Any:
            return builder.load(pointer, align=4, typ=_VECTOR)

        def in_panels(first: Any, together: int) -> None:
            chosen = [builder.add(first, number(k)) for k in range(together)]
            outputs = {
                (i, k): lanes(y, y0, panel, number(i))
                for i in range(ROWS)
                for k, panel in enumerate(chosen)
            }
            sums = {
                key: cgutils.alloca_once_value(builder, loaded(output))
                for key, output in outputs.items()
            }
            with cgutils.for_range(builder, count) as loop:
                columns = [loaded(lanes(x, x0, panel, loop.index)) for panel in chosen]
                top = builder.add(a0, builder.mul(loop.index, across))
                for i in range(ROWS):
                    place = builder.add(top, builder.mul(number(i), down))
                    entry = repeated(builder, builder.load(builder.gep(a.data, [place])), LANES)
                    for k, column in enumerate(columns):
                        term = builder.fmul(entry, column, flags=("contract",))
                        total = builder.fadd(builder.load(sums[i, k]), term, flags=("contract",))
                        builder.store(total, sums[i, k])
            for key, output in outputs.items():
                builder.store(builder.load(sums[key]), output, align=4)

        paired = number(0)
        if _has_room_for_pairs(context):
            paired = builder.and_(panels, number(-2))
            with cgutils.for_range_slice(builder, number(0), paired, number(2)) as (panel, _):
                in_panels(panel, 2)
        with cgutils.for_range_slice(builder, paired, panels, number(1)) as (panel, _):
            in_panels(panel, 1)
        return context.get_dummy_value()

    index = types.intp
    return types.none(a, index, index, index, x, index, index, y, index), emit


def _has_room_for_pairs(context: Any) -> bool:
    """Tell whether the sums of two panels fit in the registers. Those of one leave units idle."""
    _, _, features = context.codegen().magic_tuple()
    return "+avx512f" in features.split(",")
