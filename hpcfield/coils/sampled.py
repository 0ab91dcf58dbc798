"""Coils that are known only by their vector potential on a grid.

A head reaches beyond such a grid, and a grid does not say where the windings are. So dipoles are
fitted to it. They continue the field outside, and stand for the windings.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.interpolate import griddata
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial import KDTree, QhullError

from hpcfield.arrays import MM, Floats, Ints
from hpcfield.coils.coil import MU0_OVER_4PI, Coil, Grid
from hpcfield.errors import InputError
from hpcfield.kernels import dense
from hpcfield.kernels.ordering import farthest_points

_DIPOLES = 600
_SAMPLES = 4000
_BEHIND = 8 * MM  # from the front of the windings, or from the grid's edge, to the dipoles
_CLEAR = 10 * MM  # from the dipoles to the samples
_WORST_FIT = 0.02
_DAMPING = 1e-7


def sampled_coil(name: str, values: Floats, affine: Floats, casing: Floats | None = None) -> Coil:
    """A coil from A in T·m per ampere, (x, y, z, 3), with the map from voxels to m."""
    if values.ndim != 4 or values.shape[3] != 3 or min(values.shape[:3]) < 8:
        raise InputError(
            f"its shape is {values.shape}. A coil needs (X, Y, Z, 3), with 8 or more a side."
        )
    if not (np.isfinite(values).all() and values.any()):
        raise InputError("its values are all zero, or some are not numbers. Sample the coil again.")
    rng, size = np.random.default_rng(0), np.linalg.norm(values, axis=3)

    def positions(flat: Ints) -> Floats:
        return (
            np.column_stack(np.unravel_index(flat, size.shape)) @ affine[:3, :3].T + affine[:3, 3]
        )

    sites = _sites(values, size, affine, positions)
    chances = size.ravel().astype(np.float64) ** 1.5
    drawn = np.unique(rng.choice(size.size, 10 * _SAMPLES, p=chances / chances.sum()))
    points = positions(drawn)
    gaps, nearest = KDTree(sites).query(points)
    in_front = (gaps > _CLEAR) & (points[:, 2] > sites[nearest, 2])
    drawn = rng.permutation(drawn[in_front])[: _SAMPLES + _SAMPLES // 4]
    points, wanted = positions(drawn), values.reshape(-1, 3)[drawn].astype(np.float64)

    d = points[None, _SAMPLES // 4 :] - sites[:, None]
    d *= MU0_OVER_4PI / np.linalg.norm(d, axis=2, keepdims=True) ** 3
    kernel = np.cross(np.eye(3)[:, None], d[:, None]).reshape(3 * len(sites), -1)
    error = np.inf
    if len(points) > _SAMPLES // 2:
        normal = dense.gram(kernel)
        normal[np.diag_indices_from(normal)] += _DAMPING * normal.diagonal().max()
        moments = cho_solve(cho_factor(normal), kernel @ wanted[_SAMPLES // 4 :].ravel())
        fitted = Coil(name, "dipoles", sites, moments.reshape(-1, 3), casing=casing)
        unseen = slice(_SAMPLES // 4)
        wrong = fitted.summed_potential(points[unseen]) - wanted[unseen]
        error = float(np.linalg.norm(wrong) / np.linalg.norm(wanted[unseen]))
    if error > _WORST_FIT:
        raise InputError(
            f"dipoles match its grid only to {error:.0%}, so the field cannot be continued beyond "
            "it. Check that it holds the vector potential, with z into the head, or give the "
            "coil's .ccd or .tcd file."
        )
    return replace(fitted, grids=(Grid(values.astype(np.float32), affine, fitted),))


def _sites(
    values: Floats, size: Floats, affine: Floats, positions: Callable[[Ints], Floats]
) -> Floats:
    """Places behind the windings, which are where A is not harmonic, or else behind the grid."""
    steps, inner = np.linalg.norm(affine[:3, :3], axis=0), (slice(1, -1),) * 3
    rough = np.zeros_like(size)
    curvature = sum(
        np.diff(values, 2, axis)[(*inner[:axis], slice(None), *inner[axis + 1 :])]
        / steps[axis] ** 2
        for axis in range(3)
    )
    rough[inner] = np.linalg.norm(curvature, axis=3)
    strong = positions(np.flatnonzero(size > 0.04 * size.max()))
    windings = positions(np.flatnonzero(rough > 0.02 * rough.max()))
    peak = positions(np.array([size.argmax()]))[0]
    if peak[2] - strong[:, 2].min() < steps.min() / 2 or not len(windings):
        windings = strong[strong[:, 2] < peak[2] + steps.min() / 2]
    windings = windings[np.argsort(-windings[:, 2], kind="stable")]
    front = windings[
        np.unique(np.rint(windings[:, :2] / steps.min()), axis=0, return_index=True)[1]
    ]
    # A loop of current equals dipoles all over its inside, so fill the windings' outline.
    low, high = front[:, :2].min(axis=0), front[:, :2].max(axis=0)
    plane = low + (high - low) * np.random.default_rng(0).random((20 * _DIPOLES, 2))
    with suppress(QhullError):
        sheet = np.column_stack([plane, griddata(front[:, :2], front[:, 2], plane)])
        front = sheet[~np.isnan(sheet[:, 2])]
    chosen = front[farthest_points(front, _DIPOLES, np.ones(len(front)))]
    return chosen - np.array([0, 0, _BEHIND])
