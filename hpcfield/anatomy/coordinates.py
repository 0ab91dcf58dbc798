"""Scalp coordinates that mean the same on every head.

A plane through both ears cuts the scalp in an arc. A site's `left_right` is its share of the way
along its arc, from the left ear. The arcs' midpoints form the midline, and `nasion_inion` is the
arc's share of the way along that, from the nasion. So Cz is (0.5, 0.5), and C3 (0.5, 0.3).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
from scipy.ndimage import gaussian_filter

from hpcfield.anatomy.registration import MniMap
from hpcfield.anatomy.scalp import Scalp
from hpcfield.arrays import MM, Floats, unit
from hpcfield.coils.poses import applied, oriented
from hpcfield.errors import InputError

LANDMARKS = ("Nz", "Iz", "LPA", "RPA")
BEYOND = 0.2  # how far `nasion_inion` goes on past 0 and 1
_IN_MNI = np.array([[0, 83, -43], [0, -116, -30], [-80, -21, -48], [80, -21, -48]]) * MM
_PLANES = np.radians(np.arange(-45, 250, 1.5))  # from the nasion's, upwards
_TURNS = np.linspace(0, np.pi, 121)  # within a plane, from the left ear
_SMOOTHING = 2  # steps of those
_STRAY = 30 * MM  # from the scalp, for a landmark; a face that was cut away lies within it


def estimated_landmarks(mni: MniMap) -> Floats:
    """Return the template's landmarks in a head. They are not moved onto its scalp.

    That scalp may lack the face and the ears.
    """
    return applied(mni.affine, _IN_MNI)


@dataclass(frozen=True, eq=False)
class ScalpSystem:
    """A scalp with its landmarks, which converts between sites and scalp coordinates."""

    scalp: Scalp
    landmarks: Floats  # (4, 3), as LANDMARKS

    def check(self, brain: Floats) -> None:
        """Refuse landmarks that do not fit the scalp, or the middle of the brain."""
        apart = np.abs(self.scalp.distance(self.landmarks))
        if apart.max() > _STRAY:
            raise InputError(
                f"the landmark {LANDMARKS[apart.argmax()]} is {apart.max() / MM:.0f} mm from the "
                "scalp. Give landmarks in this head's frame, in millimetres."
            )
        nasion, inion, left, right = (self.landmarks - self._origin) @ self.axes
        spans = np.array([nasion[1], -inion[1], right[0] - left[0]])
        if not (spans > 30 * MM).all() or (brain - self._origin) @ self.axes[:, 2] < -10 * MM:
            raise InputError(
                "the landmarks Nz, Iz, LPA and RPA do not lie as on a head. Check that none are "
                "swapped."
            )

    @cached_property
    def _origin(self) -> Floats:
        return self.landmarks[2:].mean(axis=0)

    @cached_property
    def axes(self) -> Floats:
        """Columns to the right, towards the nasion, and up."""
        right = unit(self.landmarks[3] - self.landmarks[2])
        up = unit(np.cross(right, self.landmarks[0] - self._origin))
        return np.column_stack([right, np.cross(up, right), up])

    def exits(self, origin: Floats, directions: Floats) -> Floats:
        """How far rays, (n, 3), go before they first leave the head; so they stop short of ears."""
        lengths = np.full(len(directions), 40 * MM)
        rows = np.arange(len(directions))
        while len(rows):
            depths = -self.scalp.distance(origin + lengths[rows, None] * directions[rows])
            is_inside = depths > 0.05 * MM
            rows = rows[is_inside]
            lengths[rows] += 0.8 * depths[is_inside]
        return lengths

    @cached_property
    def _tables(self) -> tuple[Floats, Floats, Floats]:
        """By plane and turn, the sites and their `left_right`; by plane, `nasion_inion`."""
        rays = on_sphere(np.stack(np.meshgrid(_PLANES, _TURNS, indexing="ij"), -1) / np.pi)
        rays = rays @ self.axes.T
        radii = self.exits(self._origin, rays.reshape(-1, 3)).reshape(rays.shape[:2])
        sites = self._origin + gaussian_filter(radii, _SMOOTHING, mode="nearest")[..., None] * rays
        across = lengths_along(sites)
        across /= across[:, -1:]
        midline = np.array([between(0.5, *row) for row in zip(across, sites, strict=True)])
        along = lengths_along(midline)
        ends = np.interp([0, self._angles(self.landmarks[1:2])[0, 0]], _PLANES, along)
        return sites, across, (along - ends[0]) / (ends[1] - ends[0])

    def _angles(self, points: Floats) -> Floats:
        return np.pi * off_sphere(unit((points - self._origin) @ self.axes))

    def coordinates(self, points: Floats) -> Floats:
        """(nasion_inion, left_right), (n, 2), of points on the scalp."""
        _, across, along = self._tables
        angles = self._angles(points)
        angles[:, 0] = angles[:, 0].clip(_PLANES[0], _PLANES[-1])
        shares = scipy.interpolate.RegularGridInterpolator((_PLANES, _TURNS), across)(angles)
        return np.column_stack([np.interp(angles[:, 0], _PLANES, along), shares])

    @cached_property
    def _by_coordinates(self) -> "scipy.interpolate.RegularGridInterpolator":
        sites, across, along = self._tables
        shares = _TURNS / np.pi
        even = np.array([between(shares, *row) for row in zip(across, sites, strict=True)])
        return scipy.interpolate.RegularGridInterpolator((along, shares), even)

    def sites(self, coordinates: Floats) -> Floats:
        """Return the points of the scalp, (n, 3), at (nasion_inion, left_right), (n, 2)."""
        along = self._tables[2]
        return self.scalp.project(
            self._by_coordinates(coordinates.clip([along[0], 0], [along[-1], 1]))
        )

    def midline_angles(self, normals: Floats) -> Floats:
        """For coils on these normals, the angle at which the handle follows the midline backwards.

        It is zero where the head's axes are those of its landmarks.
        """
        zeros = np.zeros(len(normals))
        plain = oriented(normals, normals, zeros)
        front = oriented(normals, normals @ self.axes, zeros)[:, :3, 1] @ self.axes.T
        left, ahead = np.einsum("nx,nxa->an", front, plain[:, :3, :2])
        return np.arctan2(left, ahead)

    def handle_deg(self, pose: Floats) -> float:
        """Return the angle of a pose's handle from the midline, between -180° and 180°."""
        normal = -pose[None, :3, 2]
        left, ahead = pose[:3, 1] @ oriented(normal, normal, self.midline_angles(normal))[0, :3, :2]
        return float(np.degrees(np.arctan2(left, ahead)))


def on_sphere(coordinates: Floats) -> Floats:
    """The unit vectors of coordinates, (..., 2), on a round head with its landmarks level."""
    plane, turn = np.pi * np.moveaxis(coordinates, -1, 0)
    return np.stack([-np.cos(turn), np.sin(turn) * np.cos(plane), np.sin(turn) * np.sin(plane)], -1)


def off_sphere(directions: Floats) -> Floats:
    """Return the coordinates, (n, 2), of unit vectors. This is the inverse of `on_sphere`."""
    x, y, z = directions.T
    return np.column_stack([0.5 + np.arctan2(-y, z) / np.pi, np.arccos(-x.clip(-1, 1)) / np.pi])


def half_sphere(count: int) -> Floats:
    """Return unit vectors that spread evenly over the upper half of a sphere, from its top."""
    heights = 1 - (np.arange(count) + 0.5) / count
    turns = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    radii = np.sqrt(1 - heights**2)
    return np.column_stack([radii * np.cos(turns), radii * np.sin(turns), heights])


def lengths_along(curves: Floats) -> Floats:
    """For polygons, (..., n, 3), the way from the start to each corner."""
    steps = np.diff(curves, axis=-2, prepend=curves[..., :1, :])
    return np.linalg.norm(steps, axis=-1).cumsum(axis=-1)


def between(wanted: Floats | float, lengths: Floats, curve: Floats) -> Floats:
    """Return the points that lie the wanted way along a polygon, given its `lengths_along`."""
    return np.stack([np.interp(wanted, lengths, axis) for axis in curve.T], axis=-1)
