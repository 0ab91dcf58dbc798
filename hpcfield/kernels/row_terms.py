"""The inner loop of a sparse matrix times `runs` of lanes, several entries at a time.

With few lanes, most time goes to the branch that ends a row, which cannot be foreseen. So a step
takes about as many entries as a sweep finds in a row, and masks those beyond it. The arrays of the
matrix must have that many spare entries at their end.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from hpcfield.kernels.simd import LANES, Vector, repeated, run_of

_AT_ONCE = {1: 8, 4: 8, LANES: 1}  # entries, by the number of lanes
_WORD = ir.IntType(32)


def _picked(builder: Any, first: Any, second: Any, places: Any) -> Any:
    chosen = list(places)
    return builder.shuffle_vector(first, second, ir.VectorType(_WORD, len(chosen))(chosen))


def _joined(builder: Any, parts: list[Any]) -> Any:
    if len(parts) == 1:
        return parts[0]
    left = _joined(builder, parts[: len(parts) // 2])
    right = _joined(builder, parts[len(parts) // 2 :])
    return _picked(builder, left, right, range(2 * left.type.count))


@intrinsic
def entries_at_once(_: Any, x: Any) -> Any:
    """How many entries `terms` takes for the lanes of x."""
    count = _AT_ONCE[run_of(x).width]
    return types.intp(x), lambda context, *_: context.get_constant(types.intp, count)


@intrinsic
def terms(_: Any, columns: Any, values: Any, first: Any, end: Any, x: Any, offset: Any) -> Any:
    """values[k] * (x[columns[k]] - offset), side by side for the next entries before `end`."""
    run = run_of(x)
    count = _AT_ONCE[run.width]
    wide = Vector(types.float32, count * run.width)
    entry_of_lane = [place // run.width for place in range(wide.width)]

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def pointer(array: int, row: Any, kind: Any) -> Any:
            data = context.make_array(signature.args[array])(context, builder, args[array]).data
            return builder.bitcast(builder.gep(data, [row]), kind.as_pointer())

        gathered = []
        for entry in range(count):
            place = builder.add(args[2], args[2].type(entry))
            column = builder.zext(builder.load(pointer(0, place, _WORD)), place.type)
            gathered.append(builder.load(pointer(4, column, run.llvm), align=4))
        differences = builder.fsub(_joined(builder, gathered), _joined(builder, [args[5]] * count))
        weights = builder.load(pointer(1, args[2], ir.VectorType(ir.FloatType(), count)), align=4)
        weights = _picked(builder, weights, weights, entry_of_lane)
        products = builder.fmul(weights, differences, flags=("contract",))
        if count == 1:
            return products
        left = repeated(builder, builder.trunc(builder.sub(args[3], args[2]), _WORD), wide.width)
        in_row = builder.icmp_signed("<", left.type(entry_of_lane), left)
        return builder.select(in_row, products, wide.llvm(None))

    return wide(columns, values, types.intp, types.intp, x, run), emit


@intrinsic
def no_terms(_: Any, x: Any) -> Any:
    """Zero, to which `terms` can be added."""
    width = run_of(x).width
    wide = Vector(types.float32, _AT_ONCE[width] * width)
    return wide(x), lambda *_: wide.llvm(None)


@intrinsic
def summed(_: Any, side_by_side: Any, x: Any) -> Any:
    """The sum of `terms` over the entries, as one run of x."""
    run = run_of(x)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total = args[0]
        while (count := total.type.count) > run.width:
            low = _picked(builder, total, total, range(count // 2))
            high = _picked(builder, total, total, range(count // 2, count))
            total = builder.fadd(low, high)
        return total

    return run(side_by_side, x), emit
