"""Targets and regions to avoid, as users give them."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, model_validator

from hpcfield.conventions import ObjectiveKind
from hpcfield.options.inputs import existing_file, file_checksum
from hpcfield.options.settings import Count, FilePath, Number, Settings, Triple, option

REGION_RADIUS_MM = 5.0
_METRES_BELOW = 0.2  # no centre of a region has all its coordinates below this many mm


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, int) else value


class RegionTable(Settings):
    """A sphere, or a NIfTI file of weights or, with `labels`, an atlas."""

    always_keyed = frozenset({"centre_mm", "radius_mm", "mask", "labels"})
    centre_mm: Triple | None = option(None, "The centre of a sphere, in mm.")
    radius_mm: Number = option(REGION_RADIUS_MM, "The radius of that sphere.", gt=0, le=200)
    mask: FilePath | None = option(None, "In place of a sphere, a NIfTI mask, weights or atlas.")
    labels: Annotated[tuple[Count, ...], BeforeValidator(_as_list)] = option(
        (), "A label of that atlas."
    )

    @model_validator(mode="after")
    def _has_one_shape(self) -> Self:
        if (self.centre_mm is None) == (self.mask is None):
            raise ValueError(
                "a region needs either a centre or a mask. Give one of the two: --target or "
                "--mask, or in a study file centre_mm or mask."
            )
        if self.centre_mm and 0 < max(map(abs, self.centre_mm)) < _METRES_BELOW:
            raise ValueError(f"the centre {self.centre_mm} seems to be in metres. Give it in mm.")
        if self.labels and self.mask is None:
            raise ValueError("labels choose from an atlas. Give that file as the mask.")
        return self

    def anchored(self, base: Path) -> Self:
        """Return the same region with the path of its mask made absolute."""
        if self.mask is None:
            return self
        return self.model_copy(update={"mask": existing_file(self.mask, base)})

    def content(self) -> dict[str, Any]:
        """Return what counts in a key, with the mask's checksum in place of its path."""
        checksum = file_checksum(self.mask) if self.mask else None
        return self.keyed_values() | {"mask": checksum}


class AvoidTable(RegionTable):
    """A region in which the field is unwanted."""

    always_keyed = frozenset({"weight"})
    weight: Number = option(
        1.0,
        "The weight of the penalty on the mean field magnitude in the regions to avoid.",
        gt=0,
        le=1000,
    )


class RegionSpace(Settings):
    """The space in which a target's regions and direction are given."""

    space: Literal["subject", "mni"] = option("subject", "The regions' space: subject or mni.")


class Aim(Settings):
    """What is maximised in a target."""

    objective: ObjectiveKind | None = option(
        None,
        "What is maximised: magnitude, direction, normal or mean-magnitude. By default it is "
        "direction if one is given, and otherwise magnitude.",
    )
    direction: Triple | None = option(None, "The wanted component of the field.")
    avoid: tuple[AvoidTable, ...] = option((), "A region to avoid: a sphere in mm, or a mask.")

    @property
    def kind(self) -> ObjectiveKind:
        """The objective, with its default filled in."""
        return self.objective or ("direction" if self.direction else "magnitude")

    @property
    def needs_basis(self) -> bool:
        """Whether the field at every point matters, which only a basis gives for all poses."""
        return self.kind == "mean-magnitude" or bool(self.avoid)

    @model_validator(mode="after")
    def _direction_suits_objective(self) -> Self:
        if self.direction and not any(self.direction):
            raise ValueError("the direction is zero. Give a vector in the head's frame.")
        if (self.kind == "direction") != bool(self.direction):
            raise ValueError("the objective 'direction', and only that, takes a direction.")
        return self
