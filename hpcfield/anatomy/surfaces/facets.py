"""The triangles across which conductivity jumps, and their refinement."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcfield.anatomy import tetrahedra
from hpcfield.anatomy.head import Head
from hpcfield.anatomy.triangles import area_vectors
from hpcfield.arrays import Bools, Floats, Ints
from hpcfield.errors import InputError
from hpcfield.kernels.ordering import spatial_order

MOST_TISSUES = 32
_ISOTROPY = 1e-6  # of a tensor's mean eigenvalue
_QUARTERS = np.array([[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]])  # of corners, then midpoints


@dataclass(frozen=True, eq=False)
class Facets:
    """Loose triangles. Any number may meet at an edge, and a corner may lie on another's edge."""

    corners: Floats  # (n, 3, 3), m, counter-clockwise as seen from outside
    inside: Floats  # (n,), S/m behind the normal
    outside: Floats  # (n,), S/m; 0 is air

    def __len__(self) -> int:
        return len(self.corners)

    @cached_property
    def centres(self) -> Floats:
        """The centroids, (n, 3)."""
        return (self.corners[:, 0] + self.corners[:, 1] + self.corners[:, 2]) / 3

    @cached_property
    def areas(self) -> Floats:
        """The areas, (n,), in m²."""
        return np.linalg.norm(area_vectors(self.corners), axis=1)

    @cached_property
    def normals(self) -> Floats:
        """The unit normals, (n, 3), from the inside to the outside."""
        return area_vectors(self.corners) / self.areas[:, None]

    @cached_property
    def radii(self) -> Floats:
        """From each centre to its farthest corner."""
        spokes = self.corners - self.centres[:, None]
        return np.sqrt(np.einsum("ncx,ncx->cn", spokes, spokes).max(axis=0))

    @property
    def contrasts(self) -> Floats:
        """The difference of the two conductivities over their sum, (n,)."""
        return (self.inside - self.outside) / (self.inside + self.outside)

    @cached_property
    def tissues(self) -> Ints:
        """The rank of the conductivity inside and outside, (n, 2). Air is 0.

        Where there are over MOST_TISSUES values, close ones share a rank.
        """
        sides = np.column_stack([self.inside, self.outside])
        values = np.unique(sides)
        return np.searchsorted(values, sides) * min(len(values), MOST_TISSUES) // len(values)

    def take(self, rows: Ints) -> "Facets":
        """Return the facets in these rows."""
        return Facets(self.corners.take(rows, axis=0), self.inside[rows], self.outside[rows])

    def in_spatial_order(self) -> "Facets":
        """Return the facets in an order that keeps neighbours close in memory."""
        return self.take(spatial_order(self.centres))

    def split(self, chosen: Bools) -> "Facets":
        """Each chosen facet in four, which leaves the geometry as it is."""
        old = self.corners[chosen]
        points = np.concatenate([old, (old + np.roll(old, -1, axis=1)) / 2], axis=1)
        rows = np.concatenate([np.flatnonzero(~chosen), np.flatnonzero(chosen).repeat(4)])
        corners = np.concatenate([self.corners[~chosen], points[:, _QUARTERS].reshape(-1, 3, 3)])
        return Facets(corners, self.inside[rows], self.outside[rows])


def facets_of(head: Head) -> Facets:
    """Every face between two conductivities or towards air, with the higher one inside."""
    own = _isotropic(head)
    across = tetrahedra.neighbours(head.tets, len(head.nodes))
    other = np.where(across == tetrahedra.OUTSIDE, 0.0, own[across])
    owner, side = np.nonzero(own[:, None] > other)
    corners = head.nodes[head.tets[owner[:, None], tetrahedra.FACES[side]]]
    return Facets(corners, own[owner], other[owner, side])


def _isotropic(head: Head) -> Floats:
    if head.conductivity.ndim == 1:
        return head.conductivity
    mean = np.trace(head.conductivity, axis1=1, axis2=2) / 3
    deviation = np.abs(head.conductivity - mean[:, None, None] * np.eye(3)).max(axis=(1, 2))
    tags = np.unique(head.tags[deviation > _ISOTROPY * mean])
    if len(tags):
        raise InputError(
            f"the conductivity of tissue {', '.join(map(str, tags))} is anisotropic. Charge then "
            "gathers throughout the tissue, and the boundary element method has charge on "
            "surfaces only. Take the solver 'fem', or give one number for each tissue."
        )
    return mean
