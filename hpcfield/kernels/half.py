"""Conversions between single and half precision, which NumPy does one number at a time."""

import numpy as np

from hpcfield.arrays import Floats, Ints
from hpcfield.kernels.jit import kernel
from hpcfield.kernels.threads import in_parallel

_PIECE = 1 << 20  # numbers
_DROPPED = 13  # bits of the significand
_BIAS = 112 << 23  # the difference between the two biases of the exponent, in a single's bits
_SINGLE_INFINITY = 0x7F800000
_HALF_INFINITY = 0x7C00
_HALF_NAN = 0x7E00
_LEAST_NORMAL = 0x0400  # of a half's bits; below it, halves are evenly spaced
_SPACING = 2.0**-24  # of those


def to_half(values: Floats) -> Floats:
    """Round float32 values to the nearest float16, as `astype` does."""
    singles = np.ascontiguousarray(values, np.float32)
    halves = np.empty(values.shape, np.float16)
    in_parallel(_narrow, values.size, _PIECE, singles.ravel(), halves.ravel().view(np.uint16))
    return halves


def to_single(values: Floats) -> Floats:
    """Return float16 or float32 values in float32."""
    if values.dtype == np.float32:
        return values
    halves = np.ascontiguousarray(values, np.float16)
    singles = np.empty(values.shape, np.float32)
    in_parallel(_widen, values.size, _PIECE, halves.ravel().view(np.uint16), singles.ravel())
    return singles


@kernel
def _narrow(start: int, stop: int, singles: Floats, halves: Ints) -> None:
    given, found = singles[start:stop], halves[start:stop]
    for i in range(len(given)):
        bits = np.float32(given[i]).view(np.int32)
        size = np.int32(bits & 0x7FFFFFFF)
        to_even = (1 << _DROPPED - 1) - 1 + (size >> _DROPPED & 1)
        half = np.int32(np.int32(size - _BIAS + to_even) >> _DROPPED)
        if half > _HALF_INFINITY:
            half = np.int32(_HALF_INFINITY)
        if size < _BIAS + (_LEAST_NORMAL << _DROPPED):
            half = np.int32(np.rint(abs(given[i]) * np.float32(1 / _SPACING)))
        if size > _SINGLE_INFINITY:
            half = np.int32(_HALF_NAN)
        found[i] = half | bits >> 16 & 0x8000


@kernel
def _widen(start: int, stop: int, halves: Ints, singles: Floats) -> None:
    given, found = halves[start:stop], singles[start:stop]
    for i in range(len(given)):
        size = np.int32(given[i] & 0x7FFF)
        bits = np.int32((size << _DROPPED) + _BIAS)
        if size >= _HALF_INFINITY:
            bits = np.int32(bits | _SINGLE_INFINITY)
        single = np.int32(bits).view(np.float32)
        if size < _LEAST_NORMAL:
            single = np.float32(size) * np.float32(_SPACING)
        found[i] = -single if given[i] & 0x8000 else single
