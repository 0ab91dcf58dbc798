"""Array types and the unit factors used where files and commands meet the SI core."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

MM = 1e-3  # m
A_PER_US = 1e6  # A/s
_TO_MM = np.array([[1, 1, 1, 1 / MM]] * 3 + [[1, 1, 1, 1]])


def in_mm(matrices: Floats) -> Floats:
    """Return pose matrices with their translations in millimetres."""
    return matrices * _TO_MM


def from_mm(matrices: Floats) -> Floats:
    """Return pose matrices with their translations in metres."""
    return matrices / _TO_MM


def unit(vectors: Floats) -> Floats:
    """Scale vectors, (..., 3), to length one."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def blocks(count: int, size: int) -> list[slice]:
    """Cut range(count) into consecutive slices of at most `size`."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
