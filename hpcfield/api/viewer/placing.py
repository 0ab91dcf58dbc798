"""From the user's pointer to a coil that lies on the scalp."""

import numpy as np

from hpcfield.anatomy.scalp import Scalp
from hpcfield.arrays import MM, Floats
from hpcfield.coils.coil import Coil
from hpcfield.coils.poses import oriented
from hpcfield.targeting.candidates import Candidates
from hpcfield.targeting.space import SearchSpace

_RAY_STEPS = 512


class _WholeScalp:
    """In place of a search's chart: each site is given as a point, (n, 3), near the scalp."""

    radius = np.inf

    def sites(self, points: Floats, /) -> Floats:
        return points


class Placer:
    """Lays a coil flat on the scalp and clear of the hair, by the rules of a search."""

    def __init__(self, scalp: Scalp, coil: Coil, space: SearchSpace) -> None:
        self._scalp = scalp
        self._candidates = Candidates(
            scalp, _WholeScalp(), coil, space.distance, space.hair, space.normal_radius
        )
        self._centre = scalp.vertices.mean(axis=0)
        self._radius = np.linalg.norm(scalp.vertices - self._centre, axis=1).max() + MM

    def pose(self, site: Floats, angle: float) -> Floats:
        """Return the pose, (4, 4), over the scalp nearest to a point, at an angle in radians."""
        frames = self._candidates.frames(site[None])
        poses, _ = self._candidates.poses(frames, np.array([angle]))
        return poses[0]

    def site_on_ray(self, origin: Floats, direction: Floats) -> Floats:
        """Return where a ray with a unit direction meets the scalp, or else comes nearest to it."""
        middle = (self._centre - origin) @ direction
        lengths = middle + np.linspace(-self._radius, self._radius, _RAY_STEPS)
        points = origin + lengths[:, None] * direction
        heights = self._scalp.distance(points)
        inside = np.flatnonzero(heights <= 0)
        nearest = points[inside[0] if len(inside) else heights.argmin()]
        return self._scalp.project(nearest[None])[0]


def handle_angle(pose: Floats) -> float:
    """Return the angle in radians with which `oriented` gives a pose, (4, 4)."""
    unturned = oriented(pose[None, :3, 3], -pose[None, :3, 2], np.zeros(1))[0]
    forwards = pose[:3, 1]
    return float(np.arctan2(forwards @ unturned[:3, 0], forwards @ unturned[:3, 1]))
