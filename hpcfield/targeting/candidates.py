"""Candidate poses: offsets on the scalp and handle angles, with the coil kept clear of the head."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from hpcfield.anatomy.scalp import Scalp
from hpcfield.arrays import MM, Floats
from hpcfield.coils.coil import Coil
from hpcfield.coils.poses import lifted, turned

_INSULATION = 2 * MM  # the least material between windings and hair
_CELL = 4 * MM  # of the grid across the coil, on which its underside is sampled
LIFT_ANGLES = 36  # at which the lift is found; it is linear between them


class Sites(Protocol):
    """Offsets within a disc, (n, 2), as points of the scalp."""

    @property
    def radius(self) -> float:
        """The radius of the disc."""
        ...

    def sites(self, offsets: Floats, /) -> Floats:
        """Return the points of the scalp, (n, 3), at some offsets."""
        ...


@dataclass(frozen=True, eq=False)
class Candidates:
    """The poses of a coil that lies flat on a chart of the scalp. Lengths are in m."""

    scalp: Scalp
    chart: Sites
    coil: Coil
    distance: float  # from the hair to the coil's origin
    hair: float  # its thickness
    normal_radius: float  # over which the scalp's normals are averaged

    def frames(self, offsets: Floats) -> Floats:
        """Return the poses at angle zero, before any lift."""
        zeros = np.zeros(len(offsets))
        height = zeros + self.distance + self.hair
        return self.scalp.place(self.chart.sites(offsets), zeros, height, self.normal_radius)

    def lifts(self, frames: Floats, angles: Floats) -> Floats:
        """Return how far the coil must back off to clear the hair; `angles` is (frame or 1, n)."""
        lifts = np.zeros((len(frames), angles.shape[1]))
        near = self.scalp.depths(frames) < self._underside[:, 2].max() + self.hair
        lifts[near] = self._lifts(frames[near], np.broadcast_to(angles, lifts.shape)[near])
        return lifts

    def _lifts(self, frames: Floats, angles: Floats) -> Floats:
        """Interpolate between the `LIFT_ANGLES`, of which only the needed ones are computed."""
        steps = angles * LIFT_ANGLES / (2 * np.pi)
        whole_steps = np.floor(steps).astype(np.int64)
        first_rows = LIFT_ANGLES * np.arange(len(frames))[:, None]
        before = first_rows + whole_steps % LIFT_ANGLES
        after = first_rows + (whole_steps + 1) % LIFT_ANGLES
        is_needed = np.zeros(len(frames) * LIFT_ANGLES, np.bool_)
        is_needed[before] = True
        is_needed[after] = True
        frame, step = np.divmod(np.flatnonzero(is_needed), LIFT_ANGLES)
        poses = turned(frames[frame], step * 2 * np.pi / LIFT_ANGLES)
        lifts = np.zeros(len(is_needed))
        lifts[is_needed] = self.scalp.lifts(self._underside, poses, self.hair)
        return lifts[before] + (steps - whole_steps) * (lifts[after] - lifts[before])

    def poses(self, frames: Floats, angles: Floats) -> tuple[Floats, Floats]:
        """Return one pose and its lift for each frame and angle."""
        lifts = self.lifts(frames, angles[:, None])[:, 0]
        return lifted(turned(frames, angles), lifts), lifts

    @cached_property
    def _underside(self) -> Floats:
        """The points of casing and insulated windings that are nearest the head, one per cell."""
        points = self.coil.positions + np.array([0, 0, _INSULATION])
        if self.coil.casing is not None:
            points = np.vstack([points, self.coil.casing])
        points = points[np.argsort(-points[:, 2], kind="stable")]
        x, y = np.floor(points[:, :2] / _CELL).T
        cells = x * (np.ptp(y) + 1) + y
        return points[np.unique(cells, return_index=True)[1]]
