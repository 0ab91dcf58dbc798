"""The points of a basis: how much each counts, which is nearest, and whether they suffice."""

import numpy as np
from scipy.spatial import KDTree

from hpcfield.arrays import MM, Bools, Floats, Ints
from hpcfield.errors import InputError
from hpcfield.kernels.threads import thread_count
from hpcfield.store import targeting, variables
from hpcfield.store.store import Store

BASIS_REACH = 3 * MM  # from a point to the point of a basis that may stand for it

_MOST_UNREACHED = 0.1  # of a region's area or volume
_ENOUGH_POINTS = 10_000  # of a basis, to show where the crowns are
_FEWEST_POINTS = 1000  # of a basis, for a hot spot
_WHOLE_BRAIN = 80 * MM  # along each axis, which its points then span


def basis_samples(store: Store) -> tuple[Floats, Floats]:
    """Return the points of a basis, and how much each counts."""
    return variables.read_points(store), targeting.read_point_weights(store)


def nearest_in_basis(samples: tuple[Floats, Floats], points: Floats) -> tuple[Ints, Bools]:
    """Find each point's nearest among the `basis_samples` that have a weight.

    Return its row, and whether it lies within `BASIS_REACH`.
    """
    own, weights = samples
    weighted = np.flatnonzero(weights > 0)
    tree = KDTree(own[weighted], balanced_tree=False)
    distances, nearest = tree.query(points, workers=thread_count())
    return weighted[nearest], distances <= BASIS_REACH


def stand_ins(
    samples: tuple[Floats, Floats], points: Floats, weights: Floats
) -> tuple[Ints, Floats] | None:
    """Find which of the `basis_samples` stands for each of a region's weighted points.

    Return its row, and the weight, which is zero if it is out of reach. Return None if the basis
    misses too much of the region.
    """
    nearest, is_reached = nearest_in_basis(samples, points)
    if weights[~is_reached].sum() > _MOST_UNREACHED * weights.sum():
        return None
    return nearest, weights * is_reached


def require_whole_cortex(points: Floats, purpose: str) -> None:
    """Refuse the points of a basis that do not stand for the whole cortex."""
    if len(points) < _FEWEST_POINTS or np.ptp(points, axis=0).min() < _WHOLE_BRAIN:
        raise InputError(
            f"{purpose} needs the field all over the cortex, and this basis has only some points. "
            "Compute it without --points."
        )


def shows_crowns(basis: Store) -> bool:
    """Tell whether a basis's points are many and wide enough to stand for all grey matter."""
    points = variables.read_points(basis)
    return len(points) >= _ENOUGH_POINTS and bool(np.ptp(points, axis=0).min() > _WHOLE_BRAIN)
