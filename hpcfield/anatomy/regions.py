"""Regions of interest, as weights on samples of grey matter."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from hpcfield.anatomy.head import Head
from hpcfield.anatomy.tissues import GREY_MATTER
from hpcfield.arrays import MM, Floats, Ints, blocks
from hpcfield.errors import InputError


@dataclass(frozen=True, eq=False)
class Sphere:
    centre: Floats  # (3,), m
    radius: float

    def weights(self, points: Floats) -> Floats:
        return (np.linalg.norm(points - self.centre, axis=1) <= self.radius).astype(np.float64)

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
        inverse = np.linalg.inv(self.affine)
        voxels = np.rint(points @ inverse[:3, :3].T + inverse[:3, 3]).astype(np.int64)
        inside = ((voxels >= 0) & (voxels < self.values.shape)).all(axis=1)
        weights = np.zeros(len(points))
        weights[inside] = self.values[tuple(voxels[inside].T)]
        return weights

    def miss(self, points: Floats) -> str:
        voxels = np.argwhere(self.values > 0)
        centres = voxels[:: 1 + len(voxels) // 2000] @ self.affine[:3, :3].T + self.affine[:3, 3]
        distance = KDTree(points).query(centres)[0].min()
        return (
            f"the mask holds no grey matter; the nearest is {distance / MM:.1f} mm from it. "
            "Widen the mask"
        )


Region = Sphere | Mask


def grey_matter(head: Head) -> tuple[Floats, Floats]:
    """The centroids and volumes of the grey-matter tetrahedra."""
    grey = np.flatnonzero(head.tags == GREY_MATTER)
    if not len(grey):
        raise InputError(
            f"no element has tag {GREY_MATTER} (grey matter), in which targets lie. Give the "
            "target's tissue that tag."
        )
    parts = [head.nodes[head.tets[grey[rows]]].mean(axis=1) for rows in blocks(len(grey), 65536)]
    return np.concatenate(parts), head.volumes(grey)


def select(region: Region, points: Floats, volumes: Floats) -> tuple[Ints, Floats]:
    """The rows of the samples in a region, and their weights, which sum to one."""
    weights = region.weights(points) * volumes
    rows = np.flatnonzero(weights > 0)
    if not len(rows):
        raise InputError(
            f"{region.miss(points[volumes > 0])}, and check that it is in this head's frame."
        )
    return rows, weights[rows] / weights.sum()
