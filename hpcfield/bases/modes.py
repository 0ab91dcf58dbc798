"""Orthonormal modes of many fields, by way of their Gram matrix.

The fields are too tall for one worker, but their Gram matrix is a sum over panels of points.
In float64 it resolves singular values far below the solver's own error.
"""

import numpy as np

from hpcfield.arrays import Floats
from hpcfield.bases.huygens import functional_values
from hpcfield.coils.coil import Coil
from hpcfield.kernels import dense
from hpcfield.solvers.contract import Currents

_NEGLIGIBLE = 1e-10  # eigenvalue, relative to the largest: the solver's error, squared
_MARGIN = 0.85  # of a tolerance that truncation may use; the equivalent sources add a little


def gram(fields: Floats) -> Floats:
    """The inner products of fields, (n, point, 3). Points outside the head do not count."""
    return dense.gram(fields.reshape(len(fields), -1))


def mixing_matrix(
    products: Floats, n_training: int, rank: int, tolerance: float | None, equalise: bool
) -> Floats:
    """The matrix, (mode, n_training), that turns training fields into orthonormal modes.

    `products` is the Gram matrix of the training fields followed by held-out ones. `equalise`
    makes each training field count the same, whatever its size. With a tolerance, the modes end
    once the mean relative error of the held-out fields is within it.
    """
    norms = np.sqrt(products.diagonal())
    if not equalise:
        norms[:n_training] = 1
    scaled = products / np.outer(norms, norms)
    values, vectors = np.linalg.eigh(scaled[:n_training, :n_training])
    rank = min(rank, int(np.sum(values > _NEGLIGIBLE * values[-1])))
    mixing = (vectors[:, ::-1][:, :rank] / np.sqrt(values[::-1][:rank])).T
    if tolerance is not None:
        captured = np.cumsum((mixing @ scaled[:n_training, n_training:]) ** 2, axis=0)
        errors = np.sqrt(np.maximum(0, 1 - captured)).mean(axis=1)
        mixing = mixing[: 1 + np.sum(errors > _MARGIN * tolerance)]
    return mixing / norms[:n_training]


def combine(weights: Floats, fields: Floats) -> Floats:
    """Weighted sums, (k, point, 3), of fields, (n, point, 3), for weights (k, n)."""
    flat = dense.product(weights.astype(np.float32), fields.reshape(len(fields), -1))
    return flat.reshape(len(weights), -1, 3)


def swept_fields(
    currents: Currents, modes: Floats, coil: Coil, matrices: Floats, didt: Floats
) -> Floats:
    """Return E, (pose, point, 3), from a basis. It is NaN at the poses that were not tracked."""
    tracked = ~np.isnan(matrices[:, 0, 0])
    weights = np.full((len(matrices), len(modes)), np.nan, np.float32)
    weights[tracked] = functional_values(currents, coil, matrices[tracked], didt[tracked])
    return combine(weights, modes)


def squared_errors(fields: Floats, exact: Floats) -> Floats:
    """Return the squared norms, (2, source), of the fields' errors and of the exact fields."""
    inside = ~np.isnan(exact)
    parts = (fields - exact, exact)
    return np.array([np.sum(part**2, axis=(1, 2), where=inside, dtype="f8") for part in parts])
