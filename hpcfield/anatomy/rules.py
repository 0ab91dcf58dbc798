"""Rules by which clinics place a coil with a tape measure."""

from dataclasses import dataclass

import numpy as np

from hpcfield.anatomy.coordinates import ScalpSystem, between, lengths_along
from hpcfield.anatomy.electrodes import arc, ten_ten
from hpcfield.arrays import MM, Floats, unit

# F3 is where the line from Fz to F7 meets that from Fp1 to C3, on a flat map of the 10-20 system.
_RING_SHARE = 0.4  # of an arc over the vertex, from Cz to the ring through Fpz and Oz
_F7_DEG = 324
_FP1_DEG = 298
_SHORTENING = 0.91  # of the distance from Cz, as the head is not flat
_RING = ("fpz", "t7", "oz", "t8")
_STEP = 2 * MM


@dataclass(frozen=True)
class TapeMeasures:
    """The three lengths along the scalp that Beam's rule needs, all in one unit."""

    tragus_to_tragus: float
    nasion_to_inion: float
    circumference: float

    @classmethod
    def of(cls, system: ScalpSystem) -> "TapeMeasures":
        """Measure a scalp, in m."""
        shares = np.linspace(0, 1, 21)
        middle = np.full(len(shares), 0.5)
        across = system.sites(np.column_stack([middle, shares]))
        along = system.sites(np.column_stack([shares, middle]))
        return cls(*(float(lengths_along(curve)[-1]) for curve in (across, along, _ring(system))))

    def beam_distances(self) -> tuple[float, float]:
        """Return X, to the left along the circumference, and Y, from Cz (Beam et al. 2009)."""
        depth = _RING_SHARE * self.nasion_to_inion
        width = _RING_SHARE * self.tragus_to_tragus
        f7 = np.radians(_F7_DEG)
        fp1 = np.radians(_FP1_DEG)
        first_slope = (depth / 2 + width * np.sin(f7)) / width
        second_slope = depth * np.sin(fp1) / (depth * np.cos(fp1) - width / 2)
        x = (depth - width * second_slope) / (2 * (first_slope - second_slope))
        y = first_slope * x - depth / 2
        share_of_ring = (90 + np.degrees(np.arctan(y / x))) / 360
        return float(self.circumference * share_of_ring), float(_SHORTENING * np.hypot(x, y))


def beam_f3(system: ScalpSystem) -> Floats:
    """Return the site, (3,), that Beam's rule gives for F3."""
    round_the_head, from_vertex = TapeMeasures.of(system).beam_distances()
    ring = _ring(system)
    lengths = lengths_along(ring)
    mark = between(round_the_head, lengths, ring)
    opposite = between(round_the_head + lengths[-1] / 2, lengths, ring)
    vertex = system.sites(np.array([[0.5, 0.5]]))[0]
    tape = arc(system, mark, vertex, opposite)[::-1]
    return system.scalp.project(between(from_vertex, lengths_along(tape), tape)[None])[0]


def forwards(system: ScalpSystem, start: Floats, distance: float) -> Floats:
    """Go forwards along the scalp from a site, (3,), in a plane parallel to the midline."""
    scalp = system.scalp
    right = system.axes[:, 0]
    path = [scalp.project(start[None])[0]]
    for _ in range(2 * int(distance / _STEP) + 2):
        ahead = unit(np.cross(scalp.normals(path[-1][None])[0], right))
        site = scalp.project((path[-1] + _STEP * ahead)[None])[0]
        path.append(site - right * (right @ (site - path[0])))
    curve = np.array(path)
    return scalp.project(between(distance, lengths_along(curve), curve)[None])[0]


def _ring(system: ScalpSystem) -> Floats:
    """Return the closed curve from Fpz leftwards through Oz."""
    electrodes = ten_ten(system)
    corners = [electrodes[name] for name in _RING * 2]
    return np.vstack([arc(system, *corners[first : first + 3]) for first in range(len(_RING))])
