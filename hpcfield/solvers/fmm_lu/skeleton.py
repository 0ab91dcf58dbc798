"""Skeletonising one box: compress its far interactions, and eliminate what is redundant."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpstrf

from hpcfield.arrays import Floats, Ints
from hpcfield.kernels.threads import in_parallel
from hpcfield.solvers.fmm_lu import updates
from hpcfield.solvers.fmm_lu.levels import PROXY, Box
from hpcfield.solvers.fmm_lu.matrix import Matrix, add_point_charges
from hpcfield.solvers.fmm_lu.panel import Elimination
from hpcfield.solvers.fmm_lu.updates import State, Visits

_SHARE = 0.45  # of the tolerance, for one box
_LARGE = 250  # unknowns of a box that reaches into so much of the factor that it must let go of it
_WORTHWHILE = 0.2  # the least share of a box that is worth an elimination
_SINGLE_GRAM = 5e-4  # the lowest tolerance whose square float32 resolves
_MOST_EMPHASIS = 1e13  # over the threshold, in a Gram matrix: float64 must still resolve that


def precision(tolerance: float) -> Any:
    return np.float32 if tolerance >= 1e-4 else np.float64


def _both(function: Callable[[int], Any]) -> list[Any]:
    """Its values for side 0, the box's rows, and side 1, its columns."""
    found: list[Any] = [None, None]
    in_parallel(lambda side, _: found.__setitem__(side, function(side)), 2, 1)
    return found


@dataclass(frozen=True, eq=False)
class Skeletoniser:
    matrix: Matrix
    state: State
    tolerance: float

    def eliminate(self, box: Box, visits: Visits, slots: Ints) -> Elimination | None:
        """`slots` is a copy of the state's, and is left as it came."""
        n, coupled = len(box.own), len(box.own) + len(box.near)
        zone, strips = self._strips(box, visits, slots)
        scales = self.state.scales[zone]
        order, weights = self._interpolation(box, strips[:, :, coupled:], scales[coupled:])
        kept, gone = order[: len(weights)], order[len(weights) :]
        if len(gone) < _WORTHWHILE * n:
            return None
        interpolation = (scales[kept, None] * weights / scales[gone]).astype(strips.dtype)
        # Take from each redundant row and column its far part, as the skeleton gives it.
        rows, columns = _both(
            lambda side: (
                strips[side, gone, :coupled] - interpolation.T @ strips[side, kept, :coupled]
            )
        )
        inverse = np.linalg.inv(rows[:, gone] - rows[:, kept] @ interpolation)
        outer = np.r_[kept, n:coupled]
        upper, lower = _both(
            lambda side: (
                columns.take(outer, axis=1).T.copy()
                if side
                else rows.take(outer, axis=1).T @ inverse.T
            )
        )
        return Elimination(
            np.r_[box.centre, box.reach],
            box.own[gone],
            zone[outer],
            scales[kept] * np.sqrt(1 + np.sum(weights**2, axis=1)),
            (interpolation, inverse, lower, upper),
        )

    def _strips(self, box: Box, visits: Visits, slots: Ints) -> tuple[Ints, Floats]:
        """The zone, and the strips A[own, zone] and A[zone, own]ᵀ.

        The zone is own, near and ring, and then all whose entries are more than a point charge's.
        For those, the strips hold only that excess, as the proxies stand for the rest.
        """
        matrix, n, dtype = self.matrix, len(box.own), precision(self.tolerance)
        zone = np.empty(len(slots), np.int32)
        count = exact = updates.enlist(np.r_[box.own, box.near, box.ring], slots, zone, 0)
        count = updates.enlist(matrix.near[box.own].indices, slots, zone, count)
        for panel, steps in visits:
            count = updates.enlist_coupled(panel.table, panel.indices, steps, n, slots, zone, count)
        zone, strips = zone[:count], np.zeros((2, n, count), dtype)
        sites = matrix.sites(zone[:exact], box.centre).astype(dtype, order="C")
        own, coupled = sites[:, :n].copy(), n + len(box.near)
        add_point_charges(own, sites[:, :coupled].copy(), 0, strips)
        own[-1] = sites[-1] = 0  # the drain has rank one, and is a proxy of its own
        add_point_charges(own, sites[:, coupled:].copy(), coupled, strips)
        matrix.add_near(box.own, slots, strips)

        def update(side: int) -> None:
            for panel, steps in visits:
                updates.subtract_updates(*panel.parts, steps, slots, side, strips[side])
                if n > _LARGE:
                    panel.release()

        _both(update)
        slots[zone] = updates.UNSEEN
        return zone, strips

    def _interpolation(self, box: Box, far: Floats, scales: Floats) -> tuple[Ints, Floats]:
        """An order that starts with the skeleton, and the others' weights on it, (k, r).

        Pivoted Cholesky of the Gram matrix chooses as pivoted QR would, at the speed of BLAS.
        """
        if not box.has_far:
            return np.arange(len(box.own)), np.empty((0, len(box.own)))
        gram, threshold = self._gram(box, far, scales), (_SHARE * self.tolerance) ** 2
        # Charges are smooth, so the leading modes carry far more than the others. Squaring
        # makes those nearly exact, and adds little to the rank.
        square = gram @ gram.T
        gram += square / max(threshold, square.diagonal().max() / (_MOST_EMPHASIS * threshold))
        factor, order, k, _ = dpstrf(gram, tol=threshold, overwrite_a=True)
        return order - 1, solve_triangular(factor[:k, :k], factor[:k, k:], check_finite=False)

    def _gram(self, box: Box, far: Floats, scales: Floats) -> Floats:
        """The inner products of the box's scaled rows and columns, over all that is far."""
        dtype: Any = np.float32 if self.tolerance >= _SINGLE_GRAM else np.float64
        own = self.matrix.sites(box.own, box.centre).astype(dtype, order="C")
        drained = own[-2:] * self.matrix.drain_norms[:, None]
        own[-1] = 0
        radius, normals = PROXY * box.radius, _sphere(self.tolerance)
        root = np.full(normals.shape[1], radius * np.sqrt(4 * np.pi / normals.shape[1]))
        proxies = np.vstack([radius * normals, root * normals / (4 * np.pi), root, 0 * root])
        beyond = np.zeros((2, len(box.own), len(root)), dtype)
        add_point_charges(own, proxies.astype(dtype), 0, beyond)

        def products(side: int) -> Floats:
            strip = far[side] * scales.astype(dtype)
            return strip @ strip.T + beyond[side] @ beyond[side].T

        gram = sum(_both(products), drained.T @ drained)
        return gram * np.outer(*[self.state.scales[box.own]] * 2)


@cache
def _sphere(tolerance: float) -> Floats:
    """Unit vectors on a Fibonacci spiral, (3, n): enough for the harmonics that matter."""
    count = int(64 + 24 * np.log10(tolerance) ** 2)
    z, turn = 1 - (2 * np.arange(count) + 1) / count, np.pi * (1 + 5**0.5) * np.arange(count)
    return np.array([np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z])
