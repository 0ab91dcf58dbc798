"""Sixteen float32 lanes as one Numba value.

The value is LLVM's `<16 x float>`, which becomes one AVX-512 register, two of AVX2, or four of
SSE or NEON. Plain loops over the lanes are not vectorised reliably and run five times slower.

Numba's cache does not see edits to this file: delete `__pycache__` after changing it.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from hpcfield.arrays import Floats

LANES = 16
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_CACHE_LINE = 64


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def lane_zeros(*shape: int) -> Floats:
    """Zeros, (*shape, LANES) float32, with each row of lanes in one cache line."""
    size = int(np.prod(shape)) * LANES
    raw = np.zeros(size + _CACHE_LINE // 4, np.float32)
    skip = -raw.ctypes.data % _CACHE_LINE // 4
    return raw[skip : skip + size].reshape(*shape, LANES)


def _is_packed(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


def _address(context: Any, builder: Any, signature: Any, args: Any, run: Any = _VECTOR) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    row = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(data, run.as_pointer()), [row], source_etype=run)


def _broadcast(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _lanes:
        return value
    scalar = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_VECTOR(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """The row-th run of LANES values of a C-contiguous float32 array, unchecked."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4, typ=_VECTOR)

    return (_lanes(array, row), emit) if _is_packed(array) else None


@intrinsic
def load_integers(_: Any, array: Any, row: Any) -> Any:
    """The same from signed integers, converted."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        packed = ir.VectorType(ir.IntType(array.dtype.bitwidth), LANES)
        address = _address(context, builder, signature, args, packed)
        return builder.sitofp(builder.load(address, align=1, typ=packed), _VECTOR)

    return (_lanes(array, row), emit) if array.layout == "C" else None


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """Overwrite the run that `load` reads."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=4)
        return context.get_dummy_value()

    return (types.none(array, row, _lanes), emit) if _is_packed(array) else None


@intrinsic
def prefetch(_: Any, array: Any, row: Any) -> Any:
    """Start to bring an array's row-th cache line, which `load` would read, into the cache."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word, pointer = ir.IntType(32), ir.IntType(8).as_pointer()
        hint = cgutils.get_or_insert_function(
            builder.module,
            ir.FunctionType(ir.VoidType(), [pointer, *[word] * 3]),
            "llvm.prefetch.p0",
        )
        address = builder.bitcast(_address(context, builder, signature, args), pointer)
        builder.call(hint, [address, word(0), word(3), word(1)])  # read, keep near, data
        return context.get_dummy_value()

    return (types.none(array, row), emit) if array.layout == "C" else None


@intrinsic
def successor(_: Any, index: Any) -> Any:
    """index + 1, hidden from LLVM so that it does not unroll the loop that counts with it.

    On loops of a dozen steps, the remainder loops of unrolling cost a third in missed branches.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = args[0].type
        return builder.asm(
            ir.FunctionType(kind, [kind]), "", "=r,0", [builder.add(args[0], kind(1))], False
        )

    return index(index), emit


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """One number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _broadcast(context, builder, args[0], value)

    return _lanes(value), emit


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
    """Give lanes an arithmetic operator. Either side may be a scalar; a * b + c may fuse."""

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            a = _broadcast(context, builder, args[0], left)
            b = _broadcast(context, builder, args[1], right)
            return getattr(builder, instruction)(a, b, flags=("contract",))

        return _lanes(left, right), emit

    def choose(left, right):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        # Numba demands the very signature of the lambda, which cannot carry annotations.
        return (lambda left, right: apply(left, right)) if _lanes in (left, right) else None

    for symbol in operators:
        overload(symbol)(choose)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
