"""Targets and regions to avoid, as users give them, and the goal that they make in one head."""

from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from hpcfield.anatomy.cortex import cortical_normals
from hpcfield.anatomy.head import Head
from hpcfield.anatomy.regions import Region, Sphere, grey_matter, select
from hpcfield.anatomy.registration import MniMap
from hpcfield.arrays import MM, Floats, Ints, unit
from hpcfield.batch.frames import Registration
from hpcfield.batch.heads import AnyHead
from hpcfield.batch.inputs import FileInput, Input, existing_file, hashed
from hpcfield.batch.settings import Count, Number, Settings, Triple
from hpcfield.errors import InputError, located
from hpcfield.formats.nifti import read_mask
from hpcfield.store import variables
from hpcfield.store.store import Store
from hpcfield.targeting.objective import Goal, Kind

_SURFACE_SAMPLES = 600_000  # about one per cubic millimetre of grey matter
_APPROXIMATE = (
    "Without a warp, MNI space comes from an affine fit of the template to the brain. That is "
    "approximate: a target may lie on a neighbouring gyrus."
)


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, int) else value


def _path_text(value: Any) -> Any:
    return str(value) if isinstance(value, Path) else value


class RegionTable(Settings):
    """A sphere, or a NIfTI file of weights or, with `labels`, an atlas."""

    centre_mm: Triple | None = None
    radius_mm: Annotated[Number, Field(gt=0, le=200)] = 5.0
    mask: Annotated[str, BeforeValidator(_path_text)] | None = None
    labels: Annotated[tuple[Count, ...], BeforeValidator(_listed)] = ()

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        if (self.centre_mm is None) == (self.mask is None):
            raise ValueError(
                "a region needs either a centre or a mask. Give one of the two: --target or "
                "--mask, or in a study file centre_mm or mask."
            )
        if self.centre_mm and 0 < max(map(abs, self.centre_mm)) < 0.2:
            raise ValueError(f"the centre {self.centre_mm} seems to be in metres. Give it in mm.")
        if self.labels and self.mask is None:
            raise ValueError("labels choose from an atlas. Give that file as the mask.")
        return self

    def anchored(self, base: Path) -> Self:
        """The same with the mask's path made absolute."""
        return self.model_copy(update={"mask": self.mask and str(existing_file(self.mask, base))})

    def content(self) -> dict[str, Any]:
        mask = self.mask and FileInput(path=Path(self.mask)).fingerprint()
        return self.model_dump(mode="json") | {"mask": mask}

    def select(
        self, points: Floats, volumes: Floats, role: str, mni: MniMap | None
    ) -> tuple[Ints, Floats]:
        region: Region
        if self.mask:
            region = read_mask(Path(self.mask), self.labels)
        else:
            region = Sphere(np.array(self.centre_mm) * MM, self.radius_mm * MM)
        with located(self.mask or role):
            return select(mni.carried(region) if mni else region, points, volumes)


class AvoidTable(RegionTable):
    weight: Annotated[Number, Field(gt=0, le=1000)] = 1.0  # of its mean ‖E‖, against the objective


class Aim(Settings):
    objective: Kind | None = None  # by default the direction, if there is one, or the magnitude
    direction: Triple | None = None
    avoid: tuple[AvoidTable, ...] = ()

    @property
    def kind(self) -> Kind:
        return self.objective or ("direction" if self.direction else "magnitude")

    @property
    def needs_basis(self) -> bool:
        return self.kind == "mean-magnitude" or bool(self.avoid)

    @model_validator(mode="after")
    def _direction_suits(self) -> Self:
        if self.direction and not any(self.direction):
            raise ValueError("the direction is zero. Give a vector in the head's frame.")
        if (self.kind == "direction") != bool(self.direction):
            raise ValueError("the objective 'direction', and only that, takes a direction.")
        return self


class GoalInput(Input, Aim):
    target: RegionTable
    registration: Registration | None = None  # if the regions and the direction are in MNI space

    def fingerprint(self) -> str:
        regions = [region.content() for region in (self.target, *self.avoid)]
        return hashed(
            [
                self.kind,
                self.direction,
                regions,
                self.registration and self.registration.fingerprint(),
            ]
        )

    @property
    def notes(self) -> list[str]:
        return [_APPROXIMATE] if self.registration and not self.registration.warp else []

    def in_head(self, head: AnyHead) -> Goal:
        if isinstance(head, Head):
            points, volumes = grey_matter(head)
        else:
            points = head.default_points(_SURFACE_SAMPLES)
            volumes = np.ones(len(points))
        rows, weights, penalties = self._weights(points, volumes)
        normals = np.full((len(rows), 3), np.nan)
        if self.kind == "normal" and isinstance(head, Head):
            normals = cortical_normals(head, points[rows])
        return Goal(self.kind, points[rows], weights, self._directions(normals), penalties)

    def in_basis(self, basis: Store) -> tuple[Goal, Ints]:
        """The goal on a basis's points, each standing for the same volume, and their rows."""
        points = variables.read_points(basis)
        rows, weights, penalties = self._weights(points, basis.read("inside").astype(np.float64))
        directions = self._directions(basis.read("normal")[rows])
        return Goal(self.kind, points[rows], weights, directions, penalties), rows

    def _weights(self, points: Floats, volumes: Floats) -> tuple[Ints, Floats, Floats]:
        weights, penalties = np.zeros(len(points)), np.zeros(len(points))
        mni = self.registration.load() if self.registration else None
        rows, shares = self.target.select(points, volumes, "the target", mni)
        weights[rows] = shares
        for region in self.avoid:
            rows, shares = region.select(points, volumes, "a region to avoid", mni)
            penalties[rows] += region.weight * shares
        rows = np.flatnonzero(weights + penalties)
        return rows, weights[rows], penalties[rows]

    def _directions(self, normals: Floats) -> Floats:
        if self.kind != "normal":
            turn = self.registration.load().affine[:3, :3] if self.registration else np.eye(3)
            given = unit(turn @ self.direction) if self.direction else np.zeros(3)
            return np.tile(given, (len(normals), 1))
        if np.isnan(normals).any():
            raise InputError(
                "the cortical normal needs a tetrahedral head with grey matter. Give a direction."
            )
        return normals.astype(np.float64)
