"""Regions and targets, as users give them."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from hpcfield.conventions import SCORES, ObjectiveKind
from hpcfield.options.inputs import file_checksum
from hpcfield.options.settings import FilePath, Number, Settings, Triple, as_list, option

Space = Literal["subject", "mni", "fsaverage", "fs_lr"]
Operation = Literal["union", "intersection", "difference"]

REGION_RADIUS_MM = 5.0
ACROSS_SULCUS = "across-sulcus"
OPERATIONS: tuple[Operation, ...] = ("union", "intersection", "difference")
_METRES_BELOW = 0.2  # no centre of a region has all its coordinates below this many mm
_SPHERE_HELP = (
    "The sphere of a surface file's mesh, registered to fsaverage, with one file for each "
    "hemisphere. The space fs_lr needs it."
)


def _as_labels(given: Any) -> Any:
    """Take one label for a list of one, and a number in quotes for that number."""
    labels = []
    for label in given if isinstance(given, list | tuple) else [given]:
        text = str(label).strip().removesuffix(".0")
        if isinstance(label, bool) or not isinstance(label, int | float | str) or not text:
            raise ValueError(f"{label!r} is no label. Give its name or its number.")
        is_number = text.removeprefix("-").isdecimal() and len(text) < 19
        labels.append(int(text) if is_number else str(label).strip())
    return labels


def _as_direction(given: Any) -> Any:
    if isinstance(given, str) and given != ACROSS_SULCUS:
        raise ValueError(f"'{given}' is no direction. Give three numbers, or '{ACROSS_SULCUS}'.")
    return given


def _single(given: Any) -> Any:
    """Take a list of one file for that file."""
    return given[0] if isinstance(given, list | tuple) and len(given) == 1 else given


class Shape(Settings):
    """A sphere, or a volume or surface file."""

    always_keyed = frozenset({"centre_mm", "radius_mm", "mask", "labels"})
    centre_mm: Triple | None = option(
        None, "The centre in mm of a spherical region. Give either this or a mask."
    )
    radius_mm: Number = option(
        REGION_RADIUS_MM, "The radius in mm of the sphere round the centre.", gt=0, le=200
    )
    snap: Literal["cortex", "crown"] | None = option(
        None,
        "Where the centre is moved: cortex is the nearest point of the cortex, and crown is the "
        "nearest crown of a gyrus.",
    )
    mask: Annotated[FilePath | tuple[FilePath, FilePath] | None, BeforeValidator(_single)] = option(
        None,
        "A file that holds a mask, weights or an atlas. It is a volume, or an .annot, .label, "
        "per-vertex, GIFTI or CIFTI file. For two hemispheres, give one file for each.",
    )
    labels: Annotated[tuple[int | str, ...], BeforeValidator(_as_labels)] = option(
        (), "The labels that make the region if the mask is an atlas, by name or number."
    )
    space: Space | None = option(
        None, "The space of the coordinates and of the files: subject, mni, fsaverage or fs_lr."
    )
    sphere: Annotated[tuple[FilePath, ...], BeforeValidator(as_list)] = option((), _SPHERE_HELP)

    @model_validator(mode="after")
    def _has_one_shape(self) -> Self:
        self._check_shape()
        return self

    def _check_shape(self) -> None:
        if (self.centre_mm is None) == (self.mask is None):
            raise ValueError(
                "a region needs either a centre or a mask. Give one of the two: --target or "
                "--mask, or in a study file centre_mm or mask."
            )
        if self.centre_mm and 0 < max(map(abs, self.centre_mm)) < _METRES_BELOW:
            raise ValueError(f"the centre {self.centre_mm} seems to be in metres. Give it in mm.")
        if self.labels and self.mask is None:
            raise ValueError("labels choose from an atlas. Give that file as the mask.")
        if self.sphere and self.mask is None:
            raise ValueError(
                "`sphere` is the file of a surface's registered sphere. For a ball of tissue, give "
                "only centre_mm and radius_mm."
            )
        if self.snap and self.mask is not None:
            raise ValueError("snap moves the centre of a sphere, and a mask has none. Remove it.")

    @property
    def masks(self) -> tuple[Path, ...]:
        """The mask's files: none, one, or one for each hemisphere."""
        if self.mask is None:
            return ()
        return self.mask if isinstance(self.mask, tuple) else (self.mask,)

    def with_files(self, find: Callable[[Path], Path]) -> Self:
        """Return the same shape with each file's path replaced."""
        mask = _single(tuple(map(find, self.masks))) or None
        return self.model_copy(update={"mask": mask, "sphere": tuple(map(find, self.sphere))})

    def content(self) -> dict[str, Any]:
        """Return what counts in a key, with the files' checksums in place of their paths."""
        return self.with_files(_checksum_as_path).keyed_values()


def _checksum_as_path(path: Path) -> Path:
    """Return a file's checksum, after the hemisphere that its name tells if it is of a surface."""
    from hpcfield.formats.vertex_maps.reading import side_by_name

    return Path(f"{side_by_name(path)}{file_checksum(path)}")


class WholeFile(Shape):
    """A file whose values are all read, be they signed or the labels of an atlas."""


def _as_file_table(given: Any) -> Any:
    """Take a path, or one for each hemisphere, for a table that has only that."""
    return {"file": given} if isinstance(given, str | Path | list | tuple) else given


class MapFile(Settings):
    """An atlas or a map: a volume, a surface file, or one such file for each hemisphere."""

    file: Annotated[tuple[FilePath, ...], BeforeValidator(as_list)] = Field(
        min_length=1,
        max_length=2,
        description="The volume or the surface file. For two hemispheres, give one file for each.",
    )
    space: Space | None = option(
        None,
        "The space of the file: subject, mni, fsaverage or fs_lr. By default it is that of the "
        "target.",
    )
    sphere: Annotated[tuple[FilePath, ...], BeforeValidator(as_list)] = option((), _SPHERE_HELP)

    @property
    def shape(self) -> WholeFile:
        """The same as the shape of a region."""
        return WholeFile(mask=_single(self.file), space=self.space, sphere=self.sphere)

    def with_files(self, find: Callable[[Path], Path]) -> Self:
        """Return the same with each file's path replaced."""
        files = {"file": tuple(map(find, self.file)), "sphere": tuple(map(find, self.sphere))}
        return self.model_copy(update=files)

    def content(self) -> dict[str, Any]:
        """Return what counts in a key, with the files' checksums in place of their paths."""
        return self.with_files(_checksum_as_path).keyed_values()


class SignedMap(MapFile):
    """A map of connectivity or of activation, and which of its signs is wanted."""

    sign: Literal["positive", "negative"] = Field(
        description="The sign of the map's values that are wanted: positive or negative."
    )

    @property
    def factor(self) -> int:
        """What makes the wanted values positive."""
        return 1 if self.sign == "positive" else -1


class LargestCluster(SignedMap):
    """The largest cluster of a map's strongest values within a region."""

    percent: Number = option(
        10.0,
        "The per cent of the region's grey matter with the wanted sign that is kept, from the "
        "strongest value down. The cluster is sought within it.",
        gt=0,
        le=100,
    )
    radius_mm: Number = option(
        REGION_RADIUS_MM, "The radius in mm of the sphere round the cluster's centre.", gt=0, le=200
    )


class RegionTable(Shape):
    """A shape, the further shapes that it is combined with, and where it is measured."""

    on: Literal["volume", "surface"] = option(
        "volume",
        "Where the field is measured: volume is the grey matter, and surface is the mid-cortical "
        "surface.",
    )
    union: Annotated[tuple[Shape, ...], BeforeValidator(as_list)] = option(
        (), "Further spheres or masks that are added to the region."
    )
    intersection: Annotated[tuple[Shape, ...], BeforeValidator(as_list)] = option(
        (), "Further spheres or masks to which the region is limited, after the union."
    )
    difference: Annotated[tuple[Shape, ...], BeforeValidator(as_list)] = option(
        (),
        "Further spheres or masks that are removed from the region, after the union and the "
        "intersection.",
    )

    largest_cluster: LargestCluster | None = option(
        None,
        "A signed map, such as one of connectivity. The region is replaced by a sphere round the "
        "largest cluster of the map's strongest values within it.",
    )

    def parts(self) -> list[tuple[Operation, Shape]]:
        """List the further shapes in the order in which they apply."""
        return [(operation, part) for operation in OPERATIONS for part in getattr(self, operation)]

    def shapes(self, space: Space) -> list[tuple[Shape, Space]]:
        """List all shapes with their spaces: their own, or else the region's, or else `space`."""
        own = self.space or space
        others: list[Shape] = [part for _, part in self.parts()]
        if self.largest_cluster:
            others.append(self.largest_cluster.shape)
        return [(self, own), *((part, part.space or own) for part in others)]

    def with_files(self, find: Callable[[Path], Path]) -> Self:
        """Return the same region with each file's path replaced."""
        parts: dict[str, Any] = {
            operation: tuple(part.with_files(find) for part in getattr(self, operation))
            for operation in OPERATIONS
        }
        if self.largest_cluster:
            parts["largest_cluster"] = self.largest_cluster.with_files(find)
        return super().with_files(find).model_copy(update=parts)


class AvoidTable(RegionTable):
    """A region in which the field is unwanted."""

    always_keyed = frozenset({"weight"})
    weight: Number = option(
        1.0,
        "The weight of the penalty on the mean field magnitude in the regions to avoid.",
        gt=0,
        le=1000,
    )


class Aim(Settings):
    """What is maximised in a target."""

    objective: ObjectiveKind | None = option(
        None,
        "What is maximised in the target: magnitude (of the mean field), direction (its component "
        "along a direction), normal (the component into the cortex) or mean-magnitude; or a score "
        "of the hot spot, which is network, map or focality. The default is direction or map if "
        "one of those is given, and otherwise magnitude.",
    )
    direction: Annotated[
        Triple | Literal["across-sulcus"] | None, BeforeValidator(_as_direction)
    ] = option(
        None,
        "The direction in which the field is wanted. Give a vector, or across-sulcus for the "
        "direction across the nearest sulcus.",
    )
    avoid: tuple[AvoidTable, ...] = option(
        (),
        "Regions in which the field is unwanted. Their mean field magnitude is subtracted from "
        "the objective, which needs a basis.",
    )
    map: Annotated[SignedMap | None, BeforeValidator(_as_file_table)] = option(
        None,
        "A signed map, such as one of connectivity, whose mean over the hot spot is maximised. "
        "For two hemispheres, give one file for each.",
    )
    networks: Annotated[MapFile | None, BeforeValidator(_as_file_table)] = option(
        None,
        "An atlas of networks. The result gives the hot spot's share in each of them. For the "
        "objective network, the default is the target's own atlas.",
    )

    @property
    def kind(self) -> ObjectiveKind:
        """The objective, with its default filled in."""
        if self.objective:
            return self.objective
        if self.direction:
            return "direction"
        return "map" if self.map else "magnitude"

    @property
    def needs_hot_spot(self) -> bool:
        """Whether the field all over the cortex matters."""
        return self.kind in SCORES or self.networks is not None

    @property
    def map_files(self) -> dict[str, MapFile]:
        """The map and the networks, as far as they are given."""
        given = {"map": self.map, "networks": self.networks}
        return {name: file for name, file in given.items() if file}

    def with_aim_files(self, find: Callable[[Path], Path]) -> Self:
        """Return the same aim with each file's path replaced."""
        files = {name: file.with_files(find) for name, file in self.map_files.items()}
        avoid = tuple(region.with_files(find) for region in self.avoid)
        return self.model_copy(update={"avoid": avoid, **files})

    @property
    def needs_basis(self) -> bool:
        """Whether the field at every point matters, which only a basis gives for all poses."""
        return self.kind == "mean-magnitude" or bool(self.avoid) or self.needs_hot_spot

    @model_validator(mode="after")
    def _direction_suits_objective(self) -> Self:
        if self.direction and not any(self.direction):
            raise ValueError("the direction is zero. Give a vector in the head's frame.")
        if (self.kind == "direction") != bool(self.direction):
            raise ValueError("the objective 'direction', and only that, takes a direction.")
        if (self.kind == "map") != bool(self.map):
            raise ValueError("the objective 'map', and only that, takes a map.")
        if self.avoid and self.kind in ("map", "focality"):
            raise ValueError(f"the objective '{self.kind}' takes no region to avoid. Remove it.")
        return self


class RegistrationChoice(Settings):
    """How MNI space reaches a head that has no warp of its own."""

    registration: Literal["affine", "deformable"] = option(
        "affine",
        "How the MNI template is fitted to a head that has no warp: affine is approximate, and "
        "deformable follows the gyri.",
    )
