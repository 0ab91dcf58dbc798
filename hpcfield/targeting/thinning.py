"""Fewer equivalent currents, which serve one coil within a family of similar poses.

A head's currents serve any coil anywhere. Over one patch of the scalp, a coil's dA/dt at a hundred
of their sites tells its value at all others. So currents at those sites alone are fitted to the
functionals of some poses, and are checked at further ones.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.linalg.lapack import dpstrf

from hpcfield.arrays import A_PER_US, Floats, Ints
from hpcfield.coils.coil import Coil
from hpcfield.kernels import dense
from hpcfield.kernels.threads import single_threaded_blas
from hpcfield.solvers.contract import Currents

_SITE_COUNTS = (144, 224)  # that are tried in turn
_CHOOSING = 100  # poses by which the sites are chosen
_FITTED = 1400  # poses
_CHECKED = 200
_FEWEST_POSES = 4 * (_FITTED + _CHECKED)  # for which fitting pays
_DAMPING = 1e-9  # relative to the normal equations' diagonal


def thinned_currents(currents: Currents, coil: Coil, poses: Floats, tolerance: float) -> Currents:
    """Return fewer currents with the same functionals at these poses, or else the given ones.

    The tolerance is relative to the largest functionals, and holds at all poses that are checked.
    """
    if len(poses) < _FEWEST_POSES or len(currents.positions) < 2 * _SITE_COUNTS[-1]:
        return currents
    sample = np.random.default_rng(0).choice(len(poses), _FITTED + _CHECKED, replace=False)
    dadt = coil.dadt(poses[sample], np.full(len(sample), A_PER_US), currents.positions)
    moments = currents.moments.reshape(3 * len(currents.positions), -1)
    with single_threaded_blas():
        exact = dadt.reshape(len(sample), -1) @ moments
        allowed = tolerance * np.linalg.norm(exact, axis=1).max()
        if not allowed > 0:
            return currents
        order = _sites_by_importance(dadt[:_CHOOSING], currents.moments)
        for count in _SITE_COUNTS:
            sites = np.sort(order[:count])
            at_sites = dadt[:, sites].reshape(len(sample), -1)
            fitted = _least_squares(at_sites[:_FITTED], exact[:_FITTED])
            errors = np.linalg.norm(at_sites[_FITTED:] @ fitted - exact[_FITTED:], axis=1)
            if errors.max() <= allowed:
                return Currents(currents.positions[sites], fitted.reshape(count, 3, -1))
    return currents


def _sites_by_importance(dadt: Floats, moments: Floats) -> Ints:
    """Order the sites by what each adds to those before. Strong currents count more."""
    strengths = np.linalg.norm(moments, axis=(1, 2))
    weights = np.sqrt(strengths / strengths.max()) / np.abs(dadt).max()
    rows = dadt.transpose(1, 0, 2).reshape(len(weights), -1) * weights[:, None]
    _, order, _, _ = dpstrf(dense.gram(rows).T, overwrite_a=True)
    return order - 1


def _least_squares(samples: Floats, wanted: Floats) -> Floats:
    columns = samples.T.astype(np.float64)
    normal = columns @ columns.T
    normal[np.diag_indices_from(normal)] += _DAMPING * normal.diagonal().mean()
    return cho_solve(cho_factor(normal), columns @ wanted).astype(np.float32)
