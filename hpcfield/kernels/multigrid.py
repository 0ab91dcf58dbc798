"""Conjugate gradients with a smoothed-aggregation V-cycle, for several right-hand sides at once."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from hpcfield.arrays import Floats
from hpcfield.errors import ComputeError
from hpcfield.kernels import sparse
from hpcfield.kernels.coarsening import prolongator, thinned
from hpcfield.kernels.simd import lane_zeros, runs
from hpcfield.kernels.sparse import PART, Rows, Smoother
from hpcfield.kernels.sparse_products import product
from hpcfield.kernels.threads import in_parallel, meanwhile, side_by_side

TOLERANCE = 1e-5
_STRENGTH = 0.05  # weaker couplings, such as those across the skull, do not join an aggregate
_COARSEST = 300  # rows that are inverted densely


@dataclass(frozen=True, eq=False)
class _Level:
    """The prolongator P comes merged with the sweeps on either side, which saves two passes."""

    smoother: Smoother
    up: Rows  # (Mᵀ - A) P, for the smoother's M, without its small entries
    down: Rows  # its transpose, which gives the coarse residual after a forward sweep


class Multigrid:
    """Solves A x = b where A is a connected Laplacian: semi-definite, with rows that sum to zero.

    No node is grounded. Each b must sum to zero, and x is found up to a constant.
    """

    def __init__(
        self,
        matrix: csr_array,
        tolerance: float = TOLERANCE,
        second: tuple[csr_array, csr_array] | None = None,
    ) -> None:
        """`second` gives the first prolongator and the matrix below it, if those are known."""
        self._tolerance = tolerance
        self._sizes = [matrix.shape[0]]
        finest = matrix
        self._levels: list[_Level] = []
        strength = _STRENGTH
        while not self._levels or matrix.shape[0] > _COARSEST:
            level, matrix = _coarsened(matrix, strength, second)
            if second is None:
                strength /= 2
            second = None
            self._levels.append(level)
            self._sizes.append(matrix.shape[0])
        self._matrix = sparse.rows_of(
            finest
        )  # last, in the memory that the levels needed meanwhile
        self._coarsest = sparse.rows_of(csr_array(_pseudo_inverse(matrix.toarray())))

    def solve(self, b: Floats, max_iterations: int = 300, *, slack: float = 0) -> Floats:
        """The solution, (n, lanes), for right-hand sides b, which are overwritten.

        A lane stops when its error in the energy norm, as the V-cycle estimates it, has fallen
        by the system's tolerance, or by a greater `slack`. So its result does not depend on the
        other lanes. With a slack, the fall of the last step is foreseen from that of the step
        before, which spares a V-cycle.
        """
        tolerance = max(slack, self._tolerance)
        n = self._sizes[0]
        width = b.shape[1]

        def zeros(size: int) -> Floats:
            return runs(lane_zeros(size, width=width))

        work = [(zeros(size), zeros(size)) for size in self._sizes]
        coarse = [zeros(size) for size in self._sizes[1:]]
        solution = lane_zeros(n, width=width)
        x, p, r, q = runs(solution), zeros(n), runs(b), work[0][0]
        partial_sums = lane_zeros(-(-n // PART), width=width)
        dots = runs(partial_sums)
        alpha = np.zeros(width, np.float32)
        previous: Floats = np.ones(width)
        active = np.ones(width, np.bool_)
        for iteration in range(max_iterations + 1):
            z = self._cycle(0, [r, *coarse], work, dots)
            energy = _lane_sums(partial_sums)
            if not np.isfinite(energy).all():
                break
            if iteration == 0:
                initial = energy
            active &= np.abs(energy) > tolerance**2 * initial
            beta = _ratio(energy, previous, active)
            in_parallel(sparse.step_and_turn, n, PART, runs(alpha), runs(beta), z, p, x)
            if not active.any():
                return solution
            in_parallel(sparse.multiply_laplacian, n, PART, self._matrix, p, q, dots)
            alpha = _ratio(energy, _lane_sums(partial_sums), active)
            if slack > self._tolerance and iteration > 0:
                foreseen = energy * _ratio(energy, previous, active)
                active &= np.abs(foreseen) > tolerance**2 * initial
                if not active.any() and np.isfinite(alpha).all():
                    in_parallel(sparse.add_scaled, n, PART, runs(alpha), p, x)
                    return solution
            in_parallel(sparse.add_scaled, n, PART, runs(-alpha), q, r)
            previous = energy
        raise ComputeError(
            f"The solver did not converge in {iteration} iterations. Look for "
            "nearly flat elements, extreme conductivities, or a source that touches the head."
        )

    def _cycle(
        self, depth: int, sides: list[Floats], work: list[tuple[Floats, Floats]], dots: Floats
    ) -> Floats:
        n, b, (x, y) = self._sizes[depth], sides[depth], work[depth]
        if depth == len(self._levels):
            sparse.multiply(0, n, self._coarsest, b, y)
            return y
        level = self._levels[depth]
        in_parallel(sparse.smooth_down, n, PART, level.smoother, b, x)
        below = sides[depth + 1]
        in_parallel(sparse.multiply, len(below), PART // 8, level.down, x, below)
        correction = self._cycle(depth + 1, sides, work, dots)
        in_parallel(sparse.smooth_up, n, PART, level.smoother, level.up, b, x, correction, y, dots)
        return y


def _coarsened(
    matrix: csr_array, strength: float, known: tuple[csr_array, csr_array] | None
) -> tuple[_Level, csr_array]:
    """A matrix's level, and the matrix below it."""
    matrix.sort_indices()
    prolong, below = known or _galerkin(matrix, strength)
    smoother, left_out = sparse.smoother_of(matrix)
    up = product(left_out, prolong)
    del left_out
    up = thinned(up)
    rows = side_by_side(lambda: sparse.rows_of(up), lambda: sparse.rows_of(up.T.tocsr()))
    return _Level(smoother, *rows), below


def _galerkin(matrix: csr_array, strength: float) -> tuple[csr_array, csr_array]:
    """A prolongator P, and Pᵀ A P."""
    prolong = prolongator(matrix, strength)
    spread, restrict = meanwhile(lambda: product(matrix, prolong), prolong.T.tocsr)
    # It is symmetric, and transposing is the fastest way to sort its rows.
    return prolong, product(restrict, spread).T.tocsr()


def _lane_sums(parts: Floats) -> Floats:
    """Add rows in their order, as NumPy's `sum` does only where there are several lanes."""
    return parts.cumsum(axis=0, dtype=np.float64)[-1]


def _ratio(top: Floats, bottom: Floats, active: np.ndarray) -> Floats:
    with np.errstate(all="ignore"):
        return np.where(active, top / bottom, 0).astype(np.float32)


def _pseudo_inverse(matrix: Floats) -> Floats:
    """The inverse on all but the constants, scaled so that rounding in Σb is not amplified."""
    if len(matrix) == 1:
        return np.zeros((1, 1))
    scale = matrix.diagonal() ** -0.5
    values, vectors = np.linalg.eigh(scale[:, None] * matrix * scale)
    kept = scale[:, None] * vectors[:, 1:]
    return kept / values[1:] @ kept.T
