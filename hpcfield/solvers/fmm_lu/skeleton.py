"""Skeletonising one box: compress its far interactions, and eliminate what is redundant."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import inv, solve_triangular
from scipy.linalg.lapack import dpstrf

from hpcfield.arrays import Floats, Ints, blocks
from hpcfield.kernels.grams import ROUNDING_SQUARES, add_gram
from hpcfield.kernels.jit import kernel
from hpcfield.kernels.row_products import subtract_dense
from hpcfield.kernels.threads import in_parallel
from hpcfield.kernels.tiles import words_for
from hpcfield.solvers.fmm_lu import updates
from hpcfield.solvers.fmm_lu.levels import PROXY, Box
from hpcfield.solvers.fmm_lu.matrix import Matrix, set_point_charges
from hpcfield.solvers.fmm_lu.panel import Elimination
from hpcfield.solvers.fmm_lu.updates import State, Visits

# Of the tolerance, for one box of each depth. The errors of large boxes are smooth, and so change
# the field far more than those of small ones.
_SHARES = (0.25, 0.25, 0.35, 0.5, 0.55)
_NEGLIGIBLE = 0.012  # of the tolerance: the bound of an entry of an update that is left out
_UNCOUPLED = 0.05  # of the squared error that a box may have, for near unknowns that it leaves out
_IGNORED = 0.02  # of the same, for far unknowns that the choice of its skeleton leaves out
_ROUNDED = 0.02  # of the same, for the rounding of far unknowns in that choice
_LARGE = 250  # unknowns of a box that reaches into so much of the factor that it must let go of it
_WORTHWHILE = 0.2  # the least share of a box that is worth an elimination
_SINGLE_GRAM = 2.2e-4**2  # the lowest threshold that a Gram matrix in float32 resolves
_MOST_EMPHASIS = 1e13  # over the threshold, in a Gram matrix: float64 must still resolve that


def precision(tolerance: float) -> Any:
    """Return the type of number in which a factor of this tolerance is computed and stored."""
    return np.float32 if tolerance >= 1e-4 else np.float64


def _both(function: Callable[[int], Any]) -> list[Any]:
    """Its values for side 0, the box's columns, and side 1, its rows."""
    found: list[Any] = [None, None]

    def call(side: int, _: int) -> None:
        found[side] = function(side)

    in_parallel(call, 2, 1)
    return found


@dataclass(frozen=True, eq=False)
class Skeletoniser:
    """Eliminates boxes from the matrix as the earlier panels left it."""

    matrix: Matrix
    state: State
    tolerance: float

    def eliminate(self, box: Box, visits: Visits, slots: Ints) -> Elimination | None:
        """Eliminate a box's redundant unknowns, or return None if they are too few.

        `slots` is a copy of the state's, and is left as it came.
        """
        n = len(box.own)
        coupled = len(box.own) + len(box.near)
        zone, strips = self._strips(box, visits, slots)
        scales = self.state.scales[zone]
        order, weights = self._interpolation(box, strips[:, coupled:], scales[coupled:])
        kept = order[: len(weights)]
        gone = order[len(weights) :]
        if len(gone) < _WORTHWHILE * n:
            return None
        interpolation = (scales[kept, None] * weights / scales[gone]).astype(strips.dtype, "C")
        columns, rows = _without_far_parts(strips[:, :coupled], kept, gone, interpolation)
        del strips
        block = columns[gone]
        subtract_dense(block, interpolation.T, columns[kept].T)
        inverse = inv(block, check_finite=False, assume_a="general")
        near = self._still_coupled(box, columns[n:], rows[n:], scales[n:coupled], scales[gone])
        outer = np.r_[kept, n + near]
        lower = columns[outer]
        del columns
        upper = np.zeros(lower.shape, lower.dtype)
        negated = np.negative(inverse, out=block)
        halves = np.array_split(outer, 2)
        parts = np.array_split(upper, 2)
        _both(lambda half: subtract_dense(parts[half], rows, negated, halves[half]))
        return Elimination(
            np.r_[box.centre, box.reach],
            box.own[gone],
            zone[outer],
            scales[kept] * np.sqrt(1 + np.sum(weights**2, axis=1)),
            (interpolation, inverse, lower, upper),
            np.sqrt([np.einsum("mr,mr->m", part, part) for part in (lower, upper)]),
        )

    def _still_coupled(
        self, box: Box, columns: Floats, rows: Floats, scales: Floats, own_scales: Floats
    ) -> Ints:
        """Return the near unknowns that the redundant ones still act on noticeably."""
        if not box.has_far:
            return np.arange(len(scales))
        squares = scales**2 * (_row_squares(columns, own_scales) + _row_squares(rows, own_scales))
        return _without_least(squares, _UNCOUPLED * len(own_scales) * self._threshold(box))

    def _threshold(self, box: Box) -> float:
        """Return the squared error that each of the box's redundant unknowns may have."""
        return (_SHARES[min(box.depth, len(_SHARES) - 1)] * self.tolerance) ** 2

    def _strips(self, box: Box, visits: Visits, slots: Ints) -> tuple[Ints, Floats]:
        """The zone, and the strips A[zone, own] and A[own, zone]ᵀ.

        The zone is own, near and ring, and then all whose entries are more than a point charge's.
        For those, the strips hold only that excess, as the proxies stand for the rest.
        """
        matrix = self.matrix
        n = len(box.own)
        dtype = precision(self.tolerance)
        negligible = _NEGLIGIBLE * self.tolerance
        zone = np.empty(len(slots), np.int32)
        count = exact = updates.enlist(np.r_[box.own, box.near, box.ring], slots, zone, 0)
        count = updates.enlist(matrix.near[box.own].indices, slots, zone, count)
        for panel, steps in visits:
            count = updates.enlist_coupled(
                panel.table, panel.indices, *panel.norms, steps, self.state.scales, negligible, n,
                slots, zone, count,
            )  # fmt: skip
        zone = zone[:count]
        strips = np.zeros((2, count, n), dtype)
        sites = matrix.sites(zone[:exact], box.centre).astype(dtype, order="C")
        own = sites[:, :n].copy()
        coupled = n + len(box.near)
        set_point_charges(sites[:, :coupled].copy(), own, 0, strips)
        own[-1] = sites[-1] = 0  # the drain has rank one, and is a proxy of its own
        set_point_charges(sites[:, coupled:].copy(), own, coupled, strips)
        matrix.add_near(box.own, slots, strips)
        scales = self.state.scales[zone]

        def update(side: int) -> None:
            for panel, steps in visits:
                updates.subtract_updates(
                    *panel.parts, *panel.norms, steps, scales, negligible, slots, side,
                    strips[side],
                )  # fmt: skip
                if n > _LARGE:
                    panel.release()

        _both(update)
        strips[1, :n] = strips[0, :n].T
        slots[zone] = updates.UNSEEN
        return zone, strips

    def _interpolation(self, box: Box, far: Floats, scales: Floats) -> tuple[Ints, Floats]:
        """An order that starts with the skeleton, and the others' weights on it, (k, r).

        Pivoted Cholesky of the Gram matrix chooses as pivoted QR would, at the speed of BLAS.
        """
        if not box.has_far:
            return np.arange(len(box.own)), np.empty((0, len(box.own)))
        gram = self._gram(box, far, scales)
        threshold = self._threshold(box)
        # Charges are smooth, so the leading modes carry far more than the others. Squaring
        # makes those nearly exact, and adds little to the rank.
        largest = np.einsum("ij,ij->i", gram, gram).max()
        emphasis = 1 / max(threshold, largest / (_MOST_EMPHASIS * threshold))
        _add_whole_gram(gram.copy(), gram, np.sqrt(emphasis))
        factor, order, k, _ = dpstrf(gram.T, tol=threshold, overwrite_a=True)
        return order - 1, solve_triangular(factor[:k, :k], factor[:k, k:], check_finite=False)

    def _gram(self, box: Box, far: Floats, scales: Floats) -> Floats:
        """The inner products of the box's scaled rows and columns, over all that is far."""
        dtype: Any = np.float32 if self._threshold(box) >= _SINGLE_GRAM else np.float64
        own = self.matrix.sites(box.own, box.centre).astype(dtype, order="C")
        own_scales = self.state.scales[box.own]
        drained = own[-2:] * self.matrix.drain_norms[:, None]
        own[-1] = 0
        radius = PROXY * box.radius
        normals = _sphere(self.tolerance)
        root = np.full(normals.shape[1], radius * np.sqrt(4 * np.pi / normals.shape[1]))
        proxies = np.vstack([radius * normals, root * normals / (4 * np.pi), root, 0 * root])
        beyond = np.zeros((2, len(root), len(box.own)), dtype)
        set_point_charges(proxies.astype(dtype), own, 0, beyond)

        def products(side: int) -> Floats:
            triangle = np.zeros((len(box.own), len(box.own)))
            squares = scales**2 * _row_squares(far[side], own_scales)
            allowed = len(box.own) * self._threshold(box)
            rows = _without_least(squares, _IGNORED * allowed)
            heavy = _without_least(squares, _ROUNDED * allowed / ROUNDING_SQUARES)
            light = np.setdiff1d(rows, heavy, assume_unique=True)
            weights = scales.astype(dtype)
            add_gram(far[side], light, weights, triangle, words_for(dtype, rounded=True))
            add_gram(far[side], heavy, weights, triangle, words_for(dtype, rounded=False))
            _add_whole_gram(beyond[side], triangle)
            return triangle

        gram, other = _both(products)
        gram += other
        _add_whole_gram(drained.astype(dtype), gram)
        _scale_and_mirror(gram, own_scales)
        return gram


def _add_whole_gram(matrix: Floats, triangle: Floats, weight: float = 1) -> None:
    weights = np.full(len(matrix), weight, matrix.dtype)
    words = words_for(matrix.dtype, rounded=False)
    add_gram(matrix, np.arange(len(matrix)), weights, triangle, words)


def _without_least(squares: Floats, allowed: float) -> Ints:
    """Return all rows but the least, whose squares add up to no more than is allowed."""
    order = np.argsort(squares, kind="stable")
    return np.sort(order[np.cumsum(squares[order]) > allowed])


def _without_far_parts(
    strips: Floats, kept: Ints, gone: Ints, interpolation: Floats
) -> list[Floats]:
    """Return the redundant unknowns' part of each strip, less what the skeleton gives of it."""

    def reduce(side: int) -> Floats:
        reduced = _columns(strips[side], gone)
        subtract_dense(reduced, _columns(strips[side], kept), interpolation.T)
        return reduced

    return _both(reduce)


def _columns(matrix: Floats, chosen: Ints) -> Floats:
    """Return some columns. NumPy's memory comes in large pages, whereas a kernel's does not."""
    taken = np.empty((len(matrix), len(chosen)), matrix.dtype)
    _take_columns(matrix, chosen.astype(np.uint32), taken)
    return taken


@kernel
def _take_columns(matrix: Floats, chosen: Ints, taken: Floats) -> None:
    for a in range(len(matrix)):
        source, target = matrix[a], taken[a]
        for b in range(len(chosen)):
            target[b] = source[chosen[b]]


def _row_squares(matrix: Floats, scales: Floats) -> Floats:
    """Return the squared norm of each row, with the columns scaled."""
    weights = np.square(scales, dtype=matrix.dtype)
    squares = np.empty(len(matrix))
    for rows in blocks(len(matrix), 1 + 2**16 // len(scales)):
        squares[rows] = np.square(matrix[rows]) @ weights
    return squares


@kernel
def _scale_and_mirror(gram: Floats, scales: Floats) -> None:
    """Scale the rows and columns of a lower triangle, and copy it above the diagonal."""
    for left in range(0, len(gram), 32):
        for i in range(left, len(gram)):
            for j in range(left, min(left + 32, i + 1)):
                gram[i, j] = gram[j, i] = gram[i, j] * scales[i] * scales[j]


@cache
def _sphere(tolerance: float) -> Floats:
    """Unit vectors on a Fibonacci spiral, (3, n): enough for the harmonics that matter."""
    count = int(64 + 24 * np.log10(tolerance) ** 2)
    z = 1 - (2 * np.arange(count) + 1) / count
    turn = np.pi * (1 + 5**0.5) * np.arange(count)
    return np.array([np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z])
