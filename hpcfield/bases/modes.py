"""Orthonormal modes of many fields, by way of their Gram matrix.

The fields are too tall for one worker, but their Gram matrix is a sum over panels of points.
In float64 it resolves singular values far below the solver's own error.
"""

import numpy as np

from hpcfield.arrays import Floats, blocks

_NEGLIGIBLE = 1e-10  # eigenvalue, relative to the largest: the solver's error, squared
_MARGIN = 0.85  # of a tolerance that truncation may use; the equivalent sources add a little


def gram(fields: Floats) -> Floats:
    """The inner products of fields, (n, point, 3). Points outside the head do not count."""
    flat = fields.reshape(len(fields), -1)
    total = np.zeros((len(flat), len(flat)))
    for columns in blocks(flat.shape[1], 8192):
        part = flat[:, columns].astype(np.float64)
        part[:, np.isnan(part[0])] = 0
        total += part @ part.T
    return total


def mixing_matrix(products: Floats, n_training: int, rank: int, tolerance: float | None) -> Floats:
    """The matrix, (mode, n_training), that turns training fields into orthonormal modes.

    `products` is the Gram matrix of the training fields followed by held-out ones. Each training
    field counts the same, whatever its size. With a tolerance, the modes end once the mean
    relative error of the held-out fields is within it.
    """
    norms = np.sqrt(products.diagonal())
    cosines = products / np.outer(norms, norms)
    values, vectors = np.linalg.eigh(cosines[:n_training, :n_training])
    rank = min(rank, int(np.sum(values > _NEGLIGIBLE * values[-1])))
    mixing = (vectors[:, ::-1][:, :rank] / np.sqrt(values[::-1][:rank])).T
    if tolerance is not None:
        captured = np.cumsum((mixing @ cosines[:n_training, n_training:]) ** 2, axis=0)
        errors = np.sqrt(np.maximum(0, 1 - captured)).mean(axis=1)
        mixing = mixing[: 1 + np.sum(errors > _MARGIN * tolerance)]
    return mixing / norms[:n_training]


def combine(weights: Floats, fields: Floats) -> Floats:
    """Weighted sums, (k, point, 3), of fields, (n, point, 3), for weights (k, n)."""
    flat = weights.astype(np.float32) @ fields.reshape(len(fields), -1)
    return flat.reshape(len(weights), -1, 3)
