"""The flags of a region, which are the same for every command that takes one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from hpcfield.cli.options import flag, numbers
from hpcfield.errors import InputError
from hpcfield.options.regions import ACROSS_SULCUS, RegionTable, RegistrationChoice

_CLUSTER_KEYS = ("sign", "percent", "radius_mm")
_REGION = RegionTable.defaults()

PANEL = "Region"
SHAPE = "Write a sphere as X,Y,Z,R in mm, a mask as FILE, and an atlas's parcel as FILE:LABEL."
REGISTRATION = RegistrationChoice.defaults().registration


def _shapes_flag(name: str) -> Any:
    return flag(RegionTable, name, panel=PANEL, metavar="SHAPE", remark=SHAPE, repeatable=True)


Space = Annotated[str, flag(RegionTable, "space", panel=PANEL)]
Snap = Annotated[str | None, flag(RegionTable, "snap", panel=PANEL)]
Warp = Annotated[
    Path | None,
    Option(
        help="SimNIBS's file MNI2Conform_nonl, which carries MNI space to the head. By "
        "default it is that of the head's SimNIBS folder.",
        rich_help_panel=PANEL,
    ),
]
Registration = Annotated[str, flag(RegistrationChoice, "registration", panel=PANEL)]
Sphere = Annotated[
    list[Path] | None, flag(RegionTable, "sphere", panel=PANEL, metavar="FILE", repeatable=True)
]


@dataclass(frozen=True)
class RegionFlags:
    """The flags of one region, in the order of the help. `with_region_flags` adds them."""

    target: Annotated[str | None, flag(RegionTable, "centre_mm", panel=PANEL, metavar="X,Y,Z")] = (
        None
    )
    roi_radius_mm: Annotated[float, flag(RegionTable, "radius_mm", panel=PANEL)] = _REGION.radius_mm
    space: Space = "subject"
    snap: Snap = None
    warp: Warp = None
    registration: Registration = REGISTRATION
    mask: Annotated[
        list[Path] | None, flag(RegionTable, "mask", panel=PANEL, metavar="FILE", repeatable=True)
    ] = None
    label: Annotated[
        list[str] | None, flag(RegionTable, "labels", panel=PANEL, metavar="LABEL", repeatable=True)
    ] = None
    sphere: Sphere = None
    on: Annotated[str, flag(RegionTable, "on", panel=PANEL)] = _REGION.on
    union: Annotated[list[str] | None, _shapes_flag("union")] = None
    intersection: Annotated[list[str] | None, _shapes_flag("intersection")] = None
    difference: Annotated[list[str] | None, _shapes_flag("difference")] = None
    largest_cluster: Annotated[
        list[str] | None,
        flag(
            RegionTable,
            "largest_cluster",
            panel=PANEL,
            metavar="FILE:SIGN",
            remark="SIGN is positive or negative. FILE:SIGN,PERCENT,R also sets the per cent of "
            "the values that are kept, and the radius in mm.",
        ),
    ] = None

    def shapes(self, texts: list[str] | None, name: str) -> list[dict[str, Any]]:
        """Parse the arguments of a flag: each is X,Y,Z,R, a mask, or an atlas's FILE:LABEL.

        A file on fs_LR cannot be read without spheres, so it gets those of --sphere.
        """
        shapes = [_shape(text, name) for text in texts or ()]
        for shape in shapes:
            if self.space == "fs_lr" and "mask" in shape:
                shape["sphere"] = self.sphere or ()
        return shapes

    def as_table(self) -> dict[str, Any]:
        """Parse the flags into the keys of a region in a study file."""
        return {
            "centre_mm": numbers(self.target, "--target"),
            "radius_mm": self.roi_radius_mm,
            "space": self.space,
            "snap": self.snap,
            "mask": self.mask or None,
            "labels": self.label or (),
            "sphere": self.sphere or (),
            "on": self.on,
            "union": self.shapes(self.union, "--union"),
            "intersection": self.shapes(self.intersection, "--intersection"),
            "difference": self.shapes(self.difference, "--difference"),
            "largest_cluster": _cluster_keys(self.largest_cluster, self.space, self.sphere),
        }

    def as_arguments(self) -> dict[str, Any]:
        """Parse the flags into the arguments of a public function, such as `optimize`."""
        arguments = self.as_table()
        arguments["target_mm"] = arguments.pop("centre_mm")
        arguments["roi_radius_mm"] = arguments.pop("radius_mm")
        return arguments | {"warp": self.warp, "registration": self.registration}


def with_region_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the flags of a region, in the place of its parameter `region_flags`.

    Typer reads a command's flags from its signature, and cannot share a group of them.
    """
    flags = signature(RegionFlags).parameters
    parameters: list[Parameter] = []
    for own in signature(command).parameters.values():
        if own.name == "region_flags":
            parameters += [each.replace(kind=own.kind) for each in flags.values()]
        else:
            parameters.append(own)

    @wraps(command)
    def gather_flags(**given: Any) -> None:
        region_flags = RegionFlags(**{name: given.pop(name) for name in flags})
        command(region_flags=region_flags, **given)

    gather_flags.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    gather_flags.__annotations__ = {each.name: each.annotation for each in parameters}
    return gather_flags


def _shape(text: str, name: str) -> dict[str, Any]:
    if _is_file(text):
        return {"mask": text}
    for place, character in enumerate(text):
        if character == ":" and _is_file(text[:place]):
            return {"mask": text[:place], "labels": text[place + 1 :].split(",")}
    if "," not in text or text.lower().endswith((".nii", ".nii.gz")):
        return {"mask": text}
    *centre, radius = numbers(text, name, "-50,0,30,10") or []
    return {"centre_mm": centre, "radius_mm": radius}


def direction(text: str | None) -> list[float] | str | None:
    """Parse the argument of --direction."""
    return text if text == ACROSS_SULCUS else numbers(text, "--direction", "0,1,0")


def map_keys(
    files: Sequence[Path | str] | None,
    name: str,
    space: str,
    sphere: list[Path] | None,
    sign: str | None = None,
) -> dict[str, Any] | None:
    """Return the keys of a map or an atlas from its flags, or None if there is no file."""
    if not files:
        if sign:
            raise InputError(f"the sign belongs to a map. Give its file as {name}.")
        return None
    spheres = sphere if sphere and space in ("fsaverage", "fs_lr") else []
    return {"file": files, "space": space, "sphere": spheres} | ({"sign": sign} if sign else {})


def _cluster_keys(
    texts: list[str] | None, space: str, sphere: list[Path] | None
) -> dict[str, Any] | None:
    """Parse the arguments of --largest-cluster: FILE:SIGN, and perhaps a per cent and a radius."""
    if not texts:
        return None
    files, _, endings = zip(*(text.rpartition(":") for text in texts), strict=True)
    values = endings[0].split(",")
    if not all(files) or len(set(endings)) > 1 or len(values) > len(_CLUSTER_KEYS):
        raise InputError(
            f"--largest-cluster {texts[-1]}: write it as in map.nii.gz:negative, or with the per "
            "cent and the radius as in map.nii.gz:negative,10,5. Two files need the same ending."
        )
    keys = map_keys(files, "--largest-cluster", space, sphere) or {}
    return keys | dict(zip(_CLUSTER_KEYS, values, strict=False))


def _is_file(text: str) -> bool:
    try:
        return Path(text).expanduser().is_file()
    except (OSError, RuntimeError):
        return False


def print_snapping(moved_mm: float | None) -> None:
    """Say how far a region's centre was moved, if it was snapped."""
    if moved_mm is not None:
        print(f"Snapping moved the target's centre by {moved_mm:.1f} mm.")
