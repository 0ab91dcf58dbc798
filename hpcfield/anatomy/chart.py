"""Geodesic coordinates on the scalp round one point."""

import numpy as np
import scipy

from hpcfield.anatomy.scalp import Scalp
from hpcfield.arrays import MM, Floats, Ints, unit
from hpcfield.coils.poses import oriented

MAX_RADIUS = 120 * MM  # beyond this, geodesics begin to meet again on a head
_RAYS = 96
_STRIDE = 2 * MM
_SMOOTHING = 6 * MM  # of the normals that steer the rays


class Chart:
    """The exponential map: an offset (u, v) leads that far along the scalp in that direction.

    At the centre, v points where a coil at angle zero has its y axis, and u to the right of it
    as seen from outside. Charts of different radii agree where they overlap.
    """

    def __init__(self, scalp: Scalp, centre: Floats, radius: float) -> None:
        self._scalp = scalp
        self.radius = radius
        start = scalp.project(centre[None])
        frame = oriented(start, scalp.normals(start), np.zeros(1))[0]
        turns = np.linspace(0, 2 * np.pi, _RAYS + 1)
        headings = np.outer(-np.cos(turns), frame[:3, 0]) + np.outer(np.sin(turns), frame[:3, 1])
        rings = [np.repeat(start, len(turns), axis=0)]
        for _ in range(int(radius / _STRIDE) + 2):
            normals = scalp.normals(rings[-1], _SMOOTHING)
            headings = unit(headings - normals * np.sum(headings * normals, axis=1, keepdims=True))
            rings.append(scalp.project(rings[-1] + _STRIDE * headings))
        radii = _STRIDE * np.arange(len(rings))
        self._rays = scipy.interpolate.RegularGridInterpolator((radii, turns), np.array(rings))

    def sites(self, offsets: Floats) -> Floats:
        """The points of the scalp, (n, 3), at offsets, (n, 2)."""
        turns = np.arctan2(offsets[:, 1], offsets[:, 0]) % (2 * np.pi)
        return self._scalp.project(self._rays((np.hypot(*offsets.T), turns)))


def disc(radius: float, step: float) -> Ints:
    """The cells, (n, 2), of a square grid within a disc: the centre first, then outwards.

    So a smaller disc is the start of a larger one.
    """
    reach = radius / step + 1e-9
    cells = np.indices((2 * int(reach) + 1,) * 2).reshape(2, -1).T - int(reach)
    squares = np.sum(cells**2, axis=1)
    order = np.lexsort((cells[:, 1], cells[:, 0], squares))
    return cells[order[squares[order] <= reach**2]]
