"""Regions of interest, as weights on samples of grey matter.

The samples are centroids of elements with their volumes, or vertices with their areas.
"""

from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from hpcfield.anatomy import tetrahedra
from hpcfield.anatomy.cortex import Cortex
from hpcfield.anatomy.head import Head
from hpcfield.anatomy.locating import locate
from hpcfield.anatomy.tissues import GREY_MATTER
from hpcfield.arrays import MM, Floats, Ints
from hpcfield.coils.poses import applied
from hpcfield.errors import InputError
from hpcfield.kernels.ordering import taken
from hpcfield.kernels.threads import thread_count

Operation = Literal["union", "intersection", "difference"]

_PATCH_REACH = 5 * MM  # grey matter that is further from the mid-surface is not cortex


class Region(Protocol):
    """A part of a head, whose points may count by different amounts."""

    def weights(self, points: Floats) -> Floats:
        """Return how much each point, (n, 3), counts. It is zero outside the region."""

    def probes(self) -> Floats:
        """Return points of the region, which stand for it if it is smaller than the elements."""

    def miss(self, points: Floats) -> str:
        """Say why none of these samples of grey matter lies in the region, and the remedy."""


@dataclass(frozen=True, eq=False)
class Sphere:
    """The points within a radius of a centre."""

    centre: Floats  # (3,), m
    radius: float

    def weights(self, points: Floats) -> Floats:
        return (cdist(self.centre[None], points)[0] <= self.radius).astype(np.float64)

    def probes(self) -> Floats:
        return self.centre[None]

    def miss(self, points: Floats) -> str:
        if 0 < np.abs(self.centre).max() < 0.3 * MM:
            return "the centre seems to be in metres. Give it in millimetres"
        distance = np.linalg.norm(points - self.centre, axis=1).min()
        return (
            f"no grey matter lies within {self.radius / MM:g} mm of "
            f"{tuple(np.round(self.centre / MM, 1).tolist())}; the nearest is {distance / MM:.1f} "
            "mm from there. Move the centre or widen the radius"
        )


@dataclass(frozen=True, eq=False)
class Mask:
    """Weights by voxel, of which some are positive."""

    values: Floats  # (x, y, z)
    affine: Floats  # (4, 4), voxel indices to m

    def weights(self, points: Floats) -> Floats:
        voxels = np.rint(applied(np.linalg.inv(self.affine), points)).astype(np.int64)
        inside = ((voxels >= 0) & (voxels < self.values.shape)).all(axis=1)
        weights = np.zeros(len(points))
        weights[inside] = self.values[tuple(voxels[inside].T)]
        return weights

    def probes(self) -> Floats:
        return applied(self.affine, np.argwhere(self.values > 0).astype(np.float64))

    def miss(self, points: Floats) -> str:
        centres = self.probes()
        distance = KDTree(points).query(centres[:: 1 + len(centres) // 2000])[0].min()
        return (
            f"the mask holds no grey matter; the nearest is {distance / MM:.1f} mm from it. "
            "Widen the mask"
        )


@dataclass(frozen=True, eq=False)
class Patch:
    """Weights by vertex of the cortex. A point takes that of its nearest vertex.

    So a patch on one wall of a sulcus does not leak to the other, as a fixed distance would.
    """

    cortex: Cortex
    values: Floats  # (vertices,)

    def weights(self, points: Floats) -> Floats:
        weights = np.zeros(len(points))
        if len(chosen := self.probes()):
            above = (points > chosen.min(axis=0) - _PATCH_REACH).all(axis=1)
            near = above & (points < chosen.max(axis=0) + _PATCH_REACH).all(axis=1)
            _, nearest = self.cortex.tree.query(
                points[near], distance_upper_bound=_PATCH_REACH, workers=thread_count()
            )
            weights[near] = np.append(self.values, 0)[nearest]
        return weights

    def probes(self) -> Floats:
        return self.cortex.vertices[self.values != 0]

    def miss(self, points: Floats) -> str:
        return "the chosen vertices reach no grey matter of this head. Choose a larger patch"


@dataclass(frozen=True, eq=False)
class Combination:
    """Two regions as one.

    A union takes the larger weight and an intersection the product. A difference keeps the first
    region's weight where the second has none.
    """

    operation: Operation
    first: Region
    second: Region

    def weights(self, points: Floats) -> Floats:
        first = self.first.weights(points)
        second = self.second.weights(points)
        if self.operation == "union":
            return np.maximum(first, second)
        if self.operation == "intersection":
            return first * second
        return np.where(second > 0, 0.0, first)

    def probes(self) -> Floats:
        return np.vstack([self.first.probes(), self.second.probes()])

    def miss(self, points: Floats) -> str:
        if not self.first.weights(points).any():
            return self.first.miss(points)
        return f"the {self.operation} leaves no grey matter. Change one of its parts"


def grey_matter(head: Head) -> tuple[Floats, Floats]:
    """The centroids and volumes of the grey-matter tetrahedra."""
    grey = np.flatnonzero(head.tags == GREY_MATTER)
    if not len(grey):
        raise InputError(
            f"no element has tag {GREY_MATTER} (grey matter), in which targets lie. Give the "
            "target's tissue that tag."
        )
    tets = taken(head.tets, grey)
    return tetrahedra.centroids_of(head.nodes, tets), tetrahedra.signed_volumes(head.nodes, tets)


def select(region: Region, points: Floats, volumes: Floats) -> tuple[Ints, Floats]:
    """The rows of the samples in a region, and their weights, which sum to one."""
    return _normalised(region, region.weights(points) * volumes, points[volumes > 0])


def select_elements(
    region: Region, head: Head, centroids: Floats, volumes: Floats
) -> tuple[Ints, Floats]:
    """Select from the samples of `grey_matter`.

    A region so small that no centroid falls in it selects the elements that hold it.
    """
    weights = region.weights(centroids) * volumes
    if not weights.any():
        probes = region.probes()
        probes = probes[np.isfinite(probes).all(axis=1)]
        holders = locate(head.nodes, head.tets[head.tags == GREY_MATTER], probes)
        held = holders != tetrahedra.OUTSIDE
        np.add.at(weights, holders[held], region.weights(probes[held]))
    return _normalised(region, weights, centroids)


def _normalised(region: Region, weights: Floats, samples: Floats) -> tuple[Ints, Floats]:
    rows = np.flatnonzero(weights > 0)
    if not len(rows):
        raise InputError(f"{region.miss(samples)}, and check that it is in this head's frame.")
    return rows, weights[rows] / weights.sum()
