"""The auxiliary dipole method: one set of field samples serves a coil at every angle.

By reciprocity a functional is Σ m·F over the coil's elements, where F is the magnetic field of
the functional's currents for dipoles, and their vector potential for wires. F is interpolated
from rings round the coil's axis: by polynomials in radius and height, and by a Fourier series in
angle. The rings follow the coil's profile, so they fit bent coils as well as flat ones.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from hpcfield.arrays import A_PER_US, MM, Floats
from hpcfield.coils.coil import MU0_OVER_4PI
from hpcfield.kernels import chebyshev
from hpcfield.kernels.direct import VectorSum
from hpcfield.kernels.fmm.vectors import vector_sums
from hpcfield.kernels.table import Cubes, FieldTable
from hpcfield.solvers.contract import Currents

Order = tuple[int, int, int]  # radii, heights, and harmonics in angle

_TABLE_REACH = 0.256  # m, which makes the tables' smallest cubes 4 mm
_TABLE_SLACK = 1e-4  # of the FMM, whose error is then about that of the table, 1e-5


class ReciprocalField:
    """F at 1 A/µs for each of k functionals. It is tabulated near the points `where`.

    With `curl`, F is the magnetic field of the currents, and otherwise their vector potential.
    """

    def __init__(self, currents: Currents, curl: bool, where: Floats) -> None:
        self._centre = (where.min(axis=0) + where.max(axis=0)) / 2
        sources = currents.positions - self._centre
        moments = A_PER_US * MU0_OVER_4PI * currents.moments
        cubes = Cubes(sources, _TABLE_REACH, where - self._centre)
        values = vector_sums(sources, moments, cubes.nodes, curl=curl, slack=_TABLE_SLACK)
        self._tables = [
            FieldTable(VectorSum(sources, moments[..., k], curl=curl), cubes, values[..., k])
            for k in range(moments.shape[2])
        ]

    def __call__(self, points: Floats) -> Floats:
        """Return F, (k, n, 3), at points, (n, 3)."""
        shifted = (points - self._centre).astype(np.float32)
        return np.array([table(shifted) for table in self._tables])


@dataclass(frozen=True, eq=False)
class AuxiliaryDipoles:
    """Dipoles on rings that stay in place, while their moments follow the turning coil."""

    positions: Floats  # (n, 3), in the coil frame at angle zero
    moments: Floats  # (n_angles, n, 3), for the coil at angles spread evenly round the circle

    @classmethod
    def of(cls, elements: Floats, strengths: Floats, order: Order) -> "AuxiliaryDipoles":
        """Replace a coil's elements of one kind, given as their positions and moments."""
        radius_count, height_count, highest_harmonic = order
        x, y, z = elements.T
        radius = np.hypot(x, y)
        azimuth = np.arctan2(y, x)
        degree = min(2, len(np.unique(radius.round(6))) - 1)
        profile = np.polynomial.Polynomial(np.polyfit(radius, z, degree)[::-1])
        radii, by_radius = _interpolation(radius, radius_count)
        heights, by_height = _interpolation(z - profile(radius), height_count)
        harmonics = np.arange(-highest_harmonic, highest_harmonic + 1)
        azimuths = _circle(len(harmonics))
        r, h, a = np.meshgrid(radii, heights, azimuths, indexing="ij")
        positions = np.stack([r * np.cos(a), r * np.sin(a), profile(r) + h], axis=-1)

        rings = (by_radius[:, :, None] * by_height[:, None]).reshape(len(z), -1)
        waves = np.exp(1j * np.outer(azimuth, harmonics))[:, :, None] * strengths[:, None]
        series = np.tensordot(rings, waves, (0, 0))
        # Turning the moments adds one harmonic. The frame's z points into the head, hence minus.
        turns = -_circle(len(harmonics) + 2)
        phases = np.exp(1j * harmonics * (turns[:, None, None] - azimuths[:, None]))
        moments = np.einsum("tam,rmx->trax", phases, series, optimize=True).real / len(harmonics)
        rotations = Rotation.from_rotvec(np.outer(turns, [0, 0, 1])).as_matrix()
        turned = moments.reshape(len(turns), -1, 3) @ rotations.transpose(0, 2, 1)
        return cls(positions.reshape(-1, 3), turned.astype(np.float32))

    def placed(self, frames: Floats) -> Floats:
        """Return the positions, (frame × n, 3), for poses at angle zero."""
        moved = self.positions @ frames[:, :3, :3].transpose(0, 2, 1) + frames[:, None, :3, 3]
        return moved.reshape(-1, 3)

    def weights_at(self, angles: Floats) -> Floats:
        """Return the Dirichlet kernel, (even angle, angle), which interpolates to some angles."""
        count = len(self.moments)
        harmonics = np.arange(-(count // 2), count // 2 + 1)
        to_series = np.exp(-1j * np.outer(_circle(count), harmonics)) / count
        waves = np.exp(1j * np.outer(harmonics, angles))
        return (to_series @ waves).real.astype(np.float32)

    def functionals(self, field: ReciprocalField, frames: Floats, weights: Floats) -> Floats:
        """Return the functionals, (frame, angle, k), of the coil turned from these poses.

        The angles are given by their `weights_at`.
        """
        samples = field(self.placed(frames)).reshape(-1, len(frames), len(self.positions), 3)
        local = (samples @ frames[:, :3, :3].astype(np.float32)).reshape(-1, self.moments[0].size)
        even = local @ self.moments.reshape(len(self.moments), -1).T
        return (even @ weights).reshape(-1, len(frames), weights.shape[1]).transpose(1, 2, 0)


def _circle(count: int) -> Floats:
    return 2 * np.pi * np.arange(count) / count


def _interpolation(values: Floats, count: int) -> tuple[Floats, Floats]:
    """Return Chebyshev nodes across the values' range, and the weights from them to each value."""
    middle = (values.min() + values.max()) / 2
    half = np.ptp(values) / 2
    if half < 1e-3 * MM:
        return np.array([middle]), np.ones((len(values), 1))
    nodes = middle + half * chebyshev.nodes(count)
    return nodes, chebyshev.lagrange(count, (values - middle) / half)
