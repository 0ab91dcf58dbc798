"""A coil's field in a spherical head, which no conductivity affects: a check of its strength."""

from dataclasses import dataclass

import numpy as np

from hpcfield.arrays import A_PER_US, MM, Floats, unit
from hpcfield.coils.coil import Coil

RADIUS = 85 * MM
DEPTH = 15 * MM  # of the cortex
_GAP = 2 * MM  # between the sphere and any winding
_STEP = 1 * MM
_SCREENING = 0.8  # the share of dA/dt that the charges on the sphere usually leave


@dataclass(frozen=True)
class SphereField:
    """How strong a coil's field is in the reference sphere, and how deep it reaches."""

    peak: float  # V/m at 1 A/µs, on the cortex
    half_depth: float  # m under the cortex, at which the peak has halved


def field_in_sphere(coil: Coil, centre: Floats, points: Floats) -> Floats:
    """E = ∇ψ - dA/dt at 1 A/µs, where ψ integrates dA/dt along the radius: E is tangential."""
    nodes, weights = np.polynomial.legendre.leggauss(24)
    ends = (points - centre)[:, None, None] + _STEP * np.array([np.eye(3), -np.eye(3)])
    along = centre + ends[..., None, :] * (nodes[:, None] + 1) / 2
    a = coil.potential(along.reshape(-1, 3)).reshape(along.shape)
    psi = np.einsum("psdnx,psdx,n->psd", a, ends, weights / 2)
    return A_PER_US * ((psi[:, 0] - psi[:, 1]) / (2 * _STEP) - coil.potential(points))


def _sphere_centre(coil: Coil) -> Floats:
    """The sphere lies on the coil's axis: at its origin, or as near as the windings allow."""
    x, y, z = coil.positions.T
    reach = (RADIUS + _GAP) ** 2 - x**2 - y**2
    height = np.max(z + np.sqrt(reach.clip(0)), where=reach > 0, initial=RADIUS)
    return np.array([0, 0, height])


def _even_directions(count: int) -> Floats:
    up = 1 - 2 * (np.arange(count) + 0.5) / count
    turns = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    across = np.sqrt(1 - up**2)
    return np.column_stack([across * np.cos(turns), across * np.sin(turns), up])


def rough_peak(coil: Coil) -> float:
    """Estimate the peak of `sphere_field` to a factor of two, from the elements' dA/dt."""
    directions = _even_directions(200)
    points = _sphere_centre(coil) + (RADIUS - DEPTH) * directions
    potential = coil.summed_potential(points.astype(np.float32))
    tangential = np.linalg.norm(np.cross(potential, directions), axis=1)
    return float(_SCREENING * A_PER_US * tangential.max())


def sphere_field(coil: Coil) -> SphereField:
    """Find the peak of the field on the sphere's cortex, and how fast it falls with depth."""
    centre = _sphere_centre(coil)
    directions = _even_directions(4000)

    def magnitudes(offsets: Floats) -> Floats:
        return np.linalg.norm(field_in_sphere(coil, centre, centre + offsets), axis=1)

    best = directions[magnitudes((RADIUS - DEPTH) * directions).argmax()]
    around = unit(best + 0.05 * directions[::10])
    best = around[magnitudes((RADIUS - DEPTH) * around).argmax()]
    depths = np.arange(0, RADIUS - DEPTH, MM)
    profile = magnitudes(np.outer(RADIUS - DEPTH - depths, best))
    half = np.interp(-profile[0] / 2, -np.minimum.accumulate(profile), depths)
    return SphereField(float(profile[0]), float(half))
