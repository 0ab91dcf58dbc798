"""A vector in space as one Numba value of three float64, with the arithmetic of `simd`.

Geometry that is written with these reads like its formulas, and compiles in half the time.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array
from numpy.typing import ArrayLike

from hpcfield.arrays import Floats
from hpcfield.kernels.simd import Vector, address

_xyz = Vector(types.float64, 3)
_PLACES = ir.VectorType(ir.IntType(32), 3)


def packed(vectors: ArrayLike) -> Floats:
    """Return vectors, (..., 3), in the layout that `xyz` reads."""
    return np.ascontiguousarray(vectors, np.float64)


def _is_packed(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C" and array.dtype == types.float64


@intrinsic
def xyz(_: Any, array: Any, row: Any) -> Any:
    """The row-th three numbers of a C-contiguous float64 array, unchecked."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = address(context, builder, signature, args, _xyz.llvm)
        return builder.load(pointer, align=8, typ=_xyz.llvm)

    return (_xyz(array, row), emit) if _is_packed(array) else None


@intrinsic
def put(_: Any, array: Any, row: Any, value: Any) -> Any:
    """Overwrite what `xyz` reads."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], address(context, builder, signature, args, _xyz.llvm), align=8)
        return context.get_dummy_value()

    return (types.none(array, row, _xyz), emit) if _is_packed(array) else None


@intrinsic
def vector(_: Any, x: Any, y: Any, z: Any) -> Any:
    """Three numbers as a vector."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result = _xyz.llvm(ir.Undefined)
        for axis, value in enumerate(args):
            result = builder.insert_element(result, value, _PLACES.element(axis))
        return result

    return _xyz(types.float64, types.float64, types.float64), emit


@intrinsic
def dot(_: Any, a: Any, b: Any) -> Any:
    """The scalar product."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        terms = builder.fmul(*args)
        x, y, z = (builder.extract_element(terms, _PLACES.element(axis)) for axis in range(3))
        return builder.fadd(builder.fadd(x, y), z)

    return types.float64(_xyz, _xyz), emit


@intrinsic
def cross(_: Any, a: Any, b: Any) -> Any:
    """The vector product."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def turned(value: Any) -> Any:
            return builder.shuffle_vector(value, value, _PLACES([1, 2, 0]))

        left, right = args
        forwards = builder.fmul(left, turned(right))
        return turned(builder.fsub(forwards, builder.fmul(turned(left), right)))

    return _xyz(_xyz, _xyz), emit


def _define_choice(comparison: str) -> Any:
    @intrinsic
    def choose(_: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.select(builder.fcmp_ordered(comparison, *args), *args)

        return _xyz(_xyz, _xyz), emit

    return choose


lower = _define_choice("<")  # of two vectors, axis by axis; the second where either is NaN
upper = _define_choice(">")


@intrinsic(prefer_literal=True)
def local_vectors(_: Any, count: Any) -> Any:
    """An array, (count, 3), that lasts until the kernel returns. The count must be a constant.

    Unlike one from `np.empty`, it can stay in registers.
    """
    if not isinstance(count, types.IntegerLiteral):
        return None
    kind = types.Array(types.float64, 2, "C")

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def sizes(*values: int) -> list[Any]:
            return [context.get_constant(types.intp, value) for value in values]

        numbers = ir.ArrayType(ir.DoubleType(), 3 * count.literal_value)
        data = builder.bitcast(cgutils.alloca_once(builder, numbers), ir.DoubleType().as_pointer())
        array = context.make_array(kind)(context, builder)
        populate_array(array, data, sizes(count.literal_value, 3), sizes(24, 8), 8, None)
        return array._getvalue()

    return kind(count), emit
