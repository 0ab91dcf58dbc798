"""A target with its objective as an input, and the goal that it makes in one head."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from hpcfield.anatomy.head import Head
from hpcfield.anatomy.regions import Region, Sphere, grey_matter, select
from hpcfield.anatomy.registration import MniMap
from hpcfield.arrays import MM, Floats, Ints, unit
from hpcfield.errors import InputError, located
from hpcfield.formats.memory import image_file
from hpcfield.formats.nifti import read_mask
from hpcfield.model.anatomy import Anatomy
from hpcfield.model.frames import Registration
from hpcfield.options.inputs import Input, json_checksum
from hpcfield.options.regions import Aim, AvoidTable, RegionTable
from hpcfield.store import variables
from hpcfield.store.store import Store
from hpcfield.targeting.objective import Goal

_SURFACE_SAMPLES = 600_000  # about one per cubic millimetre of grey matter
_APPROXIMATE = (
    "Without a warp, MNI space comes from an affine fit of the template to the brain. That is "
    "approximate: a target may lie on a neighbouring gyrus."
)


class GoalInput(Input, Aim):
    """A target, what is maximised in it, and the regions to avoid."""

    target: RegionTable
    registration: Registration | None = None  # if the regions and the direction are in MNI space

    @classmethod
    def from_arguments(
        cls,
        target: Mapping[str, Any],
        avoid: Sequence[Mapping[str, Any]],
        as_file: Callable[[Any, str], Path] = image_file,
        **values: Any,
    ) -> Self:
        """Describe a goal from a function's arguments. `as_file` turns masks into files."""
        if not (isinstance(avoid, list | tuple) and all(isinstance(r, Mapping) for r in avoid)):
            raise InputError(
                "avoid: give a list of regions, as in [{'centre_mm': (0, 0, 60), 'radius_mm': 10}]."
            )

        def region(table: type[RegionTable], given: Mapping[str, Any]) -> RegionTable:
            keys = dict(given)
            if keys.get("mask") is not None:
                keys["mask"] = as_file(keys["mask"], "mask")
            return table.checked(**keys).anchored(Path())

        avoided = [region(AvoidTable, given) for given in avoid]
        return cls.checked(target=region(RegionTable, target), avoid=avoided, **values)

    def fingerprint(self) -> str:
        """Return a checksum of the objective, the regions and the registration."""
        regions = [region.content() for region in (self.target, *self.avoid)]
        registration = self.registration.fingerprint() if self.registration else None
        parts: list[Any] = [self.kind, self.direction, regions, registration]
        first_fields = {"objective", "direction", "avoid", "target", "registration"}
        later_options = self.keyed_values(exclude=first_fields)
        return json_checksum([*parts, later_options] if later_options else parts)

    @property
    def notes(self) -> list[str]:
        """What a user should know about this goal."""
        return [_APPROXIMATE] if self.registration and not self.registration.warp else []

    def in_head(self, anatomy: Anatomy) -> Goal:
        """Return the goal on the grey matter of a head."""
        head = anatomy.head
        mni = anatomy.mni() if self.registration else None
        with located(anatomy.source.source):
            if isinstance(head, Head):
                points, volumes = grey_matter(head)
            else:
                points = head.default_points(_SURFACE_SAMPLES)
                volumes = np.ones(len(points))
            rows, weights, penalties = self._weights(points, volumes, mni)
            directions = self._directions(len(rows), mni, lambda: anatomy.normals_at(points[rows]))
        return Goal(self.kind, points[rows], weights, directions, penalties)

    def in_basis(self, basis: Store, mni: MniMap | None) -> tuple[Goal, Ints]:
        """Return the goal on a basis's points, which all count the same, and their rows."""
        points = variables.read_points(basis)
        volumes = basis.read("inside").astype(np.float64)
        with located(basis.path):
            rows, weights, penalties = self._weights(points, volumes, mni)
            directions = self._directions(len(rows), mni, lambda: basis.read("normal")[rows])
        return Goal(self.kind, points[rows], weights, directions, penalties), rows

    def _weights(
        self, points: Floats, volumes: Floats, mni: MniMap | None
    ) -> tuple[Ints, Floats, Floats]:
        """Return the rows of the points that count, and their weights and penalties."""
        weights = np.zeros(len(points))
        penalties = np.zeros(len(points))
        rows, shares = _select(self.target, "the target", points, volumes, mni)
        weights[rows] = shares
        for region in self.avoid:
            rows, shares = _select(region, "a region to avoid", points, volumes, mni)
            penalties[rows] += region.weight * shares
        rows = np.flatnonzero(weights + penalties)
        return rows, weights[rows], penalties[rows]

    def _directions(self, count: int, mni: MniMap | None, normals: Callable[[], Floats]) -> Floats:
        """Return the component of the field that counts at each point, (count, 3)."""
        if self.kind == "normal":
            found = normals().astype(np.float64)
            if np.isnan(found).any():
                raise InputError(
                    "the cortical normal needs a tetrahedral head with grey matter. Give a "
                    "direction."
                )
            return found
        if not self.direction:
            return np.zeros((count, 3))
        to_head = mni.affine[:3, :3] if mni else np.eye(3)
        return np.tile(unit(to_head @ self.direction), (count, 1))


def _select(
    table: RegionTable, role: str, points: Floats, volumes: Floats, mni: MniMap | None
) -> tuple[Ints, Floats]:
    region: Region
    if table.mask:
        region = read_mask(table.mask, table.labels)
    else:
        region = Sphere(np.array(table.centre_mm) * MM, table.radius_mm * MM)
    with located(table.mask or role):
        return select(mni.carried(region) if mni else region, points, volumes)
