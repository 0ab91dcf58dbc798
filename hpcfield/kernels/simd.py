"""A few float32 lanes as one Numba value.

The value is an LLVM vector. Sixteen lanes become one AVX-512 register, two of AVX2, or four of
SSE or NEON. Plain loops over the lanes are not vectorised reliably and run five times slower.

A kernel takes a float32 array as runs of LANES values. Given as `runs(array)`, the length of its
last axis is part of its type, so that one kernel serves every width.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

from hpcfield.arrays import Floats
from hpcfield.kernels.recycling import zeros

LANES = 16
WIDTHS = (1, 4, LANES)  # Each costs its own compilation.
_CACHE_LINE = 64
_RUNS = {width: np.dtype([("lanes", np.float32, (width,))]) for width in WIDTHS}
_WORD = ir.IntType(32)


class Vector(types.Type):
    """Numba's type of `width` numbers in one register."""

    def __init__(self, number: Any, width: int) -> None:
        super().__init__(name=f"Vector({number}, {width})")
        self.number = number
        self.width = width
        element = ir.FloatType() if number == types.float32 else ir.DoubleType()
        self.llvm = ir.VectorType(element, width)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.llvm)


_lanes = Vector(types.float32, LANES)
_VECTOR = _lanes.llvm


def width_for(count: int) -> int:
    """Return the least number of lanes that holds up to LANES vectors."""
    return next(width for width in WIDTHS if width >= count)


def lane_zeros(*shape: int, width: int = LANES) -> Floats:
    """Zeros, (*shape, width) float32, with each row of lanes in one cache line."""
    size = int(np.prod(shape)) * width
    raw = zeros(size + _CACHE_LINE // 4)
    skip = -raw.ctypes.data % _CACHE_LINE // 4
    return raw[skip : skip + size].reshape(*shape, width)


def runs(array: Floats) -> NDArray[Any]:
    """View a C-contiguous float32 array as a list of its rows of lanes."""
    if array.dtype != np.float32 or not array.flags.c_contiguous:
        raise TypeError("lanes must be a C-contiguous array of float32")
    return array.reshape(-1).view(_RUNS[array.shape[-1]])


def run_of(array: Any) -> Any:
    """Return the `Vector` that `load` gives for an array's type, or None if it takes no such."""
    if not (isinstance(array, types.Array) and array.layout == "C"):
        return None
    if isinstance(array.dtype, types.Record):
        return Vector(types.float32, array.dtype.size // 4)
    return _lanes if array.dtype == types.float32 else None


def address(context: Any, builder: Any, signature: Any, args: Any, run: Any) -> Any:
    """Emit a pointer to the args[1]-th run, of an LLVM vector type, in the array args[0]."""
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    row = context.cast(builder, args[1], signature.args[1], types.intp)
    numbers = builder.bitcast(data, run.element.as_pointer())
    first = builder.gep(numbers, [builder.mul(row, row.type(run.count))], source_etype=run.element)
    return builder.bitcast(first, run.as_pointer())


def repeated(builder: Any, scalar: Any, width: int) -> Any:
    """Emit a vector that has one number in every place."""
    vector = ir.VectorType(scalar.type, width)
    first = builder.insert_element(vector(ir.Undefined), scalar, _WORD(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_WORD, width)(None))


def _broadcast(context: Any, builder: Any, value: Any, kind: Any, wanted: Vector) -> Any:
    if kind == wanted:
        return value
    return repeated(builder, context.cast(builder, value, kind, wanted.number), wanted.width)


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """The row-th run of lanes of a C-contiguous array, unchecked."""
    run = run_of(array)
    if run is None:
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = address(context, builder, signature, args, run.llvm)
        return builder.load(pointer, align=4, typ=run.llvm)

    return run(array, row), emit


@intrinsic
def load_integers(_: Any, array: Any, row: Any) -> Any:
    """The row-th run of LANES signed integers, converted."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        packed = ir.VectorType(ir.IntType(array.dtype.bitwidth), LANES)
        pointer = address(context, builder, signature, args, packed)
        return builder.sitofp(builder.load(pointer, align=1, typ=packed), _VECTOR)

    return (_lanes(array, row), emit) if array.layout == "C" else None


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """Overwrite the run that `load` reads."""
    run = run_of(array)
    if run is None:
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], address(context, builder, signature, args, run.llvm), align=4)
        return context.get_dummy_value()

    return types.none(array, row, run), emit


@intrinsic
def prefetch(_: Any, array: Any, row: Any) -> Any:
    """Start to bring the row-th of some `runs` into the cache, or any other array's row-th line."""
    run = run_of(array) or _lanes

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _fetch(context, builder, address(context, builder, signature, args, run.llvm))

    return (types.none(array, row), emit) if array.layout == "C" else None


@intrinsic
def prefetch_item(_: Any, array: Any, place: Any) -> Any:
    """Start to bring array.flat[place] into the cache. The place may lie beyond the array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        return _fetch(context, builder, builder.gep(data, [args[1]]))

    return (types.none(array, types.intp), emit) if array.layout == "C" else None


def _fetch(context: Any, builder: Any, pointer: Any) -> Any:
    kind = ir.IntType(8).as_pointer()
    hint = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(ir.VoidType(), [kind, *[_WORD] * 3]), "llvm.prefetch.p0"
    )
    manner = _WORD(0), _WORD(3), _WORD(1)  # read, keep near, data
    builder.call(hint, [builder.bitcast(pointer, kind), *manner])
    return context.get_dummy_value()


@intrinsic
def advanced(_: Any, index: Any, step: Any) -> Any:
    """index + step, hidden from LLVM so that it does not unroll the loop that counts with it.

    On loops of a dozen steps, the remainder loops of unrolling cost a third in missed branches.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = args[0].type
        return builder.asm(ir.FunctionType(kind, [kind]), "", "=r,0", [builder.add(*args)], False)

    return types.intp(types.intp, types.intp), emit


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """One number in all of LANES lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _broadcast(context, builder, args[0], value, _lanes)

    return _lanes(value), emit


@intrinsic
def zero_run(_: Any, array: Any) -> Any:
    """Zero in as many lanes as an array's runs have."""
    run = run_of(array)
    if run is None:
        return None
    return run(array), lambda *_: run.llvm(None)


@intrinsic
def lane(_: Any, value: Any, index: Any) -> Any:
    """The number in one lane, unchecked."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(*args)

    return value.number(value, types.intp), emit


@intrinsic
def place_in_run(_: Any, array: Any, start: Any, value: Any) -> Any:
    """Where a value first stands among LANES int32 from array[start] on; LANES if nowhere."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words = ir.VectorType(_WORD, LANES)
        first = address(context, builder, signature, args, ir.VectorType(_WORD, 1))
        given = builder.load(builder.bitcast(first, words.as_pointer()), align=4, typ=words)
        equal = builder.icmp_signed("==", given, repeated(builder, args[2], LANES))
        bits = builder.bitcast(equal, ir.IntType(LANES))
        return builder.zext(builder.cttz(bits, cgutils.false_bit), _WORD)

    is_packed = array.layout == "C" and array.dtype == types.int32
    return (types.int32(array, start, types.int32), emit) if is_packed else None


@intrinsic
def rsqrt(_: Any, value: Any) -> Any:
    """1/√value to about 2e-7, by the CPU's estimate and a Newton step where it has one."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sqrt = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.sqrt.v{LANES}f32"
        )
        root = builder.call(sqrt, args, fastmath=("fast",))
        return builder.fdiv(_VECTOR([1.0] * LANES), root, flags=("fast",))

    return _lanes(_lanes), emit


def _define(instruction: str, *operators: Callable[..., Any]) -> None:
    """Give vectors an arithmetic operator. Either side may be a scalar; a * b + c may fuse."""

    def result_type(left: Any, right: Any) -> Vector | None:
        vector, other = (left, right) if isinstance(left, Vector) else (right, left)
        fits = other == vector or isinstance(other, types.Number)
        return vector if isinstance(vector, Vector) and fits else None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, right = (
            _broadcast(context, builder, value, kind, signature.return_type)
            for value, kind in zip(args, signature.args, strict=True)
        )
        return getattr(builder, instruction)(left, right, flags=("contract",))

    for symbol in operators:
        type_callable(symbol)(lambda _: result_type)
        for sides in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
            lower_builtin(symbol, *sides)(emit)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
