"""Sparse matrices that are made row by row on all threads, in one pass."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from hpcfield.arrays import Floats, Ints
from hpcfield.kernels.jit import kernel
from hpcfield.kernels.threads import in_parallel

ROOM = 1 << 18  # entries, beyond which a kernel starts no further row
_PIECES = 16


def built_by_rows(
    fill: Callable[..., int], shape: tuple[int, int], *arguments: Any, with_values: bool = True
) -> tuple[Ints, Ints, Floats]:
    """Return the indptr, the indices and the data of a matrix whose size is not known yet.

    The kernel `fill(start, stop, lengths, places, columns, values, *arguments)` writes rows one
    after the other into `columns` and `values`, and their lengths into `lengths`. It returns the
    first row that found no ROOM. `places` has an entry for each column, and starts at -1.
    """
    indptr = np.zeros(shape[0] + 1, np.int32)
    lengths = indptr[1:]
    parts: dict[int, tuple[Ints, Floats]] = {}

    def build(start: int, stop: int) -> None:
        columns = np.empty(ROOM + shape[1] + 1, np.int32)
        values = np.empty(len(columns) if with_values else 0)
        while start < stop:
            places = np.full(shape[1], -1, np.int32)
            reached = fill(start, stop, lengths, places, columns, values, *arguments)
            used = lengths[start:reached].sum()
            parts[start] = columns[:used].copy(), values[:used].copy()
            start = reached

    in_parallel(build, shape[0], 1 + shape[0] // _PIECES)
    np.cumsum(indptr, out=indptr)
    indices = np.empty(indptr[-1], np.int32)
    data = np.empty(len(indices) if with_values else 0)
    starts = list(parts)

    def join(number: int, _: int) -> None:
        columns, values = parts.pop(starts[number])
        first = indptr[starts[number]]
        indices[first : first + len(columns)] = columns
        data[first : first + len(values)] = values

    in_parallel(join, len(starts), 1)
    return indptr, indices, data


def arrays_of(matrix: csr_array) -> tuple[Ints, Ints, Floats]:
    """Return a matrix's indptr, indices and data, in the types that the kernels here take."""
    return (
        matrix.indptr.astype(np.int32, copy=False).view(np.uint32),
        matrix.indices.astype(np.int32, copy=False).view(np.uint32),
        matrix.data.astype(np.float64, copy=False),
    )


def product(left: csr_array, right: csr_array) -> csr_array:
    """Return left @ right in float64, with unsorted rows. SciPy's is several times slower."""
    shape = left.shape[0], right.shape[1]
    indptr, indices, data = built_by_rows(_multiply, shape, *arrays_of(left), *arrays_of(right))
    return csr_array((data, indices, indptr), shape)


@kernel
def _multiply(
    start: int, stop: int, lengths: Ints, places: Ints, columns: Ints, values: Floats,
    left_bounds: Ints, left_columns: Ints, left_values: Floats,
    right_bounds: Ints, right_columns: Ints, right_values: Floats,
) -> int:  # fmt: skip
    used = 0
    for i in range(start, stop):
        first = used
        if used > ROOM:
            return i
        for k in range(left_bounds[i], left_bounds[i + 1]):
            middle = left_columns[k]
            factor = left_values[k]
            for entry in range(right_bounds[middle], right_bounds[middle + 1]):
                j = right_columns[entry]
                # Whether the column is new cannot be foreseen, so this has no branch.
                values[np.uint32(used)] = 0
                is_new = places[j] < first
                place = np.uint32(used if is_new else places[j])
                used += is_new
                places[j] = place
                columns[place] = j
                values[place] += factor * right_values[entry]
        lengths[i] = used - first
    return stop
