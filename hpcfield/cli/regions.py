"""The flags of a region, which are the same for every command that takes one."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from hpcfield.cli.options import flag, numbers
from hpcfield.errors import InputError
from hpcfield.options.regions import ACROSS_SULCUS, RegionTable, RegistrationChoice

_PANEL = "Region"
_CLUSTER_KEYS = ("sign", "percent", "radius_mm")

SHAPE = "Write a sphere as X,Y,Z,R in mm, a mask as FILE, and an atlas's parcel as FILE:LABEL."
DEFAULTS = RegionTable.defaults()
REGISTRATION = RegistrationChoice.defaults().registration


def _shapes_flag(name: str) -> Any:
    return flag(RegionTable, name, panel=_PANEL, metavar="SHAPE", remark=SHAPE, repeatable=True)


Centre = Annotated[str | None, flag(RegionTable, "centre_mm", panel=_PANEL, metavar="X,Y,Z")]
Radius = Annotated[float, flag(RegionTable, "radius_mm", panel=_PANEL)]
Space = Annotated[str, flag(RegionTable, "space", panel=_PANEL)]
Snap = Annotated[str | None, flag(RegionTable, "snap", panel=_PANEL)]
Warp = Annotated[
    Path | None,
    Option(
        help="SimNIBS's file MNI2Conform_nonl, which carries MNI space to the head. By "
        "default it is that of the head's SimNIBS folder.",
        rich_help_panel=_PANEL,
    ),
]
Registration = Annotated[str, flag(RegistrationChoice, "registration", panel=_PANEL)]
Mask = Annotated[
    list[Path] | None, flag(RegionTable, "mask", panel=_PANEL, metavar="FILE", repeatable=True)
]
Label = Annotated[
    list[str] | None, flag(RegionTable, "labels", panel=_PANEL, metavar="LABEL", repeatable=True)
]
Sphere = Annotated[
    list[Path] | None, flag(RegionTable, "sphere", panel=_PANEL, metavar="FILE", repeatable=True)
]
On = Annotated[str, flag(RegionTable, "on", panel=_PANEL)]
Union = Annotated[list[str] | None, _shapes_flag("union")]
Intersection = Annotated[list[str] | None, _shapes_flag("intersection")]
Difference = Annotated[list[str] | None, _shapes_flag("difference")]
LargestCluster = Annotated[
    list[str] | None,
    flag(
        RegionTable,
        "largest_cluster",
        panel=_PANEL,
        metavar="FILE:SIGN",
        remark="SIGN is positive or negative. FILE:SIGN,PERCENT,R also sets the per cent of "
        "the values that are kept, and the radius in mm.",
    ),
]


def shapes(texts: list[str] | None, name: str) -> list[dict[str, Any]]:
    """Parse the arguments of a flag, each of which is X,Y,Z,R, a mask, or an atlas's FILE:LABEL."""
    return [_shape(text, name) for text in texts or ()]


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


def cluster_keys(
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
