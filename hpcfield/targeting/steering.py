"""The currents of a coil array that give a wanted field at a target most focally.

With the array fixed, the field is linear in the channels' currents x. The most focal one has the
least xᵀGx, which is the mean of ‖E‖² over the cortex (Numssen et al. 2025).
"""

import numpy as np
import scipy
from scipy.linalg import cholesky

from hpcfield.anatomy.coordinates import half_sphere
from hpcfield.arrays import Floats, unit

_STIFFNESS = 1e5  # by which a miss of the wanted field weighs more than the field elsewhere
_RIDGE = 1e-10  # of the mean of G's diagonal, for channels that make the same field
_DIRECTIONS = 200  # that are tried over half a sphere
_MOST_TURNS = 200


def energies(fields: Floats) -> Floats:
    """Return G for the channels' fields, (channel, point, 3), at even samples of the cortex."""
    flat = np.nan_to_num(fields).reshape(len(fields), -1).astype(np.float64)
    products = flat @ flat.T / fields.shape[1]
    return products + _RIDGE * products.diagonal().mean() * np.eye(len(products))


def currents_for_components(
    energy: Floats, components: Floats, wanted: Floats, limits: Floats
) -> Floats:
    """Return the x with the least energy for which components @ x is as wanted.

    If that is beyond the limits, which may be infinite, x comes as near to it as they allow.
    """
    root = cholesky(energy)
    stiffness = _STIFFNESS * np.linalg.norm(root) / np.linalg.norm(components)
    matrix = np.vstack([stiffness * components, root])
    goal = np.r_[stiffness * wanted, np.zeros(len(root))]
    return scipy.optimize.lsq_linear(matrix, goal, (-limits, limits), method="bvls", tol=1e-14).x


def currents_for_magnitude(
    energy: Floats, at_target: Floats, wanted: float, limits: Floats
) -> Floats:
    """Return the x with the least energy for which ‖at_target @ x‖ is as wanted.

    For one direction the problem is convex. The best of many is turned on until it is the
    field's own.
    """

    def along(direction: Floats) -> Floats:
        components = (direction @ at_target)[None]
        return currents_for_components(energy, components, np.array([wanted]), limits)

    directions = half_sphere(_DIRECTIONS)
    reach = np.abs(directions @ at_target) @ np.minimum(limits, 1e30)
    if reach.max() < wanted:
        currents = along(directions[reach.argmax()])
    else:
        currents = min(map(along, directions[reach >= wanted]), key=lambda x: x @ energy @ x)
    for _ in range(_MOST_TURNS):
        before = currents
        currents = along(unit(at_target @ currents))
        if np.linalg.norm(currents - before) < 1e-8 * np.linalg.norm(currents):
            break
    return currents
