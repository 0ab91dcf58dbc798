"""Restarted GMRES (Saad and Schultz 1986) on a block of right-hand sides.

The columns share each product with the matrix but keep their own Krylov spaces and stop on their
own, so a solution does not depend on what else is in its block. A caller may trade that for speed.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from hpcfield.arrays import Floats
from hpcfield.errors import ComputeError
from hpcfield.kernels.recycling import recycling
from hpcfield.solvers.bem.blocks import add_combination, block_zeros, column_dots, column_norms
from hpcfield.solvers.bem.shared_space import RoughOperator, shared_cycle

MAX_PRODUCTS = 400
_MARGIN = 0.95  # aim below the tolerance, so that rounding does not force another cycle
_STALLED = 0.9  # a cycle that leaves this share of the residual has failed

Operator = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class Solution:
    """A block of solutions, and how many products with the matrix they took."""

    values: Floats  # (n, k)
    residuals: Floats  # (k,): |b - A x| / |b|, computed and not estimated
    products: int


@recycling()
def gmres(
    apply: Operator,
    b: Floats,
    tolerance: float,
    restart: int,
    precondition: Operator = np.copy,
    *,
    shared: RoughOperator | None = None,
) -> Solution:
    """Solve apply(x) = b for a block, (n, k). Both operators return new blocks.

    The preconditioner acts from the right, so the residual is that of the equation itself. With
    `shared`, the columns search one common space in the first cycle, which is usually the only one.
    That function then stands in for `apply`, except where the residual is checked.
    """
    sizes = column_norms(b)
    if not np.isfinite(sizes).all():
        raise ComputeError(
            "a right-hand side of the BEM is not finite. Check that no coil touches the head."
        )
    sizes[sizes == 0] = 1
    basis = block_zeros(restart, *b.shape)  # its pages take memory only once they are written
    x = block_zeros(*b.shape)
    residual = b
    products = 0
    left = column_norms(b) / sizes
    while (unsolved := left > tolerance).any():
        goals = np.where(unsolved, _MARGIN * tolerance * sizes, np.inf)
        room = basis[: MAX_PRODUCTS - products]
        if shared and not products:
            correction, steps = shared_cycle(
                lambda v, error: shared(precondition(v), error), residual, goals, room
            )
        else:
            correction, steps = _cycle(lambda v: apply(precondition(v)), residual, goals, room)
        x += precondition(correction)
        products += steps + 1
        residual = apply(x)
        np.subtract(b, residual, out=residual)
        before = left
        left = column_norms(residual) / sizes
        hopeful = (left < _STALLED * before) & (products < MAX_PRODUCTS)
        if not (hopeful | (left <= tolerance)).all():
            raise ComputeError(
                f"GMRES reached a residual of {left.max():.1e}, not {tolerance:g}, in {products} "
                "iterations. Loosen the tolerance, make extreme conductivities less so, or take "
                "the solver 'fem'."
            )
    return Solution(x, left, products)


def _cycle(apply: Operator, w: Floats, goals: Floats, basis: Floats) -> tuple[Floats, int]:
    """The best correction for the residual w that the basis has room for, and its steps."""
    room = len(basis)
    columns = len(goals)
    triangle = np.zeros((room, room, columns))
    rotated = np.zeros((room + 1, columns))
    cosines, sines = np.zeros((2, room, columns))
    steps = np.zeros(columns, int)
    length = rotated[0] = column_norms(w)
    for j in range(room):
        active = (steps == j) & (np.abs(rotated[j]) > goals)
        if not active.any():
            break
        steps += active
        np.multiply(w, (active / np.where(active, length, 1)).astype(np.float32), out=basis[j])
        w = apply(basis[j])
        h = column_dots(basis[: j + 1], w)
        add_combination(basis[: j + 1], -h, w)
        length = column_norms(w)
        for i in range(j):
            h[i : i + 2] = (
                cosines[i] * h[i] + sines[i] * h[i + 1],
                cosines[i] * h[i + 1] - sines[i] * h[i],
            )
        pivot = np.hypot(h[j], length)
        pivot[pivot == 0] = 1
        cosines[j] = h[j] / pivot
        sines[j] = length / pivot
        triangle[:j, j] = h[:j]
        triangle[j, j] = pivot
        rotated[j : j + 2] = cosines[j] * rotated[j], -sines[j] * rotated[j]
    weights = np.zeros((steps.max(), columns))
    for column, count in enumerate(steps):
        weights[:count, column] = solve_triangular(
            triangle[:count, :count, column], rotated[:count, column], check_finite=False
        )
    correction = block_zeros(*w.shape)
    add_combination(basis[: len(weights)], weights, correction)
    return correction, len(weights)
