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
_CELL = 4 * MM
LIFT_ANGLES = 36  # at which the lift is found; it is linear between them


class Sites(Protocol):
    """Offsets within a disc, (n, 2), as points of the scalp."""

    @property
    def radius(self) -> float: ...

    def sites(self, offsets: Floats, /) -> Floats: ...


@dataclass(frozen=True, eq=False)
class Candidates:
    scalp: Scalp
    chart: Sites
    coil: Coil
    distance: float  # from the hair to the coil's origin, m
    hair: float
    normal_radius: float

    def frames(self, offsets: Floats) -> Floats:
        """The poses at angle zero, before any lift."""
        zeros = np.zeros(len(offsets))
        height = zeros + self.distance + self.hair
        return self.scalp.place(self.chart.sites(offsets), zeros, height, self.normal_radius)

    def lifts(self, frames: Floats, angles: Floats) -> Floats:
        """How far the coil must back off to clear the hair; `angles` is (frame or 1, n)."""
        lifts = np.zeros((len(frames), angles.shape[1]))
        near = self.scalp.depths(frames) < self._underside[:, 2].max() + self.hair
        lifts[near] = self._lifts(frames[near], np.broadcast_to(angles, lifts.shape)[near])
        return lifts

    def _lifts(self, frames: Floats, angles: Floats) -> Floats:
        at = angles * LIFT_ANGLES / (2 * np.pi)
        below = np.floor(at).astype(np.int64)
        rows = LIFT_ANGLES * np.arange(len(frames))[:, None]
        corners = rows + below % LIFT_ANGLES, rows + (below + 1) % LIFT_ANGLES
        found = np.zeros(len(frames) * LIFT_ANGLES, np.bool_)
        found[corners[0]] = found[corners[1]] = True
        frame, step = np.divmod(np.flatnonzero(found), LIFT_ANGLES)
        poses = turned(frames[frame], step * 2 * np.pi / LIFT_ANGLES)
        lifts = np.zeros(len(found))
        lifts[found] = self.scalp.lifts(self._underside, poses, self.hair)
        return lifts[corners[0]] + (at - below) * (lifts[corners[1]] - lifts[corners[0]])

    def poses(self, frames: Floats, angles: Floats) -> tuple[Floats, Floats]:
        """One pose and its lift for each frame and angle."""
        lifts = self.lifts(frames, angles[:, None])[:, 0]
        return lifted(turned(frames, angles), lifts), lifts

    @cached_property
    def _underside(self) -> Floats:
        """The points of casing and insulated windings that are nearest the head, one per cell."""
        points = self.coil.positions + np.array([0, 0, _INSULATION])
        if self.coil.casing is not None:
            points = np.vstack([points, self.coil.casing])
        points = points[np.argsort(-points[:, 2], kind="stable")]
        return points[np.unique(np.floor(points[:, :2] / _CELL), axis=0, return_index=True)[1]]
