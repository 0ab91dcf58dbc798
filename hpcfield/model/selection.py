"""The points of a basis that a sweep or an evaluator keeps: those of a list, and of a region."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from hpcfield.anatomy.scalp import Scalp
from hpcfield.arrays import MM, Floats, Ints
from hpcfield.errors import InputError, errors_at
from hpcfield.formats.points import read_points
from hpcfield.model.anatomy import Anatomy
from hpcfield.model.basis_points import basis_samples
from hpcfield.model.frames import Registration
from hpcfield.model.heads import HeadInput
from hpcfield.model.regions import RegionFrames, frames_for
from hpcfield.model.shape_files import mask_notes, named_numbers
from hpcfield.options.bases import PointRegion, PointSelection
from hpcfield.options.inputs import FileInput, json_checksum
from hpcfield.options.regions import RegionTable
from hpcfield.store import variables
from hpcfield.store.store import Store

_SAME_POINT = 0.01 * MM


class RegionInput(RegionFrames):
    """A region, with what it rests on."""

    table: PointRegion

    @classmethod
    def of(cls, table: RegionTable, registration: Callable[[], Registration]) -> Self:
        """Describe a region. The registration is asked for only if the region needs the head."""
        frames = frames_for([table], table.space or "subject", registration)
        plain = PointRegion(**table.values_of(RegionTable))
        return cls(table=plain.model_copy(update={"space": None}), **frames)

    def fingerprint(self) -> str:
        """Return a checksum of the region, and of its registration and cortex."""
        frames = [each.fingerprint() if each else None for each in (self.registration, self.cortex)]
        return json_checksum(
            [self.table.content(), self.default_space, frames, named_numbers([self.table])]
        )

    @property
    def notes(self) -> list[str]:
        """What a user should know about the registration and the masks."""
        return super().notes + mask_notes([self.table])


@dataclass(frozen=True, eq=False)
class KeptPoints:
    """Some of a basis's points."""

    rows: Ints
    weights: Floats | None = None  # in the region, unless that is a plain sphere; they sum to one
    moved: float | None = None  # how far the region's centre was snapped
    notes: list[str] = field(default_factory=list)


class Selection(PointSelection):
    """A list of a basis's points, and a region that limits it.

    A plain sphere in the head's frame stays in `centre_mm` and `radius_mm`, as stores are keyed.
    """

    always_keyed = frozenset({"points"})
    points: FileInput | None = None
    region: RegionInput | None = None

    @staticmethod
    def of(
        table: PointRegion, points: FileInput | None, registration: Callable[[], Registration]
    ) -> "Selection":
        """Describe a selection. The registration is asked for only if the region needs the head."""
        if table.is_plain:
            return Selection(points=points, centre_mm=table.centre_mm, radius_mm=table.radius_mm)
        return Selection(points=points, region=RegionInput.of(table, registration))

    def kept_in(
        self, basis: Store, scalp: Scalp, anatomy_of: Callable[[HeadInput], Anatomy]
    ) -> KeptPoints:
        """Find the points in a basis. The head is read only if the region needs it."""
        points = variables.read_points(basis)
        rows = self._listed_rows(basis, points)
        if self.region is None:
            return KeptPoints(self._in_plain_sphere(basis, points, rows))
        head = self.region.needed_head
        anatomy = anatomy_of(head) if head else None
        locator = self.region.locator(anatomy, scalp, basis_samples(basis))
        with errors_at(basis.path):
            samples = locator.samples(self.region.table, "the region")
        weights = np.bincount(samples.rows, samples.weights, len(points))
        rows = rows[weights[rows] > 0]
        if self.points and not len(rows):
            raise InputError(
                f"{self.points.path}: none of these points lies in the region. Give either the "
                "points or the region."
            )
        return KeptPoints(rows, weights[rows] / weights[rows].sum(), samples.moved, locator.notes)

    def _listed_rows(self, basis: Store, points: Floats) -> Ints:
        if self.points is None:
            return np.arange(len(points))
        distances, rows = KDTree(points).query(read_points(self.points.path))
        unmatched = np.flatnonzero(distances > _SAME_POINT)
        if len(unmatched):
            raise InputError(
                f"{self.points.path}, point {unmatched[0] + 1}: it is "
                f"{distances[unmatched[0]] / MM:.2f} mm from the nearest point of {basis.path}. A "
                "sweep can only select among those; compute the basis with these points."
            )
        return rows

    def _in_plain_sphere(self, basis: Store, points: Floats, rows: Ints) -> Ints:
        if self.centre_mm is None:
            return rows
        distances_mm = np.linalg.norm(points[rows] / MM - self.centre_mm, axis=1)
        if distances_mm.min() > self.radius_mm:
            raise InputError(
                f"{basis.path}: no point lies within {self.radius_mm:g} mm of "
                f"{self.centre_mm}; the nearest is {distances_mm.min():.1f} mm away. Move the "
                "centre or widen the radius."
            )
        return rows[distances_mm <= self.radius_mm]
