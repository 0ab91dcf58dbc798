"""The dipole basis, or magnetic stimulation profile (Daneshzand et al. 2021).

Sources whose primary fields agree have the same total field. So a coil is matched by fixed
dipoles over the scalp, whose total fields were solved for. Only the leading singular mixtures of
the dipoles are solved, since the rest hardly reach the brain.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from hpcfield.anatomy.scalp import Scalp
from hpcfield.arrays import A_PER_US, MM, Floats, blocks
from hpcfield.bases.validity import ValidRegion
from hpcfield.coils.coil import MU0_OVER_4PI, Coil, PlacedCoil
from hpcfield.kernels import dense
from hpcfield.kernels.ordering import farthest_points

_HEIGHT = 8 * MM  # of the dipoles over the scalp
_DEPTH = 13 * MM  # of the matching points under it: about the inner skull
_POINTS_PER_SITE = 3.5
_OVERHANG = 20 * MM  # below the valid region, where wings still reach, sites stay dense
_SPARSER = 2.0  # their spacing further down
_REGULARISATION = 0.05  # of the least singular value that is kept


@dataclass(frozen=True, eq=False)
class DipoleBasis:
    """The sites of the dipoles, and the points at which a coil is matched."""

    sites: Floats  # (s, 3), m, each with three orthogonal dipoles
    matching: Floats  # (p, 3), m

    @classmethod
    def of(cls, scalp: Scalp, region: ValidRegion, n_sites: int) -> "DipoleBasis":
        """Spread both round a scalp, more densely where coils may lie."""
        n_points = int(_POINTS_PER_SITE * n_sites)

        def layer(height: float, count: int) -> Floats:
            points = scalp.offset_samples(height, 8 * n_points)
            spacing = np.where(points[:, 2] < region.lowest - _OVERHANG, _SPARSER, 1.0)
            return points[np.sort(farthest_points(points, count, spacing))]

        return cls(layer(_HEIGHT, n_sites), layer(-_DEPTH, n_points))

    def _primary(self, rows: slice) -> Floats:
        """dA/dt at some matching points, (3 × point, 3 × site), of unit dipoles at 1 A/µs."""
        d = self.matching[rows, None] - self.sites
        d *= A_PER_US * MU0_OVER_4PI / np.linalg.norm(d, axis=2, keepdims=True) ** 3
        fields = np.cross(np.eye(3), d[:, :, None])
        return fields.transpose(0, 3, 1, 2).reshape(3 * len(d), -1)

    def mixtures(self, count: int) -> Floats:
        """The orthonormal sets of moments, (count, site, 3), with the largest primary fields."""
        size = 3 * len(self.sites)
        products = np.zeros((size, size))
        for rows in blocks(len(self.matching), 512):
            primary = self._primary(rows)
            products += dense.product(primary.T, primary)
        vectors = eigh(products, subset_by_index=(size - count, size - 1), overwrite_a=True)[1]
        return vectors.T[::-1].reshape(count, -1, 3)

    def source(self, moments: Floats) -> PlacedCoil:
        """Return the dipoles with these moments, (site, 3), as a coil."""
        return PlacedCoil(
            Coil("dipoles", "dipoles", self.sites, moments, tabulate=False), np.eye(4)
        )

    def matcher(self, mixtures: Floats) -> Floats:
        """The map, (point, 3, mixture), from dA/dt at the matching points to the weights of the
        mixtures that match it best, by Tikhonov-regularised least squares.
        """
        flat = mixtures.reshape(len(mixtures), -1).T
        fields = np.vstack([self._primary(rows) @ flat for rows in blocks(len(self.matching), 512)])
        squares = np.sum(fields**2, axis=0)
        weights = fields / (squares + _REGULARISATION**2 * squares.min())
        return weights.reshape(len(self.matching), 3, -1)
