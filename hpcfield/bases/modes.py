"""Orthonormal modes of many fields, by way of their Gram matrix.

The fields are too tall for one worker, but their Gram matrix is a sum over panels of points.
In float64 it resolves singular values far below the solver's own error. A rough basis, which is
solved and stored less precisely, makes do with float32.
"""

import numpy as np

from hpcfield.arrays import Floats
from hpcfield.bases.huygens import functional_values
from hpcfield.coils.coil import Coil
from hpcfield.coils.poses import are_tracked
from hpcfield.kernels import dense
from hpcfield.kernels.threads import in_parallel
from hpcfield.solvers.contract import Currents

_NEGLIGIBLE = 1e-10  # eigenvalue, relative to the largest: the solver's error, squared
_ROUGH_NEGLIGIBLE = 1e-7  # the same for a `rough` Gram matrix: its own rounding
_MOST_ROUNDED = 0.5  # the relative error of a mode, beyond which it would round to nothing
_MARGIN = 0.85  # of a tolerance that truncation may use; the equivalent sources add a little
ERROR_PER_STEP = 12**-0.5  # of rounding, in the mean square


def gram(fields: Floats, *, rough: bool = False) -> Floats:
    """The inner products of fields, (n, point, 3). Points outside the head do not count.

    `rough` ones take half the time, and are right to about 1e-7 of the two fields' norms.
    """
    return dense.gram(fields.reshape(len(fields), -1), np.float32 if rough else np.float64)


def mixing_matrix(
    products: Floats,
    n_training: int,
    rank: int,
    tolerance: float | None,
    equalise: bool,
    examples: Floats | None = None,
    *,
    rough: bool = False,
) -> Floats:
    """The matrix, (mode, n_training), that turns training fields into orthonormal modes.

    `products` is the Gram matrix of the training fields followed by held-out ones. The modes fit
    the training fields best, or else some `examples`, (example, n_training), that are combined of
    them. `equalise` makes each of those count the same, whatever its size. With a tolerance, the
    modes end once the mean relative error of the held-out fields is within it. They also end where
    the fields have no more independent parts, which is earlier if their `gram` was `rough`.
    """
    training = products[:n_training, :n_training]
    fitted = np.eye(n_training) if examples is None else examples.astype(np.float64)
    if equalise:
        fitted /= np.sqrt(np.sum(fitted @ training * fitted, axis=1, keepdims=True))
    if examples is not None:  # as few rows with the same inner products
        fitted = np.linalg.qr(fitted).R
    values, vectors = np.linalg.eigh(fitted @ training @ fitted.T)
    negligible = _ROUGH_NEGLIGIBLE if rough else _NEGLIGIBLE
    rank = min(rank, int(np.sum(values > negligible * values[-1])))
    mixing = (vectors[:, ::-1][:, :rank] / np.sqrt(values[::-1][:rank])).T @ fitted
    if tolerance is not None:
        held_out = products[:n_training, n_training:] / np.sqrt(products.diagonal()[n_training:])
        captured = np.cumsum((mixing @ held_out) ** 2, axis=0)
        errors = np.sqrt(np.maximum(0, 1 - captured)).mean(axis=1)
        mixing = mixing[: 1 + np.sum(errors > _MARGIN * tolerance)]
    return mixing


def rounding_steps(mixing: Floats, products: Floats, n_points: int, error: float) -> Floats:
    """Return the step to which each mode may be rounded, for a relative error of a typical field.

    `products` is the Gram matrix of the training fields. Each mode may add the same error, so the
    late ones, which weigh little in any field, take coarse steps. The steps are powers of two, so
    that the last bits of every number are zeros.
    """
    weights = np.sqrt(np.mean((mixing @ products) ** 2 / products.diagonal(), axis=1))
    error_of_mode = np.minimum(error / np.sqrt(len(weights)) / weights, _MOST_ROUNDED)
    error_of_number = error_of_mode / np.sqrt(3 * n_points)
    return np.exp2(np.rint(np.log2(error_of_number / ERROR_PER_STEP))).astype(np.float32)


def round_modes(modes: Floats, steps: Floats) -> None:
    """Round each mode in place to multiples of its step. NaN stays NaN."""

    def round_one(row: int, _: int) -> None:
        multiples = np.rint(modes[row] / steps[row])
        modes[row] = multiples * steps[row] + 0  # The sum turns -0 into 0.

    in_parallel(round_one, len(modes), 1)


def combine(weights: Floats, fields: Floats) -> Floats:
    """Weighted sums, (k, point, 3), of fields, (n, point, 3), for weights (k, n)."""
    flat = dense.product(weights.astype(np.float32), fields.reshape(len(fields), -1))
    return flat.reshape(len(weights), -1, 3)


def swept_fields(
    currents: Currents, modes: Floats, coil: Coil, matrices: Floats, didt: Floats
) -> Floats:
    """Return E, (pose, point, 3), from a basis. It is NaN at the poses that were not tracked."""
    tracked = are_tracked(matrices)
    weights = np.full((len(matrices), len(modes)), np.nan, np.float32)
    weights[tracked] = functional_values(currents, coil, matrices[tracked], didt[tracked])
    return combine(weights, modes)


def squared_errors(fields: Floats, exact: Floats) -> Floats:
    """Return the squared norms, (2, source), of the fields' errors and of the exact fields."""
    inside = ~np.isnan(exact)
    parts = (fields - exact, exact)
    return np.array([np.sum(part**2, axis=(1, 2), where=inside, dtype="f8") for part in parts])
