"""Large matrix products and copies on all threads.

BLAS's own threads change the rounding with their number, and spin while the kernels work. So
BLAS keeps to one thread, and products are cut into fixed pieces here.
"""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from hpcfield.arrays import Floats
from hpcfield.kernels.threads import in_parallel, single_threaded_blas

_GRAM_PARTS = 4
_COPIED_AT_ONCE = 1 << 20  # numbers


def product(left: Floats, right: Floats) -> Floats:
    """left @ right, for a wide right side."""
    out = np.empty((len(left), right.shape[1]), np.result_type(left, right))

    def multiply(start: int, stop: int) -> None:
        np.matmul(left, right[:, start:stop], out=out[:, start:stop])

    with single_threaded_blas():
        in_parallel(multiply, right.shape[1], min(8192, max(256, right.shape[1] // 8)))
    return out


def copy_rows(values: NDArray[Any], out: NDArray[Any]) -> None:
    """Copy values into an array of their shape, and of any type and layout."""

    def copy(start: int, stop: int) -> None:
        out[start:stop] = values[start:stop]

    in_parallel(copy, len(values), 1 + _COPIED_AT_ONCE * len(values) // max(1, values.size))


def gram(rows: Floats, precision: DTypeLike = np.float64) -> Floats:
    """Return rows @ rows.T in float64. Columns that start with NaN do not count.

    Runs of a few thousand columns are multiplied in the given `precision`.
    """
    piece = -(-rows.shape[1] // _GRAM_PARTS)
    totals = np.zeros((_GRAM_PARTS, len(rows), len(rows)))

    def add_up(start: int, stop: int) -> None:
        for first in range(start, stop, 4096):
            part = rows[:, first : min(first + 4096, stop)].astype(precision)
            part[:, np.isnan(part[0])] = 0
            totals[start // piece] += part @ part.T

    with single_threaded_blas():
        in_parallel(add_up, rows.shape[1], piece)
    return totals.sum(axis=0)
