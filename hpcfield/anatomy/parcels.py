"""Atlases and signed maps on samples of grey matter."""

import re
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import label
from scipy.sparse import coo_array
from scipy.spatial import KDTree

from hpcfield.arrays import MM, Floats, Ints
from hpcfield.errors import InputError

NO_PARCEL = -1

_SCHAEFER = re.compile(r"\d+Networks_[LR]H_([A-Za-z]+)_.*")
_SIDE = re.compile(r"^[lr]h\.")
_LEAST_VOXEL = 2 * MM
_SPACINGS_PER_VOXEL = 1.5  # so that samples that lie side by side fall in voxels that touch


@dataclass(frozen=True, eq=False)
class Parcels:
    """The parcel of each sample."""

    names: list[str]
    labels: Ints  # (n,): rows of the names, or NO_PARCEL

    def networks(self) -> "Parcels":
        """Join the two hemispheres, and the parcels whose names tell of the same network."""
        own = [network_of(name) for name in self.names]
        names = list(dict.fromkeys(own))
        rows = np.array([*map(names.index, own), NO_PARCEL])
        return Parcels(names, rows[self.labels])

    def totals(self, weights: Floats) -> Floats:
        """Sum the samples' weights in each parcel."""
        return np.bincount(self.labels - NO_PARCEL, weights, len(self.names) + 1)[1:].astype(float)

    def only(self, kept: Ints) -> "Parcels":
        """Keep some of the parcels."""
        rows = np.full(len(self.names) + 1, NO_PARCEL)
        rows[kept] = np.arange(len(kept))
        return Parcels([self.names[row] for row in kept], rows[self.labels])


@dataclass(frozen=True, eq=False)
class ParcelShares:
    """The weights of some points in each parcel's mean. A point may count in several parcels."""

    names: list[str]
    parcels: Ints  # (n,): rows of the names
    points: Ints  # (n,): rows of the points
    shares: Floats  # (n,), which sum to one in each parcel

    @classmethod
    def of(cls, samples: Parcels, points: Ints, weights: Floats) -> "ParcelShares":
        """Sum the samples' weights by the points that stand for them. Leave out empty parcels."""
        totals = samples.totals(weights)
        kept = samples.only(np.flatnonzero(totals))
        counted = (kept.labels != NO_PARCEL) & (weights > 0)
        table = coo_array((weights[counted], (kept.labels[counted], points[counted])))
        table = table.tocsr().tocoo()
        shares = table.data / totals[totals > 0][table.row]
        return cls(kept.names, table.row, table.col, shares.astype(np.float32))


def network_of(parcel: str) -> str:
    """Return the network in the name of one of Schaefer's parcels, or else the plain name."""
    name = _SIDE.sub("", parcel)
    match = _SCHAEFER.fullmatch(name)
    return match[1] if match else name


def largest_cluster(points: Floats, weights: Floats, values: Floats, share: float) -> Floats:
    """Return the centre of the largest cluster among the highest of some samples' positive values.

    `share` of the weight of the positive samples is kept. Clusters are voxels that touch in any
    of 26 directions, as with Cash et al. (2021).
    """
    positive = values > 0
    if not positive.any():
        raise InputError(
            "the map has no value of the wanted sign in this region. Check the sign and the "
            "map's space."
        )
    least = np.quantile(
        values[positive], 1 - share, weights=weights[positive], method="inverted_cdf"
    )
    kept = values >= least
    voxel = _LEAST_VOXEL
    if len(points) > 1:
        spacing = np.median(KDTree(points).query(points[kept], [2])[0])
        voxel = max(voxel, _SPACINGS_PER_VOXEL * spacing)
    voxels = np.rint(points[kept] / voxel).astype(int)
    voxels -= voxels.min(axis=0)
    filled = np.zeros(voxels.max(axis=0) + 1, np.bool_)
    filled[tuple(voxels.T)] = True
    clusters = label(filled, np.ones((3, 3, 3)))[0][tuple(voxels.T)]
    largest = clusters == np.bincount(clusters, weights[kept]).argmax()
    return np.average(points[kept][largest], axis=0, weights=weights[kept][largest])
