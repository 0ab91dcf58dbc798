"""One cycle of block GMRES, in which all columns search the same Krylov space.

That space holds each column's own, so it takes fewer products. In return a solution depends on the
other columns of its block, by up to its tolerance.

The error of a product counts only in proportion to the residual that is left when it is taken. So
later products may be rougher, and therefore cheaper.
"""

from collections.abc import Callable

import numpy as np

from hpcfield.arrays import Floats
from hpcfield.kernels.threads import in_parallel, single_threaded_blas
from hpcfield.solvers.bem.blocks import block_zeros, column_norms

_PIECE = 2048  # rows of one task, whose sums are taken in float32
_DEPENDENT = 1e-6  # a squared singular value of unit columns that float32 no longer resolves
_ERROR_SHARE = 0.1  # of a goal, which the error of one product may add to the residual

RoughOperator = Callable[[Floats, float], Floats]  # of a block, and the relative error it may have


def shared_cycle(
    apply: RoughOperator, residual: Floats, goals: Floats, basis: Floats
) -> tuple[Floats, int]:
    """Return the best correction for a residual that the basis has room for, and its steps.

    The cycle ends when the estimated residual of every column is within its goal.
    """
    room = len(basis)
    width = len(goals)
    hessenberg = np.zeros(((room + 1) * width, room * width))
    wanted = np.zeros(((room + 1) * width, width))
    w = residual
    turn, wanted[:width] = _orthonormaliser(w)
    left = np.linalg.norm(wanted, axis=0)
    for steps in range(1, room + 1):
        size = steps * width
        basis[steps - 1] = 0
        _add_products(w[None], turn[None], basis[steps - 1])
        w = apply(basis[steps - 1], _ERROR_SHARE / float(np.max(left / goals)))
        overlaps = _inner_products(basis[:steps], w)
        _add_products(basis[:steps], -overlaps, w)
        turn, remainder = _orthonormaliser(w)
        hessenberg[: size + width, size - width : size] = np.vstack([*overlaps, remainder])
        weights, left = _least_squares(hessenberg[: size + width, :size], wanted[: size + width])
        if (left <= goals).all():
            break
    correction = block_zeros(*residual.shape)
    _add_products(basis[:steps], weights.reshape(steps, width, width), correction)
    return correction, steps


def _orthonormaliser(w: Floats) -> tuple[Floats, Floats]:
    """Return T and R such that w T is orthonormal and w = (w T) R.

    Where columns of w are dependent, w T has columns of zeros.
    """
    norms = column_norms(w)
    norms[norms == 0] = 1
    with single_threaded_blas():
        squares, axes = np.linalg.eigh(_inner_products(w[None], w)[0] / np.outer(norms, norms))
    is_resolved = squares > _DEPENDENT
    lengths = np.sqrt(np.where(is_resolved, squares, 1))
    axes *= is_resolved
    return axes / lengths / norms[:, None], (axes * lengths).T * norms


def _least_squares(matrix: Floats, wanted: Floats) -> tuple[Floats, Floats]:
    """Return the weights of the matrix's columns, and the norms of what they leave."""
    used = matrix.any(axis=0)
    weights = np.zeros((matrix.shape[1], wanted.shape[1]))
    with single_threaded_blas():
        q, r = np.linalg.qr(matrix[:, used])
        weights[used] = np.linalg.solve(r, q.T @ wanted)
        return weights, np.linalg.norm(wanted - matrix @ weights, axis=0)


def _inner_products(basis: Floats, x: Floats) -> Floats:
    """Return each block's transpose times x, (m, k, k), in float64."""
    parts = np.empty((-(-len(x) // _PIECE), len(basis), x.shape[1], x.shape[1]), np.float32)

    def multiply(start: int, stop: int) -> None:
        np.matmul(basis[:, start:stop].swapaxes(1, 2), x[start:stop], out=parts[start // _PIECE])

    with single_threaded_blas():
        in_parallel(multiply, len(x), _PIECE)
    return parts.sum(axis=0, dtype=np.float64)


def _add_products(basis: Floats, weights: Floats, x: Floats) -> None:
    """Add to x each block times its matrix of weights, (m, k, k)."""
    factors = weights.astype(np.float32)

    def add(start: int, stop: int) -> None:
        for block, factor in zip(basis, factors, strict=True):
            x[start:stop] += block[start:stop] @ factor

    with single_threaded_blas():
        in_parallel(add, len(x), _PIECE)
