"""Solving with the panels: down through them all, and up again."""

from collections.abc import Callable, Sequence

import numpy as np

from hpcfield.arrays import Floats, Ints
from hpcfield.kernels.jit import kernel
from hpcfield.kernels.threads import in_parallel, single_threaded_blas
from hpcfield.solvers.fmm_lu.panel import Panel, matrices_of, unknowns_of

_COLUMNS = 32  # that one thread takes


def substitute(panels: Sequence[Panel], b: Floats, *, transposed: bool = False) -> Floats:
    """A⁻¹b or A⁻ᵀb for a block, (n, k). `panels` may read each one only when it is asked for."""
    dtype = panels[len(panels) - 1].values.dtype
    groups = [b[:, at : at + _COLUMNS].astype(dtype, "C") for at in range(0, b.shape[1], _COLUMNS)]

    def sweep(group: int, _: int, direction: Callable[..., None], panel: Panel) -> None:
        direction(*panel.parts, groups[group], transposed)

    with single_threaded_blas():
        for direction, order in ((_down, range(len(panels))), (_up, range(len(panels))[::-1])):
            for index in order:
                in_parallel(sweep, len(groups), 1, direction, panels[index])
    return np.hstack(groups)


@kernel
def _taken(x: Floats, rows: Ints) -> Floats:
    taken = np.empty((len(rows), x.shape[1]), x.dtype)
    for a in range(len(rows)):
        for column in range(x.shape[1]):
            taken[a, column] = x[rows[a], column]
    return taken


@kernel
def _put(x: Floats, rows: Ints, values: Floats, subtract: bool) -> None:
    for a in range(len(rows)):
        row, given = x[rows[a]], values[a]
        for column in range(len(row)):
            row[column] = row[column] - given[column] if subtract else given[column]


@kernel
def _times(matrix: Floats, x: Floats) -> Floats:
    if x.shape[1] == 1:  # BLAS's matrix product would copy the matrix first
        return (matrix @ x.ravel()).reshape(-1, 1)
    return matrix @ x


@kernel
def _down(table: Ints, indices: Ints, values: Floats, x: Floats, transposed: bool) -> None:
    for step in range(len(table)):
        redundant, coupled = unknowns_of(table, indices, step)
        interpolation, inverse, lower, upper = matrices_of(table, values, step)
        own = _taken(x, redundant)
        if len(interpolation):
            own -= _times(interpolation.T, _taken(x, coupled[: len(interpolation)]))
        if not transposed:
            own = _times(inverse, own)
        _put(x, redundant, own, False)
        if len(coupled):
            _put(x, coupled, _times(upper if transposed else lower, own), True)


@kernel
def _up(table: Ints, indices: Ints, values: Floats, x: Floats, transposed: bool) -> None:
    for step in range(len(table)):
        redundant, coupled = unknowns_of(table, indices, step)
        interpolation, inverse, lower, upper = matrices_of(table, values, step)
        own = _taken(x, redundant)
        if len(coupled):
            own -= _times((lower if transposed else upper).T, _taken(x, coupled))
        if transposed:
            own = _times(inverse.T, own)
        _put(x, redundant, own, False)
        if len(interpolation):
            _put(x, coupled[: len(interpolation)], _times(interpolation, own), True)
