"""How the tissues of a head lie round its centre, in whatever way the head is turned."""

from dataclasses import dataclass

import numpy as np

from hpcfield.anatomy.head import Head, Mesh
from hpcfield.anatomy.tetrahedra import centroids_of, signed_volumes
from hpcfield.anatomy.volumes import Volume
from hpcfield.arrays import Floats, Ints
from hpcfield.coils.poses import applied

_MOST_SAMPLES = 200_000
_BANDS = 10  # of equal area, from pole to pole
_SECTORS = 20  # of each band
_LEAST_COVERAGE = 0.6  # of the directions, in which a layer occurs; a head is open at the neck
_FEWEST_SHARED = 0.25  # of the directions, for two tissues to be compared


@dataclass(frozen=True, eq=False)
class Layers:
    """Each tissue's volume, and how far out it reaches in each of many directions."""

    volumes: dict[int, float]  # m³, by tag
    reaches: dict[int, Floats]  # m from the centre, by tag; NaN where the tissue does not occur

    @classmethod
    def of_mesh(cls, mesh: Head | Mesh) -> "Layers":
        """Measure tetrahedra, of which a large mesh gives a sample."""
        count = len(mesh.tets)
        rows = np.arange(min(count, _MOST_SAMPLES))
        if count > _MOST_SAMPLES:
            rows = np.sort(np.random.default_rng(0).integers(count, size=_MOST_SAMPLES))
        tets = mesh.tets.take(rows, axis=0)
        centroids = centroids_of(mesh.nodes, tets)
        volumes = np.abs(signed_volumes(mesh.nodes, tets)) * count / len(rows)
        return cls._of_samples(centroids, mesh.tags[rows], volumes)

    @classmethod
    def of_labels(cls, labels: Volume) -> "Layers":
        """Measure voxels, of which a large volume gives a sample."""
        filled = np.flatnonzero(labels.values)
        count = len(filled)
        if count > _MOST_SAMPLES:
            filled = filled[np.random.default_rng(0).integers(count, size=_MOST_SAMPLES)]
        voxels = np.unravel_index(filled, labels.values.shape)
        points = applied(labels.affine, np.column_stack(voxels).astype(np.float64))
        share = abs(np.linalg.det(labels.affine[:3, :3])) * count / len(filled)
        return cls._of_samples(points, labels.values[voxels], np.full(len(filled), share))

    @classmethod
    def _of_samples(cls, points: Floats, tags: Ints, volumes: Floats) -> "Layers":
        arms = points - _centre(points, tags, volumes)
        radii = np.linalg.norm(arms, axis=1)
        directions = _direction_numbers(arms, radii)
        totals = {}
        reaches = {}
        for tag in np.unique(tags).tolist():
            own = tags == tag
            reach = np.zeros(_BANDS * _SECTORS)
            np.maximum.at(reach, directions[own], radii[own])
            totals[tag] = float(volumes[own].sum())
            reaches[tag] = np.where(reach > 0, reach, np.nan)
        return cls(totals, reaches)

    def from_inside(self) -> list[int]:
        """List the tissues that surround the centre, from the innermost to the outermost."""
        tags = [tag for tag in self.reaches if self.coverage(tag) > _LEAST_COVERAGE]
        return sorted(tags, key=lambda tag: sum(self.share_outside(tag, other) for other in tags))

    def coverage(self, tag: int) -> float:
        """Return the share of the directions in which a tissue occurs."""
        return float(np.isfinite(self.reaches[tag]).mean())

    def share_outside(self, tag: int, other: int) -> float:
        """Return in which share of their common directions one tissue reaches beyond another."""
        if tag not in self.reaches or other not in self.reaches:
            return 0.0
        differences = self.reaches[tag] - self.reaches[other]
        shared = np.isfinite(differences)
        return float(np.mean(differences[shared] > 0)) if shared.mean() > _FEWEST_SHARED else 0.0


def _centre(points: Floats, tags: Ints, volumes: Floats) -> Floats:
    """Return the median of the tissues' centres, on which a neck or shoulders have little pull."""
    totals = np.bincount(tags, volumes)
    sizeable = totals > 0.02 * totals.max()
    moments = np.column_stack([np.bincount(tags, volumes * axis) for axis in points.T])
    return np.asarray(np.median(moments[sizeable] / totals[sizeable, None], axis=0))


def _direction_numbers(arms: Floats, radii: Floats) -> Ints:
    heights = arms[:, 2] / np.maximum(radii, 1e-12)
    turns = np.arctan2(arms[:, 1], arms[:, 0]) / (2 * np.pi) + 0.5
    bands = np.minimum((heights + 1) / 2 * _BANDS, _BANDS - 1).astype(np.int64)
    sectors = np.minimum(turns * _SECTORS, _SECTORS - 1).astype(np.int64)
    return np.asarray(bands * _SECTORS + sectors)
