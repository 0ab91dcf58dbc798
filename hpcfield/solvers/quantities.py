"""What a numerical error is the error of: the field at points, or its means over regions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hpcfield.arrays import Floats

MEAN_MAGNITUDE, VECTOR_MEAN, COMPONENT = range(3)  # ⟨‖E‖⟩, ‖⟨E⟩‖ and ⟨E·direction⟩


class Quantities(Protocol):
    """Numbers that derive from the field at some points. Fields are (source, point, 3)."""

    @property
    def points(self) -> Floats:
        """The points, (n, 3) in m."""
        ...

    @property
    def groups(self) -> list[slice]:
        """The points of each region."""
        ...

    def change(self, fields: Floats, other: Floats) -> Floats:
        """Return by what share other fields change each quantity, (source, ...)."""
        ...

    def left(self, fields: Floats, coarser: Floats, share: float) -> Floats:
        """Estimate the errors of fields that keep this share of coarser ones' error at points."""
        ...

    def total(self, first: Floats, second: Floats) -> Floats:
        """Join errors of two origins."""
        ...


@dataclass(frozen=True, eq=False)
class PointFields:
    """The field itself. Its error is relative, in the 2-norm over the points, for each source."""

    points: Floats

    @property
    def groups(self) -> list[slice]:
        """All points, as one region."""
        return [slice(0, len(self.points))]

    def change(self, fields: Floats, other: Floats) -> Floats:
        """Return the relative difference, (source,)."""
        return _ratio(_norms(other - fields), _norms(fields))

    def left(self, fields: Floats, coarser: Floats, share: float) -> Floats:
        """Scale the change, to which the error that is left is orthogonal."""
        return np.sqrt(left_of_mean(share)) * self.change(fields, coarser)

    def total(self, first: Floats, second: Floats) -> Floats:
        """Add in quadrature."""
        return np.hypot(first, second)


@dataclass(frozen=True, eq=False)
class Averaging:
    """A region's points, (n, 3), with weights that sum to one, and perhaps a direction at each."""

    points: Floats
    weights: Floats
    directions: Floats | None = None

    def means(self, fields: Floats) -> Floats:
        """Return the three kinds of mean, (source, 3). The last is NaN without directions."""
        found = np.full((len(fields), 3), np.nan)
        found[:, MEAN_MAGNITUDE] = np.linalg.norm(fields, axis=2) @ self.weights
        found[:, VECTOR_MEAN] = np.linalg.norm(self.weights @ fields, axis=1)
        if self.directions is not None:
            found[:, COMPONENT] = np.einsum("spx,px->sp", fields, self.directions) @ self.weights
        return found


class RegionMeans:
    """The three kinds of mean in each of some regions, (source, region, 3)."""

    def __init__(self, regions: Sequence[Averaging]) -> None:
        self.regions = regions
        self.points = np.vstack([region.points for region in regions])
        ends = np.cumsum([len(region.points) for region in regions]).tolist()
        self.groups = [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]

    def values(self, fields: Floats) -> Floats:
        """Return the means of fields at the points."""
        pairs = zip(self.regions, self.groups, strict=True)
        return np.stack([region.means(fields[:, rows]) for region, rows in pairs], axis=1)

    def change(self, fields: Floats, other: Floats) -> Floats:
        """Return the relative difference of each mean."""
        return relative_difference(self.values(other), self.values(fields))

    def left(self, fields: Floats, coarser: Floats, share: float) -> Floats:
        """Scale the change, and add the square of that at points, lest the former vanish."""
        squares = np.empty((len(fields), len(self.regions), 1))
        for index, (region, rows) in enumerate(zip(self.regions, self.groups, strict=True)):
            size = np.sum(fields[:, rows] ** 2, axis=2) @ region.weights
            scatter = np.sum((fields[:, rows] - coarser[:, rows]) ** 2, axis=2) @ region.weights
            squares[:, index, 0] = _ratio(scatter, np.sqrt(size))
        at_points = _ratio(squares, np.abs(self.values(fields)))
        return left_of_mean(share) * (self.change(fields, coarser) + at_points)

    def total(self, first: Floats, second: Floats) -> Floats:
        """Add, as the two may have the same sign."""
        return first + second


def left_of_mean(share: float) -> float:
    """Return a mean's error over its last change, in a step that keeps this share at points.

    The error of a mean is the product of those of the field and of its adjoint (Becker and
    Rannacher 2001), so the step keeps the square of that share.
    """
    return share**2 / (1 - share**2)


def relative_difference(values: Floats, better: Floats) -> Floats:
    """Return by what share of some better values others differ from them."""
    return _ratio(np.abs(values - better), np.abs(better))


def _norms(values: Floats) -> Floats:
    """Return the 2-norm for each source. Points outside the head do not count."""
    return np.sqrt(np.nansum(values.reshape(len(values), -1).astype(np.float64) ** 2, axis=1))


def _ratio(error: Floats, size: Floats) -> Floats:
    """Divide, so that a coil without current has no error."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where((error == 0) & (size == 0), 0, error / size)
