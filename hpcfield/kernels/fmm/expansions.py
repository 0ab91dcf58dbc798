"""The functions in which a box's far field is expanded, and the matrices between boxes.

They are the combinations of harmonic polynomials that matter most to the 316 boxes that can be
in a box's interaction list, found by an eigendecomposition (as in Fong and Darve 2009, who start
from Chebyshev polynomials). In that order a translation's entries fall off towards its lower right
corner, and faster for a farther box, so each is cut to a staircase. Lengths are in half-widths.
"""

from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from hpcfield.arrays import Floats, Ints
from hpcfield.kernels.disk_cache import kept_on_disk
from hpcfield.kernels.fmm.harmonics import harmonics, recurrence
from hpcfield.kernels.fmm.product import ROWS
from hpcfield.kernels.threads import in_parallel, single_threaded_blas

OCTANTS = np.array(list(product((0, 1), repeat=3)))
OFFSETS = np.array(list(product(range(-3, 4), repeat=3)))  # target's cell minus source's


class Expansions(NamedTuple):
    """All in float32, with the rank and the number of polynomials padded to multiples of ROWS."""

    factors: Floats  # of the polynomials' recurrence
    combine: Floats  # (rank, polynomials)
    shifts: Floats  # (octant, rank, rank): the parent's functions in terms of a child's
    starts: Ints  # (offset,): where its translation begins in `entries`
    widths: Ints  # (offset, rank / ROWS): the columns that each strip of ROWS rows keeps
    entries: Floats  # strip after strip, each column by column


def expansions_for(tolerance: float) -> Expansions:
    """Expansions that keep potentials, and gradients among the sources, within the tolerance."""
    digits = -np.log10(tolerance)
    return _expansions(int(np.ceil(2 * digits - 0.01)), tolerance / 40)


@cache
def _expansions(degree: int, cutoff: float) -> Expansions:
    return Expansions(*_expansion_arrays(degree, cutoff))


@kept_on_disk
def _expansion_arrays(degree: int, cutoff: float) -> list[NDArray[Any]]:
    nodes, roots = _surface_rule(degree // 2 + 3)
    with single_threaded_blas():
        basis, triangle = np.linalg.qr(roots * harmonics(degree, nodes))
        fit = (roots * basis).T  # from values at the nodes to coefficients
        far = np.zeros((len(OFFSETS), len(fit), len(fit)))

        def translate(k: int, _: int) -> None:
            if np.abs(OFFSETS[k]).max() > 1:
                far[k] = fit @ (1 / cdist(nodes + 2 * OFFSETS[k], nodes)) @ fit.T
                far[-1 - k] = far[k].T

        in_parallel(translate, len(OFFSETS) // 2, 1)
        stacked = far.reshape(-1, len(fit))
        turn = np.linalg.eigh(stacked.T @ stacked)[1][:, ::-1]
        padding = -len(fit) % ROWS
        turn = np.pad(turn, ((0, 0), (0, padding)))
        far = turn.T @ far @ turn
        widths = _staircases(far, cutoff)
        rank = int(widths.max())
        combine = np.linalg.solve(triangle, turn[:, :rank])
        shifts = [
            (turn[:, :rank].T @ fit @ harmonics(degree, nodes / 2 + octant - 0.5) @ combine).T
            for octant in OCTANTS
        ]
    widths = np.ascontiguousarray(widths[:, : rank // ROWS])
    strips = [
        far[k, ROWS * strip : ROWS * (strip + 1), :width].T.ravel()
        for (k, strip), width in np.ndenumerate(widths)
    ]
    sizes = ROWS * widths.sum(axis=1)
    return [
        recurrence(degree),
        np.ascontiguousarray(np.pad(combine.T, ((0, 0), (0, padding))), np.float32),
        np.ascontiguousarray(shifts, np.float32),
        np.cumsum(sizes) - sizes,
        widths,
        np.concatenate(strips, dtype=np.float32),
    ]


def _surface_rule(order: int) -> tuple[Floats, Floats]:
    """Gauss nodes on the cube's faces, where harmonic errors peak, and their weights' roots."""
    line, weights = np.polynomial.legendre.leggauss(order)
    face = np.array(list(product((-1, 1), line, line)))
    nodes = np.concatenate([np.roll(face, axis, axis=1) for axis in range(3)])
    return nodes, np.sqrt(np.tile(np.outer(weights, weights).ravel(), 6) / 24)[:, None]


def _staircases(far: Floats, cutoff: float) -> Ints:
    """Each strip's width. Whole squares are dropped, so opposite offsets stay transposes."""
    count = far.shape[1] // ROWS
    squares = (far**2).reshape(len(far), count, ROWS, count, ROWS).sum(axis=(2, 4))
    beyond = squares[:, ::-1, ::-1].cumsum(axis=1).cumsum(axis=2)[:, ::-1, ::-1]
    return ROWS * np.count_nonzero(beyond > cutoff**2, axis=2)
